"""Whether the loop gain stays below one all along a segment, and not only at the points where it is sampled.

Let μᵢ(t) be the eigenvalues of the loop along the segment. The function R(t) = Π (1 − μᵢ conj(μⱼ)), over all i and j,
is real, and vanishes where the gain passes one. Like the loop itself, it is analytic in every Bernstein ellipse that
is free of the poles and of the eigenvalues of P. Zeros of the gain, as at a notch, are no singularities of R. So its
Chebyshev coefficients fall as ρ⁻ᵏ, where ρ follows from the places of those singularities alone.

The level set is empty if the Chebyshev interpolant of R exceeds its own error everywhere. That error is bounded
twice: from ρ, and from the last coefficients. If too many eigenvalues count, or if they are not known, the largest
one stands for all, and R is 1 − gain².
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from gpunep.backends.agreement import decision
from gpunep.bounds.loop_gain import Gain

# The segment is walked in pieces whose ellipses have at least this ρ. Along the edge, each is thrice as far out.
_LEAST_RHO = 2.5
# The lengths that are tried for a piece, in distances from its start to the singularities. The last has ρ > 3.
_LENGTHS = (4.0, 2.8, 2.0, 1.4, 1.0, 0.7)
# The degrees of the interpolants, each of which has the points of the one before. Then the piece is halved.
_DEGREES = (2, 4, 8)
# The k-th coefficient of |μ|² is taken to be at most this times ρ⁻ᵏ times its largest sample.
_GROWTH = 100.0
# From this ρ on, the bound from ρ is below 1e-12. What the last coefficients then show is a kink or noise.
_FINEST = 100.0
# With more eigenvalues above the second number, R spans too many orders of magnitude to be interpolated.
_MOST_FACTORS, _COUNTS = 4, 0.1
_FINE_GRID = np.cos(np.linspace(0, np.pi, 257))

# The singularities that are nearest to a segment with these ends.
Singular = Callable[[complex, complex], np.ndarray]


def bernstein(start: complex, end: complex, points: np.ndarray) -> float:
    """The ρ of the largest ellipse with these foci that holds none of the points."""
    semi_axis = float((np.abs(points - start) + np.abs(points - end)).min()) / abs(end - start)
    return semi_axis + max(0.0, semi_axis**2 - 1) ** 0.5


@decision
def _piece_end(start: complex, end: complex, singular: Singular) -> complex:
    to_go = abs(end - start)
    distance = float(np.abs(singular(start, start) - start).min())
    for share in _LENGTHS:
        length = max(share * distance, 1e-12 * abs(start))
        point = end if length >= to_go else start + (end - start) / to_go * length
        if bernstein(start, point, singular(start, point)) >= _LEAST_RHO:
            break
    return point


@decision
def _nodes(start: complex, end: complex, singular: Singular) -> tuple[list[complex], float]:
    """The Chebyshev points of the highest degree, and ρ."""
    degree = _DEGREES[-1]
    inner = (start + end) / 2 + (end - start) / 2 * np.sin(np.pi * (np.arange(1, degree) / degree - 0.5))
    finest = abs(end - start) <= 1e-12 * abs(start)
    return [start, *inner.tolist(), end], _FINEST if finest else bernstein(start, end, singular(start, end))


def _levels(gains: list[Gain]) -> np.ndarray:
    spectra = [gain.eigenvalues for gain in gains if gain.eigenvalues is not None]
    if len(spectra) < len(gains) or max(np.count_nonzero(np.abs(mu) > _COUNTS) for mu in spectra) > _MOST_FACTORS:
        # The estimates are smoother than the bounds, so all are raised by the most that a bound adds.
        slack = max(gain.bound**2 - gain.estimate**2 for gain in gains)
        return 1 - slack - np.array([gain.estimate for gain in gains]) ** 2
    return np.array([np.prod(1 - np.outer(mu, mu.conj())).real for mu in spectra])


@decision
def is_below_one(gains: list[Gain], rho: float) -> bool:
    """From the gains at the Chebyshev points of a piece, all of which are below one."""
    degree = len(gains) - 1
    if rho >= _FINEST and degree == _DEGREES[-1]:
        return True
    if max(gain.bound for gain in gains) ** 2 * (1 + _GROWTH * rho**-degree) >= 1:
        return False
    coefficients = chebyshev.chebfit(chebyshev.chebpts2(degree + 1), _levels(gains), degree)
    return bool(chebyshev.chebval(_FINE_GRID, coefficients).min() > 2 * np.abs(coefficients[-2:]).sum())


def _excess_in(gain: Callable[[complex], Gain], start: complex, end: complex, singular: Singular) -> complex | None:
    nodes, rho = _nodes(start, end, singular)
    for degree in _DEGREES:
        points = nodes[:: _DEGREES[-1] // degree]
        for point in points:
            if gain(point).bound >= 1:
                return point
        if is_below_one(list(map(gain, points)), rho):
            return None
    middle = nodes[len(nodes) // 2]
    first = _excess_in(gain, start, middle, singular)
    return _excess_in(gain, middle, end, singular) if first is None else first


def excess_on(gain: Callable[[complex], Gain], start: complex, end: complex, singular: Singular) -> complex | None:
    """A point of the segment at which the gain may reach one, or None if it is below one all along."""
    while start != end:
        following = _piece_end(start, end, singular)
        if (point := _excess_in(gain, start, following, singular)) is not None:
            return point
        start = following
    return None
