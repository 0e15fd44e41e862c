"""The smooth, oriented pieces of a boundary, each parametrized on [0, 1]."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


def _along(z: np.ndarray, start: Any, end: Any) -> np.ndarray:
    return ((z - start) / (end - start)).real.clip(0.0, 1.0)


@dataclass(frozen=True)
class Segment:
    start: complex
    end: complex
    closed = False

    @property
    def length(self) -> float:
        return abs(self.end - self.start)

    def point(self, t: Any) -> Any:
        return self.start + (self.end - self.start) * t

    def tangent(self, t: Any) -> Any:
        return (self.end - self.start) * np.ones_like(t)

    def part(self, t0: float, t1: float) -> Segment:
        return Segment(self.point(t0), self.point(t1))

    def locate(self, z: np.ndarray) -> np.ndarray:
        """The parameter of the point nearest to each z."""
        return _along(z, self.start, self.end)


@dataclass(frozen=True)
class Arc:
    """Part of an ellipse with horizontal and vertical axes, from one angle to another."""

    center: complex
    re_radius: float
    im_radius: float
    first: float = 0.0
    last: float = 2 * np.pi

    @property
    def closed(self) -> bool:
        return abs(self.last - self.first) == 2 * np.pi

    @property
    def length(self) -> float:
        return float(np.abs(self.tangent(np.linspace(0, 1, 17))).mean())

    def point(self, t: Any) -> Any:
        angle = self.first + (self.last - self.first) * t
        return self.center + self.re_radius * np.cos(angle) + 1j * self.im_radius * np.sin(angle)

    def tangent(self, t: Any) -> Any:
        sweep = self.last - self.first
        angle = self.first + sweep * t
        return sweep * (1j * self.im_radius * np.cos(angle) - self.re_radius * np.sin(angle))

    def part(self, t0: float, t1: float) -> Arc:
        sweep = self.last - self.first
        return replace(self, first=self.first + sweep * t0, last=self.first + sweep * t1)

    def locate(self, z: np.ndarray) -> np.ndarray:
        """The parameter of the point nearest to each z: exact near the arc, where it matters."""
        if self.re_radius == self.im_radius:
            sweep = self.last - self.first
            # Angles are taken from the middle of the arc, so that a point beyond it goes to the nearer end.
            turn = np.angle((z - self.center) * np.exp(-1j * (self.first + sweep / 2)))
            return np.clip(0.5 + turn / sweep, 0, 1)
        grid = np.linspace(0, 1, 129)
        t = grid[np.abs(z[:, None] - self.point(grid)).argmin(axis=1)]
        for _ in range(5):
            trial = t + ((z - self.point(t)) / self.tangent(t)).real
            trial = trial % 1 if self.closed else np.clip(trial, 0, 1)
            t = np.where(np.abs(z - self.point(trial)) < np.abs(z - self.point(t)), trial, t)
        return t


Curve = Segment | Arc


def polygon_edges(vertices: Sequence[complex]) -> list[Curve]:
    return [Segment(a, b) for a, b in zip(vertices, [*vertices[1:], vertices[0]], strict=True)]


def nearest_points(curves: Sequence[Curve], z: np.ndarray) -> np.ndarray:
    if len(segments := [(curve.start, curve.end) for curve in curves if isinstance(curve, Segment)]) == len(curves):
        starts, ends = np.array(segments).T[..., None]
        options = starts + (ends - starts) * _along(z, starts, ends)
    else:
        options = np.array([curve.point(curve.locate(z)) for curve in curves])
    return options[np.abs(options - z).argmin(axis=0), np.arange(len(z))]


def clip(curve: Curve, inside: Callable[[Any], Any], focus: np.ndarray) -> list[Curve]:
    """The parts of a curve on which `inside` holds. Parts near the points `focus` may be tiny."""
    near = np.sort(curve.locate(focus))
    t = np.unique(np.r_[np.linspace(0, 1, 513), near, (near[1:] + near[:-1]) / 2])
    flags = inside(curve.point(t))
    changes = np.flatnonzero(flags[1:] != flags[:-1])
    low, high = t[changes], t[changes + 1]
    for _ in range(48 if len(changes) else 0):
        middle = (low + high) / 2
        same = inside(curve.point(middle)) == flags[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    ends = np.r_[0.0, np.where(flags[changes], low, high), 1.0]
    spans = list(zip(ends[:-1], ends[1:], strict=True))[0 if flags[0] else 1 :: 2]
    parts = [curve.part(float(a), float(b)) for a, b in spans if b - a > 1e-13]
    return [part for part in parts if part.length > 0]
