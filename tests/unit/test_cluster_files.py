"""Nothing is lost to a cluster's file system, its control groups, a change of folder, or threads."""

import errno
import os
import threading
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import gpunep
from gpunep import SplitProblem, load_result, load_sweep, solve, sweep, z
from gpunep.backends.communicator import SERIAL
from gpunep.backends.cpu import free_host_memory
from gpunep.linear.direct import mkl
from gpunep.results.export import write_result
from gpunep.storage.journal import Journal
from tests.reference import laplacian

DATA = Path(__file__).parents[1] / "data"


def two_springs(k=1.0):
    return SplitProblem([(np.diag([k, 2.5]), 1), (np.eye(2), -z)], backend="cpu")


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("4:cpu,memory:/slurm/job/step\n", {"memory/slurm/job/memory.limit_in_bytes": "3000"}),
        ("7:memory:/hidden\n0::/\n", {"memory/memory.limit_in_bytes": "3000"}),
        ("0::/slurm/job\n", {"slurm/job/memory.max": "3000", "slurm/memory.max": "max"}),
    ],
)
def test_the_limit_of_a_control_group_is_seen(monkeypatch, membership, files):
    texts = {f"/sys/fs/cgroup/{name}": text for name, text in files.items()}
    texts |= {str(Path(name).with_name("memory.stat")): "anon 1000\nrss 7\ntotal_rss 1000\n" for name in texts}
    texts |= {"/proc/meminfo": "MemAvailable: 900000 kB\n", "/proc/self/cgroup": membership}

    def read_text(path):
        if str(path) not in texts:
            raise FileNotFoundError(path)
        return texts[str(path)]

    monkeypatch.setattr(Path, "read_text", read_text)
    assert free_host_memory() == 2000


@pytest.mark.parametrize("damage", ["collision", "kill"])
def test_a_damaged_record_costs_no_other(tmp_path, monkeypatch, damage):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "no locks")

    monkeypatch.setattr("fcntl.flock", no_locks)
    space = two_springs()._space.serial(5000)
    first, second = (Journal(tmp_path / "file", SERIAL, {}, lambda stored: "", "digest") for _ in range(2))

    def interrupted():
        yield bytes(40_000)
        second.put("between", 1, [np.ones(5000)], space)
        if damage == "collision":
            yield bytes(40_000)

    first._append({"key": "damaged", "digest": "digest", "data": 0, "vectors": ["<f8"] * 2}, 80_000, interrupted())
    for number in range(4):
        (first, second)[number % 2].put(f"later {number}", number, [np.full(5000, number + 0.5)], space)
    resumed = Journal(tmp_path / "file", SERIAL, {}, lambda stored: "", "digest")
    assert "damaged" not in resumed and "between" in resumed
    assert [resumed.vectors(f"later {number}", space)[0][-1] for number in range(4)] == [0.5, 1.5, 2.5, 3.5]


def test_a_relative_checkpoint_means_the_folder_of_the_call(tmp_path, monkeypatch):
    def moving(k):
        (tmp_path / str(k)).mkdir(exist_ok=True)
        os.chdir(tmp_path / str(k))
        return two_springs(k)

    for monitor in (None, lambda progress: 1 / 0):
        monkeypatch.chdir(tmp_path)
        assert len(sweep(moving, [1, 2], nev=2, checkpoint="kept", monitor=monitor).results) == 2
    assert list(tmp_path.rglob("kept")) == [tmp_path / "kept"]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions(tmp_path, mode):
    (path := tmp_path / "r.npz").touch()
    path.chmod(mode)
    solve(two_springs()).save(path)
    assert path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("name", ["r.mat", "r.CSV", "r.h5"])
def test_an_archive_under_another_ending_is_warned_of_and_still_opens(tmp_path, name):
    with pytest.warns(UserWarning, match="NumPy .npz archive"):
        solve(two_springs()).save(tmp_path / name)
    assert zipfile.is_zipfile(tmp_path / name) and load_result(tmp_path / name).eigenvalues == pytest.approx([1])


def test_so_is_the_output_of_the_command_line(tmp_path, capsys):
    import gpunep.cli

    assert not gpunep.cli.main(["solve", "--gallery", "delay", "--size", "20", "--output", str(tmp_path / "r.json")])
    assert "--json prints JSON" in capsys.readouterr().err


def test_the_exports_hold_all_that_version_1_held(tmp_path):
    import h5py
    import scipy.io

    problem = SplitProblem([(np.diag([1.0, 2, 3]), 1), (np.eye(3), -z)], backend="cpu")
    for ending in ("csv", "mat", "h5"):
        write_result(solve(problem, region=gpunep.Interval(0, 2.5), target=0), tmp_path / f"export-v1.{ending}")
    tables, mats, stores = (
        [read(folder / f"export-v1.{ending}") for folder in (DATA, tmp_path)]
        for ending, read in (("csv", Path.read_text), ("mat", scipy.io.loadmat), ("h5", h5py.File))
    )
    assert len({table.splitlines()[0] for table in tables}) == 1
    for old, new in (mats, stores):
        assert set(old) | {"status", "unsearched"} == set(new)
        np.testing.assert_allclose(new["eigenvalues"], old["eigenvalues"])


