"""Which part of the plane to cover, for each kind of request."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpunep.bounds.enclosure import Bounds, Eigenvalues
from gpunep.bounds.form import Chains, NoBound
from gpunep.core.gaps import Gap, everywhere, outside
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome, mirrored, values_of
from gpunep.core.status import Status
from gpunep.distributed.space import narrow
from gpunep.errors import ArgumentError
from gpunep.regions import Disk, HalfPlane, Region
from gpunep.regions.boxes import Sides
from gpunep.regions.extent import TURNS, clipped, is_bounded, nearest_in, sides_of, square, turned
from gpunep.search.dispatch import CellSolver
from gpunep.search.outward import first_radius, search_outward
from gpunep.search.scale import first_distance
from gpunep.search.search import Search, root_task
from gpunep.search.undelayed import eigenvalues_by

# The direction in which each of these keys improves.
TOWARDS = dict(zip(("largest_real", "largest_imag", "smallest_imag", "smallest_real"), TURNS, strict=True))

# Without a bound, the search covers about so many eigenvalues round the target.
_WITHOUT_BOUND = 10
# A step to the left, in lengths 1/τ, doubles the delayed terms, and with them the height of the box.
_STEP = 0.7
# After so many of those steps the delayed terms have grown by more than double precision can follow.
_MOST_STRIPS = 60
# In lengths 1/τ: beyond this to the left, the square of e^(−τz) overflows.
_OVERFLOW = 350.0
# Strips share this part of their width, as cells do.
_OVERLAP = 0.02
# From this height on, in lengths 1/τ, a box is divided in any case, so nothing is lost with real arithmetic.
_TALL = 12.0
# In lengths 1/τ: no approximation of the usual degree follows e^(−τz) along a taller cell.
_TALLEST_CELL = 170.0
# In lengths 1/τ: from here on e^(−τz) is below rounding, and a box of any height may be one cell.
_VANISHED = 36.0
# In lengths 1/τ: the first look for the rightmost reaches so far from the target, which is one easy cell.
_FIRST_BOX = 4.0
# In lengths 1/τ: the last strip keeps so far from the chains of a neutral system.
_BESIDE_CHAINS = 0.02


def _is_mirror_image(region: Region, parts: list[Region], bounds: Bounds) -> bool:
    """Whether the eigenvalues below the real axis can be had from those above it, and that is worth it."""
    low, high = sides_of(region)[2:]
    tallest = max((max(map(abs, sides_of(part)[2:])) for part in parts), default=0.0)
    tall = bounds.turn.imag == 0 and low == -high and bounds.delay * tallest >= _TALL
    return tall and not is_bounded(region) and bounds.real


def _cover_parts(search: Search, region: Region, parts: list[Region], bounds: Bounds) -> None:
    """A box is divided at once as far as e^(−τz) demands. Of a tall one, a real T needs only the upper half."""
    mirror = _is_mirror_image(region, parts, bounds)
    upper = -math.inf, math.inf, -_OVERLAP / bounds.delay if mirror else -math.inf, math.inf
    parts = [kept for part in parts if (kept := clipped(part, upper) if mirror else part) is not None]
    for part in parts:
        if search.interrupted:
            return
        earlier = len(search.gaps)
        left, _, low, high = turned(sides_of(part), 1 / bounds.turn)
        height = bounds.delay * (high - low) if bounds.delay * left < _VANISHED else 0.0
        pieces = 2 ** math.ceil(math.log2(max(1.0, height / _TALLEST_CELL)))
        search.cover(replace(root_task(part), share=1 / len(parts)), least_pieces=pieces)
        if mirror:
            above = [pair for pair in search.pairs if pair.value.imag > pair.error and part.contains(pair.value)]
            search.add([mirrored(pair) for pair in above])
            search.gaps += [gap.mirrored() for gap in search.gaps[earlier:]]


def _cover_near_target(search: Search, region: Region, sides: Sides) -> None:
    """The sides are measured from the point of the region that is nearest to the target."""
    center = complex(nearest_in(region, np.array([search.request.target]))[0])
    left, right, low, high = sides
    part = clipped(region, (center.real + left, center.real + right, center.imag + low, center.imag + high))
    if part is not None:
        search.cover(replace(root_task(part), aim=center))


def _behind(search: Search, bounds: Bounds, left: float, reason: str, status: Status) -> list[Gap]:
    """The part of the request with Re w ≤ left."""
    return outside(search.request, turned((left, math.inf, -math.inf, math.inf), bounds.turn), reason, status)


def _leap(bounds: Bounds, region: Region, covered: float, step: float, end: float) -> float:
    """The next step after a strip that held no eigenvalue. It is doubled if that adds little to search.

    Delayed terms that grow need not move any eigenvalue, as in a cascade without feedback.
    """
    left = max(end, covered - 2 * step)
    with suppress(NoBound):
        if -left * bounds.delay < _OVERFLOW:
            sides = [turned(sides_of(part), 1 / bounds.turn) for part in bounds.parts(region, left, covered)]
            if bounds.delay * sum(high - low for *_, low, high in sides) <= _TALLEST_CELL:
                return 2 * step
    return 0.0


def _rightmost(search: Search, bounds: Bounds, region: Region) -> Outcome:
    """The eigenvalues near the target show how far to the left the half-plane has to reach.

    If they are too few, strips follow from right to left, each as high as the bound for its left side.
    """
    end = bounds.edge_of(region)
    unit = 1 / bounds.delay if bounds.delay else math.inf
    if bounds.delay:
        step = _STEP * unit
        sides = -2 * step, _FIRST_BOX * unit, -_FIRST_BOX * unit, _FIRST_BOX * unit
    else:
        step = first_radius(first_distance(search.job), search.request.nev or 1, costly=False)
        sides = square(0j, step)
    _cover_near_target(search, region, turned(sides, bounds.turn))
    best = max((values_of(search.pairs) / bounds.turn).real.tolist(), default=0.0)
    left = best - (4 * _STEP * unit if search.bound() < math.inf else step)
    covered = math.inf
    chains = None
    for strip in range(_MOST_STRIPS):
        if search.is_interrupted():
            break
        left = max(end, left, -search.bound() - _OVERLAP * step)
        try:
            parts = bounds.parts(region, left, covered + _OVERLAP * (covered - left))
        except Chains as found:
            if chains is not None:
                raise
            chains = found
            end = found.abscissa + _BESIDE_CHAINS * unit
            continue
        except NoBound:
            # Eigenvalues that are merely near the target are no answer.
            search.pairs = search.pairs if strip else []
            raise
        before = len(search.pairs)
        _cover_parts(search, region, parts, bounds)
        if search.bound() <= -left:
            break
        # Without delays the spectrum ends, but to know where costs more than two strips do.
        end = max(end, -bounds.radius()) if strip >= 2 and not bounds.delay else end
        if left <= end and chains is None:  # the region ends here, or the spectrum does
            break
        if left <= end and chains is not None:
            place = narrow(bounds.turn * chains.abscissa)
            cause = f"the system is neutral, and infinitely many eigenvalues approach the line through {place:.6g}"
            return search.outcome(rest=_behind(search, bounds, left, cause, Status.NO_BOUND))
        covered = left
        far_to_go = len(search.pairs) == before and covered - 2 * step > -search.bound()
        leap = _leap(bounds, region, covered, step, end) if bounds.delay and far_to_go else 0.0
        step = leap or min(4 * step, _STEP * unit)
        left -= step
    else:
        cause = f"no more of them lie beyond {covered:.3g}"
        return search.outcome(rest=_behind(search, bounds, covered, cause, Status.GAVE_UP))
    return search.outcome(rest=[])


def _within_bound(search: Search, eigenvalues: Eigenvalues) -> Outcome:
    request = search.request
    region = request.region
    if request.nev is not None and isinstance(request.which, str) and request.which in TOWARDS:
        try:
            bounds = Bounds(search.job, TOWARDS[request.which], eigenvalues)
            if bounds.delay or bounds.turn == 1:
                return _rightmost(search, bounds, region or HalfPlane(-math.inf))
        except NoBound:
            # The region may have an edge in another direction.
            if region is None or search.pairs:
                raise
    bounds = Bounds.of_region(search.job, region, eigenvalues)
    if region is None:
        search.cover(root_task(Disk(0, bounds.radius())))
    elif request.nev is None:
        _cover_parts(search, region, bounds.parts_of(region), bounds)
    else:
        for part in bounds.parts_of(region):
            search.cover(root_task(part))
    return search.outcome(rest=[])  # the bound excludes it


def _without_bound(search: Search, why: NoBound) -> Outcome:
    request = search.request
    if search.job.monitor.stopped and search.is_interrupted():
        return search.outcome(rest=[])
    if request.region is None and not search.pairs:
        raise ArgumentError(f"which={request.which!r} needs a region here, since {why}") from None
    searched = "only a part of the plane was searched"
    if request.region is not None and not search.pairs:
        radius = first_radius(first_distance(search.job), _WITHOUT_BOUND, costly=False)
        radius = max(radius, 2 * math.pi * _WITHOUT_BOUND * why.length)
        searched = f"only the part within {radius:.3g} of the target was searched"
        _cover_near_target(search, request.region, square(0j, radius))
    failure = f"no bound on the eigenvalues can be had, since {why}; {searched}. Give a bounded region"
    return search.outcome(rest=[everywhere(request, failure, Status.NO_BOUND)])


def search_anywhere(job: Job, solver: CellSolver, general: CellSolver) -> Outcome:
    """`general` is a cell solver that suits any T and region, for the searches that a bound may need."""
    request = job.request
    search = Search(job, solver)
    if request.region is not None and is_bounded(request.region):
        search.cover(root_task(request.region))
        return search.outcome(rest=[])
    if request.nev is not None and request.focus is not None:
        return search_outward(search, eigenvalues_by(general))
    try:
        return _within_bound(search, eigenvalues_by(general))
    except NoBound as why:
        return _without_bound(search, why)
