"""Every strategy of every direct solver is reached by escalation, and then solves, with and without scaling."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import LowRank, SplitProblem, solve, z
from gpunep.errors import LinearSolveError
from gpunep.linear.selection import analyse, select_solver
from gpunep.problems import matrix_function
from tests import reference
from tests.solver.test_linear_solvers import DIRECT, N, check_solves, matrix_of, require


def refusing(matrix):
    raise LinearSolveError("this strategy is made to fail")


def failing_before(checked, position):
    for i in range(position):
        checked._strategies[i] = replace(checked._strategies[i], analyse=refusing)
    return checked


@dataclass
class FailingBefore:
    name: str
    position: int

    def analyse(self, matrix):
        return failing_before(select_solver(self.name).analyse(matrix), self.position)


@pytest.mark.core
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("offsets", [(-1, 1), (-5, -1, 1, 3)])
@pytest.mark.parametrize("kind", ["real symmetric", "complex general"])
@pytest.mark.parametrize("name", DIRECT)
def test_each_strategy_is_reached_and_solves(name, kind, offsets, scaled, backend):
    require(name, backend)
    scales = sp.diags_array(2.0 ** (np.arange(N) % 3 * 12 * scaled))
    A = sp.csr_array(scales @ matrix_of(kind, offsets) @ scales)
    strategies = select_solver(name).analyse(matrix_function(SplitProblem([(A, 1)])).at(0))._strategies
    for position, strategy in enumerate(strategies):
        shifted, counts = check_solves(A, FailingBefore(name, position), shifts=(0.0,))
        assert shifted.name.startswith(strategy.name) and counts["escalations"] == position


@pytest.mark.parametrize("position", [0, 1])
def test_each_strategy_for_low_rank_terms(position):
    A, u = matrix_of("real general"), np.cos(np.arange(N))
    T = matrix_function(SplitProblem([(A, 1), (LowRank(u, u), 1)]))
    factors = failing_before(analyse(select_solver("auto"), T.at(0)), position)
    factors.factorize(T.at(0))
    x = T.space.gather(factors.solve(T.space.own_rows(np.ones(N))))
    factors.release()
    np.testing.assert_allclose((A + np.outer(u, u)) @ x, 1, atol=1e-11)


def test_pardiso_matches_rows_that_are_shuffled_and_uneven(backend):
    require("pardiso", backend)
    m = 50
    D = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(m, m))
    order = np.random.default_rng(0).permutation(m * m)
    S = sp.diags_array(np.where(np.arange(m * m) % 7, 1, 1e6)).tocsr()
    problem = SplitProblem([((S @ sp.kronsum(D, D).tocsr())[order], 1), (S[order], -z)])
    result = solve(problem, 3, linear_solver="pardiso")
    modes = 2 * np.cos(np.array([1, 2]) * np.pi / (m + 1)) - 2
    reference.assert_same(result.eigenvalues, [2 * modes[0], modes.sum(), modes.sum()], rtol=1e-8)
    assert result.stats.linear_solver.startswith("pardiso with matching")
