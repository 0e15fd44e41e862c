"""What a cell solver answers: one of four reports, each of which accounts for the whole cell."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from gpunep.core.gaps import Gap
from gpunep.core.pairs import Pair
from gpunep.core.reasons import Reason
from gpunep.core.status import Status
from gpunep.core.tasks import Part
from gpunep.regions.window import Line


@dataclass(frozen=True, kw_only=True)
class Covered:
    """All of the cell with a key up to `bound` is covered, but for the `parts` and the `gaps`."""

    pairs: list[Pair] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)  # which smaller cells have to cover
    gaps: list[Gap] = field(default_factory=list)  # which no smaller cell could cover either
    bound: float = np.inf
    settled: float = -np.inf  # below this key, the cell needs no second search even if the last value proves spurious
    estimate: float = np.inf  # of the sort key of the last eigenvalue, as far as the method could see beyond the cell


@dataclass(frozen=True)
class Halves:
    vertical: bool | None = None  # whether the line between them is so; by default it crosses the longer side


@dataclass(frozen=True, kw_only=True)
class Failed:
    """None of the cell is covered. It is halved, or a window is cut out of it, or it is divided along a branch cut."""

    reason: Reason
    division: Halves | Part | Line = Halves()
    pairs: list[Pair] = field(default_factory=list)
    estimate: float = np.inf


@dataclass(frozen=True, kw_only=True)
class Skipped:
    """The cell cannot be searched, and neither could a smaller one."""

    reason: str
    status: Status = Status.INCOMPLETE  # of the gap that it leaves
    pairs: list[Pair] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Interrupted:
    """The solve has to end, and the cell stays open."""

    pairs: list[Pair] = field(default_factory=list)


Report = Covered | Failed | Skipped | Interrupted
