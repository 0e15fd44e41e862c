"""The six promises of a result."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpunep
from gpunep import (
    ConvergenceWarning,
    Disk,
    Interpol,
    Interval,
    Rectangle,
    SplitProblem,
    exp,
    gallery,
    solve,
    z,
)
from tests import reference
from tests.reference import assert_same, backward_errors, nearest


@pytest.mark.core
@pytest.mark.parametrize("skew", [0, 3])
@pytest.mark.parametrize("tol", [1e-5, 1e-12])
def test_1_backward_errors_are_those_of_the_true_problem(skew, tol):
    terms, _ = reference.commuting_delay(skew=skew)
    result = solve(SplitProblem(terms), 4, target=5, region=Interval(-10, 25), tol=tol)
    vectors = result.gather_eigenvectors()
    errors = backward_errors(terms, result.eigenvalues, vectors)
    assert len(errors) == 4 and errors.max() <= tol
    np.testing.assert_allclose(result.backward_errors, errors, rtol=1e-3, atol=1e-15)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1, rtol=1e-12)


def test_1_holds_when_the_interpolant_is_poor():
    terms, exact = reference.commuting_delay()
    result = solve(SplitProblem(terms), 3, target=12, region=Interval(0, 25), method=Interpol(degree=4), tol=1e-11)
    assert backward_errors(terms, result.eigenvalues, result.gather_eigenvectors()).max() <= 1e-11
    assert_same(result.eigenvalues, nearest(exact, 12, 3), rtol=1e-10)


@pytest.mark.parametrize("skew", [0, 40])
@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_2_eigenvalues_have_converged_and_estimates_are_honest(skew, tol):
    terms, exact = reference.commuting_delay(200, skew)
    result = solve(SplitProblem(terms), 4, target=10, region=Interval(-10, 25), tol=tol)
    errors = np.abs(result.eigenvalues - nearest(exact, 10, 4))
    assert (errors <= tol * np.abs(result.eigenvalues)).all()
    assert (errors <= result.error_estimates + 2e-12).all()  # the reference has rounding errors too


@pytest.mark.parametrize("gap", [1e-4, 1e-6])
def test_2_a_close_pair_is_not_returned_as_its_mean(gap):
    diagonal = np.r_[3.0, 3.0 + gap, np.arange(4.0, 200.0)]
    result = solve(
        SplitProblem([(sp.diags_array(diagonal), 1), (sp.eye_array(198), -z)]),
        2,
        target=2,
        region=Interval(0, 50),
    )
    assert_same(result.eigenvalues, diagonal[:2], rtol=1e-8)


@pytest.mark.core
def test_3_nothing_twice_nothing_spurious_nothing_outside():
    terms, exact = reference.string(30)
    region = Interval(0.1, 130)  # holds the pole
    result = solve(SplitProblem(terms), 12, target=2, region=region)
    assert_same(result.eigenvalues, exact[exact < 130], rtol=1e-8)
    assert region.contains(result.eigenvalues).all()


def test_3_an_interval_leaves_out_eigenvalues_that_are_nearly_real():
    diagonal = np.array([1, 2 + 1e-6j, 3 - 1e-3j, 4, 5, 6, 7, 20])
    result = solve(SplitProblem([(np.diag(diagonal), 1), (np.eye(8), -z)]), 3, target=0.5, region=Interval(0, 10))
    assert_same(result.eigenvalues, [1, 4, 5], atol=1e-12)


def test_4_a_region_that_runs_out_is_explained():
    terms, _ = reference.commuting_delay()
    result = solve(SplitProblem(terms), 8, region=Interval(0, 25))
    assert len(result) == 4 and result.converged and result.complete is None
    assert "only 4" in result.reason


@pytest.mark.core
def test_4_giving_up_warns_and_keeps_the_good_pairs():
    terms, exact = reference.string(200)
    with pytest.warns(ConvergenceWarning, match="raise it, or raise ncv"):
        result = solve(SplitProblem(terms), 9, target=10, region=Interval(4, 800), ncv=14, max_iterations=1)
    assert not result.converged and "max_iterations" in result.reason and 0 < len(result) < 9
    assert np.abs(result.eigenvalues[:, None] - exact).min(axis=1).max() < 1e-6


def test_4_a_tolerance_below_rounding_says_so():
    with pytest.warns(ConvergenceWarning, match="raise tol"):
        result = solve(gallery.delay(30), 2, target=1, region=Interval(-20, 20), tol=1e-20)
    assert not result.converged and (result.backward_errors <= 1e-20).all()


@pytest.mark.core
@pytest.mark.parametrize("region", [Disk(0, 9), Rectangle(-4, 2, -1, 9)])
def test_5_real_data_stays_real_and_gives_complex_eigenvalues(region, monkeypatch):
    from gpunep.krylov.compact import CompactBasis

    dtypes, extend = set(), CompactBasis.extend
    monkeypatch.setattr(CompactBasis, "extend", lambda self: dtypes.add(self.tall.dtype) or extend(self))
    a = -np.arange(1.0, 13.0) / 2
    problem = SplitProblem([(sp.diags_array(a), 1), (sp.eye_array(12), -z), (sp.eye_array(12), -3 * exp(-z / 2))])
    result = solve(problem, 4, target=0.0, region=region)
    exact = reference.lambert_roots(a, -3, 0.5)
    assert_same(result.eigenvalues, nearest(exact[region.contains(exact)], 0, 4), rtol=1e-8)
    assert (result.eigenvalues.imag != 0).all()
    assert result.stats.arithmetic == "real" and dtypes == {np.dtype(float)}


@pytest.mark.core
def test_6_the_number_of_ranks_does_not_matter(comm):
    alone = None
    if comm.size > 1:
        from mpi4py import MPI

        alone = MPI.COMM_SELF
    settings = {"nev": 5, "target": 1.0, "region": Interval(-100, 50), "seed": 7}
    here, single = (solve(gallery.delay(300, comm=group), **settings) for group in (None, alone))
    assert (np.abs(here.eigenvalues - single.eigenvalues) <= here.error_estimates + single.error_estimates).all()
    assert here.stats.linear_solves == single.stats.linear_solves
    assert all(np.array_equal(values, here.eigenvalues) for values in comm.allgather(here.eigenvalues))


@pytest.mark.core
@pytest.mark.parametrize("method", ["nleigs", "slp", "narnoldi", "contour"])
def test_6_ranks_with_different_rounding_stay_together(method, comm, monkeypatch):
    """Other CPUs give other last digits, and Schur and singular vectors with other signs."""
    import scipy.linalg

    schur, svd, eig = scipy.linalg.schur, scipy.linalg.svd, scipy.linalg.eig
    sign, noise = (-1) ** comm.rank, 1 + 4e-16 * comm.rank
    monkeypatch.setattr(scipy.linalg, "schur", lambda a, **k: (lambda T, Q: (T, sign * Q))(*schur(a * noise, **k)))
    monkeypatch.setattr(
        scipy.linalg, "svd", lambda a, **k: (lambda U, s, V: (sign * U, s, sign * V))(*svd(a * noise, **k))
    )

    def other_eig(a, b, **sides):
        found = eig(a * noise, b, **sides)
        return (found[0], *(sign * V for V in found[1:])) if isinstance(found, tuple) else found

    monkeypatch.setattr(scipy.linalg, "eig", other_eig)
    terms, exact = reference.commuting_delay(30, 2)
    result = gpunep.solve(SplitProblem(terms), 3, target=12, region=Disk(12, 11), ncv=8, method=method)
    assert_same(result.eigenvalues, nearest(exact, 12, 3), rtol=1e-8)
    assert all(np.array_equal(values, result.eigenvalues) for values in comm.allgather(result.eigenvalues))
