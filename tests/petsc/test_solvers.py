"""linear.PETSc."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

from gpunep import Disk, GpunepError, Interval, LowRank, SplitProblem, gallery, linear, solve, z
from tests import reference

TERMS, EXACT = reference.commuting_delay(60, skew=2)
MUMPS = "-pc_type lu -pc_factor_mat_solver_type mumps"


def require(package):
    if not PETSc.Sys.hasExternalPackage(package):
        pytest.skip(f"this PETSc has no {package}")


@pytest.mark.parametrize("center", [12, 12 + 1j])
@pytest.mark.parametrize("package", ["mumps", "superlu_dist"])
def test_distributed_factorizations(package, center):
    require(package)
    solver = linear.PETSc({"pc_type": "lu", "pc_factor_mat_solver_type": package})
    result = solve(SplitProblem(TERMS), region=Disk(center, 9), linear_solver=solver, two_sided=True, refine=True)
    reference.assert_same(result.eigenvalues, EXACT[np.abs(EXACT - center) < 9], rtol=1e-9)
    left = result.gather_left_eigenvectors()
    assert reference.backward_errors(TERMS, result.eigenvalues, left, adjoint=True).max() < 1e-8
    assert result.stats.linear_solver == f"petsc preonly lu {package}"


@pytest.mark.parametrize("preconditioner", ["hypre", "gamg", "bjacobi"])
def test_iterative_solvers(preconditioner):
    if preconditioner == "hypre":
        require("hypre")
    solver = linear.PETSc(f"-ksp_type gmres -ksp_gmres_restart 100 -pc_type {preconditioner}")
    result = solve(gallery.delay(16, 2), 2, target=16, region=Interval(0, 20), linear_solver=solver)
    reference.assert_same(result.eigenvalues, np.sort(reference.delay_on_grid(16, 2, 0))[-2:], rtol=1e-7)
    assert result.stats.counters["inner_iterations"] > result.stats.linear_solves


def test_a_singular_shift_and_a_low_rank_term():
    A, u = sp.diags_array(np.arange(30.0)), np.r_[0, np.full(29, 0.1)]
    problem = SplitProblem([(A, 1), (sp.eye_array(30), -z), (LowRank(u, u), 1)])
    exact = np.linalg.eigvalsh(A + np.outer(u, u))[:3]
    reference.assert_same(solve(problem, 3, linear_solver=linear.PETSc(MUMPS)).eigenvalues, exact, atol=1e-9)


@pytest.mark.parametrize(
    "options, message",
    [
        ("-pc_type nonesuch", "does not have.*nonesuch"),
        ("-pc_type lu -pc_factor_mat_solver_type nonesuch", "does not have.*nonesuch"),
        ("-ksp_type gmres -pc_type none -ksp_max_it 2", "reason -3.*stronger preconditioner"),
    ],
)
def test_failures_are_named(options, message):
    with pytest.raises(GpunepError, match=message):
        solve(SplitProblem(TERMS), region=Disk(12, 9), linear_solver=linear.PETSc(options))
    assert not [key for key in PETSc.Options().getAll() if key.startswith("gpunep")]


def test_a_misspelt_option_is_warned_of():
    with pytest.warns(UserWarning, match="-pc_tpye"):
        solve(SplitProblem(TERMS), region=Disk(12, 9), linear_solver=linear.PETSc(f"{MUMPS} -pc_tpye lu"))


@pytest.mark.parametrize("two_sided", [False, True])
def test_a_lagrange_multiplier_has_no_pivot_on_the_diagonal(two_sided):
    K = sp.block_array([[None, np.eye(1, 30)], [np.eye(30, 1), sp.diags_array(np.arange(30.0))]])
    M = sp.diags_array(np.r_[0, np.ones(30)])
    result = solve(SplitProblem([(K, 1), (M, -z)]), 2, target=0.3, linear_solver="petsc", two_sided=two_sided)
    reference.assert_same(result.eigenvalues, [1, 2], rtol=1e-9)
