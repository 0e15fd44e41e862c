"""Which Ritz values of a linearization are wanted, and whether they are good enough."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.krylov.dense import Ritz
from gpunep.methods.request import Request
from gpunep.regions.cell import Cell


def pole_orders(poles: np.ndarray, cell: Cell) -> np.ndarray:
    return (np.abs(poles[:, None] - poles) <= 1e-6 * cell.radius).sum(axis=1)


@dataclass(frozen=True)
class Status:
    """Masks and arrays in the order of the Ritz values."""

    values: np.ndarray
    keys: np.ndarray
    wanted: np.ndarray
    converged: np.ndarray
    spurious: np.ndarray
    on_pole: np.ndarray
    bound: float  # the key of the last wanted value, or infinity if there are too few
    reach: float  # the distance from the shift within which values are wanted
    weakest: complex  # the point at which the witness lacks most
    unexplored: float  # the share of the points at which it has hardly grown
    intruders: int  # unwanted values that are nearer to the shift than what is still sought
    lock_tolerance: float
    shortfall: float  # the orders of magnitude that residuals and the witness still lack

    @property
    def settled(self) -> bool:
        return self.shortfall == 0


class Selection:
    """`count` is how many values the cell may have to supply, and `bound` the key that they must beat."""

    def __init__(
        self, request: Request, cell: Cell, poles: np.ndarray, shift: complex, count: int | None, bound: float
    ) -> None:
        self.request, self.cell, self.count, self.bound = request, cell, count, bound
        self._poles = poles
        # A pole of order m is an eigenvalue of the linearization that rounding moves by ε^(1/m).
        self._pole_zones = np.maximum(1e-7, 30 * 1e-14 ** (1 / pole_orders(poles, cell)))
        turns = np.array([1, -1] if cell.flat else [1, 1j, -1, -1j])
        rings = (shift + cell.radius * np.outer(0.5 ** np.arange(24), turns)).ravel()
        probes = np.r_[cell.boundary_points(96), cell.interior_points[::2], rings[cell.contains(rings)]]
        clear = np.abs(probes[:, None] - poles).min(axis=1, initial=np.inf) > 1e-3 * np.abs(probes - shift)
        self.probes = request.comm.agree(probes[clear])
        self._probe_keys = request.key(self.probes)
        self.goal = min(request.tol, 1e-6)
        self.margin = 0.0  # if not zero, goals are divided by this times the condition number
        self.floor = 0.0  # an error in the eigenvalues that rounding makes in any case
        self.loosest = 0.0  # a residual above the goal that the backward error would still allow
        self.evidence = 1e3 * np.sqrt(request.problem.n)

    def assess(self, ritz: Ritz, values: np.ndarray, shift: complex, growth: np.ndarray) -> Status:
        keys = self.request.key(values)
        return self.request.comm.agree(self._assess(ritz, values, keys, shift, growth))

    def _assess(self, ritz: Ritz, values: np.ndarray, keys: np.ndarray, shift: complex, growth: np.ndarray) -> Status:
        cell, distances = self.cell, np.abs(values - shift)
        accuracy = self.goal * self.request.scale(values) + self.floor
        goals = np.minimum(accuracy / np.maximum(distances, 1e-300), max(self.goal, self.loosest))
        to_poles = np.abs(values[:, None] - self._poles) / np.maximum(distances, 1e-300)[:, None]
        spurious, on_pole = ((to_poles <= zone).any(axis=1) for zone in (self._pole_zones, 1e-2))
        # Whether a value next to a pole is the pole shows only when it is accurate.
        goals = np.where(on_pole, np.minimum(goals, 1e-9), goals)
        goals = np.maximum(goals / (self.margin * ritz.conditions if self.margin else 1), 1e-14)
        converged = ritz.residuals <= goals

        # A value may belong to the cell if its error reaches there, or the rounding floor might.
        outside = cell.distance(values)
        errors = np.minimum(3 * np.minimum(ritz.residuals, 1) * distances, 0.02 * cell.radius)
        slack = np.minimum(cell.radius, 10 * distances + 1e-3 * cell.radius)
        possible = (outside <= np.maximum(errors, 1e-4 * slack)) & ~spurious
        counted = np.sort(keys[(outside <= np.maximum(errors, 1e-7 * slack)) & ~spurious])
        bound = min(self.bound, counted[self.count - 1] if self.count and len(counted) >= self.count else np.inf)
        wanted = possible & (keys <= bound + 1e-6 * abs(bound))

        # Next to a converged value the witness is blind; copies there are for a fresh start vector to find.
        known = ritz.residuals <= 1e-3
        blind = np.abs(self.probes[:, None] - values[known]) <= 1e-3 * distances[known] + 1e-12 * cell.radius
        needed = (self._probe_keys <= bound) & ~blind.any(axis=1)
        lacking = np.r_[(ritz.residuals / goals)[wanted], self.evidence / growth[needed].min(initial=np.inf), 1]
        reach = max(distances[wanted].max(initial=0), np.abs(self.probes[needed] - shift).max(initial=0))
        absolute = (goals * np.abs(ritz.values))[wanted]
        return Status(
            values, keys, wanted, converged, spurious, (to_poles <= 1e-4).any(axis=1), bound, reach,
            complex(self.probes[np.where(needed, growth, np.inf).argmin()]),
            float((needed & (growth < 1e2)).mean()),
            int((~possible & ~spurious & (distances < 0.9 * reach)).sum()),
            absolute.min(initial=self.goal * 0.1), float(np.log10(np.maximum(lacking, 1)).sum()),
        )  # fmt: skip
