"""`fit`: a rational function through tabulated values."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.ndimage

from gpunep.errors import ArgumentError, ArgumentTypeError, ConvergenceWarning, check_fraction
from gpunep.functions.function import Function
from gpunep.functions.tree import Constant, add, z
from gpunep.functions.vector_fitting import Fractions, Table, fits_by_degree
from gpunep.regions import Region
from gpunep.regions.extent import nearest_in, sides_of

# A pole is spurious if its term matters at fewer points than this. A fit is poor if it is so at as many.
_LEAST_SUPPORT = 4
# The noise is estimated over so many neighbouring points, in a table that has at least the second number.
_NEIGHBOURS, _LONG_TABLE = 15, 100
# The fit has reached the noise once its misfit is within this factor of it, for so many degrees in a row.
_AT_NOISE, _DEGREES_AT_NOISE = 1.2, 4
# A fit is poor at a point if it errs by so many times the noise, by so many `tol` of the value, and by this share.
_ABOVE_NOISE, _TOLS, _NOTICEABLE = 5.0, 3.0, 3e-3
# A phase shows a delay if it makes so many turns, and keeps to a line within this share of its change.
_TURNS, _STRAIGHT = 3, 0.1


def _read_table(points: Any, values: Any, weights: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        points, values = np.asarray(points, complex), np.asarray(values, complex)
    except (TypeError, ValueError):
        raise ArgumentTypeError("points and values must be sequences of numbers") from None
    if points.ndim != 1 or points.shape != values.shape:
        raise ArgumentError(f"points and values must be vectors of one length, not {points.shape} and {values.shape}")
    if not (np.isfinite(points).all() and np.isfinite(values).all()):
        raise ArgumentError("points and values must be finite")
    weights = np.ones(len(points)) if weights is None else np.asarray(weights)
    if weights.dtype.kind not in "fiub" or weights.shape != points.shape:
        raise ArgumentError(f"weights must be {len(points)} real numbers, one for each point")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ArgumentError("weights must be finite and not negative; 1 / abs(values) needs values that are not zero")
    used = weights > 0
    if len(np.unique(points[used])) < 2:
        raise ArgumentError("a fit needs at least two different points")
    return points[used], values[used], weights[used] / weights.max()


def _is_real(points: np.ndarray, values: np.ndarray) -> bool:
    """Whether the table is its own mirror image."""
    own = np.lexsort((points.imag, points.real))
    mirrored = np.lexsort((-points.imag, points.real))
    return bool((points[own] == points[mirrored].conj()).all() and (values[own] == values[mirrored].conj()).all())


def _reflected(region: Region | None, center: complex, radius: float, poles: np.ndarray) -> np.ndarray:
    """Each pole outside the region is reflected in its boundary, which keeps the modulus of its term there."""
    if region is None or not len(poles):
        return poles
    given = center + radius * poles
    nearest = nearest_in(region, given)
    return np.where(nearest == given, poles, (nearest_in(region, 2 * nearest - given) - center) / radius)


def _has_spurious_pole(table: Table, found: Fractions, tol: float) -> bool:
    terms = np.abs(table.basis(found.poles, 0) * found.coefficients[: len(found.poles)])
    largest = terms.max(axis=0, initial=0)
    support = (terms > np.maximum(tol, 1e-3 * largest)).sum(axis=0)
    return bool((support < _LEAST_SUPPORT)[largest > 3 * np.median(terms, axis=0)].any())


def _along(w: np.ndarray) -> tuple[np.ndarray, complex]:
    """The order of the points along their line, and its direction."""
    direction = complex(np.exp(1j * np.angle(w[np.abs(w).argmax()])))
    return np.argsort((w / direction).real, kind="stable"), direction


def _local_noise(table: Table) -> np.ndarray:
    """The weighted noise at each point, from fourth differences, in which a smooth function leaves little."""
    order = _along(table.w)[0]
    noise = np.zeros(len(order))
    if len(order) > _NEIGHBOURS:
        differences = np.pad(np.abs(np.diff(table.values[order], 4)), 2, mode="edge") / 70**0.5
        noise[order] = 1.3 * scipy.ndimage.median_filter(differences, _NEIGHBOURS) * table.weights[order]
    return noise


def _warn_if_poor(table: Table, points: np.ndarray, found: Fractions, tol: float) -> None:
    # The largest value among a few neighbours stands for each, so that a zero crossing does not count.
    order = _along(table.w)[0]
    sizes = np.empty(len(order))
    sizes[order] = scipy.ndimage.maximum_filter(np.abs(table.values[order]), 5)
    poor = (found.misfit > _ABOVE_NOISE * _local_noise(table)) & (found.misfit > max(_TOLS * tol, _NOTICEABLE) * sizes)
    if np.count_nonzero(poor) >= _LEAST_SUPPORT:
        shares = poor * found.misfit / sizes.clip(1e-300)
        warnings.warn(
            f"the fit is within tol of the largest value, but is off by {shares.max():.1%} of the value at "
            f"{points[shares.argmax()]:.4g}; weights=1/abs(values) makes the misfit relative",
            ConvergenceWarning,
            stacklevel=3,
        )


def _advice(table: Table, radius: float, confined: bool) -> str:
    order, direction = _along(table.w)
    x = (table.w[order] / direction).real
    phase = np.unwrap(np.angle(table.values[order]))
    line = np.polyfit(x, phase, 1)
    change = abs(line[0]) * np.ptp(x)
    if change > 2 * np.pi * _TURNS and np.abs(phase - np.polyval(line, x)).max() < _STRAIGHT * change:
        rate = 1j * line[0] / (radius * direction)
        shown = f"{rate.real:.4g}" if abs(rate.imag) < abs(rate.real) else f"{rate.imag:.4g}j"
        return f"The phase shows a delay, about exp({shown}*z): divide the values by that, and multiply the fit by it"
    return "Raise tol above the noise in the table, or give more points" + ", or widen poles_in" * confined


def _as_function(found: Fractions, poles: np.ndarray, center: complex, radius: float, size: float) -> Function:
    residues, polynomial = np.split(size * found.coefficients, [len(poles)])
    # Conjugate terms follow each other, so that their imaginary parts cancel exactly on the real axis.
    order = np.lexsort((np.abs(poles.imag), poles.real))
    terms = [complex(radius * residues[j]) / (z - complex(poles[j])) for j in order]
    return add([Constant(0), *terms, *(c * ((z - center) / radius) ** k for k, c in enumerate(polynomial.tolist()))])


def fit(
    points: npt.ArrayLike,
    values: npt.ArrayLike,
    *,
    tol: float,
    weights: npt.ArrayLike | None = None,
    poles_in: Region | None = None,
) -> Function:
    """A rational function of the lowest degree that follows a table.

    Parameters
    ----------
    points, values : array_like
        Real or complex vectors of one length. For a response that was measured at the frequencies ω and is used in the
        Laplace variable, the points are iω.
    tol : float
        The weighted misfit that is allowed at any point, relative to the largest weighted value. It has to be above the
        noise in the table: about five times its standard deviation.
    weights : array_like, optional
        A factor for the misfit at each point. ``1 / abs(values)`` makes it relative, as values over several decades
        need.
    poles_in : region, optional
        All poles lie in it. A passive medium has them in the lower half-plane of ω if fields go as exp(−iωt), and in
        the left half-plane of the Laplace variable.

    Returns
    -------
    Function
        A sum of simple poles and a polynomial of degree at most two. Its poles are known to the solver. It is real on
        the real axis if the table and `poles_in` are their own mirror images.

    Raises
    ------
    GpunepError
        If no such function is within `tol`, or only one with a pole that follows a few points alone. The message names
        a delay if the phase shows one.

    Warns
    -----
    ConvergenceWarning
        Without `weights`, if the fit is poor beside the small values.

    Notes
    -----
    The poles come from vector fitting (Gustavsen and Semlyen, IEEE Trans. Power Deliv. 14, 1999). The error grows with
    the distance from the points. It stays near `tol` about as far from them as the nearest pole is.

    Examples
    --------
    >>> import numpy as np
    >>> from gpunep import fit
    >>> omega = np.linspace(1, 3, 50)
    >>> permittivity = fit(omega, 1 + 2 / (4 - omega**2 - 0.1j * omega), tol=1e-10)
    >>> len(permittivity.poles())
    2
    """
    points, values, factors = _read_table(points, values, weights)
    tol = check_fraction("tol", tol)
    if not (poles_in is None or isinstance(poles_in, Region)):
        raise ArgumentTypeError(f"poles_in must be a region, such as Rectangle(-inf, 0, -inf, inf), not {poles_in!r}")
    center = complex(points.real.min() + points.real.max(), points.imag.min() + points.imag.max()) / 2
    radius = float(np.abs(points - center).max())
    size = float(np.abs(factors * values).max()) or 1.0
    table = Table(
        w=(points - center) / radius,
        values=values / size,
        weights=factors,
        real=_is_real(points, values) and (poles_in is None or sides_of(poles_in)[2] == -sides_of(poles_in)[3]),
        confine=partial(_reflected, poles_in, center, radius),
    )
    noise = float(np.linalg.norm(_local_noise(table))) * (len(points) >= _LONG_TABLE)
    least = np.inf
    at_noise = 0
    for trials in fits_by_degree(table):
        for found in (found for found in trials if not _has_spurious_pole(table, found, tol)):
            if found.misfit.max() <= tol:
                if weights is None:
                    _warn_if_poor(table, points, found, tol)
                poles = center + radius * found.poles
                # Rounding may have taken a pole on the boundary out of the region.
                poles = poles if poles_in is None or not len(poles) else nearest_in(poles_in, poles)
                return _as_function(found, poles, center, radius, size)
            least = min(least, found.misfit.max())
        # Differences of a coarse table overstate its noise. Then the misfit goes on falling below them.
        best = min(float(np.linalg.norm(found.misfit)) for found in trials)
        at_noise = at_noise + 1 if noise / _AT_NOISE**2 <= best <= _AT_NOISE * noise else 0
        if at_noise == _DEGREES_AT_NOISE:
            break
    raise ArgumentError(
        f"no rational function without spurious poles is within tol = {tol:g} of the values; the best misfit is "
        f"{least:.1e}. {_advice(table, radius, poles_in is not None)}"
    )
