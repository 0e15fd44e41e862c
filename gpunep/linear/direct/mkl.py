"""PARDISO and its form for clusters, from Intel's wheel `mkl` or from an MKL on the library path."""

from __future__ import annotations

import ctypes
import ctypes.util
import os
import re
import weakref
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from gpunep.backends import Communicator
from gpunep.distributed.layout import Layout
from gpunep.errors import BackendError, LinearSolveError, SingularMatrixError
from gpunep.linear.direct import mkl_mpi

ANALYSE, FACTORIZE, SOLVE, _RELEASE = 11, 22, 33, -1
_OUT_OF_MEMORY, _SINGULAR = (-2, -9), (-4, -7)
# Indices into iparm, counted from zero.
_NO_DEFAULTS, _ZERO_BASED, _DISTRIBUTION, _FIRST_ROW, _LAST_ROW = 0, 34, 39, 40, 41
_ROWS_AND_VECTORS = 2
# Of the matrix. The structure of the factors has to be indexed too, and takes several times as many.
_MOST_IN_32_BITS = 2**26
# MKL talks to each family of MPI through a library of its own.
_BLACS = {"Open MPI": "openmpi", "MPICH": "intelmpi", "Intel MPI": "intelmpi"}


@cache
def library_path() -> str | None:
    try:
        files = metadata.files("mkl") or []
    except metadata.PackageNotFoundError:
        return ctypes.util.find_library("mkl_rt")
    return next((str(file.locate()) for file in files if re.match(r"(lib)?mkl_rt\.", file.name)), None)


@cache
def _library() -> Any:
    try:
        return ctypes.CDLL(library_path() or "libmkl_rt.so")
    except OSError as error:
        raise BackendError(f"PARDISO is not installed ({error}); install gpunep[pardiso] (on x86-64)") from error


def _opened(name: str, scope: int = os.RTLD_GLOBAL) -> int:
    """MKL's layers need each other's symbols, so they are bound lazily, which ctypes does not allow."""
    system = ctypes.CDLL(None)
    system.dlopen.restype = ctypes.c_void_p
    system.dlerror.restype = ctypes.c_char_p
    beside = Path(library_path() or "").parent.glob(f"{name}.so*")
    path = name if os.path.isabs(name) else str(next(beside, f"{name}.so"))
    if not (handle := system.dlopen(os.fsencode(path), scope | os.RTLD_LAZY)):
        raise OSError(system.dlerror().decode(errors="replace"))
    return int(handle)


@cache
def _cluster_library() -> Any:
    """The layers that libmkl_rt loads by default, and the one for MPI. libmkl_rt itself lacks the cluster solver."""
    from mpi4py import MPI

    vendor = MPI.get_vendor()[0]
    if vendor not in _BLACS:
        raise OSError(f"MKL does not support {vendor}")
    layers = {
        "SEQUENTIAL": ["libmkl_sequential"],
        "INTEL": ["libiomp5", "libmkl_intel_thread"],
    }.get(os.environ.get("MKL_THREADING_LAYER", "INTEL").upper())
    if layers is None:
        raise OSError("MKL_THREADING_LAYER is neither INTEL nor SEQUENTIAL")
    for name in (MPI.__file__, "libmkl_core", *layers):
        _opened(name)
    blacs = _opened(f"libmkl_blacs_{_BLACS[vendor]}_lp64")
    if vendor == "Open MPI":
        mkl_mpi.hook(blacs)
    return ctypes.CDLL(None, handle=_opened("libmkl_intel_lp64"))


@cache
def _library_of_64_bits() -> Any:
    """The interface with 64-bit integers, whose names are kept apart from those of the usual one."""
    return ctypes.CDLL(None, handle=_opened("libmkl_intel_ilp64", os.RTLD_LOCAL))


def _fortran_handle(comm: Communicator) -> int:
    """Of gpunep's own duplicate, on which no message of the user's travels."""
    mkl_mpi.register(comm.mpi)
    return int(comm.mpi.py2f())


def cluster_obstacle(layout: Layout) -> str:
    """Why the cluster solver cannot run over these ranks, or nothing if it can. It is collective."""
    obstacle = "" if layout.local else "a rank holds no rows"
    try:
        _cluster_library()
    except OSError as error:
        obstacle = f"MKL's cluster solver cannot be loaded ({error})"
    return max(layout.comm.allgather(obstacle))


