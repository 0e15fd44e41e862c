"""Measure pairs on the true T: how wrong each eigenvalue may be, and whether anything is in doubt."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.certify.residuals import placed, places, with_residuals
from gpunep.distributed.space import conjugate
from gpunep.errors import NotFiniteError
from gpunep.job.job import Job
from gpunep.job.pairs import EPS, Pair, errors_of, values_of
from gpunep.linear.matrix import ShiftedMatrix

# Without a left vector the condition number is that of the projected problem, which may be too small by this.
_UNSEEN_CONDITION = 10.0
# An eigenvalue of zero has no size to be relative to. It takes this share of the distance to the next one.
_SHARE_OF_GAP = 1e-3
# First-order estimates hold while they are below this share of the distance to a neighbour or a singularity.
_FIRST_ORDER = 0.1

Slopes = Callable[[np.ndarray], Iterable[ShiftedMatrix]]


@dataclass(frozen=True, kw_only=True)
class Aids:
    """What a method can lend to the checks."""

    slopes: Slopes | None = None  # a cheap T′ at the given points
    with_left: Callable[[list[Pair]], list[Pair]] | None = None  # the candidates with left vectors, by a second run
    cost_of_left: int = 0  # in solves
    factorized: bool = False  # whether the job's solver stands at the shift from which the pairs come


def gaps(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The distance from each value to the nearest one that is clearly another."""
    distances = np.abs(values[:, None] - values)
    return np.where(distances > 10 * (errors[:, None] + errors), distances, np.inf).min(axis=1, initial=np.inf)


def allowed_errors(values: np.ndarray, errors: np.ndarray, tol: float, radius: float) -> np.ndarray:
    """Twice `tol` times the size of each eigenvalue, where nothing but rounding needs an allowance."""
    gap = gaps(values, errors)
    size_of_zero = _SHARE_OF_GAP * np.where(gap < np.inf, gap, _SHARE_OF_GAP * radius)
    return 2 * tol * np.maximum(np.abs(values), np.where(np.abs(values) <= 10 * errors, size_of_zero, 0))


def _with_left(job: Job, pair: Pair, matrix: ShiftedMatrix) -> Array | None:
    return conjugate(pair.vector) if matrix.symmetric else pair.left


def _forms(job: Job, pairs: list[Pair], aids: Aids) -> tuple[np.ndarray, np.ndarray, list[Pair]]:
    """A row for each pair: yᴴTx, yᴴT′x and |y|ᵀ|T||x|; without a y, zero and the squared norms of the two others."""
    values, two_sided, completed = values_of(pairs), [], []
    if aids.slopes is not None:
        slopes = aids.slopes(values)
    else:
        slopes = job.T.slope_at_each(values, [job.length(pair.value) for pair in pairs])

    def operands() -> Iterator[tuple[Array, Array]]:
        for pair, matrix, slope in zip(pairs, job.T.at_each(values), slopes, strict=True):
            x, y, sizes = pair.vector, _with_left(job, pair, matrix), abs(pair.vector)
            two_sided.append(y is not None)
            completed.append(replace(pair, left=y if job.request.two_sided else pair.left))
            if y is None:
                yield from ((v, v) for v in (x[:0], slope.apply(x), matrix.rounding(sizes)))
            else:
                yield y, matrix.apply(x)
                yield y, slope.apply(x)
                yield sizes if matrix.symmetric else abs(y), matrix.rounding(sizes, even=matrix.symmetric)

    return job.space.dots(operands()).reshape(-1, 3), np.array(two_sided), completed


@decision
def _estimates(
    job: Job, values: np.ndarray, errors: np.ndarray, conditions: np.ndarray, forms: np.ndarray, two_sided: np.ndarray
) -> list[dict[str, Any]]:
    """With a left vector, a step of Newton's method both corrects the eigenvalue and checks its estimate."""
    lengths = np.array([job.length(value) for value in values.tolist()])
    with np.errstate(all="ignore"):
        steps = np.nan_to_num(forms[:, 0] / forms[:, 1], nan=0.0) * two_sided
        ratios = np.nan_to_num(np.abs(forms[:, 2] / forms[:, 1]), nan=np.inf, posinf=np.inf)
    floors = np.minimum(EPS * np.where(two_sided, ratios, np.sqrt(ratios)), lengths) + 4 * EPS * np.abs(values)
    room = _FIRST_ORDER * np.minimum(gaps(values, errors), lengths / 10)
    errors = np.where(two_sided, np.maximum(errors, np.abs(steps)) + floors, (errors + floors) * conditions)
    errors, values = np.minimum(errors, lengths), np.where(np.abs(steps) < room, values - steps, values)
    rows = zip(places(job, values, errors, floors), errors.tolist(), floors.tolist(), strict=True)
    return [place | {"error": error, "floor": floor} for place, error, floor in rows]


