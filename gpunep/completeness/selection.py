"""Which Ritz values of a linearization are wanted, and whether they are good enough."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from gpunep.completeness.wanted import WantedSet
from gpunep.core.pairs import EPS
from gpunep.core.shifts import pole_orders
from gpunep.krylov.dense import Ritz

# Lengths below are in units of a value's distance from the shift, to which Ritz residuals are relative.
HOLE = 1e-3  # round a root of the filter, inside which the filter is not asked to be large
_BEST_RESIDUAL = 1e-14  # that rounding lets a Ritz pair reach
_ON_EDGE = 1e-6  # a value this near the cell is wanted, since the filter would be slow to tell it from the cell
_UNSEEN = 1e-10  # so is one that a perturbation of this size, from terms that cancel at the shift, could bring there
_BESIDE_POLE, _POLE_RESIDUAL = 1e-2, 1e-9  # whether such a value is the pole shows only at this residual
_POLE_ZONE = 1e-7  # a value this near a simple pole is taken for it: a hundred times that residual
_WIDEST_ERROR = 0.02  # in radii, as the overlap of cells: a less accurate value does not locate an eigenvalue
_ROUGH = 1e-5  # from this residual on, the filter is small round the hole of a value that stands for an eigenvalue
_TINY = 1e-150  # stands for zero in a quotient


@dataclass(frozen=True, kw_only=True)
class Goals:
    """How far Ritz values have to converge."""

    relative: float  # the error of an eigenvalue over its size
    margin: float = 0.0  # if not zero, that is divided by this times the condition number
    floor: float = 0.0  # an absolute error that rounding in T makes in any case
    loosest: float = 0.0  # a residual above `relative` that the backward error would still allow

    def residuals(self, values: np.ndarray, distances: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        relative = self.relative / (self.margin * conditions if self.margin else 1)
        error = relative * np.abs(values) + self.floor
        return np.maximum(np.minimum(error / distances, np.maximum(relative, self.loosest)), _BEST_RESIDUAL)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """Masks and arrays in the order of the Ritz values."""

    values: np.ndarray
    distances: np.ndarray  # from the shift
    keys: np.ndarray
    errors: np.ndarray  # if the values were well conditioned
    perturbations: np.ndarray  # how far rounding and the misfit may have moved them
    goals: np.ndarray  # for the residuals
    wanted: np.ndarray
    converged: np.ndarray
    spurious: np.ndarray  # taken for a pole
    decisive: np.ndarray  # wanted, and so much better than the last that a copy would belong to the list
    bound: float  # the worst key that the last wanted value may have, or infinity if there are too few

    @property
    def pending(self) -> np.ndarray:
        return self.wanted & ~self.converged

    @property
    def found(self) -> np.ndarray:
        return self.wanted & self.converged


def perturbation_bounds(ritz: Ritz, perturbations: np.ndarray, gaps: np.ndarray | None = None) -> np.ndarray:
    """How far each eigenvalue of the operator may move. In a cluster with these gaps, first order overstates that."""
    if gaps is None:
        apart = np.abs(ritz.values[:, None] - ritz.values) + np.diag(np.full(len(ritz.values), np.inf))
        gaps = apart.min(axis=1, initial=np.inf)
    return np.minimum(perturbations * ritz.conditions, np.maximum(perturbations, 3 * gaps))


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The `count` best values in the set are wanted, or all. They compete with `rivals`, the keys found elsewhere."""

    within: WantedSet
    goals: Goals
    count: int | None = None
    rivals: np.ndarray = field(default_factory=lambda: np.zeros(0))
    poles: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    noise: float = 0.0  # the relative error of a solve
    misfit: float = EPS  # the relative error of the interpolant

    @property
    def holds_pole(self) -> bool:
        """Whether a pole of the interpolant lies in the cell."""
        return bool((self.within.cell.distance(self.poles) == 0).any())

    def pole_zones(self) -> np.ndarray:
        """A pole of order m is an eigenvalue of the linearization that rounding moves by its m-th root."""
        orders = pole_orders(self.poles, self.within.cell.radius)
        return np.clip(30 * max(_BEST_RESIDUAL, self.noise) ** (1 / orders), _POLE_ZONE, 0.1)

    def _last(self, keys: np.ndarray) -> float:
        """The count-th best of these keys and the rivals, or the bound of the set if that is better."""
        keys = np.sort(np.r_[keys, self.rivals])
        if self.count is None or len(keys) < self.count:
            return self.within.bound
        return min(self.within.bound, float(keys[self.count - 1]))

    def choose(self, ritz: Ritz, values: np.ndarray, shift: complex, rounding: float) -> Choice:
        """Rounding in the iteration moves a value by `rounding` times its squared distance from the shift."""
        cell = self.within.cell
        request = self.within.request
        distances = np.maximum(np.abs(values - shift), _TINY)
        errors = (np.minimum(ritz.residuals, 1) + rounding * distances + self.misfit) * distances
        sizes = np.abs(ritz.values) + _TINY
        relative = 10 * (rounding * distances + self.misfit + self.goals.floor / distances)
        moves = perturbation_bounds(ritz, relative * sizes) / sizes
        # An eigenvalue of the operator that grows by the share s comes nearer to the shift by s/(1 + s).
        perturbations = distances * moves / (1 + moves)
        in_reach = distances / (1 + moves) <= 2 * (cell.radius + abs(cell.center - shift))

        # The pole's own Ritz value may be defective, as under a penalty row, and rounding then moves it far.
        to_poles = np.abs(values[:, None] - self.poles) / distances[:, None]
        smear = np.minimum(10 * rounding * distances * ritz.conditions, _BESIDE_POLE)
        smear *= ritz.residuals <= _POLE_RESIDUAL
        spurious = (to_poles <= np.maximum(self.pole_zones(), smear[:, None])).any(axis=1)
        goals = self.goals.residuals(values, distances, ritz.conditions)
        goals = np.where((to_poles <= _BESIDE_POLE).any(axis=1), np.minimum(goals, _POLE_RESIDUAL), goals)
        converged = ritz.residuals <= goals

        # A value is wanted if the disc in which its eigenvalue lies meets the wanted set.
        radii = 3 * (np.minimum(ritz.residuals, 1) + EPS) * distances + perturbations
        radii = np.where(converged & in_reach, radii, np.minimum(radii, _WIDEST_ERROR * cell.radius))
        keys = request.key(values)
        key_errors = request.key_error(values, radii + 4 * EPS * np.abs(values))
        outside = cell.distance(values)
        eligible = ~spurious & (keys + key_errors >= self.within.above)
        counted = eligible & (outside <= radii)

        # Rounding brings up one copy of a multiple eigenvalue after another. Those of the last and of a pole are
        # not waited for. If one of them is another eigenvalue after all, the filter shows it outside holes.
        tied = counted & (converged | (ritz.residuals <= _POLE_RESIDUAL))
        tied &= np.abs(keys - self._last(keys[tied])) <= 2 * key_errors
        tied |= spurious & converged
        apart = np.abs(values[:, None] - values[tied])
        unchecked = (apart <= 2 * HOLE * distances[tied]).any(axis=1) | (ritz.residuals < _ROUGH)
        # A copy of a defective eigenvalue is off by the root of its residual.
        widest = np.where(
            unchecked, radii, np.maximum(radii, 3 * np.sqrt(np.minimum(ritz.residuals, 1e-2)) * distances)
        )
        surplus = ~converged & ~tied & (apart <= widest[:, None] + radii[tied]).any(axis=1)
        counted &= ~surplus
        key_errors = key_errors * converged
        bound = self._last((keys + key_errors)[counted])
        unseen = perturbation_bounds(ritz, _UNSEEN * sizes, ritz.splittings()) / sizes
        margins = _ON_EDGE + unseen * converged * in_reach
        wanted = eligible & ~surplus & (outside <= radii + margins * np.minimum(distances, cell.radius))
        wanted &= (keys - key_errors <= bound) & ~self.within.is_deferred(values)
        return Choice(
            values=values,
            distances=distances,
            keys=keys,
            errors=errors,
            perturbations=perturbations,
            goals=goals,
            wanted=wanted,
            converged=converged,
            spurious=spurious,
            decisive=wanted & converged & (keys + key_errors < self._last((keys - key_errors)[counted])),
            bound=bound,
        )
