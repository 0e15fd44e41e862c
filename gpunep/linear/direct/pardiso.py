"""Intel MKL's PARDISO, from the wheel py-mkl-pardiso."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse.csgraph

from gpunep.backends.meter import count, phase
from gpunep.distributed.rows import row_numbers
from gpunep.errors import BackendError, LinearSolveError, SingularMatrixError, check_choice
from gpunep.linear.direct.checked import Checked, HostFactors, Strategy
from gpunep.linear.direct.superlu import PIVOTING
from gpunep.linear.matrix import Pattern, RowMatrix, ShiftedMatrix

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
    """The wrapper drops its factors when a setting changes, so solves with Tᵀ take a second set."""

    def __init__(self, ordering: str, matching: bool, matrix: RowMatrix) -> None:
        super().__init__(matrix)
        pattern, real = matrix.pattern, matrix.dtype.kind == "f"
        self._indptr, self._indices = pattern.indptr, pattern.indices
        self._symmetric, self._hermitian = matrix.symmetric and not matching, matrix.hermitian
        self._upper: np.ndarray | slice = slice(None)
        if self._symmetric:
            self._upper = np.flatnonzero(pattern.indices >= row_numbers(pattern.indptr))
            self._indptr, self._indices = (
                np.searchsorted(self._upper, pattern.indptr),
                pattern.indices[self._upper],
            )
        dissect = ordering == "nested_dissection" or (ordering == "auto" and has_large_separators(pattern))
        self._kind = (-2 if real else 6) if self._symmetric else (11 if real else 13)
        self._settings = {_ORDERING: 2 * dissect, _PIVOT_EXPONENT: 15, _BUNCH_KAUFMAN: 1}
        self._settings |= {_SCALING: matching, _MATCHING: matching}
        self.factors, self._current, self.perturbed_pivots = {}, set[bool](), 0

    def _factorize(self, transposed: bool) -> None:
        # A matching depends on the values, so it is found anew each time.
        analysed = transposed in self.factors and not self._settings[_MATCHING]
        if transposed not in self.factors:
            try:
                # The public wrapper checks each row in Python, which takes longer than the factorization.
                from pymklpardiso._mkl_pardiso import PardisoSolver
            except ImportError as error:
                raise BackendError("PARDISO is not installed; install gpunep[pardiso] (Linux on x86-64)") from error
            self.factors[transposed] = solver = PardisoSolver(self._kind, 0)
            for index, value in (self._settings | {_TRANSPOSE: 2 * transposed}).items():
                solver.set_iparm(index, int(value))
            solver.set_pattern(self._indptr, self._indices, len(self._indptr) - 1, False)
        solver = self.factors[transposed]
        try:
            (solver.refactor_values if analysed else solver.factor)(self._values)
        except RuntimeError as error:
            self.factors.pop(transposed).release()
            if re.search(r"-[29]\b", str(error)):
                raise BackendError("out of host memory for PARDISO's factors; use an iterative solver") from error
            raise (SingularMatrixError if re.search(r"-[47]\b", str(error)) else LinearSolveError)(
                f"PARDISO: {error}"
            ) from error
        self._current.add(transposed)
        self.perturbed_pivots = int(solver.get_iparm_value(_PERTURBED))

    def factorize(self, matrix: RowMatrix) -> None:
        self._values = self.backend.to_host(matrix.values())[self._upper]
        self._current.clear()
        self._factorize(False)

    def solve_on_host(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        flip = adjoint and not self._hermitian
        transposed = flip and not self._symmetric
        if transposed not in self._current:
            with phase("factorize"):
                count("factorizations")
                self._factorize(transposed)
        x = np.empty(len(b), b.dtype)
        self.factors[transposed].solve_into(np.ascontiguousarray(b.conj() if flip else b), x)
        return x.conj() if flip else x

    def release(self) -> None:
        while self.factors:
            self.factors.popitem()[1].release()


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
