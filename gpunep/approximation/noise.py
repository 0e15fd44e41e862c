"""The noise of evaluating T, below which nothing is fitted, called a jump, or looked at more closely."""

from __future__ import annotations

import numpy as np
import scipy.fft

from gpunep.backends.agreement import decision
from gpunep.problems.samples import Samples
from gpunep.regions.cell import Cell

# The functions are sampled at so many Chebyshev points on a segment that is this short, in radii.
_POINTS, _SEGMENT = 12, 1e-4
_NODES = np.cos(np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)
# Last coefficients above this share of a function's size may be truncation, if the cell is far too large for it.
_SUSPECT = 1e-11
# The segment is then shortened by this factor, up to so often. Truncation falls with its 8th power, and noise stays.
_SHORTER, _MOST_SHORTENINGS = 1e-3, 3


@decision
def _segments(cell: Cell, count: int, share: float) -> np.ndarray:
    """Sample points on horizontal segments, which neither leave an interval nor cross a cut that it lies on."""
    inner = cell.inner_points
    centers = inner[len(inner) * np.array([5, 2, 11][:count]) // 13]
    width = cell.bounds[1] - cell.bounds[0]
    return (centers[:, None] + share * min(cell.radius, 10 * width) * _NODES).ravel()


@decision
def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each function: its last Chebyshev coefficients, whether they are suspect, and whether it varies at all.

    The median over the segments lets a pole or a cut on one of them pass.
    """
    values = np.nan_to_num(values, posinf=0, neginf=0)
    coefficients = scipy.fft.dct(values, axis=1, norm="ortho")
    levels = np.quantile(np.abs(coefficients[:, -4:]).max(axis=1), 0.5, axis=0, method="lower")
    sizes = np.quantile(np.abs(values).max(axis=1), 0.5, axis=0, method="lower")
    return levels, levels > _SUSPECT * sizes, np.diff(values, axis=1).all(axis=(0, 1))


def noise_in(samples: Samples, cell: Cell, costly: bool) -> np.ndarray:
    """For each of the sampled functions, the absolute error of a value in the cell."""
    count = 1 if costly else 3

    def measured(share: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _levels(samples.at(_segments(cell, count, share)).reshape(count, _POINTS, -1))

    noise, suspect, _ = measured(_SEGMENT)
    for shortenings in range(1, _MOST_SHORTENINGS + 1):
        if not suspect.any():
            break
        shorter, still_suspect, varies = measured(_SEGMENT * _SHORTER**shortenings)
        # A function that is rounded to few digits is constant between its steps, and that shows nothing.
        truncated = suspect & varies & (shorter < _SHORTER * noise)
        noise = np.where(truncated, shorter, noise)
        suspect = truncated & still_suspect
    return noise
