"""LowRank terms, and functions that know their cuts."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special

import gpunep
from gpunep import Disk, Function, GpunepError, Interval, LowRank, SplitProblem, count_eigenvalues, solve, sqrt, z
from tests import reference
from tests.reference import assert_same

N = 60


def factors(seed, rank, kind):
    random = np.random.default_rng(seed)
    U, V = random.normal(size=(2, N, rank)) / 8 + 1j * (kind == "complex") * random.normal(size=(2, N, rank)) / 8
    return (U * (abs(U) > 0.15), V * (abs(V) > 0.15)) if kind == "sparse" else (U, V)


@pytest.mark.core
@pytest.mark.parametrize("kind", ["real", "complex", "sparse"])
def test_a_low_rank_term_keeps_the_solver_direct(kind):
    (U, V), A = factors(0, 3, kind), sp.diags_array([np.arange(N) + 0.5, np.full(N - 7, 0.2)], offsets=[0, 7])
    term = LowRank(sp.csr_array(U), sp.csc_array(V)) if kind == "sparse" else LowRank(U, V)
    problem, formed = SplitProblem([(A, 1), (sp.eye_array(N), -z), (term, z / 5)]), U @ V.conj().T / 5
    exact, region = reference.polynomial_eigenvalues([A.toarray(), formed - np.eye(N)]), Disk(4, 3)
    result = solve(problem, region=region, two_sided=True)
    assert_same(result.eigenvalues, exact[region.contains(exact)], rtol=1e-8)
    terms, left = [(A, 1), (formed - np.eye(N), z)], result.gather_left_eigenvectors()
    assert reference.backward_errors(terms, result.eigenvalues, left, adjoint=True).max() < 1e-8
    assert "low-rank" in result.stats.linear_solver and count_eigenvalues(problem, region) == len(result)


@pytest.mark.core
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("method", ["nleigs", "slp"])
def test_the_sparse_part_alone_may_be_singular_everywhere(symmetric, method):
    U, V = factors(1, 2, "real")
    V, kept = U if symmetric else V, np.arange(N) % 31 != 5
    A, M = sp.diags_array(np.arange(N) * kept + 0.0), sp.diags_array(1.0 * kept)
    exact = reference.polynomial_eigenvalues([A.toarray() + U @ V.T, -M.toarray()])
    result = solve(SplitProblem([(A, 1), (M, -z), (LowRank(U, V), 1)]), 3, target=10.3, method=method)
    assert_same(result.eigenvalues, reference.nearest(exact, 10.3, 3), rtol=1e-8)


@pytest.mark.parametrize("options", [{"linear_solver": "gmres"}, {"method": "contour"}, {"method": "narnoldi"}, {}])
def test_a_pole_with_a_low_rank_residue(options):
    terms, exact = reference.string(N)
    last = np.eye(N)[-1]
    problem = SplitProblem([*terms[:2], (LowRank(last, last), terms[2][1])])
    assert_same(solve(problem, region=Interval(0.1, 30), **options).eigenvalues, exact[:3], rtol=1e-7)


@pytest.mark.parametrize(
    "U, V, message",
    [(np.ones((4, 2)), np.ones((4, 1)), "both be n × r"), (np.ones(4), [1, np.nan, 1, 1], "NaN"), ("U", "V", "matrix")],
)
def test_bad_factors(U, V, message):
    with pytest.raises(GpunepError, match=message):
        LowRank(U, V)


def test_the_zeros_of_bessel_and_hankel_functions():
    zeros = solve(SplitProblem([(np.eye(1), "besselj(1, 2*z)")]), region=Interval(-3, 4)).eigenvalues
    assert_same(2 * zeros, [-scipy.special.jn_zeros(1, 1)[0], 0, *scipy.special.jn_zeros(1, 2)], atol=1e-9)
    # H₅⸝₂ is elementary, with the zeros of z² + 3iz − 3.
    problem = SplitProblem([(np.eye(1), gpunep.hankel1(2.5))])
    with pytest.warns(gpunep.ConvergenceWarning, match="of the branch point"):
        assert_same(solve(problem, 2, target=-1j).eigenvalues, np.roots([1, 3j, -3]), rtol=1e-9)
    with pytest.raises(GpunepError, match=r"branch cut of hankel1\(2.5, z\)"):
        solve(problem, region=Disk(-1 - 1j, 2))


@pytest.mark.parametrize("cuts", [[z - 1], sqrt(z - 1).branch_cuts()])
def test_a_subclass_declares_its_cuts(cuts):
    class Root(Function):
        def evaluate(self, w):
            return np.sqrt(w - 1)

        def branch_cuts(self):
            return cuts

    problem = SplitProblem([(np.diag([0.5, 2]), 1), (-np.eye(2), Root()(2 * z))])
    with pytest.warns(gpunep.ConvergenceWarning, match="of the branch point"):
        assert_same(solve(problem, 2, target=1).eigenvalues, [0.625, 2.5], rtol=1e-8)
    assert Root()(2 * z).branch_cuts()[0].branch_points == pytest.approx([0.5])
    with pytest.raises(GpunepError, match=r"branch cut of Root\(z\)"):
        solve(problem, region=Disk(0, 1))
