"""What gpunep asks of cuDSS: transposed solves, pivoting, blocks, precision, a plan for memory, and determinants."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import Disk, GpunepError, SplitProblem, count_eigenvalues, gallery, linear, solve, sweep, z
from gpunep.krylov import policy
from gpunep.linear import costs
from gpunep.linear.direct import checked
from gpunep.linear.direct.cuda import cudss
from gpunep.problems import matrix_function
from gpunep.problems.shifted import ShiftedSolver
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


def indefinite(kind="symmetric"):
    """Its diagonal is small near zero, so Bunch–Kaufman takes 2 × 2 pivots. The eigenvalues are 2 cos(jπ/21), twice."""
    phase = 1 if kind == "symmetric" else np.exp(0.4j)
    A = sp.diags_array([np.conj(phase), phase], offsets=[-2, 2], shape=(40, 40), dtype=None)
    return SplitProblem([(A, 1), (sp.eye_array(40), -z)])


def test_each_strategy_differs_from_those_before_it(monkeypatch, comm):
    """Two by two pivots come first, and matching keeps the symmetry before it gives it up."""
    tried = []

    def note(job):
        tried.extend([(job.kind, job.blocks, job.pivoting)] * (job.phase == FACTORIZATION))

    monkeypatch.setattr(machine, "refuse", note)
    monkeypatch.setattr(machine, "corrupt", lambda job, x: x if job.pivoting == 2 else x[::-1])
    solver = linear.CuDSS(multi_node=False)
    result = with_warnings(lambda: solve(indefinite(), 2, target=0.1, linear_solver=solver))[0]
    reference.assert_same(result.eigenvalues, [2 * np.cos(10 * np.pi / 21)] * 2, rtol=1e-9)
    assert comm.rank or tried[:4] == [(1, 1, 0), (1, 1, 1), (0, 0, 1), (0, 0, 2)]


@pytest.mark.parametrize("kind", ["symmetric", "Hermitian"])
@pytest.mark.parametrize("disc", [Disk(0, 0.3), Disk(0.5, 0.4), Disk(-0.2 + 0.1j, 0.7), Disk(1, 0.35)])
def test_a_determinant_takes_no_two_by_two_pivots(kind, disc):
    exact = 2 * np.cos(np.arange(1, 21) * np.pi / 21)
    assert count_eigenvalues(indefinite(kind), disc) == 2 * disc.contains(exact).sum()


def path_of_problems():
    def make(shift):
        return SplitProblem([*TERMS, (shift * sp.eye_array(40), 1)])

    return sweep(make, [0.0, 0.1, 0.2 + 0.1j], nev=2, region=REGION)


def test_a_sweep_takes_one_ordering_on_any_number_of_devices(comm):
    before = machine.counts.copy()
    path = path_of_problems()
    made = machine.counts - before
    assert comm.max(made["cudss orderings"]) == 1 and comm.max(made["cudss analyses"]) >= 3
    assert sum(result.stats.counters.get("analyses", 0) for result in path.results) == 1


def test_an_ordering_that_is_refused_is_not_offered_again(monkeypatch, comm):
    offers = []

    def refuse(job):
        offers.extend([job.ordered] * (job.phase == ANALYSIS))
        return NOT_SUPPORTED * job.ordered

    monkeypatch.setattr(machine, "refuse", refuse)
    path, messages = with_warnings(path_of_problems)
    reference.assert_same(path.results[0].eigenvalues, reference.nearest(EXACT, 12 + 1j, 2), rtol=1e-8)
    assert comm.rank or (offers[:4] == [0, 1, 0, 0] and "a new ordering for each analysis" in messages[0])
    assert not any("escalations" in result.stats.counters for result in path.results)


def test_the_cost_of_a_factorization_comes_from_the_counts(monkeypatch):
    seen = []
    monkeypatch.setattr(policy, "is_stalled", lambda marks, patience, cost, poles: seen.append(cost))
    solved()
    monkeypatch.setattr(machine, "factor_counts", (3e8, 3e12))
    solved()
    assert seen[0] == costs.USUAL_COST and seen[-1] == int(1 / (1e-3 + costs.CUDSS.step_seconds))


def test_a_solve_in_single_precision_takes_few_launches(comm):
    if comm.size > 1:
        pytest.skip("counts the launches of one device")
    problem = gallery.delay(24, 2)
    solver = ShiftedSolver(matrix_function(problem), linear.CuDSS(precision="single"), 1e-12)
    solver.move(1.0)
    b = problem._space.random(1)
    before = machine.counts.copy()
    x = solver.solve(b)
    made = machine.counts - before
    assert made["launches"] <= 30 and made["synchronizations"] <= 2
    assert problem._space.largest(solver.matrix.apply(x) - b) < 1e-13 * solver.matrix.norm * problem._space.largest(x)
    solver.release()


@pytest.mark.parametrize("settings", [{}, {"two_sided": True, "refine": True}])
def test_no_reduction_over_all_rows_runs_on_a_few_thread_blocks(monkeypatch, comm, settings):
    monkeypatch.setattr(machine, "reductions", [])
    problem = gallery.delay(100, 2)
    solve(problem, 1)  # the checks of the input reduce whole arrays, which CuPy leaves to CUB on a real device
    machine.reductions.clear()
    solve(problem, 3, target=1, **settings)
    assert machine.reductions
    assert not [entry for entry in machine.reductions if entry[1] / entry[2] >= problem.n / comm.size / 2]


def test_matching_is_tried_on_distributed_rows_before_they_are_gathered(monkeypatch):
    require_transport("nccl")
    monkeypatch.setattr(machine, "corrupt", lambda job, x: x if job.pivoting else x[::-1])
    assert with_warnings(solved)[0].linear_solver == "cudss multi-node with matching"


@pytest.mark.parametrize("stride", ["as told", "local", "global"])
def test_blocks_over_all_ranks(monkeypatch, stride):
    """Whichever layout cuDSS has in mind, the answer is right. Global buffers are made only if it insists."""
    require_transport("nccl")
    monkeypatch.setattr(machine, "block_stride", stride)
    strides = []
    monkeypatch.setattr(machine, "refuse", lambda job: strides.extend([job.stride] * (job.width > 1)))
    result, messages = with_warnings(lambda: solve(SplitProblem(TERMS), region=Disk(12, 9), method="contour"))
    reference.assert_same(result.eigenvalues, EXACT[abs(EXACT - 12) < 9], rtol=1e-8)
    assert not messages and 2 * result.stats.counters["solve_calls"] < result.stats.linear_solves
    assert strides[-1] == (40 if stride == "global" else len(result.row_range))


def test_global_buffers_that_do_not_fit_are_not_made(monkeypatch):
    require_transport("nccl")
    monkeypatch.setattr(machine, "block_stride", "global")
    monkeypatch.setattr(cudss._Factors, "_bytes_of_global_block", lambda self, width: 2**60 * (width > 2))
    result, messages = with_warnings(lambda: solve(SplitProblem(TERMS), region=Disk(12, 9), method="contour"))
    reference.assert_same(result.eigenvalues, EXACT[abs(EXACT - 12) < 9], rtol=1e-8)
    assert any("one right-hand side at a time" in message for message in messages)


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
    from nvmath import bindings

    monkeypatch.setattr(bindings.cudss, "get_property", [0, 8, 0].__getitem__)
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


def built_as_the_manual_says(folder, compilers):
    """The path that its lines put into CUDSS_COMM_LIB, with the `mpicc` of this folder."""
    root = HERE.parents[1]
    lines = re.search(r"```sh\n(NVIDIA=.*?)```", (root / "docs" / "gpus-and-mpi.md").read_text(), re.DOTALL)[1]
    (folder / "examples").symlink_to(root / "examples")
    path = os.pathsep.join([str(compilers), str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["sh", "-ec", lines + "echo $CUDSS_COMM_LIB"]
    done = subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    return done.stdout.strip() or done.stderr


def test_the_layer_builds_with_the_real_headers(comm, shared_path):
    layer = comm.agree(comm.rank == 0 and built_as_the_manual_says(shared_path, Path(sys.executable).parent))
    assert b"cudssDistributedInterface" in Path(layer).read_bytes()


@pytest.mark.skipif("MPICC" not in os.environ, reason="`make test-mpich` runs it")
def test_a_layer_for_another_mpi(monkeypatch, comm, shared_path):
    require_transport("nccl")
    monkeypatch.setattr(checked, "LARGE", 40)
    stats, messages = with_warnings(solved)
    assert "gathered" in stats.linear_solver and "this is MPICH; name one for it in CUDSS_COMM_LIB" in messages[0]

    layer = comm.agree(comm.rank == 0 and built_as_the_manual_says(shared_path, Path(os.environ["MPICC"]).parent))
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
