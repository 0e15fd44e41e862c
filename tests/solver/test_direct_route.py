"""The direct route for small rational problems, and `polyeig`."""

import numpy as np
import pytest
import scipy.linalg

import gpunep
from gpunep import Disk, GpunepError, HalfPlane, LowRank, Rectangle, SplitProblem, polyeig, solve, z
from tests import reference
from tests.reference import assert_same, polynomial_eigenvalues


def assert_direct(result, expected, rtol=1e-9, atol=0.0):
    assert result.stats.method == "qz" and result.stats.factorizations == 0 and result.complete is not False
    assert_same(result.eigenvalues, expected, rtol=rtol, atol=atol)


@pytest.mark.transport
@pytest.mark.parametrize("seed", range(8))
def test_polyeig_has_all_eigenvalues(seed):
    random = np.random.default_rng(seed)
    n, degree, unit = int(random.integers(1, 12)), int(random.integers(1, 5)), 10.0 ** random.integers(-6, 7)
    A = random.normal(size=(degree + 1, n, n)) + 1j * (seed % 2) * random.normal(size=(degree + 1, n, n))
    rows, columns = 2.0 ** random.integers(-20, 21, (2, n))
    given = [rows[:, None] * matrix * columns / unit**k for k, matrix in enumerate(A)]
    result = polyeig(*given, two_sided=True)
    assert_direct(result, unit * polynomial_eigenvalues(list(A)))
    terms = [(matrix, z**k) for k, matrix in enumerate(given)]
    assert reference.backward_errors(terms, result.eigenvalues, result.gather_eigenvectors()).max() < 1e-10
    assert reference.backward_errors(terms, result.eigenvalues, result.gather_left_eigenvectors(), True).max() < 1e-10
    assert (np.diff(np.abs(result.eigenvalues)) >= -1e-9 * unit).all() and result.complete


