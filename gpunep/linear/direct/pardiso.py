"""Intel MKL's PARDISO, on as many threads as NumPy's BLAS has."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import scipy.sparse.csgraph

from gpunep.backends.meter import phase
from gpunep.distributed.pattern import Pattern
from gpunep.distributed.rows import row_numbers
from gpunep.errors import check_choice
from gpunep.linear.direct import mkl
from gpunep.linear.direct.checked import Checked, HostFactors, Strategy
from gpunep.linear.direct.superlu import PIVOTING
from gpunep.linear.matrix import RowMatrix, ShiftedMatrix

# Indices into iparm, counted from zero.
_ORDERING, _PERMUTATION, _PIVOT_EXPONENT, _SCALING = 1, 4, 9, 10
_TRANSPOSE, _MATCHING, _PERTURBED, _BUNCH_KAUFMAN = 11, 12, 13, 20
_GIVEN, _RETURNED = 1, 2  # the permutation


def has_large_separators(pattern: Pattern) -> bool:
    """Whether nested dissection will repay its cost, as on 3-D meshes and the largest 2-D ones.

    A level of a breadth-first search is a separator, and factorizing it costs its size cubed.
    """
    graph = pattern.with_values(np.ones(len(pattern.indices)))
    start = int(np.diff(pattern.indptr).argmax())
    order, parents = scipy.sparse.csgraph.breadth_first_order(graph, start)
    node, depth = order[-1], 1
    while node != start:
        node, depth = parents[node], depth + 1
    return (len(order) / depth) ** 3 > 50 * graph.nnz


class _Factors(HostFactors):
    def __init__(self, ordering: str, pivots: Literal["diagonal", "blocks", "matching"], matrix: RowMatrix) -> None:
        super().__init__(matrix)
        matching = pivots == "matching"
        pattern, real = matrix.pattern, matrix.dtype.kind == "f"
        indptr, indices = pattern.indptr, pattern.indices
        self._symmetric, self._matching, self._ordering = matrix.symmetric and not matching, matching, matrix.ordering
        self._upper: np.ndarray | slice = slice(None)
        if self._symmetric:
            self._upper = np.flatnonzero(indices >= row_numbers(indptr))
            indptr, indices = np.searchsorted(self._upper, indptr), indices[self._upper]
        settings = {_PIVOT_EXPONENT: 15, _SCALING: int(matching), _MATCHING: int(matching)}
        settings[_BUNCH_KAUFMAN] = int(pivots != "diagonal")
        known = None if matching else self._ordering.permutation
        if known is None:
            dissect = ordering == "nested_dissection" or (ordering == "auto" and has_large_separators(pattern))
            settings |= {_ORDERING: 2 * dissect, _PERMUTATION: 0 if matching else _RETURNED}
        kind = (-2 if real else 6) if self._symmetric else (11 if real else 13)
        self.factors = mkl.Handle(kind, indptr, indices, settings)
        if known is not None:
            self.factors.iparm[_PERMUTATION], self.factors.permutation = _GIVEN, known
        self._analysed, self.perturbed_pivots = False, 0

    def factorize(self, matrix: RowMatrix) -> None:
        handle = self.factors
        handle.values, handle.iparm[_TRANSPOSE] = (
            np.ascontiguousarray(self.backend.to_host(matrix.values())[self._upper]),
            0,
        )
        if not self._analysed:
            with phase("analyse"):
                handle.run(mkl.ANALYSE)
            # A matching depends on the values, so it is found anew each time.
            self._analysed = not self._matching
            self._ordering.permutation = handle.permutation if self._analysed else None
        handle.run(mkl.FACTORIZE)
        self.perturbed_pivots = int(handle.iparm[_PERTURBED])

    def solve_on_host(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        b = np.asfortranarray(b.conj() if adjoint else b)
        x = np.empty_like(b)
        self.factors.iparm[_TRANSPOSE] = 2 * (adjoint and not self._symmetric)
        self.factors.run(mkl.SOLVE, b, x)
        return x.conj() if adjoint else x

    def release(self) -> None:
        if self.factors is not None:
            self.factors.release()
        self.factors = None


@dataclass(frozen=True)
class Pardiso:
    """Supernodal LU or LDLᵀ on the host. On several ranks it gathers the matrix to one.

    `ordering` is "auto", "minimum_degree" or "nested_dissection".
    """

    ordering: str = "auto"

    def __post_init__(self) -> None:
        check_choice("ordering", self.ordering, ("auto", "minimum_degree", "nested_dissection"))

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        plain = Strategy("pardiso", partial(_Factors, self.ordering, "blocks"), orders="once")
        quick = Strategy("pardiso", partial(_Factors, self.ordering, "diagonal"), orders="once", refines=False)
        matched = Strategy("pardiso with matching", partial(_Factors, self.ordering, "matching"))
        # Without 2 × 2 pivots a real solve takes a third less, and a complex one longer.
        suits = matrix.assembled and matrix.symmetric and matrix.dtype.kind == "f"
        return Checked(matrix, [quick] * suits + [plain, matched, PIVOTING])
