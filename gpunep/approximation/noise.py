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


@decision
def _segments(cell: Cell, count: int) -> np.ndarray:
    """Sample points on horizontal segments, which neither leave an interval nor cross a cut that it lies on."""
    inner = cell.inner_points
    centers = inner[len(inner) * np.array([5, 2, 11][:count]) // 13]
    return (centers[:, None] + _SEGMENT * cell.radius * _NODES).ravel()


@decision
def _levels(values: np.ndarray) -> np.ndarray:
    """Over so short a segment the last Chebyshev coefficients are all noise. The median lets a pole or a cut pass."""
    coefficients = scipy.fft.dct(np.nan_to_num(values, posinf=0, neginf=0), axis=1, norm="ortho")
    return np.quantile(np.abs(coefficients[:, -4:]).max(axis=1), 0.5, axis=0, method="lower")


def noise_in(samples: Samples, cell: Cell, costly: bool) -> np.ndarray:
    """For each of the sampled functions, the absolute error of a value in the cell."""
    count = 1 if costly else 3
    return _levels(samples.at(_segments(cell, count)).reshape(count, _POINTS, -1))
