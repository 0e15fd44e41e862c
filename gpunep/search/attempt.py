"""A report on every task: cells are screened for cuts, and what a cell solver raises becomes a report here."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from gpunep.approximation.cuts import NotAnalytic, end_of_cut, line_of, refuse_known_cuts
from gpunep.backends.agreement import decision
from gpunep.completeness.poles import is_ordinary
from gpunep.core import branch_points
from gpunep.core.job import Job
from gpunep.core.pairs import Pair
from gpunep.core.reasons import BranchPointFound, CellFailure, Reason
from gpunep.core.reports import Failed, Halves, Report, Skipped
from gpunep.core.shifts import regular_point
from gpunep.core.status import Status
from gpunep.core.tasks import ZOOM, Task
from gpunep.distributed.space import narrow
from gpunep.errors import (
    CutError,
    LinearSolveError,
    NotFiniteError,
    SingularMatrixError,
    UnstableFactorsError,
    UserCodeError,
)
from gpunep.regions.cell import Cell
from gpunep.search.dispatch import Dispatcher

# The search closes in on a branch point that it touches up to this share of the first cell's radius.
# Each factor of ten costs about five cells.
_SHORT_OF_BRANCH_POINT = 1e-4


@decision
def _closes_in_on(task: Task, poles: np.ndarray) -> bool:
    return task.cell.radius < ZOOM * task.whole and bool((task.cell.distance(poles) <= task.cell.radius).any())


class Attempts:
    """It raises only for bad input: a cut in the user's region, or a T that is nowhere finite, regular or analytic."""

    def __init__(self, job: Job, dispatcher: Dispatcher) -> None:
        self._job = job
        self._dispatcher = dispatcher
        self._divides_along_cuts = job.request.region is None
        self._regular = False  # whether T is known to be finite and regular somewhere
        self._branch_points = job.T.singularities.points
        self._are_genuine = job.T.costly  # while the cut of a function's tree may cancel

    def screened(self, task: Task) -> Report | None:
        """The report on a cell that a cut or a branch point keeps from being solved."""
        try:
            if task.root or self._divides_along_cuts:
                refuse_known_cuts(self._job.T, task.cell.inset)
        except CutError as error:
            if not self._divides_along_cuts:
                raise
            return self._round_cut(task, error)
        return self._round_branch_point(task, crossed=task.cell.flat and self._are_genuine)

    def __call__(self, task: Task, found: list[Pair]) -> Report:
        self._job.monitor.cells += 1
        try:
            if not self._dispatcher.is_ready(task) and (report := self.screened(task)) is not None:
                return report
            report = self._dispatcher(task, found)
            self._regular = True
            return report
        except CellFailure as error:
            return Failed(reason=error.reason, division=Halves(error.vertical))
        except BranchPointFound as found:
            self._branch_points = np.r_[self._branch_points, found.point]
            self._are_genuine = True
            return self._round_branch_point(task, crossed=True) or Failed(reason=Reason.DEGREE)
        except NotFiniteError:
            if not self._regular:
                raise
            return Failed(reason=Reason.NOT_FINITE)
        except (NotAnalytic, CutError) as error:
            if isinstance(error, CutError) and self._divides_along_cuts:
                return self._round_cut(task, error)
            # At the scale of its rounding errors, no function is analytic or continuous.
            if task.cell.radius > ZOOM * task.whole:
                raise
            return Failed(reason=Reason.NOISE)
        except LinearSolveError as error:
            # A solver that is unstable everywhere raises its error again, when a regular shift is sought.
            if not (task.at_pole or isinstance(error, SingularMatrixError | UnstableFactorsError)):
                raise
            return self._singular(task)

    def _round_cut(self, task: Task, cut: CutError) -> Report:
        """First the branch point is cut out, if the cell holds it, and then the parts are divided along the cut."""
        job = self._job
        report = self._round_branch_point(task, crossed=True)
        if report is None and not job.T.singularities.complete:
            end = end_of_cut(job.plane.within(task.cell).T, task.cell.inset, cut.place, cut.direction)
            if end is not None:
                self._branch_points = np.r_[self._branch_points, end]
                report = self._round_branch_point(task, crossed=True)
        return report or Failed(reason=Reason.CUT, division=line_of(cut, job.T.singularities.points, task.cell))

    def _swamped(self, cell: Cell) -> Skipped:
        reason = f"within {cell.radius:.1g} of {narrow(cell.center):.6g}, a pole makes T singular to working precision"
        with suppress(NotFiniteError, UserCodeError):
            if is_ordinary(self._job.plane, cell.center, cell.radius):
                return Skipped(reason=reason, status=Status.CONVERGED)
        return Skipped(reason=reason)

    def at_pole(self, task: Task) -> Skipped | None:
        """The report on a cell that is given up as singular, if it has closed in on a pole by whichever way."""
        poles = np.array(self._job.T.singularities.poles, complex)
        return self._swamped(task.cell) if _closes_in_on(task, poles) else None

    def _singular(self, task: Task) -> Report:
        """Rounding can make T singular in a cell that is too large, too small or badly placed."""
        cell = task.cell
        if task.at_pole:
            return self._swamped(cell)
        if not self._regular:
            # This raises if T is singular everywhere.
            regular_point(self._job.plane.solver, cell.center if task.aim is None else task.aim, cell.radius)
            self._regular = True
        return Failed(reason=Reason.SINGULAR)

    def _round_branch_point(self, task: Task, crossed: bool = False) -> Report | None:
        cell = task.cell
        if not len(self._branch_points):
            return None
        points = branch_points.in_the_way(self._branch_points, cell, branch_points.TOO_NEAR, crossed)
        if not points:
            return None
        touched = branch_points.in_the_way(np.array(points[:1]), cell, 1e-9 * task.whole / cell.radius, crossed=True)
        if touched and cell.radius < _SHORT_OF_BRANCH_POINT * task.whole:
            where = f"within {2 * cell.radius:.1g} of the branch point {narrow(points[0]):.6g}"
            return Skipped(reason=f"{where}, nothing was searched")
        return Failed(reason=Reason.BRANCH_POINT, division=branch_points.part_around(points[0], cell))
