"""From the argument `linear_solver` to a solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gpunep.errors import ArgumentTypeError, check_choice
from gpunep.linear.direct.choice import Direct
from gpunep.linear.direct.cuda.cudss import CuDSS
from gpunep.linear.direct.cuda.cusolver import CuSolver
from gpunep.linear.direct.lapack import Banded, Dense
from gpunep.linear.direct.mumps import MUMPS
from gpunep.linear.direct.pardiso import Pardiso
from gpunep.linear.direct.superlu import SuperLU
from gpunep.linear.direct.woodbury import with_low_rank
from gpunep.linear.iterative.krylov import GMRES, BiCGStab
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.linear.petsc import PETSc
from gpunep.linear.protocol import Factorization, LinearSolver


@dataclass(frozen=True)
class Automatic:
    """A direct solver, unless T is matrix-free or comes with a preconditioner matrix."""

    def analyse(self, matrix: ShiftedMatrix) -> Factorization:
        return (Direct() if matrix.assembled and matrix.preconditioner is None else GMRES()).analyse(matrix)


SOLVERS: dict[str, Any] = {
    "auto": Automatic, "cudss": CuDSS, "cusolver": CuSolver, "dense": Dense, "banded": Banded,
    "superlu": SuperLU, "pardiso": Pardiso, "mumps": MUMPS, "gmres": GMRES, "bicgstab": BiCGStab, "petsc": PETSc,
}  # fmt: skip


def select_solver(choice: Any) -> LinearSolver:
    if isinstance(choice, str):
        return SOLVERS[check_choice("linear_solver", choice.lower(), SOLVERS)]()
    if isinstance(choice, type) or not hasattr(choice, "analyse"):
        raise ArgumentTypeError(f"linear_solver must be a name or an object with analyse(matrix), not {choice!r}")
    return choice


def analyse(solver: LinearSolver, matrix: ShiftedMatrix) -> Factorization:
    """A solver that needs entries is given the sparse part of a T with low-rank terms."""
    iterates = getattr(
        solver, "_needs_only_products", isinstance(solver, Automatic) and matrix.preconditioner is not None
    )
    return (
        solver.analyse(matrix) if matrix.assembled or matrix.matrix_free or iterates else with_low_rank(solver, matrix)
    )
