"""From a method's outcome to a result."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpunep.backends.meter import Meter
from gpunep.distributed.matrix import host_array
from gpunep.distributed.vectors import local_vector
from gpunep.errors import ArgumentError, check_number
from gpunep.methods.certify import certify
from gpunep.methods.pairs import Outcome, Pair, best_first, groups
from gpunep.methods.request import Request
from gpunep.results.record import Trace
from gpunep.results.result import Result
from gpunep.results.stats import Stats


def outcome_of_user_method(request: Request, answer: Any) -> Outcome:
    """(eigenvalues, eigenvectors) from another method are polished on T, and kept only if they are right."""
    with request.comm.guard():
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise ArgumentError("a method's run() must return (eigenvalues, eigenvectors)")
        values, vectors = np.ravel(host_array(answer[0])), np.asarray(host_array(answer[1]))
        if vectors.ndim != 2 or vectors.shape[1] != len(values):
            raise ArgumentError(
                f"the method returned {len(values)} eigenvalues, and eigenvectors of shape {vectors.shape}"
            )
        values = np.array([check_number("an eigenvalue from the method", value) for value in values], complex)
    values = request.comm.agree(values)
    if request.region is None:
        request.radius = float(np.abs(np.r_[values, values - request.target]).max(initial=0)) or 1.0
    candidates = [
        Pair(value, local_vector(request.space, "an eigenvector from the method", vectors[:, j])[0], 0.0)
        for j, value in enumerate(values.tolist())
    ]
    verdict = certify(request, candidates, trusted=False)
    failure = verdict.failure
    if verdict.lost or len(verdict.pairs) < (request.nev or 0):
        failure = failure or f"{len(verdict.pairs)} of the method's {len(values)} pairs passed the checks on T"
    return Outcome(verdict.pairs, failure, "the method offers no evidence that nothing was missed")


def _normalize_left(request: Request, pairs: list[Pair]) -> None:
    """Make Yᴴ T′(λ) X the identity within each eigenvalue. A defective one has no such scaling."""
    space = request.space
    for group in groups(request, pairs):
        copies = [pairs[i] for i in group]
        if not any(pair.defective for pair in copies):
            left = space.stack([pair.left for pair in copies])
            images = [request.problem._slope(p.value, request.length(p.value)).apply(p.vector) for p in copies]
            mixing = request.comm.agree(np.linalg.pinv(space.inner(left, space.stack(images))).conj().T)
            for j, pair in enumerate(copies):
                pair.left = space.combine(left, mixing[:, j])


def _reason(request: Request, outcome: Outcome, pairs: list[Pair]) -> tuple[str, bool | None]:
    count, edge = len(pairs), [pair.value for pair in pairs if pair.on_boundary]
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


def final_pairs(request: Request, outcome: Outcome) -> list[Pair]:
    pairs = best_first(request, [pair for pair in outcome.pairs if pair.passes and pair.inside and not pair.doubtful])
    if request.two_sided:
        _normalize_left(request, pairs)
    return pairs[: request.nev]


def make_result(
    request: Request, outcome: Outcome, pairs: list[Pair], method: str, meter: Meter, history: Any
) -> Result:
    space, log, counts = request.space, request.log, dict(meter.counts)
    reason, complete = _reason(request, outcome, pairs)
    dtypes = {dtype for solver in log.solvers for dtype in solver.dtypes}
    with space.backend.allocating(f"{len(pairs)} eigenvectors", "lower nev or use more ranks"):
        right = space.stack([pair.vector for pair in pairs])
        left = space.stack([pair.left for pair in pairs]) if request.two_sided else None
    meter.switch("other")
    stats = Stats(
        method, space.backend.name, next((solver.name for solver in log.solvers if solver.name), "none"),
        space.transport.name, space.comm.size,
        " and ".join(word for word, name in (("real", "float64"), ("complex", "complex128")) if name in dtypes),
        log.iterations, counts.pop("linear_solves", 0), counts.pop("factorizations", 0), log.degree, log.cells,
        sum(meter.seconds.values()), dict(meter.seconds), {name: int(value) for name, value in counts.items()},
    )  # fmt: skip

    def column(name: str, dtype: Any) -> np.ndarray:
        return request.comm.agree(np.array([getattr(pair, name) for pair in pairs], dtype))

    points = (np.array(values, complex) for values in (log.nodes, log.poles))
    trace = Trace(
        region=request.region,
        target=request.target,
        nodes=next(points),
        poles=next(points),
        history=np.array(history, float).reshape(-1, 3),
    )
    return Result(
        column("value", complex), right, left, column("backward_error", float), column("error", float),
        column("on_boundary", bool), column("defective", bool), not outcome.failure, complete, reason, stats,
        space, trace,
    )  # fmt: skip
