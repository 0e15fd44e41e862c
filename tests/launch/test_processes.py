"""Start-up, missing parts, and failures under MPI."""

import os

import pytest

import gpunep
from gpunep.backends import gpu_is_present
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
