"""Σ Aᵢ zᵢ in one pass over the basis and one halo exchange."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import scipy.sparse

from gpunep.backends import Array
from gpunep.backends.base import THIN
from gpunep.backends.meter import count, phase
from gpunep.distributed import rows as host
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.halo import Halo, HaloMatrix
from gpunep.distributed.layout import Layout
from gpunep.distributed.pattern import FullPattern
from gpunep.distributed.space import Space
from gpunep.terms.base import Term
from gpunep.terms.low_rank import LowRankTerm, joined
from gpunep.terms.stored import DiagonalTerm, StoredTerm


def _stack(terms: Sequence[StoredTerm], space: Space, transpose: bool) -> HaloMatrix:
    """[A₁ … A_ℓ], with columns in the order in which each rank stores its n × ℓ block.

    The host arranges the numbers of the entries, so that their values stay on the backend.
    """
    layout, width = space.layout, len(terms)
    if width == 1 and not transpose:
        return terms[0].matrix
    offsets, ends = np.array(layout.offsets), np.cumsum([0, *(term.pattern.entries for term in terms)])
    by_value = transpose and layout.comm.size > 1  # entries change ranks
    blocks = [
        term.rows() if by_value else term.pattern.with_values(np.arange(start, start + term.pattern.entries))
        for term, start in zip(terms, ends.tolist(), strict=False)
    ]
    blocks = [host.transpose(block, layout) for block in blocks] if transpose else blocks
    stacked = scipy.sparse.hstack(blocks, format="csr")
    if layout.comm.size > 1:
        term, column = np.divmod(stacked.indices.astype(np.int64), layout.size)
        owner = np.searchsorted(offsets, column, "right") - 1
        moved = (width - 1) * offsets[owner] + term * np.diff(offsets)[owner] + column
        arrays = (stacked.data, moved.astype(stacked.indices.dtype), stacked.indptr)
        stacked = scipy.sparse.csr_array(arrays, stacked.shape)
    stacked, values = host.canonical(stacked), None
    if not by_value:
        values = space.xp.concatenate([term.values for term in terms])[space.backend.to_device(stacked.data)]
    columns = Layout(tuple(width * offset for offset in layout.offsets), space.comm)
    return HaloMatrix.of(stacked, columns, space.backend, values)


def _is_sparse(term: Term) -> bool:
    return type(term) is StoredTerm and not isinstance(term.pattern, FullPattern)


def _used_columns(term: Term, transpose: bool) -> np.ndarray:
    """Which of this rank's entries of x the product reads, here or on another rank."""
    space = term.space
    return space.backend.to_host(term.magnitude(space.xp.ones(space.local), transpose=not transpose)) > 0


class _SideBySide:
    """The product of [A₁ … A_ℓ] from the terms as they are stored, with one halo exchange for them all."""

    def __init__(self, terms: Sequence[StoredTerm], space: Space) -> None:
        patterns = list(dict.fromkeys(term.pattern for term in terms))
        if len(patterns) == 1 or space.comm.size == 1:
            self._halo = patterns[0].halo
            self._kernels = [term.matrix.kernel for term in terms]
            return
        self._halo = Halo(np.concatenate([pattern.halo.ghosts for pattern in patterns]), space.layout, space.backend)
        columns = {pattern: space.backend.to_device(self._halo.renumber(pattern.indices)) for pattern in patterns}
        shape = space.local, self._halo.size
        self._kernels = [
            space.backend.sparse(term.values, columns[term.pattern], term.pattern.on_backend[0], shape)
            for term in terms
        ]

    def apply(self, block: Array) -> list[Array]:
        """The block has ℓ columns for each result."""
        with phase("sparse product"):
            extended = self._halo.extend(block)
            totals = []
            for start in range(0, block.shape[1], len(self._kernels)):
                totals.append(self._kernels[0].apply(extended[:, start]))
                for j, kernel in enumerate(self._kernels[1:], start + 1):
                    kernel.add_product(totals[-1], 1, extended[:, j])
            return totals


