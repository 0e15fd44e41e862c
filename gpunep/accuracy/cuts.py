"""The rule for a pair beside a branch cut on which the cell borders.

A counting circle round a candidate on the cut would straddle the jump. So the rule is applied to the analytic
continuation of T from the cell's side. An eigenvalue of that continuation is one of T if it lies on the cell's side.
On the cut itself it is one if T takes there the value from the cell's side, and beyond the cut it is none.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunep.accuracy.first_order import Aids
from gpunep.accuracy.merge import merged, uncertainties
from gpunep.accuracy.residuals import with_residuals
from gpunep.accuracy.resolve import Verdict, resolve
from gpunep.approximation.cuts import jumps_across
from gpunep.backends.agreement import decision
from gpunep.core.gaps import Gap, disc_gap
from gpunep.core.monitor import Monitor
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import EPS, Pair, overlapping, values_of
from gpunep.core.request import Request
from gpunep.core.status import Status
from gpunep.distributed.space import narrow
from gpunep.regions.cell import Cell
from gpunep.regions.curves import Segment
from gpunep.regions.window import Line

# In radii: the first counting circle is no wider, so a cut that is farther from all candidates does no harm.
_REACH = 1e-2


@decision
def _nearest_to(line: Line, values: np.ndarray, radius: float) -> complex | None:
    """The point of the line that is nearest to any of the values, if that is within reach."""
    depths = np.abs(line.depth(values))
    return line.foot(complex(values[depths.argmin()])) if depths.min() <= _REACH * radius else None


@decision
def _straight_edges(cell: Cell) -> list[Line]:
    """The edges of the user's region that have the whole cell on their left."""
    segments = [curve for curve in Cell(cell.region).curves if isinstance(curve, Segment) and not cell.flat]
    lines = [Line(segment.start, (segment.end - segment.start) / segment.length) for segment in segments]
    outline = cell.boundary_points(32)
    return [line for line in lines if line.depth(outline).min() >= -cell.clearance(line)]


def _cuts_beside(near: Neighbourhood, cell: Cell, values: np.ndarray) -> list[Line]:
    """Those along which the search has divided the cell, and the edges of the region across which T jumps."""
    known = near.T.singularities
    if not len(values) or (known.complete and not known.cuts):
        return []
    cuts = []
    for line in cell.cuts or _straight_edges(cell):
        place = _nearest_to(line, values, cell.radius)
        if place is not None and (line in cell.cuts or jumps_across(near.T, place, line.direction, cell.radius)):
            cuts.append(line)
    return cuts


@decision
def _depths(cuts: list[Line], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each value, the index of the cut that it is nearest to or beyond, and its distance on the cell's side."""
    depths = np.array([line.depth(values) for line in cuts])
    return depths.argmin(axis=0), depths.min(axis=0)


@decision
def _place_on(line: Line, pair: Pair, clearance: float) -> tuple[complex, complex]:
    """Where the eigenvalue is put, and a point that is surely beyond the cut."""
    on_cut = abs(line.depth(pair.value)) <= 2 * pair.error
    return line.foot(pair.value) if on_cut else pair.value, line.foot(pair.value) - 1j * line.direction * clearance


@decision
def _to_be_counted(cuts: list[Line], values: np.ndarray, radii: np.ndarray, counted: np.ndarray) -> list[bool]:
    """The values whose side is in doubt, each with all that may be its copies."""
    unsure = (np.abs(_depths(cuts, values)[1]) <= radii) & (counted == 0)
    for group in overlapping(values, 5 * radii):
        unsure[group] = unsure[group].any()
    return unsure.tolist()


def _agree(near: Neighbourhood, continued: Neighbourhood, pair: Pair, beyond: complex) -> bool:
    """Whether T acts on the eigenvector as its continuation does, or at least far more so than beyond the cut."""
    space = near.space
    x = pair.vector
    here, jump = (space.norm(near.T.at(z).apply(x) - continued.T.at(z).apply(x)) for z in (pair.value, beyond))
    return here <= jump / 2 + 100 * EPS * space.norm(near.T.at(pair.value).magnitude(abs(x)))


def _gap_beside(request: Request, pair: Pair) -> Gap:
    radius = 4 * pair.error
    reason = f"within {radius:.1g} of {narrow(pair.value):.6g}, rounding hides the side of the cut that a root lies on"
    return disc_gap(request, pair.value, radius, reason, Status.CONVERGED)


def _on_own_side(
    near: Neighbourhood, continued: Neighbourhood, request: Request, cell: Cell, cuts: list[Line], verdict: Verdict
) -> Verdict:
    pairs = []
    beyond_cuts = []
    gaps = list(verdict.gaps)
    for pair, index, depth in zip(verdict.pairs, *_depths(cuts, values_of(verdict.pairs)), strict=True):
        clearance = cell.clearance(cuts[index])
        if depth < -2 * pair.error:
            beyond_cuts.append(pair)
        elif depth > clearance + 2 * pair.error:
            pairs.append(pair)
        else:
            value, beyond = _place_on(cuts[index], pair, clearance)
            moved = replace(pair, value=value)
            if _agree(near, continued, moved, beyond):
                pairs.append(moved)
            else:
                beyond_cuts.append(pair)
                gaps.append(_gap_beside(request, moved))
    return replace(verdict, pairs=with_residuals(near, request, pairs), beyond_cuts=beyond_cuts, gaps=gaps)


def resolve_in_cell(
    near: Neighbourhood,
    request: Request,
    monitor: Monitor,
    cell: Cell,
    candidates: list[Pair],
    aids: Aids | None = None,
    *,
    zoom: bool = False,
) -> Verdict:
    """What `resolve` gives, for a cell that may border on cuts."""
    cuts = _cuts_beside(near, cell, values_of(candidates))
    if not cuts:
        return resolve(near, request, monitor, candidates, aids, zoom=zoom)
    T = near.T.continued({line: cell.clearance(line) for line in cuts})
    continued = replace(near, T=T, solver=near.solver.scaled_as(T))
    # What other cells have settled may belong to the other side.
    verdict = resolve(continued, request, monitor, candidates, aids and replace(aids, known=()), zoom=zoom)

    # The side of a cut is decided by an error that was counted, and not by an estimate.
    pairs = verdict.pairs
    unsure = _to_be_counted(cuts, values_of(pairs), uncertainties(pairs), np.array([pair.counted for pair in pairs]))
    if any(unsure):
        again = [replace(pair, doubtful=True) for pair, flag in zip(pairs, unsure, strict=True) if flag]
        second = resolve(continued, request, monitor, again)
        sure = [pair for pair, flag in zip(pairs, unsure, strict=True) if not flag]
        pairs = merged(near.space, sure, second.pairs)
        verdict = replace(verdict, pairs=pairs, lost=verdict.lost + second.lost, gaps=verdict.gaps + second.gaps)
    return _on_own_side(near, continued, request, cell, cuts, verdict)
