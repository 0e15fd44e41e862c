"""Tests in solver/ run on every backend and on any number of ranks; the others need one process."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest

from gpunep.backends import Communicator, gpu_is_present
from tests import reference

SIMULATED = os.environ.get("GPUNEP_TEST_DEVICE") == "sim"
if SIMULATED:
    from tests import device_sim

    device_sim.install()
BACKENDS = ["cuda"] if SIMULATED else ["cpu", "cuda"] if gpu_is_present() else ["cpu"]


def pytest_collection_modifyitems(config, items):
    left_out = {item for item in items if (item.path.parent.name == "device") > SIMULATED}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def pytest_terminal_summary(terminalreporter):
    if SIMULATED:
        terminalreporter.write_line(device_sim.summary())


@pytest.fixture(autouse=SIMULATED)
def no_race():
    yield
    device_sim.machine.synchronize()
    races, device_sim.machine.races = device_sim.machine.races, []
    assert not races


def pytest_unconfigure(config):
    """After a failure on one rank, the others would wait for it for ever."""
    reporter, comm = config.pluginmanager.get_plugin("terminalreporter"), Communicator.of(None)
    if comm.size > 1 and reporter is not None and {"failed", "error"} & set(reporter.stats):
        print(flush=True)
        comm.mpi.Abort(1)


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    monkeypatch.setenv("GPUNEP_BACKEND", request.param)
    return request.param


@pytest.fixture
def comm():
    return Communicator.of(None)


@pytest.fixture
def shared_path(comm):
    """A folder that all ranks see."""
    path = comm.agree(tempfile.mkdtemp() if comm.rank == 0 else None)
    yield Path(path)
    comm.allgather(None)
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(scope="session")
def nlevp():
    return reference.nlevp_folder() or pytest.skip("the NLEVP data is in neither $GPUNEP_DATA nor ../shared/nlevp")
