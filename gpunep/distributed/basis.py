"""A tall basis that grows by classical Gram–Schmidt, in two passes over its rows and one reduction."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import arithmetic_decision, decision
from gpunep.backends.meter import count, phase
from gpunep.distributed.space import Space
from gpunep.errors import LinearSolveError

# Cholesky's factor of a Gram matrix leaves vectors orthogonal to rounding over its least scaled eigenvalue.
_INDEPENDENT = 1e-4
# What a projection leaves is noise if its square is below this share of the vector's, or if that share of it is still
# within the span.
_NOISE, _LEAK = 1e-30, 1e-2
# A square is known from Pythagoras if it is at least this share of the vector's, since sums are good to about 1e-14.
_FORESEEN = 1e-10
# How far from orthonormal that leaves a column, and so may a block.
_SKEW = 1e-4


@decision
def _orthonormalizing(
    correction: np.ndarray, gram: np.ndarray, before: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """For vectors that one pass has left with this Gram matrix: the correction, and the triangle and its inverse.

    None if they are noise or nearly dependent.
    """
    rest, squares = gram - correction.conj().T @ correction, np.diag(gram).real
    if not (np.isfinite(rest).all() and (squares > _NOISE * np.diag(before).real).all()):
        return None
    if np.linalg.eigvalsh(rest / np.sqrt(squares) / np.sqrt(squares)[:, None])[0] < _INDEPENDENT:
        return None
    triangle = np.linalg.cholesky(rest).conj().T
    inverse = np.linalg.inv(triangle)
    return (correction, triangle, inverse) if np.linalg.norm(correction @ inverse) < _SKEW else None


def _outside(products: np.ndarray, h: np.ndarray) -> float:
    """The square of what a vector has outside the span. Its own square is the last of its inner products."""
    return float(products[-1].real - np.vdot(h, h).real)


@arithmetic_decision
def _foreseen_length(products: np.ndarray, h: np.ndarray) -> float:
    square = _outside(products, h)
    return math.sqrt(square) if square > _FORESEEN * products[-1].real else 0.0


def _is_noise(first: np.ndarray, second: np.ndarray) -> bool:
    """This takes only reduced values and correctly rounded operations, so that every rank decides alike."""
    square, leak = float(second[-1].real), math.fsum(c.real * c.real + c.imag * c.imag for c in second[:-1].tolist())
    return square <= _NOISE * first[-1].real or leak >= _LEAK * square


class TallBasis:
    """Nearly orthonormal columns U on the backend. Coordinates in them are exact to rounding.

    A new column is projected only in the next product with U, and measured along with the next vector. So no pass
    is made for either, and what it lacks of being orthonormal comes too late to mend. That goes into a triangle R, for
    which U R is orthonormal; projections use it, so that the errors do not grow from column to column.

    With `explicit`, each column is projected twice and at once, and U is orthonormal.
    """

    def __init__(
        self, space: Space, capacity: int, dtype: Any, rows: int | None = None, *, explicit: bool = False
    ) -> None:
        self.space, self.dtype, self.explicit = space, np.dtype(dtype), explicit
        self.rows = space.local if rows is None else rows
        self.rank = 0
        self._storage = self._allocate(capacity + 1)
        self._R = np.zeros((0, 0), dtype)  # without the last column, until that is measured
        self._pending: np.ndarray | None = None  # the last column is to be replaced by the stored ones times this

    def _allocate(self, columns: int) -> Array:
        what = f"a basis of {columns} vectors ({columns * self.rows * self.dtype.itemsize / 2**30:.1f} GiB a rank)"
        with self.space.backend.allocating(what, "lower ncv or nev, or use more ranks"):
            return self.space.xp.empty((columns, self.rows), self.dtype)

    def _finish(self) -> None:
        if self._pending is not None:
            self._storage[self.rank - 1] = self.space.combine(self._storage[: self.rank].T, self._pending)
            self._pending = None

    @property
    def columns(self) -> Array:
        self._finish()
        return self._storage[: self.rank].T

    def combine(self, coefficients: np.ndarray) -> Array:
        """U times the coefficients."""
        return self.space.combine(self.columns, coefficients)

    def combine_into(self, c: np.ndarray, out: Array) -> None:
        """The same for a matrix of U's dtype, in the pass that projects the last column."""
        pending, self._pending = self._pending, None
        if pending is None:
            self.space.backend.product(self.columns, c, out)
        else:
            self.space.backend.replace_last(self.columns, pending, c, out)

    def lengths(self, coefficients: np.ndarray) -> np.ndarray:
        """Of the columns of U times the coefficients, if a column that is not measured yet has little part in them."""
        measured, rest = np.split(coefficients, [len(self._R)])
        return np.linalg.norm(np.r_[np.linalg.solve(self._R, measured), rest], axis=0)

    def _make_room(self, columns: int) -> None:
        if (r := self.rank) + columns > len(self._storage):
            larger = self._allocate(r + max(4, columns, r // 4))
            larger[:r] = self._storage[:r]
            self._storage = larger

    def _border(self, column: np.ndarray) -> None:
        R, self._R = self._R, np.zeros((len(column), len(column)), self.dtype)
        self._R[:-1, :-1], self._R[:, -1] = R, column

    def _inner_products(self, width: int) -> np.ndarray:
        """Of U and so many vectors stored behind it, with those. The same reduction measures the last column."""
        r, measured = self.rank, len(self._R)
        block = self._storage[: r + width].T
        products = self.space.inner(block, block[:, measured:])
        count("basis_bytes", block.nbytes)
        if not np.isfinite(products).all():
            raise LinearSolveError("a new basis vector holds NaN or Inf: a solve or a product broke down")
        if measured < r:
            h = self._R.conj().T @ products[:measured, 0]
            self._border(np.append(-(self._R @ h), 1) / math.sqrt(_outside(products[:r, 0], h)))
        return products[:, r - measured :]

    def _stored_behind(self, vectors: Array) -> Array:
        """U and then the vectors."""
        r, width = self.rank, vectors.shape[1]
        self._finish()
        self._make_room(width)
        block = self._storage[: r + width].T
        block[:, r:] = vectors
        return block

    def append_each(self, vectors: Array) -> np.ndarray:
        """The coordinates of the columns, with two reductions for them all unless they are nearly dependent."""
        with phase("orthogonalize"):
            space, r, width, block = self.space, self.rank, vectors.shape[1], self._stored_behind(vectors)
            first, R, new = self._inner_products(width), self._R, block[:, r:]
            coordinates = R @ (R.conj().T @ first[:r])
            new -= space.combine(block[:, :r], coordinates)
            second = space.inner(block, new)
            count("basis_bytes", 2 * block.nbytes)
            if (found := _orthonormalizing(R.conj().T @ second[:r], second[r:], first[r:])) is None:
                columns = [self.append(vectors[:, j]) for j in range(width)]
                return np.array([np.pad(column, (0, self.rank - len(column))) for column in columns]).T
            correction, triangle, inverse = found
            space.backend.rotate(new, inverse)
            self._R = np.block([[R, -R @ correction @ inverse], [np.zeros((width, r)), np.eye(width)]])
            self.rank += width
            return np.r_[coordinates, triangle]

    def append(self, w: Array) -> np.ndarray:
        """The coordinates of w, after the basis has taken what is new in it, if anything is."""
        with phase("orthogonalize"):
            r, block = self.rank, self._stored_behind(w[:, None])
            first, R = self._inner_products(1)[:, 0], self._R
            h = R.conj().T @ first[:r]
            coordinates = projection = R @ h
            if self.explicit or not (length := _foreseen_length(first, h)):
                second = self.space.reduce(self.space.backend.project(block, projection)) if r else first
                count("basis_bytes", block.nbytes)
                h = R.conj().T @ second[:r]
                projection = R @ h
                coordinates = coordinates + projection
                if _is_noise(first, second):
                    return coordinates
                length = math.sqrt(_outside(second, h))
            self.rank, self._pending = r + 1, np.append(-projection, 1) / length
            if self.explicit:
                self._finish()
                self._border(np.eye(r + 1)[r])
            return np.append(coordinates, length)

    def rotate(self, coefficients: np.ndarray) -> None:
        """Replace U by U times a matrix with orthonormal columns."""
        with phase("restart"):
            columns = self.columns
            if len(self._R) < self.rank:
                self._inner_products(0)
            self.space.backend.rotate(columns, coefficients.astype(self.dtype))
            self.rank = coefficients.shape[1]
            if self.explicit:
                self._R = np.eye(self.rank, dtype=self.dtype)
            else:
                self._R = np.linalg.inv(np.linalg.qr(np.linalg.solve(self._R, coefficients), mode="r"))

    def truncate(self, rank: int) -> None:
        if rank < self.rank:
            self.rank, self._R, self._pending = rank, self._R[:rank, :rank], None

    def extract(self, coefficients: np.ndarray) -> list[Array]:
        """The columns of U times the coefficients. They take the place of the basis, which ends here."""
        count = coefficients.shape[1]
        imaginary = [j for j in range(count) if self.dtype.kind == "f" and coefficients[:, j].imag.any()]
        if self.dtype.kind == "f":
            coefficients = np.c_[coefficients.real, coefficients[:, imaginary].imag]
        if coefficients.shape[1] > self.rank:
            block = self.combine(coefficients).T
        else:
            if self._pending is not None:
                coefficients = np.r_[coefficients[:-1], 0 * coefficients[-1:]] + np.outer(
                    self._pending, coefficients[-1]
                )
            with phase("restart"):
                self.space.backend.rotate(self._storage[: self.rank].T, coefficients.astype(self.dtype))
            block = self.space.backend.truncate(self._storage, coefficients.shape[1])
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
