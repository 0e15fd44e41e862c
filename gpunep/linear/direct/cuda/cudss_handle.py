"""One cuDSS factorization: its handle, descriptors and buffers, through nvmath's bindings."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import cupy
import numpy as np
from cuda.pathfinder import load_nvidia_dynamic_lib
from nvmath.bindings import cudss

from gpunep.backends import Array
from gpunep.backends.meter import count, fall_back
from gpunep.distributed.pattern import Pattern
from gpunep.errors import LinearSolveError, OutOfDeviceMemoryError
from gpunep.linear.direct.orderings import Ordering

# In hybrid memory mode cuDSS would take the whole device. It leaves room for so many complex vectors, the basis
# and its work vectors, or for half of what is free if that is less.
_SPARE_VECTORS = 200


def _layer(name: str) -> str:
    """The path of a plug-in that is installed beside the library."""
    return os.path.join(os.path.dirname(load_nvidia_dynamic_lib("cudss").abs_path or ""), f"libcudss_{name}.so.0")


class Handle:
    """cuDSS borrows every buffer and works asynchronously, so this object owns them all until `release`."""

    def __init__(self, pattern: Pattern, values: Array, kind: str, pivoting: str, hybrid: bool) -> None:
        self.space, self._pattern, self._hybrid = pattern.space, pattern, hybrid
        self._cleanup = ExitStack()
        self.release: Callable[[], Any] = weakref.finalize(self, self._cleanup.close)
        self._cells: list[np.ndarray] = []
        try:
            self._call("setting up", self._create, values, kind, pivoting, hybrid)
        except BaseException:
            self.release()
            raise
        self._analysed = False
        # A matching is computed from the values during the analysis.
        self._analysis_uses_values = pivoting == "matching"
        self._shares_ordering = pivoting == "local" and self.space.comm.size == 1

    def _call(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        with self.space.comm.guard():
            try:
                return function(*arguments)
            except (cudss.cuDSSError, MemoryError) as error:
                if isinstance(error, MemoryError) or error.status == cudss.Status.ALLOC_FAILED:
                    raise OutOfDeviceMemoryError(
                        f"out of device memory while cuDSS was {what} T(σ) of order {self.space.size}; "
                        "use CuDSS(hybrid_memory=True), more GPUs or an iterative solver"
                    ) from error
                raise LinearSolveError(f"cuDSS failed while {what} T(σ): {error}") from error

    def _own(self, resource: int, destroy: Callable[..., Any], *before: int) -> int:
        self._cleanup.callback(destroy, *before, resource)
        return resource

    def _configure(self, parameter: Any, value: int) -> None:
        cell = np.array([value], cudss.get_config_param_dtype(parameter))
        cudss.config_set(self._config, parameter, cell.ctypes.data, cell.nbytes)

    def _create(self, values: Array, kind: str, pivoting: str, hybrid: bool) -> None:
        space, pattern, n = self.space, self._pattern, self.space.size
        entries = sum(space.comm.allgather(pattern.entries))
        self._index = np.dtype(np.int32 if entries < 2**31 else np.int64)
        # One spare element keeps the pointers of a rank without rows from being null.
        self._values = cupy.zeros(len(values) + 1, values.dtype)
        self._indptr, self._indices = (
            cupy.concatenate([part.astype(self._index), cupy.zeros(1, self._index)]) for part in pattern.on_backend
        )
        self._blocks: dict[int, tuple[list[Array], list[int]]] = {}  # by width: x and b, and their descriptors
        buffers = [self._values, self._indptr, self._indices, self._blocks, self._cells]
        self._cleanup.callback(buffers.clear)

        self._handle = self._own(cudss.create(), cudss.destroy)
        transport: Any = space.transport
        if space.comm.size > 1:
            cudss.set_comm_layer(
                self._handle, _layer("commlayer_nccl" if transport.name == "nccl" else "commlayer_openmpi")
            )
        try:
            cudss.set_threading_layer(self._handle, _layer("mtlayer_gomp"))
        except cudss.cuDSSError:
            fall_back("to one thread in cuDSS's analysis", "its threading layer needs the system's libgomp.so.1")
        self._config = self._own(cudss.config_create(), cudss.config_destroy)
        self._data = self._own(cudss.data_create(self._handle), cudss.data_destroy, self._handle)
        if space.comm.size > 1:
            host = space.comm.mpi.handle
            device = transport.communicator.comm if transport.name == "nccl" else host
            for parameter, communicator in (
                (cudss.DataParam.COMM_HOST, host),
                (cudss.DataParam.COMM_DEVICE, device),
            ):
                # cuDSS keeps the address of a cell that holds the communicator.
                self._cells.append(np.array([communicator], np.uintp))
                cudss.data_set(self._handle, self._data, parameter, self._cells[-1].ctypes.data, self._cells[-1].nbytes)
        if pivoting == "matching":
            self._configure(cudss.ConfigParam.MATCHING_ALG, cudss.MatchingAlg.MAX_DIAG_PRODUCT)
        elif pivoting == "global":
            self._configure(cudss.ConfigParam.REORDERING_ALG, cudss.ReorderingAlg.COLAMD)
        if hybrid:
            self._configure(cudss.ConfigParam.HYBRID_MEMORY_MODE, 1)

        index = cudss.DataType.R_32I if self._index == np.int32 else cudss.DataType.R_64I
        self._scalar = cudss.DataType.R_64F if values.dtype.kind == "f" else cudss.DataType.C_64F
        matrix = cudss.matrix_create_csr(
            n, n, entries, self._indptr.data.ptr, 0, self._indices.data.ptr, self._values.data.ptr,
            index, index, self._scalar, cudss.MatrixType[kind], cudss.MatrixViewType.FULL, cudss.IndexBase.ZERO,
        )  # fmt: skip
        self._matrix = self._operand(matrix)
        self._block(1)

    def _operand(self, descriptor: int) -> int:
        self._own(descriptor, cudss.matrix_destroy)
        # This runs before that on release: nothing may be destroyed while the stream still uses it.
        self._cleanup.callback(lambda: cupy.cuda.get_current_stream().synchronize())
        if self.space.comm.size > 1:
            first, last = self.space.layout.start, self.space.layout.stop - 1  # the last row is inclusive
            cudss.matrix_set_distribution_row1d(descriptor, *((first, last) if self.space.local else (1, 0)))
        return descriptor

    def _block(self, width: int) -> tuple[list[Array], list[int]]:
        if width not in self._blocks:
            n, layout = self.space.size, cudss.Layout.COL_MAJOR
            buffers = [cupy.zeros(self.space.local * width + 1, self._values.dtype) for _ in range(2)]
            made = (cudss.matrix_create_dn(n, width, n, buffer.data.ptr, self._scalar, layout) for buffer in buffers)
            self._blocks[width] = buffers, [self._operand(descriptor) for descriptor in made]
        return self._blocks[width]

    def _execute(self, phase: Any, width: int = 1) -> None:
        cudss.set_stream(self._handle, cupy.cuda.get_current_stream().ptr)
        cudss.execute(self._handle, phase, self._config, self._data, self._matrix, *self._block(width)[1])

    def _read(self, parameter: Any, dtype: Any, size: int = 1) -> np.ndarray:
        cells, written = np.zeros(size, dtype), np.zeros(1, np.uintp)
        cudss.data_get(self._handle, self._data, parameter, cells.ctypes.data, cells.nbytes, written.ctypes.data)
        return cells

    def _own_ordering(self) -> list[np.ndarray]:
        """The permutation and its tree of separators, without which a factorization is far less parallel."""
        levels, written = np.zeros(1, np.int32), np.zeros(1, np.uintp)
        cudss.config_get(self._config, cudss.ConfigParam.ND_NLEVELS, levels.ctypes.data, 4, written.ctypes.data)
        return [
            self._read(cudss.DataParam.PERM_REORDER_ROW, self._index, self.space.size),
            self._read(cudss.DataParam.ND_PARTITION_TREE, self._index, 2 ** int(levels[0]) - 1),
        ]

    def _analyse(self, ordering: Ordering | None) -> None:
        known = None if ordering is None else ordering.permutation
        for parameter, part in zip((cudss.DataParam.USER_PERM, cudss.DataParam.USER_ND_PARTITION_TREE), known or ()):  # noqa: B905
            self._cells.append(part)
            cudss.data_set(self._handle, self._data, parameter, part.ctypes.data, part.nbytes)
        self._execute(cudss.Phase.ANALYSIS)
        if ordering is not None and known is None:
            count("analyses", ordering.withheld)
            ordering.withheld = True
            with suppress(cudss.cuDSSError):  # not every configuration gives its tree away
                ordering.permutation = self._own_ordering()
        if self._hybrid:
            free, least = (
                cupy.cuda.runtime.memGetInfo()[0],
                self._read(cudss.DataParam.HYBRID_DEVICE_MEMORY_MIN, np.int64),
            )
            spare = min(free // 2, _SPARE_VECTORS * 16 * self.space.local)
            self._configure(cudss.ConfigParam.HYBRID_DEVICE_MEMORY_LIMIT, max(int(least[0]), free - spare))

    def _factorize(self) -> None:
        self._execute(cudss.Phase.FACTORIZATION)
        self.perturbed_pivots = int(self._read(cudss.DataParam.NPIVOTS, self._index)[0])
        if status := int(self._read(cudss.DataParam.INFO, np.int32)[0]):
            raise LinearSolveError(f"cuDSS reported the device error {status} while factorizing T(σ)")

    def _solve(self, b: Array) -> Array:
        width = 1 if b.ndim == 1 else b.shape[1]
        solution, right = (buffer[:-1].reshape(b.shape, order="F") for buffer in self._block(width)[0])
        right[...] = b
        self._execute(cudss.Phase.SOLVE, width)
        return solution.copy("F")

    def analyse(self, values: Array, ordering: Ordering | None = None) -> None:
        """It takes the ordering if that is known, and otherwise leaves its own there."""
        self._values[:-1] = values
        # cuDSS allocates outside CuPy's pool, which must first give back what it does not use.
        cupy.get_default_memory_pool().free_all_blocks()
        self._call("analysing", self._analyse, ordering if self._shares_ordering else None)

    def factorize(self, values: Array) -> None:
        if self._analysed and self._analysis_uses_values:
            self.analyse(values)
        self._analysed = True
        self._values[:-1] = values
        self._call("factorizing", self._factorize)

    def solve(self, b: Array) -> Array:
        return self._call("solving with", self._solve, b)
