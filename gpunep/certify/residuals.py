"""Whether pairs meet the tolerance on T as the user gave it, and whether they lie in the region."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.errors import NotFiniteError, user_code
from gpunep.job.job import Job
from gpunep.job.pairs import EPS, Pair, errors_of, values_of
from gpunep.problems import MatrixFunction
from gpunep.regions.extent import margin_in, nearest_in

# T has vanished at λ if it is this much smaller than it is a short step away, in lengths.
_VANISHED, _SHORT_STEP = 1e-3, 1e-2
# Whatever `tol` is, the balanced T is not asked for a smaller backward error than this.
_ATTAINABLE = 1e-12
# Terms that cancel inside a function are allowed for up to this many times the change of T over a length.
_CANCELLATION = 1e3


def backward_error(job: Job, T: MatrixFunction, value: complex, residual: float, size: float) -> float:
    """η = ‖T(λ)x‖ / Σ |fᵢ(λ)| ‖Aᵢ‖ for a unit x, where `size` is that sum.

    Where every term vanishes at once, as for a scalar T in one piece, that quotient is 1 however good λ
    is. The size of T near λ then takes the place of its size at λ.
    """
    if residual > job.request.tol * size:
        with suppress(NotFiniteError):
            nearby = T.at(value + _SHORT_STEP * job.length(value)).norm
            size = nearby / _SHORT_STEP if size < _VANISHED * nearby else size
    return residual / size if residual else 0.0


@decision
def _user_tests(job: Job, values: np.ndarray, residuals: list[float]) -> list[float]:
    test = job.request.convergence
    if test == "absolute":
        return residuals
    if test == "relative":  # which an eigenvalue of zero could not meet
        return (residuals / np.maximum(np.abs(values), 1e-6 * job.radius)).tolist()
    with user_code("the callback `convergence`"):
        return [float(test(value, residual)) for value, residual in zip(values.tolist(), residuals, strict=True)]


def with_residuals(job: Job, pairs: list[Pair]) -> list[Pair]:
    """The pairs with their backward errors, and whether they pass.

    On a badly scaled T the large rows decide η alone, so the balanced T has to pass as well.
    """
    T, request, values = job.T, job.request, values_of(pairs)
    sizes: list[tuple[float, float]] = []

    def vectors() -> Iterator[Array]:
        """For each side: the residual, and if T is scaled, the residual and the vector without the scales."""
        originals = T.original.at_each(values) if T.scales is not None else None
        for pair, matrix in zip(pairs, T.at_each(values), strict=True):
            sizes.append((matrix.norm, (matrix if originals is None else next(originals)).norm))
            for left in (False, True)[: 1 + request.two_sided]:
                x = pair.left if left and pair.left is not None else pair.vector
                yield (image := matrix.apply(x, adjoint=left and pair.left is not None))
                if T.scales is not None:
                    yield from (image / T.scales[left], x * T.scales[not left])

    norms = np.sqrt(job.space.dots((v, v) for v in vectors()).real).reshape(
        len(pairs), 1 + request.two_sided, -1 if pairs else 1
    )
    own = norms[..., 0]
    true = own if T.scales is None else norms[..., 1] / norms[..., 2]
    further = [0.0] * len(pairs) if request.convergence == "backward" else _user_tests(job, values, true[:, 0].tolist())
    checked = []
    for j, (pair, (own_size, size)) in enumerate(zip(pairs, sizes, strict=True)):
        errors = [backward_error(job, T.original, pair.value, residual, size) for residual in true[j].tolist()]
        passes = all(error <= request.tol for error in [*errors, further[j]])
        if T.scales is not None:
            passes &= backward_error(job, T, pair.value, own[j].max(), own_size) <= max(request.tol, _ATTAINABLE)
        checked.append(
            replace(pair, backward_error=errors[0], passes=passes and (pair.left is not None or not request.two_sided))
        )
    return checked


@decision
def places(job: Job, values: np.ndarray, errors: np.ndarray, floors: np.ndarray) -> list[dict[str, complex | bool]]:
    """Whether each eigenvalue is in the region. One that only its error keeps out is moved there."""
    inside, on_boundary = np.ones(len(values), bool), np.zeros(len(values), bool)
    if (region := job.request.region) is not None and len(values):
        nearest = nearest_in(region, values)
        inside = np.abs(nearest - values) <= errors
        on_boundary = inside & (margin_in(region, values) <= errors)
        values = np.where(inside, nearest, values)
    # The rounding errors of a low-rank term have eigenvalues of their own, as near its pole as they are small.
    poles = np.array(job.T.singularities.poles, complex)
    inside &= np.abs(values[:, None] - poles).min(axis=1, initial=np.inf) > 10 * floors + 50 * EPS * np.abs(values)
    rows = zip(values.tolist(), inside.tolist(), on_boundary.tolist(), strict=True)
    return [{"value": value, "inside": within, "on_boundary": edge} for value, within, edge in rows]


def placed(job: Job, pairs: list[Pair]) -> list[Pair]:
    floors = np.array([pair.floor for pair in pairs])
    found = places(job, values_of(pairs), errors_of(pairs), floors)
    return [replace(pair, **place) for pair, place in zip(pairs, found, strict=True)]  # type: ignore[arg-type]


@decision
def _beside_edge(job: Job, values: np.ndarray) -> list[bool]:
    assert job.request.region is not None
    lengths = np.array([job.length(value) for value in values.tolist()])
    return (margin_in(job.request.region, values) <= _CANCELLATION * EPS * lengths).tolist()


def _noise(job: Job, pair: Pair) -> float:
    """How far rounding inside the user's functions moves the eigenvalue, from second differences of T(z)x."""
    steps = 10 * _CANCELLATION * EPS * job.length(pair.value) * np.array([1, 1.618, 2.414])
    here, *around = (T.apply(pair.vector) for T in job.T.at_each(pair.value + np.r_[0, steps, -steps]))
    scatter = max(job.space.norm(around[j] + around[j + 3] - 2 * here) for j in range(3))
    return min(steps[0], 2 * steps[2] * scatter / (job.space.norm(around[2] - around[5]) or np.inf))


def placed_at_edge(job: Job, pairs: list[Pair]) -> list[Pair]:
    """Terms that cancel inside a function show in no error estimate, yet decide the side of a marginal eigenvalue."""
    if job.request.region is None or not pairs:
        return pairs

    def again(pair: Pair) -> Pair:
        with suppress(NotFiniteError):
            return placed(job, [replace(pair, error=max(pair.error, 2 * _noise(job, pair)))])[0]
        return pair

    near = _beside_edge(job, values_of(pairs))
    return [again(pair) if beside and not pair.on_boundary else pair for pair, beside in zip(pairs, near, strict=True)]
