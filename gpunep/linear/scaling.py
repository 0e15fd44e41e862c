"""Scales for the rows and columns of a matrix."""

from __future__ import annotations

from gpunep.backends import Array
from gpunep.linear.matrix import ShiftedMatrix

# A sweep mends a wrong scale by about a factor of two, so these reach across the range of double precision.
_MOST_SWEEPS = 200
# Sweeps between two looks at the sums, each of which is a reduction.
_SWEEPS_A_LOOK = 3
# Rounding the scales to powers of two costs more than this ratio of the largest row sum to the least.
_EVEN = 1.5


def equilibrate(matrix: ShiftedMatrix, start: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
    """Powers of two r and c for which diag(r) |T| diag(c) has row and column sums near one.

    This is Sinkhorn's iteration, whose limit is the same however the rows and columns were scaled before.
    """
    space, xp = matrix.space, matrix.space.xp

    def reciprocal(sums: Array) -> Array:
        return 1 / xp.where(sums > 0, sums, 1.0)

    symmetric = matrix.symmetric or matrix.hermitian
    rows, columns = start or (xp.ones(space.local), xp.ones(space.local))
    if symmetric:
        rows = columns = xp.sqrt(rows) * xp.sqrt(columns)
    for sweep in range(_MOST_SWEEPS):
        sums = matrix.magnitude(columns)
        if sweep and sweep % _SWEEPS_A_LOOK == 0:
            least, largest = space.extremes(xp.where(sums > 0, rows * sums, 1.0))[0]
            if largest <= _EVEN * least:
                break
        if symmetric:
            rows = columns = xp.sqrt(rows * reciprocal(sums))
        else:
            rows = reciprocal(sums)
            columns = reciprocal(matrix.magnitude(rows, transpose=True))
    return 2.0 ** xp.rint(xp.log2(rows)), 2.0 ** xp.rint(xp.log2(columns))
