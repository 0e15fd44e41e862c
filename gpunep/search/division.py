"""How a cell that was not covered whole is divided, and when that is given up."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.core.reasons import Reason
from gpunep.core.reports import Covered, Failed, Halves
from gpunep.core.request import Request
from gpunep.core.tasks import Origin, Part, Task
from gpunep.regions.cell import Cell
from gpunep.regions.window import Line, Window

# Eigenvalues accumulate at a pole if so many lie near it, and no fewer than in a ring three times as wide.
_ACCUMULATION = 40
# A subdivision that gains no eigenvalue counts as one failure. It counts for less if small cells are sure to cure it.
_WEIGHTS = {
    Reason.RANGE: 0.1,
    Reason.DEGREE: 0.1,
    Reason.BRANCH_POINT: 0.1,
    Reason.RESOLUTION: 0.1,
    Reason.SLOW: 0.4,
    Reason.CROWDED: 0.4,
}


def weight(reasons: list[Reason]) -> float:
    return max((_WEIGHTS.get(reason, 1.0) for reason in reasons), default=1.0)


def failures_allowed(fruitless: float) -> int:
    """How often in a row a cell may be divided without a gain, once so many cells have had none.

    Six halvings isolate a trouble of a tenth of the size. A whole area that fails must not cost 2⁶ cells many times.
    """
    return 6 if fruitless < 40 else 3 if fruitless < 150 else 0


@decision
def with_keys(request: Request, tasks: list[Task]) -> list[Task]:
    """The tasks with their best keys, without those that other tasks cover."""
    ranked = []
    for task in tasks:
        cell = task.cell
        points = np.r_[cell.boundary_points(128), cell.interior_points]
        keys = request.key(points)
        if request.focus is not None:
            best = float(cell.distance(np.array([request.focus]))[0]) * (1 - 1e-3)  # an arc's nearest point is inexact
        else:  # between the points the key may be better still
            best = float(keys.min() - np.ptp(keys) / 4)
        if keys.max() * (1 + 1e-3) > task.above and not any(box.contains(points).all() for box in task.elsewhere):
            ranked.append(replace(task, best=max(best, task.above, task.best)))
    return ranked


def _with_shares(task: Task, tasks: list[Task], whole: bool) -> list[Task]:
    """Each task gets the share of its parent that its box has. If they are `whole`, they get all of it together."""

    def area(cell: Cell) -> float:
        left, right, low, high = cell.bounds
        return float((right - left) / task.cell.radius * (1 if cell.flat else (high - low) / task.cell.radius))

    areas = [area(child.cell) for child in tasks]
    total = (sum(areas) if whole else max(sum(areas), area(task.cell))) or 1.0
    return [replace(child, share=task.share * own / total) for child, own in zip(tasks, areas, strict=True)]


@decision
def children(request: Request, task: Task, report: Covered | Failed, failures: float) -> list[Task]:
    """The tasks for all that the report leaves open."""
    origin = Origin.PART if task.root else task.origin
    child = replace(task, failures=failures, aim=None, estimate=np.inf, origin=origin)
    if isinstance(report, Failed):
        return _with_shares(task, with_keys(request, _divided(child, report)), whole=True)
    return _with_shares(task, with_keys(request, _left_open(request, task, child, report)), whole=False)


def _divided(child: Task, report: Failed) -> list[Task]:
    cell = child.cell
    match report.division:
        case Line() as cut:
            return [replace(child, cell=side) for side in cell.beside(cut)]
        case Part() as core:
            overlapping = Window.around(np.array(core.window.vertices), 0.02 * np.ptp(core.window.bounds[:2]))
            inner = [replace(child, cell=c, aim=core.aim, estimate=core.estimate) for c in cell.parts([overlapping])]
            return inner + [replace(child, cell=c) for c in cell.without(core.window)]
        case Halves(vertical):
            # If the iteration was slow with the shift at the target, each half takes its own centre.
            slow = report.reason is Reason.SLOW
            return [replace(child, cell=c, aim=c.center if slow else None) for c in cell.halves(vertical)]


def _left_open(request: Request, task: Task, child: Task, report: Covered) -> list[Task]:
    tasks = []
    for part in report.parts:
        origin = Origin.SECOND_LOOK if part.reason is Reason.CLUSTER else Origin.PART
        own = replace(child, aim=part.aim, estimate=part.estimate, origin=origin)
        own = replace(own, at_pole=task.at_pole or part.reason is Reason.POLE)
        tasks += [replace(own, cell=smaller) for smaller in task.cell.parts([part.window])]
    if report.bound < np.inf:  # the rest is needed only if a value below the bound proves spurious
        # The windows of a crowded cell abut, and no filter could show that their seams are left out.
        windows = [part.window for part in report.parts if part.reason is not Reason.CROWDED]
        rest = replace(child, best=report.bound, aim=task.aim, above=max(task.above, report.settled))
        rest = replace(rest, elsewhere=(*task.elsewhere, *windows))
        # The new task would find the same spurious values again, so it asks for more than nev.
        if request.focus is None or child.failures > task.failures:
            rest = replace(rest, extra=2 * task.extra + (request.nev or 1))
        tasks.append(rest)
    return tasks


@decision
def pieces(request: Request, task: Task, count: int) -> list[Task]:
    """The cell, with its largest part halved until there are so many."""
    cells = [task.cell]
    for _ in range(count - 1):
        cells.sort(key=lambda cell: cell.radius)
        cells += cells.pop().halves()
    tasks = [replace(task, cell=cell, origin=Origin.PART) for cell in cells]
    return _with_shares(task, with_keys(request, tasks), whole=True)


@decision
def accumulation(poles: np.ndarray, cell: Cell, found: np.ndarray) -> tuple[complex, int] | None:
    """A pole in the cell towards which the eigenvalues found so far grow denser, and how many are near it."""
    for pole in poles[cell.distance(poles) == 0].tolist():
        near, around = (np.count_nonzero(np.abs(found - pole) <= radii * cell.radius) for radii in (4, 16))
        if near >= _ACCUMULATION and near >= around - near > 0:
            return pole, int(around)
    return None
