"""`solve` and `count_eigenvalues`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from dataclasses import replace
from functools import cache, partial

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
from gpunep.core.status import is_alarming
from gpunep.driver import arguments
from gpunep.driver.assemble import finished, make_result, outcome_of_user_method
from gpunep.driver.checkpoint import open_checkpoint
from gpunep.driver.options import Convergence, Count, MethodChoice, SolverChoice, Which
from gpunep.driver.progress import Observer
from gpunep.driver.running import is_quiet, quietly, running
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
from gpunep.hints import (
    FilePath,
    Vector,
)
from gpunep.linear.selection import select_solver
from gpunep.methods.auto import name_of
from gpunep.methods.nleigs import default_cell_solver, find_by_nleigs
from gpunep.problems import Problem, matrix_function
from gpunep.problems.replicas import replicated
from gpunep.regions import Disk, Region
from gpunep.regions.extent import is_bounded
from gpunep.results.result import Result
from gpunep.search.search import root_task
from gpunep.search.undelayed import eigenvalues_by

# From this order on, a solve costs less than the determinants that its eigenvalues save as hints.
_WORTH_HINTS = 500
# Up to this order no call of a library is long, and the thread that would show it costs a tenth of the solve.
_SMALL_ORDER = 50
# The disc round an eigenvalue is so many times as large as its error, and as small as its size.
_ROUND_LAST = 1e4


def _is_cut_short(problem: Problem, asked: Request, values: np.ndarray, errors: np.ndarray) -> bool:
    """Whether the last eigenvalue has a higher multiplicity than is listed, by a solve in a small disc round it."""
    last, error = complex(values[-1]), float(errors[-1])

    @decision
    def multiplicity(found: np.ndarray, radii: np.ndarray) -> int:
        return len(equal_values(np.r_[last, found], np.r_[error, radii])[0]) - 1

    radius = max(_ROUND_LAST * error, abs(last - asked.target) / _ROUND_LAST, abs(last) / _ROUND_LAST)
    with quietly(), agreeing(matrix_function(problem).space.comm), suppress(SingularityError):
        known, shift = multiplicity(values, errors), last + 0.1 * radius
        near = solve(
            problem, known + 1, target=shift, region=Disk(last, radius), which=lambda z: abs(z - last),
            tol=asked.tol, linear_solver=asked.linear_solver, progress=False,
        )  # fmt: skip
        return multiplicity(near.eigenvalues, near.error_estimates) > known
    return False


def solve(
    problem: Problem,
    nev: Count = None,
    *,
    target: complex | str | None = None,
    region: Region | None = None,
    which: Which = "nearest",
    tol: float = 1e-8,
    method: MethodChoice = "auto",
    linear_solver: SolverChoice = "auto",
    two_sided: bool = False,
    verify: bool | None = None,
    ncv: int | None = None,
    max_iterations: int | None = None,
    v0: Vector | Result | None = None,
    seed: int = 0,
    monitor: Callable[[Progress], object] | None = None,
    progress: bool | None = None,
    convergence: Convergence = "backward",
    stop: Callable[[Progress], bool] | None = None,
    refine: bool = False,
    groups: int = 1,
    checkpoint: FilePath | None = None,
) -> Result:
    """Find eigenvalues and eigenvectors of T(λ)x = 0.

    Give a region for all eigenvalues in it, or `nev` and a target for the nearest ones.

    Parameters
    ----------
    problem : SplitProblem or CallbackProblem
        The matrix function T.
    nev : int or "all", optional
        At most so many pairs are returned, best first. By default all in the region, or one if there is no region.
    target : complex, optional
        Where to look. By default the centre of the region, or 0.
    region : Interval, Rectangle, HalfPlane, Disk, Ellipse, Polygon or Ring, optional
        Only eigenvalues in it count. It may hold poles of T, but no branch cut may cross it.
    which : str or callable
        The order of merit: "nearest" to the target, "largest_real", "smallest_real", "largest_imag", "smallest_imag",
        "largest_magnitude", "smallest_magnitude", or a real function of λ for which smaller is better. Of a tie, the
        upper eigenvalue comes first.
    tol : float
        The bound on each backward error, and roughly on each eigenvalue's relative error.
    method : str or object
        "nleigs", "interpol", "slp", "rii", "narnoldi" or "contour"; an instance such as ``NLEIGS(full_basis=True)``;
        or your own object with ``run(problem, request)``. "auto" is "nleigs", but takes the direct route by QZ for a
        small polynomial or rational T.
    linear_solver : str or object
        For T(σ): "auto", "cudss", "cusolver", "pardiso", "mumps", "superlu", "banded", "dense", "gmres", "bicgstab" or
        "petsc"; an instance from `gpunep.linear`; or your own `~gpunep.linear.LinearSolver`.
    two_sided : bool
        Also compute left eigenvectors, scaled to yᴴT′(λ)x = 1.
    verify : bool, optional
        True applies the rule for a list in full, so that `Result.complete` can be true. It is the default if all
        eigenvalues are asked for. False does not even check multiplicities, and so behaves as SLEPc does.
    ncv : int, optional
        A bound on the size of the Krylov basis, at least ``nev + 2``. The check of multiplicities may add six vectors.
    max_iterations : int, optional
        Krylov cycles or quadrature rules in all; by default it goes on until it stalls. For the Newton-type methods,
        steps for each eigenvalue; by default 100.
    v0 : array or Result, optional
        A start vector or a block of them, whole or this rank's rows; or the result of a similar problem, for a warm
        start. It cannot hide an eigenvalue. The contour method ignores it.
    seed : int
        Of the random vectors.
    monitor : callable, optional
        Called at each convergence test with an object that has ``iteration``, ``linear_solves``, ``converged`` (a
        count), ``eigenvalues``, ``residuals``, and ``searched`` (the share of a whole region that is done).
    progress : bool, optional
        Whether to report on standard error. By default only a long solve does.
    convergence : {"backward", "relative", "absolute"} or callable
        A quantity that has to be below `tol` besides the backward error: ‖T(λ)x‖/abs(λ), ‖T(λ)x‖, or a function of λ
        and ‖T(λ)x‖.
    stop : callable, optional
        Called like `monitor`. If it returns true, the solve ends with the pairs that have converged.
    refine : bool
        Refine every pair by Newton's method, at one factorization each.
    groups : int
        So many groups of ranks, each with its own copy of T, share out the cells of the region.
    checkpoint : str or Path, optional
        A file that keeps the finished cells, and from which the same call resumes.

    Returns
    -------
    Result
        The pairs, their errors, and whether the list is complete.

    Raises
    ------
    GpunepError
        For a bad argument, a branch cut in the region, a T that is singular everywhere, a failed linear solve, or an
        exception in one of your functions. It is raised on every rank.

    Warns
    -----
    ConvergenceWarning
        If the solver gives up, or leaves out a place that could hold a wanted eigenvalue. The good pairs are returned.

    See Also
    --------
    sweep : Follow eigenvalues along a parameter.
    count_eigenvalues : Count them by the argument principle.

    Notes
    -----
    Collective: under MPI every rank makes the call.

    References
    ----------
    Campos and Roman, ACM Trans. Math. Softw. 47 (2021), doi:10.1145/3447544.

    Examples
    --------
    The roots of λ + exp(−λ) = 0 with Re λ ≥ −1:

    >>> import numpy as np
    >>> from gpunep import HalfPlane, SplitProblem, exp, solve, z
    >>> result = solve(SplitProblem([(np.eye(1), z + exp(-z))]), region=HalfPlane(-1))
    >>> result.eigenvalues.round(5)
    array([-0.31813+1.33724j, -0.31813-1.33724j])
    >>> result.complete
    True
    """
    T = matrix_function(arguments.check_problem(problem))
    space, comm = T.space, T.space.comm
    with comm.guard():
        given = dict(nev=nev, target=target, region=region, which=which, tol=tol, linear_solver=linear_solver)
        given |= dict(two_sided=two_sided, verify=verify, ncv=ncv, max_iterations=max_iterations, seed=seed)
        settings = arguments.check_settings(given | dict(convergence=convergence, refine=refine))
        chosen = arguments.select_method(method)
        arguments.check_callable("monitor", monitor)
        arguments.check_callable("stop", stop)
        groups = check_integer("groups", groups)
        progress = None if progress is None else check_flag("progress", progress)
    watched = monitor is not None
    if comm.size > 1:
        shared = settings | {"method": chosen, "giving v0": v0 is not None, "groups": groups, "checkpoint": checkpoint}
        comm.require_all_same({name: arguments.summary(value) for name, value in shared.items()})
        # Callbacks are often given to rank 0 alone, but all ranks must learn of their outcome.
        watched, stoppable = np.any(comm.allgather((watched, stop is not None)), axis=0).tolist()
        if watched or stoppable:
            monitor = monitor or (lambda progress: None)
            stop = stop or (lambda progress: False)
    with metering() as meter, space.backend.active():
        request = Request(**settings, **start_settings(v0, space))
        journal = None if checkpoint is None else open_checkpoint(checkpoint, "solve", T, request, chosen)
        observer = Observer(comm, request.nev, monitor, stop, progress, long_calls=T.costly or T.n > _SMALL_ORDER)
        with closing(observer), replicated(T, groups) as replica:
            job = replace(Job.begin(request, T, observer), journal=journal)
            job.monitor.watched = watched
            job = job if replica.count == 1 else job.with_team(replica, observer.within(replica.space.comm))
            with running(job, v0._orderings if isinstance(v0, Result) else None) as orderings:
                built_in = type(chosen) in arguments.METHODS.values()
                with nullcontext() if built_in else user_code(f"the method {type(chosen).__name__}"):
                    answer = chosen.run(problem, RunningRequest.of(job))
                outcome = answer if isinstance(answer, Outcome) else outcome_of_user_method(job, answer)
                outcome, last_is_cut = finished(job, outcome)
        result = make_result(job, outcome, last_is_cut, name_of(chosen).lower(), meter, observer.history)
    result = replace(result, _orderings=orderings)
    if request.two_sided and len(result) == request.nev and not job.monitor.has_all_copies(result.eigenvalues[-1]):
        look = partial(_is_cut_short, problem, request, result.eigenvalues, result.error_estimates)
        result = replace(result, _is_cut_short=cache(look))
    if is_alarming(result.status) and not is_quiet():
        warnings.warn(result.reason, ConvergenceWarning, stacklevel=2)
    return result


def count_eigenvalues(problem: Problem, region: Region) -> int:
    """Count the eigenvalues in a region, with multiplicity, by the argument principle on det T.

    It rests on no approximation of T, and so is an independent check of `solve`.

    Parameters
    ----------
    problem : SplitProblem or CallbackProblem
        With entries that can be read, and poles in the region that its functions declare.
    region : Interval, Rectangle, HalfPlane, Disk, Ellipse, Polygon or Ring
        An Interval stands for a strip of 1e-5 times its length.

    Returns
    -------
    int
        The number of eigenvalues.

    Raises
    ------
    GpunepError
        If an eigenvalue or a pole is on the boundary, a branch cut crosses the region, T is matrix-free, or an
        unbounded region has no bound.

    Notes
    -----
    The determinants come from the pivots of some hundred factorizations, each on one rank.
    Collective: under MPI every rank makes the call.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.count_eigenvalues(gpunep.gallery.loaded_string(100), gpunep.Interval(4, 300))
    5
    """
    T = matrix_function(arguments.check_problem(problem))
    with T.space.comm.guard():
        arguments.check_region(region)
    T.space.comm.require_same(repr(region), "region")
    job = Job.begin(
        Request(
            nev=None,
            target=complex(region.center),
            region=region,
            linear_solver=select_solver("auto"),
            multiplicities=False,
        ),
        T,
    )
    with metering(), running(job):
        if is_bounded(region):
            return _count_in(job, region)
        try:
            parts = Bounds.of_region(job, region, eigenvalues_by(default_cell_solver())).parts_of(region)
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
                hints = [pair.value for pair in find_by_nleigs(job).pairs]
    local.solver.release()  # to make room
    return count_in_cell(local.T, job.request.linear_solver, cell, hints, job.monitor.ask_stop)[0]
