"""Callback problems, assembled and matrix-free."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpunep
from gpunep import CallbackProblem, Disk, DistributedMatrix, Interval, SplitProblem, solve, z
from tests import reference
from tests.reference import assert_same, nearest

METHODS = ["nleigs", "interpol", "slp", "rii", "narnoldi", "contour"]
N = 24
TERMS, EXACT = reference.commuting_delay(N, skew=2)
A = TERMS[0][0].toarray()
SETTINGS = {"nev": 2, "target": 13, "region": Interval(7, 21)}


def function(w):
    return A - (w + 1.5 * np.exp(-0.2 * w)) * np.eye(N)


def derivative(w):
    return (0.3 * np.exp(-0.2 * w) - 1) * sp.eye_array(N)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", [derivative, None], ids=["derivative", "numerical"])
def test_callback_and_split_forms_agree(method, rate):
    result = solve(CallbackProblem(N, function, rate), method=method, **SETTINGS)
    np.testing.assert_allclose(result.eigenvalues, nearest(EXACT, 13, 2), rtol=1e-8)
    assert reference.backward_errors(TERMS, result.eigenvalues, result.gather_eigenvectors()).max() <= 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_matrix_free_with_a_preconditioner_matrix(method):
    problem = CallbackProblem(N, lambda w: aslinearoperator(function(w)), preconditioner=lambda w: function(w + 0.01))
    result = solve(problem, method=gpunep.Contour(block_size=3) if method == "contour" else method, **SETTINGS)
    np.testing.assert_allclose(result.eigenvalues, nearest(EXACT, 13, 2), rtol=1e-8)
    assert result.stats.linear_solver.startswith("gmres")


@pytest.mark.parametrize("preconditioner", [None, A - 10 * np.eye(N)], ids=["none", "constant"])
def test_an_operator_without_an_adjoint(preconditioner):
    problem = CallbackProblem(
        N, lambda w: LinearOperator((N, N), function(w).dot, dtype=complex), preconditioner=preconditioner
    )
    np.testing.assert_allclose(solve(problem, **SETTINGS).eigenvalues, nearest(EXACT, 13, 2), rtol=1e-8)
    with pytest.raises(gpunep.GpunepError, match="rmatvec"):
        solve(problem, two_sided=True, **SETTINGS)
    with pytest.raises(gpunep.GpunepError, match="matrix-free"):
        solve(problem, linear_solver="superlu", **SETTINGS)


def test_operators_as_terms_of_a_split_problem():
    terms = [TERMS[0], (aslinearoperator(np.eye(N)), -z), (aslinearoperator(TERMS[2][0]), TERMS[2][1])]
    result = solve(SplitProblem(terms), two_sided=True, **SETTINGS)
    np.testing.assert_allclose(result.eigenvalues, nearest(EXACT, 13, 2), rtol=1e-8)
    assert (
        reference.backward_errors(TERMS, result.eigenvalues, result.gather_left_eigenvectors(), adjoint=True).max()
        <= 1e-8
    )


def test_an_operator_on_local_rows(comm):
    rows = N * (comm.rank == comm.size - 1)
    identity = DistributedMatrix.from_local_action(rows, lambda x: x, lambda x: x)
    result = solve(SplitProblem([TERMS[0], (identity, -z), TERMS[2]]), **SETTINGS)
    np.testing.assert_allclose(result.eigenvalues, nearest(EXACT, 13, 2), rtol=1e-8)
    assert len(result.eigenvectors) == rows


@pytest.mark.core
def test_a_callback_that_returns_local_rows(comm):
    own = np.array_split(np.arange(N), [1, 1][: comm.size - 1] + [5] * max(0, comm.size - 3))[comm.rank]
    result = solve(CallbackProblem(N, lambda w: DistributedMatrix.from_local_rows(function(w)[own])), **SETTINGS)
    np.testing.assert_allclose(result.eigenvalues, nearest(EXACT, 13, 2), rtol=1e-8)
    assert list(result.row_range) == list(own)


def test_a_callback_with_a_cut_and_a_pole_that_it_does_not_declare():
    problem = CallbackProblem(3, lambda w: np.diag([2 - np.sqrt(w), 3 - np.sqrt(w), 1 - 1 / (w - 6)]))
    result = solve(problem, region=Disk(6.5, 5))
    assert_same(result.eigenvalues, [4, 7, 9], rtol=1e-9)
    assert result.complete


def test_a_real_callback_is_solved_in_real_arithmetic():
    result = solve(CallbackProblem(N, function), 2, target=13.0, region=Disk(13, 7))
    assert result.stats.arithmetic == "real" and not result.eigenvalues.imag.any()


def test_a_large_matrix_does_not_hide_a_small_term():
    terms, exact = reference.commuting_delay(5000, tau=0.001)
    big, identity = terms[0][0], terms[1][0]
    problem = CallbackProblem(5000, lambda w: big - (w + 1.5 * np.exp(-0.001 * w)) * identity)
    np.testing.assert_allclose(
        solve(problem, 3, target=1, region=Interval(-100, 50)).eigenvalues, nearest(exact, 1, 3), atol=1e-7
    )


@pytest.mark.parametrize("region", [Interval(0.5, 4.5), Disk(2.5, 2)])
@pytest.mark.parametrize("row", range(4))
def test_one_complex_row_makes_a_callback_complex(region, row):
    """Its samples are a complex combination of those of the real rows."""
    roots = np.arange(1, 5) + 0.3j * (np.arange(4) == row)
    factors = np.where(roots.imag, 1 + 2j, 1)
    result = solve(CallbackProblem(4, lambda w: np.diag(factors * (w - roots))), region=region)
    assert_same(result.eigenvalues, roots[region.contains(roots)], atol=1e-9)
    assert result.complete and result.stats.cells == 1
