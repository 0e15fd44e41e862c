"""A small linearization as one dense matrix, all of whose eigenvalues the QR algorithm finds at once."""

from __future__ import annotations

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.krylov.linearization import Linearization

# Up to this order, which takes a few seconds, that is cheaper than dividing a cell.
_LARGEST = 1000
# It costs as much as so many steps, and as many more as the cube of its order in this unit.
_LEAST_STEPS, _UNIT = 30, 80


def pays(order: int, steps: float) -> bool:
    """Whether the dense matrix costs no more than so many Krylov steps."""
    return order <= _LARGEST and steps >= _LEAST_STEPS + (order / _UNIT) ** 3


@decision
def _assembled(operator: Linearization, inverse: np.ndarray, terms: np.ndarray, dtype: np.dtype) -> np.ndarray:
    n = len(inverse)
    u = inverse @ np.einsum("ij,iab->ajb", operator.E, terms).reshape(n, -1)
    S = np.kron(operator.K, np.eye(n)) + np.kron(operator.b[:, None], u)
    return np.r_[S if dtype.kind == "c" else S.real, np.zeros((1, len(S)))]


class WholeSpace:
    """The unit vectors as a Krylov basis, with one block after the other. Nothing can be added to it."""

    def __init__(self, operator: Linearization, dtype: np.dtype) -> None:
        self._space = operator.space
        self.H = _assembled(operator, *operator.dense_parts(), dtype)

    def extract(self, coordinates: np.ndarray) -> list[Array]:
        space = self._space
        first_blocks = coordinates[: space.size].T
        return space.all_normalized([space.own_rows(x if x.imag.any() else x.real) for x in first_blocks])
