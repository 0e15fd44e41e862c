"""With no region: discs about the target that grow until they hold enough, divided along the cuts that they meet."""

from __future__ import annotations

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.job.job import Job
from gpunep.job.pairs import Outcome
from gpunep.regions import Disk
from gpunep.search.scale import first_distance
from gpunep.search.search import Search, root_task, search_region
from gpunep.search.tasks import Server

# A disc is at least and at most so many times as large as the last. The most keeps each within one zoom.
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 300.0
# A disc that stops short of a singularity has this share of its distance as its radius.
_SHORT = 0.9
# The search ends when the disc has grown by this factor, or this often, since its last gain.
_IDLE_GROWTH, _IDLE_DISCS = 1e9, 12
# Or when parts of so many discs in a row have failed, and nothing was gained.
_FAILING_DISCS = 2


def first_radius(distance: float, nev: int, costly: bool) -> float:
    """Enough for nev eigenvalues along a line; if every sample of T counts, only for as many all around."""
    return 3 * distance * (nev**0.5 if costly else nev)


def next_radius(covered: float, outlook: float) -> float:
    """Well beyond where the Ritz values put the last eigenvalue; far, if they show none."""
    return min(max(2 * outlook, _LEAST_GROWTH * covered), _MOST_GROWTH * covered)


def smaller_radius(covered: float, radius: float) -> float | None:
    """For a disc that no interpolant serves; None if it is better divided."""
    smaller = max(0.3 * radius, _LEAST_GROWTH * covered) if not covered else (covered * radius) ** 0.5
    return max(smaller, _LEAST_GROWTH * covered) if radius > 1.01 * _LEAST_GROWTH * covered else None


@decision
def _obstacles(job: Job) -> tuple[float, float]:
    """The distances from the target to the nearest cut, and to the nearest essential singularity."""
    known, target = job.T.singularities, job.request.target
    to_cuts = [np.abs(cut.points(target, abs(target) or 1.0) - target).min(initial=np.inf) for cut in known.cuts]
    return float(min(to_cuts, default=np.inf)), min((abs(point - target) for point in known.essential), default=np.inf)


def search_outward(job: Job, serve: Server) -> Outcome:
    request, search = job.request, Search(job, serve)
    assert request.nev is not None
    distance, (to_cut, to_essential) = first_distance(job), _obstacles(job)
    covered, radius, gained_at = 0.0, first_radius(distance, request.nev, job.T.costly), 0.0
    idle = failing = 0
    cause = "none was gained by looking farther"
    while idle < _IDLE_DISCS and failing < _FAILING_DISCS and covered <= _IDLE_GROWTH * gained_at:
        # Beyond a cut every disc takes many cells, so one first stops short of it if that may be enough.
        if max(covered, distance) < _SHORT * to_cut < radius:
            radius = _SHORT * to_cut
        if (radius := min(radius, _SHORT * to_essential)) <= covered:
            cause = "a larger disc meets an essential singularity; give a region"
            break
        task = root_task(Disk(request.target, radius), covered or -np.inf)
        report = search.attempt(task)
        smaller = smaller_radius(covered, radius) if report.unserved and not report.fitted else None
        if smaller is not None and smaller > 0.1 * distance:
            radius = smaller
            continue
        found, failures, search.outlook = len(search.pairs), search.failures, np.inf
        search.cover(task, report)
        covered = radius
        if search.interruption or search.bound() <= covered:
            return search.outcome()
        if len(search.pairs) > found or not gained_at:
            gained_at, idle, failing = covered, 0, 0
        else:
            idle, failing = idle + 1, failing + (search.failures > failures)
        radius = next_radius(covered, min(search.outlook, search.bound()))
    return search.outcome(f"{len(search.pairs)} eigenvalues lie within {covered:.3g} of the target, and {cause}")


def search_anywhere(job: Job, serve: Server) -> Outcome:
    return search_outward(job, serve) if job.request.region is None else search_region(job, serve)
