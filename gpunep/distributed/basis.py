"""A tall basis that grows by classical Gram–Schmidt, in two passes over its rows and one reduction."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import arithmetic_decision
from gpunep.backends.meter import count, phase
from gpunep.distributed.space import Space
from gpunep.errors import LinearSolveError

# What a projection leaves is noise if its square is below this share of the vector's, or if that share of it is still
# within the span.
_NOISE, _LEAK = 1e-30, 1e-2
# A square is known from Pythagoras if it is at least this share of the vector's, since sums are good to about 1e-14.
# That leaves a column orthonormal to 1e-4.
_FORESEEN = 1e-10
# The new columns of a block give back its vectors to so many roundings for each, or else the block is projected first.
_MOST_ROUNDINGS = 30.0


@arithmetic_decision
def _foreseen_triangle(h: np.ndarray, gram: np.ndarray, before: np.ndarray | None) -> tuple[np.ndarray, ...] | None:
    """The Cholesky factor of what vectors have outside the span, and its inverse, if Pythagoras tells them.

    If the vectors have been projected, `before` holds their squares before that, and they must not be noise.
    """
    inside = h.conj().T @ h
    squares = np.diag(gram).real
    if not (squares > (0 if before is None else np.maximum(_NOISE * before, np.diag(inside).real / _LEAK))).all():
        return None
    lengths = np.sqrt(squares)
    rest = (gram - inside) / lengths / lengths[:, None]
    if not np.linalg.eigvalsh(rest)[0] > _FORESEEN:
        return None
    triangle = np.linalg.cholesky(rest).conj().T
    inverse = np.linalg.inv(triangle)
    if (np.abs(inverse).sum(axis=0) @ np.abs(triangle)).max() > _MOST_ROUNDINGS * len(gram):
        return None
    return triangle * lengths, inverse / lengths[:, None]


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

    New columns are projected only in the next product with U, and measured along with the next vectors. So no pass
    is made for either, and what they lack of being orthonormal comes too late to mend. That goes into a triangle R, for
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
        self._R = np.zeros((0, 0), dtype)  # without the last columns, until those are measured
        self._pending: np.ndarray | None = None  # the last columns are to be replaced by the stored ones times this
        self._staged = 0  # vectors that are stored behind U, and not yet a part of it

    def _allocate(self, columns: int) -> Array:
        what = f"a basis of {columns} vectors ({columns * self.rows * self.dtype.itemsize / 2**30:.1f} GiB a rank)"
        with self.space.backend.allocating(what, "lower ncv or nev, or use more ranks"):
            return self.space.xp.empty((columns, self.rows), self.dtype)

    def _finish(self) -> None:
        if self._pending is not None:
            block = self._storage[: self.rank].T
            block[:, -self._pending.shape[1] :] = self.space.combine(block, self._pending)
            self._pending = None

    @property
    def columns(self) -> Array:
        self._finish()
        return self._storage[: self.rank].T

    def combine(self, coefficients: np.ndarray) -> Array:
        """U times the coefficients."""
        return self.space.combine(self.columns, coefficients)

    def combine_into(self, c: np.ndarray, out: Array) -> None:
        """The same for a matrix of U's dtype, in the pass that projects the last columns."""
        pending, self._pending = self._pending, None
        if pending is None:
            self.space.backend.product(self.columns, c, out)
        else:
            self.space.backend.replace_last(self.columns, pending, c, out)

    def lengths(self, coefficients: np.ndarray) -> np.ndarray:
        """Of the columns of U times the coefficients, if those that are not measured yet have little part in them."""
        measured, rest = np.split(coefficients, [len(self._R)])
        return np.linalg.norm(np.r_[np.linalg.solve(self._R, measured), rest], axis=0)

    def _make_room(self, columns: int) -> None:
        if (r := self.rank + self._staged) + columns > len(self._storage):
            larger = self._allocate(r + max(4, columns, r // 4))
            larger[:r] = self._storage[:r]
            self._storage = larger

    def _border(self, column: np.ndarray) -> None:
        R, self._R = self._R, np.zeros((len(column), len(column)), self.dtype)
        self._R[:-1, :-1], self._R[:, -1] = R, column

    def _inner_products(self, width: int) -> np.ndarray:
        """Of U and so many vectors stored behind it, with those. The same reduction measures the last columns."""
        r, measured = self.rank, len(self._R)
        block = self._storage[: r + width].T
        products = self.space.inner(block, block[:, measured:])
        count("basis_bytes", block.nbytes)
        if not np.isfinite(products).all():
            raise LinearSolveError("a new basis vector holds NaN or Inf: a solve or a product broke down")
        for j in range(measured, r):
            column = products[: j + 1, j - measured]
            h = self._R.conj().T @ column[:j]
            self._border(np.append(-(self._R @ h), 1) / math.sqrt(_outside(column, h)))
        return products[:, r - measured :]

    def stage(self, vectors: Array) -> Array:
        """Store the columns for `append_staged`. Returns U and then all that is staged."""
        with phase("orthogonalize"):
            width = vectors.shape[1]
            self._finish()
            self._make_room(width)
            self._staged += width
            block = self._storage[: self.rank + self._staged].T
            block[:, -width:] = vectors
            return block

    def append_staged(self) -> np.ndarray:
        """Their coordinates. Independent vectors share one reduction, or two if they are nearly in the span."""
        with phase("orthogonalize"):
            r = self.rank
            width, self._staged = self._staged, 0
            if width == 1:
                return self._append_one()[:, None]
            block = self._storage[: r + width].T
            first = self._inner_products(width)
            h = self._R.conj().T @ first[:r]
            coordinates = projection = self._R @ h
            if (found := _foreseen_triangle(h, first[r:], None)) is None:
                vectors = block[:, r:].copy("F")
                block[:, r:] -= self.space.combine(block[:, :r], projection)
                count("basis_bytes", block.nbytes)
                second = self._inner_products(width)
                h = self._R.conj().T @ second[:r]
                projection = self._R @ h
                coordinates = coordinates + projection
                if (found := _foreseen_triangle(h, second[r:], np.diag(first[r:]).real)) is None:
                    columns = [self.append(vectors[:, j]) for j in range(width)]
                    return np.array([np.pad(column, (0, self.rank - len(column))) for column in columns]).T
            triangle, inverse = found
            self.rank += width
            self._pending = np.r_[-projection @ inverse, inverse]
            return np.r_[coordinates, triangle]

    def append_each(self, vectors: Array) -> np.ndarray:
        """The coordinates of the columns, after the basis has taken what is new in them."""
        self.stage(vectors)
        return self.append_staged()

    def append(self, w: Array) -> np.ndarray:
        """The same for one vector."""
        return self.append_each(w[:, None])[:, 0]

    def _append_one(self) -> np.ndarray:
        r = self.rank
        block = self._storage[: r + 1].T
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
        self.rank += 1
        self._pending = np.append(-projection, 1)[:, None] / length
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
            kept = 0 if self._pending is None else rank - self.rank + self._pending.shape[1]
            self._pending = self._pending[:rank, :kept] if self._pending is not None and kept > 0 else None
            self._R = self._R[:rank, :rank]
            self.rank = rank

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
                done, last = np.split(coefficients, [-self._pending.shape[1]])
                coefficients = np.r_[done, 0 * last] + self._pending @ last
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
