"""Whether pairs meet the tolerance on T as the user gave it, and whether they lie in the region."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import count
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import EPS, Pair, errors_of, values_of
from gpunep.core.poles import reach_of_rounding
from gpunep.core.request import Request
from gpunep.errors import NotFiniteError, user_code
from gpunep.linear.batches import Batch, batches, block_of, dots_by_column
from gpunep.problems import MatrixFunction
from gpunep.problems.balance import carried
from gpunep.regions.extent import margin_in, nearest_in

# T has vanished at λ if it is this much smaller than it is a short step away, in lengths.
_VANISHED, _SHORT_STEP = 1e-3, 1e-2
# Whatever `tol` is, the balanced T is not asked for a smaller backward error than this.
_ATTAINABLE = 1e-12
_CIRCLE = np.exp(2j * np.pi * np.arange(16) / 16)


def size_near(T: MatrixFunction, value: complex, size: float, length: float) -> float:
    """The size of T near λ if it has vanished at λ, as a scalar T in one piece does; otherwise its size there."""
    with suppress(NotFiniteError):
        nearby = T.at(value + _SHORT_STEP * length).norm
        if size < _VANISHED * nearby:
            return nearby / _SHORT_STEP
    return size


@decision
def _circle(center: complex, radius: float) -> list[complex]:
    return (center + radius * _CIRCLE).tolist()


def noise_and_change(T: MatrixFunction, x: Array, center: complex, radius: float) -> tuple[float, float]:
    """The noise of evaluating T(z)x, from its highest Fourier modes on a circle, and its mean size there."""
    try:
        images = T.space.stack([matrix.apply(x) for matrix in T.at_each(_circle(center, radius))])
    except NotFiniteError:
        return 0.0, 0.0
    modes = T.space.combine(images, _CIRCLE[:, None] ** np.arange(1, 5))
    squares = T.space.dots((v, v) for v in (*modes.T, *images.T)).real
    return float(np.sqrt(squares[:4].mean() / len(_CIRCLE))), float(np.sqrt(squares[4:].mean()))


def _length(near: Neighbourhood, pair: Pair) -> float:
    """A pair that is measured again keeps the length of its own cell, so that it gets the same backward error."""
    return pair.length or near.length(pair.value)


def _backward_error(
    near: Neighbourhood, T: MatrixFunction, pair: Pair, residual: float, size: float, tol: float
) -> tuple[float, bool]:
    """η = ‖T(λ)x‖ / Σ |fᵢ(λ)| ‖Aᵢ‖ for a unit x, where `size` is that sum; and whether the residual is mere noise.

    Where terms cancel inside the functions, that quotient is near 1 however good λ is. If the error of λ and the noise
    explain the residual, the size of T near λ or the size that its noise betrays takes the place of that sum.
    """
    if residual <= tol * size:
        return residual / size if residual else 0.0, False
    length = _length(near, pair)
    nearby = size_near(T, pair.value, size, length)
    noise = 0.0
    if nearby > size or pair.counted:
        x = T.space.normalized(carried(pair.vector, near.T, T))
        radius = min(1e3 * (pair.error + EPS * abs(pair.value)), _VANISHED * length)
        noise, change = noise_and_change(T, x, pair.value, radius)
        if residual <= change * max(1e-2, 10 * pair.error / (radius or 1.0)) + 10 * noise:
            size = max(nearby, noise / EPS if _VANISHED * size < noise else 0.0)
    return residual / size if size else np.inf, residual <= 10 * noise


@decision
def _user_tests(request: Request, values: np.ndarray, residuals: list[float], radius: float) -> list[float]:
    test = request.convergence
    if test == "absolute":
        return residuals
    if test == "relative":  # which an eigenvalue of zero could not meet
        return (residuals / np.maximum(np.abs(values), 1e-6 * radius)).tolist()
    with user_code("the callback `convergence`"):
        return [float(test(value, residual)) for value, residual in zip(values.tolist(), residuals, strict=True)]


def pair_batches(T: MatrixFunction, pairs: list[Pair]) -> list[range]:
    """All pairs of a batch have a left vector, or none has. A callback's matrices are held one at a time."""
    return batches(T.space, [pair.left is None for pair in pairs], alone=T.costly)


