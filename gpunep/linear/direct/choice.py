"""The direct solver that suits a matrix's structure, its backend and what is installed."""

from __future__ import annotations

import platform
import sys
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from gpunep.distributed.space import Space
from gpunep.linear.direct import mkl
from gpunep.linear.direct.cuda.cudss import CuDSS
from gpunep.linear.direct.cuda.cusolver import CuSolver
from gpunep.linear.direct.cuda.tridiagonal import DeviceTridiagonal
from gpunep.linear.direct.lapack import Banded, Dense
from gpunep.linear.direct.mumps import MUMPS
from gpunep.linear.direct.pardiso import Pardiso, gathering_pays
from gpunep.linear.direct.superlu import SuperLU
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.linear.protocol import Factorization, LinearSolver
from gpunep.terms.stored import DENSE, from_rows

# From this order on, SuperLU takes seconds on a mesh in two or three dimensions.
_SLOW_IN_SUPERLU = 20_000
# Up to this order, SuperLU is as fast as any.
LARGEST_IN_SUPERLU = 2000


def _has_pymumps() -> bool:
    # Another project installs a package of the same name, without this module.
    return find_spec("mumps") is not None and find_spec("mumps._dmumps") is not None


def _band_fits_one_rank(matrix: ShiftedMatrix) -> bool:
    """Its factors, the gathered entries and the work vectors take about four times the band."""
    space = matrix.space
    lower, upper, _ = matrix.band
    needed = 4 * (lower + upper + 1) * space.size * matrix.dtype.itemsize + matrix.needs.room
    return space.comm.size == 1 or space.comm.agree(needed < space.backend.free_memory())


def _large_on_host(matrix: ShiftedMatrix) -> LinearSolver:
    comm = matrix.space.comm
    mumps, pardiso = np.all(comm.allgather((_has_pymumps(), mkl.library_path() is not None)), axis=0)
    if mumps and comm.size > 1 and not pardiso:
        return MUMPS()
    if mumps and comm.size > 1 and mkl.cluster_obstacle(matrix.space.layout) and not gathering_pays(matrix):
        return MUMPS()
    if pardiso:
        return Pardiso()
    if matrix.shape[0] >= _SLOW_IN_SUPERLU and platform.machine() == "x86_64" and sys.platform == "linux":
        warnings.warn(
            f"gpunep factorizes a large T with SuperLU{', on one rank' * (comm.size > 1)}; with gpunep[pardiso] "
            'installed it is several times as fast. linear_solver="superlu" keeps SuperLU without this warning',
            stacklevel=1,
        )
    return SuperLU()


def choose_direct(matrix: ShiftedMatrix) -> LinearSolver:
    n = matrix.shape[0]
    lower, upper, entries = matrix.band
    dense = entries > DENSE * n * n
    if matrix.space.backend.name == "cuda":
        if dense:
            return CuSolver()
        return DeviceTridiagonal() if max(lower, upper) <= 1 and n >= 3 and _band_fits_one_rank(matrix) else CuDSS()
    if not dense and (lower + upper + 1) * n <= max(4 * entries, 16 * n) and _band_fits_one_rank(matrix):
        return Banded()
    if dense or n <= 100:
        return Dense()
    return SuperLU() if n <= LARGEST_IN_SUPERLU else _large_on_host(matrix)


@dataclass(frozen=True)
class Direct:
    def analyse(self, matrix: ShiftedMatrix) -> Factorization:
        return choose_direct(matrix).analyse(matrix)


def factorize_rows(rows: Any, space: Space, dtype: np.dtype) -> Factorization:
    """The factors of the matrix of which these are this rank's rows, for vectors of that dtype."""
    matrix = ShiftedMatrix(TermSet([from_rows(rows, space)], space), [1])
    matrix = matrix.as_complex() if dtype.kind == "c" else matrix
    factors = Direct().analyse(matrix)
    factors.factorize(matrix)
    return factors
