"""T as it is seen in one part of the plane: balanced for that part, with a solver and the poles there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.core.pairs import Pair
from gpunep.distributed.space import Space
from gpunep.problems import MatrixFunction
from gpunep.problems.balance import balanced, carried
from gpunep.problems.shifted import ShiftedSolver
from gpunep.regions.cell import Cell


@decision
def spread_over(cell: Cell) -> np.ndarray:
    """Three inner points in no special position."""
    inner = cell.inset.inner_points
    return inner[[len(inner) * share // 13 for share in (2, 11, 5)]]


@dataclass(frozen=True, kw_only=True)
class Neighbourhood:
    T: MatrixFunction
    solver: ShiftedSolver
    seed: int
    radius: float = 1.0  # of the part
    fitted_poles: tuple[complex, ...] = ()  # of the approximation of T there

    @property
    def space(self) -> Space:
        return self.T.space

    def around(self, center: complex, radius: float) -> Neighbourhood:
        return self.at(center + radius * np.array([0.613, -0.419, 0.227]), radius)

    def within(self, cell: Cell) -> Neighbourhood:
        return self.at(spread_over(cell), cell.radius)

    def at(self, points: np.ndarray, radius: float) -> Neighbourhood:
        """Balanced for the sizes that T has at these points."""
        T = balanced(self.T, points)
        return replace(self, T=T, solver=self.solver.scaled_as(T), radius=radius)

    def adopt(self, pairs: list[Pair], source: Neighbourhood) -> list[Pair]:
        """The pairs of another scaling of T, with unit vectors for this one."""
        if source.T is self.T:
            return pairs
        right = self.space.all_normalized([carried(pair.vector, source.T, self.T) for pair in pairs])
        left = [carried(pair.left, source.T, self.T, left=True) for pair in pairs if pair.left is not None]
        lefts = iter(self.space.all_normalized(left))
        return [
            replace(pair, vector=x, left=None if pair.left is None else next(lefts))
            for pair, x in zip(pairs, right, strict=True)
        ]

    def scaled(self, vector: Array) -> Array:
        """A vector for T as the user gave it, in this scaling."""
        return carried(vector, self.T.original, self.T)

    def random(self, *labels: int) -> Array:
        return self.space.random(self.seed, 10, *labels)

    @property
    def poles(self) -> np.ndarray:
        return np.array([*self.T.singularities.poles, *self.fitted_poles], complex)

    def clearance(self, value: complex) -> float:
        """The distance to the nearest pole or branch point."""
        points = [*self.poles.tolist(), *self.T.singularities.points.tolist()]
        return min((abs(point - value) for point in points), default=np.inf)

    def length(self, value: complex) -> float:
        """A distance over which T is smooth near the value, so that a thousandth of it is a short step."""
        return min(self.radius, max(10 * self.clearance(value), 1e-12 * self.radius, 1e-12 * abs(value)))
