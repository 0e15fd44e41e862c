"""What the CUDA backend does when a library refuses, memory runs out or a part is missing."""

import pytest

from gpunep import Disk, GpunepError, SplitProblem, count_eigenvalues, gallery, linear, solve
from gpunep.errors import LinearSolveError, SingularMatrixError
from tests import reference
from tests.device.problem import EXACT, REGION, TERMS, TRIDIAGONAL, require_transport, solved, with_warnings
from tests.device_sim.libraries import ALLOC_FAILED, ANALYSIS, EXECUTION_FAILED, FACTORIZATION, NOT_SUPPORTED, SOLVE
from tests.device_sim.state import machine

pytestmark = [pytest.mark.core, pytest.mark.transport]
GATHERED = linear.CuDSS(multi_node=False)


@pytest.mark.parametrize("phase", [ANALYSIS, FACTORIZATION, SOLVE])
def test_an_error_of_cudss_escalates_with_one_warning(monkeypatch, phase):
    monkeypatch.setattr(machine, "refuse", lambda job: NOT_SUPPORTED * (job.phase == phase and not job.pivoting))
    stats, messages = with_warnings(lambda: solved(linear_solver=GATHERED, refine=True))
    assert stats.linear_solver.startswith("cudss with matching") and len(messages) == 1
    assert "NOT_SUPPORTED" in messages[0] and any(name.startswith("fallbacks from cudss") for name in stats.counters)


def test_a_solve_that_fails_late_escalates_too(monkeypatch):
    calls = iter(range(10**6))
    late = lambda job: EXECUTION_FAILED * (job.phase == SOLVE and not job.pivoting and next(calls) > 6)  # noqa: E731
    monkeypatch.setattr(machine, "refuse", late)
    assert solved(linear_solver=GATHERED).counters["escalations"] >= 1


def test_after_multi_node_comes_plain_gathered_cudss(monkeypatch):
    require_transport("nccl")
    monkeypatch.setattr(machine, "refuse", lambda job: NOT_SUPPORTED * bool(job.host_comm))
    stats, messages = with_warnings(solved)
    assert stats.linear_solver == "cudss, gathered to one rank" and len(messages) == 2


@pytest.mark.parametrize("method", ["nleigs", "slp", "contour"])
@pytest.mark.parametrize("after", [0, 1])
def test_a_failed_linear_solve_is_never_taken_for_a_pole(monkeypatch, method, after):
    calls = iter(range(10**6))
    fails = lambda job: EXECUTION_FAILED * (job.phase == FACTORIZATION and next(calls) >= after)  # noqa: E731
    monkeypatch.setattr(machine, "refuse", fails)
    with pytest.raises(LinearSolveError, match="EXECUTION_FAILED") as caught:
        solve(SplitProblem(TERMS), region=REGION, method=method, refine=True)
    assert not isinstance(caught.value, SingularMatrixError)


def test_if_nccl_does_not_start_all_ranks_take_the_next_transport(monkeypatch, comm):
    require_transport("nccl")
    monkeypatch.setattr(comm, "transports", {})
    monkeypatch.setattr(machine, "nccl_starts", comm.rank != 1)
    stats, messages = with_warnings(solved)
    assert stats.transport == "staged" and stats.counters["fallbacks from NCCL to staged"] == 1
    assert len(messages) == 1 and "NCCL failed to start" in messages[0]


def test_without_libgomp_it_warns_and_goes_on(monkeypatch, comm):
    monkeypatch.setattr(machine, "has_libgomp", False)
    messages = with_warnings(solved)[1]
    assert len(messages) == 1 and "libgomp" in messages[0] or (comm.rank and not messages)


def test_hybrid_memory_leaves_room_for_the_basis(monkeypatch, comm):
    limits = []
    monkeypatch.setattr(machine, "refuse", lambda job: job.phase == FACTORIZATION and limits.append(job.limit))
    solved(linear_solver=linear.CuDSS(hybrid_memory=True, multi_node=False))
    room = {machine.free_memory - limit for limit in limits}
    assert comm.rank or (len(room) == 1 and 60 * 16 * (40 // comm.size) < min(room) < machine.free_memory / 2)


def test_hybrid_memory_avoids_the_ordering_that_it_refuses(monkeypatch):
    monkeypatch.setattr(machine, "corrupt", lambda job, x: x[::-1])
    with pytest.raises(GpunepError, match="is wrong.*matching") as caught:
        solved(linear_solver=linear.CuDSS(hybrid_memory=True))
    assert "global" not in str(caught.value) and "NOT_SUPPORTED" not in str(caught.value)


def test_memory_that_runs_out_in_a_solve_is_treated_as_such(monkeypatch, comm):
    monkeypatch.setattr(machine, "refuse", lambda job: ALLOC_FAILED * (job.phase == SOLVE and not job.hybrid))
    stats = with_warnings(solved)[0]
    assert comm.any(stats.counters.get("hybrid_memory")) and "escalations" not in stats.counters
    with pytest.raises(GpunepError, match="out of device memory while cuDSS was solving"):
        solved(linear_solver=linear.CuDSS(hybrid_memory=False))


def test_a_tridiagonal_t_needs_no_ordering():
    before = machine.counts.copy()
    stats = solved(TRIDIAGONAL)
    assert stats.linear_solver.startswith("gtsv2") and "cudss analyses" not in machine.counts - before


def test_one_ordering_serves_both_dtypes(comm):
    before = machine.counts.copy()
    result = solve(SplitProblem(TERMS), region=Disk(12, 9), two_sided=True, linear_solver=GATHERED, method="contour")
    reference.assert_same(result.eigenvalues, EXACT[abs(EXACT - 12) < 9], rtol=1e-8)
    counts = machine.counts - before
    assert comm.rank or (counts["cudss analyses"] >= 2 and counts["cudss orderings"] == 1)


def test_no_determinant_waits_for_the_host():
    problem, region = gallery.delay(600), Disk(10, 4)
    result, messages = with_warnings(lambda: solve(problem, region=region, method="contour"))
    reference.assert_same(result.eigenvalues, reference.DELAY[1:3], atol=1e-3)
    assert result.complete and not messages and result.stats.counters["factorizations for determinants"]
    assert with_warnings(lambda: count_eigenvalues(problem, region)) == (2, [])
