"""`solve` and `count_eigenvalues`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from gpunep.approximation.cuts import refuse_known_cuts
from gpunep.backends.agreement import agreeing, decision
from gpunep.backends.meter import metering
from gpunep.bounds.enclosure import Bounds
from gpunep.bounds.form import NoBound
from gpunep.completeness.winding import count_in_cell
from gpunep.core.job import Job, RunningRequest
from gpunep.core.monitor import Progress
from gpunep.core.pairs import Outcome, equal_values
from gpunep.core.request import Request
from gpunep.core.shifts import factorize_near, regular_point
from gpunep.driver import arguments
from gpunep.driver.assemble import finished, make_result, outcome_of_user_method
from gpunep.driver.checkpoint import open_checkpoint
from gpunep.driver.progress import Observer
from gpunep.driver.starts import start_settings
from gpunep.errors import (
    ArgumentError,
    ConvergenceWarning,
    LinearSolveError,
    SingularityError,
    SingularMatrixError,
    check_flag,
    check_integer,
    user_code,
)
from gpunep.linear.direct.orderings import keeping_orderings
from gpunep.linear.selection import select_solver
from gpunep.methods.nleigs import NLEIGS
from gpunep.problems import Problem, matrix_function
from gpunep.problems.replicas import replicated
from gpunep.regions import Disk, Region
from gpunep.regions.extent import is_bounded
from gpunep.results.result import Result
from gpunep.search.search import root_task
from gpunep.search.undelayed import eigenvalues_by

# From this order on, a solve costs less than the determinants that its eigenvalues save as hints.
_WORTH_HINTS = 500
# The disc round an eigenvalue is so many times as large as its error, and as small as its size.
_ROUND_LAST = 1e4


@contextmanager
def _running(job: Job) -> Iterator[None]:
    """Errors reach all ranks before the factorizations are released, since releasing may be collective."""
    comm = job.space.comm
    memory = job.space.backend.allocating("the solver's work vectors", "lower nev or ncv, or use more ranks")
    job.T.forget()
    try:
        with (
            job.space.backend.active(),
            comm.share_cores(),
            comm.guard(),
            memory,
            agreeing(comm),
            keeping_orderings(),
        ):
            yield
    finally:
        job.T.forget()
        for solver in job.solvers:
            solver.release()


def _lacks_copies(problem: Problem, asked: Request, values: np.ndarray, errors: np.ndarray) -> bool:
    """Whether the last of these eigenvalues has more copies than they hold, by a solve in a small disc round it."""
    last, error = complex(values[-1]), float(errors[-1])

    @decision
    def copies(found: np.ndarray, radii: np.ndarray) -> int:
        return len(equal_values(np.r_[last, found], np.r_[error, radii])[0]) - 1

    radius = max(_ROUND_LAST * error, abs(last - asked.target) / _ROUND_LAST, abs(last) / _ROUND_LAST)
    with warnings.catch_warnings(), agreeing(matrix_function(problem).space.comm), suppress(SingularityError):
        warnings.simplefilter("ignore", ConvergenceWarning)
        known, shift = copies(values, errors), last + 0.1 * radius
        near = solve(
            problem, known + 1, target=shift, region=Disk(last, radius), which=lambda z: abs(z - last),
            tol=asked.tol, linear_solver=asked.linear_solver, progress=False,
        )  # fmt: skip
        return copies(near.eigenvalues, near.error_estimates) > known
    return False


def solve(
    problem: Problem,
    nev: int | str | None = None,
    *,
    target: complex | None = None,
    region: Region | None = None,
    which: str | Callable[[complex], float] = "nearest",
    tol: float = 1e-8,
    method: Any = "auto",
    linear_solver: Any = "auto",
    two_sided: bool = False,
    verify: bool | None = None,
    ncv: int | None = None,
    max_iterations: int | None = None,
    v0: Any = None,
    seed: int = 0,
    monitor: Callable[[Progress], Any] | None = None,
    progress: bool | None = None,
    convergence: str | Callable[[complex, float], float] = "backward",
    stop: Callable[[Progress], bool] | None = None,
    refine: bool = False,
    groups: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Eigenpairs of T(λ)x = 0: the `nev` best by `which`, or with `nev="all"` or None all that `region` holds.

    target: where to look; by default the centre of the region, or 0.
    tol: the bound on the backward error on the true T, and roughly on the eigenvalues' relative error.
    method, linear_solver: a name, or an object with options.
    two_sided: also compute left eigenvectors, scaled to yᴴT′(λ)x = 1.
    verify: True, the default for `nev=None`, gathers the evidence for `complete`. False waives the search
        for further copies of multiple eigenvalues.
    ncv: the size of the Krylov basis. max_iterations: restarts, or Newton steps for each eigenvalue.
    v0: a start vector or a block of them, whole or this rank's rows; or the result of a similar problem.
    seed: of the random vectors.
    monitor, stop: called on every rank with the progress; the solve ends when `stop` returns true.
    progress: report on standard error; by default only during a long solve.
    convergence: a further test to meet `tol`: "relative", "absolute", or a function of (λ, ‖T(λ)x‖).
    refine: refine every pair by Newton's method, at one factorization each.
    groups: so many groups of ranks, each with its own copy of T, share out the cells.
    checkpoint: a file in which finished cells are kept, and from which the same call resumes.

    Under MPI every rank makes the same call.
    """
    T = matrix_function(arguments.check_problem(problem))
    space, comm = T.space, T.space.comm
    with comm.guard():
        given = dict(nev=nev, target=target, region=region, which=which, tol=tol, linear_solver=linear_solver)
        given |= dict(two_sided=two_sided, verify=verify, ncv=ncv, max_iterations=max_iterations, seed=seed)
        settings = arguments.check_settings(given | dict(convergence=convergence, refine=refine))
        method = arguments.select_method(method)
        arguments.check_callable("monitor", monitor)
        arguments.check_callable("stop", stop)
        groups = check_integer("groups", groups)
        progress = None if progress is None else check_flag("progress", progress)
    if comm.size > 1:
        shared = settings | {"method": method, "giving v0": v0 is not None, "groups": groups, "checkpoint": checkpoint}
        comm.require_all_same({name: arguments.summary(value) for name, value in shared.items()})
        # Callbacks are often given to rank 0 alone, but all ranks must learn of their outcome.
        if comm.any(monitor or stop):
            monitor = monitor or (lambda progress: None)
            stop = stop or (lambda progress: False)
    with metering() as meter, space.backend.active():
        request = Request(**settings, **start_settings(v0, space))
        journal = None if checkpoint is None else open_checkpoint(checkpoint, "solve", T, request, method)
        observer = Observer(comm, request.nev, monitor, stop, progress)
        with closing(observer), replicated(T, groups) as replica:
            job = replace(Job.begin(request, T, observer), journal=journal)
            job = job if replica.count == 1 else job.with_team(replica, observer.within(replica.space.comm))
            with _running(job):
                built_in = type(method) in arguments.METHODS.values()
                with nullcontext() if built_in else user_code(f"the method {type(method).__name__}"):
                    answer = method.run(problem, RunningRequest.of(job))
                outcome = finished(job, answer if isinstance(answer, Outcome) else outcome_of_user_method(job, answer))
        result = make_result(job, outcome, type(method).__name__.lower(), meter, observer.history)
    if request.two_sided and len(result) == request.nev:
        look = partial(_lacks_copies, problem, request, result.eigenvalues, result.error_estimates)
        result = replace(result, _lacks_copies=cache(look))
    if not result.converged:
        warnings.warn(result.reason, ConvergenceWarning, stacklevel=2)
    return result


