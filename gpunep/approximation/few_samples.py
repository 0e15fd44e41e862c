"""A polynomial through Leja points, for a T whose every value is costly: one call for each degree, and two more.

Each new value is first predicted from the earlier ones. The next Leja point is where the error of an interpolant is
largest, and a pole or a cut inside keeps that error from falling. So two good predictions in a row end the sampling.
Points at which T is known already, as from a neighbouring cell, are preferred while they are nearly as good.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from gpunep.approximation.accuracy import frame_of, goals, range_of_rates, sizes
from gpunep.approximation.interpolant import Fit, Interpolant
from gpunep.approximation.rational_basis import fit_with_poles
from gpunep.backends.agreement import decision
from gpunep.core.neighbourhood import spread_over
from gpunep.problems import MatrixFunction
from gpunep.problems.samples import sample
from gpunep.regions.cell import Cell

# The general fit begins with so many points of the boundary. Its next two grids hold the Leja points.
FIRST_SAMPLES = 24
# The rows of T are chosen from so many samples. Beyond the second number of conditions, poles are the better way.
_FIRST, _MOST = 5, 44
# A known point is taken if the node polynomial there is within this factor of its maximum.
_NEARLY_AS_GOOD = 4.0
# The sampling is given up if so many further conditions have not halved the error. Once that is below the second
# number, they have to gain the third. Slower convergence shows a singularity nearby, which poles follow far better.
_PATIENCE, _ASYMPTOTIC, _GAIN = 8, 1e-4, 3.0**8
# The error of a prediction that is all rounding.
_ROUNDING = 3e-14
# The fit may be worse at an inner point by this factor.
_INSIDE = 30.0
# The fit is this share of `tol`, which leaves room for the condition of an eigenvalue.
_SHARE_OF_TOL = 1e-4
# But it is no looser than this. The eigenvalue beside a weaker pole lies within the resolution of that pole.
_LOOSEST = 1e-10
# T′ may vary by this factor before the fit has to make up for it, and by the second before this way is given up.
_FREE_RANGE, _WIDEST_RANGE = 10.0, 1e4


@decision
def _tolerance(tol: float, cell: Cell, least: float) -> float:
    """An error of the fit moves an eigenvalue by so many radii, while `tol` is relative to its size."""
    nearest = min(1.0, float(cell.distance(np.zeros(1, complex))[0]) / cell.radius)
    return max(least, min(_SHARE_OF_TOL * tol, _LOOSEST) * nearest)


@dataclass(frozen=True, kw_only=True)
class _Nodes:
    """Candidates in the variable w, in their order along the boundary. If `real`, each stands for its mirror image."""

    points: np.ndarray
    w: np.ndarray
    known: np.ndarray
    real: bool

    def with_images(self, chosen: list[int], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        w = self.w[chosen]
        index = np.repeat(np.arange(len(w)), 1 + (self.real & (np.abs(w.imag) > 1e-9)))
        image = np.r_[False, np.diff(index) == 0]
        return np.where(image, w[index].conj(), w[index]), np.where(image[:, None], values[index].conj(), values[index])

    @decision
    def following(self, chosen: list[int]) -> int:
        taken = self.with_images(chosen, np.zeros((len(chosen), 0)))[0] if chosen else np.zeros(1)
        levels = np.abs(self.w[:, None] - taken).prod(axis=1)
        if self.real:  # a point just off the axis is nearly the same as its image
            levels *= np.where(np.abs(self.w.imag) > 1e-9, np.minimum(1, len(taken) * np.abs(self.w.imag)), 1)
        return int((levels * np.where(self.known, _NEARLY_AS_GOOD, 1)).argmax())

    @decision
    def progress(self, chosen: list[int], values: np.ndarray, tolerance: float) -> bool | None:
        """Whether the last predictions are good. None if there is no hope that they will be."""
        w, values = self.with_images(chosen, values / sizes(values))
        newton = np.tril(np.cumprod(np.c_[np.ones(len(w)), w[:, None] - w[:-1]], axis=1))
        if len(w) > _MOST or not (np.isfinite(values).all() and newton.diagonal().all()):
            return None
        errors = np.abs(scipy.linalg.solve_triangular(newton / newton.diagonal(), values, lower=True))
        if (errors[-2:] <= np.maximum(goals(values, tolerance), _ROUNDING)).all():
            return True
        worst = np.maximum(errors[1:], errors[:-1]).max(axis=1)
        if len(worst) < 2 * _PATIENCE:
            return False
        before = worst[:-_PATIENCE].min()
        return False if worst[-_PATIENCE:].min() * (_GAIN if before < _ASYMPTOTIC else 2) < before else None


@decision
def _nodes(cell: Cell, known: np.ndarray, center: complex, radius: float, real: bool) -> _Nodes:
    grids = cell.parameters(FIRST_SAMPLES)
    for _ in range(2):
        grids = [np.union1d(t, (t[1:] + t[:-1]) / 2) for t in grids]
    boundary = cell.points_at(grids)
    known = known[cell.distance(known) <= 1e-12 * cell.radius] if len(known) else known
    known = np.setdiff1d(known, spread_over(cell))
    points = np.r_[boundary, np.setdiff1d(known, boundary)]
    points = points[np.argsort(np.abs(points[:, None] - boundary).argmin(axis=1), kind="stable")]
    return _Nodes(points=points, w=(points - center) / radius, known=np.isin(points, known), real=real)


@decision
def _range(w: np.ndarray, values: np.ndarray) -> float:
    """By how much T′ varies, as far as differences above rounding show."""
    low, high, _ = range_of_rates(w, values, np.ones(values.shape[1]), 1.0)
    return high / max(low, 1e-300) if high > 1e-9 else 1.0


@decision
def _fit(w: np.ndarray, values: np.ndarray, conditions: int, real: bool, tolerance: float) -> Fit | None:
    """The last two points lie inside the cell, and are only checks. The error is the largest at any point."""
    with np.errstate(all="ignore"):
        found = fit_with_poles(w, values, len(w) - 2, iter(()), 0, real, tolerance, np.zeros(1), conditions - 3)
    if found is None or not found[1].max() <= _INSIDE * max(found[0].error, tolerance):
        return None
    return replace(found[0], nodes=w[:-2], error=float(found[1].max()))


def polynomial_interpolant(T: MatrixFunction, cell: Cell, real: bool, least: float, tol: float) -> Interpolant | None:
    """As accurate as `tol` needs, but no more than `least`. None if no polynomial will do."""
    center, radius = frame_of(cell, real)
    nodes = _nodes(cell, T.known_points(), center, radius, real)
    tolerance = usual = _tolerance(tol, cell, least)
    chosen: list[int] = []
    for _ in range(_FIRST):
        chosen.append(nodes.following(chosen))
    rows = sample(T, nodes.points[chosen])
    values = rows.values
    while (good := nodes.progress(chosen, values, tolerance)) is not None:
        if good:
            points = np.r_[nodes.points[sorted(chosen)], spread_over(cell)[:2]]
            rows = sample(T, points)
            spread = _range(nodes.w[sorted(chosen)], rows.values[:-2]) if np.isfinite(rows.values).all() else np.inf
            if spread > _WIDEST_RANGE:
                return None
            tolerance = max(least, usual * min(1.0, _FREE_RANGE / spread))
            conditions = len(nodes.with_images(chosen, values)[0])
            if (fit := _fit((points - center) / radius, rows.values, conditions, real, tolerance)) is not None:
                return Interpolant.of(rows, fit, points[:-2], center, radius)
            values = rows.at(nodes.points[chosen])
        chosen.append(nodes.following(chosen))
        values = np.r_[values, rows.at(nodes.points[chosen[-1:]])]
    return None
