"""The CPU backend: NumPy and SciPy."""

from __future__ import annotations

import platform
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import cpu_kernels
from gpunep.backends.base import THIN, Array, Messages, host_array
from gpunep.backends.communicator import Communicator
from gpunep.errors import BackendError

# For version 2 and 1 of control groups: the line that names the process's group, the folder of all groups, the file
# of the limit, and the entry of memory.stat for what is used. Cached files are left out of that, since they give way.
_CONTROL_GROUPS = (
    (r"^0::/(.*)", "/sys/fs/cgroup", "memory.max", "anon"),
    (r"^\d+:(?:[^:]*,)?memory(?:,[^:]*)?:/(.*)", "/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
)


def free_host_memory() -> float:
    """In bytes, within the limit of any control group, as a batch system sets it. Infinite unless on Linux."""
    free = np.inf
    with suppress(OSError):
        for kilobytes in re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text()):
            free = 1024 * int(kilobytes)
        membership = Path("/proc/self/cgroup").read_text()
        for line, folder, limit, usage in _CONTROL_GROUPS:
            for name in re.findall(line, membership, re.MULTILINE):
                for group in (Path(folder, part) for part in (name, *Path(name).parents)):
                    with suppress(OSError, ValueError):  # a group without a limit says "max"
                        used = re.findall(rf"^{usage} (\d+)", (group / "memory.stat").read_text(), re.MULTILINE)
                        free = min(free, int((group / limit).read_text()) - sum(map(int, used)))
    return free


class HostTransport:
    fallback = ""

    def __init__(self, comm: Communicator) -> None:
        self.comm = comm
        self.name = "mpi" if comm.size > 1 else "none"

    def sum_to_host(self, values: Array) -> np.ndarray:
        return self.comm.sum(values)

    def exchange(self, outgoing: Messages, incoming: Messages) -> None:
        self.comm.exchange(*([(peer, data[a:b]) for peer, a, b in parts] for data, parts in (outgoing, incoming)))

    def release(self) -> None:
        """Nothing is held beyond the communicator."""


