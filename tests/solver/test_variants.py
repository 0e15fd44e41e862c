"""Interpol, the variants of NLEIGS, left eigenvectors and the resolvent."""

import numpy as np
import pytest

import gpunep
from gpunep import NLEIGS, Disk, Interpol, Interval, SplitProblem, exp, gallery, solve, sqrt, z
from gpunep.krylov.schur import KrylovSchur
from tests import reference
from tests.reference import assert_same, nearest


@pytest.mark.core
@pytest.mark.parametrize(
    "method",
    [
        NLEIGS(full_basis=True), NLEIGS(shifts=[10, 100, 400]), NLEIGS(shifts=[10, 300], full_basis=True),
        NLEIGS(singularities=[1.0]), NLEIGS(singularities="aaa"), Interpol(),
    ],
    ids=repr,
)  # fmt: skip
def test_the_loaded_string(method):
    terms, exact = reference.string(60)
    result = solve(SplitProblem(terms), 7, target=10, region=Interval(4, 800), method=method)
    np.testing.assert_allclose(result.eigenvalues, exact[1:8], rtol=1e-8)


def test_complex_shifts_each_get_one_factorization():
    terms, exact = reference.commuting_delay()
    result = solve(SplitProblem(terms), 4, region=Disk(11, 11), method=NLEIGS(shifts=[5 + 1j, 17 - 1j]), ncv=10)
    assert_same(result.eigenvalues, nearest(exact, 11, 4), rtol=1e-8)
    assert result.stats.factorizations == 2


def test_the_users_singularities_replace_a_cut_that_no_tree_shows():
    problem = SplitProblem([(np.diag([2.0, 3, 4]), 1), (-np.eye(3), np.sqrt)])
    result = solve(problem, region=Disk(10, 9), method=NLEIGS(singularities=-np.logspace(-4, 6, 500)))
    assert_same(result.eigenvalues, [4, 9, 16], rtol=1e-9)
    assert result.stats.cells == 1 and (result._trace.poles.real < 0).all()


def test_the_projected_problem_stays_within_its_bound(monkeypatch):
    orders, ritz = [], KrylovSchur.ritz
    monkeypatch.setattr(KrylovSchur, "ritz", lambda self: orders.append(self.size - self.locked) or ritz(self))
    result = solve(gallery.delay(100), 14, target=20, region=Interval(-400, 25), method=NLEIGS(max_projected=10))
    np.testing.assert_allclose(result.eigenvalues[:8], reference.delay_on_grid(100, 1, -400), rtol=1e-8)
    assert len(result) == 14 and max(orders) <= 10


def test_interpol_chooses_its_degree():
    terms = [(np.diag([1.0, 2, 3]), 1), (np.eye(3), -z)]
    extras = ([], [(np.eye(3), z**3 / 100)], [(np.eye(3), exp(-z))])
    degrees = [
        solve(SplitProblem(terms + extra), 1, region=Interval(0, 4), method="interpol").stats.degree for extra in extras
    ]
    # The Chebyshev coefficients of e^(−2w) are 2 Iₖ(2) ≈ 2/k!, which is 1e-14 of e² near k = 15.
    assert degrees[:2] == [1, 3] and 14 <= degrees[2] <= 17


@pytest.mark.parametrize("region, message", [(Disk(5, 1), "needs an Interval"), (Interval(0, 5), "pole at 1")])
def test_interpol_says_where_it_does_not_apply(region, message):
    with pytest.raises(ValueError, match=message):
        solve(gallery.loaded_string(10), 1, region=region, method="interpol")


def nonsymmetric():
    A, B = np.random.default_rng(5).standard_normal((2, 25, 25))
    terms = [(np.diag(np.arange(1.0, 26.0)) + 0.3 * A, 1), (np.eye(25), -z), (0.1j * B, sqrt(z + 3))]
    return terms, lambda w: -np.eye(25) + 0.05j * B / np.sqrt(w + 3)


@pytest.mark.core
@pytest.mark.parametrize("method", ["nleigs", NLEIGS(full_basis=True), "slp", "rii", "narnoldi", "contour"], ids=str)
def test_left_eigenvectors(method):
    terms, derivative = nonsymmetric()
    result = solve(SplitProblem(terms), 3, region=Disk(4, 3), two_sided=True, tol=1e-11, method=method)
    X, Y = result.gather_eigenvectors(), result.gather_left_eigenvectors()
    assert len(result) == 3 and reference.backward_errors(terms, result.eigenvalues, Y, adjoint=True).max() <= 1e-11
    for value, x, y in zip(result.eigenvalues, X.T, Y.T, strict=True):
        assert y.conj() @ derivative(value) @ x == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("method", ["nleigs", "slp"])
@pytest.mark.parametrize("symmetric", [True, False])
def test_left_vectors_of_a_multiple_eigenvalue_are_biorthogonal(method, symmetric):
    S = np.eye(8) + 0.3 * np.random.default_rng(6).standard_normal((8, 8))
    S = np.linalg.qr(S)[0] if symmetric else S
    A = S @ np.diag([1.0, 1, 1, 2, 5, 6, 7, 8]) @ np.linalg.inv(S)
    problem = SplitProblem([((A + A.T) / 2 if symmetric else A, 1), (np.eye(8), -z)])
    result = solve(problem, region=Disk(1.2, 1.5), two_sided=True, method=method)
    np.testing.assert_allclose(
        result.gather_left_eigenvectors().conj().T @ result.gather_eigenvectors(), -np.eye(4), atol=1e-8
    )


def test_a_symmetric_problem_gets_its_left_vectors_for_nothing():
    one, two = (solve(gallery.dimer(300), region=Disk(2 - 0.3j, 0.5), two_sided=flag) for flag in (False, True))
    assert one.left_eigenvectors is None and two.left_eigenvectors.shape == two.eigenvectors.shape
    assert (two.stats.linear_solves, two.stats.factorizations) == (
        one.stats.linear_solves,
        one.stats.factorizations,
    )


def test_with_nev_they_cost_one_short_look_for_copies_of_the_last():
    settings = {"nev": 3, "target": 2 - 0.3j, "region": Disk(2 - 0.3j, 0.5)}
    one, two = (solve(gallery.dimer(300), two_sided=flag, **settings).stats for flag in (False, True))
    assert two.factorizations == one.factorizations and two.linear_solves <= one.linear_solves + 20


@pytest.mark.core
def test_the_resolvent_agrees_with_a_direct_solve_near_an_eigenvalue():
    terms, _ = nonsymmetric()
    result = solve(SplitProblem(terms), 3, region=Disk(4, 3), two_sided=True, tol=1e-12)
    point, v = result.eigenvalues[1] + 1e-6, np.cos(np.arange(25))
    direct = np.linalg.solve(reference.evaluate(terms, point)[0], v)
    assert np.linalg.norm(result.resolvent(point, v) - direct) < 1e-4 * np.linalg.norm(direct)
    np.testing.assert_allclose(
        result.resolvent(point, v[result.row_range]), result.resolvent(point, v)[result.row_range]
    )
    with pytest.raises(ValueError, match="is an eigenvalue"):
        result.resolvent(result.eigenvalues[0], v)


def test_the_resolvent_needs_left_vectors():
    with pytest.raises(gpunep.GpunepError, match="two_sided=True"):
        solve(gallery.delay(10), 1).resolvent(0.5, np.ones(10))
