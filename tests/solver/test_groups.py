"""Groups of ranks share out the cells, and return a result like any other."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import CallbackProblem, GpunepError, HalfPlane, Interval, SplitProblem, exp, solve, z
from gpunep.distributed.groups import next_item
from tests import reference

pytestmark = pytest.mark.core
VALUES = np.r_[np.arange(40) + 0.5, 7.5, 100 + np.arange(60)]
A = sp.diags_array([VALUES, np.where(np.arange(100) < 40, 0.0, 0.1)], offsets=[0, 1]).tocsr()
TERMS = [(A, 1), (sp.eye_array(101), -z)]


@pytest.mark.transport
@pytest.mark.parametrize("groups", [2, 5])
def test_a_region(groups, comm):
    problem = SplitProblem(TERMS)
    result = solve(problem, region=Interval(0, 41), groups=groups, two_sided=True)
    reference.assert_same(result.eigenvalues, VALUES[:41], rtol=1e-8)
    X, Y = result.gather_eigenvectors(), result.gather_left_eigenvectors()
    np.testing.assert_allclose(Y.conj().T @ X, -np.eye(41), atol=1e-6)
    assert result.complete and result.row_range == problem.row_range
    assert result.stats.cells >= (2 * min(groups, comm.size) if comm.size > 1 else 1)
    assert result.stats.factorizations < result.stats.cells or comm.size == 1


def test_other_requests():
    callback = CallbackProblem(101, lambda w: A - w * sp.eye_array(101))
    reference.assert_same(solve(callback, region=Interval(0, 6), groups=2).eigenvalues, VALUES[:6], rtol=1e-8)
    reference.assert_same(solve(SplitProblem(TERMS), 2, groups=2).eigenvalues, VALUES[:2], rtol=1e-8)
    for method in ("rii", "contour"):
        found = solve(SplitProblem(TERMS), region=Interval(0, 3), groups=2, method=method).eigenvalues
        reference.assert_same(found, VALUES[:3], rtol=1e-8)
    exact = reference.lambert_roots([0.0, -1.0], -9, 1)
    delay = SplitProblem([(np.diag([0.0, 1]), 1), (np.eye(2), z + 9 * exp(-z))])
    reference.assert_same(solve(delay, region=HalfPlane(), groups=2).eigenvalues, exact[exact.real > 0], rtol=1e-8)


def test_an_error_or_a_stop_in_one_group_reaches_all(comm):
    def fail(progress):
        if comm.rank == comm.size - 1:
            raise OSError("no room for the log")

    with pytest.raises(GpunepError, match="no room for the log"):
        solve(SplitProblem(TERMS), region=Interval(0, 41), groups=2, monitor=fail)
    with pytest.warns(UserWarning, match="`stop` ended"):
        result = solve(
            SplitProblem(TERMS), region=Interval(0, 41), groups=2, stop=lambda p: not comm.rank and p.converged
        )
    assert len(result) and np.abs(result.eigenvalues[:, None] - VALUES).min(axis=1).max() < 1e-7


def test_a_group_that_is_done_takes_from_the_end_of_the_longest_share():
    shares = [[0, 1], [2, 3, 4, 5], [6, 7]]
    assert [next_item(shares, 0, set(taken)) for taken in ([], [0], [0, 1], [0, 1, 3, 4, 5])] == [0, 1, 5, 7]
    assert next_item(shares, 0, {0, 1, 3, 4, 5, 7}) is None