def count_eigenvalues(problem: Problem, region: Region) -> int:
    """How many eigenvalues the region holds, with multiplicity, by the argument principle on det T.

    It rests on no interpolant, and raises where it cannot be sure. Determinants are taken on the host of
    one rank, a few hundred of them. An Interval stands for a strip of 1e-5 times its length.
    """
    T = matrix_function(arguments.check_problem(problem))
    with T.space.comm.guard():
        arguments.check_region(region)
    T.space.comm.require_same(repr(region), "region")
    job = Job.begin(
        Request(
            nev=None, target=complex(region.center), region=region, linear_solver=select_solver("auto"), copies=False
        ),
        T,
    )
    with metering(), _running(job):
        if is_bounded(region):
            return _count_in(job, region)
        try:
            parts = Bounds.of_region(job, region, eigenvalues_by(NLEIGS().cell_solver())).parts_of(region)
        except NoBound as error:
            raise ArgumentError(f"cannot count the eigenvalues in an unbounded region: {error}") from None
        return sum(_count_in(job, part) for part in parts)


def _count_in(job: Job, part: Region) -> int:
    job = job.asking(region=part, target=complex(part.center))
    cell = root_task(part).cell
    refuse_known_cuts(job.T, cell)
    local = job.plane.within(cell)
    point = cell.point_near(cell.center) + 1.234e-3 * cell.radius
    hints = []
    if not job.T.at(point).matrix_free:
        # The determinant of a T that is singular everywhere is noise, and would be followed in vain.
        try:
            factorize_near(local, cell, point)
        except SingularMatrixError:
            regular_point(local.solver, point, cell.radius)
        if job.T.n > _WORTH_HINTS:
            with suppress(LinearSolveError):
                hints = [pair.value for pair in NLEIGS().find(job).pairs]
    local.solver.release()  # to make room
    return count_in_cell(local.T, job.request.linear_solver, cell, hints, job.monitor.ask_stop)
