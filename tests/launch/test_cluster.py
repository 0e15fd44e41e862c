"""Signals, kills, and launchers that do not connect their tasks."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.sparse as sp

import gpunep
import gpunep.cli
from tests.launch.conftest import BIN, ROOT, environment

VALUES = np.arange(3000) + 0.5
COMMAND = ["-m", "gpunep", "solve", "problem.toml", "--json"]


@pytest.fixture
def start(tmp_path):
    """The command line on a problem of several cells, in the background."""
    sp.save_npz(tmp_path / "A.npz", sp.diags_array(VALUES).tocsr())
    terms = '[[term]]\nmatrix = "A.npz"\nfunction = "1"\n[[term]]\nmatrix = "identity"\nfunction = "-z"\n'
    (tmp_path / "problem.toml").write_text(terms + "[region]\ninterval = [0, 200]\n")
    running = []

    def run(*arguments, ranks=1):
        launcher = [BIN / "mpiexec", "--oversubscribe", "-n", str(ranks)] * (ranks > 1)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command, variables = [*launcher, sys.executable, *COMMAND, *arguments], environment(PYTHONPATH=str(ROOT))
        running.append(subprocess.Popen(command, cwd=tmp_path, env=variables, start_new_session=True, **pipes))
        return running[-1]

    yield run
    for process in running:
        process.terminate()


def ranks_of(process):
    tasks = f"/proc/{process.pid}/task/{process.pid}/children"
    with open(tasks) as file:
        return list(map(int, file.read().split())) or [process.pid]


@pytest.mark.parametrize("number, ranks", [(signal.SIGINT, 1), (signal.SIGTERM, 1), (signal.SIGTERM, 2)])
def test_the_first_signal_ends_the_solve_and_keeps_the_good_pairs(start, tmp_path, number, ranks):
    process = start("--monitor", "--output", "result.npz", ranks=ranks)
    next(line for line in process.stderr if "converged" in line and int(line.split()[2]) >= 5)
    os.kill(ranks_of(process)[-1], number)
    printed = json.loads(process.communicate(timeout=60)[0])
    assert process.returncode == 128 + number and f"{number.name} ended the solve" in printed["reason"]
    saved = gpunep.load_result(tmp_path / "result.npz")
    assert 5 <= len(saved) == len(printed["eigenvalues"]) < 200 and saved.complete is False
    assert np.abs(saved.eigenvalues[:, None] - VALUES).min(axis=1).max() < 1e-6
    assert sorted(path.name for path in tmp_path.iterdir()) == ["A.npz", "problem.toml", "result.npz"]


def test_a_second_signal_does_not_wait_for_a_library(python):
    """The main thread hashes a password for an hour, which is one call of a library, as a factorization is."""
    script = """
import hashlib, os, signal, threading, time
from gpunep.cli import signals
signals._ECHO_SECONDS = 0.1
def interrupt():
    for _ in range(2):
        time.sleep(0.3)
        os.kill(os.getpid(), signal.SIGINT)
caught = signals.Signals()
with caught.caught():
    caught.patient = True
    threading.Thread(target=interrupt).start()
    hashlib.pbkdf2_hmac("sha512", b"a", b"b", 2**31 - 1)
"""
    done = python("-c", script, timeout=30)
    assert done.returncode == 128 + signal.SIGINT and done.stderr == "gpunep: interrupted\n"


def test_a_killed_solve_resumes_on_other_ranks_and_repeats_no_finished_cell(start, tmp_path):
    process, path = start("--checkpoint", "cells"), tmp_path / "cells"
    while not path.exists() or path.stat().st_size < 60 * 8 * len(VALUES):
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    process.wait()
    finished = path.read_bytes().count(b'{"key": "cell ')
    printed = json.loads(start("--checkpoint", "cells", "--groups", "2", ranks=2).communicate(timeout=100)[0])
    np.testing.assert_allclose(np.sort(np.array(printed["eigenvalues"])[:, 0]), VALUES[:200], rtol=1e-7)
    kept = printed["stats"]["counters"]["cells from the checkpoint"]
    assert printed["complete"] and 0 < finished - 1 <= kept < printed["stats"]["cells"]


@pytest.mark.parametrize("flag", ["--output", "--checkpoint"])
@pytest.mark.parametrize("name", ["A.npz", "link.npz", "v.npy"])
def test_no_output_overwrites_an_input(start, tmp_path, flag, name):
    os.link(tmp_path / "A.npz", tmp_path / "link.npz")
    np.save(tmp_path / "v.npy", VALUES)
    before = (tmp_path / name).read_bytes()
    assert (
        gpunep.cli.main(
            ["solve", str(tmp_path / "problem.toml"), "--v0", str(tmp_path / "v.npy"), flag, str(tmp_path / name)]
        )
        == 2
    )
    assert (tmp_path / name).read_bytes() == before


def test_srun_without_a_plugin_is_noticed(python):
    done = python("-m", "gpunep", "doctor", SLURM_STEP_NUM_TASKS="4")
    assert done.returncode == 1 and "4 tasks that MPI does not connect" in done.stdout and "--mpi=pmix" in done.stderr


def test_mpi4py_need_not_be_initialized(python):
    script = """
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
import gpunep
print(len(gpunep.solve(gpunep.gallery.delay(20), 2)))
gpunep.gallery.delay(20, comm=MPI.COMM_WORLD)
"""
    done = python("-c", script)
    assert done.stdout == "2\n" and "without being initialized" in done.stderr.splitlines()[-1]


def test_multiprocessing(python, tmp_path):
    (tmp_path / "pool.py").write_text("""
import multiprocessing, gpunep
if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.map(gpunep.solve, [gpunep.gallery.delay(500, backend="cpu")])[0])
""")
    assert "0.797" in python("pool.py").stdout


def test_messages_beyond_the_limit_of_a_count_go_in_blocks(python):
    """mpi4py's limit of 2 GiB is lowered, so that every long message has to take the way round it."""
    script = """
import numpy as np, scipy.sparse as sp, gpunep
from mpi4py import MPI
from mpi4py.util import pkl5
pkl5._bigmpi.blocksize = 1024
def dumps(value, *rest):
    assert len(text := __import__("pickle").dumps(value)) < 100_000, "a long message was pickled whole"
    return text
n, rank = 40_000, MPI.COMM_WORLD.rank
A = sp.diags_array([np.arange(n) + 1.0, np.full(n - 50, 0.1)], offsets=[0, 50]).tocsr()
uneven = gpunep.DistributedMatrix.from_local_rows(A[:100] if rank == 0 else A[100:])
MPI.pickle.__init__(dumps, __import__("pickle").loads)
problem = gpunep.SplitProblem([(uneven, 1), (sp.eye_array(n), -gpunep.z)])
result = gpunep.solve(problem, 2, two_sided=True, linear_solver="superlu")
print(result.gather_eigenvectors().shape)
"""
    done = python("-c", script, ranks=2)
    assert done.stdout.count("(40000, 2)") == 2, done.stderr
