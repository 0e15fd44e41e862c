"""What one steady TOAR step costs on the device, from the simulated device's counters."""

from collections import Counter

import numpy as np
import pytest

from gpunep import NLEIGS, Disk, Interval, SplitProblem, exp, gallery, solve, z
from gpunep.backends.meter import counted
from gpunep.krylov import two_steps
from gpunep.krylov.schur import KrylovSchur
from tests.device_sim.state import machine

pytestmark = [pytest.mark.core, pytest.mark.transport]


def steps_of(monkeypatch, problem, **settings):
    """The counts from the start of each single step to the start of the next, convergence tests included."""
    marks, expand = [], KrylovSchur.expand

    def counting(self):
        extra = {name: counted(name) for name in ("reductions", "halo_exchanges", "linear_solves")}
        marks.append((self.size, machine.counts + Counter(extra), len(machine.transfers), self.filter))
        expand(self)

    with monkeypatch.context() as patch:
        patch.setattr(KrylovSchur, "expand", counting)
        patch.setattr(two_steps, "LEAST_ORDER", np.inf)
        result = solve(problem, **settings)
    pairs = [(a, b) for a, b in zip(marks[1:], marks[2:], strict=False) if b[0] == a[0] + 1 and b[3] is a[3]]
    assert len(pairs) >= 8
    return result, [(b[1] - a[1], max(machine.transfers[a[2] : b[2]])) for a, b in pairs]


def dense_problem():
    A = np.diag(np.arange(900.0)) + 1e-3
    return SplitProblem([(A, 1), (np.eye(900), -z), (A / 900, exp(-z / 9))])


@pytest.mark.parametrize(
    "make, settings",
    [
        (lambda: gallery.delay(6000), {"nev": 8, "target": 1, "region": Interval(-100, 50)}),
        (lambda: gallery.loaded_string(6000), gallery.settings("loaded_string")),
        (lambda: gallery.dimer(6000), {"nev": 1, "target": 4.7 - 0.2j, "region": Disk(4.7 - 0.2j, 0.5)}),
        (dense_problem, {"nev": 3, "target": 5.3, "region": Disk(5, 4)}),
    ],
    ids=["delay", "loaded_string", "dimer", "dense"],
)
def test_a_step_has_one_reduction_and_synchronization_as_a_rule_and_no_long_transfer(monkeypatch, comm, make, settings):
    problem = make()
    result, steps = steps_of(monkeypatch, problem, **settings)
    transport, gathered = result.stats.transport, "gathered" in result.stats.linear_solver
    for counts, longest in steps:
        assert counts["reductions"] in (1, 2) and counts["linear_solves"] == 1 and counts["halo_exchanges"] <= 1
        assert counts["nccl reductions"] == counts["reductions"] * (transport == "nccl") and not counts["descriptors"]
        # MPI knows no streams, so the host also waits before each halo exchange, gather and scatter.
        waits = 0 if transport in ("none", "nccl") else counts["halo_exchanges"] + 2 * gathered
        assert counts["synchronizations"] <= counts["reductions"] + waits
        if transport != "staged":  # which has no other way to gather a right-hand side
            assert longest < 8 * problem.n / comm.size / 2
    usual = [counts for counts, _ in steps if counts["reductions"] == 1]
    assert 2 * len(usual) > len(steps) and len({counts["launches"] for counts in usual}) == 1


def test_two_steps_share_a_reduction_and_a_synchronization(monkeypatch):
    steps, expand_twice = [], two_steps.expand_twice

    def counts():
        return machine.counts + Counter({name: counted(name) for name in ("reductions", "linear_solves")})

    def counting(*arguments):
        before, taken = counts(), expand_twice(*arguments)
        steps.append(counts() - before)
        return taken

    monkeypatch.setattr(two_steps, "expand_twice", counting)
    result = solve(gallery.delay(80, 2), nev=8, target=1, region=Interval(-100, 50))
    assert 4 * len(steps) > result.stats.linear_solves
    for step in steps:
        assert step["linear_solves"] == 2 and step["reductions"] == 1
        assert step["synchronizations"] == 1 or result.stats.transport not in ("none", "nccl")


def test_launches_do_not_grow_with_the_degree(monkeypatch):
    launches = {}
    for tolerance in (1e-9, 1e-14):
        settings = {
            "nev": 4,
            "target": 10,
            "region": Interval(-10, 20),
            "method": NLEIGS(interpolation_tol=tolerance),
        }
        result, steps = steps_of(monkeypatch, gallery.delay(2000, tau=0.05), **settings)
        launches[result.stats.degree] = {counts["launches"] for counts, _ in steps}
    low, high = launches.values()
    assert low == high and len(low) == 1
