"""The eigenvalues nearest a point, in no region or an unbounded one: discs about it grow until they hold enough.

With no region they are divided along the cuts that they meet. In a region, squares take their place.
"""

from __future__ import annotations

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.bounds.enclosure import Bounds, Eigenvalues
from gpunep.bounds.form import NoBound
from gpunep.core.gaps import outside
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome
from gpunep.core.reports import Failed
from gpunep.core.status import Status
from gpunep.functions.singularities import Singularities
from gpunep.regions import Disk, Region
from gpunep.regions.extent import clipped, nearest_in, sides_of, square
from gpunep.search.scale import first_distance
from gpunep.search.search import Search, root_task

# A disc is at least and at most so many times as large as the last. The most keeps each within one zoom.
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 300.0
# A disc that stops short of a singularity has this share of its distance as its radius.
_SHORT = 0.9
# The search ends when the disc has grown by this factor, or this often, since its last gain.
_IDLE_GROWTH, _IDLE_DISCS = 1e13, 12
# Or when parts of so many discs in a row have failed, and nothing was gained.
_FAILING_DISCS = 2
# Or when so many cells have gained nothing: along an oscillating T, their number grows with the radius.
_IDLE_CELLS = 60


def first_radius(distance: float, nev: int, costly: bool) -> float:
    """A radius that holds nev eigenvalues if they lie on a line or, for a costly T, if they fill the plane."""
    return 3 * distance * (nev**0.5 if costly else nev)


def next_radius(covered: float, estimate: float, idle: int = 0) -> float:
    """The next radius: well beyond the estimate of the last eigenvalue, and far larger if there is none.

    Each `idle` disc in a row has refuted an estimate, so the next one counts for less.
    """
    return min(max(2 * estimate, _LEAST_GROWTH ** max(1, idle) * covered), _MOST_GROWTH * covered)


def smaller_radius(covered: float, radius: float) -> float | None:
    """A smaller radius for a disc on which the interpolation failed, or None if it is better divided."""
    smaller = max(0.3 * radius, _LEAST_GROWTH * covered) if not covered else (covered * radius) ** 0.5
    return max(smaller, _LEAST_GROWTH * covered) if radius > 1.01 * _LEAST_GROWTH * covered else None


@decision
def _obstacles(known: Singularities, target: complex) -> tuple[float, float]:
    """The distances from the target to the nearest cut, and to the nearest essential singularity."""
    to_cuts = [np.abs(cut.points(target, abs(target) or 1.0) - target).min(initial=np.inf) for cut in known.cuts]
    return float(min(to_cuts, default=np.inf)), min((abs(point - target) for point in known.essential), default=np.inf)


@decision
def _distance_to(region: Region, point: complex) -> float:
    return float(abs(nearest_in(region, np.array([point]))[0] - point))


class _Reach:
    """What there is to search within a distance of the target."""

    def __init__(self, job: Job) -> None:
        self.job, self.region, self.target = job, job.request.region, job.request.target
        self.gap = 0.0 if self.region is None else _distance_to(self.region, self.target)
        self.farthest, self.why_endless = np.inf, ""

    def within(self, radius: float) -> Region | None:
        return Disk(self.target, radius) if self.region is None else clipped(self.region, square(self.target, radius))

    def close(self, eigenvalues: Eigenvalues) -> None:
        """Learn where the region's eigenvalues end, if that can be known. That pays once a disc has held too few."""
        if self.region is None or self.why_endless or self.farthest < np.inf:
            return
        try:
            parts = Bounds.of_region(self.job, self.region, eigenvalues).parts_of(self.region)
        except NoBound as error:
            self.why_endless = f"; the region cannot be closed, since {error}"
            return
        self.farthest = 0.0
        if parts:
            lefts, rights, lows, highs = zip(*map(sides_of, parts), strict=True)
            hull = min(lefts), max(rights), min(lows), max(highs)
            self.region = clipped(self.region, hull)
            self.farthest = float(np.abs(np.array(hull) - np.array(square(self.target, 0.0))).max())


def _first_radius(job: Job) -> tuple[float, float]:
    """Also the distance of the nearest eigenvalue, roughly."""
    request = job.request
    assert request.nev is not None
    if (
        request.seeds is not None
        and job.journal is None
        and (reach := request.seeds.reach(request.target, request.nev))
    ):
        return _LEAST_GROWTH * reach, reach / request.nev
    distance = first_distance(job)
    return first_radius(distance, request.nev, job.T.costly), distance


def search_outward(search: Search, eigenvalues: Eigenvalues) -> Outcome:
    job = search.job.asking(target=search.request.focus)
    reach, (radius, distance) = _Reach(job), _first_radius(job)
    to_cut, to_essential = (np.inf, np.inf)
    if job.request.region is None:
        to_cut, to_essential = _obstacles(job.T.singularities, job.request.target)
    covered, radius, gained_at = 0.0, reach.gap + radius, 0.0
    idle = failing = cells = 0
    cause = "none was gained by looking farther"
    while idle < _IDLE_DISCS and failing < _FAILING_DISCS and covered <= _IDLE_GROWTH * gained_at:
        # Beyond a cut every disc takes many cells, so one first stops short of it if that may be enough.
        if max(covered, distance) < _SHORT * to_cut < radius:
            radius = _SHORT * to_cut
        if (radius := min(radius, _SHORT * to_essential)) <= covered:
            cause = "a larger disc meets an essential singularity; give a region"
            break
        found, failures, search.estimate = len(search.pairs), search.failures, np.inf
        if (part := reach.within(radius)) is not None:
            report = search.attempt(task := root_task(part, covered or -np.inf))
            unfitted = isinstance(report, Failed) and report.reason.of_approximation
            smaller = smaller_radius(covered, radius) if unfitted else None
            if smaller is not None and smaller > reach.gap + 0.1 * distance and not search.is_interrupted():
                radius = smaller
                continue
            search.cover(task, report)
        covered = radius
        if search.interrupted or search.bound() <= covered:  # the sort key excludes the rest
            return search.outcome(rest=[])
        reach.close(eigenvalues)
        if reach.farthest <= covered or search.is_interrupted():  # a bound excludes the rest
            return search.outcome(rest=[])
        if len(search.pairs) > found or not gained_at:
            gained_at, idle, failing, cells = covered, 0, 0, job.monitor.cells
        elif reach.farthest == np.inf:
            idle, failing = idle + 1, failing + (search.failures > failures)
            if job.monitor.cells > cells + _IDLE_CELLS:
                break
        else:
            gained_at = covered
        radius = next_radius(covered, min(search.estimate, search.bound()), idle)
    found_within = f"{len(search.pairs)} eigenvalues lie within {covered:.3g} of the target"
    searched = square(reach.target, covered / 2**0.5 if reach.region is None else covered)
    reason = f"{found_within}, and {cause}{reach.why_endless}"
    return search.outcome(rest=outside(search.request, searched, reason, Status.GAVE_UP))
