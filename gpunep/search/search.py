"""Cover a part of the plane with cells, best first, dividing those that one interpolant or shift cannot serve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunep.approximation.cuts import end_of_cut, refuse_known_cuts
from gpunep.approximation.interpolant import Unserved
from gpunep.backends.agreement import decision
from gpunep.backends.meter import count
from gpunep.distributed.space import narrow
from gpunep.errors import CutError, NotFiniteError, SingularMatrixError
from gpunep.job.job import Job
from gpunep.job.pairs import Outcome, Pair, key_of_last, merge, values_of
from gpunep.job.shifts import regular_point
from gpunep.regions import Region
from gpunep.regions.cell import Cell
from gpunep.regions.window import Window
from gpunep.search import division
from gpunep.search.dispatch import Dispatcher
from gpunep.search.tasks import Part, Report, Server, Task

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


class Search:
    """The pairs, and the tasks that are open. A part that fails is noted, and costs nothing that lies elsewhere."""

    def __init__(self, job: Job, serve: Server) -> None:
        self.job, self._dispatcher, self.request = job, Dispatcher(job, serve), job.request
        self.pairs: list[Pair] = []
        self.queue: list[Task] = []
        self.outlook = np.inf
        self._failures: list[tuple[float, str]] = []  # each with the best key of its part
        self._gaps: list[tuple[float, str]] = []  # likewise, for what only keeps the list from being complete
        self._fruitless, self._regular = 0.0, False
        self._branch_points = job.T.singularities.points
        self.interruption = ""

    @property
    def failures(self) -> int:
        return len(self._failures)

    def bound(self) -> float:
        """A task matters if its best key is below this."""
        key, error = key_of_last(self.request, self.pairs)
        return key - error

    def outcome(self, failure: str = "") -> Outcome:
        bound = self.bound() if self._failures or self._gaps else np.inf
        failures, gaps = ([text for best, text in notes if best < bound] for notes in (self._failures, self._gaps))
        return Outcome(
            pairs=self.pairs,
            failure=self.interruption or next(iter(failures), failure),
            unverified=next(iter(gaps), ""),
        )

    def cover(self, task: Task, report: Report | None = None) -> None:
        """Work off this task and all that come of it, as far as they matter. Its report may be known."""
        pieces = self.job.remembered("pieces", self._pieces) if report is None and task.root else 1
        if pieces > 1:
            refuse_known_cuts(self.job.T, task.cell)
            self.queue += division.pieces(self.request, task, pieces)
        else:
            self._absorb(task, report or self.attempt(task))
        while not self.interruption and (tasks := self._next_tasks()):
            self.interruption = self.job.interruption()
            tasks = [] if self.interruption else [task for task in tasks if not self._at_accumulation(task)]
            if len(tasks) > 1:
                self._dispatcher.prepare([task for task in tasks if self._screened(task) is None], self.pairs)
            for task in tasks:
                if self._dispatcher.is_ready(task) or len(tasks) == 1 or not self.job.interruption():
                    self._absorb(task, self.attempt(task))
                else:
                    self.interruption = self.job.interruption()

    def _pieces(self) -> int:
        groups = self._dispatcher.groups
        return _PIECES_A_GROUP * groups if groups > 1 and self.request.nev is None else 1

    def _next_tasks(self) -> list[Task]:
        """The most urgent that matter: one for each group or, if all will be needed, all."""
        bound, groups = self.bound() if self.queue else np.inf, self._dispatcher.groups
        tasks = sorted((task for task in self.queue if task.best < bound), key=self._urgency)
        tasks = tasks if groups > 1 and self.request.nev is None else tasks[:groups]
        self.queue = [task for task in self.queue if task not in tasks]
        return tasks

    def _urgency(self, task: Task) -> tuple[float, float]:
        """If all are wanted, large cells go first: what they find tells how to treat the small ones.

        Otherwise those go first in which Ritz values were seen, since a true bound spares the others most work.
        """
        if self.request.nev is None:
            return -task.cell.radius, task.best
        return task.promise, task.best

    def _fail(self, task: Task, cause: str) -> None:
        where = f"within {task.cell.radius:.2g} of {narrow(task.cell.center):.6g}"
        advice = "" if self.request.region is None else "; choose a region that leaves this part out"
        self._failures.append((task.best, f"the part {where} could not be searched: {cause}{advice}"))

    def _at_accumulation(self, task: Task) -> bool:
        poles = np.array([*self.job.T.singularities.poles, *self.job.log.poles], complex)
        found = division.accumulation(poles, task.cell, values_of(self.pairs)) if len(poles) else None
        if found is None or self.job.T.rank_at(found[0]) <= _ENDLESS * found[1]:
            return False
        self._fail(task, f"eigenvalues accumulate at the pole {narrow(found[0]):.6g}")
        return True

    def _screened(self, task: Task) -> Report | None:
        """The report on a cell that a cut or a branch point keeps from being served."""
        try:
            if task.root or self.request.region is None:
                refuse_known_cuts(self.job.T, task.cell)
        except CutError as error:
            return self._round_cut(task, error)
        return self._keep_off_branch_points(task)

    def attempt(self, task: Task) -> Report:
        self.job.log.cells += 1
        try:
            if not self._dispatcher.is_ready(task) and (report := self._screened(task)) is not None:
                return report
            report = self._dispatcher(task, self.pairs)
            self._regular = True
            return report
        except Unserved as error:
            return Report(unserved=str(error), vertical=error.vertical, tried=not error.curable, fitted=False)
        except NotFiniteError as error:
            if not self._regular:
                raise
            return Report(unserved=str(error), fitted=False)
        except SingularMatrixError:
            return self._singular(task)
        except CutError as error:
            return self._round_cut(task, error)

    def _round_cut(self, task: Task, cut: CutError) -> Report:
        """First the branch point is cut out, if the cell holds it, and then the parts are divided along the cut."""
        if self.request.region is not None:
            raise cut
        report = self._keep_off_branch_points(task, crossed=True)
        if report is None and not self.job.T.singularities.complete:
            end = end_of_cut(self.job.within(task.cell).T, task.cell, cut.place, cut.direction)
            if end is not None:
                self._branch_points = np.r_[self._branch_points, end]
                report = self._keep_off_branch_points(task, crossed=True)
        return report or Report(
            unserved="a branch cut runs through it", cut=(cut.place, cut.direction), tried=False, fitted=False
        )

    def _singular(self, task: Task) -> Report:
        """Rounding can make T singular in a cell that is too large, too small or badly placed."""
        cell, focus = task.cell, None
        if not self._regular:
            center = cell.center if task.aim is None else task.aim
            distance = abs(regular_point(self.job, center, cell.radius) - center)
            focus, self._regular = (
                Part(window=Window.around(center, 3 * distance)) if distance < 0.1 * cell.radius else None,
                True,
            )
        return Report(unserved="T is singular to working precision all over it", focus=focus)

    def _keep_off_branch_points(self, task: Task, crossed: bool = False) -> Report | None:
        points, radius = self._branch_points, task.cell.radius
        beside = division.branch_point_beside(points, task.cell, crossed) if len(points) else None
        if beside is None:
            return None
        point, distance, window = beside
        if distance <= 1e-9 * task.whole and radius < _SHORT_OF_BRANCH_POINT * task.whole:
            gap = f"within {2 * radius:.1g} of the branch point {narrow(point):.6g}, nothing was searched"
            return Report(unverified=gap, tried=False, fitted=False)
        return Report(unserved="a branch point is too near", focus=Part(window=window), tried=False, fitted=False)

    def _absorb(self, task: Task, report: Report) -> None:
        before, self.pairs = len(self.pairs), merge(self.pairs, report.pairs)
        self.outlook = min(self.outlook, report.outlook)
        if report.unverified:
            self._gaps.append((task.best, report.unverified))
        if report.interrupted:
            self.interruption = self.job.interruption()
            return
        causes = [report.unserved] if report.unserved else [part.cause for part in report.parts]
        strikes = 0 if len(self.pairs) > before else task.strikes + division.strike(causes, report.tried)
        self._fruitless += max(0, strikes - task.strikes) * bool(causes)
        if causes and (
            strikes > division.strikes_allowed(self._fruitless)
            or not division.can_shrink(task, task.cell.center, task.cell.radius)
        ):
            self._fail(task, causes[0])
            return
        for cause in causes:
            count(f"divisions because {cause}")
        if report.cut is not None:
            self.queue += division.beside_cut(self.request, task, *report.cut)
        elif causes or report.bound < np.inf:
            self.queue += division.children(self.request, task, replace(report, pairs=[]), strikes)
