"""cuDSS: the sparse direct solver of the CUDA backend, on one GPU or many."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.meter import count, fall_back, phase
from gpunep.distributed import rows as host
from gpunep.distributed.pattern import Pattern
from gpunep.distributed.space import Space, conjugate
from gpunep.errors import ArgumentError, BackendError, OutOfDeviceMemoryError, check_flag
from gpunep.linear.direct.checked import Checked, Strategy
from gpunep.linear.matrix import RowMatrix, ShiftedMatrix
from gpunep.linear.protocol import BLOCK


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
        self._current: set[bool] = set()  # the sides whose factors are those of the present matrix
        self._ordering = matrix.ordering
        self.takes_blocks = matrix.space.comm.size == 1  # the layout of a distributed block is not documented
        self.best_block = BLOCK if self.takes_blocks else 1

    def _operands(self, transposed: bool) -> tuple[Pattern, Array]:
        matrix = self._matrix
        if not transposed:
            return matrix.pattern, matrix.values()
        count("factorizations")
        count("factorizations for the transpose")
        pattern, space = matrix.pattern, matrix.space
        if space.comm.size > 1:
            rows = host.transpose(matrix.local_rows(), space.layout)
            return Pattern(rows.indptr, rows.indices, space), space.backend.to_device(np.asarray(rows.data))
        places = host.transpose(pattern.with_values(np.arange(pattern.entries)), space.layout)
        return Pattern(places.indptr, places.indices, space), matrix.values()[space.backend.to_device(places.data)]

    def _factorized(self, transposed: bool) -> Any:
        from gpunep.linear.direct.cuda.cudss_handle import Handle

        if transposed not in self._current:
            pattern, values = self._operands(transposed)
            if transposed not in self._handles:
                with phase("analyse"):
                    self._handles[transposed] = Handle(pattern, values, self._kind, self._pivoting, bool(self._hybrid))
                    self._handles[transposed].analyse(values, self._ordering)
            with phase("factorize"):
                self._handles[transposed].factorize(values)
            self._current.add(transposed)
        return self._handles[transposed]

    def _with_memory(self, work: Callable[[], Any]) -> Any:
        """If the device runs out, in whichever phase, start again with the factors on the host."""
        try:
            return work()
        except BaseException as error:
            self.release()
            # cuDSS refuses the orderings of global pivoting in hybrid memory mode.
            if not isinstance(error, OutOfDeviceMemoryError) or self._hybrid is not None or self._pivoting == "global":
                raise
            self._hybrid = True
            count("hybrid_memory")
            fall_back("to hybrid memory", "the factors of T(σ) do not fit the device")
        return self._with_memory(work)

    def factorize(self, matrix: RowMatrix) -> None:
        self._matrix, self._current = matrix, set()
        self.perturbed_pivots = self._with_memory(lambda: self._factorized(False).perturbed_pivots)

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        if not adjoint or self._matrix.hermitian:
            return self._with_memory(lambda: self._factorized(False).solve(b))
        return conjugate(self._with_memory(lambda: self._factorized(not self._matrix.symmetric).solve(conjugate(b))))

    def release(self) -> None:
        self._current.clear()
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

    def strategies(self, matrix: ShiftedMatrix) -> list[Strategy]:
        def strategy(name: str, pivoting: str, **traits: Any) -> Strategy:
            analyse = partial(_Factors, pivoting, self.hybrid_memory)
            return Strategy(name, analyse, replaces_pivots=True, on_device=True, **traits)

        strategies = [strategy("cudss", "local", orders="once"), strategy("cudss with matching", "matching")]
        if not self.hybrid_memory:
            strategies.append(strategy("cudss with global pivoting", "global"))
        if matrix.space.comm.size > 1 and self.multi_node is not False:
            obstacle = multi_node_obstacle(matrix.space)
            if obstacle and self.multi_node:
                raise BackendError(f"cuDSS cannot run in multi-node mode: {obstacle}")
            if not obstacle:  # it has neither matching nor global pivoting, so an escalation gathers
                strategies.insert(0, strategy("cudss multi-node", "local", distributed=True))
        return strategies

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        require_cuda(matrix, "cudss")
        return Checked(matrix, self.strategies(matrix))
