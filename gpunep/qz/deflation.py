"""The staircase algorithm: the infinite eigenvalues of A − λB are split off, one link of their chains at a time.

Let the columns of Z₁ span the null space of B, and let A Z₁ = Q₁R. With the complements Z₂ and Q₂,

    [Q₁ Q₂]ᴴ (A − λB) [Z₁ Z₂] = [[R, A₁₂ − λB₁₂], [0, A₂₂ − λB₂₂]],

and the finite eigenvalues are those of the last block. The zero eigenvalues are the infinite ones of B − μA.
See Van Dooren, Linear Algebra Appl. 27 (1979), doi:10.1016/0024-3795(79)90035-1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

# For a pencil with entries of size one: a singular value is zero up to the first of these times the root of the order,
# and is not from the second on.
_ZERO, _NOT_ZERO = 2e-15, 1e-10


class Doubt(Exception):
    """Dense algebra cannot vouch for the eigenvalues. The message says why."""


def rank_by(singular: np.ndarray, size: float) -> int:
    """From the singular values of a matrix whose rounding errors are relative to this size."""
    rank = int(np.count_nonzero(singular > _ZERO * np.sqrt(len(singular)) * size))
    if rank and singular[rank - 1] < _NOT_ZERO * size:
        raise Doubt("a rank is in doubt")
    return rank


@dataclass(frozen=True, kw_only=True)
class Step:
    """The names are those above."""

    Z1: np.ndarray
    Z2: np.ndarray
    Q2: np.ndarray
    R: np.ndarray
    A12: np.ndarray
    B12: np.ndarray
    least: float  # the least singular value of R

    def lifted(self, values: np.ndarray, right: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvectors of the pencil before this step, from those of the last block."""
        first = np.linalg.solve(self.R, self.B12 @ right * values - self.A12 @ right)
        return self.Z1 @ first + self.Z2 @ right, self.Q2 @ left


def without_infinity(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Step]]:
    """The pencil with a regular B, and the steps that have led to it."""
    steps: list[Step] = []
    while len(B):
        _, singular, right = scipy.linalg.svd(B, lapack_driver="gesvd", check_finite=False)
        rank = rank_by(singular, 1.0)
        if rank == len(B):
            break
        Z2, Z1 = np.hsplit(right.conj().T, [rank])
        Q, images, _ = scipy.linalg.svd(A @ Z1, lapack_driver="gesvd", check_finite=False)
        if rank_by(images, 1.0) < len(images):
            raise Doubt("the pencil may be singular")
        Q1, Q2 = np.hsplit(Q, [len(images)])
        top = Q1.conj().T
        steps.append(Step(Z1=Z1, Z2=Z2, Q2=Q2, R=top @ A @ Z1, A12=top @ A @ Z2, B12=top @ B @ Z2, least=images[-1]))
        A = Q2.conj().T @ A @ Z2
        B = Q2.conj().T @ B @ Z2
    return A, B, steps
