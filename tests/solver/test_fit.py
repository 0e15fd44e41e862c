"""Rational functions through tables."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpunep
from gpunep import CallbackProblem, Disk, GpunepError, Interval, Rectangle, SplitProblem, fit, solve, z
from gpunep.functions import vector_fitting
from tests.reference import assert_same, laplacian

OMEGA = np.linspace(0.5, 6, 300)


def lorentz(w):
    return 2 + 3 / (4 - w * w - 0.3j * w) + 5 / (64 - w * w - 1j * w)


def slab(permittivity):
    n = 60
    filled = np.arange(n) < n // 2
    terms = [(laplacian(n) * ((n + 1) / 2) ** 2, 1), (sp.diags_array(1.0 * ~filled), -z * z)]
    return SplitProblem([*terms, (sp.diags_array(1.0 * filled), -z * z * permittivity)])


@pytest.mark.parametrize("noise, tol, agreement", [(0, 1e-10, 1e-6), (1e-3, 5e-3, 5e-3)])
@pytest.mark.parametrize("seed", range(2))
def test_a_tabulated_permittivity_gives_the_eigenvalues_of_its_formula(noise, tol, agreement, seed):
    errors = np.random.default_rng(seed).standard_normal((300, 2)) @ [1, 1j]
    region = Rectangle(2.4, 5.5, -0.4, 0.1)
    exact = solve(slab(lorentz(z)), region=region).eigenvalues
    result = solve(slab(fit(OMEGA, lorentz(OMEGA) * (1 + noise * errors), tol=tol)), region=region)
    assert_same(result.eigenvalues, exact, rtol=agreement)
    assert result.complete and len(exact) >= 3


@pytest.mark.parametrize("seed", range(6))
def test_noise_leaves_no_pole_among_the_points(seed):
    random = np.random.default_rng(seed)
    poles = random.uniform(1, 5, 3) - 1j * random.uniform(0.1, 0.5, 3)
    exact = (random.normal(size=3) / (OMEGA[:, None] - poles)).sum(axis=1)
    size = np.abs(exact).max()
    function = fit(OMEGA, exact + 1e-3 * size * random.standard_normal(300), tol=5e-3)
    assert len(function.poles()) <= 4 and np.abs(function(OMEGA) - exact).max() < 5e-3 * size
    assert (np.abs(function.poles()[:, None] - OMEGA).min(axis=1) > 0.05).all()


@pytest.mark.parametrize(
    "points, f",
    [
        (1j * np.logspace(-1, 1, 200), lambda s: np.exp(-0.8 * s) / (1 + 0.3 * s)),
        (1j * np.linspace(0.01, 2, 80), lambda s: 0.3 * s * s + s + np.sqrt(1 + s)),
        (1e15 * np.linspace(1, 4, 150), lambda w: 1 - 1e32 / (w * w + 1e14j * w)),
        (np.exp(2j * np.pi * np.arange(100) / 100), lambda w: np.tan(w)),
        (np.arange(5.0), lambda w: 0 * w),
    ],
)
def test_a_fit_holds_between_its_points(points, f):
    function = fit(points, f(points), tol=1e-8)
    between = (points[1:] + points[:-1]) / 2
    assert np.abs(function(between) - f(between)).max() <= 3e-8 * np.abs(f(points)).max()


def test_a_real_table_gives_a_real_problem():
    points = np.linspace(0, 3, 60)
    function = fit(points, 1 / (1 + (points - 1) ** 2) + 1 / (points + 1), tol=1e-11)
    result = solve(SplitProblem([(np.eye(1), function - 1.5)]), region=Interval(0.7, 3))
    assert np.abs(result.eigenvalues - 1).min() < 1e-8 and result.stats.arithmetic == "real"


@pytest.mark.parametrize(
    "points, values, tol, message",
    [
        (OMEGA[::5], np.random.default_rng(0).random(60), 1e-2, "best misfit.*Raise tol"),
        (OMEGA, OMEGA[1:], 1e-3, "one length"),
        (OMEGA, np.nan * OMEGA, 1e-3, "finite"),
        ([1, 1], [2, 2], 1e-3, "two different points"),
        (OMEGA, OMEGA, 0, "tol"),
        ("ab", "cd", 1e-3, "numbers"),
    ],
)
def test_a_table_that_cannot_be_fitted(points, values, tol, message):
    with pytest.raises(GpunepError, match=message):
        fit(points, values, tol=tol)


def test_a_callback_that_interpolates_a_table_is_pointed_to_fit():
    with pytest.raises(GpunepError, match="gpunep.fit"):
        solve(CallbackProblem(1, lambda w: np.eye(1) * (w - np.interp(w.real, OMEGA, OMEGA**0.5))), region=Disk(2, 1))


FREQUENCIES = 2j * np.pi * np.geomspace(1e5, 6e9, 401)
LEFT = gpunep.Rectangle(-np.inf, 0, -np.inf, np.inf)


def impedance(s):
    return 1 / (1 / (0.02 + s * 1.3e-6) + 1 / 3e3 + s * 0.3e-12) + 1 / (1 / (s * 4e-9) + 1 / 400 + s * 0.9e-12)


def test_weights_keep_the_small_values():
    measured = impedance(FREQUENCIES) * (1 + 1e-3 * np.random.default_rng(0).normal(size=401))
    with pytest.warns(gpunep.ConvergenceWarning, match="weights=1/abs"):
        gpunep.fit(FREQUENCIES, measured, tol=2e-2)
    fitted = gpunep.fit(FREQUENCIES, measured, tol=2e-2, weights=1 / abs(measured), poles_in=LEFT)
    assert (fitted.poles().real <= 0).all() and np.abs(fitted(FREQUENCIES) / impedance(FREQUENCIES) - 1).max() < 2e-2
    result = gpunep.solve(gpunep.SplitProblem([(np.eye(1), 1 + 1e-6 * gpunep.z * fitted)]), 1, target=9e5j)
    assert abs(result.eigenvalues[0] / (-7834.369 + 875679.549j) - 1) < 1e-3


def test_the_poles_of_gold_are_passive():
    """The Lorentz–Drude model of Rakić et al., Appl. Opt. 37 (1998), with noise."""
    omega = np.linspace(0.7, 5, 80)[:, None]
    strengths = 9.03**2 * np.array([0.760, 0.024, 0.010, 0.071, 0.601, 4.384])
    places, widths = np.array([[0, 0.415, 0.830, 2.969, 4.304, 13.32], [0.053, 0.241, 0.345, 0.870, 2.494, 2.214]])
    exact = 1 + (strengths / (places**2 - omega**2 - 1j * widths * omega)).sum(axis=1)
    table = exact * (1 + 2e-3 * np.random.default_rng(1).normal(size=80))
    lower = gpunep.Rectangle(-np.inf, np.inf, -np.inf, 0)
    fitted = gpunep.fit(omega[:, 0], table, tol=1e-2, weights=1 / abs(table), poles_in=lower)
    assert (fitted.poles().imag <= 0).all() and np.abs(fitted(omega[:, 0]) / exact - 1).max() < 2e-2


def test_a_refusal_ends_at_the_noise(monkeypatch):
    s = 1j * np.linspace(1, 50, 3000)
    degrees = []
    further = vector_fitting._further_pole
    monkeypatch.setattr(vector_fitting, "_further_pole", lambda *given: degrees.append(1) or further(*given))
    with pytest.raises(gpunep.GpunepError, match="Raise tol above the noise"):
        gpunep.fit(s, 1 / (s + 3) + 1e-3 * np.random.default_rng(0).normal(size=3000), tol=1e-5)
    assert len(degrees) <= 8


def test_a_refusal_names_a_delay():
    s = 1j * np.linspace(1, 50, 120)
    with pytest.raises(gpunep.GpunepError, match=r"shows a delay, about exp\(-5.0\d*\*z\)"):
        gpunep.fit(s, np.exp(-5 * s) / (s + 3), tol=1e-6)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"weights": [1, 2]}, "one for each point"),
        ({"weights": [1, -1, 1]}, "not negative"),
        ({"poles_in": 0}, "region"),
    ],
)
def test_bad_weights_and_regions(arguments, message):
    with pytest.raises(gpunep.GpunepError, match=message):
        gpunep.fit([1, 2, 3], [1, 2, 3], tol=0.1, **arguments)
