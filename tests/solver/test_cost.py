"""What requests cost, in solves, factorizations and cells."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.special import lambertw

import gpunep
from gpunep import Disk, Interval, Rectangle, SplitProblem, exp, solve, z
from tests import reference
from tests.reference import assert_same, laplacian


def test_a_double_eigenvalue_has_a_steady_price():
    problem = gpunep.gallery.delay(14, dim=3)
    results = [solve(problem, 4, target=1.0, region=Interval(-100, 50), seed=seed) for seed in range(10)]
    for result in results:
        assert_same(result.eigenvalues, reference.nearest(reference.delay_on_grid(14, 3, -20), 1.0, 4), atol=1e-7)
    solves = [result.stats.linear_solves for result in results]
    assert max(solves) <= 1.5 * np.median(solves)


def test_the_many_double_eigenvalues_of_a_square_have_a_steady_price():
    side = 40
    A = sp.kronsum(laplacian(side), laplacian(side)) * (side / np.pi) ** 2
    problem = SplitProblem([(A, 1), (sp.eye_array(side**2), 0.3 * exp(-0.01 * z) - z)])
    line = (2 - 2 * np.cos(np.arange(1, 9) * np.pi / (side + 1))) * (side / np.pi) ** 2
    modes = np.sort(np.add.outer(line, line), axis=None)[:30]
    expected = modes + lambertw(0.003 * np.exp(-0.01 * modes)) / 0.01
    results = [solve(problem, 30, target=0, seed=seed, progress=False) for seed in range(6)]
    for result in results:
        assert_same(result.eigenvalues, expected, rtol=1e-8)
    assert np.median([result.stats.linear_solves for result in results]) <= 150
    assert sum(result.stats.cells for result in results) == len(results)


@pytest.mark.parametrize("nev", [400, 10**6])
def test_a_generous_nev_sets_no_work(nev):
    problem, region = gpunep.gallery.delay(5000), Interval(-100, 50)
    result = solve(problem, nev, region=region)
    assert_same(result.eigenvalues, reference.DELAY, atol=1e-3)
    assert result.stats.linear_solves <= 1.5 * solve(problem, region=region).stats.linear_solves


@pytest.mark.large
@pytest.mark.parametrize("asked", ["nev", "disc"])
@pytest.mark.parametrize("turn", [1, 1j, np.exp(0.6j)])
def test_many_nearest_go_into_several_cells(asked, turn):
    n, count = 1500, 300
    modes = (2 * (n + 1) / np.pi * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2))) ** 2
    problem = SplitProblem([(turn * laplacian(n) * ((n + 1) / np.pi) ** 2, 1), (sp.eye_array(n), -z)])
    result = solve(problem, count) if asked == "nev" else solve(problem, region=Disk(0, modes[count] - 1))
    assert_same(result.eigenvalues, turn * modes[:count], rtol=1e-8)
    assert result.stats.cells > 1 and result.stats.linear_solves <= 8 * count


def test_a_gyroscopic_system_needs_no_run_for_left_vectors():
    side, count = 24, 80
    K = sp.kron(np.diag([1.0, 1.3]), sp.kronsum(laplacian(side), 1.1 * laplacian(side))) * 1e10
    G = sp.kron([[0, 2e3], [-2e3, 0]], sp.eye_array(side**2))
    lu, solves, n = scipy.sparse.linalg.splu(sp.csc_array(K)), [], 2 * side**2

    def companion(x):
        solves.append(1)
        return np.r_[-lu.solve(1e5 * (G @ x[:n]) + 1e10 * x[n:]), x[:n]]

    operator = scipy.sparse.linalg.LinearOperator((2 * n, 2 * n), companion, dtype=float)
    exact = 1e5 / scipy.sparse.linalg.eigs(operator, count, tol=1e-10, v0=np.cos(np.arange(2 * n) ** 2.0))[0]
    result = solve(SplitProblem([(K, 1), (G, z), (sp.eye_array(n), z**2)]), count, target=0)
    assert_same(result.eigenvalues, exact, rtol=1e-8)
    assert result.stats.linear_solves <= 1.5 * len(solves)


def test_modes_beside_the_relaxation_eigenvalues_of_a_prony_series():
    skfem = pytest.importorskip("skfem")
    from skfem.helpers import dot
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 21), np.linspace(0, 0.1, 3))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    K = linear_elasticity(*lame_parameters(2.1e11, 0.3)).assemble(basis)
    V = linear_elasticity(*lame_parameters(2e10, 0.45)).assemble(basis.with_elements(lambda x: x[1] > 0.07))
    M = skfem.BilinearForm(lambda u, v, w: 7850 * dot(u, v)).assemble(basis)
    K, V, M = (A[free][:, free] for A in (K, V, M))
    f = sum(0.2j * z * t / (1 + 1j * z * t) for t in 10.0 ** -np.arange(2, 7))
    result = solve(SplitProblem([(K, 1), (V, f), (M, -(z**2))]), 20, target=100, region=Rectangle(100, 2e5, 0, 1e4))
    undamped = scipy.linalg.eigh((K + 0.5 * V).toarray(), M.toarray(), eigvals_only=True)[:20] ** 0.5
    assert_same(result.eigenvalues.real, undamped, rtol=0.03)
    assert result.stats.linear_solves <= 500


def test_the_rightmost_roots_of_a_tubular_reactor():
    n = 300
    h = np.pi / (n + 1)
    below, above = 1 / h**2 + 5 / h, 1 / h**2 - 5 / h
    A = sp.diags_array([below, 25 - 2 / h**2, above], offsets=[-1, 0, 1], shape=(n, n))
    modes = (25 - 2 / h**2 + 2 * np.sqrt(below * above) * np.cos(np.arange(1, 9) * h))[:, None]
    roots = (modes + lambertw(-3 * np.exp(-modes), np.arange(-4, 4))).ravel()
    result = solve(SplitProblem([(A, 1), (sp.eye_array(n), -z - 3 * exp(-z))]), 4, which="largest_real")
    assert_same(result.eigenvalues, roots[np.argsort(-roots.real)[:4]], atol=1e-6)
    assert result.stats.factorizations <= 32 and result.stats.linear_solves <= 1500
