"""`response`, against dense solves and sums over all modes."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import gpunep
from gpunep import CallbackProblem, ConvergenceWarning, GpunepError, SplitProblem, response, sqrt, z
from tests import reference
from tests.generated.responses import verdict
from tests.reference import laplacian

N = 300
K = laplacian(N) * ((N + 1) / np.pi) ** 2
SQUARES = (2 * (N + 1) / np.pi * np.sin(np.arange(1, N + 1) * np.pi / (2 * N + 2))) ** 2
SHAPES = np.sqrt(2 / (N + 1)) * np.sin(np.outer(np.arange(1, N + 1), np.arange(1, N + 1)) * np.pi / (N + 1))
B, C = np.random.default_rng(0).normal(size=(2, N, 3))


def string(f):
    return SplitProblem([(K, 1), (sp.eye_array(N), f)])


def fields(f, points, b):
    """By the sum over all modes."""
    return np.einsum("aj,kj,j...->ka...", SHAPES, 1 / (SQUARES + f(np.asarray(points, complex))[:, None]), SHAPES.T @ b)


def assert_honest(found, expected, tol=1e-6):
    values = found.values.reshape(len(found), -1)
    expected = expected.reshape(values.shape)
    errors = np.linalg.norm(values - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert found.converged and (found.error_estimates <= tol).all()
    assert (errors <= np.minimum(10 * tol, 100 * found.error_estimates + 1e-11)).all()


@pytest.mark.transport
@pytest.mark.parametrize("b", [B[:, 0], B], ids=["load", "loads"])
@pytest.mark.parametrize("c", [None, C[:, 0], 1j * C[:, :2]], ids=["field", "output", "outputs"])
def test_undamped_resonances_from_one_factorization(b, c):
    points = np.linspace(0.05, 12.3, 200)
    found = response(string(-z * z), points, b, c)
    expected = fields(-z * z, points, b)
    expected = expected if c is None else np.moveaxis(np.tensordot(c.conj(), expected, (0, 1)), -1 - (b.ndim - 1), 0)
    assert found.values.shape == expected.shape and found.stats.factorizations <= 2
    assert_honest(found, expected)


@pytest.mark.core
@pytest.mark.parametrize("form", ["split", "callback"])
@pytest.mark.parametrize(
    "f, points",
    [
        (z * z + 0.05 * z + 0.3 * gpunep.exp(-z), 1j * np.geomspace(1e-4, 1e2, 300)),
        (-z * z - 0.3j * sqrt(z * z - 30), np.linspace(0.1, 10, 300)),
        (-z * z * (1 + 3 / (25.1 - z * z - 0.05j * z)), np.random.default_rng(0).uniform(0.1, 4.9, 300)),
        (-z * z, 6 + 3.3 * np.exp(2j * np.pi * np.arange(300) / 300)),
    ],
    ids=["decades", "cut-off", "pole", "circle"],
)
def test_curves(form, f, points):
    problem = string(f) if form == "split" else CallbackProblem(N, lambda s: K + f(s) * sp.eye_array(N))
    found = response(problem, points, B[:, 0], C[:, 0])
    assert_honest(found, fields(f, points, B[:, 0]) @ C[:, 0])
    assert found.stats.factorizations <= 30 and found.stats.counters.get("callback_calls", 0) <= 400


def test_a_wide_band_gets_several_shifts():
    points = np.linspace(0.3, 185, 1500) + 0.01j
    found = response(string(-z * z), points, B[:, 0], C[:, 0])
    assert_honest(found, fields(-z * z, points, B[:, 0]) @ C[:, 0])
    assert 1 < found.stats.factorizations <= 15


def test_a_dark_mode_is_not_missed():
    b = B[:, 0] - (1 - 1e-10) * SHAPES[:, 6] * (SHAPES[:, 6] @ B[:, 0])
    points = np.r_[np.linspace(0.5, 7.5, 50), SQUARES[6] ** 0.5 + 1e-8]
    found = response(string(-z * z), points, b, tol=1e-3)
    assert_honest(found, fields(-z * z, points, b), tol=1e-3)


@pytest.mark.core
def test_an_eigenvalue_and_a_pole_are_marked():
    problem = SplitProblem([(np.diag([1.0, 2.0, 4.0]), 1), (np.eye(3), -z), (np.diag([0, 0, 1.0]), 1 / (z - 3))])
    points = np.array([0, 0.5, 1.5, 2, 2.5, 3, 3.5])
    with pytest.warns(ConvergenceWarning, match="2 of 7 points miss"):
        found = response(problem, points, np.ones(3), np.ones(3))
    assert not found.converged and found.unconverged.tolist() == [point in (2, 3) for point in points]
    good = points[~found.unconverged]
    expected = 1 / (1 - good) + 1 / (2 - good) + 1 / (4 - good + 1 / (good - 3))
    np.testing.assert_allclose(found.values[~found.unconverged], expected, rtol=1e-9)


def test_a_delay_that_grows_until_it_overflows():
    points = np.linspace(-1000, 1000, 21) + 0.5j
    with pytest.warns(ConvergenceWarning, match="not finite"):
        found = response(string(gpunep.exp(-z)), points, B[:, 0], C[:, 0])
    finite = points.real > -750
    assert (found.unconverged == ~finite).all()
    expected = fields(lambda s: np.exp(-s), points[finite], B[:, 0]) @ C[:, 0]
    assert np.abs(found.values[finite] / expected - 1).max() < 1e-6


def test_a_callback_that_varies_in_one_row():
    def T(s):
        return K + s * s * sp.eye_array(N) + sp.coo_array((np.exp(-s * np.arange(4)), ([0] * 4, range(4))), (N, N))

    points = 1j * np.linspace(0.1, 6, 80) + 0.1
    expected = np.array([scipy.sparse.linalg.spsolve(sp.csc_array(T(s)), B[:, 0]) for s in points])
    assert_honest(response(CallbackProblem(N, T), points, B[:, 0]), expected)


@pytest.mark.parametrize("kind", ["low rank", "operator"])
def test_terms_without_entries(kind):
    u = np.ones(N) / N
    term = gpunep.LowRank(u, C[:, 1])
    if kind == "operator":
        term = scipy.sparse.linalg.LinearOperator((N, N), lambda x: u * (C[:, 1] @ x), dtype=float)
    terms = [(K, 1), (sp.eye_array(N), z * z + 0.1 * z)]
    problem = SplitProblem([*terms, (term, z)], preconditioner=terms if kind == "operator" else None)
    points = 1j * np.linspace(0.1, 5, 40)
    dense = [reference.evaluate([*terms, (np.outer(u, C[:, 1]), z)], s)[0] for s in points]
    assert_honest(response(problem, points, B[:, 0]), np.linalg.solve(dense, B[:, 0]))


@pytest.mark.transport
def test_local_rows_give_local_fields():
    problem = string(-z * z)
    own = slice(problem.row_range.start, problem.row_range.stop)
    points = np.linspace(0.2, 3.3, 9)
    found = response(problem, points, B[own, 0])
    np.testing.assert_allclose(found.values, fields(-z * z, points, B[:, 0])[:, own], atol=1e-6)


def test_memory_does_not_grow_with_the_points(backend, comm):
    if backend != "cpu" or comm.size > 1:
        pytest.skip("it traces the host's memory")
    n = 20_000
    problem = SplitProblem([(laplacian(n) + sp.eye_array(n), 1), (sp.eye_array(n), z)])
    peaks = []
    for count in (200, 2000):
        tracemalloc.start()
        response(problem, 1j * np.linspace(0, 1, count), np.ones(n), np.ones(n))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_fields_that_do_not_fit_are_refused_at_once(monkeypatch):
    for module in ("driver.response", "backends.cpu"):
        monkeypatch.setattr(f"gpunep.{module}.free_host_memory", lambda: 1e6)
    with pytest.raises(GpunepError, match="give c, or fewer points"):
        response(string(-z * z), np.linspace(1, 2, 1000), B[:, 0])


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"points": []}, "at least one"),
        ({"points": [1, np.nan]}, "NaN"),
        ({"points": "many"}, "sequence of numbers"),
        ({"b": np.ones(N + 1)}, "b must have 300 entries"),
        ({"c": np.ones((N + 1, 2))}, "each column of c"),
        ({"tol": 2}, "tol"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(GpunepError, match=message):
        response(string(-z * z), **{"points": [0.5], "b": B[:, 0]} | arguments)


def test_repeated_points_and_a_load_of_zero():
    assert_honest(response(string(-z * z), [0.5] * 5, B[:, 0]), fields(-z * z, [0.5] * 5, B[:, 0]))
    found = response(string(-z * z), np.linspace(0.2, 0.8, 9), np.zeros(N), C[:, 0])
    assert found.converged and not found.values.any()


def test_a_bode_plot_has_logarithmic_axes(tmp_path):
    found = response(string(z * z + z), 1j * np.geomspace(1e-2, 10, 50), B[:, :2], C[:, 0])
    magnitude, phase = found.plot(tmp_path / "bode.png").axes
    assert (magnitude.get_xscale(), magnitude.get_yscale(), phase.get_yscale()) == ("log", "log", "linear")
    np.testing.assert_allclose(magnitude.lines[1].get_ydata(), np.abs(found.values[:, 1]))
    (norm,) = response(string(z * z + z), np.linspace(0.1, 20, 50), B[:, 0]).plot(tmp_path / "field.png").axes
    assert norm.get_xscale() == "linear"


@pytest.mark.parametrize("seed", [*range(12), 203, 399, 1045])
def test_generated_problems(seed):
    assert verdict(seed)[0] == ""


@pytest.mark.large
def test_the_band_of_gun(nlevp):
    problem = gpunep.gallery.gun(nlevp)
    b = np.random.default_rng(0).normal(size=problem.n)
    points = np.linspace(14_000, 110_000, 1000)
    found = response(problem, points, b)
    assert found.converged and found.stats.factorizations <= 3 and found.stats.linear_solves <= 150
    for k in (0, 333, 999):
        assert np.linalg.norm(problem.at(points[k]) @ found.values[k] - b) <= 1e-6 * np.linalg.norm(b)
