"""A branch point on an interval, at which T is continuous but not smooth, as at the threshold of a channel.

Halving the step divides a fourth difference by 16 where a function is smooth, and multiplies it beside a pole. At a
point like |x|ᵖ it is divided by 2ᵖ, however small the step is.
"""

from __future__ import annotations

import numpy as np

from gpunep.approximation.accuracy import sizes
from gpunep.backends.agreement import decision
from gpunep.problems.samples import Samples
from gpunep.regions.cell import Cell

# In radii: the step at which the point is located, and the widest at which rounding may end the search.
_FINEST, _COARSEST = 1e-10, 1e-5
# A function is smooth if three halvings divide its difference by this, which p = 3 would.
_SMOOTH = 512.0
# It has a pole if the difference grows by this in all.
_POLE = 30.0
# A difference counts if it is so many times the noise, and above the second number.
_ABOVE_NOISE, _ROUNDING = 300.0, 1e-12
_THIRD = round(2**40 / 3) / 2**40  # with few enough bits that the points are exact


@decision
def _roughest(x: np.ndarray, values: np.ndarray) -> tuple[float, float, int]:
    """The place, the step and the function of the largest fourth difference on an uneven grid."""
    differences = values / sizes(values)
    for order in range(1, 5):
        differences = np.diff(differences, axis=0) / (x[order:] - x[:-order])[:, None]
    widths = x[4:] - x[:-4]
    j, column = np.unravel_index((np.abs(differences) * widths[:, None] ** 4).argmax(), differences.shape)
    return float(x[j] + x[j + 4]) / 2, float(widths[j]) / 4, int(column)


@decision
def _next_center(x: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    differences = np.nan_to_num(np.abs(np.diff(values, 4)), nan=np.inf)
    return float(x[differences.argmax() + 2]), float(differences.max())


def branch_point_on(cell: Cell, samples: Samples, x: np.ndarray, values: np.ndarray, noise: np.ndarray) -> float | None:
    """From the values at the ascending points x of a flat cell. None if it is smooth or has a pole instead."""
    center, step, column = _roughest(x, values)
    # On a grid of powers of two, every other point of a level is one of the level before.
    step = 2.0 ** np.floor(np.log2(step))
    # It stays a third of a step from round numbers, at which a pole or a removable singularity would give no value.
    center = step * (round(center / step) + _THIRD)
    least = max(_ABOVE_NOISE * noise[column], _ROUNDING * sizes(values)[column])
    differences: list[float] = []
    while step > _FINEST * cell.radius + 100 * np.spacing(abs(center)):
        points = center + step * np.arange(-5, 6)
        points = points[(cell.bounds[0] <= points) & (points <= cell.bounds[1])]
        if len(points) < 7:  # at an end of the cell, which is the business of its neighbour
            return None
        following, difference = _next_center(points, samples.at(points + 0j)[:, column])
        differences.append(difference)
        if difference > _POLE * differences[0] or (len(differences) > 3 and differences[-4] > _SMOOTH * difference):
            return None
        if difference <= least:
            return center if step <= _COARSEST * cell.radius else None
        center = following
        step /= 2
    return center
