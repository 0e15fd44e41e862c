"""SciPy's SuperLU."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from gpunep.errors import SingularMatrixError
from gpunep.linear.direct.checked import Checked, HostFactors, Strategy
from gpunep.linear.matrix import RowMatrix, ShiftedMatrix
from gpunep.linear.protocol import LinearSolver


def has_symmetric_pattern(rows: Any) -> bool:
    """Whether most entries have a partner, and the diagonal can supply the pivots."""
    marks = scipy.sparse.csr_array((np.ones(rows.nnz, bool), rows.indices, rows.indptr), rows.shape)
    return bool(marks.multiply(marks.T).nnz >= 0.8 * rows.nnz and rows.diagonal().all())


def superlu(rows: Any, symmetric_mode: bool, routine: Any = scipy.sparse.linalg.splu, **options: Any) -> Any:
    """In symmetric mode the ordering is that of A + Aᵀ, and pivots stay on the diagonal if they can."""
    if symmetric_mode:
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 1e-3,
            "options": {"SymmetricMode": True},
        } | options
    columns = rows.tocsc()
    arrays = (columns.data, columns.indices.astype(np.int32), columns.indptr.astype(np.int32))
    try:
        return routine(scipy.sparse.csc_array(arrays, rows.shape), **options)
    except RuntimeError as error:
        if "alloc" in str(error).lower():
            raise MemoryError(str(error)) from error
        raise SingularMatrixError("T(σ) is singular") from error


def _is_odd(permutation: np.ndarray) -> bool:
    n = len(permutation)
    cycles = scipy.sparse.csr_array((np.ones(n), permutation, np.arange(n + 1)), (n, n))
    return bool((n - scipy.sparse.csgraph.connected_components(cycles, directed=False)[0]) % 2)


class _Factors(HostFactors):
    def __init__(self, cautious: bool, matrix: RowMatrix) -> None:
        super().__init__(matrix)
        self.symmetric_mode = not cautious and has_symmetric_pattern(matrix.local_rows())
        self._ordering, self._order = matrix.needs.ordering, None

    def factorize(self, matrix: RowMatrix) -> None:
        """SciPy cannot be handed an ordering, so a known one is applied to the matrix."""
        self.factors, self._order, rows = None, self._ordering.permutation, matrix.local_rows()
        with self.backend.allocating("SuperLU's factors", "use pardiso, mumps or an iterative solver"):
            if self._order is None:
                self.factors = superlu(rows, self.symmetric_mode)
                self._ordering.permutation = np.argsort(self.factors.perm_c)
            else:
                self.factors = superlu(rows[self._order][:, self._order], self.symmetric_mode, permc_spec="NATURAL")

    def solve_on_host(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        if self._order is None:
            return super().solve_on_host(b, adjoint)
        x = np.empty_like(b)
        x[self._order] = super().solve_on_host(b[self._order], adjoint)
        return x

    def pivots(self) -> np.ndarray:
        flipped = _is_odd(self.factors.perm_r) != _is_odd(self.factors.perm_c)
        return np.append(self.factors.U.diagonal(), -1 if flipped else 1)


PIVOTING = Strategy("superlu with partial pivoting", partial(_Factors, True), orders="once", pivots="signed")


@dataclass(frozen=True)
class SuperLU(LinearSolver):
    """SciPy's sparse LU on the host. On several ranks it gathers the matrix to one.

    Examples
    --------
    >>> import gpunep
    >>> solver = gpunep.linear.SuperLU()
    >>> len(gpunep.solve(gpunep.gallery.delay(12, dim=2), nev=2, linear_solver=solver))
    2
    """

    _gives_pivots = True

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        return Checked(
            matrix, [Strategy("superlu", partial(_Factors, False), orders="once", pivots="signed"), PIVOTING]
        )
