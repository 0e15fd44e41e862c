"""Which Ritz values of a linearization are wanted, and whether they are good enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gpunep.completeness.wanted import WantedSet
from gpunep.core import poles
from gpunep.core.pairs import EPS
from gpunep.core.tasks import Part
from gpunep.krylov.dense import Ritz
from gpunep.regions.window import in_one_box

# Lengths below are in units of a value's distance from the shift, to which Ritz residuals are relative.
HOLE = 1e-3  # round a root of the filter, inside which the filter is not asked to be large
_BEST_RESIDUAL = 1e-14  # that rounding lets a Ritz pair reach
# A value with a larger condition number is refined on T in any case, and may be a defective one of high multiplicity.
# Below the second number, rounding would bring up its next copy before it has converged.
DEFECTIVE, _BEST_IF_DEFECTIVE = 1e5, 1e-11
_ON_EDGE = 1e-6  # a value this near the cell is wanted, since the filter would be slow to tell it from the cell
# So is one that the error of a solve could have moved from there, or an error of this size from terms that cancel.
_UNSEEN = 1e-10
_WIDEST_ERROR = 0.02  # in radii, as the overlap of cells: a less accurate value does not locate an eigenvalue
UNNOTICED = 10.0  # a value may miss its eigenvalue by so many times its uncertainty, before that gets a closer look
_TINY = 1e-150  # stands for zero in a quotient


@dataclass(frozen=True, kw_only=True)
class Goals:
    """How far Ritz values have to converge."""

    relative: float  # the error of an eigenvalue over its size
    margin: float = 0.0  # if not zero, that is divided by this times the condition number
    floor: float = 0.0  # an absolute error that rounding in T makes in any case
    loosest: float = 0.0  # a residual above `relative` that the backward error would still allow

    @property
    def harmless(self) -> float:
        """An error of the operator that no wanted value would feel. Those are at least of the size one half."""
        return 0.1 * self.relative / (self.margin or 1.0)

    def residuals(self, values: np.ndarray, distances: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        relative = self.relative / (self.margin * conditions if self.margin else 1)
        error = relative * np.abs(values) + self.floor
        best = np.where(conditions > DEFECTIVE, _BEST_IF_DEFECTIVE, _BEST_RESIDUAL)
        return np.maximum(np.minimum(error / distances, np.maximum(relative, self.loosest)), best)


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
class Located:
    """The Ritz values as points of the plane, with what each may be off by."""

    ritz: Ritz
    values: np.ndarray
    distances: np.ndarray  # from the shift
    rounding: np.ndarray  # the relative perturbation that rounding in the iteration makes
    errors: np.ndarray  # if the values were well conditioned
    perturbations: np.ndarray  # how far rounding and the misfit may have moved them
    in_reach: np.ndarray  # whether such a move could have come from the cell


def are_surplus(located: Located, radii: np.ndarray, converged: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """The values that have not converged, and look like further copies of a `tied` one.

    Rounding brings up one copy of a multiple eigenvalue after another. Those of the last eigenvalue and of a pole are
    not waited for. If such a value is another eigenvalue after all, the filter shows that outside its holes.
    """
    residuals = located.ritz.residuals
    apart = np.abs(located.values[:, None] - located.values[tied])
    # The filter cannot correct a mistake in the hole of a tied value, nor one in the value's own hole, which holds
    # an eigenvalue if the residual is smaller than it.
    unchecked = (apart <= 2 * HOLE * located.distances[tied]).any(axis=1) | (residuals < HOLE)
    # Elsewhere, allow for a defective eigenvalue, whose copies are off by the root of their residuals.
    if_defective = 3 * np.sqrt(np.minimum(residuals, 1e-2)) * located.distances
    widest = np.where(unchecked, radii, np.maximum(radii, if_defective))
    return ~converged & ~tied & (apart <= widest[:, None] + radii[tied]).any(axis=1)


def are_apart(located: Located, radii: np.ndarray, converged: np.ndarray) -> np.ndarray:
    """The values that are sharp enough to be told from all that have converged.

    The wide disc of an ill-conditioned value may hold other eigenvalues, which its refinement will leave behind.
    """
    sharpness = np.minimum(radii[converged], (radii * located.ritz.conditions)[:, None])
    apart = np.abs(located.values[:, None] - located.values[converged])
    return (located.ritz.residuals < HOLE) & (apart > radii[:, None] + sharpness).all(axis=1)


def are_entangled(located: Located, converged: np.ndarray, wanted: np.ndarray, widest: float) -> np.ndarray:
    """The converged values whose eigenvalues may have changed places with that of a wanted one.

    The rule for a pair refines a cluster as a whole. Given only a part of it, it could end at any of its eigenvalues.
    No cluster is wider than `widest`: a value that is so uncertain gets a closer look in any case.
    """
    found = wanted & converged
    apart = np.abs(located.values[:, None] - located.values[found])
    reaches = np.minimum(2 * UNNOTICED * located.perturbations, widest)
    # A value beside an ill-conditioned one may be a further copy, whose own condition number has yet to grow.
    own = np.minimum(reaches, HOLE * located.distances)
    return converged & (apart <= np.maximum(reaches[found], own[:, None])).any(axis=1)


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
    inexact: bool = False  # whether that is the error of T itself, which no smaller cell would lower
    poles_known: bool = True  # whether the functions have declared all singularities of T

    @property
    def blur(self) -> float:
        """Within this distance of an eigenvalue, a pole that no sample has felt may rule T.

        Its term is at most misfit · radius/d at the distance d, and beside a double eigenvalue T is (d/radius)².
        """
        return 0.0 if self.poles_known else self.misfit ** (1 / 3) * self.within.cell.radius

    @property
    def poles_inside(self) -> int:
        """How many poles of the interpolant lie in the cell."""
        return int(np.count_nonzero(self.within.cell.distance(self.poles) == 0))

    def without(self, parts: Sequence[Part]) -> Selection:
        """The selection for the rest of the cell."""
        if not parts:
            return self
        deferred = tuple(part.shadow or part.window for part in parts)
        return replace(self, within=replace(self.within, deferred=deferred))

    def pole_zones(self, distances: np.ndarray) -> np.ndarray:
        """Their radii, for values at these distances from the shift."""
        return poles.ritz_zones(self.poles, self.within.cell.radius, max(_BEST_RESIDUAL, self.noise), distances)

    def _last(self, keys: np.ndarray) -> float:
        """The count-th best of these keys and the rivals, or the bound of the set if that is better."""
        keys = np.sort(np.r_[keys, self.rivals])
        if self.count is None or len(keys) < self.count:
            return self.within.bound
        return min(self.within.bound, float(keys[self.count - 1]))

    def locate(self, ritz: Ritz, values: np.ndarray, shift: complex, rounding: float) -> Located:
        """Rounding in the iteration moves a value by `rounding` times its squared distance from the shift."""
        cell = self.within.cell
        distances = np.maximum(np.abs(values - shift), _TINY)
        sizes = ritz.sizes
        relative = 10 * (rounding * distances + self.misfit + self.goals.floor / distances)
        moves = perturbation_bounds(ritz, relative * sizes) / sizes
        return Located(
            ritz=ritz,
            values=values,
            distances=distances,
            rounding=rounding * distances,
            errors=(np.minimum(ritz.residuals, 1) + rounding * distances + self.misfit) * distances,
            # An eigenvalue of the operator that grows by the share s comes nearer to the shift by s/(1 + s).
            perturbations=distances * moves / (1 + moves),
            in_reach=distances / (1 + moves) <= 2 * (cell.radius + abs(cell.center - shift)),
        )

    def _to_poles(self, located: Located) -> np.ndarray:
        """A row for each value, in its distances from the shift."""
        return np.abs(located.values[:, None] - self.poles) / located.distances[:, None]

    def are_poles(self, located: Located) -> np.ndarray:
        """The values that are taken for a pole."""
        ritz = located.ritz
        # The pole's own Ritz value may be defective, as under a penalty row, and rounding then moves it far.
        smear = np.minimum(10 * located.rounding * ritz.conditions, poles.NEAR) * (ritz.residuals <= poles.RESIDUAL)
        distances = located.distances[:, None]
        return (self._to_poles(located) <= np.maximum(self.pole_zones(distances) / distances, smear[:, None])).any(
            axis=1
        )

    def residual_goals(self, located: Located) -> np.ndarray:
        """Beside a pole, a value has to converge far enough to be told from it."""
        goals = self.goals.residuals(located.values, located.distances, located.ritz.conditions)
        beside_pole = (self._to_poles(located) <= poles.NEAR).any(axis=1)
        return np.where(beside_pole, np.minimum(goals, poles.RESIDUAL), goals)

    def radii(self, located: Located, converged: np.ndarray) -> np.ndarray:
        """Of the discs in which the eigenvalues lie. A rough or far value locates none, so its disc is kept small."""
        radii = 3 * (np.minimum(located.ritz.residuals, 1) + EPS) * located.distances + located.perturbations
        return np.where(converged & located.in_reach, radii, np.minimum(radii, _WIDEST_ERROR * self.within.cell.radius))

    def are_last(
        self, keys: np.ndarray, key_errors: np.ndarray, settled: np.ndarray, converged: np.ndarray
    ) -> np.ndarray:
        """The settled values whose keys are that of the count-th best of them.

        One that will not be wanted is left out, since nothing would then look at the copies that it stands for.
        """
        behind = keys - self._last(keys[settled])
        return settled & (-2 * key_errors <= behind) & (behind <= key_errors * converged)

    def margins(self, located: Located, converged: np.ndarray) -> np.ndarray:
        """How far outside the cell a value is still wanted, beyond the radius of its disc."""
        ritz = located.ritz
        sizes = ritz.sizes
        unseen = perturbation_bounds(ritz, max(_UNSEEN, self.noise) * sizes, ritz.splittings()) / sizes
        # A residual below the noise of the solves locates a value as well as any can.
        shares = _ON_EDGE + unseen * (converged | (ritz.residuals <= self.noise)) * located.in_reach
        return shares * np.minimum(located.distances, self.within.cell.radius) + self.blur

    def choose(self, ritz: Ritz, values: np.ndarray, shift: complex, rounding: float) -> Choice:
        """A value is wanted if the disc in which its eigenvalue lies meets the wanted set."""
        request = self.within.request
        located = self.locate(ritz, values, shift, rounding)
        spurious = self.are_poles(located)
        goals = self.residual_goals(located)
        converged = ritz.residuals <= goals
        radii = self.radii(located, converged)

        # The values in the cell compete for the places in the list, each eigenvalue as often as it is needed.
        keys = request.key(values)
        key_errors = request.key_error(values, radii + 4 * EPS * np.abs(values))
        outside = self.within.cell.distance(values) - radii
        eligible = ~spurious & (keys + key_errors >= self.within.above) & ~in_one_box(self.within.elsewhere, values)
        settled = eligible & (outside <= 0) & (converged | (ritz.residuals <= poles.RESIDUAL))
        last = self.are_last(keys, key_errors, settled, converged)
        surplus = are_surplus(located, radii, converged, last | (spurious & converged))
        if surplus.any():
            # A value is no surplus of the last if it has itself filled a place up to the last, or may be no copy.
            placed = settled & (keys <= self._last(keys[settled]))
            needed = placed | are_apart(located, radii, converged)
            surplus &= ~(needed & are_surplus(located, radii, converged, last))
        eligible &= ~surplus
        deferred = self.within.is_deferred(values)
        if self.within.deferred or self.within.elsewhere:
            # A rough value outside the cell belongs to the window that it is nearest to.
            deferred |= ~converged & self.within.is_deferred(self.within.cell.nearest(values))
        competing = eligible & (outside <= 0)
        # If a deferred value bounds the list and proves spurious, the cell is redone. So it takes a list full of them.
        if np.count_nonzero(competing & deferred) < (self.count or 0):
            competing &= ~deferred

        # The last place bounds the wanted set. A value that has not converged stands for its own key.
        worst_keys = keys + key_errors * converged
        best_keys = keys - key_errors * converged
        bound = self._last(worst_keys[competing])
        wanted = eligible & (outside <= self.margins(located, converged)) & (best_keys <= bound)
        wanted |= eligible & are_entangled(located, converged, wanted, _WIDEST_ERROR * self.within.cell.radius)
        wanted &= ~deferred
        return Choice(
            values=values,
            distances=located.distances,
            keys=keys,
            errors=located.errors,
            perturbations=located.perturbations,
            goals=goals,
            wanted=wanted,
            converged=converged,
            spurious=spurious,
            decisive=wanted & converged & (worst_keys < self._last(best_keys[competing])),
            bound=bound,
        )
