"""Σ Aᵢ zᵢ in one halo exchange and one sparse product."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import scipy.sparse

from gpunep.backends import Array
from gpunep.backends.meter import count, phase
from gpunep.distributed import rows as host
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.halo import HaloMatrix
from gpunep.distributed.layout import Layout
from gpunep.distributed.pattern import FullPattern
from gpunep.distributed.space import Space
from gpunep.terms.base import Term
from gpunep.terms.stored import DiagonalTerm, StoredTerm

_THIN = 0.1  # entries a row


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


class StackedTerms:
    """Σᵢ Aᵢ W cᵢ, or the same with the transposes, for a tall W and small cᵢ taken in the order `order`.

    A term that reads few entries, as a boundary condition does, needs only those rows of W.
    """

    def __init__(self, terms: Sequence[Term], space: Space, transpose: bool = False) -> None:
        self.space, self.transpose = space, transpose
        sparse = [i for i, term in enumerate(terms) if _is_sparse(term)]
        thin = [i for i in sparse if terms[i].band[2] < _THIN * space.size]
        sparse = thin + [i for i in sparse if i not in thin]
        self.order = sparse + [i for i in range(len(terms)) if i not in sparse]
        self._thin, self._sparse = len(thin), len(sparse)
        self._others = [terms[i] for i in self.order[len(sparse) :]]
        self._columns: Array = None
        if thin:
            used = np.any([_used_columns(terms[i], transpose) for i in thin], axis=0)
            self._support = space.backend.to_device(np.flatnonzero(used))
        if sparse:
            self._matrix = _stack([cast(StoredTerm, terms[i]) for i in sparse], space, transpose)

    def apply(self, W: Array | TallBasis, coefficients: np.ndarray) -> Array:
        """The result may be overwritten by the next call."""
        backend, thin, c = self.space.backend, self._thin, coefficients.astype(W.dtype)
        if self._columns is None or self._columns.dtype != W.dtype:
            self._columns = self.space.zeros(W.dtype, len(self.order))
        columns = self._columns
        with phase("orthogonalize"):
            if thin < len(self.order):
                combine = W.combine_into if isinstance(W, TallBasis) else partial(backend.product, W)
                combine(c[:, thin:], columns[:, thin:])
            W = W.columns if isinstance(W, TallBasis) else W
            count("basis_bytes", W.nbytes)
            if thin and len(self._support):
                columns[self._support, :thin] = backend.product(W[self._support], c[:, :thin])
        total = self._matrix.apply(columns[:, : self._sparse].ravel("F")) if self._sparse else None
        return self._with_others(total, columns)

    def apply_each(self, W: Array, coefficients: list[np.ndarray]) -> Array:
        """A column for each of the coefficients, from one pass over W and one halo exchange."""
        space, width = self.space, len(self.order)
        with phase("orthogonalize"):
            count("basis_bytes", W.nbytes)
            columns = space.backend.product(W, np.hstack(coefficients).astype(W.dtype))
        parts = [columns[:, j * width : (j + 1) * width] for j in range(len(coefficients))]
        totals: list[Array] = [None] * len(parts)
        if self._sparse:
            totals = self._matrix.apply_each(space.stack([part[:, : self._sparse].ravel("F") for part in parts]))
        return space.stack([self._with_others(total, part) for total, part in zip(totals, parts, strict=True)])

    def _with_others(self, total: Array, columns: Array) -> Array:
        """Add the terms that are not stacked. The columns are overwritten."""
        with phase("sparse product"):
            for j, term in enumerate(self._others, self._sparse):
                part = columns[:, j]
                if not isinstance(term, DiagonalTerm):
                    part = term.apply_transpose(part) if self.transpose else term.apply(part)
                elif not term.is_identity:
                    part *= term.entries
                if total is None:
                    total = part
                else:
                    total += part
        return self.space.zeros(columns.dtype) if total is None else total
