"""A solve or a sweep resumes from its checkpoint, wherever that was cut off."""

import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import (
    NLEIGS,
    CallbackProblem,
    ConvergenceWarning,
    GpunepError,
    HalfPlane,
    Interval,
    LowRank,
    SplitProblem,
    exp,
    solve,
    sweep,
    z,
)
from tests import reference

pytestmark = pytest.mark.core
DATA = Path(__file__).parents[1] / "data"
EXACT = reference.lambert_roots([0.0, -1.0], -3, 1)
SEVERAL_CELLS = {"region": HalfPlane(-1.3), "method": NLEIGS(max_degree=13)}


def delay():
    return SplitProblem([(np.diag([0.0, 1]), 1), (np.eye(2), z + 3 * exp(-z))])


def line(p):
    return SplitProblem([(np.diag([p, 2j, 9]), 1), (np.eye(3), -z)])


def on_rank_0(comm, work):
    comm.allgather(None)
    return comm.agree(work() if comm.rank == 0 else None)


def cut(comm, path, share):
    on_rank_0(comm, lambda: path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)]))


@pytest.mark.parametrize("groups", [1, 2])
def test_a_region_resumes_wherever_it_was_cut(shared_path, comm, groups):
    path, kept = shared_path / "cells", []
    for share in (1.0, 0.62, 0.0005, 1.0):
        result = solve(delay(), checkpoint=path, groups=groups, two_sided=True, **SEVERAL_CELLS)
        reference.assert_same(result.eigenvalues, EXACT[EXACT.real > -1.3], rtol=1e-8)
        assert result.complete and reference.on_host(result.left_eigenvectors).shape[1] == len(result)
        kept.append(result.stats.counters.get("cells from the checkpoint", 0))
        assert (result.stats.linear_solves == 0) == (len(kept) == 2)
        cut(comm, path, share)
    assert kept[0] == kept[3] == 0 < kept[2] < kept[1]


