"""T at infinity: S(w) = diag(w^r) q(1/w) T(1/w) diag(w^c) = Σ wᵏ Sₖ, for the common denominator q of its functions.

The powers r and c of the rows and columns are chosen so that S₀ is regular if its pattern allows. That is Pryce's
structural analysis, and it leaves out the eigenvalues at infinity that massless unknowns and constraints bring.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from gpunep.distributed import rows as host
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.problems.split import SplitForm
from gpunep.terms.stored import from_rows

# Sₖ by k, for one delay. A negative k is a term that outgrows S₀.
Series = dict[int, ShiftedMatrix]

# Each lowers the powers of some rows by one, as a constraint of that index needs.
_MOST_ROUNDS = 30


def _degrees(table: np.ndarray) -> list[int]:
    return [int(np.flatnonzero(row).max(initial=-1)) for row in table]


def _tight_powers(degrees: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """r and c with rᵢ + cⱼ ≥ dᵢⱼ, and equality on a transversal, for a CSR matrix that holds d + 1."""
    n = degrees.shape[0]
    # The matching of SciPy 1.13 takes no wider indices.
    rows, columns = (index.astype(np.int32) for index in (host.row_numbers(degrees.indptr), degrees.indices))
    r, c = degrees.max(axis=1).toarray().ravel().astype(int) - 1, np.zeros(n, int)
    for _ in range(_MOST_ROUNDS):
        tight = r[rows] + c[columns] == degrees.data - 1
        graph = scipy.sparse.csr_array((np.ones(tight.sum(), bool), (rows[tight], columns[tight])), (n, n))
        partner = scipy.sparse.csgraph.maximum_bipartite_matching(graph, perm_type="row")  # of each column
        if (partner >= 0).all():
            return r, c
        # The rows that alternating paths reach from the unmatched ones have too few columns between them.
        free, usable = np.setdiff1d(np.arange(n), partner), tight & (partner[columns] >= 0)
        edges = np.r_[rows[usable], np.full(len(free), n)], np.r_[partner[columns[usable]], free]
        paths = scipy.sparse.csr_array((np.ones(len(edges[0]), bool), edges), (n + 1, n + 1))
        reached = np.zeros(n + 1, bool)
        reached[scipy.sparse.csgraph.breadth_first_order(paths, n, return_predecessors=False)] = True
        r[reached[:n]] -= 1
        c[np.unique(columns[tight & reached[rows]])] += 1
    return None


def _powers(T: SplitForm, degrees: list[int]) -> tuple[np.ndarray, np.ndarray] | None:
    space = T.space
    own = host.diagonal_rows(np.zeros(space.local, int), space.layout)
    for term, degree in zip(T.terms.stored, degrees, strict=True):
        own = own.maximum((term.rows() != 0) * (degree + 1))
    parts, powers = space.comm.gather(own), None
    with space.comm.guard():
        if parts:
            (whole := host.stack_rows(parts)).eliminate_zeros()
            powers = _tight_powers(whole)
    return space.comm.broadcast(powers)


def plain_reversal(T: SplitForm, tables: dict[float, np.ndarray]) -> dict[float, Series]:
    """With one power for all rows. `tables` has the coefficients of qT for each delay, term and power."""
    degree = max(_degrees(tables[0.0]))

    def matrix(column: np.ndarray) -> ShiftedMatrix:
        kept = np.flatnonzero(column)
        return ShiftedMatrix(TermSet([T.terms.terms[i] for i in kept], T.space), column[kept])

    return {
        tau: {degree - power: matrix(column) for power, column in enumerate(table.T) if column.any()}
        for tau, table in tables.items()
    }


def structured_reversal(T: SplitForm, tables: dict[float, np.ndarray]) -> dict[float, Series] | None:
    """With the powers that the pattern of the undelayed part calls for, if there are any. T must be assembled."""
    if (powers := _powers(T, _degrees(tables[0.0]))) is None:
        return None
    space, sums = T.space, dict[tuple[float, int], Any]()
    for i, term in enumerate(T.terms.stored):
        rows = term.rows()
        offsets = powers[0][host.row_numbers(rows.indptr, space.layout.start)] + powers[1][rows.indices]
        for offset in sorted(set().union(*space.comm.allgather(set(np.unique(offsets[rows.data != 0]).tolist())))):
            part = scipy.sparse.csr_array((rows.data * (offsets == offset), rows.indices, rows.indptr), rows.shape)
            for tau, table in tables.items():
                for power in np.flatnonzero(table[i]).tolist():
                    key, product = (tau, offset - power), table[i, power] * part
                    sums[key] = sums[key] + product if key in sums else product
    series: dict[float, Series] = {tau: {} for tau in tables}
    for (tau, k), rows in sums.items():
        series[tau][k] = ShiftedMatrix(TermSet([from_rows(host.canonical(rows), space)], space), [1])
    return series


def whole_terms(T: SplitForm) -> np.ndarray:
    """The terms of a small T as dense matrices, on every rank."""
    space = T.space
    units = space.own_rows(np.eye(T.n))
    return np.array([space.gather(term.apply_block(space.xp.asfortranarray(units))) for term in T.terms.terms])
