"""T with its rows and columns scaled alike, so that norms and random vectors do not depend on its units."""

from __future__ import annotations

import numpy as np

from gpunep.backends import Array
from gpunep.linear.scaling import equilibrate
from gpunep.problems.base import MatrixFunction

# Scales that differ by less cost at most three digits, which is cheaper than a scaled copy of the matrices.
_UNEVEN = 1e3


def balanced(T: MatrixFunction, points: np.ndarray) -> MatrixFunction:
    """T scaled to suit its size around these points; T itself if it needs no scaling, or is matrix-free."""
    typical, xp = T.typical(points), T.space.xp
    if typical is None or typical.matrix_free:
        return T
    sums = [typical.row_sums()]
    if not (typical.symmetric or typical.hermitian):
        sums.append(typical.magnitude(xp.ones(T.space.local), transpose=True))
    least, largest = T.space.extremes(*sums).T
    if (largest <= _UNEVEN * least).all() or not (least.all() and np.isfinite(largest).all()):
        return T
    return T.scaled(*equilibrate(typical))


def carried(vector: Array, source: MatrixFunction, destination: MatrixFunction, left: bool = False) -> Array:
    """A right or left eigenvector of one scaling of T as one of another."""
    if source.scales is not None:
        vector = vector * source.scales[not left]
    return vector if destination.scales is None else vector / destination.scales[not left]
