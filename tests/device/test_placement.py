"""Which device holds what, and what never leaves it."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import CallbackProblem, GpunepError, Interval, SplitProblem, gallery, linear, load_result, solve, z
from gpunep.backends import select_backend
from tests import reference
from tests.device.problem import EXACT, REGION, TERMS
from tests.device_sim.state import machine

pytestmark = [pytest.mark.core, pytest.mark.transport]


def test_each_rank_takes_the_device_of_its_local_rank(comm, monkeypatch):
    devices = comm.allgather(select_backend("cuda", comm).device.id)
    assert sorted(devices) == sorted(rank % machine.devices for rank in range(comm.size))
    with monkeypatch.context() as patch:
        patch.setattr(machine, "current_device", 0)
        patch.setattr(machine, "devices", 1)  # as under a scheduler that shows each rank one GPU
        assert select_backend("cuda", comm).device.id == 0
        patch.setattr(machine, "devices", 0)
        with pytest.raises(GpunepError, match="no GPU"):
            select_backend("cuda", comm)


def test_ranks_keep_the_distinct_devices_that_they_chose(comm, monkeypatch):
    monkeypatch.setattr(machine, "devices", 8)
    monkeypatch.setattr(machine, "current_device", chosen := (comm.rank + 1) % max(2, comm.size))
    assert select_backend("cuda", comm).device.id == machine.current_device == chosen


def test_ranks_that_share_a_gpu_are_warned(comm, monkeypatch):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    monkeypatch.setattr(machine, "devices", 1)
    monkeypatch.setattr(machine, "current_device", 0)
    with pytest.warns(RuntimeWarning, match=f"{comm.size} ranks share 1 GPU"):
        select_backend("cuda", comm)


def test_a_problem_and_its_result_use_their_own_device(monkeypatch, shared_path):
    problem, own = SplitProblem(TERMS), machine.current_device
    monkeypatch.setattr(machine, "current_device", other := (own + 1) % machine.devices)
    result = solve(problem, 2, region=REGION, two_sided=True, v0=np.ones(40))
    reference.assert_same(result.eigenvalues, reference.nearest(EXACT, REGION.center, 2), rtol=1e-8)
    assert reference.backward_errors(TERMS, result.eigenvalues, result.gather_eigenvectors()).max() < 1e-8
    assert np.isfinite(result.resolvent(3.0, np.ones(40))).all() and problem.at(1.0).local_rows().nnz
    result.save(shared_path / "result.npz")
    assert result.eigenvectors.device.id == own and machine.current_device == other
    monkeypatch.undo()
    assert np.array_equal(load_result(shared_path / "result.npz").gather_eigenvectors(), result.gather_eigenvectors())


@pytest.mark.parametrize("dense", [False, True])
def test_the_cupy_matrices_of_a_callback_stay_on_the_device(comm, dense):
    import cupy
    import cupyx.scipy.sparse

    n = 300 if dense else 20_000
    diagonal = np.arange(n) + 0.5
    if dense:
        A, identity = cupy.asarray(np.diag(diagonal) + np.triu(np.full((n, n), 1e-3), 1)), cupy.asarray(np.eye(n))
        function = lambda w: A - w * identity  # noqa: E731
    else:
        A = sp.csr_matrix(sp.diags_array([diagonal, np.full(n - 1, 1e-3)], offsets=[0, 1]))
        marks = cupy.asarray(1.0 * (A.data > 0.1))
        A = cupyx.scipy.sparse.csr_matrix(A)

        def function(w):
            matrix = cupyx.scipy.sparse.csr_matrix((A.data - w * marks, A.indices, A.indptr), shape=A.shape)
            matrix.has_canonical_format = True
            return matrix

    before = machine.counts.copy()
    result = solve(CallbackProblem(n, function), region=Interval(0, 3))
    reference.assert_same(result.eigenvalues, diagonal[:3], rtol=1e-9)
    assert result.stats.linear_solver.startswith("cusolver" if dense else "gtsv2")
    moved, entries = machine.counts - before, n * n if dense else 2 * n
    assert result.stats.counters["callback_calls"] >= 8
    if comm.size == 1:  # less than one and a half matrices for all calls together, either way
        assert moved["bytes down"] + moved["bytes up"] < 1.5 * 16 * entries


def counts_of_solves(solver, nev):
    before = machine.counts.copy()
    result = solve(gallery.delay(12, 2), nev, region=Interval(-30, 20), target=19, linear_solver=solver, verify=False)
    assert result.stats.factorizations == 1
    return machine.counts - before


@pytest.mark.parametrize("preconditioner", ["ilu", "amg"])
def test_descriptors_and_triangular_analyses_are_kept_between_calls(preconditioner):
    few, many = (counts_of_solves(linear.GMRES(preconditioner), nev) for nev in (1, 3))
    assert many["spMV"] > few["spMV"] + 20
    for name in ("descriptors", "triangular analyses", "transposed products"):
        assert many[name] == few[name], name


def test_a_dense_cupy_term_goes_straight_to_cusolver(comm):
    import cupy

    A = np.diag(np.arange(200.0)) + 1e-3
    terms, before = [(cupy.asarray(A), 1), (cupy.asarray(np.eye(200)), -z)], machine.counts.copy()
    result = solve(SplitProblem(terms), 2, target=7.3)
    reference.assert_same(result.eigenvalues, reference.nearest(np.linalg.eigvalsh(A), 7.3, 2), rtol=1e-9)
    assert result.stats.linear_solver.startswith("cusolver")
    assert comm.size > 1 or (machine.counts - before)["bytes down"] < A.nbytes / 4
