"""What a cell shows round each pole: a disc at the resolution of double precision, or a window for a closer look.

The filter has a hole at each pole, which no start vector covers. An eigenvalue in that hole would be taken for the
pole, but it would keep the Ritz value there from being exact. So the distances of those Ritz values from the pole,
with their errors, bound the disc in which one may hide.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.completeness.cover import Coverage
from gpunep.completeness.selection import Choice, Selection
from gpunep.completeness.unresolved import AROUND, CLOSER, COARSER, DIGITS
from gpunep.core import poles
from gpunep.core.gaps import Gap
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import EPS, Pair, errors_of, values_of
from gpunep.core.reasons import Reason
from gpunep.core.request import Request
from gpunep.core.status import Status
from gpunep.core.tasks import ZOOM, Part, Task
from gpunep.errors import NotFiniteError, UserCodeError
from gpunep.regions.window import Window

# A row of T that falls by this factor between the shift and a pole has a scale of its own there.
_VANISHING = 1e-3
# A row counts as constant if it changes by less than this share. The lowest eigenvalue of a grid of a hundred points
# is that far below the size of its rows.
_CONSTANT = 1e-4
# Over a factor of ten in the distance, a row that a pole rules grows by at least this.
_GROWING = 3.0
# The rest of T is looked for up to so many powers of ten farther from the pole than the shift is.
_FARTHEST = 8


@dataclass(frozen=True, kw_only=True)
class _Doubt:
    """Within `radius` of the pole, the cell cannot tell an eigenvalue from it."""

    pole: complex
    order: int
    radius: float
    reach: float  # of the pole's term, if the rest of T vanishes near the pole
    window: float  # the radius of a closer look
    distinct: float  # the largest distance of a Ritz value that rounding cannot have moved there, or zero
    observed: bool  # whether the radius comes from Ritz values, and exceeds the resolution
    meets_cell: bool  # whether the disc does
    misleading: bool  # whether the fit round the pole may have lost an eigenvalue of the list


def _apart_from_poles(selection: Selection, choice: Choice, pairs: list[Pair]) -> tuple[np.ndarray, np.ndarray]:
    """The Ritz values that are no pole's own, and those of them that no eigenvalue of T confirms."""
    uncertainties = choice.errors + choice.perturbations
    to_poles = np.abs(choice.values[:, None] - selection.poles).min(axis=1, initial=np.inf)
    misses = (np.abs(choice.values[:, None] - values_of(pairs)) - errors_of(pairs)).min(axis=1, initial=np.inf)
    apart = ~choice.spurious & (to_poles > AROUND * uncertainties)
    return choice.values[apart], choice.values[apart & (misses > uncertainties)]


def _distorted(
    selection: Selection, radius: float, crowd: int, *, to_end: float, to_value: float, to_unconfirmed: float
) -> float:
    """The distance within which a crowd of fitted poles may have lost an eigenvalue of the list, or zero.

    Where the fit has few digits, its eigenvalues need not even be as many as those of T. That shows in a Ritz value
    there which T does not confirm. Farther out, a wanted value that the fit has moved is put right on T, but nothing
    looks at one that it has moved past an end of the list. That takes both a Ritz value and such an end nearby.
    """
    if not crowd or selection.inexact:
        return 0.0
    widest = poles.WIDEST_CLUSTER * radius
    # At the distance d from m poles, the misfit is magnified by (radius/d)^2m, and moves a value by so many radii.
    rough = min((selection.misfit / DIGITS) ** (1 / (2 * crowd + 1)) * radius, widest)
    if max(to_value, to_end) <= widest:
        return float(max(to_value, to_end, rough))
    return float(rough) if to_unconfirmed <= rough else 0.0


