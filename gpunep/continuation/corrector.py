"""Nonlinear Arnoldi for given modes: Rayleigh–Ritz on their old vectors and on the corrections T(σ)⁻¹T(λ)x.

The shift stands beside the first-order prediction of a mode, so each correction gains several digits. The next mode
keeps that shift for as long as its corrections cost less than a factorization.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.continuation.shapes import Continued, continued, mixing_groups, unmixed
from gpunep.core.job import Job
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import EPS, Pair, errors_of, values_of
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import conjugate, is_complex, narrow
from gpunep.errors import NotFiniteError, SingularMatrixError
from gpunep.projection.rayleigh_ritz import Projection

# The shift keeps this share of the predicted move from the prediction, and at least the second share of a length.
# At the value itself, the correction would be the vector that is known already.
_BESIDE, _LEAST_OFFSET = 1e-2, 1e-6
# A mode has converged when its correction is below this share of `tol`.
_SHARE_OF_TOL = 1e-2
# So many of the given modes join the subspace of each.
_NEIGHBOURS = 8
# In lengths: after a step this short, Newton's method on the small problem has reached rounding.
_LAST_STEP = 1e-10
# The most corrections and shifts for one mode, and the most steps on the small problem between two corrections.
_MOST_CORRECTIONS, _MOST_SHIFTS, _SMALL_STEPS = 40, 5, 8


@dataclass(frozen=True, kw_only=True)
class Followed:
    pair: Pair
    overlap: float  # with the shape that it continues
    rival: complex | None


@decision
def _is_slow(sizes: list[float], goal: float, cost: float) -> bool:
    """Whether the digits that are left cost more than a factorization, at the gain of the last two corrections."""
    if len(sizes) < 3:
        return False
    gain = math.log(sizes[-3] / sizes[-1]) / 2
    return math.log(sizes[-1] / goal) > gain * min(cost, _MOST_CORRECTIONS / 3)


class _Subspace:
    """It is real as long as all vectors are. For a symmetric T the test space is its conjugate."""

    def __init__(self, near: Neighbourhood, vectors: list[Array], symmetric: bool) -> None:
        self.near = near
        self._symmetric = symmetric
        self._begin(vectors)

    def _begin(self, vectors: list[Array]) -> None:
        dtype = complex if any(map(is_complex, vectors)) else float
        self._basis = TallBasis(self.near.space, len(vectors) + 8, dtype, explicit=True)
        for vector in vectors:
            self._basis.append(vector)
        self.projection = Projection(self.near.T, *self._sides())

    def _sides(self) -> tuple[Array, Array]:
        V = self._basis.columns
        return V, conjugate(V) if self._symmetric else V

    def extend(self, vectors: list[Array]) -> None:
        if any(map(is_complex, vectors)) and self._basis.dtype.kind == "f":
            return self._begin([*self._basis.columns.T, *vectors])
        for vector in vectors:
            self._basis.append(vector)
        self.projection.update(*self._sides())

    def coordinates(self, vector: Array) -> np.ndarray:
        return np.asarray(self.near.space.inner(self._basis.columns, vector))

    def pair(self, found: Continued, error: float) -> Pair:
        right, left = (
            self.near.space.combine(basis, narrow(y))
            for basis, y in zip(self._sides(), (found.right, found.left), strict=True)
        )
        return Pair(value=found.value, vector=right, left=None if self._symmetric else left, error=error)

    def small(self, z: complex) -> tuple[np.ndarray, np.ndarray]:
        return self.projection.with_derivative(z, self.near.length(z))

    def ritz_pair(self, z: complex, shape: Array, origin: complex) -> tuple[Continued | None, float]:
        """Also the last step of its value. A costly T takes one step, since the next correction brings another."""
        coordinates = self.coordinates(shape)
        found = None
        step = math.inf
        for _ in range(1 if self.near.T.costly else _SMALL_STEPS):
            with phase("dense"):
                found = continued(*self.small(z), z, coordinates, origin, self.near.radius)
            if found is None:
                break
            step = abs(found.value - z)
            z = found.value
            if step <= _LAST_STEP * self.near.length(z):
                break
        return found, step


def _first_order(near: Neighbourhood, pairs: list[Pair], symmetric: bool) -> list[Pair]:
    """The predicted values, with the shapes into which modes that lie close together split."""
    space = near.space
    values = values_of(pairs)
    forms = []
    for pair in pairs:
        y = conjugate(pair.vector) if symmetric else pair.vector if pair.left is None else pair.left
        matrices = near.T.at(pair.value), near.T.derivative(pair.value, near.length(pair.value))
        forms.append(space.dots((y, matrix.apply(pair.vector)) for matrix in matrices))
    predictions = _newton_steps(values, np.array(forms), near.radius)
    predicted = [replace(pair, value=value) for pair, value in zip(pairs, predictions.tolist(), strict=True)]
    for group in (group for group in mixing_groups(values, predictions, errors_of(pairs)) if len(group) > 1):
        vectors = [pairs[j].vector for j in group]
        own = _Subspace(near, vectors, symmetric=False)
        middle = complex(predictions[group].mean())
        shapes = np.array([own.coordinates(vector) for vector in vectors]).T
        if (split := unmixed(*own.small(middle), middle, shapes)) is not None:
            for j, value, shape in zip(group, split[0].tolist(), split[1].T, strict=True):
                vector = space.combine(own.projection.right, narrow(shape))
                predicted[j] = replace(pairs[j], value=value, vector=vector)
    return predicted


@decision
def _newton_steps(values: np.ndarray, forms: np.ndarray, length: float) -> np.ndarray:
    """A step of a whole length is no prediction. It comes of a left vector that is orthogonal to the right one."""
    with np.errstate(all="ignore"):
        steps = forms[:, 0] / forms[:, 1]
    return np.asarray(values - np.where(np.abs(steps) < length, steps, 0))


class Corrector:
    """The pairs have unit vectors, in the scaling of the neighbourhood."""

    def __init__(self, job: Job, near: Neighbourhood, pairs: list[Pair]) -> None:
        self._job = job
        self._near = near
        self._old = pairs
        matrix = near.T.at(pairs[0].value)
        self._symmetric = matrix.symmetric
        self._two_sided = not matrix.symmetric and all(term.transposable for term in matrix.terms)
        self._predicted = _first_order(near, pairs, self._symmetric)

    def _move(self, mode: int, value: complex) -> None:
        offset = max(_BESIDE * abs(value - self._old[mode].value), _LEAST_OFFSET * self._near.length(value))
        self._near.solver.move_to_first((value + offset * 30**k for k in range(4)), "following")

    def _corrections(self, pair: Pair) -> list[Array]:
        solver = self._near.solver
        matrix = self._near.T.at(pair.value)
        sides = [(pair.vector, False)] + [(pair.left, True)] * self._two_sided
        return [solver.solve(matrix.apply(vector, adjoint), adjoint) for vector, adjoint in sides]

    def _corrected(self, mode: int) -> Followed | None:
        near = self._near
        space = near.space
        shape = self._predicted[mode].vector
        value = self._predicted[mode].value
        # The modes nearby are in the subspace from the start, so that no correction has to find them again.
        order = np.argsort(np.abs(values_of(self._predicted) - value), kind="stable")[:_NEIGHBOURS].tolist()
        left = [self._old[mode].left] if self._two_sided and self._old[mode].left is not None else []
        subspace = _Subspace(near, [shape, *(self._predicted[j].vector for j in order), *left], self._symmetric)
        goal = _SHARE_OF_TOL * self._job.request.tol
        sizes: list[float] = []
        shifts = 0
        for _ in range(_MOST_CORRECTIONS):
            found, step = subspace.ritz_pair(value, shape, self._old[mode].value)
            if found is None:
                return None
            value = found.value
            pair = subspace.pair(found, step)
            if near.solver.shift is None or _is_slow(sizes, goal, near.solver.cost):
                if (shifts := shifts + 1) > _MOST_SHIFTS or self._is_at_rounding(pair, sizes):
                    break
                self._move(mode, value)
                sizes = []
            corrections = self._corrections(pair)
            # What a correction has along the vector itself changes nothing.
            vectors = [pair.vector, pair.left][: len(corrections)]
            rests = [u - space.inner(x, u) * x for u, x in zip(corrections, vectors, strict=True)]
            sizes.append(max(EPS**2, *map(space.norm, rests)))
            if sizes[-1] <= goal and step <= goal * abs(value) + _LAST_STEP * near.radius:
                break
            subspace.extend(rests)
        assert found is not None
        overlap = abs(space.inner(shape, pair.vector))
        return Followed(pair=replace(pair, error=EPS * abs(value)), overlap=overlap, rival=found.rival)

    def _is_at_rounding(self, pair: Pair, sizes: list[float]) -> bool:
        """Whether the corrections have stalled because the residual is all rounding."""
        matrix = self._near.T.at(pair.value)
        space = self._near.space
        return bool(sizes) and space.norm(matrix.apply(pair.vector)) <= 30 * EPS * space.norm(
            matrix.magnitude(abs(pair.vector))
        )

    def run(self) -> list[Followed | None]:
        """None for a mode that has run into a pole, or has no finite value."""
        followed: list[Followed | None] = [None] * len(self._old)
        for mode in _by_neighbours(values_of(self._predicted)):
            try:
                followed[mode] = self._corrected(mode)
            except (NotFiniteError, SingularMatrixError):
                continue
        return followed


@decision
def _by_neighbours(values: np.ndarray) -> list[int]:
    """An order in which each value is near the one before, so that it may keep that shift."""
    order = [int(np.lexsort((values.imag, values.real))[0])]
    while len(order) < len(values):
        distances = np.abs(values - values[order[-1]])
        distances[order] = np.inf
        order.append(int(distances.argmin()))
    return order
