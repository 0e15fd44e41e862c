"""The models that people bring: free structures, null spaces, penalty rows, poles, cuts and dense bands."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

import gpunep
from gpunep import CallbackProblem, Disk, Interval, Rectangle, SplitProblem, exp, solve, sqrt, z
from tests import reference
from tests.reference import assert_same, laplacian, nearest

ONE = np.eye(1)


def diagonal(values):
    return SplitProblem([(sp.diags_array(values), 1), (sp.eye_array(len(values)), -z)])


def steel_beam(elements):
    """K, M and the squared frequencies of a free bar of 1 m with cubic elements, in SI units."""
    h, size = 1 / elements, 2 * elements + 2
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    places = [np.eye(size)[start : start + 4] * np.array([1, h, 1, h])[:, None] for start in range(0, size - 2, 2)]
    K, M = (
        factor * sum(P.T @ part @ P for P in places)
        for factor, part in ((1750 / h**3, bending), (0.785 * h / 420, inertia))
    )
    return sp.csr_array(K), sp.csr_array(M), scipy.linalg.eigh(K, M, eigvals_only=True)


@pytest.mark.parametrize("form", ["split", "callback"])
@pytest.mark.parametrize("nev", [3, 6])
def test_a_free_structure_at_the_default_target(nev, form):
    K, M, squares = steel_beam(24)
    problem = SplitProblem([(K, 1 + 1e-6 * z), (M, z**2)])
    result = solve(problem if form == "split" else CallbackProblem(50, lambda s: K * (1 + 1e-6 * s) + s * s * M), nev)
    assert len(result) == nev and (np.abs(result.eigenvalues[:4]) <= result.error_estimates[:4]).all()
    assert result.error_estimates.max() < 1e-3 * squares[2] ** 0.5
    assert_same(result.eigenvalues[4:], np.roots([1, 1e-6 * squares[2], squares[2]])[: max(0, nev - 4)], rtol=1e-8)


def curl_curl(cells):
    """The matrix on a square of Yee cells, and its eigenvalues: those of the modes, and a zero for each inner node."""
    step = cells * sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(cells, cells - 1))
    curl = sp.hstack([-sp.kron(sp.eye_array(cells), step), sp.kron(step, sp.eye_array(cells))])
    line = (2 * cells * np.sin(np.arange(cells) * np.pi / (2 * cells))) ** 2
    return curl.T @ curl, np.r_[(line[:, None] + line).ravel()[1:], np.zeros((cells - 1) ** 2)]


@pytest.mark.parametrize("cells", [12, 24])
@pytest.mark.parametrize("power, target, nev", [(1, 5.5, 3), (1, 0, 4), (2, 2.0, 3), (2, 0, 3)])
def test_the_cost_follows_nev_and_not_a_null_space(cells, power, target, nev):
    A, exact = curl_curl(cells)
    result = solve(SplitProblem([(A, 1), (sp.eye_array(A.shape[0]), -(z**power))]), nev, target=target)
    assert_same(result.eigenvalues, nearest(exact ** (1 / power), target, nev), atol=1e-7 if power == 1 else 1e-5)
    assert result.stats.linear_solves < 100


@pytest.mark.core
@pytest.mark.parametrize("method", ["nleigs", gpunep.NLEIGS(full_basis=True), "slp"], ids=str)
def test_copies_are_found_by_default(method):
    n = 60
    ring = sp.diags_array([1.0, 1, -2, 1, 1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n))
    modes = -4 * np.sin(np.pi * np.arange(n) / n) ** 2
    exact = np.concatenate([np.roots([1, 1 + m * m, 1 + m + m * m]) for m in modes])
    identity = sp.eye_array(n)
    result = solve(
        SplitProblem([(identity + ring + ring @ ring, 1), (identity + ring @ ring, z), (identity, z**2)]),
        4,
        method=method,
    )
    assert_same(result.eigenvalues, nearest(exact, 0, 4), rtol=1e-7)
    assert result.complete is None and abs(result.eigenvalues[0] - result.eigenvalues[1]) < 1e-8


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-10, 1e-8, 1e-6])
@pytest.mark.parametrize("ncv", [None, 7])
def test_copies_and_close_neighbours_in_exact_arithmetic(gap, ncv):
    values = np.r_[1, 1 + gap, 1 + 2 * gap, 2, 2 + gap, np.arange(3.0, 200)]
    assert_same(solve(diagonal(values), 5, ncv=ncv).eigenvalues, values[:5], rtol=2e-8)


@pytest.mark.parametrize("form", ["split", "callback"])
def test_penalty_rows_hide_nothing(form):
    n, h = 12, 1 / 11
    K = reference.dense(laplacian(n)) / h
    M = h * np.eye(n) - K * h * h / 6
    squares = scipy.linalg.eigvalsh(K[1:-1, 1:-1], M[1:-1, 1:-1])
    K[[0, -1], [0, -1]] = 1e30
    exact = np.concatenate([np.roots([1, 0.3, square]) for square in squares])
    split, callback = (
        SplitProblem([(K, 1), (M, z**2 + 0.3 * z)]),
        CallbackProblem(n, lambda s: K + (s * s + 0.3 * s) * M),
    )
    result = solve(split if form == "split" else callback, region=Disk(0, 12))
    assert_same(result.eigenvalues, exact[np.abs(exact) < 12], rtol=1e-8)
    assert result.complete and len(result) == 6


def test_the_mode_of_a_weak_pole_in_a_callback():
    n, weak, pole = 1500, 1e-6, 25.0
    h, node, k = 1 / (n + 1), 400, np.arange(1, n + 1)
    K, spot = laplacian(n) / h**2, sp.csr_array(([1 / h], ([node], [node])), shape=(n, n))
    modes, weights = (2 * np.sin(k * np.pi * h / 2) / h) ** 2, 2 * np.sin(k * np.pi * h * (node + 1)) ** 2
    exact = scipy.optimize.brentq(lambda s: s - pole + weak * s * (weights / (modes - s)).sum(), 24, 26, xtol=1e-14)
    problem = CallbackProblem(n, lambda s: K - s * sp.eye_array(n) + weak * s / (s - pole) * spot)
    result = solve(problem, region=Disk(25.5, 20))
    assert len(result) == 3 and result.complete and np.abs(result.eigenvalues - exact).min() < 0.1 * abs(exact - pole)


@pytest.mark.parametrize("verify", [None, True, False])
def test_a_key_function_with_a_thin_wanted_set(verify):
    random = np.random.default_rng(3)
    on_circle = np.exp(1j * np.array([0.8, -1.1, 2.3, -2.4])) * (1 + 1e-6 * np.arange(4))
    others = random.uniform(0.02, 0.3, 120) * np.exp(2j * np.pi * random.random(120))
    result = solve(
        diagonal(np.r_[on_circle, others, 1 / others]),
        4,
        which=lambda w: abs(abs(w) - 1),
        region=Disk(0, 2),
        verify=verify,
    )
    np.testing.assert_allclose(result.eigenvalues, on_circle, rtol=1e-8)


def test_a_part_that_fails_costs_nothing_elsewhere():
    """Above about 35, cosh and sinh are one number, and the matrix of a clamped beam is singular."""

    def clamped(b):
        return [
            [1, 0, 1, 0],
            [0, 1, 0, 1],
            [np.cos(b), np.sin(b), np.cosh(b), np.sinh(b)],
            [-np.sin(b), np.cos(b), np.sinh(b), np.cosh(b)],
        ]

    exact = [
        scipy.optimize.brentq(lambda b: np.cos(b) - 1 / np.cosh(b), k * np.pi, (k + 1) * np.pi) for k in range(1, 16)
    ]
    with pytest.warns(gpunep.ConvergenceWarning, match="could not be searched"):
        result = solve(CallbackProblem(4, clamped), region=Interval(1, 50))
    gaps = np.abs(result.eigenvalues[:, None] - exact)
    assert (gaps.min(axis=0)[:5] < 1e-6).all() and (gaps.min(axis=1) <= 1e-8 + 3 * result.error_estimates).all()
    assert len(set(gaps.argmin(axis=1))) == len(result) and result.complete is False


def test_the_nearest_roots_of_a_delay_equation_take_few_cells():
    result = solve(SplitProblem([(ONE, z + 1 + 2 * exp(-z))]), 16)
    assert_same(result.eigenvalues, nearest(reference.lambert_roots(-1.0, -2.0, 1), 0, 16), rtol=1e-8)
    assert result.stats.factorizations < 60


def test_the_search_passes_a_branch_point():
    stiffness = (100.0 * np.arange(1, 7) ** 2) ** 2
    exact = [scipy.optimize.newton(lambda w, k=k: k - w * w + 30 * (1j * w) ** 0.6, k**0.5 + 0j) for k in stiffness[:2]]
    with pytest.warns(gpunep.ConvergenceWarning, match="of the branch point"):
        result = solve(SplitProblem([(np.diag(stiffness), 1), (np.eye(6), 30 * (1j * z) ** 0.6 - z**2)]), 2, target=180)
    assert_same(result.eigenvalues, exact, rtol=1e-8)


def test_the_search_follows_an_oblique_cut():
    roots, turn = np.array([2.0, -1.5 + 1j, -2 - 1.5j, 9]), np.exp(0.7j)
    with pytest.warns(gpunep.ConvergenceWarning, match="of the branch point"):
        result = solve(SplitProblem([(np.diag(np.sqrt(turn * roots)), 1), (-np.eye(4), sqrt(turn * z))]), 3, target=1)
    assert_same(result.eigenvalues, roots[:3], rtol=1e-8)


def test_a_target_above_a_dense_band():
    n, target = 400, 0.49 + 0.1j
    coupling = 2e-3 * np.random.default_rng(1).normal(size=(n, 1))
    A = sp.block_array([[sp.diags_array(np.linspace(0.4, 0.6, n)), coupling], [-coupling.T, 0.49 * ONE]])
    result = solve(SplitProblem([(A, 1), (sp.eye_array(n + 1), -z)]), 10, target=target)
    assert_same(result.eigenvalues, nearest(np.linalg.eigvals(A.toarray()), target, 10), atol=1e-9)
    assert result.stats.linear_solves < 1000


@pytest.mark.parametrize(
    "n, ends", [(300, (-9.6, -0.527)), pytest.param(3000, (-9.48, -0.52785), marks=pytest.mark.large)]
)
def test_an_interval_that_ends_in_two_clusters(n, ends):
    A, modes = laplacian(n) + sp.eye_array(n), 3 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    exact = np.concatenate([-5 * modes + sign * np.sqrt(25 * modes**2 - 5 * modes) for sign in (1, -1)])
    result = solve(SplitProblem([(5 * A, 1), (10 * A, z), (sp.eye_array(n), z**2)]), region=Interval(*ends))
    assert_same(result.eigenvalues, exact[(ends[0] <= exact) & (exact <= ends[1])], rtol=1e-8)
    assert result.complete and len(result) > 20


@pytest.mark.large
def test_a_tight_cluster_inside_and_a_continuum_just_outside():
    inside = np.r_[np.linspace(-0.9, 0.9, 7), 0.1 + 1e-6 * np.arange(100)]
    result = solve(diagonal(np.r_[inside, 1.001 + np.linspace(0, 1, 4000) ** 2]), region=Disk(0, 1))
    assert_same(result.eigenvalues, inside, atol=1e-10)
    assert result.complete


@pytest.mark.large
def test_a_pole_at_which_eigenvalues_accumulate_is_named():
    n = 2000
    slab, lorentz = sp.diags_array(1.0 * (np.arange(n) < n / 2)), 32 / (16 - z**2 - 0.1j * z)
    problem = SplitProblem([(laplacian(n) * (n / 3) ** 2, 1), (sp.eye_array(n), -(z**2)), (slab, -(z**2) * lorentz)])
    with pytest.warns(gpunep.ConvergenceWarning, match=r"accumulate at the pole 3\.9996"):
        result = solve(problem, region=Rectangle(3, 5, -0.3, 0))
    assert len(result) > 40 and result.stats.linear_solves < 1500


@pytest.mark.parametrize("method", ["nleigs", "contour"])
@pytest.mark.parametrize("region", [Rectangle(0.5, 3.5, -0.5, 0.5), None])
def test_a_callback_that_is_not_analytic_is_named(region, method):
    calls = []

    def lossy(w):
        calls.append(w)
        return np.diag(np.arange(1.0, 7) ** 2) * (1 + 0.02j * abs(w.real) ** 0.5) - w * w * np.eye(6)

    with pytest.raises(ValueError, match="not analytic near"):
        solve(CallbackProblem(6, lossy), 2, target=2.2, region=region, method=method)
    assert len(calls) < 1000


def test_no_message_advises_changing_a_region_that_was_not_given():
    problem = SplitProblem([(np.diag([1.0, 30]), 1), (np.eye(2), lambda w: -w if abs(w) < 9 else np.nan)])
    with pytest.warns(gpunep.ConvergenceWarning) as caught:
        result = solve(problem, 2)
    assert_same(result.eigenvalues, [1], rtol=1e-8)
    assert "region" not in str(caught[0].message)


@pytest.mark.parametrize("low, high", [(-0.1, 0.1), (0, 0.2), (-4, 4)])
def test_interpol_on_a_thin_rectangle(low, high):
    terms, exact = reference.commuting_delay(60)
    result = solve(SplitProblem(terms), 3, target=5, method="interpol", region=Rectangle(5, 20, low, high))
    assert_same(result.eigenvalues, nearest(exact[(exact.real > 5) & (exact.real < 20)], 5, 3), rtol=1e-8)


@pytest.mark.parametrize(
    "make",
    [
        lambda: SplitProblem([(ONE, lambda s: s + 2 * exp(-s))]),
        lambda: SplitProblem([(ONE, lambda s: s + np.sqrt(4 * abs(gpunep.cos(0))) * gpunep.phi(0, -s))]),
        lambda: CallbackProblem(1, lambda s: s * ONE + exp(-s) * (2 * ONE)),
        lambda: CallbackProblem(1, lambda s: s * sp.eye_array(1) + sp.eye_array(1) * (2 * exp(-s))),
        lambda: CallbackProblem(1, lambda s: np.array([[s + 2 / exp(s)]])),
    ],
)
def test_named_functions_take_plain_numbers(make):
    assert_same(
        solve(make(), 1, target=2j).eigenvalues, nearest(reference.lambert_roots(0.0, -2.0, 1), 2j, 1), rtol=1e-8
    )


@pytest.mark.parametrize("root", [sqrt(z), np.sqrt])
def test_starts_from_the_tangent_refuse_a_cut_too(root):
    with pytest.raises(ValueError, match="branch cut"):
        solve(SplitProblem([(ONE, 2), (-ONE, root)]), 1, region=Disk(2, 3), method=gpunep.RII(start="tangent"))


@pytest.mark.parametrize("end", [1e12, 1e20])
def test_an_interval_far_longer_than_the_spectrum(end):
    terms, exact = reference.string(100)
    assert_same(solve(SplitProblem(terms), 4, target=5, region=Interval(4, end)).eigenvalues, exact[1:5], rtol=1e-8)
