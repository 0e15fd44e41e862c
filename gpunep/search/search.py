"""Cover a part of the plane with cells, best first, and divide what the cell solver leaves unresolved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunep.accuracy.merge import merged
from gpunep.approximation.cuts import NotAnalytic, end_of_cut, refuse_known_cuts
from gpunep.backends.agreement import decision
from gpunep.backends.meter import count, log
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome, Pair, key_to_beat, values_of
from gpunep.core.reasons import CellFailure, Reason
from gpunep.core.shifts import regular_point
from gpunep.core.tasks import ZOOM, Part, Report, Task
from gpunep.distributed.space import narrow
from gpunep.errors import CutError, LinearSolveError, NotFiniteError, SingularMatrixError
from gpunep.regions import Region
from gpunep.regions.cell import Cell
from gpunep.search import division
from gpunep.search.dispatch import CellSolver, Dispatcher

# The search closes in on a branch point that it touches up to this share of the first cell's radius.
_SHORT_OF_BRANCH_POINT = 1e-4
# Eigenvalues near a pole are enumerated unless its term could have this many times as many as were found.
_ENDLESS = 4
# A region begins in so many pieces for each group of ranks, so that one with an easy piece has another to take.
_PIECES_A_GROUP = 2


@decision
def root_task(region: Region, above: float = -np.inf) -> Task:
    cell = Cell(region)
    _ = cell.interior_points  # computed here, so that all ranks have the same
    return Task(cell=cell, whole=cell.radius, above=above, root=True)


@decision
def _closes_in_on(task: Task, poles: np.ndarray) -> bool:
    return task.cell.radius < ZOOM * task.whole and bool((task.cell.distance(poles) <= task.cell.radius).any())


def _singular_at_pole(cell: Cell) -> str:
    return f"within {cell.radius:.1g} of {narrow(cell.center):.6g}, a pole makes T singular to working precision"


class Search:
    """The pairs, and the tasks that are open. A part that fails is noted, and costs nothing that lies elsewhere.

    It ends because each task gains an eigenvalue or adds to the failed subdivisions of its children, which are bounded.
    """

    def __init__(self, job: Job, solver: CellSolver) -> None:
        self.job = job
        self.request = job.request
        self.pairs: list[Pair] = []
        self.estimate = np.inf  # of the sort key of the last eigenvalue
        self.interruption = ""
        self._dispatcher = Dispatcher(job, solver)
        self._queue: list[Task] = []
        self._failures: list[tuple[float, str]] = []  # each with the best key of its part
        self._gaps: list[tuple[float, str]] = []  # likewise, for what only keeps the list from being complete
        self._fruitless = 0.0
        self._regular = False  # whether T is known to be finite and regular somewhere
        self._branch_points = job.T.singularities.points

    @property
    def failures(self) -> int:
        return len(self._failures)

    def bound(self) -> float:
        """A task matters if its best key is below this."""
        return key_to_beat(self.request, self.pairs)

    def add(self, pairs: list[Pair]) -> None:
        self.pairs = merged(self.job.space, self.pairs, pairs)

    def outcome(self, failure: str = "") -> Outcome:
        bound = self.bound() if self._failures or self._gaps else np.inf
        failures, gaps = ([text for best, text in notes if best < bound] for notes in (self._failures, self._gaps))
        failure = self.interruption or next(iter(failures), failure)
        if failure:
            self.add(self._dispatcher.inherited)
        return Outcome(pairs=self.pairs, failure=failure, unverified=next(iter(gaps), ""))

    def is_interrupted(self) -> bool:
        self.job.monitor.ask_stop()
        self.interruption = self.interruption or self.job.monitor.interruption()
        return bool(self.interruption)

    def cover(self, task: Task, report: Report | None = None, least_pieces: int = 1) -> None:
        """Work off this task and all that come of it, as far as they matter. Its report may be known."""
        pieces = self.job.remembered("pieces", self._pieces) if report is None and task.root else 1
        pieces = max(pieces, least_pieces)
        if pieces > 1:
            refuse_known_cuts(self.job.T, task.cell)
            self._queue += division.pieces(self.request, task, pieces)
        else:
            self._absorb(task, report or self.attempt(task))
        while (tasks := self._next_tasks()) and not self.is_interrupted():
            tasks = [task for task in tasks if not self._at_accumulation(task)]
            if len(tasks) > 1:
                self._dispatcher.prepare([task for task in tasks if self._screened(task) is None], self.pairs)
            for task in tasks:
                if self._dispatcher.is_ready(task) or len(tasks) == 1 or not self.is_interrupted():
                    self._absorb(task, self.attempt(task))

    def _pieces(self) -> int:
        groups = self._dispatcher.groups
        return _PIECES_A_GROUP * groups if groups > 1 and self.request.nev is None else 1

    def _next_tasks(self) -> list[Task]:
        """The most urgent that matter: one for each group or, if all will be needed, all."""
        bound = self.bound() if self._queue else np.inf
        groups = self._dispatcher.groups
        tasks = sorted((task for task in self._queue if task.best < bound), key=self._urgency)
        tasks = tasks if groups > 1 and self.request.nev is None else tasks[:groups]
        self._queue = [task for task in self._queue if task not in tasks]
        return tasks

    def _urgency(self, task: Task) -> tuple[float, float]:
        """If all are wanted, large cells go first: their eigenvalues show where others accumulate.

        Otherwise those go first that are estimated to hold good keys, since a true bound spares the others most work.
        """
        if self.request.nev is None:
            return -task.cell.radius, task.best
        return task.estimate, task.best

    def _fail(self, task: Task, cause: str) -> None:
        where = f"within {task.cell.radius:.2g} of {narrow(task.cell.center):.6g}"
        log.info("giving up the part %s: %s", where, cause)
        advice = "" if self.request.region is None else "; choose a region that leaves this part out"
        self._failures.append((task.best, f"the part {where} could not be searched: {cause}{advice}"))

    def _give_up(self, task: Task, reason: Reason) -> None:
        """What a pole makes singular is the same gap in the list, by whichever way the search has come to it."""
        if reason is Reason.SINGULAR and _closes_in_on(task, np.array(self.job.T.singularities.poles, complex)):
            self._gaps.append((task.best, _singular_at_pole(task.cell)))
        else:
            self._fail(task, reason.value)

    def _at_accumulation(self, task: Task) -> bool:
        poles = np.array([*self.job.T.singularities.poles, *self.job.monitor.poles], complex)
        found = division.accumulation(poles, task.cell, values_of(self.pairs)) if len(poles) else None
        if found is None or self.job.T.rank_at(found[0]) <= _ENDLESS * found[1]:
            return False
        self._fail(task, f"eigenvalues accumulate at the pole {narrow(found[0]):.6g}")
        return True

    def _screened(self, task: Task) -> Report | None:
        """The report on a cell that a cut or a branch point keeps from being solved."""
        try:
            if task.root or self.request.region is None:
                refuse_known_cuts(self.job.T, task.cell)
        except CutError as error:
            if self.request.region is not None:
                raise
            return self._round_cut(task, error)
        return self._keep_off_branch_points(task)

    def attempt(self, task: Task) -> Report:
        self.job.monitor.cells += 1
        try:
            if not self._dispatcher.is_ready(task) and (report := self._screened(task)) is not None:
                return report
            report = self._dispatcher(task, self.pairs)
            self._regular = True
            return report
        except CellFailure as error:
            return Report(failure=error.reason, vertical=error.vertical)
        except NotFiniteError:
            if not self._regular:
                raise
            return Report(failure=Reason.NOT_FINITE)
        except (NotAnalytic, CutError) as error:
            if isinstance(error, CutError) and self.request.region is None:
                return self._round_cut(task, error)
            # At the scale of its rounding errors, no function is analytic or continuous.
            if task.cell.radius > ZOOM * task.whole:
                raise
            return Report(failure=Reason.NOISE)
        except LinearSolveError as error:
            if not (task.at_pole or isinstance(error, SingularMatrixError)):
                raise
            return self._singular(task)

    def _round_cut(self, task: Task, cut: CutError) -> Report:
        """First the branch point is cut out, if the cell holds it, and then the parts are divided along the cut."""
        report = self._keep_off_branch_points(task, crossed=True)
        if report is None and not self.job.T.singularities.complete:
            end = end_of_cut(self.job.plane.within(task.cell).T, task.cell, cut.place, cut.direction)
            if end is not None:
                self._branch_points = np.r_[self._branch_points, end]
                report = self._keep_off_branch_points(task, crossed=True)
        return report or Report(failure=Reason.CUT, cut=(cut.place, cut.direction))

    def _singular(self, task: Task) -> Report:
        """Rounding can make T singular in a cell that is too large, too small or badly placed."""
        cell = task.cell
        if task.at_pole:
            return Report(unverified=_singular_at_pole(cell))
        if not self._regular:  # this raises if T is singular everywhere
            regular_point(self.job.plane.solver, cell.center if task.aim is None else task.aim, cell.radius)
            self._regular = True
        return Report(failure=Reason.SINGULAR)

    def _keep_off_branch_points(self, task: Task, crossed: bool = False) -> Report | None:
        points = self._branch_points
        beside = division.branch_point_beside(points, task.cell, crossed) if len(points) else None
        if beside is None:
            return None
        point, distance, window = beside
        radius = task.cell.radius
        if distance <= 1e-9 * task.whole and radius < _SHORT_OF_BRANCH_POINT * task.whole:
            gap = f"within {2 * radius:.1g} of the branch point {narrow(point):.6g}, nothing was searched"
            return Report(unverified=gap)
        return Report(failure=Reason.BRANCH_POINT, focus=Part(window=window, reason=Reason.BRANCH_POINT))

    def _absorb(self, task: Task, report: Report) -> None:
        cell = task.cell
        state = "covered" if report.failure is None else report.failure.value
        log.info("cell of radius %.3g at %s: %d eigenvalues, %s", cell.radius, cell.center, len(report.pairs), state)
        self.job.monitor.searched += task.share
        before = len(self.pairs)
        self.add(report.pairs)
        self.estimate = min(self.estimate, report.estimate)
        if report.unverified:
            self._gaps.append((task.best, report.unverified))
        if report.interrupted:
            self.interruption = self.job.monitor.interruption()
            return
        reasons = [part.reason for part in report.parts] if report.failure is None else [report.failure]
        failures = 0 if len(self.pairs) > before else task.failures + division.weight(reasons)
        if reasons:
            self._fruitless += max(0, failures - task.failures)
            hopeless = failures > division.failures_allowed(self._fruitless)
            if hopeless or not task.can_shrink(task.cell.center, task.cell.radius):
                self._give_up(task, reasons[0])
                return
        for reason in reasons:
            count(f"divisions because {reason.value}")
            log.debug("the cell is divided, because %s", reason.value)
        if reasons or report.bound < np.inf:
            children = division.children(self.request, task, replace(report, pairs=[]), failures)
            self.job.monitor.searched -= sum(child.share for child in children)
            self._queue += children
