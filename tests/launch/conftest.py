"""These tests start processes, as a user does."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def environment(**more):
    mpi = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    # Other tests run at the same time, so ranks must not hold on to a core.
    mpi |= {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}
    return os.environ | mpi | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "MPLBACKEND": "agg"} | more


@pytest.fixture
def python(tmp_path):
    """Run Python in an empty folder, under mpiexec if ranks are asked for, and under a time limit."""

    def run(*arguments, ranks=1, timeout=120, **variables):
        launcher = []
        if ranks > 1:
            mpiexec = shutil.which("mpiexec", path=environment()["PATH"]) or pytest.skip("needs mpiexec")
            launcher = [mpiexec, "--oversubscribe", "-n", str(ranks)]
        command = [*launcher, sys.executable, *map(str, arguments)]
        variables = environment(PYTHONPATH=str(ROOT), **variables)
        return subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=timeout)

    return run
