"""The CUDA backend: CuPy arrays, cuBLAS and cuSPARSE, all on the current stream."""

from __future__ import annotations

import socket
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import cupy
import cupy.cublas
import numpy as np
from nvmath.bindings import cudss

from gpunep.backends import cuda_elementwise as elementwise
from gpunep.backends.base import Array, Transport
from gpunep.backends.communicator import SERIAL, Communicator
from gpunep.backends.cuda_kernels import DenseKernel, SparseKernel, TriangularFactors, gemv_each
from gpunep.backends.cuda_transport import connect
from gpunep.errors import BackendError

_ROTATION_BYTES = 1 << 27


def _place(device: Any) -> tuple[str, str]:
    return socket.gethostname(), device.pci_bus_id


def _current_device() -> Any:
    try:
        if not cupy.cuda.runtime.getDeviceCount():
            raise BackendError("the CUDA backend found no GPU; check CUDA_VISIBLE_DEVICES")
        return cupy.cuda.Device()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise BackendError(
            f"the CUDA backend found no usable GPU ({error}); it needs an NVIDIA GPU and a driver for "
            "the CUDA version of the installed extra, cuda12 or cuda13"
        ) from error


class CudaBackend:
    name = "cuda"
    xp: Any = cupy
    speed = 20.0  # not measured: a third of the ratio of the memories' bandwidths, since sparse solves gain less
    short_rows = 1 << 18  # beyond which the temporaries of a block would take hundreds of megabytes
    free_columns = elementwise.MOST_COLUMNS
    _placed = False  # whether this process has been given its device, or was seen to have one of its own

    def __init__(self, comm: Communicator = SERIAL) -> None:
        """Ranks keep the devices that they have chosen. Those of a node that are on one take that of their rank."""
        with comm.guard():
            self.device = _current_device()
            own = _place(self.device)
            try:
                self.cudss_version = (cudss.get_property(0), cudss.get_property(1))
            except Exception as error:  # the loader's exceptions share no narrower base
                raise BackendError(f"the CUDA backend could not load the cuDSS library ({error})") from error
        neighbours, local_rank = [place for place in comm.allgather(own) if place[0] == own[0]], comm.local_rank
        chosen = len(neighbours) > 1 or self.device.id > 0 or CudaBackend._placed
        with comm.guard():
            if len(set(neighbours)) < len(neighbours) or not chosen:
                # The count respects CUDA_VISIBLE_DEVICES, so a scheduler that shows each rank one GPU wins.
                self.device = cupy.cuda.Device(local_rank % cupy.cuda.runtime.getDeviceCount())
                self.device.use()
        CudaBackend._placed = True
        self._places = tuple(comm.allgather(_place(self.device)))
        if (count := len(set(self._places))) < comm.size:
            warnings.warn(
                f"{comm.size} ranks share {count} GPU{'s' * (count > 1)}, which rules out NCCL; run one rank a GPU",
                RuntimeWarning,
                stacklevel=1,
            )

    def __reduce__(self) -> tuple[Any, ...]:
        """CuPy's arrays are unpickled on the current device too."""
        return CudaBackend, ()

    def active(self) -> AbstractContextManager[Any]:
        return cupy.cuda.Device(self.device.id)

    def describe(self) -> str:
        properties = cupy.cuda.runtime.getDeviceProperties(self.device.id)
        return (
            f"{properties['name'].decode()} (device {self.device.id}, "
            f"{properties['totalGlobalMem'] / 2**30:.0f} GiB, driver {cupy.cuda.runtime.driverGetVersion()}, "
            f"cuDSS {self.cudss_version[0]}.{self.cudss_version[1]})"
        )

    def transport(self, comm: Communicator) -> Transport:
        """NCCL's communicator is tied to the devices, so each placement of the ranks has a transport."""
        if self._places not in comm.transports:
            with self.active():
                comm.transports[self._places] = connect(comm, _place(self.device))
        return comm.transports[self._places]

    @contextmanager
    def allocating(self, what: str, remedy: str) -> Iterator[None]:
        try:
            yield
        except MemoryError as error:
            place = "device" if isinstance(error, cupy.cuda.memory.OutOfMemoryError) else "host"
            raise BackendError(f"out of {place} memory for {what}; {remedy}") from error

    def free_memory(self) -> float:
        """cuDSS allocates outside CuPy's pool, so the pool first gives back what it does not use."""
        cupy.get_default_memory_pool().free_all_blocks()
        return float(cupy.cuda.runtime.memGetInfo()[0])

    def to_device(self, values: Array) -> Array:
        if not isinstance(values, cupy.ndarray):
            return cupy.asarray(np.asarray(values, order="F"), order="F")
        return cupy.asarray(values if values.device == self.device else values.copy(), order="F")

    def to_host(self, values: Array) -> np.ndarray:
        return values.get(order="F")

    def random(self, seed: tuple[int, ...], start: int, count: int) -> Array:
        key = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
        return elementwise.uniform(key, np.uint64(start), cupy.empty(count))

    def sparse(self, values: Array, columns: Array, starts: Array, shape: tuple[int, int]) -> SparseKernel:
        return SparseKernel(values, columns, starts, shape)

    def dense(self, matrix: Array) -> DenseKernel:
        return DenseKernel(matrix)

    @staticmethod
    def _gemm(operation: str, a: Array, b: Array, out: Array = None) -> Array:
        if out is None:
            out = cupy.empty((a.shape[0] if operation == "N" else a.shape[1], b.shape[1]), a.dtype, order="F")
        if not a.size or not b.size:  # cuBLAS refuses a leading dimension of zero
            out[...] = 0
            return out
        a, b = cupy.asfortranarray(a), cupy.asfortranarray(b)
        # A gemm spreads its work over the entries of the result, and the inner products of one or two steps have few.
        if b.shape[1] <= (1 if operation == "N" else 4):
            gemv_each(operation, a, b, out)
        else:
            cupy.cublas.gemm(operation, "N", a, b, out=out)
        return out

    def product(self, a: Array, c: np.ndarray, out: Array = None) -> Array:
        return self._gemm("N", a, self.to_device(c), out)

    def replace_last(self, a: Array, last: np.ndarray, c: np.ndarray, out: Array) -> None:
        replaced = last.shape[1]
        own = min(c.shape[1], self.free_columns) if replaced <= self.free_columns else 0
        if not own:
            a[:, -replaced:] = self.product(a, last)
        elif len(a):
            small = cupy.empty((replaced + own, len(c)), a.dtype)
            # This copy waits for the device, which is idle after the last reduction. Staging it would cost more.
            small.set(np.ascontiguousarray(np.concatenate([last.T, c.T[:own]]), a.dtype))
            elementwise.replace_last(small, a.shape[1], replaced, own, a.T, out.T, size=len(a))
        if own < c.shape[1]:
            self.product(a, c[:, own:], out[:, own:])

    def adjoint_product(self, a: Array, b: Array) -> Array:
        return self._gemm("H", a, b)

    def column_dots(self, a: Array, b: Array) -> Array:
        if a.shape[1] > 1:
            partial = cupy.empty((elementwise.parts_for(len(a)), a.shape[1]), complex)
            return (elementwise.conjugate_products(a, b, partial) if len(a) else partial).sum(axis=0)
        dtype = np.result_type(a.dtype, b.dtype)
        return self._gemm("H", a.astype(dtype, copy=False), b.astype(dtype, copy=False))[0].astype(complex, copy=False)

    def extremes(self, *blocks: tuple[Array, Array | float | None]) -> list[np.ndarray]:
        """One launch for each block, and one download of the partial results for all."""
        shapes = [(elementwise.parts_for(len(x)), x.shape[1]) for x, _ in blocks]
        ends = np.cumsum([parts * width for parts, width in shapes]).tolist()
        partial = cupy.empty(ends[-1], complex)
        for (x, yardstick), shape, start, end in zip(blocks, shapes, [0, *ends], ends, strict=False):
            out = partial[start:end].reshape(shape)
            if yardstick is None:
                elementwise.extremes(x, out)
            elif isinstance(yardstick, cupy.ndarray):
                elementwise.extreme_ratios(x, yardstick, out)
            else:
                elementwise.extreme_moduli(x, yardstick, out)
        parts = (part.reshape(shape) for part, shape in zip(np.split(partial.get(), ends), shapes, strict=False))
        return [np.array([part.real.min(axis=0), part.imag.max(axis=0)]) for part in parts]

    def scaled(self, x: Array, alpha: float, weights: Array | float, dtype: np.dtype) -> Array:
        return elementwise.scaled(x, alpha, weights, cupy.empty(x.shape, dtype, order="F"))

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

    def add_scaled(self, y: Array, alpha: complex, x: Array, weights: Array | complex = 1.0) -> None:
        if isinstance(weights, cupy.ndarray):
            elementwise.add_weighted(y.dtype.type(alpha), weights, x, y)
        else:
            elementwise.add_scaled(y.dtype.type(alpha * weights), x, y)

    def add_scaled_at(self, y: Array, places: Array, alpha: complex, x: Array) -> None:
        elementwise.add_scaled_at(places, y.dtype.type(alpha), x, y)

    def scale_entries(self, values: Array, columns: Array, starts: Array, left: Array, right: Array) -> None:
        if values.size:
            elementwise.scale_entries(left, right, starts, columns, values)

    def triangular_factors(self, factors: Any) -> Any:
        return TriangularFactors(factors)
