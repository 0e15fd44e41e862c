"""Where the entries of this rank's rows are, apart from what they are."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Array
from gpunep.backends.base import Kernel
from gpunep.distributed import rows as host
from gpunep.distributed.halo import Halo, HaloMatrix
from gpunep.distributed.space import Space

# For each of several patterns, the places of its entries in their union; None if it is the union.
Places = list[Array | None]


class Pattern:
    """A sorted CSR structure with global columns. It is given on the host or the backend, and copied over on demand."""

    def __init__(self, indptr: Array, indices: Array, space: Space) -> None:
        self._given, self.space, self.entries = (indptr, indices), space, len(indices)
        self._unions: dict[tuple[Pattern | None, ...], tuple[Pattern | None, Places]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Pattern, (*self._given, self.space)

    @cached_property
    def _on_host(self) -> list[np.ndarray]:
        return [part if isinstance(part, np.ndarray) else self.space.backend.to_host(part) for part in self._given]

    @cached_property
    def on_backend(self) -> list[Array]:
        """The row starts and the columns."""
        return [self.space.backend.to_device(part) for part in self._given]

    @property
    def indptr(self) -> np.ndarray:
        return self._on_host[0]

    @property
    def indices(self) -> np.ndarray:
        return self._on_host[1]

    def with_values(self, values: np.ndarray) -> Any:
        return scipy.sparse.csr_array((values, self.indices, self.indptr), (self.space.local, self.space.size))

    def equals(self, other: Pattern) -> bool:
        """On this rank."""
        if self is other or type(self) is not type(other) or self.entries != other.entries:
            return self is other
        return all(bool((a == b).all()) for a, b in zip(self.on_backend, other.on_backend, strict=True))

    def same_as(self, other: Pattern) -> bool:
        return self is other or self.space.comm.all(self.equals(other))

    @property
    def is_diagonal(self) -> bool:
        """Whether this rank's rows hold the whole diagonal and nothing else, or nothing at all."""
        if self.entries != self.space.local or not self.entries:
            return not self.entries
        numbers, (indptr, indices) = self.space.xp.arange(self.entries), self.on_backend
        return bool(((indptr[:-1] == numbers) & (indices == numbers + self.space.layout.start)).all())

    @cached_property
    def band(self) -> tuple[int, int, int]:
        """The lower and the upper bandwidth of this rank's rows, and the number of their entries."""
        if not self.entries:
            return 0, 0, 0
        xp, layout, (indptr, indices) = self.space.xp, self.space.layout, self.on_backend
        numbers, filled = xp.arange(layout.start, layout.stop, dtype=indices.dtype), indptr[1:] > indptr[:-1]
        lower = ((numbers - indices[xp.minimum(indptr[:-1], self.entries - 1)]) * filled).max()
        upper = ((indices[xp.maximum(indptr[1:] - 1, 0)] - numbers) * filled).max()
        lower, upper = xp.stack([lower, upper]).tolist()
        return max(0, lower), max(0, upper), self.entries

    @cached_property
    def halo(self) -> Halo:
        alone = self.space.comm.size == 1
        return Halo(np.zeros(0, int) if alone else self.indices, self.space.layout, self.space.backend)

    @cached_property
    def _columns(self) -> Array:
        """As positions in the vector that the halo extends."""
        alone = self.space.comm.size == 1
        return self.on_backend[1] if alone else self.space.backend.to_device(self.halo.renumber(self.indices))

    @cached_property
    def _rows(self) -> Array:
        return self.space.backend.to_device(host.row_numbers(self.indptr))

    def kernel(self, values: Array) -> Kernel:
        return self.space.backend.sparse(values, self._columns, self.on_backend[0], (self.space.local, self.halo.size))

    def matrix(self, values: Array) -> HaloMatrix:
        return HaloMatrix(self.halo, self.kernel(values))

    def scale(self, values: Array, rows: Array, columns: Array) -> None:
        """In place."""
        self.space.backend.scale_entries(values, self._columns, self.on_backend[0], rows, self.halo.extend(columns))

    def dense(self, values: Array) -> Array:
        """A new matrix in Fortran order, of a pattern that is on one rank."""
        matrix = self.space.zeros(values.dtype, self.space.size)
        matrix[self._rows, self._columns] = values
        return matrix

    def _marks(self) -> Any:
        return self.with_values(np.ones(self.entries, bool))

    def _joined(self, others: Sequence[Pattern]) -> tuple[Pattern | None, Places]:
        union = sum((other._marks() for other in sorted(others, key=lambda other: other.entries)), self._marks())
        grown = self.space.comm.any(union.nnz > self.entries)
        pattern = Pattern(union.indptr, union.indices, self.space) if grown else self
        numbered = pattern.with_values(np.arange(1, union.nnz + 1, dtype=union.indptr.dtype))
        return pattern if grown else None, [
            None
            if part.entries == union.nnz
            else self.space.backend.to_device(numbered.multiply(part._marks()).data - 1)
            for part in [self, *others]
        ]

    def union(self, others: tuple[Pattern | None, ...]) -> tuple[Pattern, Places]:
        """With the others, where None is the diagonal. The places are this pattern's, and then theirs."""
        if others not in self._unions:
            self._unions.clear()  # a callback may bring ever new ones
            self._unions[others] = self._joined([other or diagonal_pattern(self.space) for other in others])
        pattern, places = self._unions[others]
        return pattern or self, places


class FullPattern(Pattern):
    """That of a dense matrix, whose values are its rows one after the other. It holds no indices unless asked."""

    def __init__(self, space: Space) -> None:
        self.space, self.entries, self._unions = space, space.local * space.size, {}

    def __reduce__(self) -> tuple[Any, ...]:
        return FullPattern, (self.space,)

    @cached_property
    def _given(self) -> tuple[Array, Array]:  # type: ignore[override]
        local, size, index = self.space.local, self.space.size, np.int32 if self.entries < 2**31 else np.int64
        return np.arange(local + 1, dtype=index) * size, np.tile(np.arange(size, dtype=index), local)

    def equals(self, other: Pattern) -> bool:
        return isinstance(other, FullPattern)

    @property
    def band(self) -> tuple[int, int, int]:  # type: ignore[override]
        return self.space.size - 1, self.space.size - 1, self.entries

    @cached_property
    def halo(self) -> Halo:
        return Halo(np.arange(self.space.size), self.space.layout, self.space.backend)

    def _block(self, values: Array) -> Array:
        return values.reshape(self.space.local, self.space.size)

    def kernel(self, values: Array) -> Kernel:
        return self.space.backend.dense(self._block(values))

    def scale(self, values: Array, rows: Array, columns: Array) -> None:
        block = self._block(values)
        block *= rows[:, None]
        block *= self.halo.extend(columns)

    def dense(self, values: Array) -> Array:
        return self._block(values).copy("F")

    def _joined(self, others: Sequence[Pattern]) -> tuple[Pattern | None, Places]:
        return None, [
            None
            if isinstance(part, FullPattern)
            else self.space.backend.to_device(host.row_numbers(part.indptr) * self.space.size + part.indices)
            for part in [self, *others]
        ]


def diagonal_pattern(space: Space) -> Pattern:
    rows = host.diagonal_rows(np.ones(space.local, bool), space.layout)
    return Pattern(rows.indptr, rows.indices, space)
