"""Evidence that a Krylov iteration has not overlooked an eigenvalue.

Suppose that the operator had an eigenvalue θ with unit left eigenvector y. The Krylov relation then
fixes every yᴴvⱼ as a multiple tⱼ(θ) of yᴴv₁, and |yᴴvⱼ| ≤ 1. So once |tⱼ(θ)| exceeds a large number,
the random start vector must have been that nearly orthogonal to y, which is improbable. The tⱼ are
polynomials that vanish only at Ritz values, so a test on the boundary of a set covers its inside.
"""

from __future__ import annotations

import numpy as np


class Witness:
    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self.growth = np.ones(len(points))
        self._multiples = np.zeros((len(points), 0), complex)

    def start(self, position: int) -> None:
        """A random vector has been put behind an invariant subspace, to which y is orthogonal."""
        self._multiples = np.zeros((len(self.points), position + 1), complex)
        self._multiples[:, position] = self.growth[:] = 1

    def step(self, h: np.ndarray, beta: float) -> None:
        if not beta:  # the start vector lies in an invariant subspace, and all of that is known
            self.growth[:] = np.inf
            return
        t = self._multiples
        new = (self.points * t[:, -1] - t @ h) / beta
        self.growth = np.maximum(self.growth, np.abs(new))
        self._multiples = np.c_[t, new]
        self._multiples[self.growth > 1e30] = 0  # settled, and about to overflow

    def rotate(self, Q: np.ndarray) -> None:
        self._multiples = self._multiples[:, : len(Q)] @ Q
