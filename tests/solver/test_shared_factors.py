"""Factors over all ranks, factors in single precision, and determinants from their pivots, against LAPACK."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import Disk, GpunepError, Interval, LowRank, SplitProblem, count_eigenvalues, gallery, linear, solve, z
from gpunep.linear import determinant
from gpunep.linear.direct import checked, mkl, pardiso
from gpunep.linear.direct.orderings import keeping_orderings
from gpunep.linear.selection import select_solver
from gpunep.problems import matrix_function
from tests import reference
from tests.solver.test_linear_solvers import DIRECT, KINDS, N, check_solves, matrix_of, require
from tests.solver.test_strategies import failing_before

pytestmark = pytest.mark.core


def direct(backend, **options):
    require("cudss" if backend == "cuda" else "pardiso", backend)
    return (linear.CuDSS if backend == "cuda" else linear.Pardiso)(**options)


@pytest.mark.transport
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("kind", KINDS)
def test_pardiso_over_all_ranks(kind, precision, backend, comm):
    require("pardiso", backend)
    solver = linear.Pardiso(distributed=True, precision=precision)
    with keeping_orderings():
        shifted, counts = check_solves(matrix_of(kind), solver, shifts=(0.5, 1 + 1j, 1.5), rtol=1e-13)
    assert ("over all ranks" in shifted.name, "single" in shifted.name) == (comm.size > 1, precision == "single")
    assert (counts["factorizations"], counts["escalations"]) == (3, 0)


ODD = {
    "diagonal": sp.diags_array(np.arange(3.0, 60)),
    "tiny": np.ones((3, 3)) + 4 * np.eye(3),
    "apart": sp.block_diag([matrix_of("real symmetric")] * 5),
    "triangular": sp.triu(matrix_of("complex general")),
    "arrow": sp.diags_array(np.arange(3.0, 60)) + 0.1 * np.add.outer(*[np.arange(57) == 56] * 2),
    "saddle": sp.block_array([[matrix_of("real symmetric"), sp.eye_array(N, 9)], [sp.eye_array(9, N), None]]),
}


@pytest.mark.transport
@pytest.mark.parametrize("name", ODD)
def test_graphs_that_are_no_mesh_over_all_ranks(name, backend):
    require("pardiso", backend)
    check_solves(sp.csr_array(ODD[name]), linear.Pardiso(distributed=True), shifts=(0.0, 1j))


@pytest.mark.parametrize("position", range(4))
def test_each_strategy_over_all_ranks(position, backend):
    require("pardiso", backend)

    class Failing:
        def analyse(self, matrix):
            return failing_before(linear.Pardiso(distributed=True).analyse(matrix), position)

    assert check_solves(matrix_of("real symmetric"), Failing(), shifts=(0.5,))[1]["escalations"] == position


def test_only_small_separators_are_gathered(backend, comm, monkeypatch):
    if backend != "cpu" or comm.size == 1 or not mkl.library_path():
        pytest.skip("needs MKL and several ranks")
    flat, solid = gallery.delay(60, 2), gallery.delay(24, 3)
    assert solve(flat, 1).stats.linear_solver == "pardiso, gathered to one rank"
    shared, gathered = (solve(solid, 1, linear_solver=choice) for choice in ("auto", linear.Pardiso(distributed=False)))
    assert shared.stats.linear_solver == "pardiso, over all ranks"
    reference.assert_same(shared.eigenvalues, gathered.eigenvalues, rtol=1e-8)

    monkeypatch.setattr(pardiso, "_MOST_GATHERED", 1000)
    assert solve(flat, 1).stats.linear_solver == "pardiso, over all ranks"
    monkeypatch.setattr(checked, "LARGE", 1000)
    monkeypatch.setattr(mkl, "_cluster_library", lambda: open("/absent"))  # noqa: SIM115
    with pytest.warns(RuntimeWarning, match="to one rank.*cannot be loaded"):
        solve(flat, 1, linear_solver="pardiso")
    with pytest.raises(GpunepError, match="cannot factorize over all ranks"):
        solve(flat, 1, linear_solver=linear.Pardiso(distributed=True))


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("kind", KINDS[::2])
def test_single_precision_factors_solve_to_double_precision_at_any_scale(kind, size, backend):
    shifted, counts = check_solves(size * matrix_of(kind), direct(backend, precision="single"), (0.0,), rtol=1e-13)
    assert shifted.name.endswith("in single precision") and not counts["escalations"]


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_shift_beside_an_eigenvalue_gets_double_precision(kind, backend):
    A = matrix_of(kind)
    shift = min(value.real for value in np.linalg.eigvals(A.toarray()) if not value.imag) + 1e-9
    shifted, counts = check_solves(A, direct(backend, precision="single"), (shift,), rtol=1e-4)
    assert "single" not in shifted.name and counts["escalations"] >= 1


def test_pardiso_takes_single_precision_if_double_would_not_fit(monkeypatch, backend, comm):
    require("pardiso", backend)
    monkeypatch.setattr(pardiso, "free_host_memory", lambda: 1000)
    with pytest.warns(RuntimeWarning, match="to single-precision factors") if comm.rank == 0 else nullcontext():
        result = solve(gallery.delay(400), 3, region=Interval(-30, 30), target=12, linear_solver="pardiso")
    reference.assert_same(result.eigenvalues, reference.DELAY[:3], atol=1e-3)
    assert result.stats.linear_solver.endswith("in single precision")


@pytest.mark.parametrize("low_rank", [False, True])
@pytest.mark.parametrize("offsets", [(-1, 1), (-5, -1, 1, 3)])
@pytest.mark.parametrize("name", [name for name in DIRECT if name != "mumps"])
def test_determinants(name, offsets, low_rank, backend, monkeypatch):
    """The shifts are inside the spectrum, so that rows are interchanged, and the rows differ in size."""
    require(name, backend)
    monkeypatch.setattr(determinant, "LARGEST_IN_SUPERLU", 0)
    u, scales = np.cos(np.arange(N)) * low_rank, sp.diags_array(2.0 ** (np.arange(N) % 3 * 12))
    scaling = np.outer(scales.diagonal(), scales.diagonal())
    for kind in KINDS:
        A, B = (sp.csr_array(scales @ part @ scales) for part in (matrix_of(kind, offsets), sp.eye_array(N)))
        T = matrix_function(SplitProblem([(A, 1), (B, -z)] + [(LowRank(u, u), z)] * low_rank))
        solver = select_solver(name)
        determinants = determinant.Determinants(solver, T.at(0))
        determinants._solver = solver
        for shift in (9.1, 14.3, 12 + 0.01j):
            sign, size = np.linalg.slogdet(((A - shift * B) + shift * np.outer(u, u)) / scaling)
            size += np.log(scaling.diagonal()).sum()
            found = determinants.logarithm(T.at(shift))
            assert abs(np.exp(found - determinants.power * (size + 1j * np.angle(sign))) - 1) < 1e-9
        determinants.release()


def test_a_count_from_squared_determinants():
    m = 46
    D = sp.diags_array([1.1, -2.0, 0.9], offsets=[-1, 0, 1], shape=(m, m))
    modes = 2 * np.sqrt(0.99) * np.cos(np.arange(1, m + 1) * np.pi / (m + 1)) - 2
    region = Disk(-0.03, 0.02)
    problem = SplitProblem([(sp.kronsum(D, D), 1), (sp.eye_array(m * m), -z)])
    assert count_eigenvalues(problem, region) == region.contains((modes + modes[:, None]).ravel()).sum() == 3


@pytest.mark.transport
@pytest.mark.parametrize("sparse", [False, True])
def test_low_rank_factors_by_local_rows(sparse, comm):
    """The ranks hold uneven shares of the rows, and only one of them complex entries."""
    A = matrix_of("real general")
    U = np.cos(np.arange(2 * N)).reshape(N, 2) + 1j * (np.arange(N) == N - 1)[:, None]
    V = np.sin(np.arange(2 * N)).reshape(N, 2)
    own = slice(*(N * rank**2 // comm.size**2 for rank in (comm.rank, comm.rank + 1)))
    blocks = [(sp.csr_array if sparse else np.asarray)(np.real_if_close(factor[own])) for factor in (U, V)]
    terms = [(A, 1), (sp.eye_array(N), -z), (LowRank.from_local_rows(*blocks), 1)]
    exact = np.linalg.eigvals(A + U @ V.T)
    reference.assert_same(solve(SplitProblem(terms), 3).eigenvalues, reference.nearest(exact, 0, 3), rtol=1e-8)
