"""One eigenpair after the other, each then deflated: what SLP, RII and nonlinear Arnoldi share."""

from __future__ import annotations

from dataclasses import replace

from gpunep.accuracy.first_order import Aids
from gpunep.accuracy.residuals import placed
from gpunep.accuracy.resolve import resolve
from gpunep.core.gaps import everywhere
from gpunep.core.job import Job
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Outcome, Pair
from gpunep.core.request import Request
from gpunep.core.status import Status
from gpunep.distributed.space import narrow
from gpunep.errors import NotFiniteError, SingularMatrixError
from gpunep.newton.convergence import MOST_STEPS, Iterates, converge
from gpunep.newton.deflation import InvariantPair
from gpunep.newton.dominant import dominant_pair
from gpunep.newton.starts import Starts, hidden_neighbour

# Until it has been measured, a pair counts as inside if it is within the first of these of the region, and is
# worth measuring if it is within the second; in lengths.
_COUNTED, _MEASURED = 1e-7, 1e-4


def _with_left_vector(near: Neighbourhood, request: Request, pair: Pair, label: int) -> Pair:
    """The left eigenvector, from the linear problem of the last step."""
    solver = near.solver
    space = near.space
    if not request.two_sided or solver.shift is None or near.T.at(pair.value).symmetric:
        return pair
    derivative = near.T.derivative(solver.shift, near.length(pair.value))
    start = pair.vector + 0.1 * space.normalized(near.random(43, label))
    left = dominant_pair(space, lambda y: solver.solve(derivative.apply(y, True), True), start, 1e-2 * request.tol)[1]
    return replace(pair, left=left)


def _is_within(near: Neighbourhood, request: Request, pair: Pair, lengths: float) -> bool:
    return placed(near, request, [replace(pair, error=pair.error + lengths * near.length(pair.value))])[0].inside


def one_after_another(job: Job, starts: Starts, method: Iterates, name: str, threshold: float) -> Outcome:
    near = starts.near
    request = job.request
    found: list[Pair] = []
    invariant = InvariantPair(near)

    def follow(start: Pair | None) -> None:
        """Extend `found` from this start and, if the start values may have merged some, from hidden neighbours."""
        look_beside = starts.provisional or any(gap.status is Status.UNVERIFIED for gap in starts.gaps)
        while start is not None:
            done = sum(pair.inside for pair in found)
            try:
                pair = converge(near, request, job.monitor, method, invariant, start, done, threshold)
            except (NotFiniteError, SingularMatrixError):  # it ran into a pole
                return
            if pair is None:
                return
            inside = _is_within(near, request, pair, _COUNTED)
            found.append(replace(_with_left_vector(near, request, pair, len(found)), inside=inside))
            more = look_beside and inside and len(found) < 4 * (request.nev or 100) + 8
            start = hidden_neighbour(near, found, request.target) if more else None

    limit = request.max_iterations
    failure = ""
    for start in starts.pairs(found, invariant):
        before = len(found)
        follow(start)
        if len(found) == before and (limit or not starts.provisional):
            failure = (
                f"{name} did not converge from {narrow(start.value):.6g} in {limit or MOST_STEPS} steps; "
                "raise max_iterations, or use nleigs"
            )
        if failure or job.monitor.stopped:
            break
    candidates = [pair for pair in found if _is_within(near, request, pair, _MEASURED)]
    verdict = resolve(near, request, job.monitor, candidates, Aids())
    gaps = starts.gaps + verdict.gaps
    if job.monitor.stopped:
        gaps.append(everywhere(request, job.monitor.stop_reason(), Status.STOPPED))
    if failure:
        gaps.insert(0, everywhere(request, failure, Status.MAX_ITERATIONS if limit else Status.GAVE_UP))
    if verdict.lost:
        reason = f"{name} converged to a point that is no eigenvalue; use nleigs"
        gaps.append(everywhere(request, reason, Status.GAVE_UP))
    return Outcome(pairs=job.plane.adopt(verdict.pairs, near), gaps=gaps)
