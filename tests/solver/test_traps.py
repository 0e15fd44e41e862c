"""The ways in which these methods are known to go wrong."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import NLEIGS, Disk, Interpol, Interval, Rectangle, SplitProblem, exp, gallery, solve, z
from gpunep.krylov.compact import CompactBasis
from tests import reference
from tests.reference import assert_same, nearest


def test_1_a_small_backward_error_is_not_taken_for_a_right_eigenvalue():
    result = solve(gallery.delay(20_000), 1, target=1, region=Interval(-100, 50), tol=1e-6)
    assert_same(result.eigenvalues, [0.79619123], atol=1e-5)


@pytest.mark.parametrize("method", [NLEIGS(), Interpol()])
def test_3_the_target_may_be_a_node(method):
    terms, exact = reference.commuting_delay()
    problem, region = SplitProblem(terms), Interval(0, 24)
    nodes = solve(problem, 1, region=region, method=method)._trace.nodes
    for target in (12.0, *nodes[:2].real):
        result = solve(problem, 2, target=target, region=region, method=method)
        assert_same(result.eigenvalues, nearest(exact[region.contains(exact)], target, 2), rtol=1e-8)


@pytest.mark.core
@pytest.mark.parametrize("region", [Disk(0, 3), Disk(2, 1.9), Disk(1j, 2)])
def test_4_a_pole_at_zero(region):
    A, B, C = np.random.default_rng(4).standard_normal((3, 5, 5))
    exact = reference.polynomial_eigenvalues([A, B, C])
    result = solve(SplitProblem([(A, 1 / z), (B, 1), (C, z)]), region=region)
    assert_same(result.eigenvalues, exact[region.contains(exact)], rtol=1e-8)


@pytest.mark.parametrize("offset", [0, 1e-13, 1e-9])
def test_5_the_target_may_be_an_eigenvalue(offset):
    n = 30
    A = reference.laplacian(n).tolil()
    A[0, 0] = A[-1, -1] = 1  # free ends, so 0 is an eigenvalue
    result = solve(SplitProblem([(A, 1), (sp.eye_array(n), -z)]), 4, target=offset, region=Interval(-1, 1), tol=1e-11)
    np.testing.assert_allclose(result.eigenvalues, 2 - 2 * np.cos(np.arange(4) * np.pi / n), atol=1e-12)


@pytest.mark.parametrize("region", [Interval(0.1, 30), None])
def test_5_the_target_may_be_a_pole(region):
    terms, exact = reference.string(30)
    assert_same(solve(SplitProblem(terms), 2, target=1.0, region=region).eigenvalues, exact[:2], rtol=1e-8)


@pytest.mark.core
@pytest.mark.parametrize("region", [Interval(0.1, 70), Disk(1, 5), Rectangle(1.001, 30, -1, 1)])
def test_6_a_low_rank_pole_gives_no_eigenvalues(region):
    terms, exact = reference.string(40)
    result = solve(SplitProblem(terms), region=region)
    assert_same(result.eigenvalues, exact[region.contains(exact)], rtol=1e-8)
    assert result.complete


def test_6_nor_does_a_double_pole():
    A, C = np.diag(np.arange(2.0, 12.0)), np.full((10, 10), 0.1)
    problem = SplitProblem([(A, 1), (np.eye(10), -z), (C, 1 / (z - 1) ** 2)])
    e = np.full((10, 1), 0.1**0.5)
    exact = np.linalg.eigvals(np.block([[A, e, 0 * e], [0 * e.T, np.ones((1, 2))], [e.T, np.array([[0, 1]])]]))
    assert_same(solve(problem, region=Disk(1, 3.5)).eigenvalues, exact[np.abs(exact - 1) < 3.5], rtol=1e-8)


@pytest.mark.core
@pytest.mark.parametrize("full_basis", [False, True])
@pytest.mark.parametrize("n", [1, 2])
def test_7_more_eigenvalues_than_unknowns(n, full_basis):
    a = np.array([-0.5, 0.3])[:n]
    problem = SplitProblem([(np.diag(a), 1), (np.eye(n), -z), (np.eye(n), -2 * exp(-z))])
    region, exact = Rectangle(-3, 2, -16, 16), reference.lambert_roots(a, -2, 1)
    result = solve(problem, region=region, method=NLEIGS(full_basis=full_basis))
    assert_same(result.eigenvalues, exact[region.contains(exact)], rtol=1e-8)
    assert len(result) == 6 * n


def test_8_copies_are_found_without_help_from_rounding():
    diagonal = np.r_[1.0, 1, 1, 2, 2, np.arange(3.0, 40.0)]
    problem = SplitProblem([(sp.diags_array(diagonal), 1), (sp.eye_array(42), -z)])
    result = solve(problem, 6, target=0, region=Interval(0, 30), verify=True)
    np.testing.assert_allclose(result.eigenvalues, diagonal[:6], rtol=1e-10)
    assert result.complete and np.linalg.svd(result.gather_eigenvectors(), compute_uv=False)[-1] > 0.99


@pytest.mark.core
def test_9_the_compact_basis_starts_at_rank_one_and_is_recompressed(monkeypatch):
    sizes, extend = [], CompactBasis.extend
    monkeypatch.setattr(CompactBasis, "extend", lambda self: sizes.append((self.size, self.tall.rank)) or extend(self))
    terms, exact = reference.commuting_delay(200)
    result = solve(SplitProblem(terms), 4, target=10, region=Interval(-10, 25), ncv=8)
    assert_same(result.eigenvalues, nearest(exact, 10, 4), rtol=1e-8)
    assert sizes[:8] == [(k, k) for k in range(1, 9)] and result.stats.iterations > 3
    assert all(rank <= size + result.stats.degree for size, rank in sizes)
    assert max(rank for _, rank in sizes) < len(sizes)


def test_10_a_function_may_span_many_orders_of_magnitude():
    a, b = np.array([-1.0, 0.5]), np.array([2.0, -1e3])
    region, exact = Disk(0, 3), reference.lambert_roots(a, b, 4)
    result = solve(
        SplitProblem([(np.diag(a), 1), (np.eye(2), -z), (np.diag(b), exp(-4 * z))]), region=region, tol=1e-12
    )
    assert_same(result.eigenvalues, exact[region.contains(exact)], rtol=1e-11)
    assert result.stats.cells > 1
