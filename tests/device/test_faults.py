"""A wrong cuDSS, exhausted memory and faults seeded in the backend are all noticed."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import GpunepError, Interval, SplitProblem, gallery, linear, solve, z
from gpunep.backends import select_backend
from tests import reference
from tests.device.problem import require_transport, solved
from tests.device_sim.state import machine

pytestmark = [pytest.mark.core, pytest.mark.transport]


def test_the_solver_follows_the_transport(comm):
    stats = solved()
    spread = stats.transport in ("nccl", "cuda-aware-mpi")
    assert stats.linear_solver == (
        "cudss multi-node" if spread else "cudss" + ", gathered to one rank" * (comm.size > 1)
    )
    assert "multi-node" not in solved(linear_solver=linear.CuDSS(multi_node=False)).linear_solver
    assert solved(linear_solver="cusolver").linear_solver.startswith("cusolver")
    if stats.transport == "staged":
        with pytest.raises(GpunepError, match="cannot run in multi-node mode: it needs NCCL"):
            solved(linear_solver=linear.CuDSS(multi_node=True))


def test_an_inexact_solution_is_refined(monkeypatch):
    monkeypatch.setattr(machine, "corrupt", lambda job, x: x * (1 + 1e-6 * np.cos(np.arange(len(x)))))
    assert "escalations" not in solved().counters


@pytest.mark.parametrize("cured_by, name", [(1, "matching"), (2, "global pivoting")])
def test_a_wrong_solution_escalates(monkeypatch, cured_by, name):
    monkeypatch.setattr(machine, "corrupt", lambda job, x: x if job.pivoting >= cured_by else x[::-1])
    with pytest.warns(RuntimeWarning, match="falls back from cudss"):
        assert name in solved().linear_solver


@pytest.mark.parametrize("corrupt", [lambda job, x: x[::-1], lambda job, x: np.conj(x), lambda job, x: 0 * x])
def test_a_solution_that_stays_wrong_is_an_error(monkeypatch, corrupt):
    monkeypatch.setattr(machine, "corrupt", corrupt)
    with pytest.raises(GpunepError, match=r"factorization of T\(σ\) is wrong.*matching.*global pivoting"):
        solved()


def test_replaced_pivots_are_counted():
    """A symmetric matrix would get 2 × 2 pivots instead."""
    A = sp.diags_array([1.01, 1 / 1.01], offsets=[-1, 1], shape=(40, 40))
    result = solve(SplitProblem([(A, 1), (sp.eye_array(40), -z)]), 2, region=Interval(-1, 1), linear_solver="cudss")
    reference.assert_same(result.eigenvalues, 2 * np.cos(np.array([20, 21]) * np.pi / 41), rtol=1e-9)
    assert result.stats.counters["perturbed_pivots"] > 0


def test_factors_that_do_not_fit_move_to_hybrid_memory(monkeypatch, comm):
    monkeypatch.setattr(machine, "factors_fit", False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counters = solved().counters
    assert comm.any(counters.get("hybrid_memory"))
    assert sum("to hybrid memory" in str(warning.message) for warning in caught) == ("hybrid_memory" in counters)
    assert "hybrid_memory" not in solved(linear_solver=linear.CuDSS(hybrid_memory=True)).counters
    with pytest.raises(GpunepError, match=r"out of device memory while cuDSS was factorizing.*hybrid_memory=True"):
        solved(linear_solver=linear.CuDSS(hybrid_memory=False))


def test_a_basis_that_does_not_fit_is_named(monkeypatch):
    monkeypatch.setattr(machine, "largest_allocation", 100_000)
    with pytest.raises(GpunepError, match="out of device memory for a basis of .* lower ncv"):
        solve(gallery.delay(2000), 5, region=Interval(-100, 50))


def test_a_host_array_passed_to_the_device(monkeypatch):
    monkeypatch.setattr("gpunep.backends.cuda.CudaBackend.to_device", lambda self, values: values)
    with pytest.raises((TypeError, ValueError, AttributeError)):
        solved()


def test_a_host_pointer_passed_to_cudss(monkeypatch):
    from nvmath.bindings import cudss

    set_values, host = cudss.matrix_set_values, np.zeros(200, complex)
    monkeypatch.setattr(cudss, "matrix_set_values", lambda matrix, address: set_values(matrix, host.ctypes.data))
    with pytest.raises(GpunepError, match="cuDSS failed"):
        solved()


@pytest.mark.parametrize("slip", [1, -1])
def test_a_row_range_off_by_one(monkeypatch, slip):
    from nvmath.bindings import cudss

    require_transport("nccl")
    distribute = cudss.matrix_set_distribution_row1d
    monkeypatch.setattr(
        cudss,
        "matrix_set_distribution_row1d",
        lambda matrix, first, last: distribute(matrix, first, last + slip),
    )
    with pytest.warns(RuntimeWarning, match="from cudss multi-node.* to cudss, gathered.*cuDSS failed"):
        solved()


def test_a_complex_count_not_doubled(monkeypatch):
    require_transport("nccl")
    monkeypatch.setattr("gpunep.backends.cuda_transport.doubles", lambda array: array.size)
    with pytest.raises(GpunepError):
        solved()


@pytest.mark.parametrize(
    "shared, nccl, aware, expected",
    [(0, 1, 1, "nccl"), (1, 1, 1, "cuda-aware-mpi"), (0, 0, 1, "cuda-aware-mpi"), (1, 1, 0, "staged")],
)
def test_the_choice_of_transport(comm, monkeypatch, shared, nccl, aware, expected):
    from gpunep.backends import cuda_transport

    if comm.size == 1 or machine.devices < comm.size:
        pytest.skip("needs several ranks, each with a device")
    assert not cuda_transport.mpi_is_cuda_aware()  # neither the wheel nor Debian's Open MPI is
    monkeypatch.delenv("GPUNEP_TRANSPORT", raising=False)
    monkeypatch.setattr(cuda_transport, "nccl_is_available", lambda: nccl or comm.rank > 0)
    monkeypatch.setattr(cuda_transport, "mpi_is_cuda_aware", lambda: aware)
    select_backend("cuda", comm)
    with nullcontext() if nccl else pytest.warns(RuntimeWarning, match="NCCL could not be loaded"):
        transport = cuda_transport.connect(comm, ("node", "0" if shared else str(comm.rank)))
    transport.release()
    assert transport.name == expected


def test_the_doctor(capsys, comm):
    from gpunep.cli import main

    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert all(word in report for word in ("simulated device", "cudss", "cusolver", "all checks passed")) == (
        comm.rank == 0
    )


def test_the_doctor_sees_a_wrong_cudss(monkeypatch):
    from gpunep.cli import main

    monkeypatch.setattr(machine, "corrupt", lambda job, x: x[::-1])
    assert main(["doctor"]) == 1
