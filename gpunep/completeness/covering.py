"""Cover a set with discs on each of which the filter of a start vector is large, or find where that fails.

The filter vanishes at its roots, so each root in the set has a hole round it. Inside a hole the distance from its root
counts as the hole's radius. What a hole may hide is the business of the next start vector.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunep.completeness.selection import HOLE, Choice, Selection
from gpunep.completeness.wanted import Tiles, WantedSet
from gpunep.core import poles
from gpunep.krylov.filter import Rational

# In digits: a tile whose bound is this near to the value at its centre is not divided, and the least value of the
# filter is sought to within the second. They change the work, and not what is shown.
_TIGHT, _ROUGH = 0.1, 0.3
# Beyond so many tiles at one level, or so many levels, the tiles that are left count as not covered.
_MOST_TILES, _MOST_LEVELS = 512, 30


@dataclass(frozen=True)
class Holes:
    centers: np.ndarray
    radii: np.ndarray

    def __len__(self) -> int:
        return len(self.centers)

    def __getitem__(self, chosen: np.ndarray) -> Holes:
        return Holes(self.centers[chosen], self.radii[chosen])

    def hold(self, points: np.ndarray) -> np.ndarray:
        return (np.abs(points[:, None] - self.centers) <= self.radii).any(axis=1)

    def tiles(self, flat: bool) -> Tiles:
        return Tiles(self.centers.real + 0j, self.radii + 0j) if flat else Tiles(self.centers, self.radii * (1 + 1j))


NO_HOLES = Holes(np.zeros(0, complex), np.zeros(0))


def with_holes(
    function: Rational, position: int, selection: Selection, choice: Choice, shift: complex, multiplicities: bool
) -> tuple[Rational, Holes, np.ndarray]:
    """The filter with its holes, those that a further start vector has to cover, and its discarded roots at poles.

    Its first roots are the Ritz values from `position` on, and the others have been discarded. No start vector is
    owed to the holes round poles, round the last eigenvalue, or without `multiplicities` round any eigenvalue.
    """
    roots = function.roots
    present = len(choice.values) - position
    discarded = roots[present:]
    zones = Holes(selection.poles, selection.pole_zones(np.abs(selection.poles - shift)))
    at_pole = np.r_[choice.spurious[position:], zones.hold(discarded)]
    to_poles = np.abs(roots[:, None] - selection.poles).min(axis=1, initial=np.inf)
    distances = np.abs(roots - shift)
    radii = np.where(at_pole, poles.holes(to_poles, distances), HOLE * distances)

    owed = choice.decisive & multiplicities
    excused = Holes(choice.values, HOLE * choice.distances)[choice.found & ~owed]
    explained = at_pole | np.r_[choice.wanted[position:], excused.hold(discarded)]
    inside = replace(selection.within, bound=choice.bound).meets(roots, np.zeros(len(roots)))[0]
    stray = (inside & ~explained)[present:]
    holes = Holes(roots, radii)[np.r_[owed[position:], stray]]
    return replace(function, holes=radii * (inside | explained)), holes, discarded[at_pole[present:]]


def uncovered(
    function: Rational, wanted: WantedSet, tiles: Tiles, needed: float, *, everywhere: bool = False
) -> tuple[float, np.ndarray]:
    """The most digits that the filter lacks on the wanted part of the tiles, and points at which it lacks some.

    A tile is done if it misses the set or if the lower bound on it suffices, and is divided otherwise. Unless the
    points are sought `everywhere`, the tiles that cannot be the worst are dropped too.
    """
    least = needed
    weak = [np.zeros(0, complex)]
    for level in range(_MOST_LEVELS):
        at_centers, lower = function.on_discs(tiles.centers, tiles.radii)
        lacking = lower < (needed if everywhere or least == needed else least - _ROUGH)
        if not lacking.any():
            break
        tiles, at_centers, lower = tiles[lacking], at_centers[lacking], lower[lacking]
        meeting, inside = wanted.meets(tiles.centers, tiles.radii)
        final = inside & (at_centers - lower <= _TIGHT)
        if meeting.sum() > _MOST_TILES or level == _MOST_LEVELS - 1:
            final = meeting
        failing = final | (inside & (at_centers < needed))
        least = min(least, np.where(final, lower, at_centers)[failing].min(initial=needed))
        weak.append(tiles.centers[failing])
        going = meeting & ~(failing if everywhere else final)
        if not going.any():
            break
        tiles = tiles[going].divided()
    return float(needed - least), np.concatenate(weak)
