"""MKL's cluster solver beside a script's own messages, with unequal threads, and on a part of the ranks."""

import subprocess

import pytest

from gpunep.linear.direct import mkl

needs_mkl = pytest.mark.skipif(not mkl.library_path(), reason="needs MKL")
CUBE = """
import numpy as np, gpunep
from mpi4py import MPI
world = MPI.COMM_WORLD
def solved(comm=None):
    problem = gpunep.gallery.delay(12, 3, comm=comm, backend="cpu")
    shared, gathered = (
        gpunep.solve(problem, 1, linear_solver=gpunep.linear.Pardiso(distributed=flag)) for flag in (True, False)
    )
    assert "over all ranks" in shared.stats.linear_solver and np.allclose(shared.eigenvalues, gathered.eigenvalues)
"""


@needs_mkl
def test_pending_messages_and_unequal_threads(python):
    threads = "import os; os.environ['MKL_NUM_THREADS'] = str(1 + int(os.environ['OMPI_COMM_WORLD_RANK']))"
    script = """
other, inbox, late = 1 - world.rank, np.zeros(50_000), np.zeros(3)
request = world.Irecv(inbox, other)
solved()
world.Send(np.full(3, 5.0), other, 77)
request.Wait()
request = world.Isend(note := np.full(3, 6.0), other, 77)
solved()
world.Recv(late, other, 77)
request.Wait()
assert inbox.sum() == 15 and late.sum() == 18
"""
    done = python("-c", threads + CUBE + script, ranks=2, timeout=60)
    assert done.returncode == 0, done.stderr


@needs_mkl
def test_two_of_three_ranks_share_a_factorization(python):
    script = "part = world.Split(world.rank > 0)\nif world.rank:\n    solved(part)"
    done = python("-c", CUBE + script, ranks=3, timeout=60)
    assert done.returncode == 0, done.stderr


def test_hdf5_is_written_where_locks_fail(python, tmp_path):
    source = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", tmp_path / "no.so"], input=source, text=True, check=True
    )
    arguments = ["-m", "gpunep", "solve", "--gallery", "delay", "--size", "50", "--output", "r.h5"]
    done = python(*arguments, LD_PRELOAD=str(tmp_path / "no.so"))
    assert done.returncode == 0 and (tmp_path / "r.h5").read_bytes()[1:4] == b"HDF"
