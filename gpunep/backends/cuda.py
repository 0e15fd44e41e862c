"""The CUDA backend: CuPy arrays, cuBLAS and cuSPARSE, all on the current stream."""

from __future__ import annotations

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import cupy.cublas
import cupyx.cusparse
import cupyx.scipy.sparse
import cupyx.scipy.sparse.linalg
import numpy as np
from nvmath.bindings import cudss

from gpunep.backends.base import Array, Transport
from gpunep.backends.communicator import Communicator
from gpunep.backends.cuda_transport import connect
from gpunep.errors import BackendError

_ROTATION_BYTES = 1 << 27


class DeviceSparse:
    def __init__(self, matrix: Any) -> None:
        self.shape, self.dtype = matrix.shape, matrix.dtype
        self._by_dtype: dict[np.dtype, Any] = {}
        if matrix.nnz:
            arrays = tuple(cupy.asarray(part) for part in (matrix.data, matrix.indices, matrix.indptr))
            self._add(arrays)

    def _add(self, arrays: tuple[Array, ...]) -> None:
        matrix = cupyx.scipy.sparse.csr_matrix(arrays, shape=self.shape)
        # The check for canonical form synchronizes; here it does so once and not in the first product.
        matrix.sum_duplicates()
        self._by_dtype[matrix.dtype] = matrix

    def _times(self, x: Array, transpose: bool) -> Array:
        dtype = np.result_type(self.dtype, x.dtype)
        if not self._by_dtype:
            return cupy.zeros(self.shape[transpose], dtype)
        if dtype not in self._by_dtype:
            # CuPy would copy a real matrix to complex on every product.
            real = self._by_dtype[self.dtype]
            self._add((real.data.astype(dtype), real.indices, real.indptr))
        # spmv ignores strides.
        return cupyx.cusparse.spmv(self._by_dtype[dtype], cupy.ascontiguousarray(x, dtype), transa=transpose)

    def apply(self, x: Array) -> Array:
        return self._times(x, False)

    def apply_transpose(self, x: Array) -> Array:
        return self._times(x, True)


class CudaBackend:
    name = "cuda"
    xp: Any = cupy

    def __init__(self, local_rank: int) -> None:
        try:
            # The count respects CUDA_VISIBLE_DEVICES, so a scheduler that shows each rank one GPU wins.
            devices = cupy.cuda.runtime.getDeviceCount()
            if not devices:
                raise BackendError("the CUDA backend found no GPU; check CUDA_VISIBLE_DEVICES")
            # A lone process keeps the device that its owner selected.
            self.device = cupy.cuda.Device(local_rank % devices if local_rank else None)
            self.device.use()
        except cupy.cuda.runtime.CUDARuntimeError as error:
            raise BackendError(
                f"the CUDA backend found no usable GPU ({error}); it needs an NVIDIA GPU and a driver for "
                "the CUDA version of the installed extra, cuda12 or cuda13"
            ) from error
        try:
            self.cudss_version = (cudss.get_property(0), cudss.get_property(1))
        except Exception as error:  # the loader's exceptions share no narrower base
            raise BackendError(f"the CUDA backend could not load the cuDSS library ({error})") from error

    def describe(self) -> str:
        properties = cupy.cuda.runtime.getDeviceProperties(self.device.id)
        return (
            f"{properties['name'].decode()} (device {self.device.id}, "
            f"{properties['totalGlobalMem'] / 2**30:.0f} GiB, driver {cupy.cuda.runtime.driverGetVersion()}, "
            f"cuDSS {self.cudss_version[0]}.{self.cudss_version[1]})"
        )

    def transport(self, comm: Communicator) -> Transport:
        if self.name not in comm.transports:
            comm.transports[self.name] = connect(comm, (socket.gethostname(), self.device.pci_bus_id))
        return comm.transports[self.name]

    @contextmanager
    def allocating(self, what: str, remedy: str) -> Iterator[None]:
        try:
            yield
        except MemoryError as error:
            place = "device" if isinstance(error, cupy.cuda.memory.OutOfMemoryError) else "host"
            raise BackendError(f"out of {place} memory for {what}; {remedy}") from error

    def to_device(self, values: np.ndarray) -> Array:
        return cupy.asarray(np.asarray(values, order="F"), order="F")

    def to_host(self, values: Array) -> np.ndarray:
        return values.get(order="F")

    def sparse(self, matrix: Any) -> DeviceSparse:
        return DeviceSparse(matrix)

    @staticmethod
    def _gemm(operation: str, a: Array, b: Array, out: Array = None) -> Array:
        if out is None:
            out = cupy.empty((a.shape[0] if operation == "N" else a.shape[1], b.shape[1]), a.dtype, order="F")
        if not a.size or not b.size:  # cuBLAS refuses a leading dimension of zero
            out[...] = 0
            return out
        a, b = cupy.asfortranarray(a), cupy.asfortranarray(b)
        if b.shape[1] == 1:
            cupy.cublas.gemv(operation, 1.0, a, b[:, 0], 0.0, out[:, 0])
        else:
            cupy.cublas.gemm(operation, "N", a, b, out=out)
        return out

    def product(self, a: Array, c: np.ndarray, out: Array = None) -> Array:
        return self._gemm("N", a, self.to_device(c), out)

    def adjoint_product(self, a: Array, b: Array) -> Array:
        return self._gemm("H", a, b)

    def project(self, a: Array, c: np.ndarray) -> Array:
        if len(a) and len(c):
            cupy.cublas.gemv("N", -1.0, a[:, :-1], self.to_device(c), 1.0, a[:, -1])
        return self._gemm("H", a, a[:, -1:])[:, 0]

    def rotate(self, a: Array, c: np.ndarray) -> None:
        small = self.to_device(c)
        rows = max(1024, _ROTATION_BYTES // (a.dtype.itemsize * max(1, len(c))))
        for start in range(0, len(a), rows):
            block = a[start : start + rows]
            block[:, : c.shape[1]] = self._gemm("N", block[:, : len(c)], small)

    def truncate(self, storage: Array, rows: int) -> Array:
        return storage[:rows].copy()

    def add_scaled(self, y: Array, alpha: complex, x: Array) -> None:
        y += alpha * x

    def triangular_factors(self, factors: Any) -> Any:
        return cupyx.scipy.sparse.linalg.SuperLU(factors)
