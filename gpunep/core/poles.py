"""The zone round a pole of T. Every module that treats a pole takes its distances from here.

A pole of T is an eigenvalue of the linearization, and none of T. From the outside in, the zone has these layers:

1. Within `shift_clearances`, no shift is placed, nor where the fit of an undeclared pole `is_misfitted`.
2. Within `NEAR` distances from the shift, a Ritz value has to converge to `RESIDUAL`.
3. Within `ritz_zones`, a Ritz value is taken for the pole, and the filter is not asked to be large in its `hole`.
4. Within the `resolution`, or where the pole's term is `SWAMPED` times the rest of T, no eigenvalue is sought.

`completeness/poles.py` takes a closer look wherever the third layer is wider than the fourth. The fourth is the disc
that a result lists as unsearched.
"""

from __future__ import annotations

import numpy as np

from gpunep.core.gaps import Gap, disc_gap
from gpunep.core.pairs import EPS
from gpunep.core.request import Request
from gpunep.core.status import Status
from gpunep.distributed.space import narrow

# T at a shift is at most this many times its size elsewhere in the cell, which leaves ten digits to the solves.
_LARGEST_GROWTH = 1e6
# The widest cluster of true poles and eigenvalues that fitted poles may stand for, in radii. It is a choice, and no
# bound: more would cost more closer looks, and from 0.1 on the window round such a cluster would be no closer look.
WIDEST_CLUSTER = 0.03
# Whether a Ritz value this near a pole is the pole shows only at this residual.
NEAR, RESIDUAL = 1e-2, 1e-9
# The narrowest zone is a hundred times that residual, and the least hole of the filter ten times the zone.
_LEAST_ZONE, _LEAST_HOLE = 1e-7, 1e-6
# At this share of a pole's size from it, z − pole has seven digits left.
DIGITS = 1e-9
# A pole at zero has no size, so there the limit is what a cell can tell, in its radii.
_ROUNDING = 1e-14
# Where the pole's term is this many times the rest of T, the sum of both has six digits of that rest.
SWAMPED = 1e10


def orders(poles: np.ndarray, radius: float) -> np.ndarray:
    """How many of the poles coincide with each, as seen from a cell of this radius."""
    return (np.abs(poles[:, None] - poles) <= radius / _LARGEST_GROWTH).sum(axis=1)


def shift_clearances(poles: np.ndarray, radius: float) -> np.ndarray:
    """A pole of order m makes T grow by (radius/distance)^m."""
    return radius * _LARGEST_GROWTH ** (-1 / orders(poles, radius))


def is_misfitted(point: complex, undeclared: np.ndarray, radius: float) -> bool:
    """Whether a fit with these poles may differ too much from T at a shift, which would move every Ritz value.

    The error of the fit has both the true and the fitted poles. So by the maximum principle each magnifies it by
    (radius/distance)².
    """
    shares = np.abs(undeclared - point) / radius
    return bool(np.prod(shares[shares < WIDEST_CLUSTER] ** 2) * _LARGEST_GROWTH < 1)


def ritz_zones(poles: np.ndarray, radius: float, noise: float, from_shift: np.ndarray) -> np.ndarray:
    """A pole of order m is a Jordan block, which noise moves by its m-th root. No zone is below the resolution."""
    shares = np.clip(30 * noise ** (1 / orders(poles, radius)), _LEAST_ZONE, 0.1)
    return np.maximum(shares * from_shift, DIGITS * np.abs(poles))


def holes(from_pole: np.ndarray, from_shift: np.ndarray) -> np.ndarray:
    """The radii of the holes round roots of the filter that stand for a pole. Each holds that pole."""
    return np.maximum(_LEAST_HOLE * from_shift, 3 * from_pole)


def resolution(pole: complex, radius: float) -> float:
    """The least distance from the pole at which a cell of this radius seeks an eigenvalue."""
    return max(DIGITS * abs(pole), _ROUNDING * radius)


def reach_of_rounding(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """An eigenvalue that is nearer to a pole counts as the pole. `floors` are the errors that rounding causes.

    The rounding errors of a low-rank term have eigenvalues of their own, as near its pole as they are small.
    """
    return 10 * floors + 50 * EPS * np.abs(values)


def gap_at_pole(request: Request, pole: complex, radius: float, status: Status = Status.CONVERGED) -> Gap:
    reason = f"within {radius:.1g} of the pole {narrow(pole):.6g}, no eigenvalue can be told from it"
    return disc_gap(request, pole, radius, reason, status)
