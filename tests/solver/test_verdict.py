"""Every place is accounted for: at cuts, at poles and branch points, and beyond the bounds of a delay system."""

import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.special

import gpunep
from gpunep import (
    CallbackProblem,
    ConvergenceWarning,
    Disk,
    GpunepError,
    HalfPlane,
    Interval,
    Rectangle,
    SplitProblem,
    Status,
    count_eigenvalues,
    critical_parameter,
    exp,
    solve,
    sqrt,
    z,
)
from tests.reference import assert_same, lambert_roots, laplacian

DATA = Path(__file__).parents[1] / "data"
ONE = np.eye(1)


def winding(f, right, height):
    """The number of roots of f in the box from the imaginary axis to `right`."""
    corners = [-1j * height, right - 1j * height, right + 1j * height, 1j * height, -1j * height]
    path = np.concatenate([np.linspace(a, b, 100_000) for a, b in zip(corners, corners[1:], strict=False)])
    phase = np.unwrap(np.angle(f(path)))
    return round((phase[-1] - phase[0]) / (2 * np.pi))


def is_unsearched(result, point):
    return any(place.region.contains(point) for place in result.unsearched)


@pytest.mark.core
@pytest.mark.parametrize("notch", [23.0, 30.0, 41.0])
def test_a_notch_hides_no_hump_of_the_loop_gain(notch):
    def characteristic(s, exp=np.exp):
        return 1 + 2e4 * s * (s * s + 0.02 * notch * s + notch**2) / (s + 48) ** 5 * exp(-s)

    problem = SplitProblem([(ONE, characteristic(z, exp))])
    result = solve(problem, region=HalfPlane())
    assert result.complete and len(result) == winding(characteristic, 5, 500) > 0
    assert count_eigenvalues(problem, HalfPlane()) == len(result)


def test_a_tiny_advanced_term_is_not_taken_for_stability():
    problem = SplitProblem([(ONE, z + 1), (ONE, 0.5 * exp(-z)), (1e-14 * ONE, z**2 * exp(-z))])
    with pytest.warns(ConvergenceWarning, match="neutral or advanced"):
        result = solve(problem, region=HalfPlane())
    assert result.status is Status.NO_BOUND and is_unsearched(result, 1 + 1e15j)


@pytest.mark.core
def test_a_complex_gain_that_has_underflowed_is_not_mirrored():
    modes, gain = np.array([1.2, -0.08]), 0.14j + 0.05
    result = solve(SplitProblem([(np.diag(modes), 1), (np.eye(2), gain * exp(-150 * z) - z)]), region=HalfPlane())
    exact = lambert_roots(modes, gain, 150)
    assert_same(result.eigenvalues, exact[exact.real > 0], rtol=1e-8)
    assert result.complete


@pytest.mark.parametrize("n", [1, 3, 60])
def test_four_delays_whose_weights_stay_below_one(n):
    weights = np.random.default_rng(n).uniform(0.17, 0.2, (4, n))
    delayed = [(sp.diags_array(w), z * exp(-tau * z)) for w, tau in zip(weights, (0.2, 0.45, 0.71, 1), strict=True)]
    result = solve(SplitProblem([(sp.eye_array(n), z + 1), *delayed]), region=HalfPlane())
    assert result.complete and len(result) == 0


@pytest.mark.large
def test_a_loop_gain_of_nearly_one_on_a_fine_grid():
    n = 1000
    scale = ((n + 1) / np.pi) ** 2
    problem = SplitProblem([(-scale * laplacian(n), 1), (sp.eye_array(n), 1 - z - (0.95 * z + 2.6) * exp(-1.4 * z))])
    modes = -4 * scale * np.sin(np.arange(1, 6) * np.pi / (2 * n + 2)) ** 2
    exact = sum(winding(lambda s, m=m: m + 1 - s - (0.95 * s + 2.6) * np.exp(-1.4 * s), 3, 100) for m in modes)
    result = solve(problem, region=HalfPlane())
    assert result.complete and len(result) == exact and result.stats.factorizations < 500


