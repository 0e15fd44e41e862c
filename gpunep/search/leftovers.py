"""What a Krylov iteration and the checks on T leave open in a cell, as windows for a closer look."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.certify.certify import Verdict
from gpunep.distributed.space import narrow
from gpunep.job.job import Job
from gpunep.job.pairs import EPS, Pair, errors_of, values_of
from gpunep.job.request import Request
from gpunep.krylov.evidence import clusters
from gpunep.krylov.iteration import STALL, Findings, Status
from gpunep.krylov.selection import Choice, Selection
from gpunep.regions.window import Window
from gpunep.search.division import ZOOM, can_shrink
from gpunep.search.tasks import Part, Report, Task

# After so many zooms without a gain, a cloud is a multiple eigenvalue, and is polished.
_MOST_ZOOMS = 4
# A window round what is to be looked at again is this many times as wide, since that was seen only roughly.
_AROUND = 3
# The window round candidates that were lost, in radii.
_ROUND_LOST = 0.05
# The least margin, in radii, round the values that keep a cell from converging, if they alone are cut out.
_CORE = 0.02
# A Ritz value is a pole and nothing else if it is this near, relative to its distance from the shift.
_ON_POLE = 1e-11
# Or this near, relative to the pole or its distance from the nearest eigenvalue. In a cell of a radius below the
# root of this, the pole's own rounding shows.
_POLE_DIGITS = 1e-9
# An interpolant in (z − center)/radius keeps fewer than four digits of a length below so many radii.
_RESOLUTION = 1e4 * EPS


def may_zoom(task: Task) -> bool:
    return task.strikes < _MOST_ZOOMS and can_shrink(task, task.cell.center, ZOOM * task.cell.radius)


def focus(task: Task, shift: complex, reach: float) -> Part | None:
    """The window to search instead of the cell, if all that is wanted lies in a small one."""
    radius = max(_AROUND * reach, ZOOM * task.cell.radius)
    small = radius < 0.1 * task.cell.radius and can_shrink(task, shift, radius)
    return Part(window=Window.around(shift, radius)) if small else None


def unresolved(job: Job, task: Task, status: Status, shift: complex) -> Part | None:
    """The window to search instead of a cell so large that its interpolant is blind where the eigenvalues are.

    That shows in their distance from the shift, or in a pole among them that no sample was near enough to feel.
    """
    resolution, choice = _RESOLUTION * task.cell.radius, status.choice
    if status.reach < resolution:
        return focus(task, shift, 0.0)
    for pole in job.T.singularities.poles:
        felt = any(abs(pole - fitted) <= resolution for fitted in job.fitted_poles)
        if not felt and any(abs(value - pole) <= resolution for value in choice.values[choice.wanted].tolist()):
            return focus(task, pole, 0.0)
    return None


def _zoom(task: Task, points: np.ndarray, cause: str) -> Part:
    margin = max(_AROUND * float(np.abs(points - points.mean()).max()), ZOOM * task.cell.radius)
    return Part(window=Window.around(points, margin), cause=cause)


def _unresolved_poles(task: Task, selection: Selection, choice: Choice, known: np.ndarray) -> tuple[list[Part], str]:
    """Poles beside which an eigenvalue may hide: a Ritz value was taken for one, and is not quite it.

    Returns windows round them, and what to say of those that cannot be looked at more closely.
    """
    values, parts, gap = choice.values[choice.spurious], [], ""
    gaps = np.abs(values[:, None] - selection.poles)
    for index in np.unique(gaps.argmin(axis=1)) if len(values) else []:
        pole, own = selection.poles[index : index + 1], gaps.argmin(axis=1) == index
        doubt = float(np.maximum(gaps[own, index], choice.errors[choice.spurious][own]).max())
        size = max(abs(pole[0]), np.abs(known - pole).min() if len(known) else 0.0)
        radius = max(_AROUND * doubt, ZOOM * task.cell.radius, _POLE_DIGITS**0.5 * abs(pole[0]))
        key = selection.domain.request.key(pole)[0]
        sought = task.cell.distance(pole)[0] <= _AROUND * doubt and task.above - radius <= key <= choice.bound + radius
        if not sought or doubt <= max(_ON_POLE * choice.distances[choice.spurious][own].max(), _POLE_DIGITS * size):
            continue
        if radius < 0.3 * task.cell.radius and task.strikes < _MOST_ZOOMS:
            parts.append(Part(window=Window.around(pole, radius), cause="an eigenvalue may hide beside a pole"))
        else:
            gap = f"within {doubt:.1g} of the pole {narrow(pole[0]):.6g}, no eigenvalue can be told from it"
    return parts, gap


def _slow_part(request: Request, choice: Choice, window: Window, trouble: np.ndarray) -> Part:
    """A window that an iteration has handed on, with a shift for it.

    Ritz values lie behind a dense band of eigenvalues, as seen from the shift. The best of them show where to go,
    and a shift on the target's side keeps them from looking better than they are.
    """
    inside = np.flatnonzero(window.contains(choice.values) & (choice.keys <= choice.bound) & ~choice.spurious)
    if request.nev is None or choice.bound == np.inf or not len(inside):
        return Part(window=window, cause=STALL, aim=complex(trouble.mean()))
    best = inside[choice.keys[inside].argmin()]
    way = 0 if request.focus is None else request.focus - choice.values[best]
    aim = complex(choice.values[best] + way * min(1, choice.errors[best] / (abs(way) or 1.0)))
    return Part(window=window, cause=STALL, aim=aim, promise=float(choice.keys[best]))


def joined(parts: list[Part]) -> list[Part]:
    """Parts whose windows mostly overlap become one."""
    kept: list[Part] = []
    for part in sorted(parts, key=lambda part: -np.ptp(part.window.bounds[:2])):
        center = np.array([np.mean(part.window.vertices)])
        host = next((i for i, other in enumerate(kept) if other.window.contains(center)[0]), None)
        if host is None:
            kept.append(part)
        else:
            corners = np.array(kept[host].window.vertices + part.window.vertices)
            kept[host] = replace(kept[host], window=Window.around(corners, 0.0))
    return kept


@decision
def _leftovers(
    job: Job,
    task: Task,
    selection: Selection,
    findings: Findings,
    verdict: Verdict,
    values: np.ndarray,
    errors: np.ndarray,
    elsewhere: np.ndarray,
) -> Report:
    choice, cell, request = findings.status.choice, task.cell, job.request
    parts = [_slow_part(request, choice, window, points) for window, points in findings.windows]
    parts += [_zoom(task, cloud, "eigenvalues lie close together for its size") for cloud in verdict.clouds]
    beside_poles, gap = _unresolved_poles(task, selection, choice, np.r_[values, elsewhere])
    parts += beside_poles
    if not job.T.singularities.complete and may_zoom(task) and len(values):
        # A fit of an opaque T may be blind to what shapes T at the far smaller scale of its eigenvalues. That scale
        # shows in their spread, or in how far they are from the fit's own.
        found = choice.wanted & choice.converged
        both = np.r_[values, choice.values[found]] if len(values) == 1 else values
        blur = np.r_[errors, (choice.errors * findings.status.ritz.conditions)[found]]
        extent = np.abs(both - both.mean()).max()
        if 10 * (blur if len(values) == 1 else errors).max() < extent < ZOOM * cell.radius:
            parts.append(_zoom(task, both, "eigenvalues lie close together for its size"))
    unserved, cause = findings.unserved, "the interpolant has eigenvalues that T has not"
    for points in clusters(np.array(verdict.lost, complex), cell.radius):
        parts.append(Part(window=Window.around(points, _ROUND_LOST * cell.radius), cause=cause))
        if np.abs(points - points.mean()).max() > 0.5 * cell.radius:
            unserved = unserved or cause
    core, pending = None, choice.values[choice.pending]
    if unserved == STALL and len(pending) and request.nev is not None:
        window = Window.around(pending, max(np.abs(pending - pending.mean()).max(), _CORE * cell.radius))
        if np.ptp(window.bounds[:2]) + np.ptp(window.bounds[2:]) < cell.radius:
            core = _slow_part(request, choice, window, pending)
    seen = np.sort(choice.keys[~choice.spurious])
    return Report(
        parts=joined(parts),
        unserved=unserved,
        focus=core,
        unverified=gap,
        bound=choice.bound + choice.bound_error if choice.bound < selection.bound else np.inf,
        outlook=float(seen[min(request.nev or 1, len(seen)) - 1]) if len(seen) else np.inf,
    )


def report(
    job: Job,
    task: Task,
    selection: Selection,
    findings: Findings,
    verdict: Verdict,
    found: list[Pair],
    interrupted: bool,
) -> Report:
    pairs = verdict.pairs
    left = _leftovers(job, task, selection, findings, verdict, values_of(pairs), errors_of(pairs), values_of(found))
    return replace(left, pairs=pairs, interrupted=interrupted)
