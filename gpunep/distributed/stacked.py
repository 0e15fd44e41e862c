"""Σ Aᵢ zᵢ in one halo exchange and one sparse product."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Array
from gpunep.backends.meter import phase
from gpunep.distributed import rows as host
from gpunep.distributed.halo import HaloMatrix
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space
from gpunep.distributed.terms import DiagonalTerm, SparseTerm, Term


def _stack(terms: Sequence[Term], layout: Layout, transpose: bool) -> Any:
    """[A₁ … A_ℓ], with columns in the order in which each rank stores its n × ℓ block."""
    offsets, count = np.array(layout.offsets), len(terms)
    blocks = [host.transpose(term.rows(), layout) if transpose else term.rows() for term in terms]
    stacked = scipy.sparse.hstack(blocks, format="csr")
    if layout.comm.size > 1:
        term, column = np.divmod(stacked.indices.astype(np.int64), layout.size)
        owner = np.searchsorted(offsets, column, "right") - 1
        moved = (count - 1) * offsets[owner] + term * np.diff(offsets)[owner] + column
        arrays = (stacked.data, moved.astype(stacked.indices.dtype), stacked.indptr)
        stacked = scipy.sparse.csr_array(arrays, stacked.shape)
    return host.canonical(stacked)


class StackedTerms:
    """Applies terms, or their transposes, to the columns of a matrix, taken in the order `order`."""

    def __init__(self, terms: Sequence[Term], space: Space, transpose: bool = False) -> None:
        self.space, self.transpose = space, transpose
        sparse = [i for i, term in enumerate(terms) if isinstance(term, SparseTerm)]
        self.order = sparse + [i for i in range(len(terms)) if i not in sparse]
        self._count, self._others = len(sparse), [terms[i] for i in self.order[len(sparse) :]]
        if sparse:
            columns = Layout(tuple(len(sparse) * offset for offset in space.layout.offsets), space.comm)
            rows = _stack([terms[i] for i in sparse], space.layout, transpose)
            self._matrix = HaloMatrix(rows, columns, space.backend)

    def apply(self, columns: Array) -> Array:
        """The columns are overwritten."""
        total = self._matrix.apply(columns[:, : self._count].ravel("F")) if self._count else None
        with phase("sparse product"):
            for j, term in enumerate(self._others, self._count):
                part = columns[:, j]
                if isinstance(term, DiagonalTerm):
                    part *= term.entries
                else:
                    part = term.apply_transpose(part) if self.transpose else term.apply(part)
                if total is None:
                    total = part
                else:
                    total += part
        return self.space.zeros(columns.dtype) if total is None else total