@pytest.mark.parametrize(("tau", "rates"), [(50, [1, 1]), (20, [3, 7])])
def test_a_cascade_has_a_rightmost_eigenvalue(tau, rates):
    problem = SplitProblem([(np.diag(rates), 1), (np.eye(2), z), (np.eye(2, k=1), exp(-tau * z))])
    assert_same(solve(problem, 2, which="largest_real").eigenvalues, -np.array(rates), atol=1e-5)


def test_a_sum_of_modes_keeps_its_digits():
    def characteristic(s, exp=np.exp):
        modes = sum(12 / (s * s + 0.004 * w * s + w * w) for w in np.linspace(41, 59, 12).tolist())
        return 1 + modes * (0.01 * s + exp(-0.5 * s))

    result = solve(SplitProblem([(ONE, characteristic(z, exp))]), region=HalfPlane())
    assert result.complete and len(result) == winding(characteristic, 3, 70) > 0
    assert result.stats.cells < 20


@pytest.mark.parametrize(("turn", "region"), [(1, Rectangle(-10, 1, -1e6, 1e6)), (1j, Rectangle(-1e6, 1e6, -10, 1))])
def test_a_long_rectangle_is_not_blamed_on_rounding(turn, region):
    result = solve(SplitProblem([(ONE, z / turn + exp(-z / turn))]), 4, target=0, region=region)
    assert_same(result.eigenvalues, turn * scipy.special.lambertw(-1, np.arange(-2, 2)), rtol=1e-8)


def well(depth=18.0, m=40):
    """H − z − i√z E, and its bound states. With √z = iκ it is a real quadratic."""
    H, E = (m / 4) ** 2 * laplacian(m).toarray() - depth * np.eye(m), np.diag(np.arange(m) == m - 1) * m / 4
    kappa = np.linalg.eigvals(np.block([[0 * H, np.eye(m)], [-H, -E]]))
    return H, E, np.sort(-(kappa[(kappa.imag == 0) & (kappa.real > 0)].real ** 2))


@pytest.mark.core
@pytest.mark.parametrize("form", ["terms", "callback", "contour", "edge"])
def test_bound_states_on_a_cut_have_the_value_from_above(form):
    H, E, bound = well()
    problem = SplitProblem([(H, 1), (np.eye(len(H)), -z), (E, -1j * sqrt(z))])
    if form == "callback":
        problem = CallbackProblem(len(H), lambda w: H - w * np.eye(len(H)) - 1j * np.sqrt(w) * E)
    if form == "edge":
        result = solve(problem, region=Rectangle(-17, -10, 0, 1))
        assert_same(result.eigenvalues, bound[(bound > -17) & (bound < -10)], rtol=1e-9)
        return
    result = solve(problem, 2, target=-13, verify=True, method="contour" if form == "contour" else "auto")
    assert_same(result.eigenvalues, bound[np.argsort(np.abs(bound + 13))[:2]], rtol=1e-9)
    assert result.converged and (result.complete or form == "contour")


def test_a_callback_whose_eigenvalues_on_a_cut_are_those_of_both_sides():
    def T(w):
        k = np.sqrt(-w)
        return np.array([[np.sinh(k) * (2 + 1j * k), 1], [0, w + 400]])

    assert_same(solve(CallbackProblem(2, T), 2, target=60.0).eigenvalues, (np.pi * np.array([2, 3])) ** 2, rtol=1e-8)


def test_a_gap_at_a_branch_point_warns_without_verify():
    levels, width = np.array([2e-5, 0.8, 2.0, 6.0]), 1e-3
    with pytest.warns(ConvergenceWarning, match="branch point"):
        result = solve(SplitProblem([(np.diag(levels), 1), (np.eye(4), -z - 1j * width * sqrt(z))]), 3, target=1)
    assert result.status is Status.INCOMPLETE and result.complete is False and result.converged
    for root in (np.sqrt(levels[:3] - width**2 / 4) - 0.5j * width) ** 2:
        assert np.abs(result.eigenvalues - root).min() < 1e-8 or is_unsearched(result, root)


