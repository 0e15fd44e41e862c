"""What no filter can show, because the cell is too large to resolve it: each needs a closer look.

A hole that no start vector covers hides nothing only if the cell sees there about as sharply as T and `tol` allow.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunep.accuracy.resolve import Verdict
from gpunep.backends.agreement import decision
from gpunep.completeness.cover import Coverage
from gpunep.completeness.selection import Choice, Selection
from gpunep.completeness.unresolved import AROUND, joined, round_cluster, round_lost, round_shift
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import EPS, Pair, errors_of, values_of
from gpunep.core.reasons import Reason
from gpunep.core.shifts import pole_orders
from gpunep.core.tasks import ZOOM, Part, Report, Task
from gpunep.distributed.space import narrow
from gpunep.errors import NotFiniteError, UserCodeError
from gpunep.regions.window import Window

# The interpolant has to keep this many digits of the distance within which values are wanted.
_DIGITS = 1e-4
# A Ritz value whose hole is not covered may be so many times as uncertain as its eigenvalue has to be.
_COARSER = 1e3
# In radii: the widest window that is a closer look, and the widest cluster that fitted poles may stand for.
_CLOSER, _WIDEST_CLUSTER = 0.3, 0.03
# Nearer to a pole than this share of its size, no eigenvalue is sought. In a cell of a radius below the root of this,
# the pole's own rounding shows.
_POLE_DIGITS = 1e-9
# The least distance from a pole that a cell can tell, in radii.
_ROUNDING = 1e-14
# Nor is one sought where the pole's term is this many times the rest of T.
_SWAMPED = 1e10
# Unless a row of T is smaller there than at the shift by this much, and so has a scale of its own.
_VANISHING = 1e-3
# The rest of T is looked for up to so many powers of ten farther from the pole than the shift is.
_FARTHEST = 8


def blind_spot(task: Task, selection: Selection, coverage: Coverage, shift: complex) -> Part | None:
    """The window to search instead of a cell so large that its interpolant does not resolve the wanted values."""
    blind = _DIGITS * coverage.status.reach < selection.misfit * task.cell.radius
    return round_shift(task, shift, 0.0) if blind else None


@dataclass(frozen=True, kw_only=True)
class _Doubt:
    """Within `radius` of the pole lies a Ritz value that was taken for it, or that the cell cannot tell from it."""

    pole: complex
    order: int
    radius: float
    window: float  # the radius of a closer look
    distinct: float  # the largest distance of one that rounding in the iteration cannot have moved there, or zero


@decision
def _doubts(task: Task, selection: Selection, coverage: Coverage, declared: np.ndarray) -> list[_Doubt]:
    """A pole that no sample has felt has no Ritz value of its own. Its term may rule up to the root of the misfit."""
    radius = task.cell.radius
    felt = np.abs(declared[:, None] - selection.poles) <= selection.misfit * radius / _DIGITS
    unfelt = declared[~felt.any(axis=1)]
    fitted = selection.poles[~felt.any(axis=0)]
    poles = np.r_[selection.poles, unfelt]
    choice = coverage.status.choice
    values = np.r_[coverage.at_poles.centers, unfelt]
    errors = np.r_[coverage.at_poles.radii, np.full(len(unfelt), selection.misfit**0.5 * radius)]
    gaps = np.abs(values[:, None] - poles)
    to_poles = np.abs(choice.values[:, None] - poles).min(axis=1, initial=np.inf)
    sharp = choice.values[choice.spurious & (to_poles > _COARSER * (choice.errors + choice.perturbations))]
    doubts = []
    for index in np.unique(gaps.argmin(axis=1)) if len(values) else []:
        pole = complex(poles[index])
        own = gaps.argmin(axis=1) == index
        doubt = max(gaps[own, index].max(), errors[own].max(), _ROUNDING * radius)
        key = selection.within.request.key([pole])[0]
        # From afar, m fitted poles and their residues are 2m numbers, which stand for any cluster up to some size.
        crowd = np.count_nonzero(np.abs(fitted - pole) <= _WIDEST_CLUSTER * radius)
        cluster = min(selection.misfit ** (1 / (2 * crowd)), _WIDEST_CLUSTER) * radius if crowd else 0.0
        window = max(AROUND * doubt, AROUND * cluster, ZOOM * radius)
        sought = task.above - window <= key <= choice.bound + window
        if sought and task.cell.distance(np.array([pole]))[0] <= AROUND * doubt and doubt > _POLE_DIGITS * abs(pole):
            order = int(pole_orders(poles, radius)[index])
            apart = np.abs(sharp - pole)
            distinct = float(apart[apart <= doubt].max(initial=0))
            doubts.append(_Doubt(pole=pole, order=order, radius=float(doubt), window=float(window), distinct=distinct))
    return doubts


class _Rows:
    """The sizes of the rows of T near a pole, relative to those at the shift."""

    def __init__(self, near: Neighbourhood, shift: complex) -> None:
        self._near = near
        self._x = near.random(70)
        self._shift = shift
        self._at_shift = near.T.at(shift).magnitude(abs(self._x))

    def growth(self, point: complex) -> tuple[float, float]:
        """The most and the least by which a row at the point exceeds that row at the shift."""
        xp = self._near.space.xp
        try:
            matrix = self._near.T.at(point)
        except (NotFiniteError, UserCodeError):
            return np.inf, np.inf
        usual = xp.where(self._at_shift > 0, self._at_shift, np.inf)
        ratios = xp.where(usual < np.inf, matrix.magnitude(abs(self._x)) / usual, 1.0)
        # The product is far below the magnitudes if the poles of several terms cancel.
        (_, product), (least, most) = self._near.space.extremes(abs(matrix.apply(self._x)) / usual, ratios)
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


def _round_poles(near: Neighbourhood, task: Task, doubts: list[_Doubt], shift: complex) -> tuple[list[Part], str]:
    """Windows round those that leave room for an eigenvalue, and what to say of any that allow no closer look."""
    parts = []
    gap = ""
    rows = _Rows(near, shift)
    for doubt in doubts:
        nearer = abs(shift - doubt.pole) / doubt.radius
        most, least = rows.growth(doubt.pole + doubt.radius)
        if 0.3 * nearer**doubt.order < most < _SWAMPED:
            most *= rows.excess_at_shift(doubt.pole)
        swamped = _SWAMPED <= most < np.inf and least > max(_VANISHING, 10 / nearer)
        if swamped and not doubt.distinct:
            continue
        radius = max(doubt.window, _POLE_DIGITS**0.5 * abs(doubt.pole))
        # Rounding in the pole's own matrix makes eigenvalues too, where its term is about 1/ε times the rest.
        of_rounding = swamped and _COARSER * EPS * most > (doubt.distinct / doubt.radius) ** doubt.order
        if radius < _CLOSER * task.cell.radius and task.may_zoom:
            parts.append(Part(window=Window.around(doubt.pole, radius), reason=Reason.POLE))
        elif not of_rounding:
            gap = f"within {doubt.radius:.1g} of the pole {narrow(doubt.pole):.6g}, no eigenvalue can be told from it"
    return parts, gap


def _too_coarse(task: Task, tol: float, choice: Choice, holes_covered: bool, verdict: Verdict) -> list[Part]:
    """Windows round the Ritz values that the cell sees far less sharply than their eigenvalues have to be seen.

    A value with a large uncertainty may stand for several eigenvalues, unless it is alone and its hole has been
    covered. One that misses its eigenvalue by more shows that the approximation does not resolve T there.
    """
    values = values_of(verdict.pairs)
    errors = errors_of(verdict.pairs)
    uncertainties = choice.errors + choice.perturbations
    parts = []
    for i in np.flatnonzero(choice.found & ~(task.cell.distance(choice.values) > uncertainties)):
        value = choice.values[i]
        uncertainty = uncertainties[i]
        miss = error = 0.0
        if len(values):
            own = np.abs(values - value).argmin()
            miss, error = abs(values[own] - value), errors[own]
            value = values[own] if miss <= uncertainty else value
        alone = np.count_nonzero(np.abs(choice.values - choice.values[i]) <= AROUND * uncertainty) == 1
        needed = error + tol * abs(value)
        coarse = not (holes_covered and choice.decisive[i] and alone) and uncertainty > _COARSER * needed
        blind = miss > 10 * (uncertainty + needed)
        width = max(uncertainty, miss * blind)
        if (coarse or blind) and AROUND * width < _CLOSER * task.cell.radius:
            parts.append(round_cluster(task, choice.values[i : i + 1], width))
    return parts


def _in_parts(points: np.ndarray, parts: list[Part]) -> np.ndarray:
    return np.any([np.zeros(len(points), bool), *(part.window.contains(points) for part in parts)], axis=0)


@decision
def _report(
    task: Task, selection: Selection, coverage: Coverage, verdict: Verdict, parts: list[Part], poles_known: bool
) -> Report:
    choice = coverage.status.choice
    request = selection.within.request
    parts = parts + coverage.parts + [round_cluster(task, crowd) for crowd in verdict.crowds]
    if task.may_zoom:
        tol = max(request.tol, selection.goals.relative)
        # A fitted pole may be far from the true one, which can then hide eigenvalues in any hole.
        sound = poles_known or not selection.holds_pole
        parts += _too_coarse(task, tol, choice, request.multiplicities and sound, verdict)
    lost = np.array(verdict.lost, complex)
    spurious = round_lost(task, lost[~_in_parts(lost, parts)])
    seen = np.sort(choice.keys[~choice.spurious])
    return Report(
        parts=joined(parts + (spurious or [])),
        failure=coverage.failure or (Reason.SPURIOUS if spurious is None else None),
        bound=choice.bound if choice.bound < selection.within.bound else np.inf,
        estimate=float(seen[min(request.nev or 1, len(seen)) - 1]) if len(seen) else np.inf,
    )


@decision
def _worth_keeping(pairs: list[Pair], report: Report) -> list[int]:
    """A pair that does not pass is left to the closer look, if there is to be one."""
    again = _in_parts(values_of(pairs), report.parts)
    return [i for i, pair in enumerate(pairs) if pair.passes or not again[i]]


def report_on(
    near: Neighbourhood,
    task: Task,
    selection: Selection,
    coverage: Coverage,
    shift: complex,
    verdict: Verdict,
) -> Report:
    """All that is left open in a cell, from its coverage and from what the rule for a pair has made of its values."""
    doubts = []
    if len(near.poles):
        declared = np.array(near.T.singularities.poles, complex)
        doubts = _doubts(task, selection, coverage, declared)
    parts, gap = _round_poles(near, task, doubts, shift) if doubts else ([], "")
    report = _report(task, selection, coverage, verdict, parts, near.T.singularities.complete)
    return replace(report, unverified=gap, pairs=[verdict.pairs[i] for i in _worth_keeping(verdict.pairs, report)])