class StackedTerms:
    """Σᵢ Aᵢ W cᵢ, or the same with the transposes, for a tall W and small cᵢ taken in the order `order`.

    A term that reads few entries, as a boundary condition or a low-rank term does, needs only those rows of W.
    Sparse terms are copied into one matrix if they are that thin, or have to be transposed in any case.
    """

    def __init__(self, terms: Sequence[Term], space: Space, transpose: bool = False) -> None:
        self.space = space
        self.transpose = transpose
        sparse = [i for i, term in enumerate(terms) if _is_sparse(term)]
        low_rank = [i for i, term in enumerate(terms) if isinstance(term, LowRankTerm)]
        thin = [i for i in sparse if terms[i].band[2] < THIN * space.size]
        sparse = thin + [i for i in sparse if i not in thin]
        others = [i for i in range(len(terms)) if i not in sparse + low_rank]
        self.order = sparse + others + low_rank
        self._copied = len(sparse if transpose else thin)
        self._sparse = len(sparse)
        self._width = len(sparse + others)
        self._others = [terms[i] for i in others]
        self._columns: Array = None
        # So many terms get only the rows of W that they read. That does not pay if the pass has room for their columns.
        self._gathered = len(thin) if self._width > space.backend.free_columns or self._width == len(thin) else 0
        if self._gathered:
            used = np.any([_used_columns(terms[i], transpose) for i in thin], axis=0)
            self._support = space.backend.to_device(np.flatnonzero(used))
        stored = [cast(StoredTerm, terms[i]) for i in sparse]
        if self._copied:
            self._matrix = _stack(stored[: self._copied], space, transpose)
        if self._copied < self._sparse:
            self._side_by_side = _SideBySide(stored[self._copied :], space)
        if low_rank:
            self._low_rank = joined([cast(LowRankTerm, terms[i]) for i in low_rank])
            self._by_term = self._low_rank.by_term(int(not transpose))

    def apply(self, W: Array | TallBasis, coefficients: np.ndarray, ahead: np.ndarray | None = None) -> Array:
        """The result may be overwritten by the next call. The pass over W serves the coefficients `ahead` as well."""
        thin = self._gathered
        c = coefficients.astype(W.dtype)
        wide = c[:, thin : self._width]
        wide = wide if ahead is None else np.c_[wide, ahead[:, thin : self._width].astype(W.dtype)]
        needed = thin + wide.shape[1]
        if self._columns is None or self._columns.dtype != W.dtype or self._columns.shape[1] < needed:
            self._columns = self.space.zeros(W.dtype, needed)
        return self._of_columns(self._columns, self._combined(W, wide, self._columns[:, thin:needed]), c)

    def apply_ahead(self, W: Array, coefficients: np.ndarray) -> Array:
        """For the W of the last call with one more column, and its coefficients `ahead` with one more row."""
        c = coefficients.astype(W.dtype)
        # The thin terms take the place of columns that have been used, of which they read only what they set.
        columns = self._columns[:, self._width - self._gathered :]
        with phase("orthogonalize"):
            for j in range(self._gathered, self._width):
                self.space.backend.add_scaled(columns[:, j], c[-1, j], W[:, -1])
        return self._of_columns(columns, W, c)

    def _combined(self, W: Array | TallBasis, c: np.ndarray, out: Array) -> Array:
        """Put W c in `out`, and return W as an array."""
        with phase("orthogonalize"):
            if c.shape[1]:
                combine = W.combine_into if isinstance(W, TallBasis) else partial(self.space.backend.product, W)
                combine(c, out)
            W = W.columns if isinstance(W, TallBasis) else W
            count("basis_bytes", W.nbytes)
        return W

    def _of_columns(self, columns: Array, W: Array, c: np.ndarray) -> Array:
        """The sum, if the columns hold W c for all terms that need the whole of it."""
        if (thin := self._gathered) and len(self._support):
            with phase("orthogonalize"):
                columns[self._support, :thin] = self.space.backend.product(W[self._support], c[:, :thin])
        parts = self._side_by_side.apply(columns[:, self._copied : self._sparse]) if self._copied < self._sparse else []
        total = self._with_others(parts, columns, W, c)
        if self._copied:
            self._matrix.add_product(total, 1, columns[:, : self._copied].ravel("F"))
        return total

    def apply_each(self, basis: TallBasis, coefficients: list[np.ndarray]) -> Array:
        """A column for each of the coefficients, from one pass over the basis and one halo exchange."""
        space, width = self.space, self._width
        coefficients = [c.astype(basis.dtype) for c in coefficients]
        columns = space.zeros(basis.dtype, width * len(coefficients))
        W = self._combined(basis, np.hstack([c[:, :width] for c in coefficients]), columns)
        blocks = [columns[:, j * width : (j + 1) * width] for j in range(len(coefficients))]
        products = []
        if self._copied:
            copied = space.stack([b[:, : self._copied].ravel("F") for b in blocks])
            products.append(list(space.xp.asfortranarray(self._matrix.apply_block(copied)).T))
        if self._copied < self._sparse:
            wide = space.stack([b[:, j] for b in blocks for j in range(self._copied, self._sparse)])
            products.append(self._side_by_side.apply(wide))
        rows = enumerate(zip(blocks, coefficients, strict=True))
        return space.stack([self._with_others([each[j] for each in products], b, W, c) for j, (b, c) in rows])

    def _with_others(self, parts: list[Array], columns: Array, W: Array, c: np.ndarray) -> Array:
        """The sum of the parts and of the terms that are not sparse. The columns are overwritten."""
        space = self.space
        with phase("sparse product"):
            for j, term in enumerate(self._others, self._sparse):
                part = columns[:, j]
                if not isinstance(term, DiagonalTerm):
                    parts.append(term.apply_transpose(part) if self.transpose else term.apply(part))
                elif parts:
                    term.add_product(parts[0], 1, part)
                else:
                    parts.append(part if term.is_identity else space.xp.multiply(part, term.entries, out=part))
            total = parts[0] if parts else space.zeros(columns.dtype)
            for part in parts[1:]:
                total += part
            if self._width < len(self.order):
                rows = self._low_rank.rows[not self.transpose]
                touched = space.backend.product(W[rows], c[:, self._width :])
                weights = space.reduce(self._by_term.apply(touched.ravel("F")))
                self._low_rank.add_columns(total, weights, int(self.transpose))
        return total
