"""log det T(z), from host factors on one rank. No device library exposes the sign of its pivoting."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from gpunep.backends.meter import count, phase
from gpunep.distributed.rows import stack_rows
from gpunep.errors import SingularMatrixError
from gpunep.linear.direct.superlu import has_symmetric_pattern, superlu
from gpunep.linear.matrix import ShiftedMatrix


def _is_odd(permutation: np.ndarray) -> bool:
    n = len(permutation)
    cycles = scipy.sparse.csr_array((np.ones(n), permutation, np.arange(n + 1)), (n, n))
    return bool((n - scipy.sparse.csgraph.connected_components(cycles, directed=False)[0]) % 2)


def log_determinant(matrix: ShiftedMatrix) -> complex:
    """The logarithm up to a multiple of 2πi; its real part is −∞ for a singular matrix."""
    comm, value = matrix.space.comm, 0j
    parts = comm.gather(matrix.local_rows())
    count("factorizations")
    with phase("factorize"), comm.guard():
        if parts:
            rows = stack_rows(parts) if len(parts) > 1 else parts[0]
            # Rows are scaled, so that partial pivoting compares like with like.
            sums = abs(rows).sum(axis=1)
            sums[sums == 0] = 1
            rows.data = rows.data / np.repeat(sums, np.diff(rows.indptr))
            value = np.log(sums).sum() + _log_determinant(rows)
    return comm.agree(value)


def _log_determinant(rows: scipy.sparse.csr_array) -> complex:
    if rows.shape[0] <= 100 or rows.nnz > 0.25 * rows.shape[0] ** 2:
        sign, size = np.linalg.slogdet(rows.toarray())
        return complex(size, np.angle(sign))
    try:
        factors = superlu(rows, has_symmetric_pattern(rows))
    except SingularMatrixError:
        return complex(-np.inf)
    flipped = _is_odd(factors.perm_r) != _is_odd(factors.perm_c)
    return complex(np.log(factors.U.diagonal().astype(complex)).sum() + 1j * np.pi * flipped)
