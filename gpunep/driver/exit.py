"""The one way out of a solve: every pair is measured on T as it was given, and the verdict follows from the gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace

from gpunep.accuracy.residuals import measured_as_given
from gpunep.backends.agreement import decision
from gpunep.core.gaps import Gap, disc_gap, distinct, everywhere, gravest
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome, Pair, best_first
from gpunep.core.request import Request
from gpunep.core.status import Status, is_alarming, is_failure


def _short_of_tolerance(request: Request, pair: Pair) -> Gap:
    left = f"a backward error of {pair.backward_error:.1e}"
    if pair.backward_error <= request.tol and not pair.sound:
        left = "too large a residual in the small rows of T"
    reason = (
        f"the eigenvalue near {pair.value:.6g} does not meet tol = {request.tol:g}: rounding leaves {left}; raise tol"
    )
    reason += " or relax `convergence`" * (request.convergence != "backward")
    return disc_gap(request, pair.value, 10 * pair.error, reason, Status.TOLERANCE)


def _refuted(request: Request, pair: Pair) -> Gap:
    """Whatever has vouched for a wrong pair may have hidden a right one anywhere."""
    reason = f"{pair.value:.6g} is no eigenvalue of T as it was given: its backward error is {pair.backward_error:.1e}"
    return everywhere(request, reason, Status.GAVE_UP)


def _unsettled(request: Request, pair: Pair) -> Gap:
    reason = f"a candidate near {pair.value:.6g} was not settled"
    return disc_gap(request, pair.value, 10 * pair.error, reason, Status.GAVE_UP)


@decision
def _is_in_doubtful_place(value: complex, gaps: list[Gap]) -> bool:
    return any(is_alarming(gap.status) and bool(gap.region.contains(value)) for gap in gaps)


def _may_be_none(pair: Pair, gaps: list[Gap]) -> bool:
    """Whether more is wrong with a pair that fails than that `tol` is too small for it."""
    return pair.doubtful or not pair.sound or _is_in_doubtful_place(pair.value, gaps)


def _displaced(request: Request, pair: Pair) -> Gap:
    """A value that is no eigenvalue has kept a worse one out of the list."""
    reason = f"a value near {pair.value:.6g} that may be no eigenvalue has taken one of the {request.nev} places"
    return everywhere(request, reason, Status.TOLERANCE)


def checked(job: Job, outcome: Outcome) -> Outcome:
    """The outcome with its pairs best first. Each pair passes on T, or is one of the gaps, or is beyond `nev`."""
    request = job.request
    claimed = best_first(request, [pair for pair in outcome.pairs if pair.inside])
    pairs: list[Pair] = []
    gaps = list(outcome.gaps)
    for rank, (claim, pair) in enumerate(zip(claimed, measured_as_given(job.plane, request, claimed), strict=True)):
        wanted = request.nev is None or rank < request.nev
        if claim.passes and not pair.passes:
            gaps.append(_refuted(request, pair))
        elif pair.passes and not pair.doubtful:
            # A worse pair does not move up in the place of one that was dropped.
            if wanted or len(pairs) == rank:
                pairs.append(pair)
        elif wanted:
            gaps.append(_unsettled(request, pair) if pair.doubtful else _short_of_tolerance(request, pair))
            if request.nev is not None and _may_be_none(pair, outcome.gaps):
                gaps.append(_displaced(request, pair))
    return replace(outcome, pairs=pairs, gaps=gaps)


@dataclass(frozen=True, kw_only=True)
class Conclusion:
    """`Result` describes the fields."""

    status: Status
    converged: bool
    complete: bool | None
    reason: str
    gaps: list[Gap]


def _summary(request: Request, count: int, has_gap: bool) -> str:
    if count == request.nev == 1:
        return "the eigenvalue has converged"
    if count == request.nev:
        return f"all {count} eigenvalues that were asked for have converged"
    if has_gap:
        return f"{count} eigenvalues were found in the region"
    return f"the region holds {'only ' * bool(request.nev and count)}{count or 'no'} eigenvalue{'s' * (count != 1)}"


def concluded(request: Request, outcome: Outcome) -> Conclusion:
    """All that a result says of its list. The user is warned if its status `is_alarming`."""
    count = len(outcome.pairs)
    gap = gravest(outcome.gaps)
    status = Status.CONVERGED if gap is None else gap.status
    on_edge = [pair.value for pair in outcome.pairs if pair.on_boundary]
    if gap is not None and is_failure(status):
        found = f"{count} of {request.nev}" if request.nev else str(count)
        reason = f"{found} eigenvalues found; {gap.reason}"
    else:
        reason = _summary(request, count, gap is not None)
        if on_edge:
            reason += f"; {on_edge[0]:.8g} is too near the boundary to tell whether it is inside"
        if gap is not None:
            reason += f"; others may have been missed: {gap.reason}"
    # A pair that only misses `tol` has been found, so it says nothing of what the search has left out.
    known = request.verify or any(is_alarming(g.status) and g.status is not Status.TOLERANCE for g in outcome.gaps)
    return Conclusion(
        status=status,
        converged=not is_failure(status),
        complete=(gap is None and not on_edge) if known else None,
        reason=reason,
        gaps=distinct(outcome.gaps),
    )
