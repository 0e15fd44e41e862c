"""Two Krylov steps for one reduction: the same decomposition, fewer reductions, and no loss where rounding rules."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from gpunep import Disk, LowRank, SplitProblem, exp, solve, z
from gpunep.krylov import second_start, two_steps
from gpunep.terms.stacked import StackedTerms
from tests.generated.compose import generated
from tests.generated.judge import fault, solved
from tests.generated.planted import KINDS, is_missed
from tests.reference import assert_same, lambert_roots

N = 200


@pytest.fixture
def at_any_order(monkeypatch):
    monkeypatch.setattr(two_steps, "LEAST_ORDER", 0)


def string(n, skew=0.0, copies=1):
    """x′ = A x − 1.5 x(t − 0.2), and its roots."""
    below, above = (n / 3) ** 2 * (1 + skew), (n / 3) ** 2 * (1 - skew)
    diagonal = -2 * (n / 3) ** 2
    A = sp.diags_array([below, diagonal, above], offsets=[-1, 0, 1], shape=(n, n))
    modes = diagonal + 2 * np.sqrt(below * above) * np.cos(np.arange(1, 12) * np.pi / (n + 1))
    terms = [(sp.block_diag([A] * copies), 1), (sp.eye_array(copies * n), -z - 1.5 * exp(-0.2 * z))]
    return SplitProblem(terms), np.repeat(lambert_roots(modes, -1.5, 0.2, 2), copies)


@pytest.mark.core
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("kinds", ["w", "t", "wt", "wwwwwt", "dt", "wdl", "tl", "otd"])
def test_the_second_product_sees_the_first_solution(kinds, transpose):
    random = np.random.default_rng(len(kinds))

    def draw(kind):
        wide = sp.random_array((N, N), density=0.05, format="csr", rng=random)
        if kind == "l":
            u, v = random.normal(size=(2, N))
            return LowRank(u, v), np.outer(u, v)
        thin = sp.csr_array(([2.0], (random.integers(N, size=1), random.integers(N, size=1))), (N, N))
        matrix = {"t": thin, "d": sp.diags_array(random.normal(size=N))}.get(kind, wide)
        return aslinearoperator(matrix) if kind == "o" else matrix, matrix.toarray()

    matrices, dense = zip(*map(draw, kinds), strict=True)
    problem = SplitProblem([(matrix, exp(k * z)) for k, matrix in enumerate(matrices, 1)])
    space = problem._space
    stacked = StackedTerms(problem._function.terms.terms, space, transpose)
    W = random.normal(size=(N, 6))
    first, second = random.normal(size=(2, 6, len(kinds)))
    first[-1] = 0
    found = [space.gather(stacked.apply(space.own_rows(W[:, :-1]), first[:-1], second[:-1])).copy()]
    found.append(space.gather(stacked.apply_ahead(space.own_rows(W), second)))
    for product, c in zip(found, (first, second), strict=True):
        exact = sum((dense[i].T if transpose else dense[i]) @ W @ c[:, j] for j, i in enumerate(stacked.order))
        np.testing.assert_allclose(product, exact, atol=1e-11)


@pytest.mark.transport
@pytest.mark.core
@pytest.mark.parametrize(("skew", "copies"), [(0, 1), (0, 2), (1e-4, 1)])
def test_a_large_problem_gets_its_roots_with_fewer_reductions(monkeypatch, skew, copies):
    problem, roots = string(two_steps.LEAST_ORDER, skew, copies)
    region = Disk(-3, 6.1)
    paired = solve(problem, region=region, tol=1e-7)
    monkeypatch.setattr(two_steps, "LEAST_ORDER", np.inf)
    single = solve(problem, region=region, tol=1e-7)
    assert paired.complete and paired.stats.factorizations == single.stats.factorizations
    assert_same(paired.eigenvalues, roots[region.contains(roots)], atol=1e-7)
    assert paired.stats.counters["reductions"] < single.stats.counters["reductions"] - 3
    assert paired.stats.linear_solves <= 1.2 * single.stats.linear_solves


def test_a_second_start_sees_the_same_deflated_operator(monkeypatch, at_any_order):
    """Its deflated vectors are rough, so their residuals have to be taken out of the second image."""
    seen = []

    def verdict(looks, watch, overlaps):
        seen.append((looks[0].H.copy(), np.abs(looks[0].dropped[0]).max(), len(looks[0].errors)))
        return second_start._Seen.NOTHING

    monkeypatch.setattr(second_start, "_verdict", verdict)
    monkeypatch.setattr(second_start, "starts_for", lambda *_: 1)
    for harmless in (1e-7, 0.0):
        monkeypatch.setattr(second_start, "_HARMLESS", harmless)
        solve(string(N)[0], region=Disk(-3, 6.1), method="nleigs")
    (paired, residual, tracked), (single, _, untracked) = seen
    assert residual > 1e-4 and tracked and not untracked
    np.testing.assert_allclose(paired, single, atol=1e-9)


def test_steps_go_one_by_one_beside_an_eigenvalue(monkeypatch):
    problem, roots = string(two_steps.LEAST_ORDER, 1e-3)
    roots = roots[np.argsort(np.abs(roots + 4))]
    settings = {"nev": 4, "target": roots[0].real + 3e-3, "region": Disk(-10, 15)}
    paired = solve(problem, **settings)
    monkeypatch.setattr(two_steps, "LEAST_ORDER", np.inf)
    single = solve(problem, **settings)
    assert_same(paired.eigenvalues, roots[np.argsort(np.abs(roots - settings["target"]))[:4]], atol=1e-7)
    assert paired.stats.linear_solves <= single.stats.linear_solves + 3


@pytest.mark.parametrize("seed", range(300, 316))
def test_generated_problems_are_not_wrong(at_any_order, backend, seed):
    case = generated(seed)
    result = solved(case) if "method" in case.arguments else solved(case, method="nleigs")
    assert result is None or not fault(case, result)


@pytest.mark.parametrize("kind", KINDS)
def test_a_planted_eigenvalue_is_missed_no_more_often(at_any_order, kind):
    assert sum(is_missed(kind, 1, seed) for seed in range(40)) <= 4
