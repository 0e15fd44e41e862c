"""Saved results."""

import copy
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

import gpunep
from gpunep import Disk, HalfPlane, Interval, Polygon, Ring, SplitProblem, load_result, solve, z
from tests import reference

pytestmark = pytest.mark.core
FIXTURE = Path(__file__).parents[1] / "data" / "result-v1.npz"
A = np.array([[1, 1, 0], [0, 2j, 1], [0, 0, 3]])


def small(region=Disk(1, 2.5), **options):  # noqa: B008
    return solve(SplitProblem([(A, 1), (np.eye(3), -z)]), region=region, **options)


@pytest.mark.parametrize(
    "region", [Disk(1, 2.5), Interval(7, 8), Polygon([-1j, 4 - 1j, 4j]), Ring(0, 0.5, 4, (-1, 2)), HalfPlane(0.5), None]
)
@pytest.mark.parametrize("two_sided", [False, True])
def test_everything_comes_back(shared_path, region, two_sided):
    result = small(region, two_sided=two_sided)
    result.save(shared_path / "a result.npz")
    loaded = load_result(shared_path / "a result.npz")
    for name in (
        "eigenvalues",
        "backward_errors",
        "error_estimates",
        "near_boundary",
        "defective",
        "converged",
        "complete",
    ):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(result, name))
    np.testing.assert_array_equal(loaded.gather_eigenvectors(), result.gather_eigenvectors())
    assert (loaded.left_eigenvectors is None) != two_sided and loaded._trace.region == region
    assert loaded.reason == result.reason and loaded.stats.linear_solves == result.stats.linear_solves
    with np.load(shared_path / "a result.npz", allow_pickle=False) as plain:
        np.testing.assert_array_equal(plain["eigenvectors"], result.gather_eigenvectors())
    assert [path.name for path in shared_path.iterdir()] == ["a result.npz"]


def test_version_1_opens_whole():
    result = load_result(FIXTURE)
    np.testing.assert_allclose(result.eigenvalues, [1, 3, 2j], atol=1e-12)
    X = result.gather_eigenvectors()
    np.testing.assert_allclose(A @ X, X * result.eigenvalues, atol=1e-12)
    np.testing.assert_allclose(
        result.resolvent(0.5, np.ones(3)), np.linalg.solve(A - 0.5 * np.eye(3), np.ones(3)), atol=1e-12
    )
    assert result.complete and result.stats.method == "nleigs" and result._trace.region == Disk(1, 2.5)


def test_a_failed_write_leaves_the_old_file(shared_path, comm, monkeypatch):
    result, path = small(), shared_path / "result.npz"
    result.save(path)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(gpunep.GpunepError, match="cannot write .*No space"):
        small(Disk(1, 1)).save(path)
    with pytest.raises(gpunep.GpunepError, match="cannot write"):
        result.save(shared_path / "missing" / "result.npz")
    assert path.read_bytes() == before and len(list(shared_path.iterdir())) == 1


def test_files_that_are_no_results(shared_path, comm):
    if comm.rank == 0:
        (shared_path / "cut.npz").write_bytes(FIXTURE.read_bytes()[:900])
        np.savez(shared_path / "other.npz", x=np.ones(2))
        np.savez(shared_path / "newer.npz", format_version=2)
        np.savez(shared_path / "pickled.npz", format_version=1, metadata=np.array([{}], object))
    comm.allgather(None)
    for name, message in {
        "cut": "truncated",
        "other": "not a result",
        "newer": "version 2",
        "pickled": "damaged",
        "absent": "cannot read",
    }.items():
        with pytest.raises(ValueError, match=message):
            load_result(shared_path / f"{name}.npz")


def test_a_half_plane_of_version_1_opens():
    result = load_result(FIXTURE.with_name("result-v1-half-plane.npz"))
    np.testing.assert_allclose(result.eigenvalues, [1, 3], atol=1e-12)
    np.testing.assert_allclose(result.derivatives([(np.diag([1.0, 2, 5]), 1)]), [1, 5], atol=1e-9)
    assert result.complete and result._trace.region == HalfPlane(0.5)


@pytest.mark.parametrize("failing_call", [1, 25, 33, 40])
def test_a_write_that_fails_at_any_point_is_one_error_on_all_ranks(shared_path, comm, monkeypatch, failing_call):
    result, write, calls = small(two_sided=True), zipfile._ZipWriteFile.write, []

    def failing(self, data):
        calls.append(data)
        if len(calls) >= min(failing_call, total):
            raise OSError(28, "No space left on device")
        return write(self, data)

    with monkeypatch.context() as patch:
        patch.setattr(zipfile._ZipWriteFile, "write", lambda self, data: calls.append(data) or write(self, data))
        result.save(shared_path / "good.npz")
        total, calls = len(calls), []
        patch.setattr(zipfile._ZipWriteFile, "write", failing)
        with pytest.raises(ValueError, match="cannot write .*bad.npz: No space"):
            result.save(shared_path / "bad.npz")
    result.save(shared_path / "elsewhere.npz")
    assert sorted(path.name for path in shared_path.iterdir()) == ["elsewhere.npz", "good.npz"]


def test_an_error_that_one_rank_rewords_in_its_clean_up_is_shared_once(comm):
    with pytest.raises((OSError, gpunep.GpunepError)), comm.guard():
        try:
            with comm.guard():
                if comm.rank == 0:
                    raise OSError("first")
        except OSError as error:
            raise gpunep.GpunepError("reworded") from error
    with comm.guard():
        assert comm.allgather(comm.rank) == list(range(comm.size))


def test_any_rank_plots_alone(shared_path, comm):
    result = small()
    if comm.rank == comm.size - 1:
        result.plot(shared_path / "alone.png")
    result.plot(shared_path / "together.png")
    comm.allgather(None)
    assert sorted(path.name for path in shared_path.iterdir()) == ["alone.png", "together.png"]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_serial_objects_pickle_and_distributed_ones_refuse(comm, duplicate):
    u = np.ones(20) / 20
    terms = [*reference.commuting_delay(20, 1)[0], (gpunep.LowRank(u, u), z**2 / 100), (np.ones((20, 20)), 1e-3)]
    problem = SplitProblem(terms)
    result = solve(problem, 2, target=10, two_sided=True)
    if comm.size > 1:
        for value in (problem, result):
            with pytest.raises(TypeError, match="cannot be pickled"):
                duplicate(value)
        return
    assert repr(duplicate(problem)) == repr(problem) and str(duplicate(result)) == str(result)
    np.testing.assert_allclose(solve(duplicate(problem), 2, target=10).eigenvalues, result.eigenvalues)
    np.testing.assert_allclose(duplicate(result).resolvent(1, u), result.resolvent(1, u))
