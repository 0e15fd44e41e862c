"""The count to first order: for a candidate that stands alone, one Newton step on the true T takes its place."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunep.accuracy.merge import ESTIMATE_FACTOR
from gpunep.accuracy.residuals import pair_batches, placed, places, with_residuals
from gpunep.accuracy.ritz_residuals import RitzResiduals
from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import EPS, Pair, errors_of, overlapping, values_of
from gpunep.core.request import Request
from gpunep.distributed.space import conjugate
from gpunep.errors import NotFiniteError
from gpunep.linear.batches import Batch, block_of, dots_by_column
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.regions.extent import margin_in, nearest_in

# Without a left vector the condition number is that of the projected problem, which may be too small by this.
_UNSEEN_CONDITION = 10.0
# First-order estimates hold while they are below this share of the distance to a neighbour or a singularity.
_FIRST_ORDER = 0.1
# The share of `tol` by which an eigenvalue may be off to save a call of a costly T.
_NEGLIGIBLE = 1e-3
# Terms that cancel inside a function show in no estimate. They are allowed for up to so many roundings of a length.
_CANCELLATION = 1e3

Derivatives = Callable[[np.ndarray], Iterable[ShiftedMatrix]]


@dataclass(frozen=True, kw_only=True)
class Aids:
    """What a method can lend to the checks."""

    derivatives: Derivatives | None = None  # a cheap T′ at the given points
    with_left: Callable[[list[Pair]], list[Pair]] | None = None  # the candidates with left vectors, by a second run
    cost_of_left: int = 0  # in solves
    shift: complex | None = None  # from which the pairs come, if the neighbourhood's solver stands there
    # For each value, a residual in the method's own space over T(σ)⁻¹T(λ)x. It is large if the shift is near a pole.
    magnification: Callable[[np.ndarray], np.ndarray] = np.ones_like
    noise: float = 0.0  # the norm of T's own error, if the user computes T inexactly
    known: Sequence[Pair] = ()  # what other cells have settled, with the vectors for T as it was given
    misfit: float = 0.0  # the relative error of the approximation of T that they belong to


def _forms(
    near: Neighbourhood, request: Request, pairs: list[Pair], aids: Aids
) -> tuple[np.ndarray, np.ndarray, list[Pair]]:
    """A row for each pair: yᴴTx, yᴴT′x, |y|ᵀ|T||x| and, unless symmetry gives y, ‖Tᴴy‖².

    Without a y, the second and the third are the squared norms of T′x and |T||x|. What is not known is zero.
    """
    space = near.space
    values = values_of(pairs)
    matrices = near.T.at_each(values)
    if aids.derivatives is not None:
        derivatives = iter(aids.derivatives(values))
    else:
        derivatives = near.T.derivative_at_each(values, [near.length(pair.value) for pair in pairs])
    uncancelled = near.T.uncancelled(values)
    two_sided = []
    completed = list(pairs)

    def operands(run: range) -> Iterator[tuple[Array, Array]]:
        T = Batch(matrices, len(run))
        derivative = Batch(derivatives, len(run))
        rounding = (T if uncancelled is None else Batch(iter(uncancelled[run.start :]), len(run))).rounding
        x = block_of(space, [pairs[j].vector for j in run])
        sizes = abs(x)
        two_sided.extend([T.symmetric or pairs[run[0]].left is not None] * len(run))
        if not two_sided[-1]:
            yield x[:0], x[:0]
            yield (image := derivative.apply(x)), image
            yield (image := rounding(sizes)), image
            yield x[:0], x[:0]
            return
        if T.symmetric and request.two_sided:
            completed[run.start : run.stop] = [replace(pairs[j], left=conjugate(pairs[j].vector)) for j in run]
        y = conjugate(x) if T.symmetric else block_of(space, [pairs[j].left for j in run])
        yield y, T.apply(x)
        yield y, derivative.apply(x)
        yield sizes if T.symmetric else abs(y), rounding(sizes, even=T.symmetric)
        measurable = not T.symmetric and all(term.transposable for term in T.matrices[0].terms)
        yield (image := T.apply(y, adjoint=True) if measurable else x[:0]), image

    return dots_by_column(space, pair_batches(near.T, pairs), operands), np.array(two_sided), completed


@decision
def _of_misfit(pairs: list[Pair], misfit: float, shift: complex | None) -> np.ndarray:
    """Noise in the functions may make a residual on T small by chance, so the misfit bounds each error as well."""
    moves = misfit * np.abs(values_of(pairs) - (shift or 0)) * [pair.condition for pair in pairs]
    return np.minimum(moves, [pair.perturbation for pair in pairs])


def _beyond_the_step(pairs: list[Pair], left_errors: np.ndarray, room: np.ndarray) -> np.ndarray:
    """What Newton's step overlooks: `left_errors`, which are ‖Tᴴy‖ / |yᴴT′x|, times the relative error of x.

    That is its Ritz residual over the room. An x that no solve has checked is taken to be as poor as y. If y is a left
    vector only of a value that is not clearly this one, then its error decides yᴴT′x, and the step says nothing.
    """
    checked = np.array([pair.ritz_residual for pair in pairs])
    right_errors = np.minimum(np.where(checked > 0, checked, left_errors), room)
    return np.where(left_errors < room, np.minimum(left_errors, room) * (right_errors / room.clip(1e-300)), room)


@decision
def _estimates(
    near: Neighbourhood, request: Request, pairs: list[Pair], aids: Aids, forms: np.ndarray, two_sided: np.ndarray
) -> list[dict[str, Any]]:
    """With a left vector, a step of Newton's method both corrects the eigenvalue and checks its estimate."""
    values = values_of(pairs)
    errors = errors_of(pairs)
    conditions = np.array([pair.condition for pair in pairs])
    lengths = np.array([near.length(value) for value in values.tolist()])
    with np.errstate(all="ignore"):
        steps = np.nan_to_num(forms[:, 0] / forms[:, 1], nan=0.0) * two_sided
        ratios = np.nan_to_num(np.abs(forms[:, 2] / forms[:, 1]), nan=np.inf, posinf=np.inf)
        left_errors = np.nan_to_num(np.sqrt(np.abs(forms[:, 3])) / np.abs(forms[:, 1]), nan=0.0)
    floors = np.minimum(EPS * np.where(two_sided, ratios, np.sqrt(ratios)), lengths) + 4 * EPS * np.abs(values)
    if aids.noise:
        slopes = np.abs(forms[:, 1]) ** np.where(two_sided, 1.0, 0.5)
        floors += np.minimum(aids.noise / slopes.clip(1e-300), lengths)
    distances = np.abs(values[:, None] - values)
    gaps = np.where(distances > 10 * (errors[:, None] + errors), distances, np.inf).min(axis=1)
    room = _FIRST_ORDER * np.minimum(gaps, lengths / 10)
    noise = _of_misfit(pairs, aids.misfit, aids.shift)
    errors = np.where(two_sided, np.maximum(errors, np.abs(steps)) + noise + floors, (errors + floors) * conditions)
    errors = np.maximum(errors, _beyond_the_step(pairs, left_errors, room))
    errors = np.minimum(errors, lengths)
    # A value that moves is measured again, which a costly T is spared unless `tol` asks for it.
    least = _NEGLIGIBLE * request.tol * np.abs(values) + floors if near.T.costly else 0.0
    values = np.where((np.abs(steps) < room) & (np.abs(steps) >= least), values - steps, values)
    rows = zip(places(request, near.poles, values, errors, floors), errors.tolist(), floors.tolist(), strict=True)
    return [place | {"error": error, "floor": floor} for place, error, floor in rows]


