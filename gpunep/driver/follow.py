"""`follow`: the pairs of a result, continued to a nearby problem."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from gpunep.accuracy.residuals import measured_as_given
from gpunep.backends.agreement import decision
from gpunep.backends.meter import metering
from gpunep.continuation.verdict import followed_pairs
from gpunep.core.gaps import Gap, everywhere
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome, Pair
from gpunep.core.request import Request
from gpunep.core.status import Status, gravity, is_alarming
from gpunep.distributed.space import Space
from gpunep.driver import arguments
from gpunep.driver.assemble import make_result, with_left_normalized
from gpunep.driver.options import SolverChoice
from gpunep.driver.running import running
from gpunep.driver.starts import columns_in
from gpunep.errors import ArgumentError, ArgumentTypeError, ConvergenceWarning, check_flag, check_fraction
from gpunep.linear.selection import select_solver
from gpunep.problems import Problem, matrix_function
from gpunep.results.result import Result, space_of

# T is taken to be smooth over this share of an eigenvalue's size.
_SMOOTH = 0.1


def _pairs_of(start: Result, space: Space) -> dict[int, Pair]:
    """Those that have not been lost before."""
    right = columns_in(space, start, start.eigenvectors)
    left = [None] * len(start) if start.left_eigenvectors is None else columns_in(space, start, start.left_eigenvectors)
    rows = zip(start.eigenvalues.tolist(), right, left, start.error_estimates.tolist(), strict=True)
    return {
        mode: Pair(value=value, vector=x, left=y, error=error)
        for mode, (value, x, y, error) in enumerate(rows)
        if math.isfinite(value.real)
    }


@decision
def _scale(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, float]:
    """Points at which T has its usual size, and a length."""
    sizes = np.abs(values)[np.abs(values) > 10 * errors]
    length = _SMOOTH * float(np.median(sizes)) if len(sizes) else 1.0
    return values[np.argsort(np.abs(values))[len(values) // 2]] + length * np.array([0.0613, -0.0419]), length


def _continued(job: Job, old: dict[int, Pair]) -> tuple[dict[int, Pair], list[Gap]]:
    if not old:
        return {}, []
    plane = job.plane
    near = plane.at(*_scale(*(np.array([getattr(p, name) for p in old.values()]) for name in ("value", "error"))))
    scaled = near.adopt(list(old.values()), plane)
    pairs, gaps = followed_pairs(job, near, dict(zip(old, scaled, strict=True)))
    given = measured_as_given(plane, job.request, plane.adopt(list(pairs.values()), near))
    passed = {mode: pair for mode, pair in zip(pairs, given, strict=True) if pair.passes}
    for mode in pairs.keys() - passed.keys():
        gaps.append(everywhere(job.request, f"mode {mode} is lost: it does not meet tol", Status.GAVE_UP))
    if job.request.two_sided:
        passed = dict(zip(passed, with_left_normalized(job, list(passed.values())), strict=True))
    return passed, gaps


def follow(
    problem: Problem,
    start: Result,
    *,
    tol: float = 1e-8,
    two_sided: bool | None = None,
    linear_solver: SolverChoice = "auto",
) -> Result:
    """Continue the eigenpairs of a result to a nearby problem, as a step of an optimization needs.

    Each mode goes on in the eigenvector that is most like its old one, and so keeps its place through a crossing. The
    copies of a multiple eigenvalue go on in the modes into which it splits. No other eigenvalue is sought.

    Parameters
    ----------
    problem : SplitProblem or CallbackProblem
        The new T, of the same order. If it has the same pattern, it is not ordered again.
    start : Result
        Of `solve` or `follow`, for the old T.
    tol : float
        As in `solve`.
    two_sided : bool, optional
        Whether to compute left eigenvectors. By default it does if `start` has them.
    linear_solver : str or object
        As in `solve`.

    Returns
    -------
    Result
        With a pair for each of `start`, in the same order. A mode that is lost has the eigenvalue NaN, and
        ``converged`` is then false. ``complete`` is never true.

    Raises
    ------
    GpunepError
        For a bad argument, a failed linear solve, or an exception in one of your functions.

    Warns
    -----
    ConvergenceWarning
        If a mode is lost, or meets another at an exceptional point.

    See Also
    --------
    Result.gradient : The derivatives by all entries of the matrices.
    sweep : All eigenvalues of a region along a parameter.

    Notes
    -----
    Collective: under MPI every rank makes the call.

    References
    ----------
    Voss, BIT 44 (2004), doi:10.1023/B:BITN.0000039424.56697.8b.

    Examples
    --------
    The lowest mode passes the second:

    >>> import numpy as np
    >>> import gpunep
    >>> def problem(p):
    ...     return gpunep.SplitProblem([(np.diag([p, 2.0, 3.0]), 1), (np.eye(3), -gpunep.z)])
    >>> start = gpunep.solve(problem(1.9), nev=2)
    >>> gpunep.follow(problem(2.1), start).eigenvalues.real.round(6)
    array([2.1, 2. ])
    """
    T = matrix_function(arguments.check_problem(problem))
    space = T.space
    with space.comm.guard():
        if not isinstance(start, Result):
            raise ArgumentTypeError(f"start must be the Result of solve or follow, not {type(start).__name__}")
        if (order := space_of(start).size) != space.size:
            raise ArgumentError(f"start is the result of a problem of order {order}, and this one has {space.size}")
        settings: dict[str, Any] = {
            "tol": check_fraction("tol", tol),
            "two_sided": start.left_eigenvectors is not None
            if two_sided is None
            else check_flag("two_sided", two_sided),
            "linear_solver": select_solver(linear_solver),
        }
    shared = settings | {"the eigenvalues of start": start.eigenvalues.tolist()}
    space.comm.require_all_same({name: arguments.summary(value) for name, value in shared.items()})
    with metering() as meter, space.backend.active():
        job = Job.begin(Request(nev=len(start), target=start._trace.target, region=None, **settings), T)
        with running(job, start._orderings) as orderings:
            old = _pairs_of(start, space)
            pairs, gaps = _continued(job, old)
        for mode in sorted(set(range(len(start))) - old.keys()):
            gaps.append(everywhere(job.request, f"mode {mode} was lost before", Status.GAVE_UP))
        nothing = space.zeros(float)
        lost = Pair(value=complex(math.nan, math.nan), vector=nothing, left=nothing, error=math.nan)
        unverified = everywhere(job.request, "follow seeks no other eigenvalue", Status.UNVERIFIED)
        outcome = Outcome(pairs=[pairs.get(mode, lost) for mode in range(len(start))], gaps=[*gaps, unverified])
        result = make_result(job, outcome, start._trace.last_is_cut, "follow", meter, [])
    troubles = [gap.reason for gap in sorted(gaps, key=lambda gap: -gravity(gap.status))]
    reason = "; ".join([f"{len(pairs)} of {len(start)} modes have been followed", *troubles[:3]])
    result = replace(result, reason=reason, _orderings=orderings)
    if is_alarming(result.status):
        warnings.warn(reason, ConvergenceWarning, stacklevel=2)
    return result
