"""log det T(z), from host factors on one rank. No device library exposes the sign of its pivoting."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from gpunep.backends.meter import count, fall_back, phase
from gpunep.distributed.rows import canonical, stack_rows
from gpunep.distributed.space import Space
from gpunep.errors import SingularMatrixError
from gpunep.linear.direct.superlu import has_symmetric_pattern, superlu
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.terms.stored import DENSE

# Up to this order a determinant on the host takes no longer than a factorization on a device.
_SMALL = 500


def idles_a_device(space: Space) -> bool:
    """Whether a GPU would wait long for determinants."""
    return space.backend.name == "cuda" and space.size > _SMALL


def _is_odd(permutation: np.ndarray) -> bool:
    n = len(permutation)
    cycles = scipy.sparse.csr_array((np.ones(n), permutation, np.arange(n + 1)), (n, n))
    return bool((n - scipy.sparse.csgraph.connected_components(cycles, directed=False)[0]) % 2)


def _gathered(matrix: ShiftedMatrix) -> Any:
    """T on rank 0. S + U Wᵀ becomes [[S, U], [−Wᵀ, I]], which has the same determinant."""
    comm, low_rank = matrix.space.comm, matrix.low_rank
    own = [(matrix.only(lambda term: term.assembled) if low_rank else matrix).local_rows()]
    own += [canonical(factor) for c, term in low_rank for factor in (c * term.factors[0], term.factors[1])]
    if not (parts := comm.gather(own)):
        return None
    S, *factors = (stack_rows(list(blocks)) if len(blocks) > 1 else blocks[0] for blocks in zip(*parts, strict=True))
    if not factors:
        return S
    U, W = (scipy.sparse.hstack(factors[side::2]) for side in (0, 1))
    return canonical(scipy.sparse.block_array([[S, U], [-W.T, scipy.sparse.eye_array(U.shape[1])]]))


def log_determinant(matrix: ShiftedMatrix) -> complex:
    """The logarithm up to a multiple of 2πi; its real part is −∞ for a singular matrix."""
    comm, value, rows = matrix.space.comm, 0j, _gathered(matrix)
    count("factorizations")
    count("factorizations for determinants")
    if idles_a_device(matrix.space):
        fall_back("to the host for determinants", "no device library gives their sign, and dozens are needed")
    with phase("factorize"), comm.guard():
        if rows is not None:
            # Rows are scaled, so that partial pivoting compares like with like.
            sums = abs(rows).sum(axis=1)
            sums[sums == 0] = 1
            rows.data = rows.data / np.repeat(sums, np.diff(rows.indptr))
            value = np.log(sums).sum() + _log_determinant(rows, matrix.assembled)
    return comm.agree(value)


def _log_determinant(rows: scipy.sparse.csr_array, without_border: bool) -> complex:
    if rows.shape[0] <= 100 or rows.nnz > DENSE * rows.shape[0] ** 2:
        sign, size = np.linalg.slogdet(rows.toarray())
        return complex(size, np.angle(sign))
    try:
        factors = superlu(rows, without_border and has_symmetric_pattern(rows))
    except SingularMatrixError:
        return complex(-np.inf)
    flipped = _is_odd(factors.perm_r) != _is_odd(factors.perm_c)
    return complex(np.log(factors.U.diagonal().astype(complex)).sum() + 1j * np.pi * flipped)
