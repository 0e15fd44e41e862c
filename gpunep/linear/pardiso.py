"""Intel MKL's PARDISO, from the wheel py-mkl-pardiso."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse.csgraph

from gpunep.distributed.rows import row_numbers
from gpunep.errors import BackendError, LinearSolveError, SingularMatrixError, check_choice
from gpunep.linear.checked import Checked, HostFactors, Strategy
from gpunep.linear.matrix import Pattern, RowMatrix, ShiftedMatrix
from gpunep.linear.superlu import PIVOTING

# Indices into iparm, counted from zero.
_ORDERING, _PIVOT_EXPONENT, _SCALING, _TRANSPOSE, _MATCHING, _PERTURBED, _BUNCH_KAUFMAN = (
    1,
    9,
    10,
    11,
    12,
    13,
    20,
)
_SOLVE_PHASE = 33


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
    def __init__(self, ordering: str, matching: bool, matrix: RowMatrix) -> None:
        super().__init__(matrix)
        try:
            # The public wrapper checks each row in Python, which takes longer than the factorization.
            from pymklpardiso._mkl_pardiso import PardisoSolver
        except ImportError as error:
            raise BackendError(
                "PARDISO is not installed; install gpunep[pardiso] (Linux on x86-64 only)"
            ) from error
        pattern, real = matrix.pattern, matrix.dtype.kind == "f"
        indptr, indices = pattern.indptr, pattern.indices
        self.symmetric = matrix.symmetric and not matching
        self._upper: np.ndarray | slice = slice(None)
        if self.symmetric:
            rows = row_numbers(indptr)
            self._upper = np.flatnonzero(indices >= rows)
            indptr, indices = np.searchsorted(self._upper, indptr), indices[self._upper]
        dissect = ordering == "nested_dissection" or (ordering == "auto" and has_large_separators(pattern))
        self.factors = PardisoSolver((-2 if real else 6) if self.symmetric else (11 if real else 13), 0)
        settings = {
            _ORDERING: 2 * dissect,
            _PIVOT_EXPONENT: 15,
            _BUNCH_KAUFMAN: 1,
            _SCALING: matching,
            _MATCHING: matching,
        }
        for index, value in settings.items():
            self.factors.set_iparm(index, int(value))
        self.factors.set_pattern(indptr, indices, matrix.shape[0], False)
        self._matching, self._analysed, self.perturbed_pivots = matching, False, 0

    def factorize(self, matrix: RowMatrix) -> None:
        values = self.backend.to_host(matrix.values())[self._upper]
        try:
            # A matching depends on the values, so it is found anew each time.
            (self.factors.refactor_values if self._analysed and not self._matching else self.factors.factor)(
                values
            )
        except RuntimeError as error:
            if "-2" in str(error):
                raise BackendError(
                    "out of host memory for PARDISO's factors; use mumps or an iterative solver"
                ) from error
            raise (SingularMatrixError if "-4" in str(error) else LinearSolveError)(
                f"PARDISO: {error}"
            ) from error
        self._analysed = True
        self.perturbed_pivots = int(self.factors.get_iparm_value(_PERTURBED))

    def solve_on_host(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        x = np.empty(len(b), b.dtype)
        if not self.symmetric and self.factors.get_iparm_value(_TRANSPOSE) != 2 * adjoint:
            self.factors.set_iparm(_TRANSPOSE, 2 * adjoint)
            self._analysed = False  # the wrapper forgets its analysis whenever a setting changes
        self.factors.run_phase_into(_SOLVE_PHASE, np.ascontiguousarray(b.conj() if adjoint else b), x)
        return x.conj() if adjoint else x

    def release(self) -> None:
        if self.factors is not None:
            self.factors.release()
        super().release()


@dataclass(frozen=True)
class Pardiso:
    """Supernodal LU or LDLᵀ on the host. On several ranks it gathers the matrix to one.

    `ordering` is "auto", "minimum_degree" or "nested_dissection".
    """

    ordering: str = "auto"

    def __post_init__(self) -> None:
        check_choice("ordering", self.ordering, ("auto", "minimum_degree", "nested_dissection"))

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        plain = Strategy("pardiso", partial(_Factors, self.ordering, False))
        matched = Strategy("pardiso with matching", partial(_Factors, self.ordering, True))
        return Checked(matrix, [plain, matched, PIVOTING])
