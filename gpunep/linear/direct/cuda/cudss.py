"""cuDSS: the sparse direct solver of the CUDA backend, on one GPU or many."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.meter import count, phase
from gpunep.distributed import rows as host
from gpunep.distributed.space import Space, conjugate
from gpunep.errors import ArgumentError, BackendError, OutOfDeviceMemoryError, check_flag
from gpunep.linear.direct.checked import Checked, Strategy
from gpunep.linear.matrix import Pattern, RowMatrix, ShiftedMatrix


def require_cuda(matrix: RowMatrix, solver: str) -> None:
    if matrix.space.backend.name != "cuda":
        raise ArgumentError(f"the linear solver {solver} needs the CUDA backend, but the problem is on the CPU")


def multi_node_obstacle(space: Space) -> str:
    """Why cuDSS cannot run over these ranks, or nothing if it can."""
    from mpi4py import MPI

    if MPI.get_vendor()[0] != "Open MPI":
        return "its communication layers link Open MPI, and this is " + MPI.get_vendor()[0]
    if space.transport.name not in ("nccl", "cuda-aware-mpi"):
        return "it needs NCCL with one GPU a rank, or CUDA-aware MPI"
    return ""


class _Factors:
    """The factors of T and, once a general T is asked for an adjoint solve, of Tᵀ: cuDSS 0.8 has none."""

    def __init__(self, pivoting: str, hybrid: bool | None, matrix: RowMatrix) -> None:
        self._pivoting, self._hybrid = pivoting, hybrid
        # Matching and global pivoting permute rows apart from columns, which gives up symmetry.
        structured = "SYMMETRIC" if matrix.symmetric else "HERMITIAN" if matrix.hermitian else "GENERAL"
        self._kind = structured if pivoting == "local" else "GENERAL"
        self._handles: dict[bool, Any] = {}
        self._matrix, self._transpose_is_current = matrix, False
        self._prepare(False, matrix.pattern, matrix.values(), factorize=False)

    def _prepare(self, transposed: bool, pattern: Pattern, values: Array, factorize: bool = True) -> None:
        from gpunep.linear.direct.cuda.cudss_handle import Handle

        while True:
            try:
                if transposed not in self._handles:
                    with phase("analyse"):
                        self._handles[transposed] = Handle(
                            pattern, values, self._kind, self._pivoting, bool(self._hybrid)
                        )
                        self._handles[transposed].analyse(values)
                if factorize:
                    self._handles[transposed].factorize(values)
                return
            except BaseException as error:
                if transposed in self._handles:
                    self._handles.pop(transposed).release()
                if not isinstance(error, OutOfDeviceMemoryError) or self._hybrid is not None:
                    raise
                self._hybrid = True
                count("hybrid_memory")

    def factorize(self, matrix: RowMatrix) -> None:
        self._matrix, self._transpose_is_current = matrix, False
        self._prepare(False, matrix.pattern, matrix.values())
        self.perturbed_pivots = self._handles[False].perturbed_pivots

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        matrix = self._matrix
        if not adjoint or matrix.hermitian:
            return self._handles[False].solve(b)
        if not matrix.symmetric and not self._transpose_is_current:
            with phase("factorize"):
                rows = host.transpose(matrix.local_rows(), matrix.space.layout)
                values = matrix.space.backend.to_device(np.asarray(rows.data))
                self._prepare(True, Pattern(rows.indptr, rows.indices, matrix.space), values)
            count("factorizations")
            self._transpose_is_current = True
        return conjugate(self._handles[not matrix.symmetric].solve(conjugate(b)))

    def release(self) -> None:
        while self._handles:
            self._handles.popitem()[1].release()


@dataclass(frozen=True)
class CuDSS:
    """Sparse LU, LDLᵀ or LDLᴴ on the device.

    `multi_node` factorizes over all ranks (None: where possible); otherwise the matrix is gathered to one.
    `hybrid_memory` keeps the factors in host memory (None: after the device has run out).
    """

    multi_node: bool | None = None
    hybrid_memory: bool | None = None

    def __post_init__(self) -> None:
        for name in ("multi_node", "hybrid_memory"):
            if getattr(self, name) is not None:
                check_flag(name, getattr(self, name))

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        require_cuda(matrix, "cudss")
        names = {"local": "cudss", "matching": "cudss with matching", "global": "cudss with global pivoting"}
        strategies = [Strategy(name, partial(_Factors, how, self.hybrid_memory)) for how, name in names.items()]
        if matrix.space.comm.size > 1 and self.multi_node is not False:
            obstacle = multi_node_obstacle(matrix.space)
            if obstacle and self.multi_node:
                raise BackendError(f"cuDSS cannot run in multi-node mode: {obstacle}")
            if not obstacle:
                # Multi-node mode has neither matching nor global pivoting, so an escalation gathers.
                strategies[0] = Strategy("cudss multi-node", strategies[0].analyse, distributed=True)
        # cuDSS replaces pivots below an absolute threshold, so the scale of T matters.
        return Checked(matrix, strategies, always_scale=True)
