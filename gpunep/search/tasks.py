"""What the search asks of a method for one cell, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpunep.job.job import Job
from gpunep.job.pairs import Pair
from gpunep.regions.cell import Cell
from gpunep.regions.window import Window


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    cell: Cell
    whole: float  # the radius of the region or disc that it is part of
    best: float = -np.inf  # no point of the cell that is still to be searched has a better key
    above: float = -np.inf  # the points with a key below this are the business of other tasks
    extra: int = 0  # values to find beyond nev, since so many have come to nothing before
    promise: float = np.inf  # the best key of a Ritz value that its parent saw in it
    aim: complex | None = None  # where the shift should be, if the task's parent knows
    strikes: float = 0  # ancestors in a row that were tried and gained nothing
    root: bool = False  # whether the cell is a whole region or disc


@dataclass(frozen=True, kw_only=True)
class Part:
    """A window that a method leaves to a cell of its own."""

    window: Window
    cause: str = ""
    promise: float = np.inf
    aim: complex | None = None


@dataclass(frozen=True, kw_only=True)
class Report:
    """All of the cell with a key up to `bound` has been searched, but for the `parts`; with `unserved`, none of it."""

    pairs: list[Pair] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    bound: float = np.inf
    unserved: str = ""
    vertical: bool | None = None  # how to halve a cell that is unserved
    focus: Part | None = None  # or the window to cut out of it, because the cell is too large for what is in there
    cut: tuple[complex, complex] | None = None  # or a point and the direction of the cut along which to divide it
    interrupted: bool = False
    fitted: bool = True  # whether T was approximated in the cell
    tried: bool = True  # false if only the size of the cell stood in the way, so that it was not searched at all
    unverified: str = ""
    outlook: float = np.inf  # the key of the last eigenvalue, as far as the method could see beyond the cell


# serve(job, task, the pairs found so far, the key of the last of the best)
Server = Callable[[Job, Task, list[Pair], float], Report]
