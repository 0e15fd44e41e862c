"""Σ Aᵢ zᵢ in one halo exchange and one sparse product."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Array
from gpunep.backends.meter import count, phase
from gpunep.distributed import rows as host
from gpunep.distributed.halo import HaloMatrix
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space
from gpunep.distributed.terms import DiagonalTerm, SparseTerm, Term

_THIN = 0.1  # entries a row


def _stack(terms: Sequence[Term], layout: Layout, transpose: bool) -> Any:
    """[A₁ … A_ℓ], with columns in the order in which each rank stores its n × ℓ block."""
    offsets, width = np.array(layout.offsets), len(terms)
    blocks = [host.transpose(term.rows(), layout) if transpose else term.rows() for term in terms]
    stacked = scipy.sparse.hstack(blocks, format="csr")
    if layout.comm.size > 1:
        term, column = np.divmod(stacked.indices.astype(np.int64), layout.size)
        owner = np.searchsorted(offsets, column, "right") - 1
        moved = (width - 1) * offsets[owner] + term * np.diff(offsets)[owner] + column
        arrays = (stacked.data, moved.astype(stacked.indices.dtype), stacked.indptr)
        stacked = scipy.sparse.csr_array(arrays, stacked.shape)
    return host.canonical(stacked)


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
        sparse = [i for i, term in enumerate(terms) if isinstance(term, SparseTerm)]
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
            columns = Layout(tuple(len(sparse) * offset for offset in space.layout.offsets), space.comm)
            rows = _stack([terms[i] for i in sparse], space.layout, transpose)
            self._matrix = HaloMatrix(rows, columns, space.backend)

    def apply(self, W: Array, coefficients: np.ndarray) -> Array:
        """The result may be overwritten by the next call."""
        backend, thin, c = self.space.backend, self._thin, coefficients.astype(W.dtype)
        if self._columns is None or self._columns.dtype != W.dtype:
            self._columns = self.space.zeros(W.dtype, len(self.order))
        columns = self._columns
        with phase("orthogonalize"):
            count("basis_bytes", W.nbytes)
            if thin and len(self._support):
                columns[self._support, :thin] = backend.product(W[self._support], c[:, :thin])
            if thin < len(self.order):
                backend.product(W, c[:, thin:], out=columns[:, thin:])
        total = self._matrix.apply(columns[:, : self._sparse].ravel("F")) if self._sparse else None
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
        return self.space.zeros(W.dtype) if total is None else total
