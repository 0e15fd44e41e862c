"""Half-planes, infinite ends and requests without a region, for which T itself gives the bound."""

import os

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import (
    CallbackProblem,
    ConvergenceWarning,
    GpunepError,
    HalfPlane,
    Interval,
    LowRank,
    Rectangle,
    SplitProblem,
    count_eigenvalues,
    exp,
    phi,
    solve,
    sqrt,
    z,
)
from tests import reference
from tests.reference import assert_same, lambert_roots, laplacian

SEEDS = range(int(os.environ.get("GPUNEP_TEST_SEEDS", "4")))
PLANE = HalfPlane(-np.inf)


def convection(n, c, gain, tau):
    """u′ = u_xx + c u_x − gain · u(t − τ) on (0, π), and the roots of its first modes."""
    h, identity = np.pi / (n + 1), sp.eye_array(n)
    A = sp.diags_array([1 / h**2 - c / 2 / h, -2 / h**2, 1 / h**2 + c / 2 / h], offsets=[-1, 0, 1], shape=(n, n))
    a = -2 / h**2 + 2 * np.sqrt(1 / h**4 - (c / 2 / h) ** 2) * np.cos(np.arange(1, 11) * h)
    return SplitProblem([(A, 1), (identity, -z), (identity, -gain * exp(-tau * z))]), lambert_roots(a, -gain, tau)


def elements(n):
    """Stiffness, mass, and the eigenvalues of the two."""
    h = np.pi / (n + 1)
    cosines = np.cos(np.arange(1, n + 1) * h)
    return laplacian(n) / h, h * (sp.eye_array(n) - laplacian(n) / 6), 6 / h**2 * (1 - cosines) / (2 + cosines)


def collocated(A, delayed, points=40):
    """The roots of A − zI + Σ e^(−τz)B near zero, from the generator of the solutions on Chebyshev points."""
    n, longest = len(A), max(tau for tau, _ in delayed)
    x, signs = np.cos(np.pi * np.arange(points + 1) / points), (-1.0) ** np.arange(points + 1)
    weights = signs * np.r_[0.5, np.ones(points - 1), 0.5]
    D = np.outer(1 / weights, weights) / (x[:, None] - x + np.eye(points + 1))
    generator = np.kron((D - np.diag(D.sum(axis=1))) * 2 / longest, np.eye(n)).astype(A.dtype)
    generator[:n] = np.kron(np.eye(points + 1)[0], A)
    for tau, B in delayed:
        shares = weights / (1 - 2 * tau / longest - x + 1e-300)
        generator[:n] += np.kron(shares / shares.sum(), B)
    return np.linalg.eigvals(generator)


def assert_all(problem, region, exact, **tolerance):
    result = solve(problem, region=region)
    assert_same(result.eigenvalues, exact[region.contains(exact)], **tolerance or {"rtol": 1e-7})
    assert result.complete
    return result


@pytest.mark.core
@pytest.mark.parametrize("gain, unstable", [(0.5, 0), (6, 4)])
def test_convection_with_a_delay(gain, unstable):
    problem, exact = convection(200, 2, gain, 1)
    assert len(assert_all(problem, HalfPlane(), exact)) == unstable


@pytest.mark.large
def test_convection_on_a_fine_mesh():
    problem, exact = convection(20_000, 2, 20, 1)
    assert len(assert_all(problem, HalfPlane(), exact, atol=1e-6)) == 22


@pytest.mark.parametrize("oscillator", [[[0.5, 900], [-900, 0.5]], [[0, 1], [-(900**2) - 0.25, 1]]])
def test_an_unstable_pair_behind_300_stable_eigenvalues(oscillator):
    A, identity = sp.block_diag([sp.diags_array(-np.linspace(1, 800, 300)), oscillator]), sp.eye_array(302)
    problem = SplitProblem([(A, 1), (identity, -z), (identity, -0.1 * exp(-z / 50))])
    assert len(assert_all(problem, HalfPlane(), lambert_roots([0.5 + 900j, 0.5 - 900j], -0.1, 1 / 50))) == 2


