"""The parts of a request that are neither covered, nor excluded, nor the image of a covered part."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gpunep.core.request import Request
from gpunep.core.status import Status, gravity
from gpunep.regions import Disk, HalfPlane, Region
from gpunep.regions.boxes import Sides
from gpunep.regions.extent import clipped, disc_around, mirror_image


@dataclass(frozen=True, kw_only=True)
class Gap:
    """A place in which a wanted eigenvalue could be, and was not sought.

    `status` is what the gap makes of the result. It is CONVERGED for a disc at the resolution of double precision,
    which is listed and leaves the list complete.
    """

    region: Region
    reason: str
    status: Status
    best: float = -math.inf  # no point of the region has a better sort key

    def mirrored(self) -> Gap:
        """The gap in the mirror image of a part. The keys that allow a mirror are the same in both."""
        return replace(self, region=mirror_image(self.region))


def whole_region(request: Request) -> Region:
    return request.region or HalfPlane(-math.inf)


def everywhere(request: Request, reason: str, status: Status) -> Gap:
    """The gap that vouches for no part of the request."""
    return Gap(region=whole_region(request), reason=reason, status=status)


def outside(request: Request, sides: Sides, reason: str, status: Status) -> list[Gap]:
    """The gaps that make up an unbounded request without a box."""
    left, right, low, high = sides
    far = math.inf
    around = [(-far, left, -far, far), (right, far, -far, far), (left, right, -far, low), (left, right, high, far)]
    parts = [clipped(whole_region(request), box) for box in around]
    return [Gap(region=part, reason=reason, status=status) for part in parts if part is not None]


def disc_gap(request: Request, center: complex, radius: float, reason: str, status: Status) -> Gap:
    disc = disc_around(center, radius)
    centers = np.array([center], complex)
    best = request.key(centers) - request.key_error(centers, np.array([disc.radius]))
    return Gap(region=disc, reason=reason, status=status, best=float(best[0]))


def gravest(gaps: list[Gap]) -> Gap | None:
    """The first of the gaps that decide the status, unless all leave the list complete."""
    worst = max(gaps, key=lambda gap: gravity(gap.status), default=None)
    return None if worst is None or worst.status is Status.CONVERGED else worst


def _repeats(gap: Gap, other: Gap) -> bool:
    if isinstance(gap.region, Disk) and isinstance(other.region, Disk):
        return abs(gap.region.center - other.region.center) + gap.region.radius <= 1.001 * other.region.radius
    return gap.region == other.region


def distinct(gaps: list[Gap]) -> list[Gap]:
    """The gaps, gravest first, without those that another holds. Cells overlap, so several may report one place."""

    def rank(gap: Gap) -> tuple[int, float]:
        return -gravity(gap.status), -gap.region.radius if isinstance(gap.region, Disk) else -math.inf

    kept: list[Gap] = []
    for gap in sorted(gaps, key=rank):
        if not any(_repeats(gap, other) for other in kept):
            kept.append(gap)
    return kept
