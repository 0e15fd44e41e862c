"""T(σ) as the linear solvers see it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, cast

import numpy as np

from gpunep.backends import Array
from gpunep.distributed.pattern import FullPattern, Pattern, diagonal_pattern
from gpunep.distributed.space import Space, conjugate, is_complex
from gpunep.distributed.vectors import as_given, local_vector
from gpunep.errors import ArgumentError
from gpunep.terms.base import Term
from gpunep.terms.low_rank import LowRankTerm, joined
from gpunep.terms.stored import DiagonalTerm, StoredTerm


class TermSet:
    """Terms on their union pattern with the whole diagonal, which is built only if a solver asks for it."""

    def __init__(self, terms: Sequence[Term], space: Space) -> None:
        self.terms, self.space = list(terms), space

    def __reduce__(self) -> tuple[Any, ...]:
        return TermSet, (self.terms, self.space)

    @cached_property
    def assembled(self) -> bool:
        return all(term.assembled for term in self.terms)

    @cached_property
    def matrix_free(self) -> bool:
        return any(term.matrix_free for term in self.terms)

    @property
    def stored(self) -> list[StoredTerm]:
        for term in self.terms:
            if not isinstance(term, StoredTerm):
                kind = "is matrix-free" if term.matrix_free else "has a low-rank term that is never formed"
                raise ArgumentError(f"T {kind}, and this needs its entries")
        return cast(list[StoredTerm], self.terms)

    @cached_property
    def _union(self) -> tuple[Pattern, list[Array | None]]:
        own = [None if isinstance(term, DiagonalTerm) else term.pattern for term in self.stored]
        distinct = list(dict.fromkeys(pattern for pattern in own if pattern is not None))
        first, *others = sorted(distinct, key=lambda p: not isinstance(p, FullPattern)) or [
            diagonal_pattern(self.space)
        ]
        pattern, places = first.union((*others, None))
        where = dict(zip([first, *others, None], places, strict=True))
        return pattern, [where[part] for part in own]

    @property
    def pattern(self) -> Pattern:
        return self._union[0]

    def values(self, coefficients: Sequence[complex], dtype: np.dtype) -> Array:
        values = self.space.xp.zeros(self.pattern.entries, dtype)
        for coefficient, places, term in zip(coefficients, self._union[1], self.stored, strict=True):
            if places is None:
                self.space.backend.add_scaled(values, coefficient, term.values)
            else:
                self.space.backend.add_scaled_at(values, places, coefficient, term.values)
        return values


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a direct solver that is about to analyse a matrix should know of the use of its factors."""

    room: int = 0  # the bytes that the method has yet to allocate on this rank
    double: bool = False  # whether single precision has failed, or will not do
    determinant: Literal["signed", "unsigned"] | None = None  # what has to be known of it, from the pivots
    ordering: Any = None  # where the solver finds and leaves its permutation


class RowMatrix:
    """An assembled matrix: a pattern, and values on the backend."""

    needs = Needs()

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
        with self.space.backend.active():
            return self.pattern.with_values(self.space.backend.to_host(self.values()))

    def diagonals(self, offsets: Sequence[int]) -> list[Array]:
        """Diagonals of a matrix that is on one rank, as new arrays."""
        return list(map(self.pattern.kernel(self.values()).diagonal, offsets))


