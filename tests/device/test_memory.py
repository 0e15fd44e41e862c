"""What the device holds beside the basis and the factors, by the simulated device's count."""

import gc

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import Disk, SplitProblem, exp, load_sweep, solve, sweep, z
from gpunep.distributed.basis import TallBasis
from tests.device_sim.state import machine

pytestmark = pytest.mark.core


def finite_elements(m):
    """Three real terms on the pattern of trilinear elements."""
    K, M = (sp.diags_array(row, offsets=[-1, 0, 1], shape=(m, m)) for row in ([-1.0, 2, -1], [1 / 6, 4 / 6, 1 / 6]))
    stiffness = sum(sp.kron(sp.kron(a, b), c) for a, b, c in ((K, M, M), (M, K, M), (1.1 * M, M, K)))
    mass = sp.csr_array(sp.kron(sp.kron(M, M), M))
    return [(sp.csr_array(stiffness), 1), (mass, -z), (0.01 * mass, exp(-z))]


@pytest.mark.parametrize("target", [0.1, 0.1 + 0.01j])
def test_the_device_holds_at_most_three_times_the_input(monkeypatch, comm, target):
    terms = finite_elements(13)
    given = (terms[0][0].nnz * (3 * 8 + 4) + 4 * 13**3) / comm.size
    bases, allocate = [], TallBasis._allocate
    monkeypatch.setattr(TallBasis, "_allocate", lambda *own: bases.append((b := allocate(*own)).nbytes) or b)
    gc.collect()
    before = machine.device.peak = machine.device.held
    problem = SplitProblem(terms)
    result = solve(problem, 2, target=target, region=Disk(0.2, 0.3))
    assert len(result) == 2
    assert "gathered" in result.stats.linear_solver or machine.device.peak - before - max(bases) <= 3 * given
    gc.collect()
    assert machine.device.held - before <= 1.5 * given


def test_a_sweep_keeps_only_its_latest_eigenvectors_on_the_device(shared_path):
    n = 3000

    def problem(p):
        return SplitProblem([(sp.diags_array(np.arange(n) + p), 1), (sp.eye_array(n), -z)])

    gc.collect()
    before = machine.device.held
    done = sweep(problem, np.linspace(0.1, 0.2, 16), nev=2)
    done.save(shared_path / "sweep.npz")
    loaded = load_sweep(shared_path / "sweep.npz")
    gc.collect()
    held = machine.device.held - before
    first = done.results[0].eigenvectors
    assert held < 7.5 * first.nbytes and first is done.results[0].eigenvectors and first.device.id >= 0
    for results in (done.results, loaded.results):
        np.testing.assert_allclose(abs(results[1].gather_eigenvectors()), np.eye(n, 2), atol=1e-7)
