"""T(σ) as the linear solvers see it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Array
from gpunep.distributed import rows as host
from gpunep.distributed.halo import Halo
from gpunep.distributed.space import Space, conjugate, is_complex
from gpunep.distributed.terms import Term


class Pattern:
    """The sorted CSR structure of this rank's rows, with global columns and the whole diagonal."""

    def __init__(self, indptr: np.ndarray, indices: np.ndarray, space: Space) -> None:
        self.indptr, self.indices, self.space = indptr, indices, space

    def with_values(self, values: np.ndarray) -> Any:
        return scipy.sparse.csr_array((values, self.indices, self.indptr), (self.space.local, self.space.size))

    def same_as(self, other: Pattern) -> bool:
        return self is other or self.space.comm.all(
            np.array_equal(self.indptr, other.indptr) and np.array_equal(self.indices, other.indices)
        )

    @cached_property
    def _places(self) -> tuple[Halo, Array, Array]:
        backend = self.space.backend
        halo = Halo(self.indices, self.space.layout, backend)
        return (
            halo,
            backend.to_device(host.row_numbers(self.indptr)),
            backend.to_device(halo.renumber(self.indices)),
        )

    def scale(self, values: Array, rows: Array, columns: Array) -> Array:
        halo, row_of, column_of = self._places
        return values * (rows[row_of] * halo.extend(columns)[column_of])


class TermSet:
    """Terms on their union pattern, which is built once and only if a solver asks for it."""

    def __init__(self, terms: Sequence[Term], space: Space) -> None:
        self.terms, self.space = list(terms), space

    @cached_property
    def _union(self) -> tuple[Pattern, list[tuple[Array, Array]]]:
        space = self.space
        blocks = [term.rows() for term in self.terms]
        marks = [Pattern(b.indptr, b.indices, space).with_values(np.ones(b.nnz, bool)) for b in blocks]
        union = host.diagonal_rows(np.ones(space.local, bool), space.layout)
        for mark in sorted(marks, key=lambda mark: mark.nnz):
            union = union + mark
        pattern = Pattern(union.indptr, union.indices, space)
        numbered = pattern.with_values(np.arange(1, union.nnz + 1, dtype=union.indptr.dtype))
        entries = []
        for block, mark in zip(blocks, marks, strict=True):
            places = None if block.nnz == union.nnz else space.backend.to_device(numbered.multiply(mark).data - 1)
            entries.append((places, space.backend.to_device(block.data)))
        return pattern, entries

    @property
    def pattern(self) -> Pattern:
        return self._union[0]

    def values(self, coefficients: Sequence[complex], dtype: np.dtype) -> Array:
        values = self.space.xp.zeros(len(self.pattern.indices), dtype)
        for coefficient, (places, data) in zip(coefficients, self._union[1], strict=True):
            if places is None:
                self.space.backend.add_scaled(values, coefficient, data)
            else:
                values[places] += coefficient * data
        return values


class RowMatrix:
    """An assembled matrix: a pattern, and values on the backend."""

    ordering: Any = None  # where a direct solver that is about to analyse it finds and leaves its permutation

    def __init__(self, pattern: Pattern, values: Array, symmetric: bool, hermitian: bool) -> None:
        self.space, self.dtype = pattern.space, values.dtype
        self.symmetric, self.hermitian = symmetric, hermitian
        self._pattern, self._values = pattern, values

    @property
    def pattern(self) -> Pattern:
        return self._pattern

    @property
    def shape(self) -> tuple[int, int]:
        return self.space.size, self.space.size

    @property
    def row_range(self) -> range:
        return range(self.space.layout.start, self.space.layout.stop)

    def values(self) -> Array:
        return self._values

    def local_rows(self) -> Any:
        """This rank's rows as a SciPy CSR array with global column numbers."""
        return self.pattern.with_values(self.space.backend.to_host(self.values()))

    def diagonals(self, offsets: Sequence[int]) -> list[np.ndarray]:
        """Diagonals of a matrix that is on one rank, as new host arrays."""
        rows = self.local_rows()
        return [rows.diagonal(offset) for offset in offsets]


