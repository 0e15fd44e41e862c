"""Cover a region with cells, best first, splitting those that one interpolant or shift cannot serve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpunep.approximation.cuts import refuse_known_cuts
from gpunep.approximation.interpolant import Unserved
from gpunep.distributed.space import narrow
from gpunep.methods.pairs import Outcome, Pair, key_of_last, merge
from gpunep.methods.request import Request
from gpunep.regions.cell import Cell

_DEEPEST = 60
_MOST_FAILURES = 3
_MOST_CELLS = 600
# A cell that fails at every size is split no further than this after its last gain.
_FRUITLESS = 6


@dataclass
class Report:
    """What came of a cell. With `unserved` it is split; with `failure` the search ends."""

    pairs: list[Pair] = field(default_factory=list)
    unserved: str = ""
    failure: str = ""
    unverified: str = ""


# serve(request, cell, bound, number of pairs found so far) looks for the pairs with keys up to the bound.
Server = Callable[[Request, Cell, float, int], Report]


def _prepared(cell: Cell) -> tuple[Cell, np.ndarray]:
    """The cell with its geometry computed, so that all ranks can take it from one, and points all over it."""
    return cell, np.r_[cell.boundary_points(128), cell.interior_points]


def _branch_point_beside(request: Request, cell: Cell) -> complex | None:
    """A branch point too close for the cell's size. The singularities of its interpolant would crowd the cell."""
    points = request.problem._singularities.points
    points = points[~cell.contains(points) | (cell.region._margin(points) <= 1e-9 * request.radius)]
    close = points[cell.distance(points) < 2e-3 * cell.radius].tolist()
    return request.comm.agree(close[0] if close else None)


def search_region(request: Request, serve: Server) -> Outcome:
    assert request.region is not None
    comm, log, outcome = request.comm, request.log, Outcome()
    root = comm.agree(_prepared(Cell(request.region)))[0]
    refuse_known_cuts(request.problem, root)
    queue: list[tuple[float, int, Cell]] = [(-np.inf, 0, root)]
    visited = failures = 0
    while queue:
        best, strikes, cell = queue.pop(min(range(len(queue)), key=lambda i: queue[i][0]))
        bound = key_of_last(request, outcome.pairs)
        if best > bound:
            break
        visited, log.cells = visited + 1, log.cells + 1
        point = _branch_point_beside(request, cell)
        # One on the boundary stays too close however small the cell.
        touching = point is not None and comm.agree(request.region.contains(point))
        if point is not None and cell.radius < (1e-4 if touching else 1e-9) * request.radius:
            outcome.unverified = (
                f"within {2 * cell.radius:.1g} of the branch point {narrow(point):.6g}, nothing was searched"
            )
            continue
        try:
            if point is not None:
                raise Unserved(f"the branch point {narrow(point):.6g} is too near")
            report = serve(request, cell, bound, len(outcome.pairs))
            tried = True
        except Unserved as error:
            report, tried = Report(unserved=str(error)), False
        before = len(outcome.pairs)
        outcome.pairs = merge(request, outcome.pairs, report.pairs)
        outcome.unverified = outcome.unverified or report.unverified
        if report.failure or ((queue or report.unserved) and request.interruption()):
            outcome.failure = report.failure or request.interruption()
            break
        if not report.unserved:
            continue
        strikes = 0 if len(outcome.pairs) > before else strikes + tried
        tiny = cell.radius < 1e-9 * abs(cell.center)
        if cell.depth >= _DEEPEST or strikes > _FRUITLESS or tiny or visited + len(queue) >= _MOST_CELLS:
            outcome.failure = outcome.failure or (
                f"the part of the region within {cell.radius:.2g} of {cell.center:.6g} could not be searched: "
                f"{report.unserved}; choose a smaller region, or one that leaves this part out"
            )
            failures += 1
            if failures == _MOST_FAILURES:
                break
            continue
        for half, points in comm.agree([_prepared(half) for half in cell.split()]):
            nearest = comm.agree(half.point_near(request.target))
            queue.append((float(request.key(np.r_[points, nearest]).min()), strikes, half))
    return outcome
