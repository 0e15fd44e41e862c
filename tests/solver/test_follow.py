"""`follow` and `Result.gradient`, against closed forms, dense solves and differences."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import gpunep
from gpunep import CallbackProblem, ConvergenceWarning, GpunepError, SplitProblem, exp, follow, solve, z
from tests import reference
from tests.reference import assert_same, laplacian, on_host

SIDE = 24
LINE = laplacian(SIDE) * (SIDE + 1) ** 2
MODES = (2 * (SIDE + 1) * np.sin(np.arange(1, SIDE + 1) * np.pi / (2 * SIDE + 2))) ** 2
IDENTITY = sp.eye_array(SIDE**2)


def membrane(stretch, damping=0.1):
    """Its modes (1, 2) and (2, 1) cross where the stretch is one."""
    return SplitProblem([(sp.kronsum(LINE, stretch * LINE), 1), (IDENTITY, -z * z - 1j * damping * z)])


def frequency(i, j, stretch, damping=0.1):
    return np.sqrt(MODES[i - 1] + stretch * MODES[j - 1] - damping**2 / 4) - 0.5j * damping


def pixels(density):
    return [(sp.kronsum(LINE, 1.3 * LINE), 1), (sp.diags_array(density), -z * z), (IDENTITY, -0.1j * z)]


@pytest.mark.transport
def test_a_small_change_takes_one_factorization_and_no_ordering():
    random = np.random.default_rng(0)
    density = 1 + random.random(SIDE**2)
    start = solve(SplitProblem(pixels(density)), 1, target=9.0)
    changed = SplitProblem(pixels(density * (1 + 0.003 * random.normal(size=SIDE**2))))
    result = follow(changed, start)
    assert result.stats.factorizations == 1 and result.stats.linear_solves <= 6
    assert "pardiso, over" in result.stats.linear_solver or not result.stats.counters.get("analyses")
    assert result.converged and result.complete is None and result.backward_errors[0] <= 1e-8
    cold = solve(changed, 1, target=start.eigenvalues[0], tol=1e-12)
    assert abs(result.eigenvalues[0] - cold.eigenvalues[0]) <= 1e-11
    assert not solve(changed, 1, target=9.0, v0=start).stats.counters.get("analyses")


@pytest.mark.core
@pytest.mark.parametrize("stretches", [[0.97, 1.03], [0.97, 1.0, 1.02], [0.9, 0.999999, 1.2]], ids=str)
@pytest.mark.parametrize("nev", [1, 2])
def test_modes_keep_their_places_through_a_crossing(stretches, nev):
    result = solve(membrane(0.95), nev, target=frequency(1, 2, 0.95))
    for stretch in stretches:
        result = follow(membrane(stretch), result)
        expected = [frequency(1, 2, stretch), frequency(2, 1, stretch)][:nev]
        np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-10)


@pytest.mark.parametrize("stretch, damping", [(1.0, 0.2), (1.01, 0.1)])
def test_the_copies_of_a_double_eigenvalue_stay_together_or_split(stretch, damping):
    start = solve(membrane(1.0), 2, target=frequency(1, 2, 1.0) + 0.01, two_sided=True)
    result = follow(membrane(stretch, damping), start)
    assert_same(result.eigenvalues, [frequency(1, 2, stretch, damping), frequency(2, 1, stretch, damping)], rtol=1e-10)
    X = result.gather_eigenvectors()
    assert abs(np.vdot(X[:, 0], X[:, 1])) < 0.1 and result.left_eigenvectors is not None


@pytest.mark.parametrize("form", ["split", "callback", "scaled"])
def test_roots_that_share_an_eigenvector(form):
    def problem(b):
        terms, exact = reference.commuting_delay(30, skew=3.0, b=b, tau=1.0)
        if form == "callback":
            return CallbackProblem(30, lambda s: reference.evaluate(terms, s)[0]), exact
        D = sp.diags_array(4.0 ** (np.arange(30) % 11) if form == "scaled" else np.ones(30))
        return SplitProblem([(D @ A, f) for A, f in terms]), exact

    start = solve(problem(-1.5)[0], 6, target=-2.0, two_sided=True)
    changed, exact = problem(-1.52)
    result = follow(changed, start)
    expected = exact[np.abs(start.eigenvalues[:, None] - exact).argmin(axis=1)]
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_random_quadratics_agree_with_small_steps_of_a_dense_solver(seed):
    random = np.random.default_rng(seed)
    n = 25
    K, C, E = random.normal(size=(3, n, n)) + 1j * (seed % 2) * random.normal(size=(3, n, n))
    K = K + np.diag(np.arange(n) * 8.0)
    start = gpunep.polyeig(K, C, np.eye(n), nev=5, target=6j, two_sided=seed % 3 == 0)
    expected = start.eigenvalues
    for step in np.linspace(0, 0.02, 5)[1:]:
        values = reference.polynomial_eigenvalues([K + step * E, C, np.eye(n)])
        expected = values[np.abs(expected[:, None] - values).argmin(axis=1)]
    result = follow(SplitProblem([(K + 0.02 * E, 1), (C, z), (np.eye(n), z * z)]), start)
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-9)
    assert (np.abs(result.eigenvalues - expected) <= 100 * result.error_estimates + 1e-13).all()


def gain_and_loss(gain):
    A = scipy.linalg.block_diag([[5 + 1j * gain, 1], [1, 5 - 1j * gain]], np.diag([9.0, 12.0]))
    return SplitProblem([(A, 1), (np.eye(4), -z)])


@pytest.mark.parametrize("gain", [1.0, 1.01])
@pytest.mark.parametrize("nev", [1, 2])
def test_an_exceptional_point_is_named(gain, nev):
    start = solve(gain_and_loss(0.99), nev, target=4.0)
    with pytest.warns(ConvergenceWarning, match="exceptional point"):
        result = follow(gain_and_loss(gain), start)
    found = result.eigenvalues[np.isfinite(result.eigenvalues)]
    assert np.abs(np.abs(found - 5) - np.sqrt(gain**2 - 1)).max(initial=0) < 1e-6


def test_a_step_towards_an_exceptional_point_is_silent():
    result = follow(gain_and_loss(0.95), solve(gain_and_loss(0.94), 2, target=4.0))
    np.testing.assert_allclose(result.eigenvalues, 5 + np.sqrt(1 - 0.95**2) * np.array([-1, 1]), rtol=1e-10)


def test_a_lost_mode_keeps_its_place(shared_path):
    n = 40
    Q = scipy.linalg.block_diag(1, scipy.linalg.hadamard(32) / 32**0.5, np.eye(7))
    D = np.diag(np.arange(1.0, n + 1))
    start = solve(SplitProblem([(D, 1), (np.eye(n), -z)]), 2, target=1.6, two_sided=True)
    turned = SplitProblem([(Q @ D @ Q.T, 1), (np.eye(n), -z)])
    with pytest.warns(ConvergenceWarning, match="mode 0, from 2, is lost"):
        result = follow(turned, start)
    assert not result.converged and np.isnan(result.eigenvalues[0]) and abs(result.eigenvalues[1] - 1) < 1e-12
    with pytest.raises(GpunepError, match="mode 0 was lost"):
        result.gradient([(D, 1)])
    assert abs(result.gradient([(D, 1)], [0, 1])[0][0, 0] - 1) < 1e-12
    result.save(shared_path / "lost.npz")
    with pytest.warns(ConvergenceWarning, match="lost before"):
        assert abs(follow(turned, gpunep.load_result(shared_path / "lost.npz")).eigenvalues[1] - 1) < 1e-12
    assert abs(solve(turned, 1, target=0.9, v0=result).eigenvalues[0] - 1) < 1e-12


def test_the_same_problem_and_an_empty_result(comm):
    start = solve(membrane(0.9), 3, target=5.0)
    np.testing.assert_allclose(follow(membrane(0.9), start).eigenvalues, start.eigenvalues, rtol=1e-9)
    assert len(follow(membrane(0.9), solve(membrane(0.9), region=gpunep.Disk(1, 1)))) == 0
    if comm.size == 1:
        assert len(follow(membrane(0.91), pickle.loads(pickle.dumps(start)))) == 3


def test_bad_arguments_of_follow():
    with pytest.raises(GpunepError, match="start must be"):
        follow(membrane(1.0), np.ones(SIDE**2))
    with pytest.raises(GpunepError, match="order 4"):
        follow(membrane(1.0), solve(gain_and_loss(0.5), 1))


@pytest.mark.transport
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.dia_array, reference.dense])
def test_the_gradient_agrees_with_differences_and_derivatives(kind):
    (A, _), second, (B, f) = reference.commuting_delay(30, skew=3.0)[0]
    random = np.random.default_rng(1)
    result = solve(SplitProblem([(A, 1), second, (B, f)]), 3, target=10.0, two_sided=True)
    weights = random.normal(size=3) + 1j * random.normal(size=3)
    by_A, by_B = result.gradient([(kind(A), 1), (kind(B), f)], weights)
    assert sp.issparse(by_A) == sp.issparse(kind(A)) and (not sp.issparse(by_A) or by_A.nnz == A.nnz)
    E, F = (sp.csr_array(M.multiply(random.normal(size=M.shape))) for M in (A / 100, B))
    change = (reference.dense(by_A) * E.toarray()).sum() + (reference.dense(by_B) * F.toarray()).sum()
    np.testing.assert_allclose(change, weights @ result.derivatives([(E, 1), (F, f)]), rtol=1e-10)
    moved = [solve(SplitProblem([(A + h * E, 1), second, (B + h * F, f)]), 3, target=10.0) for h in (1e-5, -1e-5)]
    np.testing.assert_allclose(change, weights @ (moved[0].eigenvalues - moved[1].eigenvalues) / 2e-5, rtol=1e-5)


@pytest.mark.transport
def test_the_gradient_of_local_rows(comm):
    terms = reference.commuting_delay(30, skew=3.0)[0]
    problem = SplitProblem(terms)
    result = solve(problem, 2, target=10.0, two_sided=True)
    (whole,) = result.gradient(terms[:1])
    ends = np.r_[0, np.arange(1, comm.size) * 3, 30]
    for rows in (problem.row_range, range(*ends[comm.rank : comm.rank + 2])):
        local = gpunep.DistributedMatrix.from_local_rows(terms[0][0][rows.start : rows.stop])
        (own,) = result.gradient([(local, 1)])
        np.testing.assert_allclose(own.local_rows().toarray(), whole.toarray()[rows.start : rows.stop], atol=1e-14)


def test_the_gradient_needs_no_further_solve_and_keeps_stored_zeros(monkeypatch):
    result = solve(membrane(0.9), 1, target=frequency(1, 2, 0.9), two_sided=True)
    monkeypatch.setattr("gpunep.driver.solve.solve", None)
    (gradient,) = result.gradient([(sp.diags_array(np.zeros(SIDE**2)), -z * z)])
    value = result.eigenvalues[0]
    np.testing.assert_allclose(on_host(gradient.diagonal()).sum(), -(value**2) / (2 * value + 0.1j), rtol=1e-9)


def test_the_gradient_of_a_multiple_eigenvalue():
    target = frequency(1, 2, 1.0) + 0.01
    result = solve(membrane(1.0), 2, target=target, two_sided=True)
    slope = 1 / (2 * result.eigenvalues[0] + 0.1j)
    np.testing.assert_allclose(result.gradient([(IDENTITY, 1)])[0].diagonal().sum(), 2 * slope, rtol=1e-8)
    with pytest.raises(GpunepError, match="equal weights"):
        result.gradient([(IDENTITY, 1)], [1, 0])
    with pytest.raises(GpunepError, match="leaves out copies"):
        solve(membrane(1.0), 1, target=target, two_sided=True).gradient([(IDENTITY, 1)])


@pytest.mark.parametrize(
    "terms, weights, message",
    [
        ([(np.eye(3), 1)], None, "has shape"),
        ([(gpunep.LowRank(np.ones(4), np.ones(4)), exp(z))], None, "must be an array"),
        ([(np.eye(4), 1)], [1, 2], "one for each eigenvalue"),
    ],
)
def test_bad_arguments_of_gradient(terms, weights, message):
    with pytest.raises(GpunepError, match=message):
        solve(gain_and_loss(0.5), 1, two_sided=True).gradient(terms, weights)
