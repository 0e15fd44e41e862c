"""The report on a cell, with the places that the cell is too large to resolve.

The filter shows that the interpolant has no further eigenvalue outside its holes. That carries over to T only where
the cell sees about as sharply as T and `tol` allow. Any other place gets a closer look or, if no cell can be smaller,
becomes a gap.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.optimize

from gpunep.accuracy.resolve import Verdict
from gpunep.backends.agreement import decision
from gpunep.completeness.cover import Coverage
from gpunep.completeness.poles import round_poles
from gpunep.completeness.selection import HOLE, UNNOTICED, Choice, Selection
from gpunep.completeness.unresolved import (
    AROUND,
    CLOSER,
    COARSER,
    DIGITS,
    ZOOM,
    joined,
    round_cluster,
    round_lost,
    round_shift,
    with_uncertainties,
)
from gpunep.core import poles
from gpunep.core.gaps import Gap, disc_gap
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Pair, errors_of, values_of
from gpunep.core.reasons import Reason
from gpunep.core.reports import Covered, Failed
from gpunep.core.request import Request
from gpunep.core.status import Status
from gpunep.core.tasks import Part, Task
from gpunep.distributed.space import narrow


def is_blind(task: Task, selection: Selection, coverage: Coverage) -> bool:
    """Whether the error of the interpolant is too large for the distance within which values are wanted."""
    return not selection.inexact and DIGITS * coverage.state.reach < selection.misfit * task.cell.radius


def blind_spot(task: Task, selection: Selection, coverage: Coverage, shift: complex) -> Part | None:
    """The window to search instead of a cell that is blind. If none can be so small, `report_on` makes it a gap."""
    return round_shift(task, shift, 0.0) if is_blind(task, selection, coverage) else None


def _partners(points: np.ndarray, values: np.ndarray, reach: float) -> np.ndarray:
    """The eigenvalue that each Ritz value stands for: one of its own if that is within reach, and else the nearest."""
    distances = np.abs(points[:, None] - values)
    nearest = distances.argmin(axis=1)
    # With a concave cost, one value moves far rather than each of a chain a little.
    rows, columns = scipy.optimize.linear_sum_assignment(np.sqrt(distances.clip(0, reach)))
    own = distances[rows, columns] < reach
    nearest[rows[own]] = columns[own]
    return nearest


def _too_coarse(
    task: Task, tol: float, choice: Choice, holes_covered: bool, pairs: list[Pair]
) -> list[tuple[complex, float]]:
    """Discs round the Ritz values that the cell sees far less sharply than their eigenvalues have to be seen.

    A value with a large uncertainty may stand for several eigenvalues, unless it is alone and its hole has been
    covered. So may one whose uncertainty holds eigenvalues that T tells apart, unless its hole has been covered. One
    that misses its eigenvalue by more shows that the approximation does not resolve T there.
    """
    values = values_of(pairs)
    errors = errors_of(pairs)
    uncertainties = choice.errors + choice.perturbations
    discs = []
    chosen = np.flatnonzero(choice.found & ~(task.cell.distance(choice.values) > uncertainties))
    # A miss of the size of the cell is no fault of resolution: that candidate was lost, or has left the region.
    reach = CLOSER * task.cell.radius / AROUND
    partners = _partners(choice.values[chosen], values, reach) if len(values) else chosen
    for i, own in zip(chosen, partners, strict=True):
        value = choice.values[i]
        uncertainty = uncertainties[i]
        miss = error = 0.0
        if len(values):
            miss, error = abs(values[own] - value), errors[own]
            value = values[own] if miss <= uncertainty else value
        alone = np.count_nonzero(np.abs(choice.values - choice.values[i]) <= AROUND * uncertainty) == 1
        needed = error + tol * abs(value)
        covered = holes_covered and choice.decisive[i]
        gaps = np.abs(values - value)
        mixed = not covered and ((UNNOTICED * error < gaps) & (gaps <= uncertainty)).any()
        coarse = not (covered and alone) and uncertainty > (UNNOTICED if mixed else COARSER) * needed
        blind = UNNOTICED * (uncertainty + needed) < miss < reach
        if coarse or blind:
            discs.append((complex(choice.values[i]), float(max(uncertainty, miss * blind))))
    return discs


def _too_small(task: Task, selection: Selection, choice: Choice, pairs: list[Pair]) -> list[tuple[complex, float]]:
    """Discs round the eigenvalues that are not zero, but within the blur of it.

    Each shows that T has a scale far below that of the cell, at which it may also have a pole that no sample has felt.
    So does one that is known only as a Ritz value, because it lies just outside the region or its key is just too poor.
    """
    if not selection.blur:
        return []
    blurs = np.full(len(choice.values), selection.blur)
    nearly = replace(selection.within, bound=choice.bound).meets(choice.values, blurs)[0]
    outside = task.cell.distance(choice.values) > 0
    beside = np.where(choice.wanted, outside, nearly & ~choice.spurious) & choice.converged
    values = np.r_[values_of(pairs), choice.values[beside]]
    errors = np.r_[errors_of(pairs), (choice.errors + choice.perturbations)[beside]]
    widest = CLOSER * task.cell.radius / (2 * AROUND) if task.may_zoom else 0.0
    # An eigenvalue tells its scale only roughly, so a closer look is taken from somewhat farther out.
    limit = max(selection.blur, min(AROUND * selection.blur, widest))
    small = values[(AROUND * errors < np.abs(values)) & (np.abs(values) < limit)].tolist()
    return [(value, max(abs(value), min(selection.blur, widest))) for value in small]


def _lost_in_noise(task: Task, selection: Selection, choice: Choice, lost: np.ndarray) -> list[Gap]:
    """No closer look lowers the error of an inexact T. So a value that it may move farther is not shown spurious."""
    if not (selection.inexact and len(lost)):
        return []
    widths = choice.perturbations[np.abs(lost[:, None] - choice.values).argmin(axis=1)]
    wide = (widths > ZOOM * task.cell.radius) & ~(task.cell.distance(lost) > widths)
    return [
        _unresolved(task, selection, *disc) for disc in zip(lost[wide].tolist(), widths[wide].tolist(), strict=True)
    ]


def _in_parts(points: np.ndarray, parts: list[Part]) -> np.ndarray:
    return np.any([np.zeros(len(points), bool), *(part.window.contains(points) for part in parts)], axis=0)


def _unresolved(task: Task, selection: Selection, center: complex, radius: float) -> Gap:
    """The disc leaves the list complete if it is no wider than that of a pole would be, as at a multiple zero."""
    reason = f"within {radius:.1g} of {narrow(center):.6g}, rounding keeps eigenvalues from being told apart"
    status = Status.CONVERGED if radius <= poles.resolution(center, task.whole) else Status.INCOMPLETE
    return disc_gap(selection.within.request, center, radius, reason, status)


def _short_of_last(request: Request, bound: float, shift: complex) -> float:
    """A key that is better than all in the hole of the last value, which may hold the eigenvalue that it stood for."""
    if request.focus is None or bound == np.inf:
        return -np.inf
    return bound - 2 * HOLE * (bound + abs(shift - request.focus))


@decision
def _report(
    task: Task,
    selection: Selection,
    coverage: Coverage,
    verdict: Verdict,
    at_poles: tuple[list[Part], list[Gap]],
    shift: complex,
) -> Covered | Failed:
    choice = coverage.state.choice
    request = selection.within.request
    seen = np.sort(choice.keys[~choice.spurious])
    estimate = float(seen[min(request.nev or 1, len(seen)) - 1]) if len(seen) else np.inf
    if coverage.failure is not None:
        return Failed(reason=coverage.failure, estimate=estimate)

    parts = at_poles[0] + coverage.parts + [round_cluster(task, crowd) for crowd in verdict.crowds]
    gaps = at_poles[1] + verdict.gaps
    tol = max(request.tol, selection.goals.relative)
    # A fitted pole may be far from the true one, which can then hide eigenvalues in any hole.
    holes_covered = request.multiplicities and (selection.poles_known or not selection.poles_inside)
    discs = _too_coarse(task, tol, choice, holes_covered, verdict.pairs + verdict.beyond_cuts)
    for center, width in discs + _too_small(task, selection, choice, verdict.pairs):
        if not task.may_zoom:
            gaps.append(_unresolved(task, selection, center, AROUND * width))
        elif AROUND * width < CLOSER * task.cell.radius:
            parts.append(round_cluster(task, np.array([center]), width))
        else:
            return Failed(reason=Reason.ROUNDING, estimate=estimate)
    if is_blind(task, selection, coverage):
        gaps.append(_unresolved(task, selection, shift, selection.misfit * task.cell.radius / DIGITS))

    lost = np.array(verdict.lost, complex)
    gaps += _lost_in_noise(task, selection, choice, lost)
    # A candidate may be lost because the error of the solves has moved it far from its eigenvalue.
    moved = selection.noise * float(np.abs(lost - shift).max(initial=0))
    spurious = round_lost(task, lost[~_in_parts(lost, parts)], moved)
    if spurious is None:
        return Failed(reason=Reason.SPURIOUS, estimate=estimate)
    bound = choice.bound if choice.bound < selection.within.bound else np.inf
    settled = _short_of_last(request, bound, shift)
    parts = [with_uncertainties(part, choice) for part in joined(parts + spurious)]
    return Covered(parts=parts, gaps=gaps, bound=bound, settled=settled, estimate=estimate)


@decision
def _worth_keeping(pairs: list[Pair], report: Covered | Failed) -> list[int]:
    """A pair that does not pass is left to the closer look, if there is to be one.

    A simple eigenvalue that has been counted on T is kept all the same, since noise may hide it from a smaller cell.
    """
    again = _in_parts(values_of(pairs), report.parts) if isinstance(report, Covered) else np.ones(len(pairs), bool)
    return [i for i, pair in enumerate(pairs) if pair.passes or (pair.counted and not pair.defective) or not again[i]]


def report_on(
    near: Neighbourhood,
    task: Task,
    selection: Selection,
    coverage: Coverage,
    shift: complex,
    verdict: Verdict,
) -> Covered | Failed:
    """All that is left open in a cell, from its coverage and from what the rule for a pair has made of its values."""
    at_poles = round_poles(near, task, selection, coverage, verdict.pairs, shift)
    report = _report(task, selection, coverage, verdict, at_poles, shift)
    return replace(report, pairs=[verdict.pairs[i] for i in _worth_keeping(verdict.pairs, report)])
