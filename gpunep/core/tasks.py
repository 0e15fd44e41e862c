"""What the search asks of a cell solver."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from gpunep.core.pairs import EPS
from gpunep.core.reasons import Reason
from gpunep.regions.cell import Cell
from gpunep.regions.window import Window

# One level of zooming gains at most this, so that a fit at one scale sees what the next coarser one could not.
ZOOM = 1e-3
# A cell smaller than this share of its distance from zero has too few floating-point numbers to fit T on.
_SMALLEST = 1e-11
# After so many failed subdivisions in a row, there is no further zoom.
_MOST_ZOOMS = 4


class Origin(Enum):
    ROOT = auto()  # the cell is a whole region or disc
    PART = auto()  # it is a part of another that was not covered
    SECOND_LOOK = auto()  # what its parent has found in it may not be all


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    # Where to look.
    cell: Cell
    whole: float  # the radius of the region or disc that it is part of
    best: float = -np.inf  # no point of the cell that is still to be searched has a better key
    above: float = -np.inf  # the points with a key below this are the business of other tasks
    elsewhere: tuple[Window, ...] = ()  # and so are these windows
    # How it came about.
    origin: Origin = Origin.PART
    at_pole: bool = False  # whether it comes of a closer look at a pole
    failures: float = 0  # the subdivisions in a row that led to it and gained no eigenvalue
    # Advice, which changes only the work.
    extra: int = 0  # values to find beyond nev, since so many have proved spurious before
    estimate: float = np.inf  # of the best sort key in it, from the Ritz values of its parent
    aim: complex | None = None  # where the shift should be, if its parent knows
    share: float = 1.0  # of the region, for a progress bar

    @property
    def root(self) -> bool:
        return self.origin is Origin.ROOT

    def can_shrink(self, center: complex, radius: float) -> bool:
        return radius >= max(EPS**2 * self.whole, _SMALLEST * abs(center))

    @property
    def may_zoom(self) -> bool:
        return self.failures < _MOST_ZOOMS and self.can_shrink(self.cell.center, ZOOM * self.cell.radius)


@dataclass(frozen=True, kw_only=True)
class Part:
    """A window that is left to a cell of its own, with the `estimate` and the `aim` for that task."""

    window: Window
    reason: Reason
    estimate: float = np.inf
    aim: complex | None = None
    shadow: Window | None = None  # what the iteration leaves out for it, if that reaches into the other parts
