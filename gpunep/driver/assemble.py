"""From a method's outcome to a result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gpunep.accuracy.resolve import resolve
from gpunep.backends.agreement import decision
from gpunep.backends.base import host_array
from gpunep.backends.meter import Meter
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome, Pair, best_first, errors_of, groups, values_of
from gpunep.core.request import Request
from gpunep.distributed.vectors import local_vector
from gpunep.errors import ArgumentError, check_number
from gpunep.regions.extent import is_bounded, radius_of
from gpunep.results.record import Trace
from gpunep.results.result import Result
from gpunep.results.stats import Stats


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
    failure = job.monitor.stop_reason()
    if not failure and (verdict.lost or len(verdict.pairs) < (job.request.nev or 0)):
        failure = f"{len(verdict.pairs)} of the method's {len(values)} pairs passed the checks on T"
    unverified = "the method gives no bound on a missed eigenvalue"
    return Outcome(pairs=job.plane.adopt(verdict.pairs, local), failure=failure, unverified=unverified)


@decision
def _dual(overlaps: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(overlaps).conj().T


def _with_left_normalized(job: Job, pairs: list[Pair]) -> list[Pair]:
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


def finished(job: Job, outcome: Outcome) -> Outcome:
    """The outcome with the pairs of the result: the best, as far as they pass."""
    request = job.request
    pairs = best_first(request, [pair for pair in outcome.pairs if pair.inside and not pair.doubtful])
    cut = any(group[0] < (request.nev or 0) <= group[-1] for group in groups(pairs)) if request.two_sided else False
    pairs = (_with_left_normalized(job, pairs) if request.two_sided else pairs)[: request.nev]
    failure = outcome.failure
    for pair in (pair for pair in pairs if not pair.passes and not failure):
        failure = (
            f"the eigenvalue near {pair.value:.6g} does not meet tol = {request.tol:g}: "
            f"rounding leaves a backward error of {pair.backward_error:.1e}; raise tol"
            + (" or relax `convergence`" * (request.convergence != "backward"))
        )
    return replace(outcome, pairs=[pair for pair in pairs if pair.passes], failure=failure, last_is_cut=cut)


def _reason(request: Request, outcome: Outcome) -> tuple[str, bool | None]:
    count, edge = len(outcome.pairs), [pair.value for pair in outcome.pairs if pair.on_boundary]
    if outcome.failure:
        found = f"{count} of {request.nev}" if request.nev else str(count)
        return f"{found} eigenvalues found; {outcome.failure}", False if request.verify else None
    if count == request.nev:
        reason = (
            f"all {count} eigenvalues that were asked for have converged"
            if count > 1
            else "the eigenvalue has converged"
        )
    elif outcome.unverified:
        reason = f"{count} eigenvalues were found in the region"
    else:
        reason = (
            f"the region holds {'only ' * bool(request.nev and count)}{count or 'no'} eigenvalue{'s' * (count != 1)}"
        )
    if edge:
        reason += f"; {edge[0]:.8g} is too near the boundary to tell whether it is inside"
    if outcome.unverified:
        reason += f"; others may have been missed: {outcome.unverified}"
    return reason, not (edge or outcome.unverified) if request.verify else None


def _stats(job: Job, method: str, meter: Meter) -> Stats:
    space = job.space
    monitor = job.monitor
    counts = dict(meter.counts)
    dtypes = {dtype for solver in job.solvers for dtype in solver.dtypes}
    if space.transport.fallback:
        counts[f"fallbacks {space.transport.fallback}"] = 1
    meter.switch("other")
    return Stats(
        method=method,
        backend=space.backend.name,
        linear_solver=next((solver.name for solver in job.solvers if solver.name), "none"),
        transport=space.transport.name,
        ranks=space.comm.size,
        arithmetic=" and ".join(
            word for word, name in (("real", "float64"), ("complex", "complex128")) if name in dtypes
        ),
        iterations=monitor.iterations,
        linear_solves=counts.pop("linear_solves", 0),
        factorizations=counts.pop("factorizations", 0),
        degree=monitor.degree,
        cells=monitor.cells,
        seconds=sum(meter.seconds.values()),
        times=dict(meter.seconds),
        counters={name: int(value) for name, value in counts.items()},
    )


def make_result(job: Job, outcome: Outcome, method: str, meter: Meter, history: Any) -> Result:
    space, request, pairs = job.space, job.request, outcome.pairs
    reason, complete = _reason(request, outcome)
    with space.backend.allocating(f"{len(pairs)} eigenvectors", "lower nev or use more ranks"):
        right = space.stack([pair.vector for pair in pairs])
        left = space.stack([pair.left for pair in pairs]) if request.two_sided else None
    columns: dict[str, Any] = {
        "eigenvalues": values_of(pairs),
        "backward_errors": np.array([pair.backward_error for pair in pairs], float),
        "error_estimates": errors_of(pairs),
        "near_boundary": np.array([pair.on_boundary for pair in pairs], bool),
        "defective": np.array([pair.defective for pair in pairs], bool),
    }
    trace = Trace(
        region=request.region,
        target=request.target,
        nodes=np.array(job.monitor.nodes, complex),
        poles=np.array(job.monitor.poles, complex),
        history=np.array(history, float).reshape(-1, 3),
        known_poles=list(job.T.singularities.poles),
        last_is_cut=outcome.last_is_cut,
    )
    return Result(
        **space.comm.agree(columns),
        eigenvectors=right,
        left_eigenvectors=left,
        converged=not outcome.failure,
        complete=complete,
        reason=reason,
        stats=_stats(job, method, meter),
        _space=space,
        _trace=trace,
    )
