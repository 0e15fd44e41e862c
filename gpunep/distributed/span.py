"""A basis for a block of vectors that may be nearly dependent, from two Gram matrices.

This is SVQB, of Stathopoulos and Wu, SIAM J. Sci. Comput. 23 (2002). It works on whole blocks, where Gram–Schmidt
makes a reduction for each vector.
"""

from __future__ import annotations

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.distributed.space import Space

# An eigenvalue of a Gram matrix below this share of the largest is rounding, so the first pass magnifies by no more.
_RESOLVED = 1e-14
# The second drops what is still shorter than the root of this, or 1e-11 of the block. The rest is orthonormal to 1e-7.
_KEPT = 1e-8


@decision
def _whitening(gram: np.ndarray, first: bool) -> np.ndarray:
    """The C for which Cᴴ `gram` C is the identity, as far as the pass can tell."""
    squares, directions = np.linalg.eigh(gram)
    if first:
        return directions / np.sqrt(np.maximum(squares, _RESOLVED * max(1.0, squares[-1])))
    return directions[:, squares > _KEPT] / np.sqrt(squares[squares > _KEPT])


def extended_basis(space: Space, basis: Array, vectors: list[Array]) -> Array:
    """The columns of the basis, and behind them what the vectors add to its span. Its dtype has to hold them."""
    with phase("orthogonalize"):
        rank = basis.shape[1]
        columns = space.zeros(basis.dtype, rank + len(vectors))
        columns[:, :rank] = basis
        for j, vector in enumerate(vectors, rank):
            columns[:, j] = vector
        new = columns[:, rank:]
        lengths = np.sqrt(space.dots([(new, new)]).real)
        new *= space.backend.to_device(1 / np.where(lengths > 0, lengths, 1))
        for first in (True, False):
            if rank:
                new -= space.combine(columns[:, :rank], space.inner(columns[:, :rank], new))
            change = _whitening(space.inner(new, new), first)
            space.backend.rotate(new, change)
        return columns[:, : rank + change.shape[1]]
