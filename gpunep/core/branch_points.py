"""The window round a branch point, which gets a cell of its own.

The poles of an approximation crowd towards a branch point. So the degree grows as a cell nears one, and the filter is
slow to grow beside it. Both are cured by cutting the same window out of the cell. If the point is `TOO_NEAR`, that is
done before T is approximated. If it is only `NEAR`, one approximation serves the rest of the cell.
"""

from __future__ import annotations

import math

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.core.pairs import EPS
from gpunep.core.reasons import Reason
from gpunep.core.tasks import Part
from gpunep.regions.cell import Cell
from gpunep.regions.window import Window

# In radii of the cell. From the first distance on, the default degree suffices. The second was tuned on `gun`.
TOO_NEAR, NEAR = 2e-3, 0.02
# Half the width of the window, in radii. It was tuned on `gun`, and leaves a degree of about 30 to the rest.
_WINDOW = 0.09


@decision
def in_the_way(points: np.ndarray, cell: Cell, near: float, crossed: bool = False) -> list[complex]:
    """The branch points on the boundary, or outside within `near` radii of it.

    One inside counts only if the cell is `crossed` by a cut. Otherwise its cut cancels, as that of cos(sqrt(z)) does.
    """
    to_edge = np.abs(points - cell.nearest_on_boundary(points))
    on_edge = to_edge <= 1e-9 * cell.radius + 100 * EPS * np.abs(points)
    return points[np.where(cell.contains(points), crossed | on_edge, to_edge < near * cell.radius)].tolist()


@decision
def part_around(point: complex, cell: Cell) -> Part:
    """The window, with a shift for it.

    The poles are spaced geometrically, so the shift is at the geometric mean of the least and the largest distance.
    """
    margin = _WINDOW * cell.radius
    window = Window.around(point, margin)
    distance = float(cell.distance(np.array([point]))[0])
    corners = cell.parts([window])
    if not corners or distance < TOO_NEAR * cell.radius:
        return Part(window=window, reason=Reason.BRANCH_POINT)
    way = corners[0].center - point
    aim = point + way * math.sqrt(distance * margin) / (abs(way) or 1.0)
    return Part(window=window, reason=Reason.BRANCH_POINT, aim=aim)