@decision
def _doubts(
    task: Task, selection: Selection, coverage: Coverage, pairs: list[Pair], declared: np.ndarray
) -> list[_Doubt]:
    """One for each pole whose term may hide an eigenvalue of the wanted set."""
    radius = task.cell.radius
    choice = coverage.state.choice
    # The interpolant lacks a declared pole, or its highest orders, if those terms are below the misfit at all samples.
    same = selection.misfit * radius / DIGITS
    felt = np.abs(declared[:, None] - selection.poles) <= same
    copies = np.abs(declared[:, None] - declared) <= same
    unfelt = declared[np.triu(copies).sum(axis=0) > felt.sum(axis=1)]
    fitted = selection.poles[~felt.any(axis=0)]
    known = np.r_[selection.poles, unfelt]
    values = np.r_[coverage.at_poles.centers, unfelt]
    errors = np.r_[coverage.at_poles.radii, np.full(len(unfelt), selection.misfit**0.5 * radius)]
    distances = np.abs(values[:, None] - known)
    nearest = distances.argmin(axis=1)
    to_poles = np.abs(choice.values[:, None] - known).min(axis=1, initial=np.inf)
    sharp = choice.values[choice.spurious & (to_poles > COARSER * (choice.errors + choice.perturbations))]
    orders = poles.orders(known, radius)
    keys = selection.within.request.key(known)
    outside = task.cell.distance(known)
    others, unconfirmed = _apart_from_poles(selection, choice, pairs)
    doubts = []
    for index, pole in enumerate(known.tolist()):
        own = nearest == index
        seen = max(distances[own, index].max(initial=0), errors[own].max(initial=0))
        # A term of order m that is below the misfit at all samples reaches the size of T within the m-th root of the
        # misfit. Its eigenvalues there leave the Ritz values at the pole exact, or have none.
        multiplicity = np.count_nonzero(np.abs(known - pole) <= same)
        if own.any() and multiplicity > 1:
            seen = max(seen, selection.misfit ** (1 / multiplicity) * radius)
        doubt = max(seen, poles.resolution(pole, radius))
        # From afar, m fitted poles and their residues are 2m numbers. They match the first 2m moments of any cluster,
        # so one of the width w differs from them by (w/radius)^2m, which the misfit hides.
        crowd = np.count_nonzero(np.abs(fitted - pole) <= poles.WIDEST_CLUSTER * radius)
        cluster = min(selection.misfit ** (1 / (2 * crowd)), poles.WIDEST_CLUSTER) * radius if crowd else 0.0
        distorted = _distorted(
            selection,
            radius,
            int(crowd),
            to_end=min(abs(keys[index] - task.above), abs(keys[index] - choice.bound)),
            to_value=np.abs(others - pole).min(initial=np.inf),
            to_unconfirmed=np.abs(unconfirmed - pole).min(initial=np.inf),
        )
        window = max(AROUND * doubt, AROUND * cluster, AROUND * distorted, ZOOM * radius)
        # If the rest of T vanishes near the pole, the same term reaches farther, and may do so from outside the cell.
        reach = max(doubt, selection.misfit ** (1 / (multiplicity + 1)) * radius)
        if task.above - window <= keys[index] <= choice.bound + window and outside[index] <= AROUND * reach:
            apart = np.abs(sharp - pole)
            doubts.append(
                _Doubt(
                    pole=pole,
                    order=int(orders[index]),
                    radius=float(doubt),
                    reach=float(reach),
                    window=float(window),
                    distinct=float(apart[apart <= doubt].max(initial=0)),
                    observed=bool(own.any() and doubt > poles.DIGITS * abs(pole)),
                    meets_cell=bool(outside[index] <= AROUND * doubt),
                    misleading=bool(distorted),
                )
            )
    return doubts


class _Rows:
    """The sizes of the rows of T near a pole, relative to those at the shift."""

    def __init__(self, near: Neighbourhood, shift: complex) -> None:
        self._near = near
        self._x = near.random(70)
        self._shift = shift
        sizes = near.T.at(shift).magnitude(abs(self._x))
        self._usual = near.space.xp.where(sizes > 0, sizes, np.inf)

    def ratios(self, point: complex) -> Array | None:
        """By how much each row at the point exceeds that row at the shift. None if T is not finite there."""
        xp = self._near.space.xp
        try:
            sizes = self._near.T.at(point).magnitude(abs(self._x))
        except (NotFiniteError, UserCodeError):
            return None
        return xp.where(self._usual < np.inf, sizes / self._usual, 1.0)

    def growth(self, point: complex) -> tuple[float, float]:
        """The most and the least by which a row at the point exceeds that row at the shift."""
        if (ratios := self.ratios(point)) is None:
            return np.inf, np.inf
        # The product is far below the magnitudes if the poles of several terms cancel.
        products = abs(self._near.T.at(point).apply(self._x)) / self._usual
        (_, product), (least, most) = self._near.space.extremes(products, ratios)
        return float(min(most, 1e3 * product)), float(least)

    def excess_at_shift(self, pole: complex) -> float:
        """By how much the pole's term exceeds the rest of T at the shift: as much as T falls farther away."""
        least = 1.0
        for power in range(1, _FARTHEST):
            lower = self.growth(pole + 10**power * (self._shift - pole))[1]
            if lower > least / 3:
                return 1 / least
            least = lower
        return 1.0


