"""Refuse a region in which T is not meromorphic, and name the cause."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from gpunep.approximation.accuracy import sizes
from gpunep.approximation.noise import noise_in
from gpunep.backends.agreement import decision
from gpunep.core.pairs import EPS
from gpunep.errors import ArgumentError, CutError, SingularityError
from gpunep.functions.singularities import BranchCut
from gpunep.problems import MatrixFunction, SplitForm
from gpunep.problems.samples import Samples, sample
from gpunep.regions.cell import Cell
from gpunep.regions.curves import Curve, nearest_points
from gpunep.regions.window import Line

_ADVICE = (
    "choose a region that avoids it, turn the cut away, or substitute the root for z to have both its sheets "
    '(see "Both sheets of a square root" in the manual)'
)
_EIGHTHS = np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)
# So many bisections locate a jump to within 1e-12 radii, well inside the gap that a cell leaves beside a cut.
_BISECTIONS = 36
# In lengths of a curve or radii: two points on either side of a place, and two that are a hundred times as far.
_ACROSS = np.array([1e-9, -1e-9, 1e-7, -1e-7])
# A part of T that depends on conj(z) counts from this size on, relative to T: far above rounding.
_NOT_ANALYTIC = 1e-10
# Neither that nor a jump counts unless it is so many times the noise.
_ABOVE_NOISE = 100


class NotAnalytic(ArgumentError):
    """T depends on conj(z)."""


def _places_on_cut(cut: BranchCut, cell: Cell) -> np.ndarray:
    """Points of the cut that lie in the cell, with those at which it crosses the boundary."""
    points = cut.points(cell.center, cell.radius)
    if cell.flat:
        points = np.r_[points, cell.boundary_points(64)]
    else:
        for curve in cell.curves:
            t = np.linspace(0, 1, 257)
            above = cut.value(curve.point(t)).imag > 0
            change = np.flatnonzero(above[1:] != above[:-1])
            low, high = t[change], t[change + 1]
            for _ in range(50 if (cut.value(curve.point(low)).real < 0).any() else 0):
                middle = (low + high) / 2
                same = (cut.value(curve.point(middle)).imag > 0) == above[change]
                low, high = np.where(same, middle, low), np.where(same, high, middle)
            points = np.r_[points, curve.point(low)]
        points = np.r_[points, (points[-8:, None] + points[-8:]).ravel() / 2]  # between two crossings
    points = points[np.abs(points - cell.center) <= 1.01 * cell.radius]
    # Rounding may put a branch point that was meant to be on the boundary just inside.
    to_ends = np.abs(points[:, None] - cut.branch_points).min(axis=1, initial=np.inf)
    points = points[to_ends > 100 * EPS * np.abs(points)]
    value = cut.value(points)
    points = points[(value.real < 0) & (np.abs(value.imag) <= -1e-9 * value.real)]
    return points[cell.distance(points) <= 1e-12 * cell.radius] if len(points) else points


def _jumps_in_cell(function: Callable[[np.ndarray], np.ndarray], places: np.ndarray, cell: Cell) -> np.ndarray:
    """Where the function really jumps. It does not for cos(sqrt(z)), nor within a cell that ends at the cut."""
    spread = []
    for step in (1e-6, 1e-8):
        around = places[:, None] + step * cell.radius * _EIGHTHS
        values = function(around.ravel()).reshape(around.shape)
        inside = cell.contains(around.ravel()).reshape(around.shape) | cell.flat
        gaps = np.abs(values[:, :, None] - values[:, None, :]) * (inside[:, :, None] & inside[:, None, :])
        spread.append(gaps.max(axis=(1, 2)) / np.abs(values).max(axis=1))
    return places[(spread[1] > 0.3 * spread[0]) & (spread[1] > 1e-12)]


def _nearest_axis(direction: complex) -> complex:
    return 1 + 0j if abs(direction.real) >= abs(direction.imag) else 1j


def _direction_of(cut: BranchCut, place: complex, radius: float) -> complex:
    """The direction of the cut at this place, along which its argument stays real."""
    derivative = complex((cut.value(place + 1e-3 * radius * _EIGHTHS) / _EIGHTHS).mean())
    direction = derivative.conjugate() / abs(derivative)
    return _nearest_axis(direction) if abs(direction.real * direction.imag) < 1e-10 else direction


def _refuse_cut(cut: BranchCut, function: Callable[[np.ndarray], np.ndarray], owner: str, cell: Cell) -> None:
    with np.errstate(all="ignore"):
        places = _places_on_cut(cut, cell)
        places = _jumps_in_cell(function, places[:: 1 + len(places) // 32], cell) if len(places) else places
    if len(places):
        message = f"the branch cut of {cut.name}{owner} crosses the region, at z = {places[0]:.6g}"
        clear = np.abs(places[:, None] - cut.branch_points).min(axis=1)
        place = complex(places[clear.argmax()])
        raise CutError(f"{message}; {_ADVICE}", place, _direction_of(cut, place, clear.max()))


@decision
def refuse_known_cuts(T: MatrixFunction, cell: Cell) -> None:
    """A callback is taken at its word, so a root stands in for it. On an interval, its own values count."""
    if not isinstance(T, SplitForm):
        for cut in () if cell.flat else T.singularities.cuts:
            _refuse_cut(cut, lambda z, cut=cut: np.sqrt(cut.value(z)), "", cell)  # type: ignore[misc]
        return
    for i, known in enumerate(T.term_singularities):
        for point in known.essential:
            if cell.distance(np.array([point]))[0] == 0:
                raise SingularityError(
                    f"the function of term {i + 1}, {T.functions[i]!r}, has an essential singularity at "
                    f"z = {point:.6g}, in the region; choose a region that avoids it"
                )
        for cut in known.cuts:
            _refuse_cut(cut, lambda z, i=i: T.values(z)[:, i], f" in term {i + 1}", cell)  # type: ignore[misc]


@decision
def _suspects(t: np.ndarray, values: np.ndarray) -> list[tuple[int, int]]:
    """The three steps, each with its function, that stand out most from the steps on both sides."""
    steps = np.diff(values / sizes(values), axis=0)
    kinks = np.pad(np.abs(np.diff(steps / np.diff(t)[:, None], axis=0)), ((1, 1), (0, 0)), mode="edge")
    oddness = np.minimum(kinks[1:], kinks[:-1]) * np.diff(t)[:, None] * (np.abs(steps) > 1e-9)
    worst = oddness.max(axis=1)
    return [(int(j), int(oddness[j].argmax())) for j in np.argsort(-worst)[:3] if worst[j] > 0]


@decision
def _point_on(curve: Curve, t: float) -> np.ndarray:
    return np.array([curve.point(t)], complex)


@decision
def _across(curve: Curve, t: float) -> np.ndarray:
    """Points on both sides of a place, which are many floating-point numbers apart however short the curve is."""
    stretch = max(1.0, 1e3 * EPS * abs(curve.point(t)) / (_ACROSS[0] * curve.length))
    return curve.point(np.clip(t + stretch * _ACROSS, 0, 1))


def _jump_between(
    samples: Samples, column: int, curve: Curve, ends: list[float], at_ends: list[complex]
) -> float | None:
    """The parameter of a step that bisection neither shrinks, as where f is smooth, nor blows up, as beside a pole."""
    gaps = [abs(at_ends[1] - at_ends[0])]
    for _ in range(_BISECTIONS):
        middle = (ends[0] + ends[1]) / 2
        value = complex(samples.at(_point_on(curve, middle))[0, column])
        side = int(abs(value - at_ends[0]) > abs(value - at_ends[1]))
        ends[side], at_ends[side] = middle, value
        gaps.append(abs(at_ends[1] - at_ends[0]))
        if not 0.02 * gaps[0] < gaps[-1] < 1e3 * gaps[0]:
            return None
    return ends[0]


def refuse_jumps(samples: Samples, curve: Curve, t: np.ndarray, values: np.ndarray, noise: np.ndarray) -> None:
    """Find a cut that no tree shows, from the values at the parameters t of a curve."""
    finite = np.isfinite(values).all(axis=1)
    t, values = t[finite], values[finite]
    for j, column in _suspects(t, values) if len(t) >= 4 else []:
        found = _jump_between(samples, column, curve, t[j : j + 2].tolist(), values[j : j + 2, column].tolist())
        if found is None:
            continue
        if _jumps(samples.at(_across(curve, found)), noise)[column]:
            place = complex(_point_on(curve, found)[0])
            # Nothing shows where it leads from here; most cuts run along an axis.
            direction = _nearest_axis(1j * complex(curve.tangent(found)))
            message = f"a branch cut crosses the region: {samples.name(column)} jumps at z = {place:.6g}; {_ADVICE}"
            raise CutError(message, place, direction)


@decision
def _ends_in_cell(cell: Cell, place: complex, direction: complex) -> list[complex]:
    """The ends of the part of a line that lies in the cell, a little inside, with the nearer one to `place` first."""
    points = place + direction * cell.radius * np.linspace(-2, 2, 801)
    inside = points[cell.contains(points)]
    return sorted(inside[[0, -1]].tolist(), key=lambda z: abs(z - place)) if len(inside) else []


def jumps_across(T: MatrixFunction, place: complex, direction: complex, radius: float) -> bool:
    """Whether T jumps across the line with this direction, as seen from a cell of this radius."""
    samples = sample(T, place + 1j * direction * radius * _ACROSS)
    return bool(_jumps(samples.values, 10 * EPS * sizes(samples.values)).any())


@decision
def line_of(cut: CutError, branch_points: np.ndarray, cell: Cell) -> Line:
    """The line of a cut. One along an axis is put exactly through a branch point or zero, if it passes that near."""
    line = Line(cut.place, cut.direction)
    for point in (*branch_points.tolist(), 0j) if not cut.direction.real * cut.direction.imag else ():
        if abs(line.depth(point)) <= cell.clearance(line) / 10:
            return Line(Line(point, cut.direction).foot(cut.place), cut.direction)
    return line


def end_of_cut(T: MatrixFunction, cell: Cell, place: complex, direction: complex) -> complex | None:
    """The branch point of a cut that no tree shows, if it runs straight from the boundary and ends in the cell."""
    jumps = partial(jumps_across, T, direction=direction, radius=cell.radius)
    ends = _ends_in_cell(cell, place, direction)
    if not ends or not jumps(ends[0]) or jumps(ends[1]):
        return None
    for _ in range(_BISECTIONS * 2 // 3):
        middle = (ends[0] + ends[1]) / 2
        ends[not jumps(middle)] = middle
    return ends[1]


@decision
def _jumps(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether each function changes as much between the first two points as between the two that are farther apart.

    Where it is smooth it changes far less, and across a pole far more.
    """
    near = np.abs(values[0] - values[1])
    far = np.abs(values[2] - values[3])
    return (0.3 * far < near) & (near < 3 * far) & (near > _ABOVE_NOISE * noise)


