"""`Sweep.save` and `load_sweep`."""

from pathlib import Path

import numpy as np
import pytest

from gpunep import GpunepError, Interval, SplitProblem, load_result, load_sweep, sweep, z
from tests import reference

pytestmark = [pytest.mark.core, pytest.mark.transport]
DATA = Path(__file__).parents[1] / "data"
POINTS = [0.5, 1.5, 2.5, 3.5]
# The first eigenvalue leaves the interval before the last point.
BRANCHES = [[0.5, 1], [1.5, 1], [2.5, 1], [np.nan, 1]]


def terms(p):
    return [(np.diag([p, 1, 7, 8, 9]), 1), (np.eye(5), -z)]


def check(done):
    np.testing.assert_allclose(done.branches[:, np.argsort(done.branches[0].real)], BRANCHES, atol=1e-9)
    assert list(done.parameters) == POINTS and all(result.complete for result in done.results)
    for p, result in zip(POINTS, done.results, strict=True):
        assert reference.backward_errors(terms(p), result.eigenvalues, result.gather_eigenvectors()).max() < 1e-9


def test_a_sweep_opens_on_all_ranks_and_on_one(shared_path, comm):
    path = shared_path / "sweep.npz"
    sweep(lambda p: SplitProblem(terms(p)), POINTS, region=Interval(0, 3)).save(path)
    check(load_sweep(path))
    if comm.size > 1:
        from mpi4py import MPI

        check(load_sweep(path, comm=MPI.COMM_SELF))


def test_version_1_from_three_ranks_opens_whole():
    check(load_sweep(DATA / "sweep-v1.npz"))


@pytest.mark.parametrize("parameters", [np.array([[1.0, 2], [3, 4]]), [(1, 2j), {"k": [3.0]}], ["thin", None]])
def test_parameters_come_back_as_they_were(shared_path, parameters):
    done = sweep(lambda p: SplitProblem(terms(0.5)), parameters, nev=1)
    done.save(shared_path / "sweep.npz")
    assert repr(load_sweep(shared_path / "sweep.npz").parameters) == repr(done.parameters)


def test_each_loader_names_the_other():
    with pytest.raises(GpunepError, match="use load_sweep"):
        load_result(DATA / "sweep-v1.npz")
    with pytest.raises(GpunepError, match="use load_result"):
        load_sweep(DATA / "result-v1.npz")
