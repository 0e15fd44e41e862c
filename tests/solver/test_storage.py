"""Saved results."""

from pathlib import Path

import numpy as np
import pytest

import gpunep
from gpunep import Disk, Interval, Polygon, Ring, SplitProblem, load_result, solve, z

pytestmark = pytest.mark.core
FIXTURE = Path(__file__).parents[1] / "data" / "result-v1.npz"
A = np.array([[1, 1, 0], [0, 2j, 1], [0, 0, 3]])


def small(region=Disk(1, 2.5), **options):  # noqa: B008
    return solve(SplitProblem([(A, 1), (np.eye(3), -z)]), region=region, **options)


@pytest.mark.parametrize(
    "region", [Disk(1, 2.5), Interval(7, 8), Polygon([-1j, 4 - 1j, 4j]), Ring(0, 0.5, 4, (-1, 2)), None]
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
