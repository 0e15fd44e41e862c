"""`fit`: a rational function through tabulated values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.optimize

from gpunep.errors import ArgumentError, ArgumentTypeError, check_fraction
from gpunep.functions.function import Function
from gpunep.functions.tree import Constant, add, z

_MOST_POLES = 40
# The polynomial part has at most so many coefficients: mass, damping and stiffness.
_MOST_POWERS = 3
# Steps of vector fitting for each number of poles.
_RELOCATIONS = 12
# The fit has at most this share as many parameters as there are points, so that it cannot follow the noise.
_MOST_PARAMETERS = 0.6
# A pole is spurious if its term matters at fewer points than this.
_LEAST_SUPPORT = 4
# In half-widths of the table: a pole that is farther away is left to the polynomial part.
_FARTHEST = 1e3


@dataclass(frozen=True)
class _Fractions:
    """Σ coefficient/(w − pole), and then a polynomial in w with the lowest power first."""

    poles: np.ndarray
    coefficients: np.ndarray
    misfit: np.ndarray


def _basis(w: np.ndarray, poles: np.ndarray, powers: int) -> np.ndarray:
    gaps = w[:, None] - poles
    return np.c_[1 / np.where(gaps == 0, 1e-16, gaps), w[:, None] ** np.arange(powers)]


def _least_squares(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(A, axis=0).clip(1e-300)
    return np.linalg.lstsq(A / lengths, b, rcond=1e-15)[0] / lengths


def _mirror_images(poles: np.ndarray) -> np.ndarray:
    """For each pole, the index of the one that should be its conjugate."""
    partners = scipy.optimize.linear_sum_assignment(np.abs(poles[:, None] - poles.conj()))[1]
    own = np.arange(len(poles))
    return np.where(partners[partners] == own, partners, own)


def _fractions(w: np.ndarray, values: np.ndarray, poles: np.ndarray, powers: int, real: bool) -> _Fractions:
    partners = _mirror_images(poles)
    if real:
        poles = (poles + poles[partners].conj()) / 2
    basis = _basis(w, poles, powers)
    coefficients = _least_squares(basis, values)
    if real:
        coefficients = (coefficients + coefficients[np.r_[partners, len(poles) + np.arange(powers)]].conj()) / 2
    return _Fractions(poles, coefficients, np.abs(basis @ coefficients - values))


def _relocated(w: np.ndarray, values: np.ndarray, poles: np.ndarray, powers: int) -> np.ndarray:
    """One step of vector fitting: the zeros of the σ for which σ · values is nearest to a function with these poles."""
    basis = _basis(w, poles, powers)
    weights = _least_squares(np.c_[basis, -values[:, None] * basis[:, : len(poles)]], values)[basis.shape[1] :]
    moved = np.linalg.eigvals(np.diag(poles) - weights)
    return moved * np.minimum(1, _FARTHEST / np.abs(moved).clip(1e-300))


def _best_with(w: np.ndarray, values: np.ndarray, poles: np.ndarray, powers: int, real: bool) -> _Fractions:
    best = _fractions(w, values, poles, powers, real)
    for _ in range(_RELOCATIONS if len(poles) else 0):
        poles = _relocated(w, values, poles, powers)
        best = min(best, _fractions(w, values, poles, powers, real), key=lambda found: found.misfit.max())
    return best


def _has_spurious_pole(w: np.ndarray, found: _Fractions, tol: float) -> bool:
    terms = np.abs(_basis(w, found.poles, 0) * found.coefficients[: len(found.poles)])
    matters = terms > np.maximum(tol, 1e-3 * terms.max(axis=0, initial=0))
    return bool(
        (matters.sum(axis=0) < _LEAST_SUPPORT)[terms.max(axis=0, initial=0) > 3 * np.median(terms, axis=0)].any()
    )


def _table(points: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        points, values = np.asarray(points, complex), np.asarray(values, complex)
    except (TypeError, ValueError):
        raise ArgumentTypeError("points and values must be sequences of numbers") from None
    if points.ndim != 1 or points.shape != values.shape:
        raise ArgumentError(f"points and values must be vectors of one length, not {points.shape} and {values.shape}")
    if not (np.isfinite(points).all() and np.isfinite(values).all()):
        raise ArgumentError("points and values must be finite")
    if len(np.unique(points)) < 2:
        raise ArgumentError("a fit needs at least two different points")
    return points, values


def _is_real(points: np.ndarray, values: np.ndarray) -> bool:
    """Whether the table is its own mirror image."""
    own = np.lexsort((points.imag, points.real))
    mirrored = np.lexsort((-points.imag, points.real))
    return bool((points[own] == points[mirrored].conj()).all() and (values[own] == values[mirrored].conj()).all())


def _as_function(found: _Fractions, center: complex, radius: float, size: float) -> Function:
    residues, polynomial = np.split(size * found.coefficients, [len(found.poles)])
    # Conjugate terms follow each other, so that their imaginary parts cancel exactly on the real axis.
    order = np.lexsort((np.abs(found.poles.imag), found.poles.real))
    terms = [complex(radius * residues[j]) / (z - complex(center + radius * found.poles[j])) for j in order]
    return add([Constant(0), *terms, *(c * ((z - center) / radius) ** k for k, c in enumerate(polynomial.tolist()))])


def fit(points: npt.ArrayLike, values: npt.ArrayLike, *, tol: float) -> Function:
    """A rational function of the lowest degree that follows a table.

    Parameters
    ----------
    points, values : array_like
        Real or complex vectors of one length. For a response that was measured at the frequencies ω and is used in the
        Laplace variable, the points are iω.
    tol : float
        The misfit that is allowed at any point, relative to the largest value. It has to be above the noise in the
        table: about five times its standard deviation.

    Returns
    -------
    Function
        A sum of simple poles and a polynomial of degree at most two. Its poles are known to the solver. It is real on
        the real axis if the table is its own mirror image.

    Raises
    ------
    GpunepError
        If no such function is within `tol`, or only one with a pole that follows a few points alone.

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
    points, values = _table(points, values)
    tol = check_fraction("tol", tol)
    real = _is_real(points, values)
    center = complex(points.real.min() + points.real.max(), points.imag.min() + points.imag.max()) / 2
    radius = float(np.abs(points - center).max())
    size = float(np.abs(values).max()) or 1.0
    w = (points - center) / radius
    values = values / size
    across = 1j * np.exp(1j * np.angle(w[np.abs(w).argmax()]))
    poles = np.zeros(0, complex)
    least = np.inf
    while len(poles) <= _MOST_POLES and 2 * len(poles) + 1 <= max(1, _MOST_PARAMETERS * len(w)):
        trials = [_best_with(w, values, poles, powers, real) for powers in range(1, _MOST_POWERS + 1)]
        for found in (found for found in trials if not _has_spurious_pole(w, found, tol)):
            if found.misfit.max() <= tol:
                return _as_function(found, center, radius, size)
            least = min(least, found.misfit.max())
        best = min(trials, key=lambda found: float(np.linalg.norm(found.misfit)))
        poles = np.r_[best.poles, w[best.misfit.argmax()] + 0.05 * across]
    raise ArgumentError(
        f"no rational function without spurious poles is within tol = {tol:g} of the values; the best misfit is "
        f"{least:.1e}. Raise tol above the noise in the table, or give more points"
    )
