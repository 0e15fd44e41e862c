"""How a cell that was not served whole is divided, and when that is given up."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.job.pairs import EPS
from gpunep.job.request import Request
from gpunep.krylov.iteration import STALL
from gpunep.regions.cell import Cell
from gpunep.regions.window import Window
from gpunep.search.tasks import Report, Task

# One level of zooming gains at most this, so that a fit at one scale sees what the next coarser one could not.
ZOOM = 1e-3
# A cell smaller than this share of its distance from zero has too few floating-point numbers to fit T on.
_SMALLEST = 1e-11
# A branch point nearer than this, in radii, would crowd the cell with the poles of its interpolant.
_BESIDE_BRANCH_POINT = 2e-3
# What is cut out round it, in radii: the rest then needs a degree of 30 to 40.
_ROUND_BRANCH_POINT = 0.03
# Eigenvalues accumulate at a pole if so many lie near it, and no fewer than in a ring three times as wide.
_ACCUMULATION = 40


def can_shrink(task: Task, center: complex, radius: float) -> bool:
    return radius >= max(EPS**2 * task.whole, _SMALLEST * abs(center))


def strike(causes: list[str], tried: bool) -> float:
    """What a division without a gain counts for. Size cures slowness in the end, and maybe nothing else."""
    return 0.1 if not tried else 0.4 if causes and all(cause == STALL for cause in causes) else 1.0


def strikes_allowed(fruitless: float) -> int:
    """How often in a row a cell may be divided without a gain, once so many cells have had none.

    Six halvings isolate a trouble of a tenth of the size. A whole area that fails must not cost 2⁶ cells many times.
    """
    return 6 if fruitless < 40 else 3 if fruitless < 150 else 0


@decision
def with_keys(request: Request, tasks: list[Task]) -> list[Task]:
    """The tasks with their best keys, without those that other tasks cover."""
    ranked = []
    for task in tasks:
        cell, focus = task.cell, request.focus
        points = np.r_[cell.boundary_points(128), cell.interior_points]
        keys = request.key(points)
        if focus is not None:
            best = float(cell.distance(np.array([focus]))[0]) * (1 - 1e-3)  # an arc's nearest point is not exact
        else:  # between the points the key may be better still
            best = float(keys.min() - np.ptp(keys) / 4)
        if keys.max() * (1 + 1e-3) > task.above:
            ranked.append(replace(task, best=max(best, task.above, task.best)))
    return ranked


@decision
def children(request: Request, task: Task, report: Report, strikes: float) -> list[Task]:
    """The tasks for all that the report leaves open."""
    cell, child = task.cell, replace(task, strikes=strikes, aim=None, promise=np.inf, root=False)
    if (core := report.focus) is not None:
        overlapping = Window.around(np.array(core.window.vertices), 0.02 * np.ptp(core.window.bounds[:2]))
        inner = [replace(child, cell=c, aim=core.aim, promise=core.promise) for c in cell.parts([overlapping])]
        return with_keys(request, inner + [replace(child, cell=c) for c in cell.without(core.window)])
    if report.unserved:
        # A shift at the target has had its chance if the iteration was slow.
        halves = cell.halves(report.vertical)
        return with_keys(
            request, [replace(child, cell=c, aim=c.center if report.unserved == STALL else None) for c in halves]
        )
    tasks = [
        replace(child, cell=c, aim=part.aim, promise=part.promise)
        for part in report.parts
        for c in cell.parts([part.window])
    ]
    if report.bound < np.inf:  # the rest is needed only if some of what was counted comes to nothing
        rest = replace(task, best=report.bound, promise=np.inf, strikes=strikes, root=False)
        more = 2 * task.extra + (request.nev or 1)
        # Where the bound cannot be moved past what came to nothing, asking for more gets past it.
        rest = rest if request.focus is None else replace(rest, above=report.bound)
        tasks.append(replace(rest, extra=more) if request.focus is None or strikes > task.strikes else rest)
    return with_keys(request, tasks)


@decision
def pieces(request: Request, task: Task, count: int) -> list[Task]:
    """The cell, with its largest part halved until there are so many."""
    cells = [task.cell]
    for _ in range(count - 1):
        cells.sort(key=lambda cell: cell.radius)
        cells += cells.pop().halves()
    return with_keys(request, [replace(task, cell=cell, root=False) for cell in cells])


@decision
def beside_cut(request: Request, task: Task, place: complex, direction: complex) -> list[Task]:
    """A straight cut takes one division. Each further one is a strike, so that a curved one is given up."""
    child = replace(task, strikes=task.strikes + 1, aim=None, promise=np.inf, root=False)
    return with_keys(request, [replace(child, cell=side) for side in task.cell.beside(place, direction)])


@decision
def branch_point_beside(points: np.ndarray, cell: Cell, crossed: bool) -> tuple[complex, float, Window] | None:
    """A branch point in the way, its distance from the cell, and the window to cut out round it.

    One inside is harmless unless the cell is `crossed` by a cut, since its cut then cancels.
    """
    edge, inside = np.abs(points - cell.nearest_on_boundary(points)) / cell.radius, cell.contains(points)
    close = np.flatnonzero(np.where(inside, crossed | (edge <= 1e-9), edge < _BESIDE_BRANCH_POINT))
    if not len(close):
        return None
    point = complex(points[close[0]])
    return point, float(cell.distance(points)[close[0]]), Window.around(point, _ROUND_BRANCH_POINT * cell.radius)


@decision
def accumulation(poles: np.ndarray, cell: Cell, found: np.ndarray) -> tuple[complex, int] | None:
    """A pole in the cell towards which the eigenvalues found so far grow denser, and how many are near it."""
    for pole in poles[cell.distance(poles) == 0].tolist():
        near, around = (np.count_nonzero(np.abs(found - pole) <= radii * cell.radius) for radii in (4, 16))
        if near >= _ACCUMULATION and near >= around - near > 0:
            return pole, int(around)
    return None
