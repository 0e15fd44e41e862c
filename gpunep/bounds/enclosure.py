"""The bounded part of a region that holds all its eigenvalues."""

from __future__ import annotations

import math
from functools import cached_property

from gpunep.bounds.field import Field
from gpunep.bounds.form import NoBound, form_of
from gpunep.bounds.radius import Radius
from gpunep.core.job import Job
from gpunep.regions import Region
from gpunep.regions.boxes import Sides
from gpunep.regions.extent import clipped, sides_of, square

# Eigenvalues may lie on a bound, so the box is wider by this share of its size.
_MARGIN = 0.05
# A cell follows e^(−τz) over some 50 lengths 1/τ, so a box this high takes a thousand.
_TALLEST = 5e4


def padded(sides: Sides, unit: float) -> Sides:
    left, right, low, high = sides
    size = max(right - left, min(high - low, 10 * unit or math.inf), 1e-6 * max(map(abs, sides)))
    margin = _MARGIN * (size or unit or 1.0)
    return left - margin, right + margin, low - margin, high + margin


class Bounds:
    """Raises NoBound, here or later, with the cause."""

    def __init__(self, job: Job) -> None:
        self.job, self.form = job, form_of(job.T.original)
        self.delay = self.form.longest

    @cached_property
    def _field(self) -> Field | None:
        return Field.of(self.job, self.form)

    @cached_property
    def _radius(self) -> Radius:
        return Radius(self.job, self.form)

    def radius(self, left: float = -math.inf) -> float:
        """Of a disc about zero that holds every eigenvalue with Re λ ≥ left."""
        if self.delay and math.isinf(left):
            raise NoBound(
                "a delay system has infinitely many eigenvalues, and only those of a right half-plane are few"
            )
        self.job.plane.solver.release()  # a user's linear solver may have room for one factorization only
        return (1 + _MARGIN) * self.job.remembered(f"radius {left!r}", lambda: self._radius.beyond(left)) or 1.0

    def sides(self, left: float) -> Sides:
        """Of a box that holds them. It is empty if its right side is below `left`."""
        self.job.plane.solver.release()
        sides = math.isfinite(left) and self.job.remembered(
            f"sides {left!r}", lambda: self._field and self._field.sides(left)
        )
        if sides:
            return sides if sides[1] < left else padded(sides, 1 / self.delay if self.delay else 0.0)
        return square(0j, self.radius(left))

    def within(self, region: Region, sides: Sides) -> Region | None:
        part = clipped(region, sides) if sides[0] < sides[1] else None
        if part is not None and not self.delay * (sides_of(part)[3] - sides_of(part)[2]) <= _TALLEST:
            raise NoBound(f"the best bound, |Im λ| ≤ {max(map(abs, sides_of(part)[2:])):.3g}, is too wide to search")
        return part

    def part_of(self, region: Region) -> Region | None:
        """None if the region holds no eigenvalue."""
        return self.within(region, self.sides(sides_of(region)[0]))
