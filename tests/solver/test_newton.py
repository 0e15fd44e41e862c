"""SLP, RII and nonlinear Arnoldi, and the deflation that they share."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpunep
from gpunep import RII, SLP, Disk, Interval, NArnoldi, SplitProblem, exp, gallery, linear, solve, sqrt, z
from gpunep.core.job import Job
from gpunep.core.request import Request
from gpunep.linear.selection import select_solver
from gpunep.newton.deflation import Deflation, InvariantPair
from gpunep.problems import matrix_function
from tests import reference
from tests.reference import assert_same, nearest

every_method = pytest.mark.parametrize("method", [SLP, RII, NArnoldi])
every_start = pytest.mark.parametrize("start", ["interpolant", "tangent"])


@pytest.mark.core
@every_method
@every_start
@pytest.mark.parametrize("skew", [0, 3])
def test_the_nearest_eigenvalues(method, start, skew):
    terms, exact = reference.commuting_delay(skew=skew)
    result = solve(SplitProblem(terms), 3, target=12, method=method(start=start), tol=1e-11)
    np.testing.assert_allclose(result.eigenvalues, nearest(exact, 12, 3), rtol=1e-10)
    assert reference.backward_errors(terms, result.eigenvalues, result.gather_eigenvectors()).max() <= 1e-11


@every_method
@every_start
def test_only_what_lies_in_the_region(method, start):
    terms, exact = reference.string(40)
    result = solve(SplitProblem(terms), 5, target=21, region=Interval(20, 130), method=method(start=start))
    assert_same(result.eigenvalues, exact[2:5], rtol=1e-8)
    assert result.converged and "3 eigenvalues" in result.reason


@every_method
@every_start
def test_distinct_eigenvalues_that_share_an_eigenvector(method, start):
    roots = np.array([[1.0, 2.0], [5, 6], [7, 9]])
    problem = SplitProblem([(np.diag(roots.prod(axis=1)), 1), (np.diag(roots.sum(axis=1)), -z), (np.eye(3), z**2)])
    result = solve(problem, 2, target=0.8, method=method(start=start))
    np.testing.assert_allclose(result.eigenvalues, [1, 2], rtol=1e-8)
    np.testing.assert_allclose(np.abs(result.gather_eigenvectors()[0]), 1, rtol=1e-8)


@every_method
@every_start
@pytest.mark.parametrize("decay", [exp(-z / 5), lambda w: np.exp(-w / 5)], ids=["matrix function", "short formula"])
def test_both_copies_of_a_double_eigenvalue(method, start, decay):
    a = np.r_[2.0, 2.0, np.arange(3.0, 30.0)]
    problem = SplitProblem([(sp.diags_array(a), 1), (sp.eye_array(29), -z), (0.5 * sp.eye_array(29), decay)])
    result = solve(problem, 3, target=1.5, region=Disk(1.5, 4), method=method(start=start))
    assert_same(result.eigenvalues, nearest(reference.lambert_roots(a, 0.5, 0.2), 1.5, 3), rtol=1e-8)
    assert np.linalg.svd(result.gather_eigenvectors(), compute_uv=False)[-1] > 0.5


@every_method
def test_complex_eigenvalues_of_real_data(method):
    a = np.array([-0.5, -1.0, -2.0])
    problem = SplitProblem([(np.diag(a), 1), (np.eye(3), -z), (np.eye(3), -2 * exp(-z))])
    result = solve(problem, 4, target=0.0, method=method())
    assert_same(result.eigenvalues, nearest(reference.lambert_roots(a, -2, 1), 0, 4), rtol=1e-8)


@pytest.mark.parametrize(
    "method",
    [
        RII(hermitian=False), RII(hermitian=True), RII(lag=1), RII(lag=3), RII(lag=0), RII(deflation_threshold=1e-4),
        SLP(deflation_threshold=1e-4, start="tangent"), NArnoldi(lag=0), NArnoldi(lag=1),
    ],
    ids=repr,
)  # fmt: skip
def test_options(method):
    terms, exact = reference.commuting_delay()
    result = solve(
        SplitProblem(terms),
        2,
        target=18.5,
        region=Interval(0, 25),
        method=method,
        ncv=4 + 20 * (not isinstance(method, NArnoldi)),
    )
    np.testing.assert_allclose(result.eigenvalues, nearest(exact, 18.5, 2), rtol=1e-8)


def test_decreasing_inner_tolerances_save_iterations():
    terms, exact = reference.commuting_delay(60)
    iterations = []
    for rule in ("constant", "decreasing"):
        method, solver = RII(inner_tolerance=rule, start="tangent", lag=0), linear.GMRES("jacobi")
        result = solve(SplitProblem(terms), 1, target=18.5, region=Interval(0, 25), method=method, linear_solver=solver)
        assert_same(result.eigenvalues, nearest(exact, 18.5, 1), rtol=1e-8)
        iterations.append(result.stats.counters["inner_iterations"])
    assert iterations[1] < iterations[0]


@every_method
def test_new_shifts_reuse_the_analysis(method, comm):
    stats = solve(gallery.delay(12, 2), 3, target=1, region=Interval(-20, 20), method=method()).stats
    assert stats.factorizations > 3 and stats.counters["analyses"] == 1


def test_a_step_limit_is_reported():
    with pytest.warns(gpunep.ConvergenceWarning, match="RII did not converge"):
        assert not solve(gallery.delay(30), 2, target=1, method="rii", max_iterations=1).converged


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: lambda w: f(w)], ids=["matrix function", "short formula"])
def test_the_blocks_of_the_deflated_problem(wrap):
    """Against U = T(z) X (z − H)⁻¹ formed densely, which also pins the block of the matrix function."""
    a, n = np.array([2.0, 3, 4, 5, 6]), 5
    S = np.eye(n) + 0.3 * np.random.default_rng(0).standard_normal((n, n))
    terms = [(S @ np.diag(a) @ np.linalg.inv(S), 1), (-np.eye(n), wrap(sqrt(z)))]
    problem, point = SplitProblem(terms), 14.0 + 1j
    request = Request(nev=1, target=10.0, region=None, linear_solver=select_solver("auto"))
    near = Job.begin(request, matrix_function(problem)).plane.around(10.0, 10.0)
    space, pair, X = near.space, InvariantPair(near), (S / np.linalg.norm(S, axis=0))[:, :2]
    for j in range(2):
        pair.extend(a[j] ** 2, space.own_rows(X[:, j]), np.zeros(j))
    deflation, t = Deflation(near, pair, 15.0), np.array([1.0, -2.0])

    def coupling(w):
        return reference.evaluate(terms, w)[0] @ X @ (deflation.unit * t / (w - a[:2] ** 2))

    np.testing.assert_allclose(space.gather(deflation.coupling(point, t)), coupling(point), rtol=1e-10)
    derivative = (coupling(point + 1e-4) - coupling(point - 1e-4)) / 2e-4
    np.testing.assert_allclose(space.gather(deflation.coupling(point, t, derivative=True)), derivative, rtol=1e-6)
    near.solver.move(point)
    u = space.append_small(space.random(1), t)
    assert space.norm(deflation.inverse(near.solver)(deflation.apply(point, u)) - u) < 1e-11
    near.solver.release()
    # The next eigenvector of T is a null vector of the deflated problem, and a deflated one is not.
    third = deflation.lift(16.0, space.own_rows(S[:, 2]))
    assert space.norm(deflation.apply(16.0, third)) < 1e-12 < 0.1 < space.norm(third)
    assert space.norm(deflation.lift(9.0, space.own_rows(X[:, 1]))) < 1e-12
