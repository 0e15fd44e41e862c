"""Lines and convex polygons that cut cells out of a region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.regions.curves import Curve, polygon_edges


def _left_of(point: complex, direction: complex, z: np.ndarray) -> np.ndarray:
    """How far each z lies to the left of the line."""
    return ((z - point) * np.conj(direction / abs(direction))).imag


@dataclass(frozen=True)
class Line:
    """A straight line with a direction of length one."""

    point: complex
    direction: complex

    def depth(self, z: Any) -> Any:
        """How far each z lies to the left of it."""
        return _left_of(self.point, self.direction, z)

    def foot(self, z: complex) -> complex:
        """The point on it that is nearest to z. On a line along an axis, it is exact."""
        if not self.direction.imag:
            return complex(z.real, self.point.imag)
        if not self.direction.real:
            return complex(self.point.real, z.imag)
        return complex(z - 1j * self.direction * self.depth(z))

    def reversed(self) -> Line:
        return Line(self.point, -self.direction)


@dataclass(frozen=True)
class Window:
    """The vertices go round anticlockwise. A window without any is empty."""

    vertices: tuple[complex, ...]

    @staticmethod
    def box(left: float, right: float, low: float, high: float) -> Window:
        return Window((complex(left, low), complex(right, low), complex(right, high), complex(left, high)))

    @staticmethod
    def around(points: np.ndarray | complex, margin: float) -> Window:
        """The smallest box that has this margin round the points, widened if rounding would lose it."""
        margin = margin and max(margin, 2 * float(np.spacing(np.abs(points).max())))
        x, y = np.real(points), np.imag(points)
        return Window.box(np.min(x) - margin, np.max(x) + margin, np.min(y) - margin, np.max(y) + margin)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        z = np.array(self.vertices)
        return z.real.min(), z.real.max(), z.imag.min(), z.imag.max()

    def _sides(self) -> list[tuple[complex, complex]]:
        return [(a, b - a) for a, b in zip(self.vertices, self.vertices[1:] + self.vertices[:1], strict=True)]

    def edges(self) -> list[Curve]:
        return polygon_edges(self.vertices)

    def outline(self, count: int) -> np.ndarray:
        """So many points on each edge."""
        return np.concatenate([start + step * np.arange(count) / count for start, step in self._sides()])

    def contains(self, z: np.ndarray) -> np.ndarray:
        return np.all([_left_of(start, step, z) >= 0 for start, step in self._sides()], axis=0)

    def left_of(self, point: complex, direction: complex) -> Window:
        """The part on the left of a line."""
        heights = _left_of(point, direction, np.array(self.vertices, complex))
        kept: list[complex] = []
        for (start, step), here, there in zip(self._sides(), heights, np.roll(heights, -1), strict=True):
            if here >= 0:
                kept.append(start)
            if here * there < 0:
                crossing = start + step * here / (here - there)
                # On a line along an axis the coordinate is kept exact, and so is the side of a cut.
                x, y = (
                    point.real if not direction.real else crossing.real,
                    point.imag if not direction.imag else crossing.imag,
                )
                kept.append(complex(x, y))
        kept = list(dict.fromkeys(kept))
        return Window(tuple(kept) if len(kept) >= 3 else ())

    def within(self, other: Window) -> Window:
        window = self
        for side in other._sides():
            window = window.left_of(*side)
        return window


def in_one_box(boxes: Sequence[Window], centers: np.ndarray, radii: np.ndarray | float = 0.0) -> np.ndarray:
    """Whether each disc lies wholly in one of these windows, whose sides run along the axes."""
    inside = np.zeros(len(centers), bool)
    for left, right, low, high in (box.bounds for box in boxes):
        across = np.minimum(centers.real - left, right - centers.real)
        up = np.minimum(centers.imag - low, high - centers.imag)
        inside |= np.minimum(across, up) >= radii
    return inside
