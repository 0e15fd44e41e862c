"""Which part of the plane to cover, for each kind of request."""

from __future__ import annotations

import math
from dataclasses import replace

from gpunep.approximation.accuracy import is_real
from gpunep.bounds.enclosure import Bounds
from gpunep.bounds.form import NoBound
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome, mirrored
from gpunep.errors import ArgumentError
from gpunep.regions import Disk, HalfPlane, Region
from gpunep.regions.extent import clipped, is_bounded, sides_of, square
from gpunep.search.dispatch import CellSolver
from gpunep.search.outward import first_radius, search_outward
from gpunep.search.scale import first_distance
from gpunep.search.search import Search, root_task

# Without a bound, the search covers about so many eigenvalues round the target.
_WITHOUT_BOUND = 10
# A step to the left, in lengths 1/τ, doubles the delayed terms, and with them the height of the box.
_STEP = 0.7
# After so many steps the delayed terms have grown by more than double precision can follow.
_MOST_STRIPS = 60
# Strips share this part of their width, as cells do.
_OVERLAP = 0.02
# From this height on, in lengths 1/τ, a box is divided in any case, so nothing is lost with real arithmetic.
_TALL = 12.0


def _cover_all(search: Search, part: Region, delay: float) -> None:
    """Of a tall box that is its own mirror image, a real T needs only the upper half."""
    left, right, low, high = sides_of(part)
    root, upper = root_task(part), clipped(part, (left, right, -_OVERLAP / (delay or 1.0), high))
    if upper is None or low != -high or delay * high < _TALL or not is_real(search.job.T, root.cell):
        return search.cover(root)
    search.cover(root_task(upper))
    search.add([mirrored(pair) for pair in search.pairs if pair.value.imag > pair.error])


def _rightmost(search: Search, bounds: Bounds, region: Region) -> Outcome:
    """Strips from right to left, each as high as the bound for its left side, until they hold nev eigenvalues."""
    job, (end, start) = search.job, sides_of(region)[:2]
    step = first_radius(first_distance(job), job.request.nev or 1, costly=False)
    left, covered = max(end, min(0.0, start - step)) - _OVERLAP * min(step, _STEP / (bounds.delay or 1e-300)), math.inf
    for strip in range(_MOST_STRIPS):
        _, right, low, high = bounds.sides(left)
        right = min(right, covered + _OVERLAP * (covered - left))
        if (part := bounds.within(region, (left, right, low, high))) is not None:
            search.cover(replace(root_task(part), aim=complex(sides_of(part)[1], part.center.imag)))
        # Without delays the spectrum ends, but to know where costs more than two strips do.
        end = max(end, -bounds.radius()) if strip >= 2 and not bounds.delay else end
        if search.interruption or search.bound() <= -left or left <= end or search.is_interrupted():
            return search.outcome()
        covered, step = left, min(4 * step, _STEP / bounds.delay) if bounds.delay else 4 * step
        left = max(end, (left if bounds.delay else min(left, right)) - step)
    return search.outcome(f"no more of them lie to the right of {covered:.3g}")


def _within_bound(search: Search) -> Outcome:
    request, bounds = search.request, Bounds(search.job)
    if request.nev is not None and request.which == "largest_real":
        return _rightmost(search, bounds, request.region or HalfPlane(-math.inf))
    part = Disk(0, bounds.radius()) if request.region is None else bounds.part_of(request.region)
    if part is not None and request.nev is None:
        _cover_all(search, part, bounds.delay)
    elif part is not None:
        search.cover(root_task(part))
    return search.outcome()


def _without_bound(search: Search, why: NoBound) -> Outcome:
    request = search.request
    if request.region is None and not search.pairs:
        raise ArgumentError(f"which={request.which!r} needs a region here, since {why}") from None
    searched = "only a part of the plane was searched"
    if request.region is not None and not search.pairs:
        radius = first_radius(first_distance(search.job), _WITHOUT_BOUND, costly=False)
        searched = f"only the part within {radius:.3g} of the target was searched"
        if (part := clipped(request.region, square(request.target, radius))) is not None:
            search.cover(root_task(part))
    failure = f"no bound on the eigenvalues can be had, since {why}; {searched}. Give a bounded region"
    return replace(search.outcome(), failure=search.interruption or failure)


def search_anywhere(job: Job, solver: CellSolver) -> Outcome:
    request, search = job.request, Search(job, solver)
    if request.region is not None and is_bounded(request.region):
        search.cover(root_task(request.region))
        return search.outcome()
    if request.nev is not None and request.focus is not None:
        return search_outward(search)
    try:
        return _within_bound(search)
    except NoBound as why:
        return _without_bound(search, why)
