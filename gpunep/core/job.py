"""`Job`: what the methods and the search are handed. The layers below them take only the parts that they use."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from gpunep.core.gaps import everywhere
from gpunep.core.monitor import Aside, Monitor, Observer
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Outcome
from gpunep.core.request import Request
from gpunep.core.seeds import Seeds
from gpunep.core.status import Status
from gpunep.distributed.space import Space
from gpunep.problems import MatrixFunction
from gpunep.problems.replicas import Replica
from gpunep.problems.shifted import ShiftedSolver
from gpunep.storage.journal import Journal

# For planning memory: the eigenvalues of a typical cell and of a full one, and the vectors for the degree, for a roomy
# basis and for work.
_TYPICAL_CELL, _FULL_CELL, _FURTHER_VECTORS = 32, 128, 80


def _new_solver(request: Request, T: MatrixFunction, solvers: list[ShiftedSolver]) -> ShiftedSolver:
    # Inner solves are two digits better than the result, but never so rough that Krylov–Schur is misled.
    tolerance = min(1e-9, max(1e-13, 1e-2 * request.tol))
    solvers.append(ShiftedSolver(T, request.linear_solver, tolerance))
    wanted = min(request.nev or _TYPICAL_CELL, _FULL_CELL)
    solvers[-1].leave_room_for((request.ncv or 2 * wanted) + wanted * (1 + request.two_sided) + _FURTHER_VECTORS)
    return solvers[-1]


@dataclass(frozen=True, kw_only=True)
class Team:
    """What this rank's group works with, when groups share out the cells."""

    replica: Replica
    solver: ShiftedSolver
    observer: Observer | None
    seeds: Seeds | None


@dataclass(frozen=True, kw_only=True)
class Job:
    request: Request
    plane: Neighbourhood  # T as the user gave it, in whose scaling the pairs of different cells meet
    monitor: Monitor
    solvers: list[ShiftedSolver]  # all that have to be released when the solve ends
    team: Team | None = None
    journal: Journal | None = None

    @staticmethod
    def begin(request: Request, T: MatrixFunction, observer: Observer | None = None) -> Job:
        solvers: list[ShiftedSolver] = []
        plane = Neighbourhood(T=T, solver=_new_solver(request, T, solvers), seed=request.seed)
        return Job(request=request, plane=plane, monitor=Monitor(observer, request.max_iterations), solvers=solvers)

    @property
    def T(self) -> MatrixFunction:
        return self.plane.T

    @property
    def space(self) -> Space:
        return self.plane.space

    def new_solver(self, T: MatrixFunction) -> ShiftedSolver:
        """A factorization of its own, which is released when the solve ends."""
        return _new_solver(self.request, T, self.solvers)

    def on(self, T: MatrixFunction) -> Job:
        """The job for another problem."""
        plane = replace(self.plane, T=T, solver=self.new_solver(T))
        return replace(self, plane=plane, team=None, journal=None)

    def aside(self, most: int) -> Job:
        """The job with a monitor of its own, which ends it once it has found more than so many eigenvalues."""
        return replace(self, monitor=Monitor(Aside(self.monitor.observer, most)))

    def asking(self, **changes: Any) -> Job:
        return replace(self, request=replace(self.request, **changes))

    def with_team(self, replica: Replica, observer: Observer) -> Job:
        seeds = self.request.seeds
        seeds = seeds and replace(seeds, vectors=list(map(replica.vector, seeds.vectors)))
        team = Team(replica=replica, solver=self.new_solver(replica.T), observer=observer, seeds=seeds)
        return replace(self, team=team)

    def of_team(self) -> Job:
        """The job as this rank's group does it alone, with a monitor of its own."""
        team = self.team
        assert team is not None
        return Job(
            request=replace(self.request, v0=None, seeds=team.seeds),
            plane=replace(self.plane, T=team.replica.T, solver=team.solver),
            monitor=replace(self.monitor, observer=team.observer, degree=0, nodes=[], poles=[], stopped=False),
            solvers=self.solvers,
        )

    def remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        """Numbers that shape the cells go into the checkpoint, since other ranks would round them otherwise."""
        if self.journal is not None and key in self.journal:
            return self.journal.data(key)
        value = compute()
        if self.journal is not None:
            self.journal.put(key, value, [], self.space)
        return value


@dataclass(frozen=True, kw_only=True)
class RunningRequest(Request):
    """The request as a method's `run` receives it. A user's method may pass it on to a built-in one."""

    _job: Job

    @staticmethod
    def of(job: Job) -> RunningRequest:
        return RunningRequest(**{field.name: getattr(job.request, field.name) for field in fields(Request)}, _job=job)

    def _is_unchanged(self) -> bool:
        return all(getattr(self, field.name) is getattr(self._job.request, field.name) for field in fields(Request))

    def job_for(self, T: MatrixFunction) -> Job:
        job = self._job if T is self._job.T else self._job.on(T)
        # The checkpoint holds only the cells of the request as it was made.
        return job if self._is_unchanged() else replace(job, request=self, journal=None)

    def vouched_for(self, outcome: Outcome, T: MatrixFunction) -> Outcome:
        """What an outcome for this request and this T shows of the solve that is running."""
        given = self._job.request
        if T is self._job.T and self._is_unchanged():
            return outcome
        same = all(getattr(self, name) == getattr(given, name) for name in ("region", "which", "target"))
        thorough = self.verify >= given.verify and self.multiplicities >= given.multiplicities
        enough = (self.nev or math.inf) >= (given.nev or math.inf)
        gaps = list(outcome.gaps)
        if not (T is self._job.T and same and thorough and enough):
            gaps.append(everywhere(given, "the method has passed on another problem or request", Status.UNVERIFIED))
        return Outcome(pairs=[replace(pair, measured=None) for pair in outcome.pairs], gaps=gaps)
