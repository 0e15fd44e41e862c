"""From a method's outcome to a result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gpunep.accuracy.resolve import resolve
from gpunep.backends.agreement import decision
from gpunep.backends.base import host_array
from gpunep.backends.meter import Meter
from gpunep.core.gaps import everywhere
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome, Pair, errors_of, groups, values_of
from gpunep.core.request import Request
from gpunep.core.status import Status
from gpunep.distributed.vectors import local_vector
from gpunep.driver.exit import checked, concluded
from gpunep.errors import ArgumentError, check_number
from gpunep.regions import Interval
from gpunep.regions.extent import is_bounded, radius_of
from gpunep.results.record import Trace, Unsearched
from gpunep.results.result import Result
from gpunep.results.stats import Stats

# An eigenvalue is just off an interval within this share of its own size and of the interval's length.
_JUST_OFF = 0.1


@decision
def _extent(request: Request, values: np.ndarray) -> float:
    """A radius for work on these eigenvalues."""
    radius = float(np.abs(np.r_[values, values - request.target]).max(initial=0))
    return min(radius or np.inf, radius_of(request.region)) if is_bounded(request.region) else radius or 1.0


def outcome_of_user_method(job: Job, answer: Any) -> Outcome:
    """(eigenvalues, eigenvectors) from another method are refined on T, and kept only if they are right."""
    comm = job.space.comm
    with comm.guard():
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise ArgumentError("a method's run() must return (eigenvalues, eigenvectors)")
        values, vectors = np.ravel(host_array(answer[0])), np.asarray(host_array(answer[1]))
        if vectors.ndim != 2 or vectors.shape[1] != len(values):
            raise ArgumentError(
                f"the method returned {len(values)} eigenvalues, and eigenvectors of shape {vectors.shape}"
            )
        values = np.array([check_number("an eigenvalue from the method", value) for value in values], complex)
    values = comm.agree(values)
    candidates = [
        Pair(value=value, vector=local_vector(job.space, "an eigenvector from the method", vectors[:, j])[0], error=0.0)
        for j, value in enumerate(values.tolist())
    ]
    local = job.plane.around(job.request.target, _extent(job.request, values))
    verdict = resolve(local, job.request, job.monitor, local.adopt(candidates, job.plane))
    request = job.request
    gaps = [everywhere(request, "the method gives no bound on a missed eigenvalue", Status.UNVERIFIED)]
    if job.monitor.stopped:
        gaps.append(everywhere(request, job.monitor.stop_reason(), Status.STOPPED))
    if verdict.lost or len(verdict.pairs) < (request.nev or 0):
        reason = f"{len(verdict.pairs)} of the method's {len(values)} pairs passed the checks on T"
        gaps.append(everywhere(request, reason, Status.GAVE_UP))
    return Outcome(pairs=job.plane.adopt(verdict.pairs, local), gaps=gaps)


@decision
def _dual(overlaps: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(overlaps).conj().T


def with_left_normalized(job: Job, pairs: list[Pair]) -> list[Pair]:
    """Make Yᴴ T′(λ) X the identity within each eigenvalue. A defective one has no such scaling."""
    space, pairs = job.space, list(pairs)
    near = replace(job.plane, radius=_extent(job.request, values_of(pairs)), fitted_poles=tuple(job.monitor.poles))
    for group in groups(pairs):
        members = [pairs[i] for i in group]
        if not any(pair.defective for pair in members):
            left = space.stack([pair.left for pair in members])
            images = [job.T.derivative(pair.value, near.length(pair.value)).apply(pair.vector) for pair in members]
            mixing = _dual(space.inner(left, space.stack(images)))
            for j, i in enumerate(group):
                pairs[i] = replace(pairs[i], left=space.combine(left, mixing[:, j]))
    return pairs


def finished(job: Job, outcome: Outcome) -> tuple[Outcome, bool]:
    """The outcome with the pairs of the result, and whether `nev` leaves out copies of the last."""
    request = job.request
    outcome = checked(job, outcome)
    pairs = outcome.pairs
    cut = request.two_sided and any(group[0] < (request.nev or 0) <= group[-1] for group in groups(pairs))
    pairs = with_left_normalized(job, pairs) if request.two_sided else pairs
    return replace(outcome, pairs=pairs[: request.nev]), cut


def stats_of(job: Job, method: str, meter: Meter) -> Stats:
    space = job.space
    monitor = job.monitor
    counts = dict(meter.counts)
    dtypes = {dtype for solver in job.solvers for dtype in solver.dtypes}
    if space.transport.fallback:
        counts[f"fallbacks {space.transport.fallback}"] = 1
    meter.switch("other")
    return Stats(
        method="qz" if monitor.direct else method,
        backend=space.backend.name,
        linear_solver=next((solver.name for solver in job.solvers if solver.name), "none"),
        transport=space.transport.name,
        ranks=space.comm.size,
        arithmetic=monitor.direct
        or " and ".join(word for word, name in (("real", "float64"), ("complex", "complex128")) if name in dtypes),
        iterations=monitor.iterations,
        linear_solves=counts.pop("linear_solves", 0),
        factorizations=counts.pop("factorizations", 0),
        degree=monitor.degree,
        cells=monitor.cells,
        seconds=sum(meter.seconds.values()),
        times=dict(meter.seconds),
        counters={name: int(value) for name, value in counts.items()},
    )


def _hint(request: Request, seen: np.ndarray) -> str:
    """For an interval that is empty, while eigenvalues lie just off it."""
    region = request.region
    if not isinstance(region, Interval):
        return ""
    seen = seen[(region.a <= seen.real) & (seen.real <= region.b) & (seen.imag != 0)]
    seen = seen[np.abs(seen.imag) <= _JUST_OFF * np.minimum(region.b - region.a, np.abs(seen.real))]
    if not len(seen):
        return ""
    nearest = complex(seen[np.abs(seen.imag).argmin()])
    return (
        f"; but one lies just off the real axis, near {nearest:.6g}, as losses or a coarse mesh make it. "
        "A Rectangle or an Ellipse round the interval would hold it"
    )


def make_result(job: Job, outcome: Outcome, last_is_cut: bool, method: str, meter: Meter, history: Any) -> Result:
    space, request, pairs = job.space, job.request, outcome.pairs
    conclusion = concluded(request, outcome)
    with space.backend.allocating(f"{len(pairs)} eigenvectors", "lower nev or use more ranks"):
        right = space.stack([pair.vector for pair in pairs])
        left = space.stack([pair.left for pair in pairs]) if request.two_sided else None
    columns: dict[str, Any] = {
        "eigenvalues": values_of(pairs),
        "backward_errors": np.array([pair.backward_error for pair in pairs], float),
        "error_estimates": errors_of(pairs),
        "near_boundary": np.array([pair.on_boundary for pair in pairs], bool),
        "defective": np.array([pair.defective for pair in pairs], bool),
        "status": conclusion.status,
        "converged": conclusion.converged,
        "complete": conclusion.complete,
        "reason": conclusion.reason + ("" if pairs else _hint(request, np.array(job.monitor.beside, complex))),
        "unsearched": tuple(Unsearched(gap.region, gap.reason) for gap in conclusion.gaps),
    }
    trace = Trace(
        region=request.region,
        target=request.target,
        nodes=np.array(job.monitor.nodes, complex),
        poles=np.array(job.monitor.poles, complex),
        history=np.array(history, float).reshape(-1, 3),
        known_poles=list(job.T.singularities.poles),
        last_is_cut=last_is_cut,
    )
    return Result(
        **space.comm.agree(columns),
        eigenvectors=right,
        left_eigenvectors=left,
        stats=stats_of(job, method, meter),
        _space=space,
        _trace=trace,
    )
