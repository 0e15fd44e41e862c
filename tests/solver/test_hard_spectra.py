"""Kinds of spectra on which a list is easily wrong, or a search endless."""

import mpmath
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.special

from gpunep import (
    CallbackProblem,
    ConvergenceWarning,
    Disk,
    HalfPlane,
    Interval,
    LowRank,
    Rectangle,
    SplitProblem,
    besselj,
    besselk,
    cos,
    exp,
    sin,
    solve,
    sqrt,
    z,
)
from tests.generated.blocks import second_difference
from tests.reference import assert_same, lambert_roots, nearest

pytestmark = pytest.mark.large


def scalar(f, form):
    """f(w, exp) as a tree, a plain callable or a callback."""
    if form == "callback":
        return CallbackProblem(1, lambda w: np.array([[f(w, np.exp)]]))
    return SplitProblem([(np.eye(1), f(z, exp) if form == "tree" else lambda w: f(w, np.exp))])


def assert_honest(result, exact):
    errors = np.abs(result.eigenvalues[:, None] - exact)
    assert len(result) == len(exact) and result.converged and result.complete is not False
    assert (errors[scipy.optimize.linear_sum_assignment(errors)] <= 100 * result.error_estimates).all()


every_form = pytest.mark.parametrize("form", ["tree", "callable", "callback"])


