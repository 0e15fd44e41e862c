"""Callbacks that are costly, inexact or have a threshold, and the preconditioner of a split problem."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from scipy.special import h1vp, hankel1, jv, jvp

import gpunep
from gpunep import CallbackProblem, ConvergenceWarning, Disk, Ellipse, GpunepError, Interval, Rectangle, solve, z
from tests import reference
from tests.reference import assert_same

N = 60
REGION = Ellipse(5 - 0.1j, 0.5, 0.25)
PLACES = np.linspace(0, 3, N)
DISTANCES = np.hypot(PLACES[:, None] - PLACES, 0.2)
OWN = np.random.default_rng(0).permutation(np.linspace(2, 8, N)) - 0.1j


def scatterers(k):
    return np.diag(OWN - k) + 0.02 * np.exp(1j * k * DISTANCES) / DISTANCES


def resonances():
    """By successive linear problems."""
    values = np.linalg.eigvals(scatterers(5 - 0.1j)) + 5 - 0.1j
    values = values[np.abs(values - 5) < 0.9]
    for _ in range(12):
        for j, k in enumerate(values):
            steps = scipy.linalg.eigvals(scatterers(k), 0.02j * np.exp(1j * k * DISTANCES) - np.eye(N))
            values[j] -= steps[np.abs(steps).argmin()]
    return values[REGION.contains(values)]


EXACT = resonances()


def recording(function, n=N, **more):
    calls = []
    return CallbackProblem(n, lambda k: calls.append(k) or function(k), **more), calls


@pytest.mark.core
def test_a_solve_costs_the_degree_and_a_call_for_each_eigenvalue():
    counts = []
    for tol in (1e-8, 1e-4):
        problem, calls = recording(scatterers)
        calls.clear()
        result = solve(problem, region=REGION, tol=tol)
        assert_same(result.eigenvalues, EXACT, rtol=tol)
        assert result.complete and len(set(calls)) == len(calls) <= result.stats.degree + len(EXACT) + 8
        counts.append(len(calls))
    assert counts[1] < counts[0] <= 45


def test_copies_share_a_call():
    result = solve(CallbackProblem(2 * N, lambda k: np.kron(np.eye(2), scatterers(k))), region=REGION)
    assert_same(result.eigenvalues, np.repeat(EXACT, 2), rtol=1e-8)
    assert result.stats.counters["callback_calls"] <= result.stats.degree + len(EXACT) + 8


def test_a_cell_takes_the_samples_of_its_neighbour():
    problem, calls = recording(scatterers)
    T = gpunep.problems.matrix_function(problem)
    cells = gpunep.regions.cell.Cell(Rectangle(4, 6, -0.1, 0.0)).halves()
    counts = []
    for neighbours in ([], [gpunep.regions.cell.Cell(Rectangle(4, 6, -0.1, 0.0))]):
        T.forget()
        for cell in [*neighbours, cells[0]]:
            calls.clear()
            assert gpunep.approximation.few_samples.polynomial_interpolant(T, cell, False, 1e-14, 1e-8)
        counts.append(len(calls))
    assert counts[1] < counts[0] - 3


def test_little_memory_costs_calls_and_nothing_else(monkeypatch):
    problem, calls = recording(scatterers)
    monkeypatch.setattr(type(problem._space.backend), "free_memory", lambda self: 1e6)
    assert_same(solve(problem, region=REGION).eigenvalues, EXACT, rtol=1e-8)
    assert len(set(calls)) < len(calls)


@pytest.mark.parametrize("tol", [1e-8, 1e-4])
@pytest.mark.parametrize("residue", [1e-4, 1e-8])
def test_a_weak_hidden_pole_is_found_at_any_tol(tol, residue):
    pole = 5.1 + 0.05j
    problem = CallbackProblem(2, lambda k: np.diag([k - 4.8 + residue / (k - pole), np.exp(k)]))
    result = solve(problem, region=Disk(5, 0.5), tol=tol)
    spread = np.sqrt((pole - 4.8) ** 2 / 4 - residue)
    assert_same(result.eigenvalues, (pole + 4.8) / 2 + np.array([spread, -spread]), atol=residue / 10)


def test_the_contour_method_takes_at_most_two_calls_a_factorization():
    result = solve(CallbackProblem(N, scatterers), region=REGION, method="contour")
    assert_same(result.eigenvalues, EXACT, rtol=1e-8)
    assert result.complete and result.stats.counters["callback_calls"] <= 2 * result.stats.factorizations


@pytest.mark.parametrize("method", ["nleigs", "contour"])
def test_stop_is_asked_between_the_calls(method):
    with pytest.warns(ConvergenceWarning, match="stop"):
        result = solve(CallbackProblem(N, scatterers), region=REGION, method=method, stop=lambda now: now.calls >= 7)
    assert result.stats.counters["callback_calls"] == 7 and result.status is gpunep.Status.STOPPED


def test_the_progress_line_shows_the_calls(capsys, comm):
    solve(CallbackProblem(N, scatterers), region=REGION, progress=True)
    assert ("calls of T" in capsys.readouterr().err) == (comm.rank == 0)


def compressed(k):
    A = scatterers(k)
    for block in (A[:30, 30:], A[30:, :30]):
        U, s, V = np.linalg.svd(block)
        block[:] = (U * (s * (s > 1e-6 * s[0]))) @ V
    return A


def noisy(k):
    return scatterers(k) + 1e-7 * np.random.default_rng(abs(hash(k))).normal(size=(N, N))


@pytest.mark.parametrize("function", [compressed, noisy, lambda k: scatterers(k).astype(np.complex64)])
def test_an_error_well_below_tol_enters_the_estimates(function):
    result = solve(CallbackProblem(N, function), region=REGION, tol=1e-4)
    assert_same(result.eigenvalues, EXACT, atol=1e-5)
    errors = np.abs(result.eigenvalues[:, None] - EXACT).min(axis=1)
    assert result.complete and (errors <= 10 * result.error_estimates).all() and result.error_estimates.max() < 1e-3
    assert result.stats.counters["callback_calls"] <= 100


@pytest.mark.parametrize("function", [compressed, noisy])
def test_the_contour_method_accepts_an_error_well_below_tol(function):
    result = solve(CallbackProblem(N, function), region=REGION, tol=1e-4, method="contour")
    assert_same(result.eigenvalues, EXACT, atol=1e-5)
    errors = np.abs(result.eigenvalues[:, None] - EXACT).min(axis=1)
    assert result.complete and (errors <= 10 * result.error_estimates).all()
    assert result.stats.counters["callback_calls"] <= 2 * result.stats.factorizations


def test_an_error_above_tol_is_measured():
    with pytest.raises(GpunepError, match=r"by only .e-0[678] of its size.*tol=1e-0[4-7] would accept") as caught:
        solve(CallbackProblem(N, compressed), region=REGION)
    tol = float(str(caught.value).split("tol=")[1].split()[0])
    assert_same(solve(CallbackProblem(N, compressed), region=REGION, tol=tol).eigenvalues, EXACT, atol=1e-5)


@pytest.mark.parametrize("form", ["callback", "callable"])
def test_shooting_with_an_adaptive_integrator(form):
    def end(k):
        solution = scipy.integrate.solve_ivp(
            lambda x, y: [y[1], -k * k * y[0]], (0, np.pi), [0j, 1], rtol=1e-7, atol=1e-9
        )
        return solution.y[0, -1]

    problem = (
        CallbackProblem(1, lambda k: [[end(k)]]) if form == "callback" else gpunep.SplitProblem([(np.eye(1), end)])
    )
    assert_same(solve(problem, region=Rectangle(0.5, 2.5, -0.2, 0.2), tol=1e-4).eigenvalues, [1, 2], atol=1e-5)


def step(energy):
    k, q = np.sqrt(energy), np.sqrt(energy - 150)
    return np.array([[np.sin(k), -np.sin(0.4 * q)], [k * np.cos(k), q * np.cos(0.4 * q)]])


@pytest.mark.parametrize("cuts", [(), [z, z - 150]], ids=["hidden", "declared"])
def test_a_threshold_in_an_interval_is_named(cuts):
    with pytest.warns(ConvergenceWarning, match="branch point 150"):
        result = solve(CallbackProblem(2, step, branch_cuts=cuts), region=Interval(100, 250))
    assert_same(result.eigenvalues, [129.751487, 186.758573, 227.905888], rtol=1e-7)
    assert result.stats.counters["callback_calls"] <= 5000 and result.unsearched[0].region.contains(150)


@pytest.mark.parametrize("method", ["nleigs", "slp"])
@pytest.mark.parametrize("side", ["above", "below"])
def test_levels_on_a_cut_are_refined_on_the_side_whose_values_the_callback_takes(method, side):
    function = step if side == "above" else lambda energy: step(complex(energy.real, 0.0 - energy.imag)).conj()
    exact = [scipy.optimize.brentq(lambda e: np.linalg.det(step(e + 0j)).imag, a, a + 1, xtol=1e-14) for a in (33, 74)]
    result = solve(CallbackProblem(2, function), 2, region=Interval(20, 100), method=method, refine=True)
    assert_same(result.eigenvalues, exact, rtol=1e-12)
    assert result.error_estimates.max() < 1e-9


def test_a_declared_cut_is_refused_without_a_call(comm):
    problem, calls = recording(step, 2, branch_cuts=gpunep.sqrt(z - 150).branch_cuts())
    calls.clear()
    with pytest.raises(GpunepError, match="branch cut of T"):
        solve(problem, region=Disk(140, 30))
    assert not calls
    with pytest.raises(GpunepError, match="rational function of z"):
        CallbackProblem(2, step, branch_cuts=[150])
    if comm.size == 1:
        again = pickle.loads(pickle.dumps(CallbackProblem(2, step, branch_cuts=z - 150)))
        with pytest.raises(GpunepError, match="where z - 150 is negative"):
            solve(again, region=Disk(140, 30))


@pytest.mark.parametrize("method", ["auto", "nleigs"])
def test_an_empty_interval_tells_of_eigenvalues_beside_it(method):
    problem = gpunep.SplitProblem([(np.diag([1.0, 4.0, 9.0]), 1), (np.eye(3), -z * z - 2e-4j * z)])
    result = solve(problem, region=Interval(1.5, 2.5), method=method)
    assert not len(result) and "just off the real axis, near 2-0.0001j" in result.reason
    assert "just off" not in solve(problem, region=Interval(2.2, 2.5), method=method).reason


@pytest.mark.transport
def test_a_split_problem_takes_a_preconditioner(comm):
    terms, exact = reference.commuting_delay(200)
    operators = [(sp.linalg.aslinearoperator(A), f) for A, f in terms]
    for given in (terms, operators):
        result = solve(gpunep.SplitProblem(given, preconditioner=terms[:2]), 3, target=10.0)
        assert_same(result.eigenvalues, reference.nearest(exact, 10.0, 3), rtol=1e-7)
        assert "gmres" in result.stats.linear_solver
    if comm.size == 1:
        again = pickle.loads(pickle.dumps(gpunep.SplitProblem(terms, preconditioner=terms[:2])))
        assert "gmres" in solve(again, 1, target=10.0).stats.linear_solver
    with pytest.raises(GpunepError, match="the preconditioner: .* has shape"):
        gpunep.SplitProblem(terms, preconditioner=[(np.eye(3), 1)])


@pytest.mark.large
def test_the_resonances_of_a_disc_from_a_boundary_integral_equation():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "boundary_integral.py"))
    T, n = example["cavity"](0.0, 80)
    index, region = example["INDEX"], example["REGION"]
    # Newton's method from a grid, on the characteristic equation of each angular order.
    m = np.arange(25)[:, None]
    starts = (np.linspace(10.5, 13.5, 13) + np.array([[-0.1j], [-0.5j]])).ravel() + 0 * m

    def mismatch(k):
        return index * jvp(m, index * k) * hankel1(m, k) - jv(m, index * k) * h1vp(m, k)

    k = starts
    with np.errstate(all="ignore"):
        for _ in range(40):
            k = k - 1e-6 * mismatch(k) / (mismatch(k + 1e-6) - mismatch(k))
        k = np.where(np.abs(mismatch(k)) < 1e-12, k, 0)
    roots = [np.unique(row[region.contains(row)].round(9)) for row in k]
    exact = np.concatenate([np.repeat(own, 2 if order else 1) for order, own in enumerate(roots)])
    calls = []
    for tol in (1e-8, 1e-4):
        result = solve(CallbackProblem(n, T), region=region, tol=tol)
        assert_same(result.eigenvalues, exact, rtol=tol)
        assert result.complete
        calls.append(result.stats.counters["callback_calls"])
    assert len(exact) == 26 and calls[1] < calls[0] <= 60
