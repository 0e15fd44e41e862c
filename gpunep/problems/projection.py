"""The small problem Wᴴ T(z) V."""

from __future__ import annotations

import numpy as np

from gpunep.backends import Array
from gpunep.distributed.space import narrow
from gpunep.problems.base import MatrixFunction
from gpunep.problems.split import SplitForm


class Projection:
    """Wᴴ T(z) V by products with T(z), which is all that a callback allows."""

    def __init__(self, T: MatrixFunction, length: float) -> None:
        self.T, self.space, self.length = T, T.space, length

    def update(self, right: Array, left: Array) -> None:
        """Set V and W. Their leading columns are those of the last call."""
        self.right, self.left = right, left

    def image(self, z: complex, c: np.ndarray, slope: bool = False) -> Array:
        """T(z) V c, or T′(z) V c."""
        matrix = self.T.slope(z, self.length) if slope else self.T.at(z)
        return matrix.apply(self.space.combine(self.right, narrow(c)))

    def at(self, z: complex, slope: bool = False) -> np.ndarray:
        matrix = self.T.slope(z, self.length) if slope else self.T.at(z)
        images = [matrix.apply(self.right[:, j]) for j in range(self.right.shape[1])]
        return self.space.inner(self.left, self.space.stack(images))


class SplitProjection(Projection):
    """Keeps AᵢV and WᴴAᵢV, and adds only the new rows and columns as V and W grow."""

    T: SplitForm

    def __init__(self, T: SplitForm, length: float, capacity: int) -> None:
        super().__init__(T, length)
        self._terms, self._capacity = T.terms.terms, capacity
        self._small = np.zeros((0, 0, len(self._terms)), complex)

    def update(self, right: Array, left: Array) -> None:
        super().update(right, left)
        old, new, count = len(self._small), right.shape[1], len(self._terms)
        if not old:
            dtype = right.dtype if all(term.real for term in self._terms) else complex
            self._images = self.space.xp.empty((self.space.local, self._capacity * count), dtype, order="F")
        for j in range(old, new):
            for i, term in enumerate(self._terms):
                self._images[:, j * count + i] = term.apply(right[:, j])
        small = np.zeros((new, new, count), complex)
        small[:old, :old] = self._small
        small[:, old:] = self.space.inner(left, self._images[:, old * count : new * count]).reshape(new, -1, count)
        if old:
            small[old:, :old] = self.space.inner(left[:, old:], self._images[:, : old * count]).reshape(-1, old, count)
        self._small = small

    def image(self, z: complex, c: np.ndarray, slope: bool = False) -> Array:
        weights = np.outer(c, self.T.coefficients([z], slope)[0]).ravel()
        return self.space.combine(self._images[:, : len(weights)], narrow(weights))

    def at(self, z: complex, slope: bool = False) -> np.ndarray:
        return narrow(self.space.comm.decide(lambda: self._small @ self.T.coefficients([z], slope)[0]))


def project(T: MatrixFunction, right: Array, left: Array, length: float, capacity: int = 0) -> Projection:
    """The projection on these matrices, with room for V and W to grow to `capacity` columns."""
    if isinstance(T, SplitForm):
        projection: Projection = SplitProjection(T, length, max(capacity, right.shape[1]))
    else:
        projection = Projection(T, length)
    projection.update(right, left)
    return projection
