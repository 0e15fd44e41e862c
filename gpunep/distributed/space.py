"""Tall vectors and matrices: this rank's rows on the backend, and the reductions over them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpunep.backends import Array, Backend
from gpunep.backends.communicator import SERIAL
from gpunep.backends.meter import count
from gpunep.distributed.layout import Layout


def is_complex(array: Array) -> bool:
    return bool(array.dtype.kind == "c")


def conjugate(array: Array) -> Array:
    """The conjugate, with no copy of a real array."""
    return array.conj() if is_complex(array) else array


def narrow(values: Any) -> Any:
    """A host number or array as real, if its imaginary part is zero."""
    return values if np.count_nonzero(np.imag(values)) else np.real(values)


def _matrix(array: Array) -> Array:
    return array[:, None] if array.ndim == 1 else array


class Space:
    """A layout on a backend. Reductions return host values that are the same on every rank."""

    def __init__(self, layout: Layout, backend: Backend) -> None:
        self.layout, self.backend, self.comm, self.xp = layout, backend, layout.comm, backend.xp
        self.size, self.local = layout.size, layout.local
        self.transport = backend.transport(layout.comm)

    def __reduce__(self) -> tuple[Any, ...]:
        return Space, (self.layout, self.backend)

    @property
    def is_split(self) -> bool:
        """Whether there is more than one rank."""
        return self.comm.size > 1

    def serial(self, size: int) -> Space:
        """A space on this rank alone."""
        return Space(Layout((0, size), SERIAL), self.backend)

    def zeros(self, dtype: Any, columns: int | None = None) -> Array:
        return self.xp.zeros(self.local if columns is None else (self.local, columns), dtype, order="F")

    def random(self, *seed: int) -> Array:
        """A vector with entries in (−1, 1) that does not depend on how the rows are split."""
        return self.backend.random(seed, self.layout.start, self.local)

    def reduce(self, partial: Array) -> np.ndarray:
        count("reductions")
        return self.transport.sum_to_host(partial)

    def inner(self, a: Array, b: Array) -> Any:
        """aᴴ b, where each is a vector or a matrix."""
        left, right = _matrix(a), _matrix(b)
        if is_complex(left) == is_complex(right):
            total = self.reduce(self.backend.adjoint_product(left, right))
        elif left.shape[1] <= right.shape[1] and is_complex(left):
            total = self.inner(right, left).conj().T
        elif is_complex(right) and right.shape[1] <= left.shape[1]:
            # Splitting the narrow operand saves a complex copy of the wide one.
            parts = self.stack([part[:, j] for part in (right.real, right.imag) for j in range(right.shape[1])])
            real, imaginary = np.hsplit(self.inner(left, parts), 2)
            total = real + 1j * imaginary
        else:
            total = self.inner(left.astype(complex, copy=False), right.astype(complex, copy=False))
        return total.reshape(a.shape[1:] + b.shape[1:])[()]

    def dots(self, pairs: Iterable[tuple[Array, Array]]) -> np.ndarray:
        """aᴴ b for each pair of vectors, or for each column of a pair of blocks, in one reduction.

        A generator holds only one pair at a time.
        """
        parts = [self.backend.column_dots(_matrix(a), _matrix(b)) for a, b in pairs]
        return self.reduce(self.xp.concatenate(parts)) if parts else np.zeros(0, complex)

    def all_normalized(self, vectors: Sequence[Array]) -> list[Array]:
        squares = self.dots((x, x) for x in vectors).real
        return [x * (1 / (math.sqrt(square) or 1.0)) for x, square in zip(vectors, squares, strict=True)]

    def extremes(self, *vectors: Array) -> np.ndarray:
        """A row for each real vector: its least and its largest entry. All may be on the host instead."""
        own = [(np.inf, -np.inf)] * len(vectors)
        if all(x.size and isinstance(x, np.ndarray) for x in vectors):
            own = [(x.min(), x.max()) for x in vectors]
        elif all(x.size for x in vectors):
            own = [tuple(ends[:, 0]) for ends in self.backend.extremes(*((_matrix(x), None) for x in vectors))]
        table = np.array(self.comm.allgather(own))
        return np.c_[table[:, :, 0].min(axis=0), table[:, :, 1].max(axis=0)]

    def norm(self, x: Array) -> float:
        return math.sqrt(self.inner(x, x).real)

    def normalized(self, x: Array) -> Array:
        return x * (1 / (self.norm(x) or 1.0))

    def largest(self, x: Array) -> float:
        """The ∞-norm."""
        if not x.size:
            return self.comm.max(0.0)
        (ends,) = self.backend.extremes((_matrix(x), 1.0 if is_complex(x) else None))
        return self.comm.max(float(np.abs(ends).max()))

    def largest_ratios(self, *blocks: tuple[Array, Array | float]) -> np.ndarray:
        """For vectors or blocks of one width, a row each: the largest modulus of each column over a yardstick."""
        own = np.zeros((len(blocks), _matrix(blocks[0][0]).shape[1]))
        if self.local:
            own[:] = [ends[1] for ends in self.backend.extremes(*((_matrix(x), unit) for x, unit in blocks))]
        return np.max(self.comm.allgather(own), axis=0)

    def combine(self, a: Array, c: np.ndarray) -> Array:
        """a c, for a host vector or matrix c."""
        small = _matrix(np.asarray(c))
        if is_complex(a) or not is_complex(small):
            result = self.backend.product(a, small.astype(a.dtype))
        else:
            result = self.backend.product(a, small.real) + 1j * self.backend.product(a, small.imag)
        return result[:, 0] if np.ndim(c) == 1 else result

    def stack(self, vectors: Sequence[Array]) -> Array:
        """The matrix with these columns."""
        dtype = complex if any(map(is_complex, vectors)) else float
        matrix = self.xp.empty((len(vectors[0]) if vectors else self.local, len(vectors)), dtype, order="F")
        for j, vector in enumerate(vectors):
            matrix[:, j] = vector
        return matrix

    def gather(self, x: Array) -> np.ndarray:
        """All rows, on the host of every rank."""
        with self.backend.active():
            return np.concatenate(self.comm.collect(self.backend.to_host(x)))

    def own_rows(self, whole: np.ndarray) -> Array:
        return self.backend.to_device(whole[self.layout.start : self.layout.stop].copy())

    def append_small(self, x: Array, t: np.ndarray) -> Array:
        """The vector (x, t) of length n + k, for a host vector t.

        Every rank holds t, scaled so that the copies add up to one in an inner product.
        """
        return self.xp.concatenate([x, self.backend.to_device(t / math.sqrt(self.comm.size))]) if len(t) else x

    def split_small(self, extended: Array) -> tuple[Array, np.ndarray]:
        if len(extended) == self.local:
            return extended, np.zeros(0)
        t = self.comm.agree(self.backend.to_host(extended[self.local :]))
        return extended[: self.local], t * math.sqrt(self.comm.size)
