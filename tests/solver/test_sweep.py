"""Sweeps, warm starts and derivatives."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special

import gpunep
from gpunep import Disk, GpunepError, HalfPlane, Interval, SplitProblem, exp, gallery, solve, sweep, z
from tests import reference
from tests.reference import assert_same

N = 120
WAVE_NUMBERS = np.linspace(0.3, 2.4, 12)


def ring(k):
    """A periodic chain with a potential, at the Bloch phase k."""
    A = sp.lil_array(reference.laplacian(N), dtype=complex)
    A[0, -1], A[-1, 0] = -np.exp(1j * k), -np.exp(-1j * k)
    return N**2 * A.tocsr() + sp.diags_array(30 * np.cos(2 * np.pi * np.arange(N) / N))


def bands(k):
    return SplitProblem([(ring(k), 1), (sp.eye_array(N), -z)])


def rotated(diagonal):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(len(diagonal),) * 2))[0]
    return Q @ np.diag(diagonal) @ Q.T


def linear(diagonal):
    return SplitProblem([(rotated(diagonal), 1), (np.eye(len(diagonal)), -z)])


def assert_branches(found, expected):
    assert found.shape == expected.shape
    for column in expected.T:
        assert any(np.allclose(other, column, atol=1e-7, equal_nan=True) for other in found.T), column


@pytest.mark.core
@pytest.mark.parametrize("groups", [1, 2])
def test_a_band_diagram(groups, comm):
    done = sweep(bands, WAVE_NUMBERS, nev=4, target=-40, verify=True, groups=groups)
    exact = np.array([np.linalg.eigvalsh(ring(k).toarray())[:4] for k in WAVE_NUMBERS])
    np.testing.assert_allclose(done.branches, exact, rtol=1e-7)
    assert np.array_equal(done.parameters, WAVE_NUMBERS) and all(result.complete for result in done.results)
    for k, result in zip(WAVE_NUMBERS, done.results, strict=True):
        X = result.gather_eigenvectors()
        assert np.abs(ring(k) @ X - X * result.eigenvalues).max() < 1e-8 * N**2
    orderings = np.array([result.stats.counters.get("analyses", 0) for result in done.results])
    multi_node = np.array(["multi-node" in result.stats.linear_solver for result in done.results])
    assert orderings[~multi_node].sum() <= min(groups, comm.size)
    assert (orderings[multi_node] == 1).all()  # this mode of cuDSS is handed no ordering
    if groups == 1:
        cold = solve(bands(WAVE_NUMBERS[-1]), 4, target=-40, verify=True)
        assert done.results[-1].stats.linear_solves < 0.8 * cold.stats.linear_solves


@pytest.mark.core
def test_groups_take_matrices_that_all_ranks_make():
    delays = [0.01, 0.02, 0.03]
    done = sweep(lambda tau: gallery.delay(40, tau=tau), delays, nev=2, target=15, groups=2)
    for tau, result in zip(delays, done.results, strict=True):
        alone = solve(gallery.delay(40, tau=tau), 2, target=15)
        assert result.row_range == alone.row_range and result.eigenvalues == pytest.approx(alone.eigenvalues)


@pytest.mark.parametrize("steps", [9, 10], ids=["through the crossing", "past it"])
def test_branches_cross_enter_and_leave(steps):
    p = np.linspace(-1, 1, steps)
    exact = np.c_[p, -p, 0.3 + 0 * p, 2.1 + 2 * p, -2.1 + 2 * p]
    done = sweep(lambda i: linear([*exact[i], 9]), range(steps), region=Interval(-1.5, 1.5))
    assert_branches(done.branches, np.where(abs(exact) < 1.5, exact, np.nan))


def test_roots_that_share_an_eigenvector_are_told_apart_by_distance():
    gains = np.linspace(1, 12, 8)
    done = sweep(lambda g: SplitProblem([(np.eye(1), z + g * exp(-z))]), gains, region=HalfPlane(-0.5))
    exact = np.array([reference.lambert_roots(0.0, -g, 1, 4) for g in gains])
    exact = np.where(exact.real >= -0.5, exact, np.nan)
    assert_branches(done.branches, exact[:, np.isfinite(exact).any(axis=0)])


def test_a_fit_is_kept_only_while_the_functions_stay_the_same():
    def system(parameters):
        gain, delay = parameters
        terms = [(np.diag([-1.0, -2.0]), 1), (np.eye(2), -z), (gain * np.eye(2), lambda s: np.exp(-delay * s))]
        return SplitProblem(terms)

    path = [(0.5, 1.0), (0.6, 1.0), (0.6, 1.001), (0.7, 1.0)]
    results = sweep(system, path, region=Disk(-0.5, 1.5)).results
    assert [result.stats.counters["kept_fits"] > 0 for result in results] == [False, True, False, True]
    for (gain, delay), result in zip(path, results, strict=True):
        exact = [a + scipy.special.lambertw(gain * delay * np.exp(-a * delay)) / delay for a in (-1.0, -2.0)]
        np.testing.assert_allclose(np.sort_complex(result.eigenvalues), np.sort_complex(exact), rtol=1e-8)


def test_the_order_of_the_problem_may_change():
    done = sweep(gallery.loaded_string, [20, 30, 40], nev=2, target=10, region=Interval(2, 100))
    assert_branches(done.branches, np.array([reference.string(n)[1][1:3] for n in done.parameters]))


@pytest.mark.core
@pytest.mark.parametrize("settings", [{"region": Interval(0, 4.5)}, {"nev": 5, "target": 0}])
def test_a_warm_start_hides_nothing(settings):
    """The seeds are exact eigenvectors, and have no part of the value that enters nor of the new copy."""
    before = solve(linear([1, 2, 3, 8, 9, *range(10, 40)]), 3)
    for v0 in (before, before.gather_eigenvectors(), before.eigenvectors):
        result = solve(linear([1, 2, 3, 2, 0.5, *range(10, 40)]), v0=v0, **settings)
        assert_same(result.eigenvalues, [0.5, 1, 2, 2, 3], rtol=1e-8)


@pytest.mark.parametrize("center", [3, 3 + 1j])
@pytest.mark.parametrize("method", ["nleigs", "rii", gpunep.NLEIGS(full_basis=True)])
def test_a_result_as_the_start(center, method):
    terms, exact = reference.commuting_delay(40, 2, b=-9)
    cold = solve(SplitProblem(terms), region=Disk(center, 11), method=method)
    warm = solve(SplitProblem(terms), region=Disk(center, 11), method=method, v0=cold, two_sided=method == "rii")
    assert_same(warm.eigenvalues, exact[abs(exact - center) < 11], rtol=1e-7)
    assert warm.complete and exact[abs(exact - center) < 11].imag.any()
    assert method != "nleigs" or warm.stats.linear_solves < cold.stats.linear_solves
    with pytest.raises(GpunepError, match="order 40, and this one has 5"):
        solve(gallery.delay(5), v0=cold)


@pytest.mark.core
@pytest.mark.parametrize("groups", [1, 2])
def test_what_goes_wrong_in_a_sweep_is_named(groups):
    with pytest.raises(GpunepError, match=r"make_problem\(0\) raised ZeroDivisionError"):
        sweep(lambda p: linear([1 / p, 5]), [2, 1, 0, -1], groups=groups)
    with pytest.warns(gpunep.ConvergenceWarning, match="2 of 2 points gave up; at the parameter 1.0"):
        sweep(bands, [1.0, 2.0], nev=9, stop=lambda progress: True, groups=groups)
    for arguments, message in (([bands, []], "empty"), ([bands, 3], "sequence"), ([float, [1]], "must return a Split")):
        with pytest.raises(GpunepError, match=message):
            sweep(*arguments)
    with pytest.raises(TypeError, match="did you mean 'region'"):
        sweep(bands, [1], regoin=None)


def test_a_sweep_has_a_progress_bar_and_a_plot(capsys, shared_path, comm):
    done = sweep(lambda p: linear([p, 3]), [0.0, 1.0], nev=2, progress=True)
    assert ("0/2 points" in capsys.readouterr().err) == (comm.rank == 0)
    (axes,) = done.plot(shared_path / "bands.png").axes
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], [[0, 1], [3, 3]], atol=1e-9)
    assert (shared_path / "bands.png").stat().st_size


@pytest.mark.core
@pytest.mark.parametrize("method", ["nleigs", "slp"])
def test_derivatives_by_a_gain_and_a_delay(method):
    """Each root has a − λ + b e^(−τλ) = 0."""
    (terms, _), b, tau, identity = reference.commuting_delay(30, 2, b=-9), -9, 0.2, sp.eye_array(30)
    result = solve(SplitProblem(terms), region=Disk(3, 11), two_sided=True, method=method)
    values = result.eigenvalues
    delayed = np.exp(-tau * values)
    rate = 1 + tau * b * delayed
    np.testing.assert_allclose(result.derivatives([(identity, exp(-tau * z))]), delayed / rate, rtol=1e-6)
    by_delay = result.derivatives([(identity, -b * z * exp(-tau * z))])
    np.testing.assert_allclose(by_delay, -b * values * delayed / rate, rtol=1e-6)


@pytest.mark.core
@pytest.mark.parametrize("method", ["nleigs", "rii"])
def test_the_derivatives_of_a_double_eigenvalue_are_those_of_its_branches(method):
    random = np.random.default_rng(1)
    X, change = np.eye(30) + 0.1 * random.normal(size=(30, 30)), random.normal(size=(30, 30))
    A = X @ np.diag([1.0, 2, 2, *range(5, 32)]) @ np.linalg.inv(X)
    small, problem = np.linalg.solve(X, change @ X), SplitProblem([(A, 1), (np.eye(30), -z)])
    rates = solve(problem, 3, two_sided=True, method=method).derivatives([(change, 1)])
    assert rates[0] == pytest.approx(small[0, 0], rel=1e-6)
    assert_same(rates[1:], np.linalg.eigvals(small[1:3, 1:3]), rtol=1e-6)
    with pytest.raises(GpunepError, match="nev leaves out copies of 2"):
        solve(problem, 2, two_sided=True, method=method).derivatives([(change, 1)])


def test_derivatives_say_what_they_need():
    with pytest.raises(GpunepError, match="two_sided=True"):
        solve(linear([1, 2]), 1).derivatives([(np.eye(2), 1)])
    with pytest.raises(GpunepError, match="the problem has order 2"):
        solve(linear([1, 2]), 1, two_sided=True).derivatives([(np.eye(3), 1)])
    jordan = solve(SplitProblem([(np.eye(2, k=1), 1), (np.eye(2), 1 - z)]), region=Disk(1, 1), two_sided=True)
    with pytest.raises(GpunepError, match="defective"):
        jordan.derivatives([(np.eye(2), 1)])