@decision
def boundary_samples(cell: Cell, count: int) -> tuple[list[np.ndarray], np.ndarray]:
    """About so many parameters of the boundary, curve by curve, and their points."""
    grids = cell.parameters(count)
    return grids, cell.points_at(grids)


def refuse_jumps_on_boundary(
    samples: Samples, cell: Cell, grids: list[np.ndarray], values: np.ndarray, noise: np.ndarray
) -> None:
    ends = np.cumsum([len(t) for t in grids])
    for curve, t, part in zip(cell.curves, grids, np.split(values, ends), strict=False):
        refuse_jumps(samples, curve, t, part, noise)


def sample_boundary(T: MatrixFunction, cell: Cell, count: int) -> Samples:
    """The functions along the boundary, where they must not jump."""
    grids, points = boundary_samples(cell, count)
    samples = sample(T, points)
    if not T.singularities.complete:
        refuse_jumps_on_boundary(samples, cell, grids, samples.values, noise_in(samples, cell, T.costly))
    return samples


@decision
def _small_circles(cell: Cell) -> np.ndarray:
    """Two circles about each of two inner points."""
    inner = cell.interior_points
    depths = np.abs(inner - nearest_points(cell.curves, inner))
    deep = np.argsort(-depths)[: max(2, len(inner) // 2)][[0, -1]]
    return inner[deep, None, None] + (depths[deep, None] * [1e-2, 1e-3])[:, :, None] * _EIGHTHS


@decision
def _depends_on_conjugate(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each function: whether its Fourier coefficient of order −1 is proportional to the circle's radius.

    That coefficient is the radius times ∂f/∂z̄. For an analytic f it is rounding, or of the seventh order.
    """
    large, small = np.abs(np.einsum("prkf,k->rpf", values, _EIGHTHS)) / 8
    least = _NOT_ANALYTIC * np.abs(values).max(axis=(1, 2)) + _ABOVE_NOISE * noise
    return ((large > least) & (np.abs(10 * small - large) < 0.1 * large)).all(axis=0)


def refuse_non_analytic(T: MatrixFunction, cell: Cell) -> None:
    circles = _small_circles(cell)
    samples = sample(T, circles.ravel())
    values = samples.values.reshape(*circles.shape, -1)
    for column in np.flatnonzero(_depends_on_conjugate(values, noise_in(samples, cell, T.costly)))[:1]:
        raise NotAnalytic(
            f"{samples.name(column)} is not analytic near z = {circles[0].mean():.6g}: it depends on conj(z), as "
            "z.real, z.imag and abs(z) do. Write it in terms of z alone, or make a function of a table with gpunep.fit"
        )
