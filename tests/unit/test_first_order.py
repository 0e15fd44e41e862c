"""The error that first order gives a candidate, when its left vector or its shift would mislead it."""

import numpy as np
import pytest

from gpunep import SplitProblem, z
from gpunep.accuracy.first_order import Aids, measured
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Pair
from gpunep.core.request import Request
from gpunep.linear import Dense
from gpunep.problems import matrix_function
from gpunep.problems.shifted import ShiftedSolver

REQUEST = Request(nev=None, target=0j, region=None, linear_solver=Dense())


def neighbourhood(A, shift):
    T = matrix_function(SplitProblem([(A, 1), (np.eye(len(A)), -z)], backend="cpu"))
    solver = ShiftedSolver(T, Dense(), 0)
    solver.move(shift)
    return Neighbourhood(T=T, solver=solver, seed=0, radius=10.0)


def unit(x):
    return np.array(x, float) / np.linalg.norm(x)


def test_a_step_from_a_poor_left_vector_is_in_doubt():
    """The eigenvalue 1 has the left vector (1e-7, −1). The residual is tiny, and orthogonal to the poor one."""
    A = np.array([[1, 1e7, 0], [0, 2, 0], [0, 0, 5]])
    value = 1 + 1e-5
    x = unit([1, 1e-12, 0])
    good, poor = unit([1e-7, -1, 0]), unit([1e-7, 0, 1])
    near = neighbourhood(A, 0.0)
    (mended,) = measured(near, REQUEST, [Pair(value=value, vector=x, left=good, error=1e-15)], Aids())
    (doubted,) = measured(near, REQUEST, [Pair(value=value, vector=x, left=poor, error=1e-15)], Aids())
    assert abs(mended.value - 1) < 1e-9
    assert doubted.doubtful and doubted.error >= abs(doubted.value - 1)


@pytest.mark.parametrize("coupling", [1e-4, 1e-3, 1e-2, 0.09, 1.0, 1e2])
def test_the_error_holds_what_the_step_overlooks_however_poor_the_left_vector(coupling):
    """The eigenvalue 1 has the left vector (1, −coupling). With (1, 0) in its place, the step vanishes."""
    A = np.array([[1, coupling, 0], [0, 2, 0], [0, 0, 5]])
    offset = 1e-8 * coupling
    pair = Pair(value=1 + offset, vector=unit([1, 1e-8, 0]), left=unit([1, 0, 0]), error=1e-15)
    (found,) = measured(neighbourhood(A, 0.0), REQUEST, [pair], Aids())
    assert found.error >= abs(found.value - 1)


@pytest.mark.parametrize(("seen", "doubtful"), [(1e-10, False), (1e-3, True)])
def test_a_rough_left_vector_serves_only_beside_a_good_right_one(seen, doubtful):
    near = neighbourhood(np.array([[1.0, 0, 0], [0, 2, 1], [0, 0, 5]]), 0.0)
    pair = Pair(value=1 + 0j, vector=unit([1, 0, 0]), left=unit([1, 1e-3, 0]), error=1e-15, ritz_residual=seen)
    (found,) = measured(near, REQUEST, [pair], Aids())
    assert found.doubtful == doubtful


@pytest.mark.parametrize("seed", range(20))
def test_an_eigenvalue_beside_the_shift_neither_hides_an_error_nor_makes_one(seed):
    random = np.random.default_rng(seed)
    n = 30
    values = np.r_[1e-4, np.arange(1.0, n)] + 2
    X = np.linalg.qr(random.normal(size=(n, n)))[0] + 0.05 * random.normal(size=(n, n))
    near = neighbourhood(X @ np.diag(values) @ np.linalg.inv(X), 2.0)
    # The second vector has a part along the first, which leaves its value exact. The third value is off.
    errors = np.array([0, 0, 10 ** random.uniform(-7, -4), 0])
    vectors = [X[:, 0], X[:, 1] + 1e-11 * X[:, 0], X[:, 2], X[:, 3]]
    pairs = [
        Pair(value=complex(value), vector=unit(x), error=1e-14)
        for value, x in zip(values[:4] + errors, vectors, strict=True)
    ]
    found = measured(near, REQUEST, pairs, Aids(shift=2.0))
    assert [pair.doubtful for pair in found] == [False, False, True, False]
    assert found[2].error > 0.5 * errors[2]


@pytest.mark.parametrize("seed", range(8))
def test_the_halves_of_a_double_eigenvalue_do_not_cancel_in_the_shared_solve(seed):
    T = matrix_function(
        SplitProblem([(np.array([[1.0, 1], [0, 0]]), (z - 1) ** 2), (np.diag([0, 1.0]), 1)], backend="cpu")
    )
    solver = ShiftedSolver(T, Dense(), 0)
    solver.move(2.0)
    near = Neighbourhood(T=T, solver=solver, seed=seed, radius=10.0)
    pairs = [Pair(value=complex(1 + d), vector=unit([1, 0]), error=1e-16, condition=1e2) for d in (-1e-5, 1e-5)]
    assert all(pair.doubtful for pair in measured(near, REQUEST, pairs, Aids(shift=2.0)))
