"""Linear solvers and preconditioners for T(σ). These names are public; the submodules are not."""

from gpunep.linear.amg import AMG
from gpunep.linear.cudss import CuDSS
from gpunep.linear.cusolver import CuSolver
from gpunep.linear.iterative import GMRES, BiCGStab
from gpunep.linear.lapack import Banded, Dense
from gpunep.linear.mumps import MUMPS
from gpunep.linear.pardiso import Pardiso
from gpunep.linear.preconditioners import BlockJacobi, Jacobi
from gpunep.linear.protocol import Factorization, LinearSolver
from gpunep.linear.superlu import SuperLU

__all__ = [
    "AMG", "GMRES", "MUMPS", "Banded", "BiCGStab", "BlockJacobi", "CuDSS", "CuSolver", "Dense",
    "Factorization", "Jacobi", "LinearSolver", "Pardiso", "SuperLU",
]  # fmt: skip
