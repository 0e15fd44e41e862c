"""The direct solver that suits a matrix's structure, its backend and what is installed."""

from __future__ import annotations

from dataclasses import dataclass
from importlib.util import find_spec

from gpunep.linear.cudss import CuDSS
from gpunep.linear.cusolver import CuSolver
from gpunep.linear.lapack import Banded, Dense
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.linear.mumps import MUMPS
from gpunep.linear.pardiso import Pardiso
from gpunep.linear.protocol import Factorization, LinearSolver
from gpunep.linear.superlu import SuperLU


def _has_pymumps() -> bool:
    # Another project installs a package of the same name, without this module.
    return find_spec("mumps") is not None and find_spec("mumps._dmumps") is not None


def choose_direct(matrix: ShiftedMatrix) -> LinearSolver:
    n, comm = matrix.shape[0], matrix.space.comm
    lower, upper, entries = matrix.band
    dense = entries > 0.25 * n * n
    if matrix.space.backend.name == "cuda":
        return CuSolver() if dense else CuDSS()
    if not dense and (lower + upper + 1) * n <= max(4 * entries, 16 * n):
        return Banded()
    if dense or n <= 100:
        return Dense()
    if n > 2000 and comm.size > 1 and comm.all(_has_pymumps()):
        return MUMPS()
    return Pardiso() if n > 2000 and comm.all(find_spec("pymklpardiso")) else SuperLU()


@dataclass(frozen=True)
class Direct:
    def analyse(self, matrix: ShiftedMatrix) -> Factorization:
        return choose_direct(matrix).analyse(matrix)
