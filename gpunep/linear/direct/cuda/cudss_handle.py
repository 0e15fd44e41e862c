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
from gpunep.errors import BackendError, LinearSolveError, OutOfDeviceMemoryError
from gpunep.linear import costs
from gpunep.linear.direct.cuda.cudss_setup import BlockLayout, Setup, users_layer
from gpunep.linear.direct.single import single_dtype

# cudaDataType_t, of library_types.h.
_TYPES = {"float32": 0, "float64": 1, "complex64": 4, "complex128": 5, "int32": 10, "int64": 24}
# CUDSS_DATA_MEMORY_ESTIMATES has so many entries, of which this one is the peak on the device.
_ESTIMATES, _DEVICE_PEAK = 16, 1


def _require_version() -> None:
    major, minor = cudss.get_property(0), cudss.get_property(1)
    if major != 1 or not hasattr(cudss, "SolveMode"):
        raise BackendError(
            f"gpunep needs cuDSS 1 with nvmath-python 1.1, and found cuDSS {major}.{minor}; "
            "install gpunep again with its extra cuda12 or cuda13, which upgrades both"
        )


def _layer(name: str) -> str:
    """The path of a plug-in that is installed beside the library."""
    return os.path.join(os.path.dirname(load_nvidia_dynamic_lib("cudss").abs_path or ""), f"libcudss_{name}.so.1")


def _borrowable(array: Array, dtype: np.dtype) -> Array:
    """The array itself if it can be. A rank without rows needs one element, so that its pointers are not null."""
    return cupy.ascontiguousarray(array, dtype) if array.size else cupy.zeros(1, dtype)


def _close(cleanup: ExitStack) -> None:
    """Nothing may be destroyed while the stream still uses it."""
    with cleanup:
        cupy.cuda.get_current_stream().synchronize()


