"""One eigenpair after the other, each then deflated: what SLP, RII and nonlinear Arnoldi share."""

from __future__ import annotations

from dataclasses import replace

from gpunep.certify.certify import certify
from gpunep.certify.measure import Aids
from gpunep.certify.residuals import placed
from gpunep.distributed.space import narrow
from gpunep.errors import NotFiniteError, SingularMatrixError
from gpunep.job.job import Job
from gpunep.job.pairs import Outcome, Pair
from gpunep.newton.convergence import MOST_STEPS, Iterates, converge
from gpunep.newton.deflation import InvariantPair
from gpunep.newton.dominant import dominant_pair
from gpunep.newton.starts import Starts, hidden_neighbour

# Until it has been measured, a pair counts as inside if it is within the first of these of the region, and is
# worth measuring if it is within the second; in lengths.
_COUNTED, _MEASURED = 1e-7, 1e-4


def _with_left_vector(job: Job, pair: Pair, label: int) -> Pair:
    """The linear problem of the last step, solved from the left."""
    solver, space = job.solver, job.space
    if not job.request.two_sided or solver.shift is None or job.T.at(pair.value).symmetric:
        return pair
    slope = job.T.slope(solver.shift, job.length(pair.value))
    start = pair.vector + 0.1 * space.normalized(job.start_vector(43, label))
    left = dominant_pair(space, lambda y: solver.solve(slope.apply(y, True), True), start, 1e-2 * job.request.tol)[1]
    return replace(pair, left=left)


def _is_within(job: Job, pair: Pair, lengths: float) -> bool:
    return placed(job, [replace(pair, error=pair.error + lengths * job.length(pair.value))])[0].inside


def _follow(
    job: Job,
    method: Iterates,
    start: Pair,
    found: list[Pair],
    invariant: InvariantPair,
    threshold: float,
    look_beside: bool,
) -> bool:
    """Extend `found` from this start, and from hidden neighbours. False if the start led nowhere."""
    before, most = len(found), 4 * (job.request.nev or 100) + 8
    following: Pair | None = start
    while following is not None:
        try:
            pair = converge(job, method, invariant, following, sum(p.inside for p in found), threshold)
        except (NotFiniteError, SingularMatrixError):  # it ran into a pole
            break
        if pair is None:
            break
        found.append(replace(_with_left_vector(job, pair, len(found)), inside=_is_within(job, pair, _COUNTED)))
        following = hidden_neighbour(job, found) if look_beside and found[-1].inside and len(found) < most else None
    return len(found) > before


def one_after_another(original: Job, starts: Starts, method: Iterates, name: str, threshold: float) -> Outcome:
    job, limit, failure = starts.job, original.request.max_iterations, ""
    found: list[Pair] = []
    invariant = InvariantPair(job)
    for start in starts.pairs(found, invariant):
        gained = _follow(job, method, start, found, invariant, threshold, starts.provisional or bool(starts.unverified))
        if not gained and (limit or not starts.provisional):
            failure = (
                f"{name} did not converge from {narrow(start.value):.6g} in {limit or MOST_STEPS} steps; "
                "raise max_iterations, or use nleigs"
            )
        if failure or job.log.stopped:
            break
    verdict = certify(job, [pair for pair in found if _is_within(job, pair, _MEASURED)], Aids())
    lost = f"{name} converged to a point that is no eigenvalue; use nleigs" if verdict.lost else ""
    return Outcome(
        pairs=original.adopt(verdict.pairs, job),
        failure=job.stop_reason() or failure or starts.failure or lost,
        unverified=starts.unverified,
    )
