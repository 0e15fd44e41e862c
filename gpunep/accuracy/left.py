"""Left eigenvectors: the right ones if those serve, and otherwise the eigenvectors of Tᵀ."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.optimize

from gpunep.accuracy.residuals import pair_batches
from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Pair, values_of
from gpunep.distributed.space import conjugate
from gpunep.errors import NotFiniteError
from gpunep.linear.batches import Batch, block_of, dots_by_column

# A right eigenvector is a left one too if its two residuals differ by less than this factor.
_ALIKE = 3.0
# In radii: the eigenvalues of T and Tᵀ that are partners are no farther apart.
_PARTNERS = 1e-4


def are_own_left(near: Neighbourhood, pairs: list[Pair]) -> bool:
    """Where T(λ) is Hermitian or normal, as on the imaginary axis of a gyroscopic system, y = x."""
    terms = near.solver.matrix.terms
    if near.T.costly or not all(term.transposable for term in terms):
        return False

    def operands(run: range) -> Iterator[tuple[Array, Array]]:
        batch = Batch(matrices, len(run))
        x = block_of(near.space, [pairs[j].vector for j in run])
        for adjoint in (False, True):
            yield (image := batch.apply(x, adjoint)), image

    try:
        matrices = near.T.at_each(values_of(pairs))
    except NotFiniteError:
        return False
    right, left = dots_by_column(near.space, pair_batches(near.T, pairs), operands).real.T
    return bool((left <= _ALIKE**2 * right).all())


@decision
def _partners(values: np.ndarray, others: np.ndarray, radius: float) -> dict[int, int]:
    gaps = np.abs(values[:, None] - others)
    matched = zip(*scipy.optimize.linear_sum_assignment(gaps), strict=True)
    return {i: j for i, j in matched if gaps[i, j] <= _PARTNERS * radius}


def with_partners(pairs: list[Pair], transposed: list[Pair], radius: float) -> list[Pair]:
    """Pair off the eigenvalues of T and Tᵀ. One that finds no partner is refined, which supplies its left vector."""
    partners = _partners(values_of(pairs), values_of(transposed), radius)
    return [
        replace(pair, left=conjugate(transposed[partners[i]].vector)) if i in partners else pair
        for i, pair in enumerate(pairs)
    ]
