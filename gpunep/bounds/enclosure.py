"""The bounded parts of a region that hold all its eigenvalues.

The bounds are those of a right half-plane. For another direction they are taken of T(turn · w), and turned back.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.backends.meter import log
from gpunep.bounds.form import NoBound, form_of
from gpunep.bounds.numerical_range import NumericalRange
from gpunep.bounds.radius import Radius
from gpunep.bounds.small_gain import APEX, UNDERFLOW, SmallGain
from gpunep.core.job import Job
from gpunep.core.tasks import ZOOM
from gpunep.problems import SplitForm
from gpunep.regions import Polygon, Region
from gpunep.regions.boxes import Sides
from gpunep.regions.extent import TURNS, clipped, sides_of, square, turned

# All eigenvalues of a job's T in a bounded region, and their errors. It raises NoBound if it cannot find them.
Eigenvalues = Callable[[Job, Region], tuple[np.ndarray, np.ndarray]]

# Eigenvalues may lie on a bound, so the box is wider by this share of its size.
_MARGIN = 0.05
# A cell follows e^(−τz) over some 50 lengths 1/τ. A box of the first of these heights is searched as it is, and one of
# the second takes a thousand cells.
_LOW, _TALLEST = 100.0, 5e4
# An eigenvalue of P may be off by this share of its distance from the edge, or by 1/τ, which its box allows for.
_ROUGH = 0.1
# A second wedge is at most this share of the first, or else it would see no more sharply.
_SMALLER_WEDGE = 0.1


def padded(sides: Sides, unit: float) -> Sides:
    left, right, low, high = sides
    size = max(right - left, min(high - low, 10 * unit or math.inf), 1e-6 * max(map(abs, sides)))
    margin = _MARGIN * (size or unit or 1.0)
    return left - margin, right + margin, low - margin, high + margin


@decision
def _too_rough(values: np.ndarray, errors: np.ndarray, left: float, length: float) -> tuple[np.ndarray, float]:
    """The eigenvalues of P that do not locate a singularity of the gain, and the size of a wedge that holds them."""
    rough = errors > np.maximum(length, _ROUGH * np.abs(values.real - left))
    return rough, float(2 * (np.abs(values - left) + errors)[rough].max(initial=0))


class Bounds:
    """For half-planes that open towards `turn`. Raises NoBound, here or later, with the cause."""

    def __init__(self, job: Job, turn: complex, eigenvalues: Eigenvalues) -> None:
        self.job = job
        self.turn = turn
        self.form = form_of(job.T.original, turn)
        self.delay = self.form.longest
        self._eigenvalues = eigenvalues
        self._known_boxes: dict[float, list[Sides]] = {}

    @staticmethod
    def of_region(job: Job, region: Region | None, eigenvalues: Eigenvalues) -> Bounds:
        """For a direction in which the region has an edge and the delays fade."""
        turns = [turn for turn in TURNS if region is not None and math.isfinite(turned(sides_of(region), 1 / turn)[0])]
        for turn in turns[:-1]:
            with suppress(NoBound):
                return Bounds(job, turn, eigenvalues)
        return Bounds(job, turns[-1] if turns else 1, eigenvalues)

    @property
    def real(self) -> bool:
        """Whether T at conj(w) is the conjugate of T at w. Its matrices and coefficients show that, and no samples."""
        T = self.job.T.original
        return isinstance(T, SplitForm) and self.form.real and all(term.real for term in T.terms.terms)

    @cached_property
    def _range(self) -> NumericalRange | None:
        return NumericalRange.of(self.job, self.form)

    @cached_property
    def _radius(self) -> Radius:
        return Radius(self.job, self.form)

    def radius(self, left: float = -math.inf) -> float:
        """Of a disc about zero that holds every eigenvalue with Re w ≥ left."""
        if self.delay and math.isinf(left):
            raise NoBound("a delay system has infinitely many eigenvalues, and only those of one half-plane are few")
        self.job.plane.solver.release()  # a user's linear solver may have room for one factorization only
        return (1 + _MARGIN) * self.job.remembered(f"radius {left!r}", lambda: self._radius.beyond(left)) or 1.0

    def _by_norms(self, left: float) -> Sides:
        sides = self._range.sides(left) if math.isfinite(left) and self._range else None
        if sides is None:
            return square(0j, self.radius(left))
        # Beside a pole the numerical range is vast, though the eigenvalues are not.
        if self.form.poles and max(map(abs, sides)) * ZOOM > abs(left) + max(map(abs, self.form.poles)):
            with suppress(NoBound):
                radius = self.radius(left)
                sides = sides[0], min(sides[1], radius), max(sides[2], -radius), min(sides[3], radius)
        return sides if sides[1] < left else padded(sides, 1 / self.delay if self.delay else 0.0)

    @cached_property
    def _undelayed(self) -> tuple[Job, SmallGain, NumericalRange | None]:
        """For the undelayed part P: its job, the gain of the rest, and its numerical range."""
        T = self.job.T.original
        assert isinstance(T, SplitForm)
        job = self.job.on(SplitForm(T.terms, self.form.undelayed_functions()))
        form = self.form.undelayed()
        polynomial = not form.poles and all(term.assembled for term in T.terms.terms)
        return job, SmallGain(job, self.form, self.real, _TALLEST), NumericalRange.of(job, form) if polynomial else None

    @cached_property
    def _undelayed_size(self) -> float:
        """No eigenvalue of P is larger, and no pole."""
        job, _, enclosure = self._undelayed
        size = Radius(job, self.form.undelayed()).beyond(-math.inf) if enclosure is None else enclosure.size()
        return max([size, *map(abs, self.form.poles)])

    def _in_wedge(self, job: Job, left: float, far: float) -> np.ndarray:
        """The eigenvalues of P up to this distance from the apex. A smaller wedge sharpens those that are too rough."""
        apex = left - APEX / self.delay
        wedge = apex + far * np.array([-1 + 1j, 0, -1 - 1j, 1 - 1j, 1 + 1j])
        values, errors = self._eigenvalues(job, Polygon(wedge))
        rough, reach = _too_rough(values, errors, left, 1 / self.delay)
        if not rough.any():
            return values
        if reach > _SMALLER_WEDGE * far:
            raise NoBound("rounding leaves the eigenvalues of the undelayed part of T too uncertain")
        return np.r_[values[~rough], self._in_wedge(job, left, reach)]

    def _by_gain(self, left: float, box: Sides | None) -> list[Sides]:
        """Outside a box that norms have given, the gain is known to be below one."""
        job, gain, enclosure = self._undelayed
        try:
            apex = left - APEX / self.delay
            height = gain.beyond(left, self._undelayed_size) if box is None else max(map(abs, box))
            far = 2 * (self._undelayed_size if box is None else height) + 2 * abs(apex)
            far = far if enclosure is None else min(far, 1.1 * enclosure.in_wedge(apex))
            known = self._in_wedge(job, left, far) if far > 1e-6 * abs(apex) else np.zeros(0)
            return gain.boxes(left, np.r_[known, np.array(self.form.poles, complex)], height)
        finally:
            job.plane.solver.release()

    def _boxes(self, left: float) -> list[Sides]:
        """Norms are cheap, and good enough unless they give a tall box."""
        self.job.plane.solver.release()
        if not self.delay or math.isinf(left):
            return [self._by_norms(left)]
        try:
            box = self._by_norms(left)
        except NoBound:
            return self._by_gain(left, None)
        if not all(map(math.isfinite, box)):
            return self._by_gain(left, None)
        height = self.delay * (box[3] - box[2])
        if box[1] < left or max(height, self.delay * (box[1] - left)) <= _LOW:
            return [box]
        try:
            return self._by_gain(left, box)
        except NoBound:
            if height <= _TALLEST:
                return [box]
            raise

    def parts(self, region: Region, left: float, right: float = math.inf) -> list[Region]:
        """Disjoint parts of the region that hold all its eigenvalues with left ≤ Re w ≤ right."""
        parts = []
        if left not in self._known_boxes:
            self._known_boxes[left] = self.job.remembered(f"boxes {self.turn!r} {left!r}", lambda: self._boxes(left))
        for box in self._known_boxes[left]:
            log.info("eigenvalues may lie in the box with the sides %s", turned(box, self.turn))
            near = max(box[0], left)
            far = min(box[1], right)
            part = clipped(region, turned((near, far, box[2], box[3]), self.turn)) if near < far else None
            if part is None:
                continue
            low, high = turned(sides_of(part), 1 / self.turn)[2:]
            if not self.delay * (high - low) <= _TALLEST and near * self.form.shortest < UNDERFLOW:
                raise NoBound(f"the best bound, {max(-low, high):.3g} along the edge, is too wide to search")
            parts.append(part)
        return parts

    def edge_of(self, region: Region) -> float:
        """The least Re w in the region."""
        return turned(sides_of(region), 1 / self.turn)[0]

    def parts_of(self, region: Region) -> list[Region]:
        return self.parts(region, self.edge_of(region))