class HostKernel:
    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def diagonal(self, offset: int) -> Array:
        return np.require(self.matrix.diagonal(offset), requirements="W")

    def apply(self, x: Array) -> Array:
        return self._times(self.matrix, x)

    def apply_transpose(self, x: Array) -> Array:
        return self._times(self._transpose, x)

    @cached_property
    def _filled_rows(self) -> tuple[np.ndarray, Any] | None:
        """Their numbers and the matrix of them alone, if they are few, as those of a boundary condition are."""
        matrix = self.matrix
        if not scipy.sparse.issparse(matrix) or matrix.nnz >= THIN * matrix.shape[0]:
            return None
        rows = np.flatnonzero(matrix.indptr[1:] > matrix.indptr[:-1])
        return rows, matrix[rows]

    def add_product(self, y: Array, alpha: complex, x: Array) -> None:
        if self._filled_rows is None:
            cpu_kernels.add_scaled(y, alpha, self.apply(x))
        else:
            rows, matrix = self._filled_rows
            y[rows] += alpha * self._times(matrix, x)

    def apply_block(self, x: Array, absolute: bool = False) -> Array:
        matrix = self._absolute if absolute else self.matrix
        if matrix.dtype.kind == "f" and x.dtype.kind == "c":
            return (matrix @ np.ascontiguousarray(x).view(float)).view(complex)
        return matrix @ x

    @cached_property
    def _absolute(self) -> Any:
        matrix = self.matrix
        if not scipy.sparse.issparse(matrix):
            return abs(matrix)
        return scipy.sparse.csr_array((abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        return self._times(self._absolute.T if transpose else self._absolute, x)

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    @staticmethod
    def _times(matrix: Any, x: np.ndarray) -> np.ndarray:
        if matrix.dtype.kind == "f" and x.dtype.kind == "c":
            # SciPy would copy the whole matrix to complex.
            product = np.empty(matrix.shape[0], complex)
            product.real, product.imag = matrix @ x.real, matrix @ x.imag
            return product
        return matrix @ x


class CpuBackend:
    name = "cpu"
    xp: Any = np
    speed = 1.0
    short_rows = 1 << 14  # beyond which a block leaves the cache
    free_columns = 1

    def describe(self) -> str:
        return f"{platform.machine()} CPU"

    def active(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def transport(self, comm: Communicator) -> HostTransport:
        return HostTransport(comm)

    @contextmanager
    def allocating(self, what: str, remedy: str) -> Iterator[None]:
        try:
            yield
        except MemoryError as error:
            raise BackendError(f"out of host memory for {what}; {remedy}") from error

    def free_memory(self) -> float:
        return free_host_memory()

    def to_device(self, values: Array) -> Array:
        return np.asarray(values if isinstance(values, np.ndarray) else host_array(values), order="F")

    def to_host(self, values: Array) -> np.ndarray:
        return values

    def random(self, seed: tuple[int, ...], start: int, count: int) -> Array:
        bits = np.random.PCG64(np.random.SeedSequence(seed))
        bits.advance(start)
        values = np.random.Generator(bits).random(count)
        values *= 2
        values -= 1
        return values

    def sparse(self, values: Array, columns: Array, starts: Array, shape: tuple[int, int]) -> HostKernel:
        return HostKernel(scipy.sparse.csr_array((values, columns, starts), shape))

    def dense(self, matrix: Array) -> HostKernel:
        return HostKernel(matrix)

    def product(self, a: Array, c: np.ndarray, out: Array = None) -> Array:
        out = np.empty((len(a), c.shape[1]), a.dtype, order="F") if out is None else out
        return cpu_kernels.product(a, c, out)

    def replace_last(self, a: Array, last: np.ndarray, c: np.ndarray, out: Array) -> None:
        cpu_kernels.replace_last(a, last, c, out)

    def adjoint_product(self, a: Array, b: Array) -> Array:
        return cpu_kernels.adjoint_product(a, b)

    def column_dots(self, a: Array, b: Array) -> Array:
        return np.vecdot(a.T, b.T).astype(complex)

    def extremes(self, *blocks: tuple[Array, Array | float | None]) -> list[np.ndarray]:
        found = []
        for x, yardstick in blocks:
            if yardstick is not None:
                x = np.abs(x) / (yardstick[:, None] if isinstance(yardstick, np.ndarray) else yardstick)
            found.append(np.array([x.min(axis=0), x.max(axis=0)], float))
        return found

    def scaled(self, x: Array, alpha: float, weights: Array | float, dtype: np.dtype) -> Array:
        return (x * (alpha * weights)).astype(dtype, copy=False)

    def project(self, a: Array, c: np.ndarray) -> Array:
        total = np.zeros(a.shape[1], a.dtype)
        for rows in cpu_kernels.blocks(a):
            block = a[rows]
            block[:, -1] -= block[:, :-1] @ c
            total += (block[:, -1].conj() @ block).conj()
        return total

    def rotate(self, a: Array, c: np.ndarray) -> None:
        for rows in cpu_kernels.blocks(a):
            a[rows, : c.shape[1]] = (c.T @ a[rows, : len(c)].T).T

    def truncate(self, storage: Array, rows: int) -> Array:
        storage.resize((rows, storage.shape[1]), refcheck=False)
        return storage

    def add_scaled(self, y: Array, alpha: complex, x: Array, weights: Array | complex = 1.0) -> None:
        cpu_kernels.add_scaled(y, alpha, x, weights)

    def add_scaled_at(self, y: Array, places: Array, alpha: complex, x: Array) -> None:
        y[places] += alpha * x

    def scale_entries(self, values: Array, columns: Array, starts: Array, left: Array, right: Array) -> None:
        values *= np.repeat(left, np.diff(starts)) * right[columns]

    def triangular_factors(self, factors: Any) -> Any:
        return factors
