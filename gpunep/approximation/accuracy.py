"""When an approximation is good enough, and when a cell asks too much of one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpunep.approximation.interpolant import Unserved
from gpunep.problems import Problem
from gpunep.regions.cell import Cell

_LARGEST_RANGE = 1e5


def sizes(values: np.ndarray) -> np.ndarray:
    largest = np.abs(values).max(axis=0)
    return np.where(largest > 0, largest, 1.0)


def goals(normalized: np.ndarray, tolerance: float) -> np.ndarray:
    """The error allowed in each function, relative to its own size and not to that of T.

    A small term beside a matrix of norm 1e9 still moves the eigenvalues. For the same reason a function
    that is nearly constant is resolved down to rounding.
    """
    variation = np.abs(normalized - normalized.mean(axis=0)).max(axis=0)
    return np.maximum(tolerance * np.minimum(1, variation), min(tolerance, 1e-15))


def plateau(errors: Sequence[float]) -> int | None:
    """Where the errors stopped falling, if they have: the functions themselves are no more accurate."""
    for level, patience in ((1e-12, 4), (1e-9, 12)):
        if len(errors) > patience:
            earlier = min(errors[:-patience])
            if earlier <= level and min(errors[-patience:]) > earlier / 2:
                return next(i for i, error in enumerate(errors) if error <= 1.5 * earlier)
    return None


def finite_rows(problem: Problem, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which samples can be used. A few may hit a pole or a removable singularity."""
    finite = np.isfinite(values).all(axis=1)
    if not finite.any():
        problem._at(complex(points[0]))  # raises, and names the term
    if finite.mean() < 0.9:
        raise Unserved(f"T is NaN or Inf near z = {points[~finite][0]:.6g}")
    return finite


def spans_too_much(points: np.ndarray, values: np.ndarray, weights: np.ndarray, radius: float) -> bool:
    """One interpolant errs by rounding times the largest values, also where T hardly changes.

    Such an error moves eigenvalues by its size over T′, which is what is compared. The points follow
    the boundary; percentiles let single poles and zeros pass.
    """
    scaled = values / sizes(values)
    weights = weights * sizes(values) / sizes(values).max()
    steps = np.abs(np.diff(points))
    apart = steps > 1e-9 * radius
    slopes = (np.abs(np.diff(scaled, axis=0)) @ weights)[apart] / steps[apart]
    low, high = np.percentile(slopes, [5, 95])
    # Differences at the level of rounding say nothing of T′.
    return bool(high > _LARGEST_RANGE * low and high * radius > 1e-9 * weights.sum())


def is_real(problem: Problem, cell: Cell) -> bool:
    """Whether T(z̄) is the conjugate of T(z), in the cell and on the real axis."""
    if not problem._has_real_matrices():
        return False
    comm = problem._space.comm
    points = comm.agree(cell.interior_points[:: max(1, len(cell.interior_points) // 6)])
    if cell.flat:
        values = mirrored = problem._sample(points)
    else:
        points = np.r_[points, points.real]
        values, mirrored = problem._sample(points), problem._sample(points.conj())
    finite = np.isfinite(values).all(axis=1) & np.isfinite(mirrored).all(axis=1)
    gap = np.abs(values[finite] - mirrored[finite].conj())
    return comm.agree(bool(finite.any() and (gap <= 4e-15 * sizes(values[finite])).all()))
