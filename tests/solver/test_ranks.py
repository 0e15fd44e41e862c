"""Ranks with unlike processors stay in step, and do so with few messages."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import gpunep
from gpunep import CallbackProblem, Disk, Interval, SplitProblem, gallery, solve, sqrt, z
from gpunep.backends.agreement import agreeing, decision
from tests import reference
from tests.disguises import disguised

pytestmark = pytest.mark.core
ROUNDED = {
    np: ["abs", "angle", "cos", "sin", "exp", "log", "log10", "hypot", "tensordot"],
    np.linalg: ["norm", "solve", "inv", "pinv", "lstsq", "svd", "qr", "eigvals"],
    scipy.linalg: ["schur", "eig", "eigvals", "svd", "qr", "pinv", "solve_triangular", "expm"],
}


@pytest.fixture
def unlike_processors(comm, monkeypatch):
    """On the last rank, the last bits of what these functions return are random."""
    random = np.random.default_rng(0)

    def perturbed(value):
        if isinstance(value, tuple):
            return tuple(map(perturbed, value))
        if getattr(value, "dtype", np.dtype(int)).kind not in "fc":
            return value
        return value * (1 + 2.3e-16 * random.integers(-1, 2, np.shape(value)))

    def other(function):
        return lambda *arguments, **options: perturbed(function(*arguments, **options))

    if comm.size > 1 and comm.rank == comm.size - 1:
        for module, names in ROUNDED.items():
            for name in names:
                monkeypatch.setattr(module, name, other(getattr(module, name)))


def delay():
    terms, exact = reference.commuting_delay(30, 2)
    return SplitProblem(terms), {"nev": 3, "target": 12, "region": Disk(12, 11)}, reference.nearest(exact, 12, 3)


def ties_and_a_jordan_block():
    A = np.diag([1.0, 1, -1, -1, 2, 2, 5, 7]) + np.diag([0, 0, 0, 0, 1.0, 0, 0], 1)
    return SplitProblem([(A, 1), (np.eye(8), -z)]), {"region": Disk(0, 3)}, [1, 1, -1, -1, 2, 2]


def a_callback_with_a_pole():
    return CallbackProblem(2, lambda w: np.diag([2 - w, 1 - 1 / (w - 3)])), {"region": Disk(3.1, 2)}, [2, 4]


def round_a_cut():
    return SplitProblem([(np.diag([1.0, 2.2, 9]), 1), (-np.eye(3), sqrt(z))]), {"nev": 2, "target": 2}, [1, 4.84]


def many_cells():
    values = np.r_[np.linspace(0, 0.9, 7), 1.001 + np.linspace(0, 1, 300) ** 2]
    return SplitProblem([(sp.diags_array(values), 1), (sp.eye_array(307), -z)]), {"region": Interval(-1, 1)}, values[:7]


def far_too_wide():
    case = disguised(50)
    return case.problem, case.settings, case.exact


@pytest.mark.parametrize(
    "make, method",
    [(delay, method) for method in ("nleigs", "slp", "rii", "narnoldi", "contour", gpunep.SLP(start="tangent"))]
    + [
        (make, "nleigs")
        for make in (ties_and_a_jordan_block, a_callback_with_a_pole, round_a_cut, many_cells, far_too_wide)
    ],
    ids=lambda value: getattr(value, "__name__", value if isinstance(value, str) else "tangent"),
)
@pytest.mark.filterwarnings("ignore:.*of the branch point:gpunep.ConvergenceWarning")
def test_other_last_bits_cause_no_hang_and_no_disagreement(make, method, comm, request):
    problem, settings, exact = make()
    request.getfixturevalue("unlike_processors")
    result = solve(problem, method=method, **settings)
    reference.assert_same(result.eigenvalues, exact, rtol=1e-6, atol=1e-12 * max(map(abs, exact)))
    mine = (
        result.eigenvalues.tobytes(),
        result.reason,
        result.unsearched,
        result.stats.linear_solves,
        result.stats.cells,
    )
    assert comm.allgather(mine) == [mine] * comm.size


def test_a_decision_gives_the_value_or_the_error_of_rank_0(comm):
    @decision
    def choose(fail_on):
        if comm.rank in fail_on:
            raise np.linalg.LinAlgError("no luck")
        return decision(lambda: comm.rank)()

    with agreeing(comm):
        assert choose([]) == choose(range(1, comm.size)) == 0
        with pytest.raises(np.linalg.LinAlgError, match="no luck"):
            choose([0])


@pytest.mark.large
@pytest.mark.headline
def test_gun_makes_few_collective_calls(nlevp, comm, monkeypatch, backend):
    if comm.size == 1 or backend != "cpu":
        pytest.skip("counts the calls of MPI between CPU ranks")
    calls = []

    class Counting:
        def __init__(self, mpi):
            self.mpi = mpi

        def __getattr__(self, name):
            calls.extend([name] * (name not in ("Isend", "Irecv", "handle", "py2f")))  # these are not collective
            return getattr(self.mpi, name)

    problem = gallery.gun(nlevp / "gun.mat")
    for name in ("mpi", "_control"):
        monkeypatch.setattr(comm, name, Counting(getattr(comm, name)))
    assert len(solve(problem, verify=False, **gallery.settings("gun"))) == 10
    assert 100 < len(calls) <= 230