def _vanishes(least: float, nearer: float) -> bool:
    """Whether a row falls towards the pole at least as fast as the distance does, or by `_VANISHING` in all.

    That row is then ruled by a term that vanishes at the pole, and may have eigenvalues at any smaller scale.
    """
    return least <= max(_VANISHING, 10 / nearer)


def _is_swamped(rows: _Rows, doubt: _Doubt, shift: complex) -> tuple[bool, bool]:
    """Whether the pole's term swamps T in the disc, and whether its rounding explains the distinct Ritz values."""
    nearer = abs(shift - doubt.pole) / doubt.radius
    most, least = rows.growth(doubt.pole + doubt.radius)
    # If T grows as the pole alone would make it, then the pole's term rules at the shift already.
    if nearer < (most / 0.3) ** (1 / doubt.order) and most < poles.SWAMPED:
        most *= rows.excess_at_shift(doubt.pole)
    swamped = poles.SWAMPED <= most < np.inf and not _vanishes(least, nearer)
    # Rounding in the pole's matrix is ε times its term, which at the distance d is most · (radius/d)^order times the
    # rest of T. It makes eigenvalues where that product is about one.
    return swamped, swamped and COARSER * EPS * most > (doubt.distinct / doubt.radius) ** doubt.order


def _hides_a_scale(near: Neighbourhood, doubt: _Doubt, shift: complex) -> bool:
    """Whether a row vanishes once T is balanced in the disc. In the balance of the cell, a constraint may hide that."""
    local = near.around(doubt.pole, doubt.radius)
    if local.T is near.T:
        return False
    least = _Rows(local, shift).growth(doubt.pole + doubt.radius)[1]
    return _vanishes(least, abs(shift - doubt.pole) / doubt.radius)


def is_ordinary(near: Neighbourhood, center: complex, radius: float) -> bool:
    """Whether a disc round a pole lies below every other scale of T.

    Then each row is either constant between ten radii and one, or grows as a pole makes it.
    """
    local = near.around(center, radius)
    ratios = _Rows(local, center + 10 * radius).ratios(center + radius)
    if ratios is None:
        return False
    varying = (abs(ratios - 1) > _CONSTANT) & (ratios < _GROWING)
    (_, any_varies), (_, most) = local.space.extremes(1.0 * varying, ratios)
    return bool(not any_varies and most >= _GROWING)


def round_poles(
    near: Neighbourhood, task: Task, selection: Selection, coverage: Coverage, pairs: list[Pair], shift: complex
) -> tuple[list[Part], list[Gap]]:
    """Each pole in the wanted set gets either a window or a gap. So does one outside whose term may reach into it."""
    if not len(near.poles):
        return [], []
    request: Request = selection.within.request
    doubts = _doubts(task, selection, coverage, pairs, np.array(near.T.singularities.poles, complex))
    rows = _Rows(near, shift) if any(doubt.observed for doubt in doubts) else None
    parts = []
    gaps = []
    for doubt in doubts:
        status = Status.CONVERGED
        if doubt.misleading:
            if doubt.window < CLOSER * task.cell.radius and task.may_zoom:
                parts.append(Part(window=Window.around(doubt.pole, doubt.window), reason=Reason.POLE))
            else:
                gaps.append(poles.gap_at_pole(request, doubt.pole, doubt.window, Status.INCOMPLETE))
            continue
        if rows is not None and doubt.observed:
            swamped, of_rounding = _is_swamped(rows, doubt, shift)
            # In a cell of a smaller radius than this, the rounding of z − pole shows in the fit.
            radius = max(doubt.window, poles.DIGITS**0.5 * abs(doubt.pole))
            can_zoom = radius < CLOSER * task.cell.radius and task.may_zoom
            if can_zoom and (doubt.distinct or not swamped or _hides_a_scale(near, doubt, shift)):
                parts.append(Part(window=Window.around(doubt.pole, radius), reason=Reason.POLE))
                continue
            status = Status.CONVERGED if of_rounding else Status.INCOMPLETE
        if doubt.meets_cell:
            gaps.append(poles.gap_at_pole(request, doubt.pole, AROUND * doubt.radius, status))
        elif status is not Status.CONVERGED:
            gaps.append(poles.gap_at_pole(request, doubt.pole, AROUND * doubt.reach, status))
    return parts, gaps