@decision
def _settled(
    near: Neighbourhood, request: Request, pairs: list[Pair], errors: np.ndarray, two_sided: np.ndarray
) -> np.ndarray:
    """Whether each error is within the tolerance or is what rounding leaves, and decides the side of the boundary."""
    values = values_of(pairs)
    floors = np.array([pair.floor for pair in pairs])
    clearances = np.array([min(near.clearance(value), _FIRST_ORDER * near.radius) for value in values.tolist()])
    allowed = 2 * request.tol * np.abs(values) / np.where(two_sided, 1.0, _UNSEEN_CONDITION) + 4 * floors
    settled = errors <= np.minimum(allowed, _FIRST_ORDER * clearances)
    if request.region is None:
        return settled
    outside = np.abs(nearest_in(request.region, values) - values)
    margins = np.where(outside > 0, outside, margin_in(request.region, values))
    lengths = np.array([near.length(value) for value in values.tolist()])
    # The side of the boundary has to be certain, unless the error is already at the rounding floor.
    sharp = errors <= 10 * floors
    uncertainties = np.where(sharp, errors, ESTIMATE_FACTOR * errors) + _CANCELLATION * EPS * lengths
    return settled & ((margins > uncertainties) | (sharp & (margins <= errors)))


def _seen_by_solver(
    near: Neighbourhood, request: Request, pairs: list[Pair], aids: Aids, forms: np.ndarray, two_sided: np.ndarray
) -> np.ndarray:
    """The errors, after those of the pairs without a left vector have been checked by their true Ritz residuals."""
    assert aids.shift is not None
    errors = errors_of(pairs)
    residuals = RitzResiduals(
        near=near,
        pairs=pairs,
        shift=aids.shift,
        magnifications=aids.magnification(values_of(pairs)).real,
        slopes=np.sqrt(np.abs(forms[:, 1])),
    )
    factors = np.ones(len(pairs))
    together = np.flatnonzero(_settled(near, request, pairs, errors, two_sided) & ~two_sided).tolist()
    sets = [[j for j in together if (j in residuals.beside) == side] for side in (False, True)]
    sets = [chosen for chosen in sets if chosen]
    for chosen, factor in zip(sets, residuals.factors(sets), strict=True):
        factors[chosen] = max(1.0, factor)
    # The shared solve overestimates each error. One for this pair alone is sharper, and cheaper than refinement.
    alone = np.flatnonzero(~two_sided & ~_settled(near, request, pairs, factors * errors, two_sided)).tolist()
    noise = _of_misfit(pairs, aids.misfit, aids.shift)
    for j, factor in zip(alone, residuals.factors([[j] for j in alone]), strict=True):
        factors[j] = factor + (pairs[j].floor * pairs[j].condition + noise[j]) / errors[j]
    return np.minimum(factors * errors, near.radius)


