"""PARDISO's own interface, from Intel's wheel `mkl` or from an MKL on the library path."""

from __future__ import annotations

import ctypes
import ctypes.util
import os
import re
import weakref
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from gpunep.errors import BackendError, LinearSolveError, SingularMatrixError

ANALYSE, FACTORIZE, SOLVE, _RELEASE = 11, 22, 33, -1
_OUT_OF_MEMORY, _SINGULAR = (-2, -9), (-4, -7)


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


def _threads() -> int:
    """As many as NumPy's BLAS has now, which the user or the sharing of a node's cores has set. Zero is MKL's own."""
    if "MKL_NUM_THREADS" in os.environ:
        return 0
    return min((pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=0)


def _run(handle: np.ndarray, kind: int, phase: int, n: int, iparm: np.ndarray, arrays: list[Any], columns: int) -> int:
    """The arrays are values, row starts, columns, permutation, b and x."""
    numbers = np.array([1, 1, kind, phase, n, columns, 0, 0], np.int64)
    most, which, kind_, phase_, order, right_sides, messages, error = (numbers[i:] for i in range(8))
    arguments = [
        handle,
        most,
        which,
        kind_,
        phase_,
        order,
        *arrays[:4],
        right_sides,
        iparm,
        messages,
        *arrays[4:],
        error,
    ]
    _library().pardiso_64(*(ctypes.c_void_p(None if array is None else array.ctypes.data) for array in arguments))
    return int(error[0])


class Handle:
    """One matrix with zero-based 64-bit indices. PARDISO borrows its arrays, so they are kept here."""

    def __init__(self, kind: int, indptr: np.ndarray, indices: np.ndarray, settings: dict[int, int]) -> None:
        self._kind, self._n, self._threads = kind, len(indptr) - 1, _threads()
        self._structure = [np.ascontiguousarray(part, np.int64) for part in (indptr, indices)]
        self._handle, self.iparm = np.zeros(64, np.uintp), np.zeros(64, np.int64)
        self.permutation, self.values = np.zeros(self._n, np.int64), np.zeros(0)
        for index, value in ({0: 1, 34: 1} | settings).items():  # no defaults; count from zero
            self.iparm[index] = value
        _library()
        self.release = weakref.finalize(self, _run, self._handle, kind, _RELEASE, self._n, self.iparm, [None] * 6, 1)

    def run(self, phase: int, b: np.ndarray | None = None, x: np.ndarray | None = None) -> None:
        arrays = [self.values, *self._structure, self.permutation, b, x]
        before = _library().MKL_Set_Num_Threads_Local(self._threads)
        error = _run(
            self._handle, self._kind, phase, self._n, self.iparm, arrays, 1 if b is None else b.size // self._n
        )
        _library().MKL_Set_Num_Threads_Local(before)
        if error in _OUT_OF_MEMORY:
            raise BackendError("out of host memory for PARDISO's factors; use an iterative solver")
        if error:
            raise (SingularMatrixError if error in _SINGULAR else LinearSolveError)(
                f"PARDISO failed with error {error}"
            )
