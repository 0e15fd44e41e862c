"""Whether this process is one of several ranks, by what its launcher and mpi4py show."""

from __future__ import annotations

import os
import sys
import time
import warnings
from typing import Any

from gpunep.errors import BackendError

_LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK", "MV2_COMM_WORLD_SIZE", "PALS_RANKID")
# An error that all ranks have ends them in the usual way. One rank waits so long to learn whether it is such an error.
_PATIENCE_SECONDS = 3.0


def unconnected_tasks() -> str:
    """What to say if srun has started several tasks, for a process that finds itself alone."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "")
    if not tasks.isdigit() or int(tasks) < 2:
        return ""
    return (
        f"srun started {tasks} tasks that MPI does not connect, so each works on the whole problem alone; "
        "use srun --mpi=pmix, or another plugin that `srun --mpi=list` shows"
    )


def _warn_if_unconnected() -> None:
    if message := unconnected_tasks():
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def wants_mpi() -> bool:
    """A process that no launcher started uses MPI only if its program has started it."""
    MPI = sys.modules.get("mpi4py.MPI")
    if any(name in os.environ for name in _LAUNCHER_VARIABLES) or (
        MPI is not None and MPI.Is_initialized() and not MPI.Is_finalized()
    ):
        return True
    _warn_if_unconnected()
    return False


def started(MPI: Any) -> Any:
    """Any other call would abort the process."""
    if not MPI.Is_initialized() or MPI.Is_finalized():
        state = (
            "has been finalized" if MPI.Is_finalized() else "was imported without being initialized; call MPI.Init()"
        )
        raise BackendError(f"this process is to use MPI, but MPI {state}")
    return MPI


def abort_on_uncaught_error(world: Any) -> None:
    """A rank whose script has failed would wait in MPI_Finalize, and the others for it, until the job's time is up."""
    previous = sys.excepthook

    def hook(*failure: Any) -> None:
        previous(*failure)
        if sys.flags.inspect or hasattr(sys, "ps1") or sys.modules["mpi4py.MPI"].Is_finalized():
            return
        request = world.Ibarrier()
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not request.Test():
            if time.monotonic() > deadline:
                sys.stdout.flush()
                print(
                    f"gpunep: the script has failed on rank {world.rank}, so the job ends", file=sys.stderr, flush=True
                )
                world.Abort(1)
            time.sleep(0.01)

    sys.excepthook = hook


def check_world(size: int) -> None:
    tasks = int(os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE") or size)
    if tasks != size:
        raise BackendError(
            f"the launcher started {tasks} ranks but MPI sees {size}: "
            "mpiexec and the MPI library that mpi4py loaded are from different installations"
        )
    if size == 1:
        _warn_if_unconnected()
