"""The rational approximation of NLEIGS: sample the boundary, choose poles, fit, and check between samples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunep.approximation.aaa import aaa
from gpunep.approximation.accuracy import finite_rows, spans_too_much
from gpunep.approximation.cuts import refuse_jumps
from gpunep.approximation.interpolant import Fit, Interpolant, Unserved
from gpunep.approximation.leja import LejaBagby
from gpunep.approximation.rational_basis import fit_with_poles
from gpunep.functions.ratio import union
from gpunep.problems import Problem
from gpunep.regions.cell import Cell

# Up to these degrees AAA is not tried: with all singularities known, and without.
_FAIR_DEGREE, _LOW_DEGREE = 30, 16


class Sampler:
    """Values of the problem's functions. No point is evaluated twice, since a callback is costly."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._known: dict[complex, np.ndarray] = {}

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self.problem._functions and self.problem._singularities.complete:
            return self.problem._sample(points)
        missing = [z for z in dict.fromkeys(points.tolist()) if z not in self._known]
        if missing:
            self._known.update(zip(missing, self.problem._sample(np.array(missing, complex)), strict=True))
        return np.array([self._known[z] for z in points.tolist()])

    def refuse_jumps(self, cell: Cell, grids: list[np.ndarray]) -> None:
        for curve, t in zip(cell.curves, grids, strict=True):
            refuse_jumps(self.problem, curve, t, self(self.problem._space.comm.agree(curve.point(t))))


def _graded(cell: Cell, count: int, singular: np.ndarray) -> list[np.ndarray]:
    """Parameters of the boundary, closer together where a singularity is near."""
    grids = cell.parameters(count)
    near = singular[np.abs(singular - cell.center) < 1.5 * cell.radius]
    near = near[np.argsort(cell.distance(near))[:200]] if len(near) else near
    for i, curve in enumerate(cell.curves):
        for _ in range(10 if len(near) else 0):
            t = grids[i]
            middle = (t[1:] + t[:-1]) / 2
            coarse = np.diff(t) * curve.length > 0.2 * np.abs(curve.point(middle)[:, None] - near).min(axis=1)
            if not coarse.any() or len(t) > 4 * count:
                break
            grids[i] = np.union1d(t, middle[coarse])
    return grids