def test_other_ranks_resume_it(shared_path, comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    from mpi4py import MPI

    path, A = shared_path / "cells", 1e3 * reference.laplacian(50)
    terms, exact = [(A, 1), (sp.eye_array(50), -z)], np.linalg.eigvalsh(A.toarray())[:3]
    on_rank_0(comm, lambda: len(solve(SplitProblem(terms, comm=MPI.COMM_SELF), 3, checkpoint=path)))
    result = solve(SplitProblem(terms), 3, checkpoint=path, groups=2)
    reference.assert_same(result.eigenvalues, exact, rtol=1e-8)
    assert result.stats.linear_solves == 0
    assert reference.backward_errors(terms, result.eigenvalues, result.gather_eigenvectors()).max() < 1e-8


@pytest.mark.parametrize("groups", [1, 2])
def test_a_sweep_resumes(shared_path, comm, groups):
    path, points = shared_path / "points", [0.1, 0.2, 0.3, 0.4]
    first = sweep(line, points, nev=2, checkpoint=path, groups=groups)
    cut(comm, path, 0.6)
    second = sweep(line, points, nev=2, checkpoint=path, groups=3 - groups)
    np.testing.assert_allclose(second.branches, np.c_[points, np.full(4, 2j)], atol=1e-9)
    kept = sum(a.stats.seconds == b.stats.seconds for a, b in zip(first.results, second.results, strict=True))
    assert comm.agree(kept) in (1, 2)
    with pytest.raises(GpunepError, match="another problem"):
        sweep(line, [0.1, 0.25, 0.3, 0.4], nev=2, checkpoint=path)


def test_the_file_of_another_problem_is_refused_and_kept(shared_path, comm):
    path, A = shared_path / "cells", 1e9 * reference.laplacian(30).tolil()
    terms = [(A, 1), (sp.eye_array(30), -z)]
    solve(SplitProblem(terms), 1, checkpoint=path)
    before, changed = path.read_bytes(), A.copy()
    changed[7, 8] *= 1 + 1e-9
    for problem, settings, message in (
        (SplitProblem([(changed, 1), terms[1]]), {}, "matrices or functions differ"),
        (SplitProblem([terms[0], (terms[1][0], -1.000001 * z)]), {}, "matrices or functions differ"),
        (CallbackProblem(3, lambda w: w * np.eye(3)), {}, "matrices or functions differ"),
        (SplitProblem(terms), {"tol": 1e-10}, "tol was 1e-08"),
        (SplitProblem(terms), {"region": Interval(0, 1e8)}, "was"),
    ):
        with pytest.raises(ValueError, match=f"another problem or call: .*{message}"):
            solve(problem, 1, checkpoint=path, **settings)
    assert path.read_bytes() == before
    for content, message in ((b"my notes", "not a checkpoint"), (b"gpunep checkpoint 9\n", "version 9")):
        on_rank_0(comm, lambda: path.write_bytes(content))  # noqa: B023
        with pytest.raises(ValueError, match=message):
            solve(SplitProblem(terms), 1, checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(ValueError, match="cannot use the checkpoint"):
        solve(SplitProblem(terms), 1, checkpoint=shared_path / "missing" / "cells")


def test_a_full_disk_does_not_end_the_solve(shared_path, comm, monkeypatch, recwarn):
    calls = []

    def full(descriptor):
        if len(calls.append(1) or calls) > 1:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    assert solve(delay(), checkpoint=shared_path / "cells", **SEVERAL_CELLS).complete
    assert sum("without its checkpoint" in str(warning.message) for warning in recwarn) == (comm.rank == 0)


def test_version_1_resumes(shared_path, comm):
    for name in ("cells", "points"):
        on_rank_0(comm, lambda: str(shutil.copy(DATA / f"checkpoint-{name}-v1", shared_path / name)))  # noqa: B023
    with pytest.warns(UserWarning, match="version 1, which cannot detect"):
        result = solve(line(0.5), region=Interval(0, 10), checkpoint=shared_path / "cells")
    reference.assert_same(result.eigenvalues, [0.5, 9], rtol=1e-12)
    assert result.complete
    with pytest.warns(UserWarning, match="version 1, which cannot detect"):
        done = sweep(line, [0.1, 0.2], nev=2, checkpoint=shared_path / "points", monitor=lambda progress: 1 / 0)
    np.testing.assert_allclose(done.branches, [[0.1, 2j], [0.2, 2j]], atol=1e-12)


def test_version_2_resumes_without_a_solve(shared_path, comm):
    for name in ("cells", "points"):
        on_rank_0(comm, lambda: str(shutil.copy(DATA / f"checkpoint-{name}-v2", shared_path / name)))  # noqa: B023
    result = solve(line(0.5), region=Interval(0, 10), checkpoint=shared_path / "cells")
    reference.assert_same(result.eigenvalues, [0.5, 9], rtol=1e-12)
    assert result.complete and result.stats.linear_solves == 0
    done = sweep(line, [0.1, 0.2], nev=2, checkpoint=shared_path / "points", monitor=lambda progress: 1 / 0)
    np.testing.assert_allclose(done.branches, [[0.1, 2j], [0.2, 2j]], atol=1e-12)


def rod(form, nudged):
    """One stored entry is one ulp larger, if it is `nudged`."""
    A, u = (1e3 * reference.laplacian(40)).tocsr(), np.full(40, 1e-9)
    entries = u if form == "low rank" else A.data
    entries[27] = np.nextafter(entries[27], np.inf) if nudged else entries[27]
    if form == "callback":
        return CallbackProblem(40, lambda w: A - w * sp.eye_array(40))
    terms = [(A.toarray() if form == "dense" else A * 1j**4 if form == "complex" else A, 1), (sp.eye_array(40), -z)]
    return SplitProblem(terms + [(LowRank(u, u), 1)] * (form == "low rank"))


@pytest.mark.parametrize("form", ["sparse", "dense", "complex", "low rank", "callback"])
def test_after_a_change_of_one_ulp_no_list_is_trusted(shared_path, form):
    exact = np.linalg.eigvalsh(1e3 * reference.laplacian(40).toarray())[:3]
    arguments = {"region": Interval(0, 1.1 * exact[-1]), "checkpoint": shared_path / "cells"}
    solves = []
    for nudged in (False, True, False, True):
        result = solve(rod(form, nudged), **arguments)
        reference.assert_same(result.eigenvalues, exact, rtol=1e-8)
        assert result.complete
        solves.append(result.stats.linear_solves)
    assert 0 < solves[1] <= solves[0] and solves[2:] == [0, 0]


def test_a_point_of_a_sweep_is_solved_again_after_a_change_of_one_ulp(shared_path):
    first = sweep(lambda p: rod("sparse", False), [0, 1], nev=2, checkpoint=shared_path / "points")
    second = sweep(lambda p: rod("sparse", p), [0, 1], nev=2, checkpoint=shared_path / "points")
    seconds = [[result.stats.seconds for result in done.results] for done in (first, second)]
    assert second.results[1].stats.linear_solves > 0 and seconds[0][1] != seconds[1][1]
    np.testing.assert_allclose(second.branches, first.branches, rtol=1e-8)


def test_a_growth_rate_that_the_rows_dwarf_is_no_reason_to_call_a_system_stable(shared_path):
    def problem(growth):
        return SplitProblem([(np.array([[growth - 1e11, 1e11], [1e11, growth - 1e11]]), 1), (np.eye(2), -z)])

    arguments = {"region": Interval(0, 5), "checkpoint": shared_path / "cells"}
    assert len(solve(problem(-0.005), **arguments)) == 0
    reference.assert_same(solve(problem(0.005), **arguments).eigenvalues, [0.005], atol=1e-4)


def test_two_jobs_on_one_file_lose_no_record(shared_path, comm):
    """The second opens the file and writes to it between the cells of the first."""
    path, others = shared_path / "cells", []

    def second_job(progress):
        if not others and comm.agree(path.read_bytes().count(b'"key": "cell ') >= 1):
            others.append(solve(delay(), checkpoint=path, **SEVERAL_CELLS))

    first = solve(delay(), checkpoint=path, monitor=second_job, **SEVERAL_CELLS)
    again = solve(delay(), checkpoint=path, **SEVERAL_CELLS)
    assert 0 < others[0].stats.linear_solves < first.stats.linear_solves and again.stats.linear_solves == 0
    reference.assert_same(again.eigenvalues, EXACT[EXACT.real > -1.3], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:the checkpoint .* has format version 1")
@pytest.mark.parametrize("stopped", [False, True])
def test_the_pairs_of_cells_of_version_1_are_kept(shared_path, comm, stopped):
    path = shared_path / "several"
    on_rank_0(comm, lambda: str(shutil.copy(DATA / "checkpoint-several-cells-v1", path)))
    arguments = {"region": HalfPlane(-1.3), "two_sided": True, "method": NLEIGS(max_degree=13)}
    fresh = solve(delay(), **arguments)
    with pytest.warns(ConvergenceWarning) if stopped else nullcontext():
        resumed = solve(delay(), **arguments, checkpoint=path, stop=lambda progress: stopped)
    reference.assert_same(resumed.eigenvalues, fresh.eigenvalues, rtol=1e-8)
    assert len(resumed) == 8 and resumed.complete is not stopped
