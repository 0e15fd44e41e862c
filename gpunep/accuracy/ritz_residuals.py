"""The true Ritz residuals of pairs that have no left vector, from solves with T(σ).

T(σ)⁻¹T(λ)x is that residual for one pair. It rests on neither the interpolant nor the recurrence.

An eigenvalue beside the shift magnifies the part of it along its own vector x₁, which says little of λ. That part is
α T(σ)x₁ before the solve, and moves λ by no more than its length over that of T′x, times the condition number. So it
is taken out of the residual, and bounded in this way.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpunep.accuracy.residuals import pair_batches
from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Pair, values_of
from gpunep.linear.batches import Batch, block_of

# An eigenvalue is beside the shift within this share of the distance of the farthest, and so many are at most.
_BESIDE, _MOST_BESIDE = 0.03, 4
# Of a sum of squares, relative to its terms.
_SUM_ERROR = 1e-14
# The values into which a multiple eigenvalue has split have equal residuals. No signs make these weights cancel.
_UNEVEN = (1.0, 1.5, 2.25)


@decision
def _beside(values: np.ndarray, shift: complex) -> list[int]:
    distances = np.abs(values - shift)
    return [j for j in np.argsort(distances)[:_MOST_BESIDE].tolist() if distances[j] < _BESIDE * distances.max()]


@decision
def _bounds(products: np.ndarray, gram: np.ndarray, images: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """A row of `products` holds the square of a residual, and its inner products with the vectors beside the shift."""
    squares = products[:, 0].real
    parts = products[:, 1:] @ np.linalg.pinv(gram, hermitian=True, rcond=_SUM_ERROR**0.5).T
    rests = squares - np.vecdot(parts, products[:, 1:]).real + _SUM_ERROR**0.5 * np.abs(parts).sum(axis=1) ** 2
    with np.errstate(all="ignore"):
        return np.fmin(np.sqrt(squares), np.sqrt(rests) + np.abs(parts) @ images / scales)


@dataclass(frozen=True, kw_only=True)
class RitzResiduals:
    """For the pairs of one shift, at which the neighbourhood's solver stands."""

    near: Neighbourhood
    pairs: list[Pair]
    shift: complex
    magnifications: np.ndarray  # of a residual in the method's own space, over T(σ)⁻¹T(λ)x
    slopes: np.ndarray  # ‖T′x‖

    @cached_property
    def beside(self) -> list[int]:
        return _beside(values_of(self.pairs), self.shift)

    @cached_property
    def _lengths(self) -> np.ndarray:
        """What turns a residual into an error of its eigenvalue, if that is well conditioned."""
        return self.magnifications * np.abs(values_of(self.pairs) - self.shift)

    def _sum(self, chosen: list[int]) -> Array:
        """Each residual over what the error of its pair implies, with random signs, from one solve."""
        near = self.near
        pairs = [self.pairs[j] for j in chosen]
        weights = np.random.default_rng(near.seed).choice([-1.0, 1.0], len(pairs)) * self._lengths[chosen]
        weights[np.argsort(values_of(pairs))] *= np.resize(_UNEVEN, len(pairs))
        weights *= [pair.condition / (pair.error or 1.0) for pair in pairs]
        matrices = near.T.at_each(values_of(pairs))
        total = near.space.zeros(float)
        for run in pair_batches(near.T, pairs):
            images = Batch(matrices, len(run)).apply(block_of(near.space, [pairs[j].vector for j in run]))
            total = total + near.space.combine(images, weights[run.start : run.stop])
        return near.solver.solve(total)

    def factors(self, sets: list[list[int]]) -> np.ndarray:
        """For each set of pairs, the most by which their errors may be too small. All share one reduction."""
        if not sets:
            return np.zeros(0)
        vectors = [self.pairs[j].vector for j in self.beside]

        def operands() -> Iterator[tuple[Array, Array]]:
            for x in vectors:
                yield (image := self.near.solver.matrix.apply(x)), image
                yield from ((x, other) for other in vectors)
            for chosen in sets:
                residual = self._sum(chosen)
                yield from ((x, residual) for x in (residual, *vectors))

        table = self.near.space.dots(operands()).reshape(-1, 1 + len(vectors))
        own, products = np.split(table, [len(vectors)])
        scales = np.array([(self._lengths * self.slopes)[chosen].min() for chosen in sets])
        return _bounds(products, own[:, 1:], np.sqrt(own[:, 0].real), scales)