def _on_curves(cell: Cell, grids: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([curve.point(t) for curve, t in zip(cell.curves, grids, strict=True)])


def _upper_half(poles: Any) -> list[complex]:
    """One of each conjugate pair, for a real basis."""
    poles = [complex(p.real) if abs(p.imag) <= 1e-14 * max(1, abs(p)) else complex(p) for p in poles]
    return list(union([p for p in poles if p.imag >= 0], [p.conjugate() for p in poles if p.imag < 0]))


@dataclass(frozen=True)
class _Task:
    """The host's part of the work, in the variable w."""

    exact: list[complex]
    candidates: np.ndarray
    binding: bool  # the user's candidates, which AAA must not replace
    trusted: bool  # the poles and candidates are all the singularities that there are
    only_aaa: bool
    weights: np.ndarray
    real: bool
    tolerance: float
    max_degree: int

    def fit(self, w: np.ndarray, values: np.ndarray, count: int) -> tuple[Fit, np.ndarray] | None:
        best, limit = None, min(self.max_degree + len(self.exact) * (1 + self.real), count // 2)
        if not self.only_aaa:
            points = LejaBagby(w[:count], self.candidates, self.exact, self.real)
            best = fit_with_poles(w, values, count, iter(points), len(self.exact), self.real, self.tolerance, limit)
            if best is not None:
                points.add_node()
                best = replace(best[0], nodes=np.array(points.nodes[: best[0].degree + 1])), best[1]
                degree = best[0].degree - len(self.exact) * (1 + self.real)
                if degree <= _FAIR_DEGREE if self.trusted else degree <= _LOW_DEGREE and best[1].max() < 1e-11:
                    return best
                if self.binding:
                    return best
                limit = best[0].degree - 1 if best[1].max() < 1e-11 else limit
        found = aaa(w[:count], values[:count], self.weights, self.real, limit)
        poles = _upper_half(found.poles) if self.real else found.poles.tolist()
        other = None
        if found.error < 1e-8:
            other = fit_with_poles(w, values, count, iter(poles), len(poles), self.real, self.tolerance, limit)
        return best if other is None else (replace(other[0], nodes=found.nodes), other[1])


def rational_interpolant(
    problem: Problem, cell: Cell, real: bool, singularities: Any, tolerance: float, max_degree: int
) -> Interpolant:
    """`singularities` is None for those of the function trees, "aaa", or points from the user."""
    comm, known, sample = problem._space.comm, problem._singularities, Sampler(problem)
    center, radius = complex(cell.center.real) if real else cell.center, cell.radius
    radius += abs(cell.center - center)
    given = singularities is not None and not isinstance(singularities, str)
    exact = np.array(known.poles, complex)
    singular = np.concatenate(
        [np.zeros(0), *([singularities] if given else (c.points(center, radius) for c in known.cuts))]
    )
    cheap = bool(problem._functions) and known.complete
    grids = comm.agree(_graded(cell, (256 if cheap else 160) + 4 * len(exact), singular))
    if not known.complete:
        sample.refuse_jumps(cell, grids)
    scaled = (exact - center) / radius
    candidates = (singular - center) / radius
    if len(singular) and not given:
        candidates = candidates[cell.distance(singular) > 1e-9 * radius]
    task = _Task(
        _upper_half(scaled) if real else scaled.tolist(),
        np.where(np.abs(candidates.imag) <= 1e-14, candidates.real, candidates).astype(complex),
        given, known.complete, isinstance(singularities, str), problem._weights(), real, tolerance, max_degree,
    )  # fmt: skip
    # Close to a pole the samples would drown all others, and a known pole needs none of them.
    avoided = np.r_[exact, singular if given else []]

    def usable(points: np.ndarray) -> np.ndarray:
        return np.abs(points[:, None] - avoided).min(axis=1, initial=np.inf) > (1e-9 if given else 1e-3) * cell.radius

    for attempt in range(5):
        between = [(t[1:] + t[:-1]) / 2 for t in grids]
        on_boundary, checks = _on_curves(cell, grids), _on_curves(cell, between)
        inner = np.zeros(0) if known.complete or cell.flat else cell.interior_points[::2]
        points = np.r_[on_boundary, checks, inner]
        points, kept, count = comm.agree((points, np.flatnonzero(usable(points)), len(on_boundary)))
        values = sample(points[kept])
        finite = finite_rows(problem, points[kept], values)
        kept, values = kept[finite], values[finite]
        fitted = int(np.searchsorted(kept, count))
        if not attempt and comm.agree(
            spans_too_much(points[kept[:fitted]], values[:fitted], task.weights, cell.radius)
        ):
            raise Unserved("T spans too many orders of magnitude")
        with np.errstate(all="ignore"):
            outcome = comm.agree(task.fit((points[kept] - center) / radius, values, fitted))
        if outcome is None:
            raise Unserved(f"no rational function of degree {max_degree} resolves T")
        fit, errors = outcome
        poor = kept[~(errors <= 30 * max(fit.error, tolerance))] - count
        if not len(poor):
            return Interpolant.of(problem, fit, points[kept[:fitted]], center, radius)
        if poor.min() >= len(checks):
            if errors.max() < 1e-9:  # inner points close to a pole that is known only to rounding
                return Interpolant.of(problem, fit, points[kept[:fitted]], center, radius)
            break
        marked = np.isin(np.arange(len(checks)), poor)
        for i, part in enumerate(np.split(marked, np.cumsum([len(t) for t in between])[:-1])):
            left, right = grids[i][:-1][part], grids[i][1:][part]
            grids[i] = np.union1d(grids[i], (left + np.outer([0.25, 0.5, 0.75], right - left)).ravel())
    raise Unserved("the approximation of T fails between its samples")
