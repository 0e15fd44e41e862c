"""Windows round what a cell leaves unresolved, each with its reason."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpunep.completeness.selection import Choice
from gpunep.completeness.wanted import WantedSet
from gpunep.core.pairs import overlapping
from gpunep.core.reasons import Reason
from gpunep.core.request import Request
from gpunep.core.tasks import ZOOM, Part, Task
from gpunep.regions.window import Window, in_one_box

# Points share a window if they are closer than this share of the whole that is sought.
_LINKED = 0.15
_MOST_WINDOWS = 4  # each costs a factorization, so more are joined
# A window is doubled at most this often, until its outline is covered.
_WIDENINGS = 7
# A window is worth deferring if its radius is at most this share of the cell's.
_SMALLER = 0.75
# A crowded cell keeps a box that reaches this share of the way to the first pending value, if it holds so many values.
_CORE, _LEAST_IN_CORE = 0.95, 16
# Across the spectrum the box grows as far as it is covered, up to so many times.
_LONGEST_CORE = 8
# The share of that way by which the next shift lies beyond that value.
_STRIDE = 0.6
# A window round what is to be looked at again is this many times as wide, since that was seen only roughly.
AROUND = 3
# The margin, in radii, round candidates that were lost.
_ROUND_LOST = 0.05
# In radii: the widest window that is a closer look.
CLOSER = 0.3
# The interpolant has to keep this many digits of the distance within which values are wanted.
DIGITS = 1e-4
# A Ritz value whose hole is not covered may be so many times as uncertain as its eigenvalue has to be.
COARSER = 1e3


def _groups(points: np.ndarray, size: float) -> list[np.ndarray]:
    """The points in a few groups, for a part of the plane of this radius."""
    link = _LINKED * size
    while len(linked := overlapping(points, np.full(len(points), link / 2))) > _MOST_WINDOWS:
        link *= 1.5
    return [points[group] for group in linked]


def _aimed_part(request: Request, choice: Choice, window: Window, points: np.ndarray, reason: Reason) -> Part:
    """A window with a shift for it.

    Ritz values lie behind a dense band of eigenvalues, as seen from the shift. The best of them show where to go,
    and a shift on the target's side keeps them from looking better than they are.
    """
    inside = np.flatnonzero(window.contains(choice.values) & (choice.keys <= choice.bound) & ~choice.spurious)
    if request.nev is None or choice.bound == np.inf or not len(inside):
        return Part(window=window, reason=reason, aim=complex(points.mean()))
    best = inside[choice.keys[inside].argmin()]
    way = 0 if request.focus is None else request.focus - choice.values[best]
    aim = complex(choice.values[best] + way * min(1, choice.errors[best] / (abs(way) or 1.0)))
    return Part(window=window, reason=reason, aim=aim, estimate=float(choice.keys[best]))


def slow_parts(
    wanted: WantedSet, choice: Choice, weak: np.ndarray, are_covered: Callable[[np.ndarray], bool], reason: Reason
) -> list[Part]:
    """Boxes round the pending values and the weak points, or none if they would be no easier than the cell."""
    cell = wanted.cell
    trouble = cell.nearest(np.r_[choice.values[choice.pending], weak[:: 1 + len(weak) // 500]])
    if not len(trouble):
        return []
    sought = np.r_[wanted.extent(), trouble]
    size = float(np.hypot(np.ptp(sought.real), np.ptp(sought.imag))) / 2 or cell.radius
    parts = []
    for points in _groups(trouble, size):
        margin = max(0.05 * (np.ptp(points.real) + np.ptp(points.imag)), ZOOM * size)
        for _ in range(_WIDENINGS):
            outline = cell.nearest(Window.around(points, margin).outline(12))
            if are_covered(outline[~Window.around(points, 0.99 * margin).contains(outline)]):
                break
            margin *= 2
        parts.append(_aimed_part(wanted.request, choice, Window.around(points, margin), points, reason))
    cells = cell.parts([part.window for part in parts])
    return parts if all(smaller.radius <= _SMALLER * cell.radius for smaller in cells) else []


def _front(choice: Choice) -> float:
    """The distance from the shift within which the values have converged."""
    return float(choice.distances[choice.pending].min(initial=np.inf))


def round_core(
    wanted: WantedSet, choice: Choice, shift: complex, are_covered: Callable[[np.ndarray], bool]
) -> list[Part]:
    """All of a crowded cell but a box round the shift, in which the values have converged. None if too few have.

    The spectrum leaves the box through two of its sides. The parts there are only as wide as the box, so that a
    spectrum along a line goes on in two strips.
    """
    cell = wanted.cell
    half = _CORE * _front(choice)
    if wanted.deferred or np.count_nonzero(choice.found & (choice.distances < half)) < _LEAST_IN_CORE:
        return []
    ways = choice.values[choice.pending] - shift
    along = 1 if np.abs(ways.real / np.abs(ways)).sum() >= np.abs(ways.imag / np.abs(ways)).sum() else 1j

    def box(left: float, right: float, low: float, high: float) -> Window:
        return Window.around(shift + along * np.array([complex(left, low), complex(right, high)]), 0.0)

    width = half
    far = 4 * (cell.radius + abs(cell.center - shift))
    while width < _LONGEST_CORE * half and are_covered(
        cell.nearest(box(-half, half, -1.5 * width, 1.5 * width).outline(12))
    ):
        width *= 1.5
    windows = [
        (box(half, far, -width, width), box(half, far, -far, far)),
        (box(-far, -half, -width, width), box(-far, -half, -far, far)),
        (box(-far, far, width, far), None),
        (box(-far, far, -far, -width), None),
    ]
    parts = [Part(window=window, shadow=shadow, reason=Reason.CROWDED) for window, shadow in windows]
    return [part for part in parts if cell.parts([part.shadow or part.window])]


def marching(wanted: WantedSet, choice: Choice, part: Part) -> Part:
    """If only the best are wanted, the next shift is just so far beyond the best pending value that it reaches back."""
    inside = np.flatnonzero(choice.pending & part.window.contains(choice.values))
    cells = wanted.cell.parts([part.window])
    if wanted.request.nev is None or not len(inside) or not cells:
        return part
    best = inside[choice.keys[inside].argmin()]
    way = cells[0].center - choice.values[best]
    aim = choice.values[best] + way * min(1, _STRIDE * _front(choice) / (abs(way) or 1.0))
    return replace(
        part, aim=complex(aim.real if abs(aim.imag) < 1e-2 * _front(choice) else aim), estimate=float(choice.keys[best])
    )


def round_shift(task: Task, shift: complex, reach: float) -> Part | None:
    """The window to cut out of a cell, if all that is wanted lies in a small one."""
    radius = max(AROUND * reach, ZOOM * task.cell.radius)
    small = radius < 0.1 * task.cell.radius and task.can_shrink(shift, radius)
    return Part(window=Window.around(shift, radius), reason=Reason.RESOLUTION) if small else None


def round_cluster(task: Task, points: np.ndarray, least: float = 0.0) -> Part:
    extent = max(float(np.abs(points - points.mean()).max()), least)
    return Part(window=Window.around(points, max(AROUND * extent, ZOOM * task.cell.radius)), reason=Reason.CLUSTER)


def round_lost(task: Task, lost: np.ndarray, moved: float) -> list[Part] | None:
    """None if the candidates that were lost lie all over the cell, or may have `moved` across it."""
    radius = task.cell.radius
    groups = _groups(lost, radius)
    margin = max(_ROUND_LOST * radius, AROUND * moved)
    if any(max(margin, np.abs(points - points.mean()).max()) > 0.5 * radius for points in groups):
        return None
    return [Part(window=Window.around(points, margin), reason=Reason.SPURIOUS) for points in groups]


def joined(parts: list[Part]) -> list[Part]:
    """Parts whose windows mostly overlap become one. A second look at a cluster joins only another."""
    kept: list[Part] = []
    for part in sorted(parts, key=lambda part: -np.ptp(part.window.bounds[:2])):
        center = np.array([np.mean(part.window.vertices)])
        hosts = [i for i, other in enumerate(kept) if part.reason is not Reason.CLUSTER or other.reason is part.reason]
        host = next((i for i in hosts if kept[i].window.contains(center)[0]), None)
        if host is None:
            kept.append(part)
        else:
            corners = np.array(kept[host].window.vertices + part.window.vertices)
            kept[host] = replace(kept[host], window=Window.around(corners, 0.0))
    return kept


def with_uncertainties(part: Part, choice: Choice) -> Part:
    """A window answers for the converged values in it, so it reaches wherever rounding may have moved them from."""
    own = choice.converged & ~choice.spurious & part.window.contains(choice.values)
    reaching = own & ~in_one_box([part.window], choice.values, choice.perturbations)
    if not reaching.any():
        return part
    corners = choice.values[reaching] + np.outer([1 + 1j, -1 - 1j], choice.perturbations[reaching])
    return replace(part, window=Window.around(np.r_[part.window.vertices, corners.ravel()], 0.0))
