"""Start-up, missing parts, and failures under MPI."""

import os

import pytest

import gpunep
from gpunep.backends import gpu_is_present
from gpunep.linear.direct import mkl
from tests.launch.conftest import ROOT


def test_a_serial_solve_loads_neither_mpi_nor_cuda(python):
    script = "import sys, gpunep; gpunep.solve(gpunep.gallery.delay(50, backend='cpu'), 1); print(*sys.modules)"
    loaded = python("-c", script).stdout.split()
    assert "gpunep.driver.solve" in loaded and not {"mpi4py.MPI", "cupy", "nvmath", "matplotlib"} & set(loaded)


@pytest.mark.skipif(gpu_is_present(), reason="this machine has a GPU")
@pytest.mark.parametrize("hide", ["", "sys.modules['cupy'] = None"])
def test_cuda_never_falls_back_and_auto_warns(python, hide):
    script = f"""
import sys
{hide}
import gpunep
gpunep.backends.gpu_is_present = lambda: True
print(gpunep.gallery.delay(5).backend)
gpunep.gallery.delay(5, backend="cuda")
"""
    done = python("-c", script, GPUNEP_BACKEND="")
    assert done.stdout == "cpu\n" and "sees a GPU but will use the CPU" in done.stderr
    last = done.stderr.splitlines()[-1]
    assert "BackendError" in last and ("gpunep[cuda12]" in last or (not hide and "no usable GPU" in last))


def test_a_bad_backend_variable(monkeypatch):
    monkeypatch.setenv("GPUNEP_BACKEND", "gpu")
    with pytest.raises(ValueError, match="GPUNEP_BACKEND"):
        gpunep.gallery.delay(5)


@pytest.mark.parametrize("others", ["pass", "MPI.COMM_WORLD.Barrier()"], ids=["in gpunep", "in their own MPI call"])
def test_an_error_on_one_rank_ends_all(python, others):
    script = f"""
import numpy as np, gpunep
from mpi4py import MPI
calls = []
def function(z):
    calls.append(z)
    if MPI.COMM_WORLD.rank == 1 and len(calls) > 5:
        raise RuntimeError("mesh file lost")
    {others}
    return np.diag([1.0, 2, 3]) - z * np.eye(3)
gpunep.solve(gpunep.CallbackProblem(3, function), region=gpunep.Disk(0, 5))
"""
    done = python("-c", script, ranks=3, timeout=40)
    assert done.returncode != 0 and "RuntimeError: mesh file lost" in done.stderr


def test_nvtx_ranges_are_the_timers(monkeypatch):
    from gpunep.backends import meter

    entered = set()

    class Range:
        def __init__(self, name):
            self.name = name

        def __enter__(self):
            entered.add(self.name)

        def __exit__(self, *error):
            return False

    monkeypatch.setattr(meter, "_RANGES", {name: Range(name) for name in meter._RANGES})
    assert set(gpunep.solve(gpunep.gallery.delay(50), 2).stats.times) == entered | {"other"}


def test_the_nsight_launcher_names_a_report_for_each_rank(python, tmp_path):
    (tmp_path / "nsys").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "nsys").chmod(0o755)
    script = (
        f"import os; os.environ['PATH'] = '.:{os.defpath}'; os.execv('{ROOT}/profiling/nsys.sh', ['nsys.sh', 'app'])"
    )
    lines = sorted(python("-c", script, ranks=2).stdout.splitlines())
    assert [line.split()[-2:] for line in lines] == [[f"--output=gpunep_rank{rank}", "app"] for rank in (0, 1)]


@pytest.mark.parametrize("failing", ["0", "1", "rank"], ids=["the first", "the second", "all"])
def test_an_error_in_the_script_ends_the_job(python, failing):
    script = f"""
import gpunep
problem = gpunep.gallery.delay(100)
rank = int(0 not in problem.row_range)
if rank == {failing}:
    open("no/such/folder/log.txt", "w")
gpunep.solve(problem, 2)
"""
    done = python("-c", script, ranks=2, timeout=60)
    assert done.returncode != 0 and "FileNotFoundError" in done.stderr
    assert ("the script has failed on rank" in done.stderr) == (failing != "rank")


@pytest.mark.skipif(not mkl.library_path() or os.cpu_count() < 2, reason="needs MKL and two cores")
def test_mkl_num_threads_holds_from_the_first_factorization(python):
    script = """
import gpunep
from gpunep.linear.direct import mkl
run, threads = mkl._run, []
mkl._run = lambda *arguments: threads.append(mkl._library().MKL_Get_Max_Threads()) or run(*arguments)
gpunep.solve(gpunep.gallery.delay(10, 2, backend="cpu"), 1, linear_solver="pardiso")
print(set(threads))
"""
    done = python("-c", script, MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="2", OMP_NUM_THREADS="2", MKL_DYNAMIC="FALSE")
    assert done.stdout == "{1}\n", done.stderr


def test_a_petsc4py_for_numpy_1_is_named_as_the_cause(python, tmp_path):
    (tmp_path / "petsc4py").mkdir()
    (tmp_path / "petsc4py" / "__init__.py").touch()
    (tmp_path / "petsc4py" / "PETSc.py").write_text("raise ValueError('numpy.dtype size changed')")
    done = python("-m", "gpunep", "solve", "--gallery", "delay", "--linear-solver", "petsc")
    assert done.returncode and "built for NumPy 1" in done.stderr and "Traceback" not in done.stderr