@pytest.mark.parametrize("call", [sweep, gpunep.critical_parameter])
def test_an_error_of_make_problem_names_its_parameter(call):
    with pytest.raises(gpunep.GpunepError, match="at the parameter 1.375"):
        call(lambda k: two_springs(np.nan if k == 1.375 else k), [1, 1.375])


TABLE = np.array([(1.0, 2, "a"), (1.5, 3, "bc")], [("k", float), ("m", int), ("name", "U2")])
PARAMETERS = {
    "records": TABLE,
    "recarray": TABLE.astype([("k", float), ("m", int), ("name", object)]).view(np.recarray),
    "rows": list(TABLE),
    "matrix": np.array([[1.0, 3], [2, 4]]).view(np.matrix),
    "strings": np.array(["1", "two"], np.dtypes.StringDType()),
    "times": np.array([1, 2], "m8[ms]"),
    "dates": np.array(["2020-01-01", "2021-05-05"], "M8[D]"),
    "extended": np.array([1, 2], np.longdouble) / 3,
    "bytes": np.array([b"a", b"bc"]),
}


def same(loaded, given):
    return (
        type(loaded) is type(given) and np.asarray(loaded).dtype == np.asarray(given).dtype and np.all(loaded == given)
    )


@pytest.mark.parametrize("name", PARAMETERS)
def test_the_parameters_of_numpy_come_back(tmp_path, name):
    sweep(lambda _: two_springs(), PARAMETERS[name], nev=1).save(tmp_path / "path.npz")
    assert same(load_sweep(tmp_path / "path.npz").parameters, PARAMETERS[name])


def test_such_sweeps_of_this_and_an_earlier_release_open():
    old, new = (load_sweep(DATA / f"sweep-v1-{name}.npz").parameters[0] for name in ("unreadable", "arrays"))
    assert all(same(new[name], given) for name, given in PARAMETERS.items())
    assert old["records"].tolist() == TABLE.tolist()
    assert all(
        np.array_equal(old[name], PARAMETERS[name]) for name in ("matrix", "strings", "times", "dates", "extended")
    )


def test_sweeps_in_threads_leave_the_filters_of_warnings_alone():
    before = list(warnings.filters)
    both_inside = threading.Barrier(2)
    seen = []

    def monitor(progress):
        if progress.converged and len(seen) < 2:
            seen.append(list(warnings.filters))
            both_inside.wait(10)

    threads = [threading.Thread(target=sweep, args=(two_springs, [k]), kwargs={"monitor": monitor}) for k in (1, 2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert seen == [before] * 2 and warnings.filters == before


@pytest.mark.skipif(not mkl.library_path(), reason="needs MKL")
@pytest.mark.parametrize("skew", [0, 0.01])
def test_a_determinant_with_indices_of_64_bits(monkeypatch, skew):
    monkeypatch.setattr(mkl, "_MOST_IN_32_BITS", 0)
    line = laplacian(48) + skew * sp.eye_array(48, k=1)
    problem = SplitProblem([(sp.kronsum(line, 1.1 * line), 1), (sp.eye_array(48**2), -z)], backend="cpu")
    modes = 2 - 2 * np.sqrt(1 - skew) * np.cos(np.arange(1, 49) * np.pi / 49)
    assert gpunep.count_eigenvalues(problem, gpunep.Disk(0, 0.05)) == (np.add.outer(modes, 1.1 * modes) < 0.05).sum()


class SparseMatrixd:
    """Stands for a matrix of NGSolve 6.2, whose `matvec` takes no arrays."""

    __module__ = "ngsolve.la"
    matvec = None

    def __init__(self, A, size):
        self._blocks = sp.bsr_array(A, blocksize=(size, size))
        self.entrysizes = size, size
        self.shape = (len(A) // size,) * 2

    def CSR(self):
        return self._blocks.data.ravel(), self._blocks.indices, self._blocks.indptr.astype(np.uint64)


class SparseMatrixSymmetricd(SparseMatrixd):
    def __init__(self, A, size):
        super().__init__(A * np.kron(np.tri(len(A) // size), np.ones((size, size))), size)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("kind", [SparseMatrixd, SparseMatrixSymmetricd])
def test_the_matrices_of_ngsolve_are_converted(kind, size):
    A = np.random.default_rng(0).normal(size=(6, 6))
    A = A + A.T * (kind is SparseMatrixSymmetricd)
    np.testing.assert_allclose(SplitProblem([(kind(A, size), 1)], backend="cpu").at(0) @ np.eye(6), A)


def test_one_without_entries_names_the_way():
    with pytest.raises(TypeError, match="NGSolve's BaseMatrix.*LinearOperator"):
        SplitProblem([(type("BaseMatrix", (), {"__module__": "ngsolve.la", "matvec": None})(), 1)])
