"""A rational approximation of T on some points of the table, whose linearization supplies a model's vectors.

Only the speed rests on it. The model is a projection of T itself, and so are its residuals.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpunep.approximation.aaa import aaa
from gpunep.approximation.interpolant import Fit, pencil_of_fit
from gpunep.approximation.rational_basis import fit_with_poles, upper_half
from gpunep.backends.agreement import decision

# Up to the first degree a polynomial is taken. Beyond the second, the window is made smaller.
_LOW_DEGREE, _MOST_DEGREE = 12, 40
_TOLERANCE = 1e-13
# The fit takes about so many of the points.
_MOST_POINTS = 300
# A window reaches at most so many times as far as the median of its points, since a logarithmic grid has no one scale.
_REACH = 50.0
# No window holds a point at which a function exceeds this, since the squares in a model would overflow or underflow.
_HUGE = 1e100


def _fit(w: np.ndarray, values: np.ndarray, real: bool, noise: float) -> Fit | None:
    def with_poles(poles: list[complex], most: int) -> Fit | None:
        found = fit_with_poles(w, values, len(w), iter(poles), len(poles), real, _TOLERANCE, np.full(1, noise), most)
        return None if found is None else found[0]

    if len(w) <= _MOST_DEGREE:  # a polynomial through all of them is exact
        return with_poles([], len(w) - 1)
    if (found := with_poles([], _LOW_DEGREE)) is not None:
        return found
    poles = aaa(w, values, np.ones(values.shape[1]), real, _MOST_DEGREE - _LOW_DEGREE, noise).poles
    return with_poles(upper_half(poles) if real else poles.tolist(), _MOST_DEGREE) or with_poles([], _MOST_DEGREE)


@decision
def local_fit(
    points: np.ndarray, coefficients: np.ndarray, mixing: np.ndarray | None, real: bool
) -> tuple[slice, dict[str, Any] | None]:
    """The widest stretch round the middle of the points that can be fitted, and the fields of its `Interpolant`.

    The functions that are fitted are the coefficients times `mixing`, if there is one.
    """
    middle = len(points) // 2
    distances = np.abs(points - points[middle])
    huge = np.abs(coefficients).max(axis=1) > _HUGE
    far = np.flatnonzero((distances > _REACH * np.median(distances)) | huge)
    start = int(far[far < middle].max(initial=-1)) + 1
    stop = int(far[far > middle].min(initial=len(points)))
    while stop - start > 2 and not huge[middle]:
        own = np.unique(np.linspace(start, stop - 1, _MOST_POINTS).round().astype(int))
        own = own[np.sort(np.unique(points[own], return_index=True)[1])]
        z = points[own]
        center = complex(z.real.min() + z.real.max(), z.imag.min() + z.imag.max()) / 2
        if len(z) < 3:
            break
        radius = float(np.abs(z - center).max())
        values = coefficients[own] if mixing is None else coefficients[own] @ mixing
        with np.errstate(all="ignore"):
            fit = _fit((z - center) / radius, values, real, 0.0 if mixing is None else _TOLERANCE)
            pencil = fit and pencil_of_fit(fit, fit.coefficients, z, np.ones(values.shape[1]), center, radius)
        if pencil and all(np.isfinite(pencil[name]).all() for name in "PQMN"):
            if mixing is not None:
                pencil |= {name: np.linalg.solve(mixing.T, pencil[name]) for name in "PQ"}
            return slice(start, stop), pencil | {"center": center, "radius": radius, "exponent": np.zeros(3)}
        start = (start + middle + 1) // 2
        stop = (stop + middle + 1) // 2
    return slice(middle, middle + 1), None
