"""U Wᵀ for tall U and W, which is never formed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Array
from gpunep.backends.base import Kernel
from gpunep.backends.meter import phase
from gpunep.distributed import rows as host
from gpunep.distributed.space import Space, is_complex
from gpunep.terms.base import Term


def _kernel(factor: Any, space: Space) -> Kernel:
    backend = space.backend
    if scipy.sparse.issparse(factor):
        values, columns, starts = map(backend.to_device, (factor.data, factor.indices, factor.indptr))
        return backend.sparse(values, columns, starts, factor.shape)
    return backend.dense(backend.to_device(factor))


def _beside(*factors: Any) -> Any:
    if len(factors) == 1:
        return factors[0]
    if any(map(scipy.sparse.issparse, factors)):
        return host.canonical(scipy.sparse.hstack(list(map(scipy.sparse.csr_array, factors))))
    return np.hstack(factors)


class JoinedLowRank:
    """Σ cᵢ Uᵢ Wᵢᵀ as one product, on the rows that the factors touch. Side 0 is U, and side 1 is W."""

    def __init__(self, terms: Sequence[LowRankTerm]) -> None:
        self.space = terms[0].space
        self.owners = np.repeat(np.arange(len(terms)), [term.rank for term in terms])  # the term of each column
        self.rows: list[Any] = []
        self.blocks: list[Any] = []
        for side in (0, 1):
            touched = np.unique(np.concatenate([term.touched[side] for term in terms]))
            few = 2 * len(touched) < self.space.local
            self.rows.append(self.space.backend.to_device(touched) if few else slice(None))
            self.blocks.append(_beside(*(term.factors[side][touched] if few else term.factors[side] for term in terms)))
        self._kernels = [_kernel(block, self.space) for block in self.blocks]

    def coordinates(self, x: Array, side: int, absolute: bool = False) -> np.ndarray:
        """The transpose of the factor, or of its moduli, times x."""
        kernel, part = self._kernels[side], x[self.rows[side]]
        return self.space.reduce(kernel.magnitude(part, transpose=True) if absolute else kernel.apply_transpose(part))

    def add_columns(self, total: Array, weights: np.ndarray, side: int, absolute: bool = False) -> None:
        """Add the factor, or its moduli, times the weights."""
        kernel, small = self._kernels[side], self.space.backend.to_device(weights)
        total[self.rows[side]] += kernel.magnitude(small) if absolute else kernel.apply(small)

    def add_product(self, total: Array, c: Any, x: Array, transpose: bool = False, absolute: bool = False) -> None:
        """With the coefficient cᵢ for each term."""
        with phase("sparse product"):
            weights = np.asarray(c)[self.owners] * self.coordinates(x, int(not transpose), absolute)
            self.add_columns(total, weights, int(transpose), absolute)

    def by_term(self, side: int) -> Kernel:
        """It maps a block on the touched rows, with a column for each term, to the coordinates of each in its own."""
        block = scipy.sparse.coo_array(self.blocks[side])
        height = block.shape[0]
        places = block.col, self.owners[block.col] * height + block.row
        shape = len(self.owners), height * (self.owners[-1] + 1)
        return _kernel(host.canonical(scipy.sparse.coo_array((block.data, places), shape)), self.space)


def joined(terms: Sequence[LowRankTerm]) -> JoinedLowRank:
    """The first of the terms keeps it, for all the matrices that are made of them."""
    known = terms[0].joined_with
    if tuple(terms[1:]) not in known:
        known[tuple(terms[1:])] = JoinedLowRank(terms)
    return known[tuple(terms[1:])]


class LowRankTerm(Term):
    """`factors` are this rank's rows of U and W on the host, each dense or CSR. |U| |W|ᵀ stands in for |A|."""

    def __init__(self, U: Any, W: Any, space: Space) -> None:
        self.factors = U, W
        self.space = space
        self.rank = int(U.shape[1])
        self.real = not (is_complex(U) or is_complex(W))

    @cached_property
    def touched(self) -> list[np.ndarray]:
        """The rows of each factor that are not zero."""
        sparse = scipy.sparse.issparse
        return [np.flatnonzero(np.diff(f.indptr) if sparse(f) else f.any(axis=1)) for f in self.factors]

    @cached_property
    def joined_with(self) -> dict[tuple[LowRankTerm, ...], JoinedLowRank]:
        return {}

    def _product(self, x: Array, transpose: bool, absolute: bool = False) -> Array:
        total = self.space.zeros(complex if is_complex(x) or not (self.real or absolute) else float)
        joined([self]).add_product(total, [1.0], x, transpose, absolute)
        return total

    def apply(self, x: Array) -> Array:
        return self._product(x, False)

    def apply_transpose(self, x: Array) -> Array:
        return self._product(x, True)

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        return self._product(x, transpose, absolute=True)

    @property
    def row_sums(self) -> Array:
        return self.magnitude(self.space.xp.ones(self.space.local))

    def part(self, imaginary: bool) -> Term:
        U, W = self.factors
        right = (W.imag, W.real) if imaginary else (W.real, -W.imag)
        return LowRankTerm(_beside(U.real, U.imag), _beside(*right), self.space)

    def scaled(self, rows: Array, columns: Array) -> Term:
        scales = (scipy.sparse.diags_array(self.space.backend.to_host(scale)) for scale in (rows, columns))
        products = (scale @ factor for scale, factor in zip(scales, self.factors, strict=True))
        U, W = (host.canonical(factor) if scipy.sparse.issparse(factor) else factor for factor in products)
        return LowRankTerm(U, W, self.space)

    def adjoint(self) -> Term:
        return LowRankTerm(self.factors[1].conj(), self.factors[0].conj(), self.space)

    def moved(self, space: Space) -> Term:
        U, W = (host.for_group(host.canonical(factor), self.space.layout, space.layout) for factor in self.factors)
        return LowRankTerm(U, W, space)

    def _own_band(self) -> tuple[int, int, int]:
        """No entry is stored; the rank bounds what a pole of this term can hide."""
        return 0, 0, self.rank * (self.space.comm.rank == 0)