@decision
def _distinct(request: Request, poles: np.ndarray, values: np.ndarray, errors: np.ndarray) -> list[complex]:
    """The values where they will be placed, and one for all copies, so that a costly T is called once for each."""
    radii = np.minimum(100 * errors, _NEGLIGIBLE * request.tol * np.abs(values))
    values = values.copy()
    for group in overlapping(values, radii):
        values[group] = values[group].mean() if len(set(values[group].tolist())) > 1 else values[group]
    return [place["value"] for place in places(request, poles, values, np.minimum(errors, radii), 0 * errors)]


def _measured(near: Neighbourhood, request: Request, pairs: list[Pair], aids: Aids) -> list[Pair]:
    if near.T.costly:
        moved = zip(pairs, _distinct(request, near.poles, values_of(pairs), errors_of(pairs)), strict=True)
        pairs = [replace(pair, value=value, error=pair.error + abs(value - pair.value)) for pair, value in moved]
    forms, two_sided, pairs = _forms(near, request, pairs, aids)
    estimates = _estimates(near, request, pairs, aids, forms, two_sided)
    pairs = [replace(pair, **estimate) for pair, estimate in zip(pairs, estimates, strict=True)]
    if aids.shift is not None and not two_sided.all():
        errors = _seen_by_solver(near, request, pairs, aids, forms, two_sided).tolist()
        pairs = placed(near, request, [replace(pair, error=error) for pair, error in zip(pairs, errors, strict=True)])
    settled = _settled(near, request, pairs, errors_of(pairs), two_sided)
    checked = zip(with_residuals(near, request, pairs), settled.tolist(), strict=True)
    return [replace(pair, doubtful=not (good and pair.passes)) for pair, good in checked]


def measured(near: Neighbourhood, request: Request, pairs: list[Pair], aids: Aids) -> list[Pair]:
    """The pairs with all that T tells of them. The number of messages does not grow with theirs."""
    with phase("check"):
        try:
            return _measured(near, request, pairs, aids) if pairs else []
        except NotFiniteError:  # on a pole
            if len(pairs) == 1:
                return [replace(pairs[0], passes=False, doubtful=True)]
            return [checked for pair in pairs for checked in measured(near, request, [pair], aids)]
