"""method="auto": the direct route where it is open and cheaper, and otherwise NLEIGS."""

from __future__ import annotations

from dataclasses import dataclass

from gpunep.core.job import Job
from gpunep.core.pairs import Outcome
from gpunep.linear.selection import Automatic
from gpunep.methods.nleigs import NLEIGS
from gpunep.qz.route import find_directly


def _asks_for_a_search(job: Job) -> bool:
    """Whether the user has set something that only a search has."""
    request = job.request
    tuned = request.ncv or request.max_iterations or request.refine or request.linear_solver != Automatic()
    return bool(tuned or job.monitor.watched or job.journal is not None or job.team is not None)


@dataclass(frozen=True, kw_only=True)
class Auto(NLEIGS):
    """The command line may give it the options of NLEIGS, which then ask for a search too."""

    def _find(self, job: Job, rough: bool = False) -> Outcome:
        outcome = find_directly(job) if self == Auto() and not _asks_for_a_search(job) else None
        return outcome or super()._find(job)


def name_of(method: object) -> str:
    """As checkpoints and statistics have it."""
    return "NLEIGS" if isinstance(method, Auto) else type(method).__name__