@decision
def _settled(job: Job, values: np.ndarray, errors: np.ndarray, floors: np.ndarray, two_sided: np.ndarray) -> np.ndarray:
    """Whether each error is within the tolerance, or is what rounding leaves."""
    margins = np.where(two_sided, 1.0, _UNSEEN_CONDITION)
    clearances = np.array([min(job.clearance(value), _FIRST_ORDER * job.radius) for value in values.tolist()])
    allowed = allowed_errors(values, errors, job.request.tol, job.radius)
    return (errors <= allowed / margins + 4 * floors) & (errors <= _FIRST_ORDER * clearances)


def _seen_by_solver(job: Job, pairs: list[Pair]) -> float:
    """The true Ritz residuals over what the errors of these pairs imply, summed with random signs in one solve.

    T(σ)⁻¹T(λ)x is that residual for one pair. It rests on neither the interpolant nor the recurrence.
    """
    shift, total = job.solver.shift, job.space.zeros(float)
    assert shift is not None
    signs = np.random.default_rng(job.request.seed).choice([-1.0, 1.0], len(pairs))
    for pair, matrix, sign in zip(pairs, job.T.at_each(values_of(pairs)), signs.tolist(), strict=True):
        total = total + matrix.apply(pair.vector) * (
            sign * abs(pair.value - shift) * pair.condition / (pair.error or 1.0)
        )
    return job.space.norm(job.solver.solve(total))


def _measured(job: Job, pairs: list[Pair], aids: Aids) -> list[Pair]:
    forms, two_sided, pairs = _forms(job, pairs, aids)
    conditions = np.array([pair.condition for pair in pairs])
    estimates = _estimates(job, values_of(pairs), errors_of(pairs), conditions, forms, two_sided)
    pairs = [replace(pair, **estimate) for pair, estimate in zip(pairs, estimates, strict=True)]
    values, errors, floors = values_of(pairs), errors_of(pairs), np.array([pair.floor for pair in pairs])
    settled = _settled(job, values, errors, floors, two_sided)
    if aids.factorized and not two_sided.all():
        factors, together = np.ones(len(pairs)), np.flatnonzero(settled & ~two_sided)
        if len(together):
            factors[together] = max(1.0, _seen_by_solver(job, [pairs[j] for j in together]))
        # A solve of its own may clear a pair that an estimate has put in doubt, and is cheaper than polishing.
        for j in np.flatnonzero(~two_sided & ~_settled(job, values, factors * errors, floors, two_sided)):
            factors[j] = _seen_by_solver(job, [pairs[j]]) + floors[j] * conditions[j] / errors[j]
        errors = np.minimum(factors * errors, job.radius)
        settled = _settled(job, values, errors, floors, two_sided)
        pairs = placed(job, [replace(pair, error=error) for pair, error in zip(pairs, errors.tolist(), strict=True)])
    # Only the rounding floor is an excuse for not knowing on which side an eigenvalue lies.
    return [
        replace(pair, doubtful=not (good and pair.passes) or (pair.on_boundary and pair.error > 10 * pair.floor))
        for pair, good in zip(with_residuals(job, pairs), settled.tolist(), strict=True)
    ]


def measured(job: Job, pairs: list[Pair], aids: Aids) -> list[Pair]:
    """The pairs with all that T tells of them. The number of messages does not grow with theirs."""
    with phase("check"):
        try:
            return _measured(job, pairs, aids) if pairs else []
        except NotFiniteError:  # on a pole
            if len(pairs) == 1:
                return [replace(pairs[0], passes=False, doubtful=True)]
            return [checked for pair in pairs for checked in measured(job, [pair], aids)]