def with_residuals(near: Neighbourhood, request: Request, pairs: list[Pair]) -> list[Pair]:
    """The pairs with their backward errors, and whether they pass.

    On a badly scaled T the large rows decide η alone, so the balanced T has to pass as well.
    """
    if not pairs:
        return []
    T = near.T
    values = values_of(pairs)
    sizes: list[tuple[float, float]] = []
    matrices = T.at_each(values)
    originals = T.original.at_each(values) if T.scales is not None else None

    def vectors(run: range) -> Iterator[Array]:
        """For each side: the residual, and if T is scaled, the residual and the vector without the scales."""
        batch = Batch(matrices, len(run))
        norms = (matrix.norm for matrix in batch.matrices)
        sizes.extend((norm, norm if originals is None else next(originals).norm) for norm in norms)
        for left in (False, True)[: 1 + request.two_sided]:
            adjoint = left and pairs[run[0]].left is not None
            x = block_of(T.space, [pairs[j].left if adjoint else pairs[j].vector for j in run])
            yield (image := batch.apply(x, adjoint))
            if T.scales is not None:
                yield from (image / T.scales[left][:, None], x * T.scales[not left][:, None])

    squares = dots_by_column(T.space, pair_batches(T, pairs), lambda run: ((v, v) for v in vectors(run)))
    norms = np.sqrt(squares.real).reshape(len(pairs), 1 + request.two_sided, -1)
    own = norms[..., 0]
    true = own
    if T.scales is not None:  # a spurious vector may vanish
        true = np.divide(norms[..., 1], norms[..., 2], out=np.full_like(own, np.inf), where=norms[..., 2] > 0)
    further = [0.0] * len(pairs)
    if request.convergence != "backward":
        further = _user_tests(request, values, true[:, 0].tolist(), near.radius)
    attainable = max(request.tol, _ATTAINABLE)
    checked = []
    for j, (pair, (own_size, size)) in enumerate(zip(pairs, sizes, strict=True)):
        errors = [
            _backward_error(near, T.original, pair, residual, size, request.tol)[0] for residual in true[j].tolist()
        ]
        sound = errors[0] <= attainable
        if sound and T.scales is not None:
            error, is_noise = _backward_error(near, T, pair, float(own[j].max()), own_size, attainable)
            sound = error <= attainable or is_noise
        passes = sound and all(error <= request.tol for error in [*errors, further[j]])
        passes &= pair.left is not None or not request.two_sided
        how = {"measured": (T.original, pair.value), "length": _length(near, pair)}
        checked.append(pair.changed(backward_error=errors[0], passes=passes, sound=sound, **how))
    return checked


def measured_as_given(plane: Neighbourhood, request: Request, pairs: list[Pair]) -> list[Pair]:
    """The pairs, each measured at its value on T as the user gave it, unless that has been done.

    A pair that has failed before does not pass now, since it may have failed on the balanced T.
    """
    pairs = list(pairs)
    fresh = [j for j, pair in enumerate(pairs) if pair.measured != (plane.T, pair.value)]
    if not fresh:
        return pairs
    count("pairs measured at the exit", len(fresh))
    near = replace(plane, radius=max(pairs[j].length or abs(pairs[j].value) for j in fresh) or 1.0)
    for j, pair in zip(fresh, with_residuals(near, request, [pairs[j] for j in fresh]), strict=True):
        pairs[j] = replace(pair, passes=pair.passes and pairs[j].passes, sound=pair.sound and pairs[j].sound)
    return pairs


@decision
def places(
    request: Request, poles: np.ndarray, values: np.ndarray, errors: np.ndarray, floors: np.ndarray
) -> list[dict[str, Any]]:
    """Whether each eigenvalue is in the region, and no pole. One that only its error keeps out is moved there."""
    inside = np.ones(len(values), bool)
    on_boundary = np.zeros(len(values), bool)
    if (region := request.region) is not None and len(values):
        nearest = nearest_in(region, values)
        inside = np.abs(nearest - values) <= errors
        on_boundary = inside & (margin_in(region, values) <= errors)
        values = np.where(inside, nearest, values)
    inside &= np.abs(values[:, None] - poles).min(axis=1, initial=np.inf) > reach_of_rounding(values, floors)
    rows = zip(values.tolist(), inside.tolist(), on_boundary.tolist(), strict=True)
    return [{"value": value, "inside": within, "on_boundary": edge} for value, within, edge in rows]


def placed(near: Neighbourhood, request: Request, pairs: list[Pair]) -> list[Pair]:
    floors = np.array([pair.floor for pair in pairs])
    found = places(request, near.poles, values_of(pairs), errors_of(pairs), floors)
    return [replace(pair, **place) for pair, place in zip(pairs, found, strict=True)]
