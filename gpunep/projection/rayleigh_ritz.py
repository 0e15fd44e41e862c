"""The small problem Wᴴ T(z) V."""

from __future__ import annotations

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.distributed.space import Space, conjugate, narrow
from gpunep.linear.batches import term_times
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.problems import MatrixFunction, SplitForm
from gpunep.terms.base import Term


def border_rows(term: Term, left: Array, right: Array) -> np.ndarray:
    """WᴴAV for a few columns W and many columns V."""
    space = term.space
    if not right.shape[1]:
        return np.zeros((left.shape[1], 0))
    if not term.transposable:
        return np.asarray(space.inner(left, term_times(term, right)))
    images = space.stack([conjugate(term.apply_transpose(conjugate(w))) for w in left.T])
    return np.asarray(space.inner(right, images).conj().T)


class ProjectedTerms:
    """`small[i]` is WᴴAᵢV. As V and W grow, only the new rows and columns are computed."""

    def __init__(self, terms: list[Term], space: Space) -> None:
        self._terms = terms
        self._space = space
        self.small = np.zeros((len(terms), 0, 0), complex)

    def update(self, right: Array, left: Array) -> None:
        """The leading columns of V and W are those of the last call."""
        space, old = self._space, self.small.shape[1]
        added = right.shape[1] - old
        self.small = np.pad(self.small, ((0, 0), (0, added), (0, added)))
        for small, term in zip(self.small, self._terms if added else [], strict=False):
            small[:, old:] = space.inner(left, term_times(term, right[:, old:]))
            if old and left is right and term.assembled and term.hermitian:
                small[old:, :old] = small[:old, old:].conj().T
            elif old:
                small[old:, :old] = border_rows(term, left[:, old:], right[:, :old])

    @decision
    def combined(self, coefficients: np.ndarray) -> np.ndarray:
        """A sum of the terms for each row of coefficients."""
        return narrow(np.tensordot(coefficients, self.small, 1))


class Projection:
    """Of a split form term by term. Of a callback by products with T(z), which is all that it allows."""

    def __init__(self, T: MatrixFunction, right: Array, left: Array) -> None:
        self.T = T
        self._terms = ProjectedTerms(T.terms.terms, T.space) if isinstance(T, SplitForm) else None
        self.update(right, left)

    def update(self, right: Array, left: Array) -> None:
        """The leading columns of V and W are those of the last call."""
        self.right = right
        self.left = left
        if self._terms is not None:
            self._terms.update(right, left)

    def _of(self, matrix: ShiftedMatrix) -> np.ndarray:
        if self._terms is not None:
            return self._terms.combined(np.array(matrix.coefficients))
        return self.T.space.inner(self.left, self.T.space.stack([matrix.apply(v) for v in self.right.T]))

    def at_each(self, points: list[complex]) -> np.ndarray:
        if self._terms is not None and isinstance(self.T, SplitForm):
            return self._terms.combined(self.T.coefficients(points))
        return np.array([self._of(matrix) for matrix in self.T.at_each(points)])

    def with_derivative(self, z: complex, length: float) -> tuple[np.ndarray, np.ndarray]:
        """A numerical derivative takes steps that are small beside the length."""
        return self._of(self.T.at(z)), self._of(self.T.derivative(z, length))