@pytest.mark.parametrize("energy", [0.05, 0.5, 1.7])
def test_lead_modes_with_a_singular_hopping(energy):
    n = 20
    H, V = -np.eye(n, k=1) - np.eye(n, k=-1) - energy * np.eye(n), np.zeros((n, n))
    for j in range(n // 2):
        V[(2 * j, 2 * j + 1) if j % 2 else (2 * j + 1, 2 * j)] = -1
    exact = polynomial_eigenvalues([V.T, H, V])
    result = polyeig(V.T, H, V, region=Disk(0, 1.01))
    assert_direct(result, exact[np.abs(exact) < 1.01], atol=1e-12)
    assert not result.defective.any() and np.linalg.matrix_rank(result.gather_eigenvectors()[:, :10]) == 10


def test_chains_at_zero_and_at_infinity():
    """A free pair of masses, and a constraint that fixes a third."""
    K = scipy.linalg.block_diag([[1.0, -1], [-1, 1]], [[3.0, 1], [1, 0]])
    result = polyeig(K, 0 * K, np.diag([1.0, 1, 1, 0]))
    assert_direct(result, [0, 0, 2**0.5 * 1j, -(2**0.5) * 1j])
    assert result.defective.tolist() == [True, True, False, False]


def test_multiple_eigenvalues():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    result = polyeig(Q @ np.diag([1.0, 1, 1, 4, 9]) @ Q.T, np.zeros((5, 5)), -np.eye(5), nev=3, target=0.9)
    assert_direct(result, [1, 1, 1])
    X = result.gather_eigenvectors()
    assert X.dtype == float and np.allclose(X.T @ X, np.eye(3))


@pytest.mark.parametrize(
    "matrices, expected",
    [
        ([np.eye(1), 2 * np.eye(1), np.eye(1)], [-1, -1]),
        ([-1e-40 * np.eye(1), 0 * np.eye(1), np.eye(1), np.eye(1)], [1e-20, -1e-20, -1]),
        ([np.eye(2), np.diag([1, 1e-30])], [-1, -1e30]),
    ],
    ids=["defective", "tiny beside one", "huge beside one"],
)
def test_what_a_rank_cannot_decide_is_still_right(matrices, expected):
    assert_same(polyeig(*matrices).eigenvalues, expected, rtol=1e-6)


@pytest.mark.parametrize("delay", [100, 150])
def test_a_sampled_loop_with_a_long_delay(delay):
    exact = np.roots(np.r_[1, -0.99, np.zeros(delay - 1), 0.015])
    problem = SplitProblem([(np.eye(1), z**delay * (z - 0.99) + 0.015)])
    assert_direct(solve(problem, region=Disk(0, 1.5)), exact)
    assert abs(abs(solve(problem, 1, which="largest_magnitude").eigenvalues[0]) - np.abs(exact).max()) < 1e-10


def test_a_prony_series_over_ten_decades():
    n, g, times = 30, 2e4, 10.0 ** np.arange(-6, 4)
    K, M, u = 1e6 * reference.laplacian(n).toarray(), np.eye(n), np.eye(n)[:, [3, 20]]
    U, rates = np.tile(u, 10), np.repeat(1 / times, 2)
    rows = [[0 * M, 1e3 * M, 0 * U], [-(K + g * U @ U.T) / 1e3, 0 * M, g * U / 1e3]]
    exact = np.linalg.eigvals(np.block([*rows, [rates[:, None] * U.T, 0 * U.T, -np.diag(rates)]]))
    problem = SplitProblem([(K, 1), (M, z**2), (u @ u.T, sum(g * t * z / (1 + t * z) for t in times))])
    result = solve(problem, region=HalfPlane(-np.inf))
    assert_direct(result, exact, rtol=1e-5)
    assert len(result.unsearched) == 10 and result.complete


@pytest.mark.parametrize("method", ["auto", "nleigs"])
def test_seventy_attached_oscillators(method):
    random, n, count = np.random.default_rng(0), 40, 70
    K = 170 * reference.laplacian(n).toarray()
    U = np.eye(n)[:, random.integers(n, size=count)] * random.uniform(0.3, 1, count)
    w = random.uniform(1, 20, count)
    k = np.block([[K + U @ U.T, -U * w], [-(U * w).T, np.diag(w * w)]])
    damping = np.diag(np.r_[np.full(n, 0.02), 0.004 * w])
    exact = np.linalg.eigvals(np.block([[0 * k, np.eye(n + count)], [-k, -damping]]))
    terms = [(K + U @ U.T, 1), (np.eye(n), z * z + 0.02 * z)]
    terms += [(LowRank(u, u), -v * v / (z * z + 0.004 * v * z + v * v)) for u, v in zip(U.T, w.tolist(), strict=True)]
    result = solve(SplitProblem(terms), region=Rectangle(-1, 0.3, 6.8, 9.8), method=method)
    assert_same(result.eigenvalues, exact[(exact.imag > 6.8) & (exact.imag < 9.8)], rtol=1e-8)
    assert result.complete and result.stats.method == {"auto": "qz"}.get(method, method) and result.stats.degree < 60


def test_a_double_pole():
    result = solve(SplitProblem([(np.eye(2), z), (np.diag([1.0, 0]), 2 / (z - 3) ** 2), (np.eye(2), -1)]), nev=9)
    assert_direct(result, [1, *np.roots([1, -7, 15, -7])])


@pytest.mark.parametrize(
    "asked",
    [{"method": "nleigs"}, {"linear_solver": "dense"}, {"ncv": 20}, {"monitor": lambda progress: None}],
    ids=["method", "linear_solver", "ncv", "monitor"],
)
def test_the_options_of_a_search_ask_for_one(asked):
    result = polyeig(np.diag([-1.0, -4.0]), np.zeros((2, 2)), np.eye(2), nev=1, target=1.9, **asked)
    assert result.stats.method == "nleigs" and abs(result.eigenvalues[0] - 2) < 1e-10


def test_a_large_polynomial_is_searched():
    n = 2000
    result = polyeig(
        reference.laplacian(n),
        0 * reference.laplacian(n),
        -reference.laplacian(n) @ reference.laplacian(n),
        nev=1,
        target=0.4,
    )
    assert result.stats.method == "nleigs" and abs(result.eigenvalues[0] - 0.5 / np.cos(np.pi / (2 * n + 2))) < 1e-9


def test_bad_arguments_of_polyeig():
    with pytest.raises(GpunepError, match="at least two matrices"):
        polyeig([np.eye(2), np.eye(2)])
    with pytest.raises(GpunepError, match="polyeig has no argument 'k'"):
        polyeig(np.eye(2), np.eye(2), k=1)
    with pytest.raises(GpunepError, match="singular everywhere"):
        gpunep.polyeig(np.diag([1.0, 0]), np.diag([1.0, 0]), np.diag([1.0, 0]), nev=1)
