"""First-order perturbation: with YᴴT′(λ)X = I, the derivatives of an eigenvalue are the eigenvalues of −Yᴴ(∂T/∂p)X."""

from __future__ import annotations

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.core.pairs import equal_values
from gpunep.distributed.space import Space
from gpunep.problems import MatrixFunction
from gpunep.results.record import Record


@decision
def _splitting(small: np.ndarray) -> np.ndarray:
    return np.sort_complex(np.linalg.eigvals(-small))


def derivatives_of(result: Record, change: MatrixFunction, space: Space) -> np.ndarray:
    derivatives, X, Y = np.zeros(len(result), complex), result.eigenvectors, result.left_eigenvectors
    assert Y is not None
    for group in equal_values(result.eigenvalues, result.error_estimates):
        matrix = change.at(result.eigenvalues[group[0]])
        images = space.stack([matrix.apply(X[:, j]) for j in group])
        derivatives[group] = _splitting(space.inner(space.stack([Y[:, j] for j in group]), images))
    return derivatives
