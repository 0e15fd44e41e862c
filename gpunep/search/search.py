"""Cover a part of the plane with cells, best first, and divide what the cell solver leaves unresolved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunep.accuracy.merge import gap_round, merged, swallowed
from gpunep.approximation.cuts import refuse_known_cuts
from gpunep.backends.agreement import decision
from gpunep.backends.meter import count, log
from gpunep.core.gaps import Gap, everywhere
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome, Pair, key_to_beat, values_of
from gpunep.core.reasons import Reason
from gpunep.core.reports import Covered, Failed, Interrupted, Report, Skipped
from gpunep.core.status import Status, is_failure
from gpunep.core.tasks import Origin, Task
from gpunep.distributed.space import narrow
from gpunep.regions import Region
from gpunep.regions.cell import Cell
from gpunep.regions.extent import is_bounded
from gpunep.search import division
from gpunep.search.attempt import Attempts
from gpunep.search.dispatch import CellSolver, Dispatcher

# Eigenvalues near a pole are enumerated unless its term could have this many times as many as were found.
_ENDLESS = 4
# A region begins in so many pieces for each group of ranks, so that one with an easy piece has another to take.
_PIECES_A_GROUP = 2


@decision
def root_task(region: Region, above: float = -np.inf) -> Task:
    cell = Cell(region)
    _ = cell.interior_points  # computed here, so that all ranks have the same
    return Task(cell=cell, whole=cell.radius, above=above, origin=Origin.ROOT)


@decision
def _gap_of(task: Task, reason: str, status: Status) -> Gap:
    return Gap(region=task.cell.as_region(), reason=reason, status=status, best=task.best)


class Search:
    """The pairs, the tasks that are open, and the gaps. A part that fails costs nothing that lies elsewhere.

    A task stays open until `_absorb` has turned its report into pairs, smaller tasks and gaps. One that is still open
    at the end is excluded by its sort key, or else it is a gap too. So no part of a cell can be forgotten.

    The search ends, because each task gains an eigenvalue or adds to the failed subdivisions of its children, and
    those are bounded.
    """

    def __init__(self, job: Job, solver: CellSolver) -> None:
        self.job = job
        self.request = job.request
        self.pairs: list[Pair] = []
        self.gaps: list[Gap] = []
        self.estimate = np.inf  # of the sort key of the last eigenvalue
        self.interrupted = False
        self._dispatcher = Dispatcher(job, solver)
        self._attempts = Attempts(job, self._dispatcher)
        self._open: list[Task] = []
        self._swallowed: list[Pair] = []
        self._fruitless = 0.0

    @property
    def failures(self) -> int:
        return sum(is_failure(gap.status) for gap in self.gaps)

    def bound(self) -> float:
        """A task matters if its best key is below this."""
        return key_to_beat(self.request, self.pairs)

    def add(self, pairs: list[Pair]) -> None:
        if not pairs:
            return
        earlier = [*self._swallowed, *self.pairs, *pairs]
        self.pairs = merged(self.job.space, self.pairs, pairs)
        kept = set(map(id, self.pairs))
        self._swallowed = swallowed(self.job.space, [pair for pair in earlier if id(pair) not in kept], self.pairs)

    def outcome(self, *, rest: list[Gap]) -> Outcome:
        """`rest` is what the caller has neither handed to `cover` nor excluded."""
        monitor = self.job.monitor
        why = (monitor.interruption(), monitor.status) if self.interrupted else ("the search ended", Status.GAVE_UP)
        gaps = self.gaps + [gap_round(self.request, pair.value, pair.error) for pair in self._swallowed]
        bound = self.bound() if gaps or self._open else np.inf
        gaps = [gap for gap in gaps if gap.best < bound]
        gaps += [_gap_of(task, *why) for task in self._open if task.best < bound]
        # The plan for an unbounded request has not come to its end, so it has excluded nothing.
        if self.interrupted and not is_bounded(self.request.region):
            gaps.append(everywhere(self.request, *why))
        gaps += rest
        if any(is_failure(gap.status) for gap in gaps):
            self.add(self._dispatcher.inherited)
        return Outcome(pairs=self.pairs, gaps=gaps)

    def is_interrupted(self) -> bool:
        self.job.monitor.ask_stop()
        self.interrupted = self.interrupted or bool(self.job.monitor.interruption())
        return self.interrupted

    def attempt(self, task: Task) -> Report:
        return self._attempts(task, self.pairs)

    def cover(self, task: Task, report: Report | None = None, least_pieces: int = 1) -> None:
        """Work off this task and all that come of it, as far as they matter. Its report may be known."""
        pieces = self.job.remembered("pieces", self._pieces) if report is None and task.root else 1
        pieces = max(pieces, least_pieces)
        if pieces > 1:
            refuse_known_cuts(self.job.T, task.cell)
            self._open += division.pieces(self.request, task, pieces)
        else:
            self._open.append(task)
            self._absorb(task, report or self.attempt(task))
        while (tasks := self._next_tasks()) and not self.is_interrupted():
            tasks = [task for task in tasks if not self._gives_up_at_accumulation(task)]
            if len(tasks) > 1:
                self._dispatcher.prepare([task for task in tasks if self._attempts.screened(task) is None], self.pairs)
            for task in tasks:
                if self._dispatcher.is_ready(task) or len(tasks) == 1 or not self.is_interrupted():
                    self._absorb(task, self.attempt(task))

    def _pieces(self) -> int:
        groups = self._dispatcher.groups
        return _PIECES_A_GROUP * groups if groups > 1 and self.request.nev is None else 1

    def _next_tasks(self) -> list[Task]:
        """The most urgent that matter: one for each group or, if all will be needed, all."""
        bound = self.bound() if self._open else np.inf
        groups = self._dispatcher.groups
        tasks = sorted((task for task in self._open if task.best < bound), key=self._urgency)
        return tasks if groups > 1 and self.request.nev is None else tasks[:groups]

    def _urgency(self, task: Task) -> tuple[float, float]:
        """If all are wanted, large cells go first: their eigenvalues show where others accumulate.

        Otherwise those go first that are estimated to hold good keys, since a true bound spares the others most work.
        """
        if self.request.nev is None:
            return -task.cell.radius, task.best
        return task.estimate, task.best

    def _close(self, task: Task, gaps: list[Gap], children: list[Task]) -> None:
        """The only way out for a task. The gaps and the children are all of it that is not covered."""
        self._open.remove(task)
        self._open += children
        self.gaps += gaps
        self.job.monitor.searched += task.share - sum(child.share for child in children)

    def _failure(self, task: Task, cause: str) -> Gap:
        where = f"within {task.cell.radius:.2g} of {narrow(task.cell.center):.6g}"
        log.info("giving up the part %s: %s", where, cause)
        advice = "" if self.request.region is None else "; choose a region that leaves this part out"
        return _gap_of(task, f"the part {where} could not be searched: {cause}{advice}", Status.GAVE_UP)

    def _given_up(self, task: Task, reason: Reason) -> Gap:
        if reason is Reason.SINGULAR and (report := self._attempts.at_pole(task)) is not None:
            return _gap_of(task, report.reason, report.status)
        return self._failure(task, reason.value)

    def _gives_up_at_accumulation(self, task: Task) -> bool:
        poles = np.array([*self.job.T.singularities.poles, *self.job.monitor.poles], complex)
        found = division.accumulation(poles, task.cell, values_of(self.pairs)) if len(poles) else None
        if found is None or self.job.T.rank_at(found[0]) <= _ENDLESS * found[1]:
            return False
        self._close(task, [self._failure(task, f"eigenvalues accumulate at the pole {narrow(found[0]):.6g}")], [])
        return True

    def _absorb(self, task: Task, report: Report) -> None:
        cell = task.cell
        state = report.reason.value if isinstance(report, Failed) else type(report).__name__.lower()
        log.info("cell of radius %.3g at %s: %d eigenvalues, %s", cell.radius, cell.center, len(report.pairs), state)
        before = len(self.pairs)
        self.add(report.pairs)
        match report:
            case Interrupted():
                self.interrupted = True
            case Skipped():
                self._close(task, [_gap_of(task, report.reason, report.status)], [])
            case Covered() | Failed():
                self.estimate = min(self.estimate, report.estimate)
                self._divide(task, report, gained=len(self.pairs) > before)

    def _divide(self, task: Task, report: Covered | Failed, gained: bool) -> None:
        reasons = [report.reason] if isinstance(report, Failed) else [part.reason for part in report.parts]
        gaps = [] if isinstance(report, Failed) else report.gaps
        failures = 0 if gained else task.failures + division.weight(reasons)
        if reasons:
            self._fruitless += max(0, failures - task.failures)
            hopeless = failures > division.failures_allowed(self._fruitless)
            if hopeless or not task.can_shrink(task.cell.center, task.cell.radius):
                self._close(task, [*gaps, self._given_up(task, reasons[0])], [])
                return
        for reason in reasons:
            count(f"divisions because {reason.value}")
            log.debug("the cell is divided, because %s", reason.value)
        children = []
        if isinstance(report, Failed) or reasons or report.bound < np.inf:
            children = division.children(self.request, task, replace(report, pairs=[]), failures)
        self._close(task, gaps, children)
