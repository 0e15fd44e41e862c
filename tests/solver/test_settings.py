"""The arguments of `solve`."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import gpunep
from gpunep import Disk, Interval, SplitProblem, gallery, solve, z
from tests import reference
from tests.reference import assert_same

random = np.random.default_rng(8)
SPECTRUM = random.uniform(-3, 3, 30) + 1j * random.uniform(-3, 3, 30)
KEYS = {
    "nearest": lambda w: abs(w - 0.5), "largest_real": lambda w: -w.real, "smallest_real": lambda w: w.real,
    "largest_imag": lambda w: -w.imag, "smallest_imag": lambda w: w.imag, "largest_magnitude": lambda w: -abs(w),
    "smallest_magnitude": abs,
}  # fmt: skip


def diagonal():
    return SplitProblem([(sp.diags_array(SPECTRUM), 1), (sp.eye_array(30), -z)])


@pytest.mark.parametrize("method", ["nleigs", "slp"])
@pytest.mark.parametrize("which", [*KEYS, lambda w: abs(abs(w) - 1)])
def test_which(which, method):
    inside = SPECTRUM[np.abs(SPECTRUM - 0.5) < 2.5]
    result = solve(diagonal(), 3, region=Disk(0.5, 2.5), which=which, method=method)
    np.testing.assert_allclose(result.eigenvalues, sorted(inside, key=KEYS.get(which, which))[:3], rtol=1e-8)


def test_a_target_outside_the_region():
    result = solve(diagonal(), 2, target=10j, region=Disk(0.5, 2.5))
    np.testing.assert_allclose(
        result.eigenvalues, reference.nearest(SPECTRUM[np.abs(SPECTRUM - 0.5) < 2.5], 10j, 2), rtol=1e-8
    )


def test_of_a_conjugate_pair_the_upper_one_comes_first():
    problem = SplitProblem([(np.array([[0.0, 1], [-1, 0]]), 1), (np.eye(2), -z)])
    assert_same(solve(problem, 1, region=Disk(0, 2)).eigenvalues, [1j], atol=1e-12)


@pytest.mark.parametrize(
    "test, measure",
    [
        ("absolute", lambda w, r: r),
        ("relative", lambda w, r: r / abs(w)),
        (lambda w, r: 100 * r, lambda w, r: 100 * r),
    ],
)
def test_convergence_tests_come_on_top_of_the_backward_error(test, measure):
    terms, _ = reference.commuting_delay(60)
    result = solve(SplitProblem(terms), 4, target=10, region=Interval(-10, 25), tol=1e-9, convergence=test)
    assert len(result) == 4
    for value, x in zip(result.eigenvalues, result.gather_eigenvectors().T, strict=True):
        assert measure(value, np.linalg.norm(reference.evaluate(terms, value)[0] @ x)) <= 1e-9


@pytest.mark.parametrize("method", ["nleigs", "rii", "contour"])
def test_monitor_and_stop(method, comm):
    seen = []
    settings = {"nev": 6, "target": 1, "region": Interval(-100, 50), "method": method}
    solve(gallery.delay(40), monitor=seen.append if comm.rank == 0 else None, **settings)
    if comm.rank == 0:
        assert len(seen) > 1 and all(len(step.eigenvalues) == len(step.residuals) for step in seen)
        assert seen[0].linear_solves < seen[-1].linear_solves and seen[0].iteration <= seen[-1].iteration
    with pytest.warns(gpunep.ConvergenceWarning, match="`stop` ended"):
        result = solve(gallery.delay(40), stop=lambda step: comm.rank == comm.size - 1, **settings)
    assert not result.converged and len(result) < 6


@pytest.mark.core
def test_a_good_start_vector_saves_solves_and_a_bad_one_loses_nothing():
    problem, settings = gallery.delay(3000), {"target": 3, "region": Interval(-100, 50), "tol": 1e-6}
    first = solve(problem, 2, **settings)
    for v0 in (first.gather_eigenvectors()[:, 0], first.eigenvectors[:, 0]):  # whole, and this rank's rows
        assert (
            solve(problem, 1, v0=v0, **settings).stats.linear_solves
            <= solve(problem, 1, **settings).stats.linear_solves
        )
    assert_same(solve(problem, 1, v0=first.eigenvectors[:, 1], **settings).eigenvalues, [0.79619123], atol=1e-4)


def test_refinement_reaches_rounding():
    terms, exact = reference.commuting_delay(200, skew=5)
    rough, fine = (
        solve(SplitProblem(terms), 4, target=10, region=Interval(-10, 25), tol=1e-3, refine=flag)
        for flag in (False, True)
    )
    assert fine.backward_errors.max() < 1e-15 < rough.backward_errors.max()
    assert_same(fine.eigenvalues, reference.nearest(exact, 10, 4), atol=1e-10)


def test_a_users_method_is_checked_on_the_problem():
    A = np.diag(np.arange(1.0, 9.0)) + 0.1

    class Careless:
        def run(self, problem, request):
            values, vectors = scipy.linalg.eigh(A)
            chosen = [0, 1, 1, 7]  # inexact, with a repetition and one outside the region
            return values[chosen] + 1e-5, vectors[:, chosen]

    with pytest.warns(gpunep.ConvergenceWarning, match="2 of the method's 4 pairs"):
        result = solve(SplitProblem([(A, 1), (np.eye(8), -z)]), 3, region=Interval(0, 5), method=Careless())
    assert_same(result.eigenvalues, np.linalg.eigvalsh(A)[:2], rtol=1e-12)


def test_the_table_and_the_statistics(backend, comm):
    result = solve(gallery.delay(200), 2, target=1, region=Interval(-100, 50))
    assert "backward error" in str(result) and f"{result.eigenvalues[0].real:.12g}" in str(result)
    stats = result.stats
    assert (stats.backend, stats["ranks"], stats.factorizations, stats.method) == (
        backend,
        comm.size,
        1,
        "nleigs",
    )
    assert {
        "interpolate",
        "analyse",
        "factorize",
        "solve",
        "sparse product",
        "orthogonalize",
        "dense",
        "restart",
    } <= set(stats.times)
    assert ("halo" in stats.times) == (comm.size > 1) and sum(stats.times.values()) == pytest.approx(stats.seconds)
    assert type(result.eigenvectors).__module__.split(".")[0] == {"cpu": "numpy", "cuda": "cupy"}[backend]
    assert result.eigenvalues.dtype == complex


@pytest.mark.core
def test_contour_nodes_are_shared_out_over_groups(comm):
    terms, exact = reference.commuting_delay(30, 2)
    one, many = (
        solve(SplitProblem(terms), region=Disk(12, 9), method=gpunep.Contour(groups=groups)) for groups in (1, 2)
    )
    assert_same(many.eigenvalues, exact[np.abs(exact - 12) < 9], rtol=1e-9)
    assert many.complete and (many.stats.linear_solves < 0.6 * one.stats.linear_solves) == (comm.size > 1)
