"""Linear solvers and preconditioners for T(σ). These names are public; the submodules are not."""

from gpunep.linear.direct.cuda.cudss import CuDSS
from gpunep.linear.direct.cuda.cusolver import CuSolver
from gpunep.linear.direct.lapack import Banded, Dense
from gpunep.linear.direct.mumps import MUMPS
from gpunep.linear.direct.pardiso import Pardiso
from gpunep.linear.direct.superlu import SuperLU
from gpunep.linear.iterative.amg import AMG
from gpunep.linear.iterative.krylov import GMRES, BiCGStab
from gpunep.linear.iterative.preconditioners import BlockJacobi, Jacobi
from gpunep.linear.petsc import PETSc
from gpunep.linear.protocol import Factorization, LinearSolver

__all__ = [
    "AMG", "GMRES", "MUMPS", "Banded", "BiCGStab", "BlockJacobi", "CuDSS", "CuSolver", "Dense",
    "Factorization", "Jacobi", "LinearSolver", "PETSc", "Pardiso", "SuperLU",
]  # fmt: skip
