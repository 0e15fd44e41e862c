"""What gpunep asks of cuDSS: transposed solves, pivoting, blocks, precision, a plan for memory, and determinants."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import Disk, GpunepError, SplitProblem, count_eigenvalues, linear, solve, z
from gpunep.linear.direct import checked
from tests import reference
from tests.device.problem import EXACT, REGION, TERMS, require_transport, solved, with_warnings
from tests.device_sim.libraries import ANALYSIS, FACTORIZATION, HERE, NOT_SUPPORTED
from tests.device_sim.state import machine

pytestmark = [pytest.mark.core, pytest.mark.transport]


def factorized_jobs(monkeypatch):
    jobs = []

    def note(job):
        jobs.extend([(job.single, job.hybrid)] * (job.phase == FACTORIZATION))

    monkeypatch.setattr(machine, "refuse", note)
    return jobs


def test_an_adjoint_costs_no_factorization(comm):
    before = machine.counts["cudss factorizations"]
    assert solved().factorizations == 1 == comm.max(machine.counts["cudss factorizations"] - before)


def test_a_refused_transposed_solve_costs_one(monkeypatch, comm):
    monkeypatch.setattr(machine, "refuse", lambda job: NOT_SUPPORTED * job.transposed)
    stats = with_warnings(solved)[0]
    assert comm.max(stats.counters.get("factorizations for the transpose", 0)) == 1
    assert "escalations" not in stats.counters


def test_a_symmetric_matrix_gets_two_by_two_pivots_before_matching(monkeypatch):
    monkeypatch.setattr(machine, "corrupt", lambda job, x: x if job.blocks else x[::-1])
    A = sp.diags_array([1.0, 1.0], offsets=[-2, 2], shape=(40, 40))
    problem = SplitProblem([(A, 1), (sp.eye_array(40), -z)])
    result = with_warnings(lambda: solve(problem, 2, target=0.1))[0]
    reference.assert_same(result.eigenvalues, [2 * np.cos(10 * np.pi / 21)] * 2, rtol=1e-9)
    assert "2 × 2 pivots" in result.stats.linear_solver


def test_matching_is_tried_on_distributed_rows_before_they_are_gathered(monkeypatch):
    require_transport("nccl")
    monkeypatch.setattr(machine, "corrupt", lambda job, x: x if job.pivoting else x[::-1])
    assert with_warnings(solved)[0].linear_solver == "cudss multi-node with matching"


@pytest.mark.parametrize("packed", [False, True])
def test_blocks_over_all_ranks(monkeypatch, packed):
    """Whichever of the two layouts cuDSS has in mind, the answer is right."""
    require_transport("nccl")
    monkeypatch.setattr(machine, "packed_blocks", packed)
    result, messages = with_warnings(lambda: solve(SplitProblem(TERMS), region=Disk(12, 9), method="contour"))
    reference.assert_same(result.eigenvalues, EXACT[abs(EXACT - 12) < 9], rtol=1e-8)
    assert any("one right-hand side at a time" in message for message in messages) == packed
    assert packed or 3 * result.stats.counters["solve_calls"] < result.stats.linear_solves


def test_single_precision_factors_give_the_same_eigenvalues(monkeypatch, comm):
    jobs = factorized_jobs(monkeypatch)
    assert solved(linear_solver=linear.CuDSS(precision="single")).linear_solver.endswith("in single precision")
    assert comm.rank or jobs == [(1, 0)]


@pytest.mark.parametrize(
    "share, precision, chosen",
    [
        (0.5, "auto", (0, 0)),
        (1.0, "auto", (1, 0)),
        (2.0, "auto", (0, 1)),
        (1.0, "double", (0, 1)),
        (2.0, "single", (1, 1)),
    ],
)
def test_memory_is_planned_before_it_is_used(monkeypatch, comm, share, precision, chosen):
    """Factors that take all that is free leave no room for the basis. One rank's estimate decides for all."""
    jobs = factorized_jobs(monkeypatch)
    monkeypatch.setattr(machine, "factor_bytes", int(share * machine.free_memory) * (comm.rank == 0))
    messages = with_warnings(lambda: solved(linear_solver=linear.CuDSS(precision=precision)))[1]
    assert jobs == [chosen] or (comm.rank and not jobs)
    assert comm.rank or len(messages) == (chosen != (0, 0))


def test_determinants_come_from_the_device(comm):
    before = machine.counts["cudss factorizations"]
    assert count_eigenvalues(SplitProblem(TERMS), REGION) == REGION.contains(EXACT).sum()
    assert comm.max(machine.counts["cudss factorizations"] - before) > 20


def test_an_older_cudss_is_named(monkeypatch):
    from nvmath.bindings import cudss

    monkeypatch.setattr(cudss, "get_property", [0, 8, 0].__getitem__)
    with pytest.raises(GpunepError, match=r"needs cuDSS 1 .* found cuDSS 0\.8; install"):
        solved()


def test_the_user_is_told_once_if_a_large_matrix_is_gathered(monkeypatch, comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    monkeypatch.setattr(checked, "LARGE", 40)
    monkeypatch.setattr(machine, "refuse", lambda job: NOT_SUPPORTED * bool(job.host_comm))
    messages = with_warnings(lambda: solved(refine=True))[1]
    assert sum("to one rank, which has to hold all the factors" in message for message in messages) == 1
    assert not with_warnings(lambda: solved(linear_solver=linear.CuDSS(multi_node=False)))[1]


@pytest.mark.skipif("MPICC" not in os.environ, reason="`make test-mpich` runs it")
def test_a_layer_for_another_mpi(monkeypatch, comm, shared_path):
    import nvidia

    require_transport("nccl")
    monkeypatch.setattr(checked, "LARGE", 40)
    stats, messages = with_warnings(solved)
    assert "gathered" in stats.linear_solver and "this is MPICH; name one for it in CUDSS_COMM_LIB" in messages[0]

    layer = shared_path / "libcudss_layer.so"
    folders = [folder for root in nvidia.__path__ for folder in Path(root).iterdir()]
    nccl = next(library for folder in folders for library in folder.glob("lib/libnccl.so.2"))
    includes = [f"-I{folder / 'include'}" for folder in (HERE, *folders)]
    source = HERE.parents[1] / "examples" / "cudss_layer.c"
    command = [os.environ["MPICC"], "-shared", "-fPIC", "-Wall", "-Werror", *includes, source, nccl, "-o", layer]
    assert not comm.agree(comm.rank == 0 and subprocess.run(command, check=False).returncode)
    monkeypatch.setenv("CUDSS_COMM_LIB", str(layer))
    assert solved().linear_solver == "cudss multi-node"

    monkeypatch.setenv("CUDSS_COMM_LIB", "absent.so")
    with pytest.raises(GpunepError, match="CUDSS_COMM_LIB must be the path of a library"):
        solved()


def test_the_analysis_does_not_depend_on_a_shift(monkeypatch):
    """cuDSS matches by default, from the values that it is analysed with."""
    matched = []
    monkeypatch.setattr(machine, "refuse", lambda job: matched.extend([job.pivoting] * (job.phase == ANALYSIS)))
    solved(refine=True)
    assert not any(matched)
