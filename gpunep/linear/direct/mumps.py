"""MUMPS, through PyMUMPS: the distributed direct solver of the CPU backend."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass

import numpy as np

from gpunep.backends import Array
from gpunep.distributed.rows import row_numbers
from gpunep.errors import BackendError, LinearSolveError, SingularMatrixError
from gpunep.linear.direct.checked import Checked, Strategy
from gpunep.linear.direct.gather import Funnel
from gpunep.linear.direct.orderings import Ordering
from gpunep.linear.direct.superlu import PIVOTING
from gpunep.linear.matrix import RowMatrix, ShiftedMatrix
from gpunep.linear.protocol import LinearSolver

_ANALYSE, _FACTORIZE, _SOLVE = 1, 2, 3
_ORDERING, _FORWARD, _WORKSPACE, _DISTRIBUTION, _ANALYSIS = 7, 9, 14, 18, 28  # ICNTL
_GIVEN, _SEQUENTIAL = 1, 1
_WORKSPACE_ERRORS = (-8, -9, -17, -20)


class _Factors:
    takes_blocks = True

    def __init__(self, matrix: RowMatrix) -> None:
        space, pattern = matrix.space, matrix.pattern
        with space.comm.guard():
            try:
                import mumps
                from mpi4py import MPI

                context = mumps.DMumpsContext if matrix.dtype.kind == "f" else mumps.ZMumpsContext
            except (ImportError, AttributeError) as error:
                raise BackendError("MUMPS is not installed; install libmumps-dev and then gpunep[mumps]") from error
        self.backend, self._funnel = space.backend, Funnel(space, space.layout)
        rows = row_numbers(pattern.indptr, space.layout.start)
        self._kept = np.flatnonzero(pattern.indices >= (rows if matrix.symmetric else 0))
        self._context = context(sym=2 * matrix.symmetric, comm=space.comm.mpi or MPI.COMM_SELF)
        self._context.set_silent()
        self._context.set_shape(space.size)
        self._context.set_icntl(_DISTRIBUTION, 3)
        one_based = (np.asarray(index[self._kept] + 1, np.int32) for index in (rows, pattern.indices))
        self._context.set_distributed_assembled_rows_cols(*one_based)
        self._set_values(matrix)
        try:
            self._analyse(matrix.needs.ordering, space.size)
        except BaseException:
            self.release()
            raise

    def _analyse(self, ordering: Ordering, n: int) -> None:
        """Only rank 0 holds the permutation."""
        structure, self._given = self._context.id, ordering.permutation
        if self._given is not None:
            structure.perm_in = self._context.cast_array(self._given)
            self._context.set_icntl(_ORDERING, _GIVEN)
            self._context.set_icntl(_ANALYSIS, _SEQUENTIAL)
        self._run(_ANALYSE)
        if self._funnel.root and self._given is None:
            ordering.permutation = np.array((ctypes.c_int32 * n).from_address(structure.sym_perm))

    def _set_values(self, matrix: RowMatrix) -> None:
        self._context.set_distributed_assembled_values(self.backend.to_host(matrix.values())[self._kept])

    def _run(self, job: int) -> None:
        """MUMPS gives every rank the same status, so they all raise alike."""
        while True:
            try:
                self._context.run(job)
                return
            except RuntimeError as error:
                status, spare = self._context.get_infog(1), self._context.get_icntl(_WORKSPACE)
                if status in _WORKSPACE_ERRORS and spare < 5000:
                    self._context.set_icntl(_WORKSPACE, 2 * spare + 20)
                elif status in (-5, -7, -13):
                    raise BackendError("out of host memory for MUMPS's factors; use more nodes") from error
                else:
                    kind = SingularMatrixError if status in (-6, -10) else LinearSolveError
                    raise kind(f"MUMPS failed with INFOG(1) = {status}") from error

    def factorize(self, matrix: RowMatrix) -> None:
        self._set_values(matrix)
        self._run(_FACTORIZE)

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        whole = self.backend.to_host(self._funnel.collect(b.conj() if adjoint else b))
        if self._funnel.root:
            structure = self._context.id
            structure.nrhs, structure.lrhs = whole.size // len(whole), len(whole)
            self._columns = whole.ravel("F")  # a view, which MUMPS overwrites
            structure.rhs = self._context.cast_array(self._columns)
        self._context.set_icntl(_FORWARD, int(not adjoint))
        self._run(_SOLVE)
        x = self._funnel.spread(self.backend.to_device(whole))
        return x.conj() if adjoint else x

    def release(self) -> None:
        self._context.destroy()


@dataclass(frozen=True)
class MUMPS(LinearSolver):
    """Multifrontal LU or LDLᵀ over all ranks, on the host.

    The matrix stays distributed, and the vectors pass through rank 0. It needs the extra ``mumps``.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.linear.MUMPS()
    MUMPS()
    """

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        cause = "the factors of MUMPS failed their check"
        return Checked(matrix, [Strategy("mumps", _Factors, distributed=True, orders="once"), PIVOTING], cause)
