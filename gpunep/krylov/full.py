"""Krylov bases whose vectors are stored in full."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import Space
from gpunep.krylov.linearization import Linearization


@decision
def _column(h: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    return h[:size], float(h[size].real) if len(h) > size else 0.0


class FullBasis:
    """For any operator on vectors of which this rank holds `rows` entries."""

    dimension: int | None = None

    def __init__(self, space: Space, apply: Callable[[Array], Array], rows: int, capacity: int, dtype: Any) -> None:
        self.space, self._apply, self.dtype = space, apply, np.dtype(dtype)
        self.tall = TallBasis(space, capacity + 1, dtype, rows, explicit=True)

    def inject(self, vector: Array, random_part: float) -> bool:
        before = self.tall.rank
        return len(self.tall.append(vector)) > before

    def extend(self) -> tuple[np.ndarray, float]:
        size = self.tall.rank
        h = self.tall.append(self._apply(self.tall.columns[:, size - 1]))
        return _column(h, size)

    def rotate(self, Q: np.ndarray, compress: bool) -> None:
        self.tall.rotate(Q)

    def extract(self, coordinates: np.ndarray) -> list[Array]:
        return self.tall.extract(coordinates[: self.tall.rank])


class BlockBasis(FullBasis):
    """For a linearization: each vector is its d blocks, one after the other."""

    def __init__(self, operator: Linearization, capacity: int, dtype: np.dtype) -> None:
        super().__init__(operator.space, self._step, operator.space.local * operator.degree, capacity, dtype)
        self.operator = operator
        self.dimension = operator.space.size * operator.degree

    def _spread(self, u: Array, b: np.ndarray) -> Array:
        return self.space.combine(u[:, None], b[None, :])

    def _step(self, vector: Array) -> Array:
        operator, space = self.operator, self.space
        blocks = vector.reshape((space.local, operator.degree), order="F")
        u = operator.solve(blocks, np.eye(operator.degree))
        return (space.combine(blocks, operator.K.T) + self._spread(u, operator.b)).ravel("F")

    def inject(self, vector: Array, random_part: float) -> bool:
        return super().inject(
            self._spread(vector, self.operator.start_blocks(self.tall.rank, random_part)).ravel("F"), random_part
        )

    def extract(self, coordinates: np.ndarray) -> list[Array]:
        return [self.space.normalized(vector[: self.space.local]) for vector in super().extract(coordinates)]
