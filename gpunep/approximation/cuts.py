"""Refuse a region in which T is not meromorphic, and name the cause."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpunep.approximation.accuracy import sizes
from gpunep.errors import SingularityError
from gpunep.functions.singularities import BranchCut
from gpunep.problems import Problem
from gpunep.regions.cell import Cell
from gpunep.regions.curves import Curve

_ADVICE = "choose a region that avoids it, or rewrite the function so that the cut leads away"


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
    value = cut.value(points)
    points = points[(value.real < 0) & (np.abs(value.imag) <= -1e-9 * value.real)]
    return points[cell.distance(points) <= 1e-12 * cell.radius] if len(points) else points


def _jumps_in_cell(evaluate: Callable[[np.ndarray], np.ndarray], places: np.ndarray, cell: Cell) -> np.ndarray:
    """Where the function really jumps. It does not for cos(sqrt(z)), nor within a cell that ends at the cut."""
    spread = []
    for step in (1e-6, 1e-8):
        around = places[:, None] + step * cell.radius * np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)
        values = evaluate(around.ravel()).reshape(around.shape)
        inside = cell.contains(around.ravel()).reshape(around.shape) | cell.flat
        gaps = np.abs(values[:, :, None] - values[:, None, :]) * (inside[:, :, None] & inside[:, None, :])
        spread.append(gaps.max(axis=(1, 2)) / np.abs(values).max(axis=1))
    return places[(spread[1] > 0.3 * spread[0]) & (spread[1] > 1e-12)]


def refuse_known_cuts(problem: Problem, cell: Cell) -> None:
    comm = problem._space.comm
    for i, function in enumerate(problem._functions):
        known = function._singularities()
        for point in known.essential:
            if comm.agree(cell.distance(np.array([point]))[0] == 0):
                raise SingularityError(
                    f"the function of term {i + 1}, {function!r}, has an essential singularity at z = {point:.6g}, "
                    "in the region; choose a region that avoids it"
                )
        for cut in known.cuts:
            with np.errstate(all="ignore"):
                places = comm.agree(_places_on_cut(cut, cell))
                if len(places):
                    places = places[:: 1 + len(places) // 32]
                    places = comm.agree(_jumps_in_cell(lambda z, i=i: problem._sample(z)[:, i], places, cell))  # type: ignore[misc]
            if len(places):
                raise SingularityError(
                    f"the branch cut of {cut.name} in term {i + 1} crosses the region, "
                    f"at z = {places[0]:.6g}; {_ADVICE}"
                )


def refuse_jumps(problem: Problem, curve: Curve, t: np.ndarray, values: np.ndarray) -> None:
    """Find a cut that no tree shows: a step between two samples that bisection does not shrink."""
    comm, finite = problem._space.comm, np.isfinite(values).all(axis=1)
    t, values = t[finite], values[finite]
    if len(t) < 4:
        return
    scale = sizes(values)
    steps = np.abs(np.diff(values / scale, axis=0))
    slopes = np.diff(values / scale, axis=0) / np.diff(t)[:, None]
    # A jump stands out from the slopes on both sides of it.
    kinks = np.pad(np.abs(np.diff(slopes, axis=0)), ((1, 1), (0, 0)), mode="edge")
    oddness = np.minimum(kinks[1:], kinks[:-1]) * np.diff(t)[:, None] * (steps > 1e-9)
    for flat_index in comm.agree([int(i) for i in np.argsort(-oddness, axis=None)[:3] if oddness.flat[i] > 0]):
        j, i = divmod(flat_index, values.shape[1])
        ends, at_ends = [t[j], t[j + 1]], [values[j, i], values[j + 1, i]]
        gaps = []
        for _ in range(36):
            middle = (ends[0] + ends[1]) / 2
            value = problem._sample(comm.agree(np.array([curve.point(middle)], complex)))[0, i]
            side = comm.agree(int(abs(value - at_ends[0]) > abs(value - at_ends[1])))
            ends[side], at_ends[side] = middle, value
            gaps.append(abs(at_ends[1] - at_ends[0]) / scale[i])
            if comm.agree(not 0.02 * steps[j, i] < gaps[-1] < 1e3):
                break
        else:
            if comm.agree(gaps[-1] > 0.9 * gaps[-6]):
                what = f"the function of term {i + 1}, {problem._functions[i]!r}," if problem._functions else "T(z)"
                raise SingularityError(
                    f"a branch cut crosses the region: {what} jumps at z = {curve.point(ends[0]):.6g}; {_ADVICE}"
                )


def sample_boundary(problem: Problem, cell: Cell, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points along the boundary and the problem's functions there, which must not jump."""
    comm, samples = problem._space.comm, []
    for curve, t in zip(cell.curves, comm.agree(cell.parameters(count)), strict=True):
        points = comm.agree(curve.point(t))
        samples.append((points, problem._sample(points)))
        if not problem._singularities.complete:
            refuse_jumps(problem, curve, t, samples[-1][1])
    points, values = (np.concatenate(parts) for parts in zip(*samples, strict=True))
    return points, values