@pytest.mark.core
@pytest.mark.parametrize("dirichlet_rows", [False, True])
def test_a_stiff_system_with_a_mass_matrix(dirichlet_rows):
    K, M, modes = elements(300)
    if dirichlet_rows:
        K, M = sp.block_diag([K, [[1.0]]], "lil"), sp.block_diag([M, [[0.0]]], "lil")
        K[-2, -1], M[-2, -1] = K[0, 1], M[0, 1]
    problem = SplitProblem([(K, 1), (M, z + 6 * exp(-z))])
    assert assert_all(problem, HalfPlane(), lambert_roots(-modes[:9], -6, 1)).stats.cells < 10


def test_a_damped_wave_equation_with_a_delay():
    K, M, modes = elements(300)
    exact = [collocated(np.array([[0, 1], [-k, -1]]), [(1, np.array([[0, 0], [-3.0, 0]]))]) for k in modes[:8]]
    result = assert_all(SplitProblem([(K, 1), (M, z**2 + z + 3 * exp(-z))]), HalfPlane(), np.concatenate(exact))
    assert len(result) == 4


def test_delayed_feedback_at_one_point_and_over_a_time():
    K, M, modes = elements(12)
    u = np.eye(12)[4]
    exact = collocated(
        -np.linalg.solve(M.toarray(), K.toarray()), [(1, -8 * np.outer(np.linalg.solve(M.toarray(), u), u))]
    )
    assert len(assert_all(SplitProblem([(K, 1), (M, z), (LowRank(u, u), 8 * exp(-z))]), HalfPlane(), exact))
    # The integral of the last unit of time is a further unknown, and brings a false root at zero.
    exact = np.concatenate(
        [collocated(np.array([[-k, -12], [1, 0]]), [(1, np.array([[0, 0], [-1.0, 0]]))]) for k in modes[:5]]
    )
    assert len(assert_all(SplitProblem([(K, 1), (M, z + 12 * phi(1, -z))]), HalfPlane(-0.7), exact[abs(exact) > 1e-8]))


@pytest.mark.parametrize("seed", SEEDS)
def test_random_small_systems(seed):
    random = np.random.default_rng(seed)
    n, unit, left = random.integers(1, 6), 10.0 ** random.integers(-6, 7), random.uniform(-1, 0.2)
    A, B, C, M = random.normal(size=(4, n, n)) + 1j * (seed % 3 == 2) * random.normal(size=(4, n, n))
    M = np.eye(n) + 0.2 * M * (seed % 2)
    delayed = [(tau, np.linalg.solve(M, part)) for tau, part in ((0.4, B), (1.0, C / 2))]
    exact, w = unit * collocated(np.linalg.solve(M, A), delayed, 60), z / unit
    problem = SplitProblem([(A, 1), (M, -w), (B, exp(-0.4 * w)), (C / 2, exp(-w))])
    assert_all(problem, HalfPlane(unit * left), exact, atol=1e-7 * unit)
    rightmost = solve(problem, 3, which="largest_real").eigenvalues
    np.testing.assert_allclose(rightmost.real, np.sort(exact.real)[:-4:-1], atol=1e-7 * unit)


@pytest.mark.parametrize("leading", ["regular", "massless", "constraints", "rank 2"])
@pytest.mark.parametrize("seed", SEEDS[:2])
def test_all_eigenvalues_of_a_polynomial(seed, leading):
    random = np.random.default_rng(seed)
    P, unit, finite = random.normal(size=(3, 6, 6)), 10.0 ** random.integers(-6, 7), 12
    if leading == "massless":
        P[2, :2], finite = 0, 10
    elif leading == "constraints":
        P[1:, :2], P[1:, :, :2], P[0, :2, :2], finite = 0, 0, 0, 4
    elif leading == "rank 2":
        P[2], finite = P[2, :, :2] @ P[2, :2], 8
    exact = reference.nearest(reference.polynomial_eigenvalues(P), 0, finite) * unit
    problem = SplitProblem([(matrix, (z / unit) ** k) for k, matrix in enumerate(P)])
    assert_all(problem, PLANE, exact, rtol=1e-6)
    largest = solve(problem, 2, which="largest_magnitude").eigenvalues
    np.testing.assert_allclose(abs(largest), np.sort(abs(exact))[:-3:-1], rtol=1e-6)


