"""`solve` and `count_eigenvalues`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from gpunep.approximation.cuts import refuse_known_cuts
from gpunep.backends.agreement import agreeing
from gpunep.backends.meter import metering
from gpunep.certify.winding import count_in_cell
from gpunep.distributed.vectors import local_vector
from gpunep.driver import arguments
from gpunep.driver.assemble import finished, make_result, outcome_of_user_method
from gpunep.driver.progress import Observer
from gpunep.errors import (
    ArgumentError,
    ConvergenceWarning,
    LinearSolveError,
    SingularMatrixError,
    check_flag,
    user_code,
)
from gpunep.job.job import Job, Progress, active
from gpunep.job.pairs import Outcome
from gpunep.job.request import Request
from gpunep.job.shifts import factorize_near, regular_point
from gpunep.linear.direct.orderings import keeping_orderings
from gpunep.linear.selection import select_solver
from gpunep.methods.nleigs import NLEIGS
from gpunep.problems import Problem, matrix_function
from gpunep.regions import Region
from gpunep.results.result import Result
from gpunep.search.search import root_task

# From this order on, a solve costs less than the determinants that its eigenvalues save as hints.
_WORTH_HINTS = 500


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
            active(job),
            keeping_orderings(),
        ):
            yield
    finally:
        job.T.forget()
        for solver in job.log.solvers:
            solver.release()


def solve(
    problem: Problem,
    nev: int | None = None,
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
) -> Result:
    """Eigenpairs of T(λ)x = 0: the `nev` best by `which`, or with `nev=None` all that `region` holds.

    target: where to look; by default the centre of the region, or 0.
    tol: the bound on the backward error on the true T, and roughly on the eigenvalues' relative error.
    method, linear_solver: a name, or an object with options.
    two_sided: also compute left eigenvectors, scaled to yᴴT′(λ)x = 1.
    verify: True, the default for `nev=None`, gathers the evidence for `complete`. False waives the search
        for further copies of multiple eigenvalues.
    ncv: the size of the Krylov basis. max_iterations: restarts, or Newton steps for each eigenvalue.
    v0: a start vector, whole or this rank's rows. seed: of the random vectors.
    monitor, stop: called on every rank with the progress; the solve ends when `stop` returns true.
    progress: report on standard error; by default only during a long solve.
    convergence: a further test to meet `tol`: "relative", "absolute", or a function of (λ, ‖T(λ)x‖).
    refine: polish every pair by Newton's method, at one factorization each.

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
        progress = None if progress is None else check_flag("progress", progress)
    if comm.size > 1:
        shared = settings | {"method": method, "giving v0": v0 is not None}
        comm.require_all_same({name: arguments.summary(value) for name, value in shared.items()})
        if comm.any(monitor or stop):
            # Callbacks are often given to rank 0 alone, but all ranks must learn of their outcome.
            monitor = monitor or (lambda progress: None)
    if v0 is not None:
        with space.backend.active():
            v0 = local_vector(space, "v0", v0)[0]
            if not space.norm(v0):
                raise ArgumentError("v0 must not be zero")

    observer = Observer(comm, settings["nev"], monitor, stop, progress)
    job = Job.begin(Request(v0=v0, **settings), T, observer)
    with metering() as meter, space.backend.active():
        try:
            with _running(job):
                built_in = type(method) in arguments.METHODS.values()
                with nullcontext() if built_in else user_code(f"the method {type(method).__name__}"):
                    answer = method.run(problem, job.request)
                outcome = finished(job, answer if isinstance(answer, Outcome) else outcome_of_user_method(job, answer))
        finally:
            observer.close()
        result = make_result(job, outcome, type(method).__name__.lower(), meter, observer.history)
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
        cell, hints = root_task(region).cell, []
        refuse_known_cuts(T, cell)
        local, point = job.within(cell), cell.point_near(cell.center) + 1.234e-3 * cell.radius
        if not T.at(point).matrix_free:
            # The determinant of a T that is singular everywhere is noise, and would be followed in vain.
            try:
                factorize_near(local, cell, point)
            except SingularMatrixError:
                regular_point(local, point, cell.radius)
            if T.n > _WORTH_HINTS:
                with suppress(LinearSolveError):
                    hints = [pair.value for pair in NLEIGS().find(job).pairs]
        return count_in_cell(local.T, cell, hints)
