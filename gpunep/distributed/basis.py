"""A tall orthonormal basis that grows by classical Gram–Schmidt with two reductions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import count, phase
from gpunep.distributed.space import Space
from gpunep.errors import LinearSolveError

# Cholesky's factor of a Gram matrix leaves vectors orthogonal to rounding over its least scaled eigenvalue.
_INDEPENDENT = 1e-4


@decision
def _orthonormalizing(
    correction: np.ndarray, gram: np.ndarray, before: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """For vectors that one pass has left with this Gram matrix: the correction, and the triangle and its inverse.

    None if they are noise or nearly dependent.
    """
    rest, squares = gram - correction.conj().T @ correction, np.diag(gram).real
    if not (np.isfinite(rest).all() and (squares > 1e-30 * np.diag(before).real).all()):
        return None
    if np.linalg.eigvalsh(rest / np.sqrt(squares) / np.sqrt(squares)[:, None])[0] < _INDEPENDENT:
        return None
    triangle = np.linalg.cholesky(rest).conj().T
    inverse = np.linalg.inv(triangle)
    return (correction, triangle, inverse) if np.linalg.norm(correction @ inverse) < 0.1 else None


class TallBasis:
    """An orthonormal U = W R, with W stored on the backend and a small triangular R on the host.

    The second Gram–Schmidt correction and the normalization go into R, which saves two passes over
    the rows in each step. With `explicit`, they are applied and W is U itself.
    """

    def __init__(
        self, space: Space, capacity: int, dtype: Any, rows: int | None = None, *, explicit: bool = False
    ) -> None:
        self.space, self.dtype, self.explicit = space, np.dtype(dtype), explicit
        self.rows = space.local if rows is None else rows
        self.rank = 0
        self._storage = self._allocate(capacity + 1)
        self.factor = np.zeros((0, 0), dtype)
        self._squares: list[float] = []  # the squared lengths of the columns of W

    def _allocate(self, columns: int) -> Array:
        what = f"a basis of {columns} vectors ({columns * self.rows * self.dtype.itemsize / 2**30:.1f} GiB a rank)"
        with self.space.backend.allocating(what, "lower ncv or nev, or use more ranks"):
            return self.space.xp.empty((columns, self.rows), self.dtype)

    @property
    def columns(self) -> Array:
        """W."""
        return self._storage[: self.rank].T

    def combine(self, coefficients: np.ndarray) -> Array:
        """U times the coefficients."""
        return self.space.combine(self.columns, self.factor @ coefficients)

    def _make_room(self, columns: int) -> None:
        if (r := self.rank) + columns > len(self._storage):
            larger = self._allocate(r + max(4, columns, r // 4))
            larger[:r] = self._storage[:r]
            self._storage = larger

    def append_each(self, vectors: Array) -> np.ndarray:
        """The coordinates of the columns, with two reductions for them all unless they are nearly dependent."""
        with phase("orthogonalize"):
            space, r, R, width = self.space, self.rank, self.factor, vectors.shape[1]
            self._make_room(width)
            block = self._storage[: r + width].T
            new = block[:, r:]
            new[...] = vectors
            first = space.inner(block, new)
            h = R.conj().T @ first[:r]
            new -= space.combine(block[:, :r], R @ h)
            second = space.inner(block, new)
            count("basis_bytes", 3 * block.nbytes)
            found = None if self.explicit else _orthonormalizing(R.conj().T @ second[:r], second[r:], first[r:])
            if found is None:
                columns = [self.append(vectors[:, j]) for j in range(width)]
                return np.array([np.pad(column, (0, self.rank - len(column))) for column in columns]).T
            correction, triangle, inverse = found
            space.backend.rotate(new, inverse)
            self.factor = np.block([[R, -R @ correction @ inverse], [np.zeros((width, r)), np.eye(width)]])
            self.rank, self._squares = r + width, self._squares + [1.0] * width
            return np.r_[h + correction, triangle]

    def append(self, w: Array) -> np.ndarray:
        """The coordinates of w, after the basis has taken what is new in it, if anything is."""
        with phase("orthogonalize"):
            r, R = self.rank, self.factor
            self._make_room(1)
            self._storage[r] = w
            block = self._storage[: r + 1].T
            first = self.space.inner(block, block[:, r])
            if not np.isfinite(first).all():
                raise LinearSolveError("a new basis vector holds NaN or Inf: a solve or a product broke down")
            h = R.conj().T @ first[:r]
            second = self.space.reduce(self.space.backend.project(block, R @ h)) if r else first
            count("basis_bytes", 2 * block.nbytes)
            # This test takes only reduced values and correctly rounded operations, so that every rank
            # decides alike. What one pass leaves unorthogonal, or below rounding, is noise.
            square = float(second[r].real)
            leak = math.fsum(
                (c.real * c.real + c.imag * c.imag) / s for c, s in zip(second[:r].tolist(), self._squares, strict=True)
            )
            correction = R.conj().T @ second[:r]
            if square <= 1e-30 * first[r].real or leak >= 0.01 * square:
                return h + correction
            length = math.sqrt(square - np.vdot(correction, correction).real)
            column = np.append(-(R @ correction), 1) / length
            if self.explicit:
                self._storage[r] = self.space.combine(block, column)
                column, square = np.eye(r + 1)[r], 1.0
            self.factor = np.zeros((r + 1, r + 1), self.dtype)
            self.factor[:r, :r], self.factor[:, r] = R, column
            self._squares.append(square)
            self.rank += 1
            return np.append(h + correction, length)

    def rotate(self, coefficients: np.ndarray) -> None:
        """Replace U by U times a matrix with orthonormal columns."""
        with phase("restart"):
            self.space.backend.rotate(self.columns, (self.factor @ coefficients).astype(self.dtype))
        self.rank = coefficients.shape[1]
        self.factor, self._squares = np.eye(self.rank, dtype=self.dtype), [1.0] * self.rank

    def truncate(self, rank: int) -> None:
        self.rank, self.factor, self._squares = rank, self.factor[:rank, :rank], self._squares[:rank]

    def extract(self, coefficients: np.ndarray) -> list[Array]:
        """The columns of U times the coefficients. They take the place of the basis, which ends here."""
        count = coefficients.shape[1]
        imaginary = [j for j in range(count) if self.dtype.kind == "f" and coefficients[:, j].imag.any()]
        if self.dtype.kind == "f":
            coefficients = np.c_[coefficients.real, coefficients[:, imaginary].imag]
        if coefficients.shape[1] > self.rank:
            block = self.combine(coefficients).T
        else:
            self.rotate(coefficients)
            block = self.space.backend.truncate(self._storage, self.rank)
        del self._storage
        vectors = [block[j] for j in range(count)]
        for row, j in enumerate(imaginary, count):
            vectors[j] = vectors[j] + 1j * block[row]
        return vectors


def orthonormalize(space: Space, vectors: list[Array]) -> Array:
    """A matrix with orthonormal columns that span the vectors."""
    dtype = np.result_type(*(vector.dtype for vector in vectors))
    basis = TallBasis(space, len(vectors), dtype, explicit=True)
    for vector in vectors:
        basis.append(vector)
    return basis.columns
