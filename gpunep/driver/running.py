"""What surrounds the work of every public call: the device, the ranks, the orderings and the warnings."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from gpunep.backends.agreement import agreeing
from gpunep.core.job import Job
from gpunep.linear.direct.orderings import Orderings, keeping_orderings

_QUIET: ContextVar[bool] = ContextVar("gpunep_quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """No solve of this thread warns, since the caller reads its status. The filters of `warnings` are global."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def is_quiet() -> bool:
    return _QUIET.get()


@contextmanager
def running(job: Job, inherited: Orderings | None = None) -> Iterator[Orderings]:
    """Errors reach all ranks before the factorizations are released, since releasing may be collective."""
    comm = job.space.comm
    memory = job.space.backend.allocating("the solver's work vectors", "lower nev or ncv, or use more ranks")
    job.T.forget()
    try:
        with (
            job.space.backend.active(),
            comm.share_cores(),
            comm.guard(),
            memory,
            agreeing(comm),
            keeping_orderings(inherited) as orderings,
        ):
            yield orderings
    finally:
        job.T.forget()
        for solver in job.solvers:
            solver.release()
