"""Refinement on an interval that runs along a cut of the user's own code, whose values on the axis count.

A counting circle would straddle the jump, and take it for noise. So T is continued from the side that has those values.
"""

from __future__ import annotations

from dataclasses import replace

from gpunep.accuracy.refinement import refined
from gpunep.accuracy.residuals import with_residuals
from gpunep.approximation.cuts import jumps_across
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Pair
from gpunep.core.request import Request
from gpunep.errors import NotFiniteError
from gpunep.regions import Disk, Interval
from gpunep.regions.cell import Cell
from gpunep.regions.window import Line


def _continued(near: Neighbourhood, place: complex) -> Neighbourhood | None:
    """None if T does not jump across the axis at this place."""
    if not jumps_across(near.T, place, 1.0, near.radius):
        return None
    axis = Line(place, 1.0)
    clearance = Cell(Disk(place, near.radius)).clearance(axis)
    x = near.random(22)
    here, above, below = (near.T.at(place + 1j * side * clearance).apply(x) for side in (0, 1, -1))
    line = axis if near.space.norm(here - above) <= near.space.norm(here - below) else axis.reversed()
    T = near.T.continued({line: clearance})
    return replace(near, T=T, solver=near.solver.scaled_as(T))


def refined_in_region(near: Neighbourhood, request: Request, cluster: list[Pair]) -> list[Pair]:
    """What `refined` gives, also if the region lies on a cut."""
    if not isinstance(request.region, Interval) or near.T.singularities.complete:
        return refined(near, request, cluster)
    try:
        continued = _continued(near, complex(cluster[0].value.real))
    except NotFiniteError:  # on a pole
        continued = None
    if continued is None:
        return refined(near, request, cluster)
    return with_residuals(near, request, refined(continued, request, cluster))
