"""What the witnesses of an iteration show, and the windows in which they show too little."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.job.pairs import overlapping
from gpunep.krylov.copies import Watch
from gpunep.krylov.selection import Choice, Selection
from gpunep.krylov.witness import Witness
from gpunep.regions.window import Window

# Within this share of its distance from the shift, a converged value blinds the witness; and so does a pole.
_BLIND, _ON_POLE = 1e-3, 1e-6
# Points of trouble share a window if they are closer than this share of the whole that is sought.
_LINKED = 0.15
_MOST_WINDOWS = 4
# A window is widened this often, by this factor, until the witness is content on its outline.
_WIDENINGS, _WIDENING = 7, 2.0


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Each start vector that misses an eigenvector is a chance of its own, so their digits add up.

    A witness cannot see copies of what its own vector or a later one has found; a fresh one must.
    """

    selection: Selection
    choice: Choice
    witnesses: list[Witness]
    first_shift: complex
    shift: complex
    unit: float  # of the witnesses' points
    typical: float  # the growth at an eigenvalue itself: one over the overlap of a random vector
    digits: float  # that are asked for
    copies: bool

    def _blinded(self, points: np.ndarray, mask: np.ndarray) -> np.ndarray:
        choice = self.choice
        mask = mask & choice.wanted & choice.converged
        return (np.abs(points[:, None] - choice.values[mask]) <= _BLIND * choice.distances[mask]).any(axis=1)

    def _on_pole(self, points: np.ndarray) -> np.ndarray:
        """Whether the pole's own Ritz value hides something there is for a closer look to tell."""
        values, distances = self.choice.values[self.choice.spurious], self.choice.distances[self.choice.spurious]
        smear = np.abs(values[:, None] - self.selection.poles).min(axis=1, initial=np.inf)
        return (np.abs(points[:, None] - values) <= np.maximum(_ON_POLE * distances, 3 * smear)).any(axis=1)

    def lacking(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The digits that each point lacks, and whether the present start vector is blind there."""
        total, order = np.zeros(len(points)), np.arange(len(self.choice.values))
        if not self.witnesses:  # the locked vectors of a warm start span everything
            return total, total > 0
        for witness in self.witnesses:
            total = total.clip(min=0)  # only the present witness shows progress before it is any evidence
            blind = self._blinded(points, order >= witness.position)
            asked = ~blind & (total < self.digits)
            total[asked] += np.log10(witness.growth(self._offsets(points[asked])) / self.typical)
        waived = self._blinded(points, ~self.choice.decisive if self.copies else order >= 0) | self._on_pole(points)
        waived &= ~np.isin(points, self._copy_points())
        return np.where(waived, 0, np.maximum(self.digits - total, 0)), blind

    def _offsets(self, points: np.ndarray) -> np.ndarray:
        return (points - self.first_shift) / self.unit

    def shortfall(self) -> tuple[float, Watch | None]:
        """The most digits that the present start vector can still supply, and what only a fresh one can."""
        points = self.points()
        lacking, blind = self.lacking(points)
        unseen = blind & (lacking > 0)
        watch = Watch(points=self._offsets(points[unseen]), digits=lacking[unseen], typical=self.typical)
        return float(lacking[~blind].max(initial=0)), watch if unseen.any() else None

    def _copy_points(self) -> np.ndarray:
        return self.choice.values[self.choice.decisive & self.copies]

    def points(self) -> np.ndarray:
        choice = self.choice
        unwanted = choice.values[~choice.wanted & ~choice.spurious & (choice.distances < 1e3 * self.unit)]
        return np.r_[self.selection.domain.probes(choice.bound, self.shift, unwanted), self._copy_points()]

    def _weak(self, points: np.ndarray) -> np.ndarray:
        lacking, blind = self.lacking(points)
        return points[(lacking > 0) & ~blind]

    def windows(self) -> list[tuple[Window, np.ndarray]]:
        """Boxes round what has not converged and where the witness is weak, each with those points."""
        domain, probes = self.selection.domain, self.points()
        trouble = np.r_[domain.cell.nearest(self.choice.values[self.choice.pending]), self._weak(probes)]
        sought = np.r_[probes, trouble]
        size = float(np.hypot(np.ptp(sought.real), np.ptp(sought.imag))) / 2 or domain.cell.radius
        found = []
        for points in clusters(trouble, size):
            margin = max(0.05 * (np.ptp(points.real) + np.ptp(points.imag)), _BLIND * size)
            for _ in range(_WIDENINGS):
                outline = domain.cell.nearest(Window.around(points, margin).outline(12))
                keys = domain.request.key(outline)
                outline = outline[(domain.above <= keys) & (keys <= self.choice.bound)]
                if not len(self._weak(outline[~Window.around(points, 0.99 * margin).contains(outline)])):
                    break
                margin *= _WIDENING
            found.append((Window.around(points, margin), points))
        return found


def clusters(points: np.ndarray, size: float) -> list[np.ndarray]:
    """The points in a few groups, for a part of the plane of this radius."""
    link = _LINKED * size
    while len(linked := overlapping(points, np.full(len(points), link / 2))) > _MOST_WINDOWS:
        link *= 1.5
    return [points[group] for group in linked]