class Handle:
    """cuDSS borrows every buffer and works asynchronously, so this object holds them all until `release`.

    In hybrid memory mode it would take the whole device, and leaves `room` bytes instead.
    """

    def __init__(self, pattern: Pattern, values: Array, setup: Setup, room: int) -> None:
        self.space = pattern.space
        self._setup = setup
        self._room = room
        self._dtype = single_dtype(values.dtype) if setup.single else values.dtype
        self._cleanup = ExitStack()
        self.release: Callable[[], Any] = weakref.finalize(self, _close, self._cleanup)
        self._borrowed: dict[Any, Any] = {}
        self._cleanup.callback(self._borrowed.clear)
        self._factorized = False
        entries = sum(self.space.comm.allgather(pattern.entries))
        try:
            self._call("setting up", self._create, pattern, entries, values)
        except BaseException:
            self.release()
            raise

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

    def _lend(self, parameter: Any, array: np.ndarray) -> None:
        self._borrowed[parameter] = array
        cudss.data_set(self._handle, self._data, parameter, array.ctypes.data, array.nbytes)

    def _communicators(self) -> dict[Any, int]:
        """Load the communication layer, and return the handles that it takes."""
        transport: Any = self.space.transport
        by_nccl = transport.name == "nccl"
        path, by_nccl = users_layer() or (_layer("commlayer_nccl" if by_nccl else "commlayer_openmpi"), by_nccl)
        cudss.set_comm_layer(self._handle, path)
        host = self.space.comm.mpi.handle
        device = transport.communicator.comm if by_nccl else host
        return {cudss.DataParam.COMM_HOST: host, cudss.DataParam.COMM_DEVICE: device}

    def _create(self, pattern: Pattern, entries: int, values: Array) -> None:
        _require_version()
        setup = self._setup
        self._handle = self._own(cudss.create(), cudss.destroy)
        communicators = self._communicators() if self.space.comm.size > 1 else {}
        try:
            cudss.set_threading_layer(self._handle, _layer("mtlayer_gomp"))
        except cudss.cuDSSError:
            fall_back("to one thread in cuDSS's analysis", "its threading layer needs the system's libgomp.so.1")
        self._config = self._own(cudss.config_create(), cudss.config_destroy)
        self._data = self._own(cudss.data_create(self._handle), cudss.data_destroy, self._handle)
        for parameter, communicator in communicators.items():
            # cuDSS keeps the address of a cell that holds the communicator.
            self._lend(parameter, np.array([communicator], np.uintp))

        # Matching is on by default, and would tie the analysis to the values of one shift.
        matching = cudss.MatchingAlg.MAX_DIAG_PRODUCT if setup.matches else cudss.MatchingAlg.NONE
        self._configure(cudss.ConfigParam.MATCHING_ALG, matching)
        if setup.pivoting == "diagonal":
            self._configure(cudss.ConfigParam.PIVOT_TYPE, cudss.PivotType.PIVOT_DIAGONAL)
        if setup.pivoting == "global":
            self._configure(cudss.ConfigParam.REORDERING_ALG, cudss.ReorderingAlg.COLAMD)
        self._configure(cudss.ConfigParam.HYBRID_MEMORY_MODE, setup.hybrid)

        n = self.space.size
        self._index = np.dtype(np.int32 if entries < 2**31 else np.int64)
        indptr, indices = self._borrowed["pattern"] = [_borrowable(part, self._index) for part in pattern.on_backend]
        self._borrowed["values"] = _borrowable(values, self._dtype)
        index = _TYPES[self._index.name]
        matrix = cudss.matrix_create_csr(
            n, n, entries, indptr.data.ptr, 0, indices.data.ptr, self._borrowed["values"].data.ptr, index, index,
            _TYPES[self._dtype.name], cudss.MatrixType[setup.kind], cudss.MatrixViewType.FULL, cudss.IndexBase.ZERO,
        )  # fmt: skip
        self._matrix = self._operand(matrix)
        self._descriptors: dict[tuple[int, int], list[int]] = {}  # of x and b, by width and leading dimension

    def _operand(self, descriptor: int) -> int:
        self._own(descriptor, cudss.matrix_destroy)
        if self.space.comm.size > 1:
            first, last = self.space.layout.start, self.space.layout.stop - 1  # the last row is inclusive
            cudss.matrix_set_distribution_row1d(descriptor, *((first, last) if self.space.local else (1, 0)))
        return descriptor

    def _lend_vectors(self, solution: Array, right: Array, width: int, stride: int) -> None:
        buffers = self._borrowed["vectors"] = solution, right
        if (width, stride) not in self._descriptors:
            n, kind, order = self.space.size, _TYPES[self._dtype.name], cudss.Layout.COL_MAJOR
            made = (cudss.matrix_create_dn(n, width, stride, buffer.data.ptr, kind, order) for buffer in buffers)
            self._descriptors[width, stride] = [self._operand(descriptor) for descriptor in made]
        self._vectors = self._descriptors[width, stride]
        for descriptor, buffer in zip(self._vectors, buffers, strict=True):
            cudss.matrix_set_values(descriptor, buffer.data.ptr)

    def _lend_operands(self, b: Array, layout: BlockLayout) -> Array:
        """Lend buffers for b and for x, and return the view of x that has the shape of b.

        cuDSS only reads b, so that is lent as it is where it can be. The buffer of x is zeroed, since releases before
        1.0 let its contents reach the solution.
        """
        n, rows = self.space.size, len(b)
        width = 1 if b.ndim == 1 else b.shape[1]
        stride = n if width == 1 or layout == "global" else max(1, rows)
        if width == 1 or (layout == "local" and rows):
            right = _borrowable(b.T, self._dtype)
            solution = cupy.zeros(right.shape, right.dtype)
            self._lend_vectors(solution, right, width, stride)
            return solution.T if rows else solution[:0].reshape(b.shape)
        length = (width - 1) * (stride if layout == "local" else n) + max(1, rows)
        solution, right = (cupy.zeros(length, self._dtype) for _ in range(2))
        strides = self._dtype.itemsize, stride * self._dtype.itemsize
        cupy.ndarray(b.shape, self._dtype, right.data, strides)[...] = b
        self._lend_vectors(solution, right, width, stride)
        return cupy.ndarray(b.shape, self._dtype, solution.data, strides)

    def _execute(self, phase: Any) -> None:
        cudss.set_stream(self._handle, cupy.cuda.get_current_stream().ptr)
        cudss.execute(self._handle, phase, self._config, self._data, self._matrix, *self._vectors)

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

    def _set_values(self, values: Array) -> None:
        """CuPy's pool hands out a freed buffer only to later work on the stream, so the old one need not be kept."""
        self._borrowed["values"] = _borrowable(values, self._dtype)
        cudss.matrix_set_values(self._matrix, self._borrowed["values"].data.ptr)
        self._lend_operands(self.space.zeros(self._dtype), "local")

    def _analyse(self, values: Array, known: list[np.ndarray] | None) -> None:
        self._set_values(values)
        self.space.backend.free_memory()
        if known is not None:
            self._lend(cudss.DataParam.USER_PERM, known[0])
            self._lend(cudss.DataParam.USER_ND_PARTITION_TREE, known[1])
        self._execute(cudss.Phase.ANALYSIS)
        if self._setup.hybrid:
            least = int(self._read(cudss.DataParam.HYBRID_DEVICE_MEMORY_MIN, np.int64)[0])
            limit = int(self.space.backend.free_memory()) - self._room
            self._configure(cudss.ConfigParam.HYBRID_DEVICE_MEMORY_LIMIT, max(least, limit))

    def _factorize(self, values: Array) -> None:
        self._set_values(values)
        self._execute(cudss.Phase.FACTORIZATION)
        self.perturbed_pivots = int(self._read(cudss.DataParam.NPIVOTS, self._index)[0])
        if status := int(self._read(cudss.DataParam.INFO, np.int32)[0]):
            raise LinearSolveError(f"cuDSS reported the device error {status} while factorizing T(σ)")

    def _solve(self, b: Array, transposed: bool, layout: BlockLayout) -> Array:
        solution = self._lend_operands(b, layout)
        with ExitStack() as mode:
            if transposed:
                self._configure(cudss.ConfigParam.SOLVE_MODE, cudss.SolveMode.TRANSPOSE)
                mode.callback(self._configure, cudss.ConfigParam.SOLVE_MODE, 0)
            self._execute(cudss.Phase.SOLVE)
        return solution.astype(b.dtype, order="F", copy=False)

    def analyse(self, values: Array, known: list[np.ndarray] | None = None) -> None:
        """It takes an ordering that is known, as `ordering` has given it."""
        self._call("analysing", self._analyse, values, known)

    def ordering(self) -> list[np.ndarray] | None:
        """That of rank 0, on all ranks. Not every configuration gives its tree away."""
        own = None
        with suppress(cudss.cuDSSError):
            own = self._own_ordering()
        return self.space.comm.broadcast(own)

    def cost(self) -> float:
        """Of a factorization in steps, or zero if cuDSS has no counts, as with global pivoting."""
        with suppress(cudss.cuDSSError):
            flops, entries = (int(self._read(cudss.DataParam[name], np.int64)[0]) for name in ("FLOPS", "LU_NNZ"))
            count("factorization_flops", flops)
            count("factor_entries", entries)
            return costs.cost_in_steps(flops, entries, costs.CUDSS)
        return 0.0

    def peak_memory(self) -> int:
        """The bytes that this rank's device will need at most, as the analysis has estimated them."""
        return int(
            self._call("analysing", self._read, cudss.DataParam.MEMORY_ESTIMATES, np.int64, _ESTIMATES)[_DEVICE_PEAK]
        )

    def factorize(self, values: Array) -> None:
        # A matching is computed from the values during the analysis.
        if self._factorized and self._setup.matches:
            self.analyse(values)
        self._factorized = True
        self._call("factorizing", self._factorize, values)

    def solve(self, b: Array, transposed: bool = False, layout: BlockLayout = "local") -> Array:
        return self._call("solving with", self._solve, b, transposed, layout)

    def diagonal(self) -> np.ndarray:
        """Of the factors, on the host."""
        return self._call("factorizing", self._read, cudss.DataParam.DIAG, self._dtype, self.space.size)