class ShiftedMatrix(RowMatrix):
    """Σ cᵢ Aᵢ, which is applied term by term and assembled only on demand."""

    def __init__(self, terms: TermSet, coefficients: Any, preconditioner: ShiftedMatrix | None = None) -> None:
        values = np.asarray(coefficients, dtype=complex)
        real = bool((np.abs(values.imag) <= 1e-15 * np.abs(values)).all())
        self.term_set, self.terms, self.space = terms, terms.terms, terms.space
        self.coefficients: list[Any] = (values.real if real else values).tolist()
        self._real_coefficients = real
        self.dtype = np.dtype(float if real and all(term.real for term in self.terms) else complex)
        self.assembled = all(term.assembled for term in self.terms)
        self.preconditioner = preconditioner
        self.scales: tuple[Array, Array] | None = None  # of the rows and columns, if T is known to need them

    @cached_property
    def symmetric(self) -> bool:  # type: ignore[override]
        return all(term.symmetric for term in self.terms)

    @cached_property
    def hermitian(self) -> bool:  # type: ignore[override]
        return self._real_coefficients and all(term.hermitian for term in self.terms)

    @property
    def pattern(self) -> Pattern:
        return self.term_set.pattern

    @property
    def norm(self) -> float:
        """Σ |cᵢ| ‖Aᵢ‖∞, the denominator of the backward error."""
        return float(sum(abs(c) * term.norm for c, term in self._active()))

    @property
    def band(self) -> tuple[int, int, int]:
        """The lower and the upper bandwidth, and the most entries that a term has."""
        lower, upper, entries = np.max([term.band for term in self.terms], axis=0).tolist()
        return lower, upper, entries

    def _active(self) -> list[tuple[Any, Term]]:
        return [(c, term) for c, term in zip(self.coefficients, self.terms, strict=True) if c]

    def as_complex(self) -> ShiftedMatrix:
        other = ShiftedMatrix(self.term_set, self.coefficients, self.preconditioner)
        other.dtype = np.dtype(complex)
        return other

    def values(self) -> Array:
        return self.term_set.values(self.coefficients, self.dtype)

    def diagonals(self, offsets: Sequence[int]) -> list[np.ndarray]:
        result = [np.zeros(self.space.size - abs(offset), self.dtype) for offset in offsets]
        for offset, total in zip(offsets, result, strict=True):
            for c, term in self._active():
                if -term.band[0] <= offset <= term.band[1]:
                    total += c * term.diagonal(offset)
        return result

    def _sum(self, dtype: Any, product: Callable[[Term], Array], absolute: bool = False) -> Array:
        """Products are new vectors, so the sum is built in them."""
        total = None
        for c, term in self._active():
            part = product(term).astype(dtype, copy=False)
            if c != 1:
                part *= abs(c) if absolute else c
            if total is None:
                total = part
            else:
                total += part
        return self.space.zeros(dtype) if total is None else total

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        dtype = complex if is_complex(x) else self.dtype
        if not adjoint:
            return self._sum(dtype, lambda term: term.apply(x))
        x = conjugate(x)
        return conjugate(self._sum(dtype, lambda term: term.apply_transpose(x)))

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        """Σ |cᵢ| |Aᵢ| x, which bounds the rounding errors of a product."""
        return self._sum(float, lambda term: term.magnitude(x, transpose), absolute=True)

    def row_sums(self) -> Array:
        total = self.space.zeros(float)
        for c, term in self._active():
            total += term.row_sums if abs(c) == 1 else abs(c) * term.row_sums
        return total

    def rounding(self, sizes: Array, even: bool = False) -> Array:
        """|T| times the sizes. With `even`, its norm stands in for each term that is scaled evenly."""

        def product(term: Term) -> Array:
            return term.norm * sizes if even and term.evenly_scaled else term.magnitude(sizes)

        return self._sum(float, product, absolute=True)

    def rounding_form(self, right: Array, left: Array) -> float:
        """|y|ᵀ|T||x|, which no scaling of rows and columns changes."""
        return float(self.space.inner(abs(left), self.rounding(abs(right))))