@pytest.mark.parametrize("ends, load", [(1e8, 10), (1e8, 13), (1e8, 17), (1e10, 15), (1e20, 15), (1e30, 15)])
def test_a_fluttering_string_on_stiff_ends_is_not_called_stable(ends, load):
    n = 20
    K = 100 * second_difference(n) + load * np.fliplr(np.diag(np.repeat([-1, 1], n // 2)))
    K[0, 0] = K[-1, -1] = ends
    squares = np.linalg.eigvals(K if ends < 1e12 else K[1:-1, 1:-1])
    exact = np.concatenate([np.roots([1, 0.05, square]) for square in squares])
    problem = SplitProblem([(sp.csr_array(K), 1), (sp.eye_array(n), z * z + 0.05 * z)])
    result = solve(problem, 2, which="largest_real", verify=True)
    assert_same(result.eigenvalues, exact[np.argsort(-exact.real)[:2]], atol=1e-5)
    assert result.complete and result.eigenvalues.real.min() > 0


@pytest.mark.parametrize("seed", range(3))
def test_the_rightmost_of_a_normal_matrix_with_a_far_pair(seed):
    slow = -0.03 + np.random.default_rng(seed).uniform(-1, 0, 30) + 1j * np.linspace(-9, 9, 30)
    exact = np.r_[0.4 + 2j, slow, -0.02 + 1e5j, -0.02 - 1e5j]
    problem = SplitProblem([(sp.diags_array(exact), 1), (sp.eye_array(33), -z)])
    result = solve(problem, 1, which="largest_real", region=Rectangle(-2, 2, -2e5, 2e5), verify=True, seed=seed)
    assert_honest(result, exact[:1])


@pytest.mark.parametrize("seed", [8, 40, 57])
@pytest.mark.parametrize("question", ["all", "nearest"])
def test_an_eigenvalue_beside_a_pole_is_listed_once(seed, question):
    n, poles = 40, [-0.5, -2.0, -6.0]
    U, V = np.random.default_rng(seed).standard_normal((2, n, 3))
    A = -17 * second_difference(n)
    exact = np.linalg.eigvals(np.block([[A, U], [V.T, np.diag(poles)]]))
    ports = [(LowRank(U[:, j], V[:, j]), 1 / (z - pole)) for j, pole in enumerate(poles)]
    problem = SplitProblem([(sp.csr_array(A), 1), (sp.eye_array(n), -z), *ports])
    if question == "all":
        assert_same(solve(problem, region=HalfPlane(-3)).eigenvalues, exact[exact.real >= -3], atol=1e-7)
    else:
        distances = np.abs(solve(problem, 8, target=-1.0).eigenvalues + 1)
        np.testing.assert_allclose(distances, np.abs(nearest(exact, -1, 8) + 1), atol=1e-7)


@every_form
@pytest.mark.parametrize("excess", [0, -1e-12, 1e-12, -1e-8, 2e-6])
@pytest.mark.parametrize("region", [Rectangle(-2, 1, -5, 5), Disk(-0.9, 1)])
def test_close_roots_at_critical_damping(form, excess, region):
    gain = 1 + excess
    with mpmath.workdps(50):
        exact = np.array([complex(mpmath.lambertw(-mpmath.mpf(gain) / mpmath.e, branch)) for branch in (0, -1)])
    result = solve(scalar(lambda w, exp: w + gain * exp(-1 - w), form), region=region)
    assert_honest(result, exact)
    assert result.stats.cells < 5


@every_form
@pytest.mark.parametrize("ends", [(-3, 0), (-3, 1), (-4, 2), (-5, 2)])
def test_a_double_root_on_an_interval(form, ends):
    result = solve(scalar(lambda w, exp: w + exp(-1 - w), form), region=Interval(*ends))
    assert_honest(result, np.array([-1, -1]))
    assert result.defective.all()


@every_form
def test_a_sixfold_root_is_not_divided_below_its_noise(form):
    def loop(w, exp):
        return w**3 - 9 * w**2 + 36 * w - 60 + (3 * w**2 + 24 * w + 60) * exp(-w)

    result = solve(scalar(loop, form), region=HalfPlane(-0.5) if form == "tree" else Disk(0.3, 2))
    assert_honest(result, np.zeros(6))
    assert np.abs(result.eigenvalues).max() < 0.05 and result.stats.cells < 10


@pytest.mark.parametrize("weight, edge", [(1, -0.1), (3, -0.3)])
def test_an_eigenvalue_at_a_removable_singularity(weight, edge):
    """Consensus with a distributed delay. A mode μ > 0 has the roots of w² + μ(1 − e^(−w)), but for zero."""
    L = weight * np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    result = solve(SplitProblem([(np.eye(3), z), (L, (1 - exp(-z)) / z)]), region=HalfPlane(edge))
    zero, *others = result.eigenvalues[np.argsort(np.abs(result.eigenvalues))]
    assert result.complete and abs(zero) < 1e-12 and result.stats.cells < 10
    assert len(others) == (2 if weight == 3 else 0)
    assert all(abs(w * w + 3 * weight * (1 - np.exp(-w))) < 1e-7 for w in others)


def test_an_eigenvalue_where_a_quotient_of_a_bessel_function_is_removable():
    problem = SplitProblem([(np.eye(2), z), (np.diag([1.0, 0]), besselj(1, z) / z - 0.5), (np.diag([0, 1.0]), -3)])
    assert_honest(solve(problem, region=Disk(0.1, 1)), np.zeros(1))


def test_poles_that_cancel_between_terms_are_not_passed_over_in_silence():
    problem = SplitProblem([(np.eye(1), z - 1 + 1 / z), (np.eye(1), -exp(-z) / z)])
    with pytest.warns(ConvergenceWarning, match="of the pole 0"):
        result = solve(problem, region=Disk(0.1, 0.5))
    assert result.complete is False and any(place.region.contains(0) for place in result.unsearched)


def stepped_rod(lengths):
    """Its frequencies are those of one rod of the whole length. Each piece brings poles that are not declared."""
    terms = []
    for i, length in enumerate(lengths):
        ends = np.eye(len(lengths) + 1)[1:, i : i + 2]
        terms.append((ends @ ends.T, z * cos(length * z) / sin(length * z)))
        terms += [(ends @ ends[:, ::-1].T, -z / sin(length * z))] * bool(i)
    return SplitProblem(terms), (np.arange(100) + 0.5) * np.pi / sum(lengths)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("region", [Interval(0.1, 20), Rectangle(0.1, 20, -1, 1)])
def test_the_poles_of_a_dynamic_stiffness_are_no_cut(region, seed):
    problem, frequencies = stepped_rod([1, 0.7, 1.31, 0.55])
    result = solve(problem, region=region, seed=seed)
    assert_same(result.eigenvalues, frequencies[:23], rtol=1e-8)
    assert result.complete


@pytest.mark.parametrize("width", [0.5, 3e-3, 1e-4])
@pytest.mark.parametrize("offset", [0, 0.3])
def test_a_fitted_pole_on_an_interval_far_from_zero(width, offset):
    """With no offset a sample falls on the pole. In a short interval, the rounding of z shows beside it."""
    problem, frequencies = stepped_rod([1, 0.7, 1.31, 0.55])
    center = 2 * np.pi / 0.55 + offset * width
    result = solve(problem, region=Interval(center - width, center + width))
    assert_same(result.eigenvalues, frequencies[np.abs(frequencies - center) < width], rtol=1e-8)
    assert result.complete and result.stats.cells == 1


@pytest.mark.parametrize("core, cladding", [(1.47, 1.45), (1.4682, 1.4629)])
def test_an_interval_between_two_branch_points(core, cladding):
    """The fundamental mode of a step-index fibre."""
    size = 3 / np.sqrt(core**2 - cladding**2)

    def mismatch(index):
        u, w = size * np.sqrt(core**2 - index**2), size * np.sqrt(index**2 - cladding**2)
        return u * scipy.special.j1(u) * scipy.special.k0(w) - w * scipy.special.k1(w) * scipy.special.j0(u)

    u, w = size * sqrt(core**2 - z**2), size * sqrt(z**2 - cladding**2)
    problem = SplitProblem([(np.eye(1), u * besselj(1, u) / besselj(0, u) - w * besselk(1, w) / besselk(0, w))])
    with pytest.warns(ConvergenceWarning, match="of the branch point"):
        result = solve(problem, region=Interval(cladding, core))
    assert_same(result.eigenvalues, [scipy.optimize.brentq(mismatch, cladding + 1e-9, core - 1e-9)], atol=1e-9)


@pytest.mark.parametrize("form", ["callable", "callback"])
def test_a_function_that_grows_by_a_hundred_powers_of_e(form):
    """The Landau roots of a Maxwellian plasma, counted by the argument principle."""

    def dielectric(omega, exp=None):
        zeta = omega / (0.2 * np.sqrt(2))
        return 1 + 25 * (1 + 1j * np.sqrt(np.pi) * zeta * scipy.special.wofz(zeta))

    corners = np.array([-3j, 4 - 3j, 4 + 1j, 1j, -3j]) + 0.01
    values = dielectric(np.linspace(corners[:-1], corners[1:], 50_000).T.ravel())
    result = solve(scalar(dielectric, form), region=Rectangle(0.01, 4.01, -3, 1))
    assert len(result) == round(np.angle(values[1:] / values[:-1]).sum() / (2 * np.pi))
    assert result.complete and result.stats.cells < 150


@pytest.mark.parametrize("region", [HalfPlane(-np.inf), Disk(-1.9, 0.6), Disk(-2, 0.01)])
@pytest.mark.parametrize("seed", range(3))
def test_a_double_pole_of_rank_one_leaves_the_list_complete(seed, region):
    n = 20
    u, v = np.random.default_rng(seed).standard_normal((2, n, 1))
    A = -4 * second_difference(n)
    exact = np.linalg.eigvals(np.block([[A, u, 0 * u], [0 * v.T, -2, 1], [v.T, 0, -2]]))
    result = solve(SplitProblem([(A, 1), (np.eye(n), -z), (u @ v.T, 1 / (z + 2) ** 2)]), region=region)
    assert_same(result.eigenvalues, exact[region.contains(exact)], atol=1e-7)
    assert result.complete


def test_a_box_that_gives_up_keeps_its_good_eigenvalues():
    """Quasinormal modes of a Schwarzschild black hole by collocation, whose overtones are very ill-conditioned."""
    degree = 80
    x = (1 + np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    weights = (-1.0) ** np.arange(degree + 1) / np.r_[2, np.ones(degree - 1), 2]
    D = weights / weights[:, None] / (x[:, None] - x + np.eye(degree + 1))
    D -= np.diag(D.sum(axis=1))
    constant = (x * x * (1 - x))[:, None] * D @ D + (x * (2 - 3 * x))[:, None] * D - np.diag(6 - 3 * x)
    linear = (1 - 2 * x * x)[:, None] * D - np.diag(2 * x)
    problem = SplitProblem([(constant, 1), (linear, -4j * z), (np.diag(1 + x), 16 * z**2)])
    with pytest.warns(ConvergenceWarning):
        result = solve(problem, region=Rectangle(0.1, 1, -0.6, 0.1), stop=lambda now: now.linear_solves > 600)
    for leaver in (0.37367168 - 0.08896232j, 0.34671100 - 0.27391488j):
        assert np.abs(result.eigenvalues - leaver).min() < 1e-5


@pytest.mark.parametrize("method", ["nleigs", "slp", "contour"])
def test_stop_is_asked_while_cells_are_only_divided(method):
    asked = []

    def stop(progress):
        asked.append(progress.linear_solves)
        return len(asked) == 3

    with pytest.warns(ConvergenceWarning, match="stop"):
        result = solve(scalar(lambda w, exp: w + exp(-w), "tree"), region=Disk(0, 300), method=method, stop=stop)
    assert asked == [0, 0, 0] and result.stats.cells <= 4


def test_noise_in_a_function_is_neither_a_cut_nor_chased():
    result = solve(scalar(lambda w, exp: (1e7 + w + 2 * exp(-w)) - 1e7, "callable"), region=Disk(0, 3), tol=1e-6)
    assert_honest(result, nearest(lambert_roots(0.0, -2.0, 1.0, 2), 0, 2))
    assert result.stats.cells < 5