@pytest.mark.core
def test_large_sparse_constraints_leave_out_infinity():
    n = 400
    K, B = sp.diags_array(np.r_[1.0, 2, 3, np.linspace(4, 5, n - 6), 7, 8, 9]), sp.eye_array(1, n, k=n - 1)
    terms = [(sp.block_array([[K, B.T], [B, None]]), 1), (sp.diags_array(np.r_[np.ones(n), 0]), -z)]
    assert_same(solve(SplitProblem(terms), 2, which="largest_magnitude").eigenvalues, [8, 7], rtol=1e-8)


@pytest.mark.parametrize("which, ends", [("largest_real", slice(3)), ("smallest_real", slice(-3, None))])
def test_both_ends_of_a_stiff_spectrum(which, ends):
    K, M, modes = elements(300)
    assert_same(solve(SplitProblem([(K, 1), (M, z)]), 3, which=which).eigenvalues, -modes[ends], rtol=1e-8)


@pytest.mark.core
@pytest.mark.parametrize("method", ["nleigs", "rii", "contour"])
def test_outward_from_the_target(method):
    terms, exact = reference.string(40)
    result = solve(SplitProblem(terms), 3, target=5, region=Interval(4, np.inf), method=method, verify=True)
    assert_same(result.eigenvalues, exact[exact > 4][:3], rtol=1e-7)
    assert result.complete


def test_a_region_that_runs_out_or_is_far_from_the_target():
    problem, exact = convection(50, 1, 6, 1)
    result = solve(problem, 9, region=HalfPlane(), verify=True)
    assert_same(result.eigenvalues, exact[exact.real > 0], rtol=1e-7)
    assert result.complete and "only 4" in result.reason and count_eigenvalues(problem, HalfPlane()) == 4
    terms, exact = reference.string(40)
    far = solve(SplitProblem(terms), 2, target=-50, region=Rectangle(1000, np.inf, -1, np.inf))
    assert_same(far.eigenvalues, exact[exact > 1000][:2], rtol=1e-7)
    assert_all(SplitProblem(terms), Interval(4, np.inf), exact)


@pytest.mark.parametrize("end, nev", [(1e14, 2), (1e20, 2), (1e30, 2), (1e20, None)])
def test_a_huge_number_stands_in_for_infinity(end, nev):
    terms, exact = reference.string(12)
    result = solve(SplitProblem(terms), nev, target=5, region=Interval(4, end))
    assert_same(result.eigenvalues, exact[1:][:nev], rtol=1e-7)


@pytest.mark.parametrize("f", [z + 1 - exp(-z), z + 0.3 - 0.3 * exp(-z), 3 * z - 0.7 + 0.7 * exp(-2 * z)], ids=repr)
@pytest.mark.parametrize("region", [HalfPlane(), Rectangle(0, 2, -1, 1)], ids=repr)
def test_a_marginal_eigenvalue_is_returned_and_marked(f, region):
    result = solve(SplitProblem([(np.eye(1), f)]), region=region)
    assert_same(result.eigenvalues, [0], atol=1e-12)
    assert result.near_boundary.all() and not result.complete


ONE = np.eye(1)


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: SplitProblem([(ONE, z - 1), (ONE, 0.1 * exp(z))]), "neutral or advanced"),
        (lambda: SplitProblem([(ONE, z - 1), (ONE, 0.1 * sqrt(z + 9))]), "term 2.*not made of rational"),
        (lambda: CallbackProblem(1, lambda w: ONE * (w - 1 + 0.1 * np.exp(-w))), "callback"),
    ],
)
def test_without_a_bound_it_says_why_and_is_never_complete(make, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        result = solve(make(), region=HalfPlane())
    assert result.complete is False and np.abs(result.eigenvalues - 0.8).min() < 0.2
    with pytest.raises(GpunepError, match=f"needs a region.*{cause}"):
        solve(make(), which="largest_real")
    with pytest.raises(GpunepError, match=cause):
        count_eigenvalues(make(), HalfPlane())


def test_a_delay_system_has_no_largest_eigenvalue():
    with pytest.raises(ValueError, match="needs a region.*infinitely many"):
        solve(convection(10, 0, 1, 1)[0], which="largest_magnitude")