@pytest.mark.core
def test_a_mode_on_a_fitted_pole_is_in_an_unsearched_place():
    ring = np.roll(np.eye(6), 1, 0)
    problem = SplitProblem([(2 * np.eye(6), gpunep.cos(z) / gpunep.sin(z)), (ring + ring.T, -1 / gpunep.sin(z))])
    result = solve(problem, region=Interval(1.5, 4.5))
    assert_same(result.eigenvalues, np.pi * np.array([2, 2, 4, 4]) / 3, rtol=1e-8)
    assert result.complete and is_unsearched(result, np.pi) and not is_unsearched(result, np.pi + 1e-6)


@pytest.mark.parametrize("method", ["nleigs", "contour", "slp"])
@pytest.mark.parametrize("order", [1, 2])
def test_an_ordinary_pole_is_listed_and_leaves_the_list_complete(method, order):
    result = solve(SplitProblem([(ONE, 1), (ONE, -1 / (z - 2) ** order)]), region=Disk(2.1, 2), method=method)
    assert_same(result.eigenvalues, [3, 1][:order], rtol=1e-8)
    assert result.complete and result.status is Status.CONVERGED
    assert is_unsearched(result, 2) and not is_unsearched(result, 2.001)


@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize("order, radius, pole", [(2, 1e-8, 0.3), (3, 1e-5, 0.3), (5, 1e-5, 0.0), (8, 1e-2, 0.0)])
def test_the_roots_round_a_multiple_pole_that_no_sample_feels(order, radius, pole, joined):
    term = (radius / (z - pole)) ** order
    problem = SplitProblem([(ONE, 1 + term)] if joined else [(ONE, 1), (ONE, term)])
    result = solve(problem, region=Disk(0, 2), method="nleigs")
    assert result.complete
    roots = np.exp(1j * np.pi * (2 * np.arange(order) + 1) / order)
    assert_same((result.eigenvalues - pole) / radius, roots, 1e-5)


def test_a_pole_of_high_order_beside_a_simple_one_is_not_taken_for_that():
    roots = np.roots(np.r_[1, -0.9, np.zeros(118), 0.05])
    problem = SplitProblem([(ONE, 1 - 0.9 / z + 0.05 * z**-120)])
    with pytest.warns(ConvergenceWarning, match="pole 0"):
        searched = solve(problem, region=Disk(0, 2), method="nleigs")
    assert searched.complete is False
    assert all(any(place.region.contains(root) for place in searched.unsearched) for root in roots)
    direct = solve(problem, region=Disk(0, 2))
    assert direct.complete
    assert_same(direct.eigenvalues, roots, 1e-10)


def test_a_pole_that_cannot_matter_is_not_listed():
    problem = SplitProblem([(np.diag([1.0, 2]), 1), (np.eye(2), -z), (np.eye(2), 0.01 / (z - 5))])
    assert solve(problem, 1, target=0, region=Interval(0, 9)).unsearched == ()


@pytest.mark.parametrize("root", [5e-4, 1e-9])
@pytest.mark.parametrize("order", [1, 2])
def test_the_count_reaches_an_eigenvalue_beside_a_pole(root, order):
    problem = SplitProblem([(np.diag([1.0, 0]), z - root), (np.diag([0, 1.0]), 1 + 1 / z**order)])
    assert count_eigenvalues(problem, Disk(0, 1e3)) == 1 + order


def test_the_count_names_a_pole_whose_rounding_may_hide_eigenvalues():
    coupling = np.pad(np.outer([0.3, 0.7], [1.1, 0.9]), (0, 1))
    problem = SplitProblem([(np.diag([1.0, 2, 0]), 1), (coupling, 1 / z**2), (np.diag([0, 0, 1.0]), z - 1e-10)])
    with pytest.raises(GpunepError, match="of the pole"):
        count_eigenvalues(problem, Disk(0, 3))


def test_a_secant_from_afar_does_not_end_the_search_for_a_crossing():
    crossing = critical_parameter(
        lambda p: SplitProblem([(np.diag([1 - 9 / p**2, -1]), 1), (np.eye(2), -z)]), (1e-4, 10)
    )
    assert abs(crossing.parameter - 3) <= crossing.error < 1e-6


