"""Every eigenvalue in a region, with multiplicity, and the verdict `complete`."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.special

import gpunep
from gpunep import (
    NLEIGS,
    Disk,
    Ellipse,
    Interval,
    Polygon,
    Rectangle,
    Ring,
    SplitProblem,
    exp,
    gallery,
    solve,
    sqrt,
    z,
)
from tests import reference
from tests.reference import assert_same

ONE = np.eye(1)
METHODS = ["nleigs", "contour"]
REGIONS = [
    Interval(-0.7, 1.9),
    Rectangle(-1, 1.2, -0.3, 1.4),
    Disk(0.3j, 1.3),
    Ellipse(0.2, 1.9, 0.7),
    Polygon([-2 - 1j, 2 - 1j, 2 + 1.5j, 0.1j, -2 + 1.5j]),
    Ring(0, 0.7, 1.6),
    Ring(0.1, 0.5, 2.0, angles=(-0.5, 2.0)),
]


@pytest.mark.parametrize("region", REGIONS, ids=lambda region: type(region).__name__)
def test_every_kind_of_region_by_every_means(region):
    coefficients = list(np.random.default_rng(1).standard_normal((4, 6, 6)))
    exact = reference.polynomial_eigenvalues(coefficients)
    exact = np.where(np.abs(exact.imag) < 1e-12, exact.real, exact)
    exact = exact[region.contains(exact)]
    problem = SplitProblem([(A, z**k) for k, A in enumerate(coefficients)])
    for method in METHODS:
        result = solve(problem, region=region, method=method)
        assert_same(result.eigenvalues, exact, rtol=1e-8)
        assert result.complete and result.converged
    assert gpunep.count_eigenvalues(problem, region) == len(exact) > 1


@pytest.mark.core
@pytest.mark.parametrize("method", [*METHODS, "slp"])
def test_an_empty_region_is_a_normal_answer(method):
    result = solve(gallery.delay(30), region=Disk(40, 10), method=method)
    assert result.converged and result.complete and "no eigenvalues" in result.reason
    assert result.eigenvalues.shape == (0,) and result.gather_eigenvectors().shape == (30, 0)


@pytest.mark.core
@pytest.mark.parametrize("seed, solver", [(0, "auto"), (1, "superlu"), (2, "dense")])
def test_the_multiplicities_of_3d_delay(seed, solver):
    result = solve(gallery.delay(6, 3), region=Interval(4, 20), seed=seed, linear_solver=solver)
    assert_same(result.eigenvalues, reference.delay_on_grid(6, 3, 4), rtol=1e-8)
    assert result.complete and not result.defective.any()
    assert np.linalg.svd(result.gather_eigenvectors(), compute_uv=False)[-1] > 0.9


@pytest.mark.parametrize("method", METHODS)
def test_copies_of_a_non_normal_semisimple_eigenvalue_are_independent(method):
    S = np.eye(20) + 0.2 * np.random.default_rng(2).standard_normal((20, 20))
    diagonal = np.r_[np.full(4, 1 + 1j), np.arange(2, 18)]
    terms = [(S @ np.diag(diagonal) @ np.linalg.inv(S), 1), (np.eye(20), -z)]
    result = solve(
        SplitProblem(terms),
        region=Disk(1, 1.5),
        method=gpunep.Contour(block_size=2) if method == "contour" else method,
    )
    assert_same(result.eigenvalues, diagonal[:5], rtol=1e-10)
    assert np.linalg.svd(result.gather_eigenvectors(), compute_uv=False)[-1] > 0.1 and not result.defective.any()


@pytest.mark.core
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("order", [2, 3])
def test_a_jordan_block_has_its_algebraic_multiplicity_and_an_honest_estimate(order, method):
    J = np.diag(np.r_[np.ones(order), 3, 4, 5]) + np.diag(np.r_[np.ones(order - 1), 0, 0, 0], 1)
    S = np.linalg.qr(np.random.default_rng(3).standard_normal(J.shape))[0]
    result = solve(SplitProblem([(S @ J @ S.T, 1), (np.eye(len(J)), -z)]), region=Disk(0.8, 1), method=method)
    assert len(result) == order and result.complete and result.defective.all()
    assert (np.abs(result.eigenvalues - 1) <= result.error_estimates).all()
    assert (result.error_estimates > 0.01 * 1e-16 ** (1 / order)).all() and (result.error_estimates < 1e-3).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_double_root_of_a_scalar(method):
    result = solve(SplitProblem([(ONE, exp(z)), (ONE, -1 - z)]), region=Disk(0.2, 2), method=method)
    assert_same(result.eigenvalues, [0, 0], atol=1e-7)
    assert result.defective.all()


def test_a_scalar_in_one_piece():
    result = solve(SplitProblem([(ONE, "exp(z) - 2")]), region=Rectangle(-1, 2, -7, 7))
    assert_same(result.eigenvalues, np.log(2) + 2j * np.pi * np.arange(-1, 2), rtol=1e-10)


@pytest.mark.parametrize("region", [Disk(0, 2), Interval(0, 2), Rectangle(0, 2.5, 0, 1)])
def test_an_eigenvalue_on_the_boundary_is_reported(region):
    result = solve(SplitProblem([(np.diag([1.0, 2, 3]), 1), (np.eye(3), -z)]), region=region)
    assert_same(result.eigenvalues, [1, 2], atol=1e-12)
    assert result.near_boundary[result.eigenvalues.real.argmax()] and "boundary" in result.reason
    assert result.converged and result.complete is False and region.contains(result.eigenvalues).all()


@pytest.mark.parametrize("method", [*METHODS, "rii"])
@pytest.mark.parametrize(
    "function, region, name",
    [
        (sqrt(z - 1), Disk(0, 2), r"sqrt\(z - 1\) in term 2"),
        (sqrt(z - 1), Interval(0, 2), r"sqrt\(z - 1\) in term 2"),
        (gpunep.log(z), Rectangle(-9, -8.99, -1, 1), r"log\(z\) in term 2"),
        (sqrt(1 - 1 / z**2), Disk(0, 5), "in term 2"),
        (np.sqrt, Disk(-2, 1), r"term 2, sqrt\(z\), jumps"),
    ],
)
def test_a_cut_that_crosses_the_region_is_refused_by_name(function, region, name, method):
    with pytest.raises(ValueError, match=f"branch cut.*{name}"):
        solve(SplitProblem([(ONE, z), (ONE, function)]), region=region, method=method)


def test_an_essential_singularity_is_refused():
    with pytest.raises(ValueError, match="essential singularity"):
        solve(SplitProblem([(ONE, 2), (ONE, exp(1 / z))]), region=Disk(0.1, 1))


def test_a_cut_that_cancels_is_no_obstacle():
    result = solve(SplitProblem([(ONE, gpunep.cos(sqrt(z))), (ONE, -0.5)]), region=Disk(0, 30))
    assert_same(result.eigenvalues, [(np.pi / 3) ** 2, (5 * np.pi / 3) ** 2], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:some failed to converge")  # of the starts for the reference
@pytest.mark.parametrize("method", ["nleigs", NLEIGS(singularities="aaa"), "contour"])
def test_a_hankel_function_as_a_plain_callable(method):
    """The zeros of H₆⁽¹⁾′/H₆⁽¹⁾ − c are the resonances of a disc with an impedance boundary."""
    impedances, region = np.array([0.1j, -0.5]), Rectangle(1.5, 7, -4, -0.3)

    def quotient(w):
        return scipy.special.h1vp(6, w) / scipy.special.hankel1(6, w)

    roots = []
    for c in impedances:
        grid = (np.linspace(1.5, 7, 12)[:, None] + 1j * np.linspace(-4, -0.3, 9)).ravel()
        f = lambda w, c=c: scipy.special.h1vp(6, w) - c * scipy.special.hankel1(6, w)  # noqa: E731
        found, converged, _ = scipy.optimize.newton(
            f, grid, x1=None, tol=1e-13, maxiter=80, full_output=True, disp=False
        )
        found = found[converged & region.contains(found) & (np.abs(f(found)) < 1e-10)]
        roots += [w for i, w in enumerate(found) if np.abs(found[:i] - w).min(initial=1) > 1e-6]
    result = solve(SplitProblem([(np.eye(2), quotient), (np.diag(impedances), -1)]), region=region, method=method)
    assert len(roots) >= 3
    assert_same(result.eigenvalues, roots, rtol=1e-9)
    # The quotient has poles inside that it does not declare, so the contour method has no count.
    assert result.complete == (method != "contour")


def test_a_callable_with_a_pole_inside():
    result = solve(SplitProblem([(ONE, np.tan), (ONE, -1)]), region=Disk(2, 2.5))
    assert_same(result.eigenvalues, [np.pi / 4, 5 * np.pi / 4], rtol=1e-9)


@pytest.mark.core
@pytest.mark.parametrize("method", METHODS)
def test_with_no_region_the_disc_grows_until_it_has_enough(method):
    terms, exact = reference.commuting_delay(30, 1)
    result = solve(SplitProblem(terms), 3, target=14, method=method)
    np.testing.assert_allclose(result.eigenvalues, reference.nearest(exact, 14, 3), rtol=1e-8)
    assert len(solve(SplitProblem(terms), target=14, method=method)) == 1


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_with_no_region_the_scale_is_found(unit):
    problem = SplitProblem([(sp.diags_array(np.arange(1.0, 21.0) ** 2), unit**2), (sp.eye_array(20), -(z**2))])
    assert_same(solve(problem, 4).eigenvalues, unit * np.array([-2, -1, 1, 2]), rtol=1e-8)


@pytest.mark.parametrize("root", [sqrt(z), np.sqrt])
def test_with_no_region_the_disc_avoids_the_cut_or_goes_round_it(root):
    problem = SplitProblem([(np.diag([2.0, 3, 4, 9]), 1), (-np.eye(4), root)])
    assert_same(solve(problem, 3, target=10).eigenvalues, [4, 9, 16], rtol=1e-8)
    with pytest.warns(gpunep.ConvergenceWarning, match="of the branch point"):
        beyond = solve(problem, 4, target=10)
    assert_same(beyond.eigenvalues, [4, 9, 16, 81], rtol=1e-8)
    assert beyond.converged and beyond.complete is False and beyond.status is gpunep.Status.INCOMPLETE


def test_with_no_region_the_disc_stops_at_an_essential_singularity():
    problem = SplitProblem([(np.diag(np.exp([1 / 4, 1 / 9, 1 / 16, 1 / 81])), 1), (-np.eye(4), exp(1 / z))])
    with pytest.warns(gpunep.ConvergenceWarning, match="singularity; give a region"):
        assert len(solve(problem, 4, target=10)) == 3


def test_with_no_region_a_finite_spectrum_runs_out():
    with pytest.warns(gpunep.ConvergenceWarning, match="2 eigenvalues lie within"):
        assert_same(solve(SplitProblem([(np.diag([1.0, 2]), 1), (np.eye(2), -z)]), 3).eigenvalues, [1, 2], rtol=1e-9)


@pytest.mark.large
@pytest.mark.parametrize(("n", "end"), [(400, 1.5), (1200, 0.2)], ids=["dense", "divided"])
def test_many_eigenvalues_are_found_without_loss(n, end):
    result = solve(SplitProblem([(reference.laplacian(n), 1), (sp.eye_array(n), -z)]), region=Interval(0, end))
    exact = 2 - 2 * np.cos(np.arange(1, n + 1) * np.pi / (n + 1))
    assert_same(result.eigenvalues, exact[exact < end], rtol=1e-8)
    assert result.complete
    assert (result.stats.cells > 1) == (n > 1000) == ("whole_linearizations" not in result.stats.counters)


def test_a_very_wide_interval_keeps_the_eigenvalues_beside_a_pole():
    terms, exact = reference.string(40)
    result = solve(SplitProblem(terms), 4, target=0.2, region=Interval(0.1, 1e7))
    np.testing.assert_allclose(result.eigenvalues, exact[:4], rtol=1e-8)


def test_a_branch_point_at_the_end_of_an_interval_is_reported():
    with pytest.warns(gpunep.ConvergenceWarning, match="of the branch point"):
        result = solve(SplitProblem([(np.diag([0.1, 1.0]), 1), (-np.eye(2), sqrt(z))]), region=Interval(0, 2))
    assert_same(result.eigenvalues, [0.01, 1], rtol=1e-8)
    assert result.converged and result.complete is False and "branch point 0" in result.reason
    (place,) = result.unsearched
    assert place.region.contains(0) and not place.region.contains(1e-3)


def test_the_contour_method_allows_for_rounding_in_a_tiny_region():
    diagonal = 1e6 + 1e-3 * np.arange(200)
    problem = SplitProblem([(sp.diags_array(diagonal), 1), (sp.eye_array(200), -z)])
    result = solve(problem, region=Disk(diagonal[100], 2.5e-3), method="contour")
    assert_same(result.eigenvalues, diagonal[98:103], atol=1e-8)
