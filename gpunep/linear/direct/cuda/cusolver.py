"""cuSOLVER's dense LU."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.errors import SingularMatrixError, filtering
from gpunep.linear.direct.checked import Checked, Strategy
from gpunep.linear.direct.cuda.cudss import require_cuda
from gpunep.linear.direct.lapack import signed_pivots
from gpunep.linear.matrix import RowMatrix, ShiftedMatrix
from gpunep.linear.protocol import BLOCK, LinearSolver


class _Factors:
    takes_blocks, best_block = True, BLOCK

    def __init__(self, matrix: RowMatrix) -> None:
        self.space = matrix.space
        self._status = self.space.xp.zeros(1, np.int32)
        self._factors: Any = None

    def factorize(self, matrix: RowMatrix) -> None:
        from cupyx.scipy.linalg import lu_factor

        n, self._factors = self.space.size, None
        with (
            self.space.backend.allocating(f"a dense matrix of order {n}", "use cudss"),
            filtering("ignore", RuntimeWarning),  # a singular matrix only warns; it is raised below
        ):
            factors, pivots = lu_factor(matrix.pattern.dense(matrix.values()), overwrite_a=True, check_finite=False)
        if not (abs(factors.diagonal()) > 0).all():
            raise SingularMatrixError("T(σ) is singular")
        self._factors = factors, pivots + 1  # cuSOLVER counts rows from one

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        """getrs is called directly, since CuPy's lu_solve waits for the device on every call."""
        import cupy

        factors, pivots = self._factors
        n, x, real = self.space.size, b.copy("F"), factors.dtype.kind == "f"
        cublas, cusolver = cupy.cuda.cublas, cupy.cuda.cusolver
        operation = cublas.CUBLAS_OP_N if not adjoint else cublas.CUBLAS_OP_T if real else cublas.CUBLAS_OP_C
        (cusolver.dgetrs if real else cusolver.zgetrs)(
            cupy.cuda.device.get_cusolver_handle(), operation, n, x.size // n, factors.data.ptr, n,
            pivots.data.ptr, x.data.ptr, n, self._status.data.ptr,
        )  # fmt: skip
        return x

    def pivots(self) -> np.ndarray:
        factors, rows = self._factors
        return signed_pivots(*map(self.space.backend.to_host, (factors.diagonal(), rows - 1)))

    def release(self) -> None:
        self._factors = None


@dataclass(frozen=True)
class CuSolver(LinearSolver):
    """Dense LU with partial pivoting on the device. On several ranks it gathers the matrix to one.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.linear.CuSolver()
    CuSolver()
    """

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        require_cuda(matrix, "cusolver")
        return Checked(matrix, [Strategy("cusolver", _Factors, orders="never", pivots="signed")])
