"""One cuDSS factorization: its handle, descriptors and buffers, through nvmath's bindings."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import cupy
import numpy as np
from cuda.pathfinder import load_nvidia_dynamic_lib
from nvmath.bindings import cudss

from gpunep.backends import Array
from gpunep.errors import LinearSolveError, OutOfDeviceMemoryError
from gpunep.linear.matrix import Pattern


def _layer(name: str) -> str:
    """The path of a plug-in that is installed beside the library."""
    return os.path.join(os.path.dirname(load_nvidia_dynamic_lib("cudss").abs_path or ""), f"libcudss_{name}.so.0")


class Handle:
    """cuDSS borrows every buffer and works asynchronously, so this object owns them all until `release`."""

    def __init__(self, pattern: Pattern, values: Array, kind: str, pivoting: str, hybrid: bool) -> None:
        self.space, self._pattern = pattern.space, pattern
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

    def _call(self, what: str, function: Callable[..., Any], *arguments: Any) -> None:
        with self.space.comm.guard():
            try:
                function(*arguments)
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
        entries = sum(space.comm.allgather(len(pattern.indices)))
        self._index = np.dtype(np.int32 if entries < 2**31 else np.int64)
        # One spare element keeps the pointers of a rank without rows from being null.
        self._values = cupy.zeros(len(values) + 1, values.dtype)
        self._x, self._b = (cupy.zeros(space.local + 1, values.dtype) for _ in range(2))
        self._indptr, self._indices = (
            cupy.asarray(np.r_[a, 0].astype(self._index)) for a in (pattern.indptr, pattern.indices)
        )
        buffers = [self._values, self._x, self._b, self._indptr, self._indices, self._cells]
        self._cleanup.callback(buffers.clear)

        self._handle = self._own(cudss.create(), cudss.destroy)
        transport: Any = space.transport
        if space.comm.size > 1:
            cudss.set_comm_layer(
                self._handle, _layer("commlayer_nccl" if transport.name == "nccl" else "commlayer_openmpi")
            )
        if os.path.exists(_layer("mtlayer_gomp")):
            cudss.set_threading_layer(self._handle, _layer("mtlayer_gomp"))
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
        scalar = cudss.DataType.R_64F if values.dtype.kind == "f" else cudss.DataType.C_64F
        matrix = cudss.matrix_create_csr(
            n, n, entries, self._indptr.data.ptr, 0, self._indices.data.ptr, self._values.data.ptr,
            index, index, scalar, cudss.MatrixType[kind], cudss.MatrixViewType.FULL, cudss.IndexBase.ZERO,
        )  # fmt: skip
        self._operands = [self._own(matrix, cudss.matrix_destroy)]
        for vector in (self._x, self._b):
            dense = cudss.matrix_create_dn(n, 1, n, vector.data.ptr, scalar, cudss.Layout.COL_MAJOR)
            self._operands.append(self._own(dense, cudss.matrix_destroy))
        if space.comm.size > 1:
            first, last = space.layout.start, space.layout.stop - 1  # the last row is inclusive
            for operand in self._operands:
                cudss.matrix_set_distribution_row1d(operand, *((first, last) if space.local else (1, 0)))
        # This runs first on release: nothing may be destroyed while the stream still uses it.
        self._cleanup.callback(lambda: cupy.cuda.get_current_stream().synchronize())

    def _execute(self, phase: Any) -> None:
        cudss.set_stream(self._handle, cupy.cuda.get_current_stream().ptr)
        cudss.execute(self._handle, phase, self._config, self._data, *self._operands)

    def _read(self, parameter: Any, dtype: Any) -> int:
        cell, written = np.zeros(1, dtype), np.zeros(1, np.uintp)
        cudss.data_get(self._handle, self._data, parameter, cell.ctypes.data, cell.nbytes, written.ctypes.data)
        return int(cell[0])

    def _factorize(self) -> None:
        self._execute(cudss.Phase.FACTORIZATION)
        self.perturbed_pivots = self._read(cudss.DataParam.NPIVOTS, self._index)
        if status := self._read(cudss.DataParam.INFO, np.int32):
            raise LinearSolveError(f"cuDSS reported the device error {status} while factorizing T(σ)")

    def analyse(self, values: Array) -> None:
        self._values[:-1] = values
        # cuDSS allocates outside CuPy's pool, which must first give back what it does not use.
        cupy.get_default_memory_pool().free_all_blocks()
        self._call("analysing", self._execute, cudss.Phase.ANALYSIS)

    def factorize(self, values: Array) -> None:
        if self._analysed and self._analysis_uses_values:
            self.analyse(values)
        self._analysed = True
        self._values[:-1] = values
        self._call("factorizing", self._factorize)

    def solve(self, b: Array) -> Array:
        self._b[:-1] = b
        try:
            self._execute(cudss.Phase.SOLVE)
        except cudss.cuDSSError as error:
            raise LinearSolveError(f"cuDSS failed in a solve: {error}") from error
        return self._x[:-1].copy()
