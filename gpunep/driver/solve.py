"""`solve` and `count_eigenvalues`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from gpunep.approximation.cuts import refuse_known_cuts
from gpunep.backends.meter import metering
from gpunep.distributed.vectors import local_vector
from gpunep.driver import arguments
from gpunep.driver.assemble import final_pairs, make_result, outcome_of_user_method
from gpunep.driver.progress import Observer
from gpunep.errors import ArgumentError, ConvergenceWarning, LinearSolveError, check_flag, user_code
from gpunep.linear.selection import select_solver
from gpunep.methods.neighbourhood import NUDGES
from gpunep.methods.nleigs import NLEIGS
from gpunep.methods.pairs import Outcome
from gpunep.methods.request import Progress, Request
from gpunep.methods.winding import count_in_cell
from gpunep.problems import Problem
from gpunep.regions import Region
from gpunep.regions.cell import Cell
from gpunep.results.result import Result


@contextmanager
def _running(request: Request) -> Iterator[None]:
    """Errors reach all ranks before the factorizations are released, since releasing may be collective."""
    memory = request.space.backend.allocating("the solver's work vectors", "lower nev or ncv, or use more ranks")
    try:
        with request.comm.share_cores(), request.comm.guard(), memory:
            yield
    finally:
        for solver in request.log.solvers:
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
    verify: search on until nothing was missed, and set `complete`. The default for `nev=None`.
    ncv: the size of the Krylov basis. max_iterations: restarts, or Newton steps for each eigenvalue.
    v0: a start vector, whole or this rank's rows. seed: of the random vectors.
    monitor, stop: called on every rank with the progress; the solve ends when `stop` returns true.
    progress: report on standard error; by default only during a long solve.
    convergence: a further test to meet `tol`: "relative", "absolute", or a function of (λ, ‖T(λ)x‖).
    refine: polish every pair by Newton's method, at one factorization each.

    Under MPI every rank makes the same call.
    """
    space = arguments.check_problem(problem)._space
    comm = space.comm
    with comm.guard():
        given = dict(nev=nev, target=target, region=region, which=which, tol=tol, linear_solver=linear_solver)
        given |= dict(two_sided=two_sided, verify=verify, ncv=ncv, max_iterations=max_iterations, seed=seed)
        settings = arguments.check_settings(given | dict(convergence=convergence, refine=refine))
        method = arguments.select_method(method)
        arguments.check_callable("monitor", monitor)
        arguments.check_callable("stop", stop)
        progress = None if progress is None else check_flag("progress", progress)
    if comm.size > 1:
        shared = {name: value for name, value in settings.items() if name != "radius"}
        for name, value in (shared | {"method": method, "giving v0": v0 is not None}).items():
            comm.require_same(arguments.summary(value), name)
        settings["radius"] = comm.agree(settings.get("radius", 1.0))
        if comm.any(monitor or stop):
            # Callbacks are often given to rank 0 alone, but all ranks must learn of their outcome.
            monitor = monitor or (lambda progress: None)
    if v0 is not None:
        v0 = local_vector(space, "v0", v0)[0]
        if not space.norm(v0):
            raise ArgumentError("v0 must not be zero")

    observer = Observer(comm, settings["nev"], monitor, stop, progress)
    request = Request(problem, v0=v0, observe=observer, **settings)
    with metering() as meter:
        try:
            with _running(request):
                built_in = type(method) in arguments.METHODS.values()
                with nullcontext() if built_in else user_code(f"the method {type(method).__name__}"):
                    answer = method.run(problem, request)
                outcome = answer if isinstance(answer, Outcome) else outcome_of_user_method(request, answer)
                pairs = final_pairs(request, outcome)
        finally:
            observer.close()
        result = make_result(request, outcome, pairs, type(method).__name__.lower(), meter, observer.history)
    if not result.converged:
        warnings.warn(result.reason, ConvergenceWarning, stacklevel=2)
    return result


def count_eigenvalues(problem: Problem, region: Region) -> int:
    """How many eigenvalues the region holds, with multiplicity, by the argument principle on det T.

    It rests on no interpolant, and raises where it cannot be sure. Determinants are taken on the host of
    one rank, a few hundred of them. An Interval stands for a strip of 1e-5 times its length.
    """
    comm = arguments.check_problem(problem)._space.comm
    with comm.guard():
        arguments.check_region(region)
    comm.require_same(repr(region), "region")
    cell = comm.agree(Cell(region))
    request = Request(
        problem,
        None,
        complex(region.center),
        region,
        "nearest",
        1e-8,
        select_solver("auto"),
        radius=cell.radius,
    )
    with metering(), _running(request):
        refuse_known_cuts(problem, cell)
        hints = []
        if problem._at(cell.point_near(cell.center) + 1.234e-3 * cell.radius).assembled:
            # The determinant of a T that is singular everywhere is noise, and would be followed in vain.
            request.solver.move_to_first(cell.point_near(cell.center) + nudge * cell.radius for nudge in NUDGES[1:])
            if problem.n > 500:  # then a solve costs less than the determinants that it saves
                with suppress(LinearSolveError):
                    hints = [pair.value for pair in NLEIGS().run(problem, request).pairs]
        return count_in_cell(problem, cell, hints)
