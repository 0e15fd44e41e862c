"""`Job`: a request at work on T, at one scale. `Log`: what a solve gathers on its way."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import counted
from gpunep.distributed.space import Space
from gpunep.job.pairs import Pair
from gpunep.job.request import Request
from gpunep.job.seeds import Seeds
from gpunep.problems import MatrixFunction
from gpunep.problems.balance import balanced, carried
from gpunep.problems.replicas import Replica
from gpunep.problems.shifted import ShiftedSolver
from gpunep.regions.cell import Cell
from gpunep.storage.journal import Journal


@dataclass(frozen=True, kw_only=True)
class Progress:
    """What `monitor` and `stop` receive: the current approximations and their relative residuals."""

    iteration: int
    linear_solves: int
    converged: int
    eigenvalues: np.ndarray
    residuals: np.ndarray


@dataclass
class Log:
    iterations: int = 0
    cells: int = 0
    degree: int = 0
    nodes: list[complex] = field(default_factory=list)
    poles: list[complex] = field(default_factory=list)
    solvers: list[ShiftedSolver] = field(default_factory=list)
    stopped: bool = False


def _new_solver(request: Request, T: MatrixFunction, log: Log) -> ShiftedSolver:
    # Inner solves are two digits better than the result, but never so rough that Krylov–Schur is misled.
    tolerance = min(1e-9, max(1e-13, 1e-2 * request.tol))
    log.solvers.append(ShiftedSolver(T, request.linear_solver, tolerance))
    return log.solvers[-1]


@decision
def _spread_over(cell: Cell) -> np.ndarray:
    """Three inner points in no special position."""
    inner = cell.interior_points
    return 0.987 * inner[[len(inner) * share // 13 for share in (2, 11, 5)]] + 0.013 * inner[-1]


@dataclass(frozen=True, kw_only=True)
class Team:
    """What this rank's group works with, when groups share out the cells."""

    replica: Replica
    solver: ShiftedSolver
    observe: Callable[[Progress], bool]
    seeds: Seeds | None


@dataclass(frozen=True, kw_only=True)
class Job:
    request: Request
    T: MatrixFunction
    solver: ShiftedSolver
    log: Log
    observe: Callable[[Progress], bool]
    radius: float = 1.0  # of the part of the plane at hand
    fitted_poles: tuple[complex, ...] = ()  # of the approximation of T there
    team: Team | None = None
    journal: Journal | None = None

    @staticmethod
    def begin(request: Request, T: MatrixFunction, observe: Callable[[Progress], bool] = lambda _: False) -> Job:
        log = Log()
        return Job(request=request, T=T, solver=_new_solver(request, T, log), log=log, observe=observe)

    @property
    def space(self) -> Space:
        return self.T.space

    def new_solver(self, T: MatrixFunction | None = None) -> ShiftedSolver:
        """A factorization of its own, which is released when the solve ends."""
        return _new_solver(self.request, T or self.T, self.log)

    def with_team(self, replica: Replica, observe: Callable[[Progress], bool]) -> Job:
        seeds = self.request.seeds
        seeds = seeds and replace(seeds, vectors=list(map(replica.vector, seeds.vectors)))
        return replace(
            self, team=Team(replica=replica, solver=self.new_solver(replica.T), observe=observe, seeds=seeds)
        )

    def of_team(self) -> Job:
        """The job as this rank's group does it alone, with a log of its own."""
        team, log = self.team, Log(iterations=self.log.iterations, solvers=self.log.solvers)
        assert team is not None
        request = replace(self.request, v0=None, seeds=team.seeds)
        return Job(request=request, T=team.replica.T, solver=team.solver, log=log, observe=team.observe)

    def remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        """Numbers that shape the cells go into the checkpoint, since other ranks would round them otherwise."""
        if self.journal is not None and key in self.journal:
            return self.journal.data(key)
        value = compute()
        if self.journal is not None:
            self.journal.put(key, value, [], self.space)
        return value

    def asking(self, **changes: Any) -> Job:
        return replace(self, request=replace(self.request, **changes))

    def around(self, center: complex, radius: float) -> Job:
        """The job with T balanced for this neighbourhood."""
        return self._balanced(center + radius * np.array([0.613, -0.419, 0.227]), radius)

    def within(self, cell: Cell) -> Job:
        return self._balanced(_spread_over(cell), cell.radius)

    def _balanced(self, points: np.ndarray, radius: float) -> Job:
        T = balanced(self.T, points)
        return replace(self, T=T, solver=self.solver.scaled_as(T), radius=radius)

    def adopt(self, pairs: list[Pair], source: Job) -> list[Pair]:
        """The pairs of a job with another scaling of T, with unit vectors for this one's."""
        if source.T is self.T:
            return pairs
        right = self.space.all_normalized([carried(pair.vector, source.T, self.T) for pair in pairs])
        left = [carried(pair.left, source.T, self.T, left=True) for pair in pairs if pair.left is not None]
        lefts = iter(self.space.all_normalized(left))
        return [
            replace(pair, vector=x, left=None if pair.left is None else next(lefts))
            for pair, x in zip(pairs, right, strict=True)
        ]

    def guess(self) -> Array | None:
        """The user's start vector."""
        return None if self.request.v0 is None else carried(self.request.v0, self.T.original, self.T)

    def start_vector(self, *labels: int) -> Array:
        return self.space.random(self.request.seed, 10, *labels)

    @property
    def poles(self) -> np.ndarray:
        return np.array([*self.T.singularities.poles, *self.fitted_poles], complex)

    def clearance(self, value: complex) -> float:
        """The distance to the nearest pole or branch point."""
        points = [*self.poles.tolist(), *self.T.singularities.points.tolist()]
        return min((abs(point - value) for point in points), default=np.inf)

    def length(self, value: complex) -> float:
        """A distance over which T is smooth near the value, so that a thousandth of it is a short step."""
        return min(self.radius, max(10 * self.clearance(value), 1e-12 * self.radius, 1e-12 * abs(value)))

    def report(self, converged: int, eigenvalues: Any, residuals: Any) -> None:
        progress = Progress(
            iteration=self.log.iterations,
            linear_solves=counted("linear_solves"),
            converged=converged,
            eigenvalues=np.array(eigenvalues, complex),
            residuals=np.array(residuals, float),
        )
        self.log.stopped = self.observe(progress) or self.log.stopped

    def stop_reason(self) -> str:
        return "the callback `stop` ended the solve" if self.log.stopped else ""

    def interruption(self) -> str:
        """Why the solve has to end now, if it has."""
        limit = self.request.max_iterations
        if limit is not None and self.log.iterations >= limit and not self.log.stopped:
            return f"max_iterations = {limit} was reached; raise it, or raise ncv"
        return self.stop_reason()


_ACTIVE: ContextVar[Job | None] = ContextVar("gpunep_job", default=None)


@contextmanager
def active(job: Job) -> Iterator[None]:
    token = _ACTIVE.set(job)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def job_for(request: Request, T: MatrixFunction) -> Job:
    """The job of the solve that is running, for a method that was handed only its problem and request."""
    running = _ACTIVE.get()
    if running is None:
        return Job.begin(request, T)
    if T is running.T:  # the checkpoint holds only the cells of the request as it was made
        return replace(running, request=request, journal=running.journal if request is running.request else None)
    return replace(running, request=request, T=T, solver=running.new_solver(T), team=None, journal=None)
