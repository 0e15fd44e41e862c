"""When an approximation is good enough, and when a cell asks too much of one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpunep.approximation.interpolant import ODD_POINTS, difference_quotients
from gpunep.backends.agreement import decision
from gpunep.core.neighbourhood import spread_over
from gpunep.core.reasons import CellFailure, Reason
from gpunep.problems import MatrixFunction
from gpunep.problems.samples import Samples, sample
from gpunep.regions.cell import Cell

# An interpolant good to 1e-14 of its largest value is then good to 1e-9 everywhere, which refinement can mend.
_LARGEST_RANGE = 1e5
# More samples than this share cannot all have hit poles or removable singularities by chance.
_MOST_NOT_FINITE = 0.1
# A larger sample counts as infinite, since its modulus or a sum of such samples may overflow.
_NEAR_OVERFLOW = 1e-4 * np.finfo(float).max


def sizes(values: np.ndarray) -> np.ndarray:
    """Of each column. One that is so near underflow that it has lost digits counts as zero, and is not scaled up."""
    largest = np.abs(values).max(axis=0)
    return np.where(largest > np.finfo(float).tiny / np.finfo(float).eps, largest, 1.0)


def goals(normalized: np.ndarray, tolerance: float, noise: np.ndarray | float = 0.0) -> np.ndarray:
    """The error allowed in each function, relative to its own size and not to that of T.

    A small term beside a matrix of norm 1e9 still moves the eigenvalues. For the same reason a function
    that is nearly constant is resolved down to rounding, or to its noise.
    """
    variation = np.abs(normalized - normalized.mean(axis=0)).max(axis=0)
    return np.maximum(tolerance * np.minimum(1, variation), np.maximum(min(tolerance, 1e-15), noise))


def plateau(errors: Sequence[float]) -> int | None:
    """Where the errors stopped falling, if they have: the functions themselves are no more accurate."""
    for level, patience in ((1e-12, 4), (1e-9, 12)):
        if len(errors) > patience:
            earlier = min(errors[:-patience])
            if earlier <= level and min(errors[-patience:]) > earlier / 2:
                return next(i for i, error in enumerate(errors) if error <= 1.5 * earlier)
    return None


def require_finite(T: MatrixFunction, samples: Samples) -> np.ndarray:
    """Which samples can be used."""
    finite = (np.abs(samples.values) < _NEAR_OVERFLOW).all(axis=1)
    if not finite.any():
        T.at(complex(samples.points[0]))  # raises, and names the term
    if finite.mean() < 1 - _MOST_NOT_FINITE:
        raise CellFailure(Reason.NOT_FINITE)
    return finite


def _varies_along_real_axis(points: np.ndarray, levels: np.ndarray) -> bool | None:
    """Whether the levels follow the real parts of the points or the imaginary ones, if either clearly."""
    misfits = []
    for x in (points.real, points.imag):
        powers = np.vander((x - x.mean()) / (np.ptp(x) or 1.0), 3)
        misfits.append(np.linalg.norm(levels - powers @ np.linalg.lstsq(powers, levels)[0]))
    return bool(misfits[0] < misfits[1]) if 2 * min(misfits) < max(misfits) else None


def range_of_rates(
    points: np.ndarray, values: np.ndarray, weights: np.ndarray, radius: float
) -> tuple[float, float, tuple[np.ndarray, np.ndarray]]:
    """The least and the largest size of T′ times the radius, relative to T; and that size at each point.

    The points follow the boundary. Percentiles let single poles and zeros pass.
    """
    weights = weights * (sizes(values) / sizes(values).max())
    each, points = difference_quotients(points, values / sizes(values), radius)
    rates = each @ weights * (radius / (weights.sum() or 1.0))
    low, high = np.quantile(rates, [ODD_POINTS, 1 - ODD_POINTS]).tolist()
    return low, high, (points, rates)


@decision
def require_narrow_range(points: np.ndarray, values: np.ndarray, weights: np.ndarray, radius: float) -> None:
    """Fail a cell over which T′ varies too much: an interpolant errs everywhere by rounding times its largest value.

    Such an error moves eigenvalues by its size over T′, which is what is compared.
    """
    low, high, (points, rates) = range_of_rates(points, values, weights, radius)
    # Differences at the level of rounding say nothing of T′.
    if high > _LARGEST_RANGE * low and high > 1e-9:
        vertical = _varies_along_real_axis(points, np.log(rates + np.finfo(float).tiny))
        raise CellFailure(Reason.RANGE, vertical)


def frame_of(cell: Cell, real: bool) -> tuple[complex, float]:
    """The centre and the radius of the variable w, in which a real basis needs a real centre."""
    center = complex(cell.center.real) if real else cell.center
    return center, cell.radius + abs(cell.center - center)


def common_growth(w: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """A quadratic q for which all functions over e^q(w) have a narrow range, if there is one.

    A factor without zeros moves no eigenvalue, so a T that is huge all over a cell need not be followed as it grows.
    """
    levels = np.log(np.abs(values / sizes(values)) + np.finfo(float).tiny)
    harmonic = np.c_[(w * w).real, w.real, np.ones(len(w)), -(w * w).imag, -w.imag]
    c = np.linalg.lstsq(harmonic, levels.mean(axis=1))[0]
    low, high = np.quantile(levels - (harmonic @ c)[:, None], [ODD_POINTS, 1 - ODD_POINTS], axis=0)
    exponent = np.array([c[0] + 1j * c[3], c[1] + 1j * c[4], 0])
    narrow = (high - low).max() < np.log(_LARGEST_RANGE) / 2 < np.ptp(harmonic @ c) / 2
    return exponent if narrow and np.abs(np.polyval(exponent, w).real).max() < np.log(np.finfo(float).max) / 2 else None


@decision
def _mirrored_points(cell: Cell, costly: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points of the cell with their mirror images and real parts, and the place of the image of each."""
    inner = cell.interior_points
    # A costly T is known at two inner points already, and has been seen on the real axis.
    inner = spread_over(cell)[:2] if costly else inner[(np.arange(6) * 2 + 1) * len(inner) // 13]
    points = np.unique(np.r_[inner, inner.conj(), [] if costly else inner.real])
    return points, np.searchsorted(points, points.conj())


def is_real(T: MatrixFunction, cell: Cell, shift: complex) -> bool:
    """Whether T(z̄) is the conjugate of T(z), in the cell and on the real axis, where the shift lies."""
    if T.costly and not _is_real_near(T, cell, shift):
        return False
    points, images = _mirrored_points(cell, T.costly)
    return sample(T, points).are_conjugate(images)


def _is_real_near(T: MatrixFunction, cell: Cell, shift: complex) -> bool:
    """At the shift, where T is needed in any case, or beside it if that is a pole."""
    for point in (shift, shift + 0.0137 * cell.radius):
        samples = sample(T, np.array([point], complex))
        if np.isfinite(samples.values).all():
            return samples.are_conjugate(np.zeros(1, int))
    return False