class ShiftedMatrix(RowMatrix):
    """Σ cᵢ Aᵢ, which is applied term by term and assembled only on demand."""

    def __init__(self, terms: TermSet, coefficients: Any, preconditioner: ShiftedMatrix | None = None) -> None:
        values = np.asarray(coefficients, dtype=complex).tolist()
        real = all(abs(value.imag) <= 1e-15 * abs(value.real) for value in values)
        self.term_set, self.terms, self.space = terms, terms.terms, terms.space
        self.coefficients: list[Any] = [value.real for value in values] if real else values
        self._real_coefficients = real
        self.dtype = np.dtype(float if real and all(term.real for term in self.terms) else complex)
        self.assembled = terms.assembled
        self.matrix_free = terms.matrix_free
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

    @property
    def low_rank(self) -> list[tuple[Any, LowRankTerm]]:
        """Those terms, each with its coefficient."""
        return [(c, t) for c, t in zip(self.coefficients, self.terms, strict=True) if isinstance(t, LowRankTerm)]

    def only(self, wanted: Callable[[Term], bool]) -> ShiftedMatrix:
        """The sum of some of the terms."""
        kept = [i for i, term in enumerate(self.terms) if wanted(term)]
        return ShiftedMatrix(TermSet([self.terms[i] for i in kept], self.space), [self.coefficients[i] for i in kept])

    def scaled(self, rows: Array, columns: Array) -> RowMatrix:
        """diag(rows) T diag(columns), for scales that keep its symmetry."""
        if self.assembled:
            values = self.values()
            self.pattern.scale(values, rows, columns)
            return RowMatrix(self.pattern, values, self.symmetric, self.hermitian)
        return ShiftedMatrix(
            TermSet([term.scaled(rows, columns) for term in self.terms], self.space), self.coefficients
        )

    def shares_analysis(self, other: ShiftedMatrix) -> bool:
        """Whether what a direct solver has learnt of this matrix's structure holds for the other."""
        if (self.dtype, self.assembled, self.matrix_free) != (other.dtype, other.assembled, other.matrix_free):
            return False
        if not self.assembled:
            return True
        if self.symmetric != other.symmetric or (not self.symmetric and self.hermitian != other.hermitian):
            return False
        return self.terms == other.terms or self.pattern.same_as(other.pattern)

    def as_complex(self) -> ShiftedMatrix:
        other = ShiftedMatrix(self.term_set, self.coefficients, self.preconditioner)
        other.dtype = np.dtype(complex)
        return other

    def values(self) -> Array:
        return self.term_set.values(self.coefficients, self.dtype)

    def diagonals(self, offsets: Sequence[int]) -> list[Array]:
        result = [self.space.xp.zeros(self.space.size - abs(offset), self.dtype) for offset in offsets]
        for offset, total in zip(offsets, result, strict=True):
            for c, term in zip(self.coefficients, self.term_set.stored, strict=True):
                if c and -term.band[0] <= offset <= term.band[1]:
                    total += c * term.diagonal(offset)
        return result

    def _sum(self, dtype: Any, x: Array, transpose: bool, absolute: bool = False) -> Array:
        """Products with x are new vectors, so the sum is built in the first. The cheap terms are added in place."""
        total = None
        for c, term in sorted(self._full_rank(), key=lambda entry: isinstance(entry[1], DiagonalTerm)):
            c = abs(c) if absolute else c
            if total is not None and not (transpose or absolute):
                term.add_product(total, c, x)
                continue
            if total is not None and isinstance(term, DiagonalTerm):
                self.space.backend.add_scaled(total, c, x, term.row_sums if absolute else term.entries)
                continue
            product = (
                term.magnitude(x, transpose) if absolute else term.apply_transpose(x) if transpose else term.apply(x)
            )
            if total is None:
                total = product.astype(dtype, copy=False)
                if c != 1:
                    total *= c
            else:
                self.space.backend.add_scaled(total, c, product)
        total = self.space.zeros(dtype) if total is None else total
        self._add_low_rank(total, x, transpose, absolute)
        return total

    def _add_low_rank(self, total: Array, x: Array, transpose: bool = False, absolute: bool = False) -> None:
        if not self.assembled and (parts := self.low_rank):
            coefficients = [abs(c) if absolute else c for c, _ in parts]
            joined([term for _, term in parts]).add_product(total, coefficients, x, transpose, absolute)

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        dtype = complex if is_complex(x) else self.dtype
        with self.space.backend.active():
            if not adjoint:
                return self._sum(dtype, x, transpose=False)
            return conjugate(self._sum(dtype, conjugate(x), transpose=True))

    def residual(self, b: Array, x: Array, adjoint: bool = False) -> Array:
        """b − T x, for a vector or a block of T's dtype or a wider one."""
        if x.ndim == 2:
            return self.space.stack([self.residual(b[:, j], x[:, j], adjoint) for j in range(x.shape[1])])
        if adjoint:
            return b - self.apply(x, adjoint)
        total = b.copy()
        for c, term in self._full_rank():
            term.add_product(total, -c, x)
        if not self.assembled and (parts := self.low_rank):
            joined([term for _, term in parts]).add_product(total, [-c for c, _ in parts], x, False, False)
        return total

    def __matmul__(self, x: Any) -> Array:
        """For a vector or columns, whole or this rank's rows. The product is of the same kind, and where x is."""
        space = self.space
        with space.backend.active():
            if np.ndim(x) == 2 and not hasattr(x, "toarray"):
                columns = x if hasattr(x, "shape") else np.asarray(x)
                stack = space.xp.stack if isinstance(x, space.xp.ndarray) else np.stack
                return stack([self @ column for column in columns.T], axis=1) if columns.shape[1] else columns
            local, whole = local_vector(space, "the vector", x)
            return as_given(space, self.apply(local), x, whole)

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        """Σ |cᵢ| |Aᵢ| x, which bounds the rounding errors of a product."""
        return self._sum(float, x, transpose, absolute=True)

    def _full_rank(self) -> list[tuple[Any, Term]]:
        return [(c, term) for c, term in self._active() if not isinstance(term, LowRankTerm)]

    def row_sums(self) -> Array:
        total = self.space.zeros(float)
        for c, term in self._full_rank():
            total += term.row_sums if abs(c) == 1 else abs(c) * term.row_sums
        if not self.assembled:
            self._add_low_rank(total, self.space.xp.ones(self.space.local), absolute=True)
        return total

    def rounding(self, sizes: Array, even: bool = False) -> Array:
        """|T| times the sizes. With `even`, its norm stands in for each term that is scaled evenly."""
        if not even:
            return self.magnitude(sizes)
        total = sizes * sum(abs(c) * term.norm for c, term in self._full_rank() if term.evenly_scaled)
        for c, term in self._full_rank():
            if not term.evenly_scaled:
                self.space.backend.add_scaled(total, abs(c), term.magnitude(sizes))
        self._add_low_rank(total, sizes, absolute=True)
        return total

    def rounding_form(self, right: Array, left: Array) -> float:
        """|y|ᵀ|T||x|, which no scaling of rows and columns changes."""
        return float(self.space.inner(abs(left), self.rounding(abs(right))))