def _threads() -> int:
    """As many as NumPy's BLAS has now, which the user or the sharing of a node's cores has set. Zero is MKL's own."""
    if "MKL_NUM_THREADS" in os.environ:
        return 0
    return min((pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=0)


def _common_threads(library: Any, comm: Communicator) -> int:
    """The fewest that MKL would take on any rank. The cluster solver's analysis hangs if they differ."""
    before = library.MKL_Set_Num_Threads_Local(_threads())
    own = library.MKL_Get_Max_Threads()
    library.MKL_Set_Num_Threads_Local(before)
    return min(comm.allgather(own))


def _addresses(*arrays: np.ndarray | None) -> list[ctypes.c_void_p]:
    return [ctypes.c_void_p(None if array is None else array.ctypes.data) for array in arrays]


def _index_type(entries: int) -> type:
    """With 32-bit integers PARDISO needs 200 bytes a row less, and is faster. They need MKL's usual interface."""
    usual = "ILP64" not in os.environ.get("MKL_INTERFACE_LAYER", "").upper()
    return np.int32 if entries <= _MOST_IN_32_BITS and usual and not _library().MKL_Set_Interface_Layer(0) else np.int64


class Handle:
    """This rank's rows of one matrix, with zero-based indices. MKL borrows the arrays, so they are kept here."""

    def __init__(
        self, kind: int, indptr: np.ndarray, indices: np.ndarray, settings: dict[int, int], layout: Layout
    ) -> None:
        self._kind = kind
        self._layout = layout
        index = np.result_type(*layout.comm.allgather(_index_type(sum(layout.comm.allgather(len(indices))))))
        self._structure = [np.ascontiguousarray(part, index) for part in (indptr, indices)]
        self._handle = np.zeros(64, np.uintp)
        self.iparm = np.zeros(64, index)
        self.permutation = np.zeros(layout.size, index)
        self.values = np.zeros(0)
        self._solved = False  # with the present factors
        settings = {_NO_DEFAULTS: 1, _ZERO_BASED: 1} | settings
        if layout.comm.size > 1:
            settings |= {_DISTRIBUTION: _ROWS_AND_VECTORS, _FIRST_ROW: layout.start, _LAST_ROW: layout.stop - 1}
        self.iparm[list(settings)] = list(settings.values())
        self._library = _library() if layout.comm.size == 1 else _cluster_library()
        self._threads = _threads() if layout.comm.size == 1 else _common_threads(self._library, layout.comm)
        # Releasing is collective, so on several ranks it cannot be left to the garbage collector.
        arguments = self._library, self._handle, kind, _RELEASE, layout, self.iparm, [None] * 6, 1
        self.release = weakref.finalize(self, _run, *arguments) if layout.comm.size == 1 else self._release

    def _release(self) -> None:
        _run(self._library, self._handle, self._kind, _RELEASE, self._layout, self.iparm, self._arrays(), 1)

    def _arrays(self, b: np.ndarray | None = None, x: np.ndarray | None = None) -> list[Any]:
        return [self.values, *self._structure, self.permutation, b, x]

    def run(self, phase: int, b: np.ndarray | None = None, x: np.ndarray | None = None) -> None:
        layout = self._layout
        columns = 1 if b is None else b.size // layout.local
        before = self._library.MKL_Set_Num_Threads_Local(self._threads)
        error = _run(self._library, self._handle, self._kind, phase, layout, self.iparm, self._arrays(b, x), columns)
        self._library.MKL_Set_Num_Threads_Local(before)
        if x is not None and self._solved and layout.comm.size > 1:
            # Later solves are spared the message. A failure shows on all ranks as NaN in the next reduction.
            if error:
                x.fill(np.nan)
            return
        error = min(layout.comm.allgather(error))
        self._solved = phase == SOLVE and not error
        if error in _OUT_OF_MEMORY:
            raise BackendError("out of host memory for PARDISO's factors; use more nodes or an iterative solver")
        if error:
            kind = SingularMatrixError if error in _SINGULAR else LinearSolveError
            raise kind(f"PARDISO failed with error {error}")

    def diagonal(self) -> np.ndarray:
        """Of the factors, on one rank, if iparm[55] was set before the analysis."""
        pivots, entries = np.empty((2, self._layout.size), self.values.dtype)
        one, error = np.array([[1], [0]], self.iparm.dtype)
        # There is no pardiso_getdiag_64, and the usual one would misread the handle of pardiso_64.
        try:
            library = self._library if self.iparm.dtype == np.int32 else _library_of_64_bits()
        except OSError as failure:
            raise BackendError(f"the pivots of so large a T need MKL's ILP64 interface ({failure})") from failure
        library.pardiso_getdiag(*_addresses(self._handle, pivots, entries, one, error))
        if error[0]:
            raise LinearSolveError("PARDISO has not kept its pivots")
        return pivots


def _run(
    library: Any,
    handle: np.ndarray,
    kind: int,
    phase: int,
    layout: Layout,
    iparm: np.ndarray,
    arrays: list[Any],
    columns: int,
) -> int:
    """The arrays are values, row starts, columns, permutation, b and x."""
    numbers = np.array([[1], [kind], [phase], [layout.size], [columns], [0], [0]], iparm.dtype)
    one, matrix_type, phases, order, right_sides, messages, error = numbers
    arguments = [handle, one, one, matrix_type, phases, order, *arrays[:4], right_sides, iparm, messages, *arrays[4:]]
    if layout.comm.size > 1:
        arguments.append(np.array([_fortran_handle(layout.comm)], np.int32))
    name = ("pardiso" if layout.comm.size == 1 else "cluster_sparse_solver") + "_64" * (iparm.dtype == np.int64)
    getattr(library, name)(*_addresses(*arguments, error))
    return int(error[0])
