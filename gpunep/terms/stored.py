"""Matrices whose entries are stored on the backend."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.distributed import rows as host
from gpunep.distributed.halo import HaloMatrix
from gpunep.distributed.pattern import FullPattern, Pattern
from gpunep.distributed.space import Space, conjugate, is_complex
from gpunep.terms.base import Term

# A matrix is dense if more than this share of it is filled.
DENSE = 0.25


class StoredTerm(Term):
    """Values on a pattern, which is sparse or full, and may be shared with other terms."""

    assembled = True

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern, self.values, self.space, self.real = pattern, values, pattern.space, not is_complex(values)

    @cached_property
    def matrix(self) -> HaloMatrix:
        return self.pattern.matrix(self.values)

    @cached_property
    def row_sums(self) -> Array:  # type: ignore[override]
        return self.pattern.kernel(abs(self.values)).apply(self.space.xp.ones(self.pattern.halo.size))

    def apply(self, x: Array) -> Array:
        return self.matrix.apply(x)

    def apply_transpose(self, x: Array) -> Array:
        return self.matrix.apply_transpose(x)

    def add_product(self, total: Array, c: complex, x: Array) -> None:
        self.matrix.add_product(total, c, x)

    def apply_block(self, block: Array, absolute: bool = False) -> Array:
        return self.matrix.apply_block(block, absolute)

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        return self.matrix.magnitude(x, transpose)

    def rows(self) -> Any:
        """This rank's rows on the host."""
        return self.pattern.with_values(self.space.backend.to_host(self.values))

    def diagonal(self, offset: int) -> Array:
        """A diagonal of a matrix that is on one rank; a number if it is constant."""
        return self.pattern.kernel(self.values).diagonal(offset)

    def _with_values(self, values: Array) -> Term:
        return StoredTerm(self.pattern, values)

    def part(self, imaginary: bool) -> Term:
        return self._with_values(self.space.xp.ascontiguousarray(self.values.imag if imaginary else self.values.real))

    def scaled(self, rows: Array, columns: Array) -> Term:
        values = self.values.astype(np.result_type(self.values.dtype, rows.dtype, columns.dtype))
        self.pattern.scale(values, rows, columns)
        return self._with_values(values)

    def adjoint(self) -> Term:
        return self if self.hermitian else from_rows(host.transpose(self.rows(), self.space.layout).conj(), self.space)

    def moved(self, space: Space) -> Term:
        return from_rows(host.for_group(self.rows(), self.space.layout, space.layout), space)

    def _own_band(self) -> tuple[int, int, int]:
        return self.pattern.band


class DiagonalTerm(StoredTerm):
    """It needs no pattern. `entries` is a number for a multiple of the identity."""

    def __init__(self, values: Array, space: Space) -> None:
        self.space, self.real = space, not is_complex(values)
        constant = len(values) > 0 and bool((values == values[0]).all())
        self.entries = values[0].item() if constant else values
        self.is_identity = constant and self.entries == 1

    @property
    def _symmetries(self) -> tuple[bool, bool]:  # type: ignore[override]
        return True, self.real

    @property
    def values(self) -> Array:  # type: ignore[override]
        return self.entries * self.space.xp.ones(self.space.local)

    @property
    def row_sums(self) -> Array:  # type: ignore[override]
        return abs(self.entries)

    def apply(self, x: Array) -> Array:
        return self.entries * x

    def apply_transpose(self, x: Array) -> Array:
        return self.entries * x

    def add_product(self, total: Array, c: complex, x: Array) -> None:
        self.space.backend.add_scaled(total, c, x, self.entries)

    def apply_block(self, block: Array, absolute: bool = False) -> Array:
        entries = abs(self.entries) if absolute else self.entries
        return (entries if np.isscalar(entries) else entries[:, None]) * block

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        return abs(self.entries) * x

    def rows(self) -> Any:
        return host.diagonal_rows(self.space.backend.to_host(self.values), self.space.layout)

    def diagonal(self, offset: int) -> Array:
        return 0.0 if offset else self.entries

    def _with_values(self, values: Array) -> Term:
        return DiagonalTerm(values, self.space)

    def scaled(self, rows: Array, columns: Array) -> Term:
        return self._with_values(self.entries * (rows * columns))

    def adjoint(self) -> Term:
        return self._with_values(conjugate(self.values))

    def _own_band(self) -> tuple[int, int, int]:
        return 0, 0, self.space.local


def _narrowed(values: Array, needs_complex: bool, space: Space) -> Array:
    return values.astype(complex, copy=False) if needs_complex else space.xp.ascontiguousarray(values.real)


def from_rows(rows: Any, space: Space, like: Term | None = None) -> StoredTerm:
    """The term with these CSR rows, on the host or the backend. It shares the pattern of `like` if it can.

    Every rank makes the same choice of form and of dtype.
    """
    pattern, values = Pattern(rows.indptr, rows.indices, space), space.backend.to_device(rows.data)
    known = getattr(like, "pattern", None)
    own = (
        pattern.is_diagonal,
        known is not None and known.equals(pattern),
        not (is_complex(values) and values.imag.any()),
    )
    diagonal, shared, real = np.all(space.comm.allgather(own), axis=0)
    values = _narrowed(values, not real, space)
    if diagonal:
        return DiagonalTerm(values if len(values) else space.zeros(values.dtype), space)
    return StoredTerm(known if known is not None and shared else pattern, values)


def from_dense(block: Array, space: Space, like: Term | None = None) -> StoredTerm:
    """The term with these rows of a dense matrix. One that is mostly zeros is kept as a sparse one."""
    backend, start = space.backend, space.layout.start
    block = backend.to_device(block.T).T
    diagonal = block[:, start : start + space.local].diagonal()
    own = [int((block != 0).sum()), int((diagonal != 0).sum()), is_complex(block) and bool(block.imag.any())]
    entries, on_diagonal, needs_complex = np.sum(space.comm.allgather(own), axis=0)
    if entries == on_diagonal:
        return DiagonalTerm(_narrowed(diagonal.copy(), needs_complex, space), space)
    if entries <= DENSE * space.size**2:
        return from_rows(host.canonical(backend.to_host(block)), space, like)
    known = getattr(like, "pattern", None)
    pattern = known if isinstance(known, FullPattern) else FullPattern(space)
    return StoredTerm(pattern, _narrowed(block.ravel(), needs_complex, space))
