"""Which Ritz values of a linearization are wanted, and whether they are good enough."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from gpunep.job.domain import Domain
from gpunep.job.pairs import EPS
from gpunep.job.shifts import pole_orders
from gpunep.krylov.dense import Ritz

# Lengths below are in units of a value's distance from the shift, to which Ritz residuals are relative.
_BEST_RESIDUAL = 1e-14  # that rounding lets a Ritz pair reach
_NEAR_ZERO = 1e-3  # an eigenvalue smaller than this is wanted as accurately as one of this size
_ON_EDGE = 1e-6  # a value this near the cell is converged, since the witness could not tell it from the cell
_BESIDE_POLE, _POLE_RESIDUAL = 1e-2, 1e-9  # whether such a value is the pole shows only at this residual
_POLE_ZONE = 1e-7  # a value this near a simple pole is taken for it: a hundred times that residual
_WIDEST_ERROR = 0.02  # in radii, as the overlap of cells: a rougher value says nothing of where it will end


@dataclass(frozen=True, kw_only=True)
class Goals:
    """How far Ritz values have to converge."""

    relative: float  # the error of an eigenvalue over its size
    margin: float = 0.0  # if not zero, that is divided by this times the condition number
    floor: float = 0.0  # an absolute error that rounding in T makes in any case
    loosest: float = 0.0  # a residual above `relative` that the backward error would still allow

    def residuals(self, values: np.ndarray, distances: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        relative = self.relative / (self.margin * conditions if self.margin else 1)
        error = relative * np.maximum(np.abs(values), _NEAR_ZERO * distances) + self.floor
        return np.minimum(error / distances, np.maximum(relative, self.loosest))


@dataclass(frozen=True, kw_only=True)
class Choice:
    """Masks and arrays in the order of the Ritz values."""

    values: np.ndarray
    distances: np.ndarray  # from the shift
    keys: np.ndarray
    errors: np.ndarray  # if the values were well conditioned
    goals: np.ndarray  # for the residuals
    wanted: np.ndarray
    converged: np.ndarray
    spurious: np.ndarray  # taken for a pole
    decisive: np.ndarray  # wanted, and so much better than the last that a copy would belong to the list
    bound: float  # the key of the last wanted value, or infinity if there are too few
    bound_error: float

    @property
    def pending(self) -> np.ndarray:
        return self.wanted & ~self.converged


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The `count` best values are wanted, or all. They compete with `rivals`, the keys of those found elsewhere."""

    domain: Domain
    goals: Goals
    count: int | None = None
    bound: float = np.inf  # a key that is known to be good enough
    rivals: np.ndarray = field(default_factory=lambda: np.zeros(0))
    poles: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    noise: float = 0.0  # the relative error of a solve

    def pole_zones(self) -> np.ndarray:
        """A pole of order m is an eigenvalue of the linearization that rounding moves by its m-th root."""
        orders = pole_orders(self.poles, self.domain.cell.radius)
        return np.clip(30 * max(_BEST_RESIDUAL, self.noise) ** (1 / orders), _POLE_ZONE, 0.1)

    def _last(self, keys: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
        """The count-th best of these keys and the rivals, with its error."""
        keys, errors = np.r_[keys, self.rivals], np.r_[errors, 0 * self.rivals]
        if self.count is None or len(keys) < self.count or np.sort(keys)[self.count - 1] > self.bound:
            return self.bound, 0.0
        last = np.argsort(keys)[self.count - 1]
        return float(keys[last]), float(errors[last])

    def choose(self, ritz: Ritz, values: np.ndarray, shift: complex, rounding: float) -> Choice:
        """Rounding in the iteration moves a value by `rounding` times its squared distance from the shift."""
        cell, request = self.domain.cell, self.domain.request
        distances = np.maximum(np.abs(values - shift), np.finfo(float).tiny)
        to_poles = np.abs(values[:, None] - self.poles)
        # The pole's own Ritz value may be defective, as under a penalty row, and rounding then moves it far.
        smear = np.minimum(10 * rounding * distances * ritz.conditions, _BESIDE_POLE) * (
            ritz.residuals <= _POLE_RESIDUAL
        )
        spurious = (to_poles <= distances[:, None] * np.maximum(self.pole_zones(), smear[:, None])).any(axis=1)
        beside_pole = (to_poles <= _BESIDE_POLE * distances[:, None]).any(axis=1)
        goals = self.goals.residuals(values, distances, ritz.conditions)
        goals = np.maximum(np.where(beside_pole, np.minimum(goals, _POLE_RESIDUAL), goals), _BEST_RESIDUAL)
        converged = ritz.residuals <= goals

        widest = _WIDEST_ERROR * cell.radius
        errors = (np.minimum(ritz.residuals, 1) + rounding * distances + EPS) * distances
        blur = np.minimum(3 * errors + 10 * (rounding * distances**2 + self.goals.floor) * ritz.conditions, widest)
        keys, key_errors = request.key(values), request.key_error(values, blur + 4 * EPS * np.abs(values))
        outside = cell.distance(values)
        eligible = ~spurious & (keys + key_errors >= self.domain.above)
        counted = eligible & (outside <= blur)

        # Rounding brings up one copy of a multiple eigenvalue after another. Those of the last are not waited for.
        last, last_error = self._last(keys[counted & converged], key_errors[counted & converged])
        tied = counted & converged & (np.abs(keys - last) <= key_errors + last_error)
        surplus = ~converged & (np.abs(values[:, None] - values[tied]) <= blur[:, None] + blur[tied]).any(axis=1)
        bound, bound_error = self._last(keys[counted & ~surplus], (key_errors * converged)[counted & ~surplus])
        wanted = eligible & ~surplus & (outside <= blur + _ON_EDGE * np.minimum(distances, cell.radius))
        wanted &= (keys - key_errors * converged <= bound + bound_error) & ~self.domain.handed_on(values)
        return Choice(
            values=values,
            distances=distances,
            keys=keys,
            errors=errors,
            goals=goals,
            wanted=wanted,
            converged=converged,
            spurious=spurious,
            decisive=wanted & converged & (keys + key_errors < bound - bound_error),
            bound=bound,
            bound_error=bound_error,
        )
