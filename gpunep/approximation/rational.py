"""The rational approximation of NLEIGS: sample the boundary, choose poles, fit, and check between samples."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpunep.approximation.aaa import aaa
from gpunep.approximation.accuracy import common_growth, frame_of, require_finite, require_narrow_range, sizes
from gpunep.approximation.cuts import NotAnalytic, refuse_jumps_on_boundary, refuse_non_analytic
from gpunep.approximation.few_samples import FIRST_SAMPLES, polynomial_interpolant
from gpunep.approximation.inexact import LEAST_SAMPLES, Inexactness, inexactness
from gpunep.approximation.interpolant import Fit, Interpolant
from gpunep.approximation.kept_fits import kept_fit
from gpunep.approximation.kinks import branch_point_on
from gpunep.approximation.leja import LejaBagby
from gpunep.approximation.noise import noise_in
from gpunep.approximation.rational_basis import fit_with_poles, upper_half
from gpunep.backends.agreement import decision
from gpunep.core.pairs import EPS
from gpunep.core.reasons import BranchPointFound, CellFailure, Reason
from gpunep.errors import CutError
from gpunep.functions.singularities import Singularities
from gpunep.problems import MatrixFunction
from gpunep.problems.samples import Samples, sample
from gpunep.regions.cell import Cell
from gpunep.regions.curves import nearest_points

# Up to these degrees AAA is not tried: with all singularities known, and without.
_FAIR_DEGREE, _LOW_DEGREE = 30, 16
# In radii: poles beyond this distance from a cell are matched to rounding by fewer than so many others.
_FAR, _MANY_POLES = 0.5, 30
# A polynomial that errs by more at some point may be missing a pole, which AAA would find.
_CLEAN = 1e-11
# The poles of AAA are worth a fit if its own error is below this.
_PROMISING = 1e-8
# Points on the boundary: four for each degree that is allowed by default.
_SAMPLES = 256
# Of a callback's points between the samples, and of its inner points, so many are checked.
_SPOT_CHECKS = 8
# A fit may be worse between its samples by this factor, as interpolation in good points is.
_BETWEEN_SAMPLES = 30
# The error allowed at inner points, which the poles that AAA scatters in the cell make larger.
_INNER_ERROR = 1e-9
_MOST_REFINEMENTS = 8
# In radii: a fitted pole that is nearer lies on the boundary, and samples beside it would be mostly noise.
_ON_BOUNDARY = 1e-6
# A sample that is as near to a fitted pole, and so many times all others, is dropped: it would spoil the basis.
_DROWNING = 1e3
# No function is fitted more closely than this many times its noise, and none at all if that is above the second.
_ABOVE_NOISE, _MOST_NOISE = 10, 1e-2
# An inexact T is fitted to three times its own error.
_FIT_TO_ERROR = 3 / _ABOVE_NOISE


def _graded(cell: Cell, grids: list[np.ndarray], singular: np.ndarray, step: float, rounds: int) -> list[np.ndarray]:
    """The parameters, halved wherever their step is above `step` times the distance from a singularity."""
    near = singular[np.abs(singular - cell.center) < 1.5 * cell.radius]
    near, graded = near[np.argsort(cell.distance(near))[:200]], []
    for curve, t in zip(cell.curves, grids, strict=True):
        most = len(t) + 3 * sum(map(len, grids))
        for _ in range(rounds if len(near) else 0):
            middle = (t[1:] + t[:-1]) / 2
            coarse = np.diff(t) * curve.length > step * np.abs(curve.point(middle)[:, None] - near).min(axis=1)
            if not coarse.any() or len(t) > most:
                break
            t = np.union1d(t, middle[coarse])
        graded.append(t)
    return graded


@dataclass(frozen=True, kw_only=True)
class _Task:
    """The choice of poles, in the variable w = (z − center)/radius."""

    center: complex
    radius: float
    exact: list[complex]
    candidates: np.ndarray
    binding: bool  # the user's candidates, which AAA must not replace
    trusted: bool  # the poles and candidates are all the singularities that there are
    only_aaa: bool
    real: bool
    tolerance: float
    max_degree: int

    def fit(
        self, w: np.ndarray, values: np.ndarray, weights: np.ndarray, noise: np.ndarray, count: int
    ) -> tuple[Fit, np.ndarray] | None:
        """Leja–Bagby poles if they need a low degree, else those of AAA, else Leja–Bagby's to the limit."""
        known = len(self.exact) * (1 + self.real)
        limit = min(self.max_degree + known, count // 2)

        def with_poles(poles: Iterable[complex], required: int, most: int) -> tuple[Fit, np.ndarray] | None:
            return fit_with_poles(w, values, count, iter(poles), required, self.real, self.tolerance, noise, most)

        def leja_bagby(most: int) -> tuple[Fit, np.ndarray] | None:
            points = LejaBagby(w[:count], self.candidates, self.exact, self.real)
            if self.only_aaa or (found := with_poles(points, len(self.exact), most)) is None:
                return None
            points.add_node()
            return replace(found[0], nodes=np.array(points.nodes[: found[0].degree + 1])), found[1]

        low = limit if self.binding else min(limit, known + (_FAIR_DEGREE if self.trusted else _LOW_DEGREE))
        first = leja_bagby(low)
        if first is not None and (self.trusted or self.binding or first[1].max() < _CLEAN + 10 * noise.max()):
            return first
        barycentric = aaa(w[:count], values[:count], weights, self.real, limit, noise.max())
        poles = upper_half(barycentric.poles) if self.real else barycentric.poles.tolist()
        promising = barycentric.error < _PROMISING + 10 * noise.max()
        if promising and (found := with_poles(poles, len(poles), limit)) is not None:
            return replace(found[0], nodes=barycentric.nodes), found[1]
        return first or (leja_bagby(limit) if low < limit else None)


@dataclass(frozen=True, kw_only=True)
class _Grid:
    """Where T is sampled: at parameters of the boundary for the fit, then between them and inside as checks."""

    cell: Cell
    parameters: list[np.ndarray]
    inner: np.ndarray
    avoided: np.ndarray  # close to a pole the samples would drown all others, and a known pole needs none of them
    clearance: float
    thorough: bool  # whether every point between two samples is checked
    dropped: tuple[complex, ...] = ()  # points that have proved to lie on a pole

    @cached_property
    def on_boundary(self) -> np.ndarray:
        return self.cell.points_at(self.parameters)

    @cached_property
    def between(self) -> np.ndarray:
        points = self.cell.points_at([(t[1:] + t[:-1]) / 2 for t in self.parameters])
        return points if self.thorough else points[1 :: max(1, len(points) // _SPOT_CHECKS)]

    @cached_property
    def points(self) -> np.ndarray:
        return np.r_[self.on_boundary, self.between, self.inner]

    @cached_property
    def usable(self) -> np.ndarray:
        clear = np.abs(self.points[:, None] - self.avoided).min(axis=1, initial=np.inf) > self.clearance
        return clear & ~np.isin(self.points, self.dropped)

    def settled(self) -> _Grid:
        """The grid with its points computed, so that all ranks that receive it have the same ones."""
        _ = self.usable
        return self

    def refined(self, marked: np.ndarray | None = None) -> _Grid:
        """With three more samples in each marked step, or with one more in every step."""
        marks = np.ones(sum(len(t) - 1 for t in self.parameters), bool) if marked is None else marked
        parts = np.split(marks, np.cumsum([len(t) - 1 for t in self.parameters])[:-1])
        finer = []
        for t, part in zip(self.parameters, parts, strict=True):
            middle = ((t[1:] + t[:-1]) / 2)[part]
            quarters = [] if marked is None else [(t[1:][part] + middle) / 2, (t[:-1][part] + middle) / 2]
            finer.append(np.unique(np.concatenate([t, middle, *quarters])))
        return replace(self, parameters=finer).settled()


def _points_on_cuts(known: Singularities, cell: Cell, center: complex, radius: float) -> tuple[np.ndarray, bool]:
    """Candidates for poles, and whether every cut has some. One that the cell borders on has none."""
    kept = []
    for cut in known.cuts:
        points = cut.points(center, radius)
        distances = cell.distance(points)
        if np.count_nonzero(distances <= 1e-6 * radius) < 4:
            kept.append(points[distances > 1e-9 * radius])
    return np.concatenate([np.zeros(0), *kept]), len(kept) == len(known.cuts)


def _near_and_far(poles: np.ndarray, cell: Cell, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Many far poles are like a cut, and a few Leja–Bagby points among them stand for all."""
    distances = cell.distance(poles) if len(poles) > _MANY_POLES else np.zeros(len(poles))
    if real and len(poles) > _MANY_POLES:
        distances = np.minimum(distances, cell.distance(poles.conj()))
    far = distances > _FAR * cell.radius
    far &= np.count_nonzero(far) > _MANY_POLES
    return poles[~far], poles[far]


@decision
def _plan(
    known: Singularities, cell: Cell, real: bool, costly: bool, singularities: Any, tolerance: float, max_degree: int
) -> tuple[_Task, _Grid]:
    center, radius = frame_of(cell, real)
    given = singularities is not None and not isinstance(singularities, str)
    singular, all_cuts = (singularities, True) if given else _points_on_cuts(known, cell, center, radius)
    exact, far = _near_and_far(np.array(known.poles, complex), cell, real)
    scaled = (exact - center) / radius
    candidates = (np.r_[singular, far] - center) / radius
    task = _Task(
        center=center,
        radius=radius,
        exact=upper_half(scaled) if real else scaled.tolist(),
        candidates=np.where(np.abs(candidates.imag) <= 1e-14, candidates.real, candidates).astype(complex),
        binding=given,
        trusted=known.complete and all_cuts,
        only_aaa=isinstance(singularities, str),
        real=real,
        tolerance=tolerance,
        max_degree=max_degree,
    )
    inner = np.zeros(0) if known.complete or cell.flat else cell.inner_points
    grid = _Grid(
        cell=cell,
        parameters=_graded(
            cell, cell.parameters((FIRST_SAMPLES if costly else _SAMPLES) + 4 * len(exact)), singular, 0.2, 10
        ),
        inner=inner[:: max(2, len(inner) // _SPOT_CHECKS if costly else 0)],
        avoided=np.r_[exact, singular if given else []],
        clearance=(1e-9 if given else 1e-3) * cell.radius,
        thorough=not costly,
    )
    return task, grid.settled()


def _closer_look(grid: _Grid, poles: np.ndarray) -> _Grid | None:
    """A fit varies fast beside its poles, so there the samples are graded to that distance and all are checked."""
    cell = grid.cell
    poles = poles[np.abs(poles[:, None] - grid.avoided).min(axis=1, initial=np.inf) > 1e-9 * cell.radius]
    distances = np.abs(poles - nearest_points(cell.curves, poles))
    graded = _graded(cell, grid.parameters, poles[distances > _ON_BOUNDARY * cell.radius], 1.5, 30)
    if sum(map(len, graded)) > len(grid.on_boundary):
        return replace(grid, parameters=graded, thorough=True).settled()
    beside = (distances < 2 * np.abs(np.diff(grid.on_boundary)).max()).any()
    return replace(grid, thorough=True).settled() if beside and not grid.thorough else None


@decision
def _within_range(
    task: _Task, grid: _Grid, kept: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The exponent of the factor by which T has to be divided, and that factor at the points that are kept."""
    w = (grid.points[kept] - task.center) / task.radius
    fitted = kept < len(grid.on_boundary)
    exponent = None if task.real else common_growth(w[fitted], values[fitted])
    factors = np.ones(len(w)) if exponent is None else np.exp(np.polyval(exponent, w))
    require_narrow_range(w[fitted], (values / factors[:, None])[fitted], weights, 1.0)
    return np.zeros(3) if exponent is None else exponent, factors


def _beyond_poles(
    grid: _Grid, kept: np.ndarray, values: np.ndarray, errors: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """The errors, without what comes of the nearest fitted pole at these distances, in radii."""
    # Beside a pole the rounding of z itself is the noise, and more samples would not lower it.
    slopes = np.abs(values - values.mean(axis=0)).max(axis=1) / distances.clip(_ON_BOUNDARY)
    errors = errors - _ABOVE_NOISE * EPS * np.abs(grid.points[kept]) / grid.cell.radius * slopes
    # Inside, the error of its place shows with the inverse square of the distance from it, or a higher power.
    inner = kept >= len(grid.on_boundary) + len(grid.between)
    return np.where(inner, errors * np.minimum(1, distances / 0.3) ** 2 / np.abs(values).max(axis=1).clip(1), errors)


@decision
def _attempt(
    task: _Task,
    grid: _Grid,
    kept: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
    factors: np.ndarray,
) -> Fit | _Grid:
    """A fit that has passed its checks, or a grid on which to try again. `kept` indexes the grid's points."""
    count = len(grid.on_boundary)
    fitted, coarse = int(np.searchsorted(kept, count)), count < _SAMPLES // 2
    noise = _ABOVE_NOISE * noise / sizes(values[:fitted])
    if noise.max() > _MOST_NOISE:
        raise CellFailure(Reason.NOISE)
    # Smaller cells lower the degree, but not the noise.
    failure = CellFailure(Reason.NOISE if noise.max() > _INNER_ERROR else Reason.DEGREE)
    values = values / factors[:, None]
    w = (grid.points[kept] - task.center) / task.radius
    with np.errstate(all="ignore"):
        # The weights only guide AAA to its poles, so a fit stays good when the matrices change.
        outcome = kept_fit((task, w, values, noise, fitted), lambda: task.fit(w, values, weights, noise, fitted))
    if outcome is None:
        if coarse:
            return grid.refined()
        raise failure
    fit, errors = outcome
    poles = task.center + task.radius * fit.poles
    to_poles = np.abs(grid.points[kept, None] - poles).min(axis=1, initial=np.inf) / grid.cell.radius
    on_pole = to_poles < _ON_BOUNDARY
    if on_pole.any() and (sizes(values) > _DROWNING * sizes(values[~on_pole])).any():
        return replace(grid, dropped=(*grid.dropped, *grid.points[kept[on_pole]])).settled()
    errors = _beyond_poles(grid, kept, values / sizes(values[:fitted]), errors, to_poles)
    poor = kept[~(errors <= _BETWEEN_SAMPLES * max(fit.error, task.tolerance))] - count
    if not len(poor) or (poor.min() >= len(grid.between) and errors.max() < _INNER_ERROR):
        return _closer_look(grid, poles) or fit
    if coarse:
        return grid.refined()
    if not grid.thorough:
        return replace(grid, thorough=True).settled()
    if poor.min() >= len(grid.between):
        raise failure
    return grid.refined(np.isin(np.arange(len(grid.between)), poor))


def _refuse_unless_analytic(T: MatrixFunction, grid: _Grid, samples: Samples, noise: np.ndarray) -> None:
    values = np.full((len(grid.points), samples.values.shape[1]), np.nan + 0j)
    values[grid.usable] = samples.values
    refuse_jumps_on_boundary(samples, grid.cell, grid.parameters, values, noise)
    if not grid.cell.flat:
        refuse_non_analytic(T, grid.cell)


def _with_advice(error: Exception, rough: Inexactness | None) -> Exception:
    if rough is not None and isinstance(error, CutError | NotAnalytic):
        error.args = (f"{rough.advice()}. Otherwise, {error.args[0]}",)
    return error


def _refuse_branch_point(grid: _Grid, samples: Samples, noise: np.ndarray) -> None:
    x, own = np.unique(samples.points.real, return_index=True)
    finite = np.isfinite(samples.values[own]).all(axis=1)
    if (point := branch_point_on(grid.cell, samples, x[finite], samples.values[own][finite], noise)) is not None:
        raise BranchPointFound(point)


def rational_interpolant(
    T: MatrixFunction, cell: Cell, real: bool, singularities: Any, tolerance: float, max_degree: int, tol: float
) -> Interpolant:
    """`singularities` is None for those of the function trees, "aaa", or points from the user.

    The functions are fitted to the `tolerance`. A T that is costly or inexact needs only what `tol` asks for.
    """
    task, grid = _plan(T.singularities, cell, real, T.costly, singularities, tolerance, max_degree)
    if T.costly and singularities is None:
        found = polynomial_interpolant(T, cell, real, tolerance, tol)
        if found is not None and found.degree <= max_degree:
            return found
    analytic = T.singularities.complete
    smooth = analytic or not cell.flat
    rough = None
    level = 0.0  # of T's own error, once that has been accepted
    for _ in range(_MOST_REFINEMENTS):
        samples = sample(T, grid.points[grid.usable])
        count = len(grid.on_boundary)
        finite = require_finite(T, samples)
        kept = np.flatnonzero(grid.usable)[finite]
        values = samples.values[finite]
        exponent, factors = _within_range(task, grid, kept, values, samples.weights)
        # These checks take further samples, so a callback is spared them as long as it is easy to fit.
        troubled = not level and (grid.thorough or count >= _SAMPLES // 2)
        noise = noise_in(samples, cell, T.costly) if troubled else level * samples.opaque * sizes(values)
        outcome: Fit | _Grid | Exception
        try:
            if troubled and not analytic:
                analytic = True
                _refuse_unless_analytic(T, grid, samples, noise)
            outcome = _attempt(task, grid, kept, values, samples.weights, noise, factors)
        except (CellFailure, CutError, NotAnalytic) as error:
            outcome = error
        if isinstance(outcome, Fit):
            fit = replace(outcome, exponent=exponent)
            found = Interpolant.of(samples, fit, grid.points[kept[kept < count]], task.center, task.radius)
            return replace(found, noise=found.misfit * samples.norm_of_opaque(found.terms)) if level else found
        if not (level or T.singularities.complete) and count >= LEAST_SAMPLES:
            own = (kept < count) | (kept >= count + len(grid.between))
            w = (grid.points[kept[own]] - task.center) / task.radius
            opaque = (values / factors[:, None])[own][:, samples.opaque]
            rough = inexactness(w, opaque, int(np.count_nonzero(kept < count)), real) or rough
        if not level and rough is not None and rough.least_tol <= tol:
            level = _FIT_TO_ERROR * rough.level
            continue
        if troubled and not (smooth or isinstance(outcome, CutError)):
            _refuse_branch_point(grid, samples, noise)
            smooth = True
        if not isinstance(outcome, _Grid):
            raise _with_advice(outcome, rough)
        grid = outcome
    raise CellFailure(Reason.DEGREE)