def test_a_crossing_is_not_sought_under_another_unstable_mode():
    def modes(p):
        return SplitProblem([(np.diag([0.1 * (p - 1) * (9 - p) + 2j, 0.2 * (p - 7.5) + 4j, -1]), 1), (np.eye(3), -z)])

    crossing = critical_parameter(modes, (0, 10))
    assert abs(crossing.parameter - 1) <= crossing.error < 1e-6


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ({"stop": lambda progress: True}, Status.STOPPED),
        ({"max_iterations": 1, "ncv": 8}, Status.MAX_ITERATIONS),
        ({"tol": 1e-14, "convergence": "absolute"}, Status.TOLERANCE),
    ],
)
def test_whatever_ends_a_solve_early_leaves_the_missing_in_unsearched(arguments, status):
    problem = SplitProblem([(1e6 * laplacian(300), 1), (sp.eye_array(300), -z)])
    with pytest.warns(ConvergenceWarning):
        result = solve(problem, 5, target=0, region=Interval(0, 1e4), **arguments)
    assert result.status is status and not result.converged
    for value in 4e6 * np.sin(np.arange(1, 6) * np.pi / 602) ** 2:
        assert np.isclose(result.eigenvalues, value).any() or is_unsearched(result, value)


def test_what_lies_beyond_the_last_disc_is_unsearched():
    with pytest.warns(ConvergenceWarning):
        result = solve(SplitProblem([(np.diag([1.0, 2]), 1), (np.eye(2), -z)]), 3)
    assert result.status is Status.GAVE_UP and not is_unsearched(result, 100)
    assert all(is_unsearched(result, 1e30 * way) for way in (1, -1, 1j, -1j))


def at_a_threshold():
    problem = SplitProblem([(np.diag([0.1, 1.0]), 1), (-np.eye(2), sqrt(z)), (np.eye(2), 1e-3 / (z - 1.5))])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve(problem, region=Interval(0, 2))


def test_the_places_are_printed_drawn_and_kept(shared_path, comm):
    result = at_a_threshold()
    assert [type(place.region) for place in result.unsearched] == [Interval, Disk]
    assert "unsearched: Disk(1.5, " in str(result)
    assert "unsearched" in result.plot(shared_path / f"{comm.rank}.png").axes[0].get_legend_handles_labels()[1]
    result.save(shared_path / "r.npz")
    copies = [gpunep.load_result(shared_path / "r.npz")] + [pickle.loads(pickle.dumps(result))] * (comm.size == 1)
    assert all(copy.unsearched == result.unsearched and copy.status is Status.INCOMPLETE for copy in copies)


def test_stored_results_open_with_their_places():
    old, plain, new = (gpunep.load_result(DATA / f"result-v1{end}.npz") for end in ("-gap", "", "-unsearched"))
    assert old.status is Status.INCOMPLETE and is_unsearched(old, 0)
    assert plain.status is Status.CONVERGED and plain.unsearched == ()
    assert new.status is Status.INCOMPLETE and new.unsearched[1].region.contains(1.5)
    assert math.isclose(new.unsearched[0].region.a, 0)


def test_a_small_eigenvalue_with_a_poor_key_shows_the_scale_of_a_better_one():
    """From afar no sample feels the pole, and z + 1 + 2/z seems to have the one root −1."""
    terms = [(np.diag([1.0, 0]), lambda w: w + 1 + 2 / w), (np.diag([0, 1.0]), z - (1e7 + 0.5j))]
    result = solve(SplitProblem(terms), 1, region=Disk(1e8, 1e9), which="largest_imag")
    assert_same(result.eigenvalues, [-0.5 + 0.5j * np.sqrt(7)], rtol=1e-8)


def test_a_pole_just_outside_a_cell_that_can_be_no_smaller_is_listed(monkeypatch):
    """The four roots of (z − 1)⁴ + 1e-18 lie within 4e-5 of the pole, where the cell takes them for it."""
    monkeypatch.setattr("gpunep.core.tasks.Task.may_zoom", False)
    problem = SplitProblem([(np.diag([1.0, 0]), z - 1 + 1e-18 / (z - 1) ** 3), (np.diag([0, 1.0]), z - 1.5)])
    with pytest.warns(ConvergenceWarning, match="of the pole 1"):
        result = solve(problem, region=Rectangle(1 + 1e-4, 2, -0.5, 0.5), method="nleigs")
    assert result.complete is False and result.unsearched[0].region.contains(1 + 1e-4)
