"""A cell: the part of a region that one interpolant and one shift are to serve."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpunep.regions.curves import Curve, Segment, clip, nearest_points
from gpunep.regions.shapes import Interval, Rectangle, Region

# Neighbours share this fraction of their parent, so that an eigenvalue on the edge of one cell is
# well inside another.
_OVERLAP = 0.02


class Cell:
    """The intersection of a region with a box, or the whole region when there is no box."""

    def __init__(self, region: Region, box: Rectangle | None = None, depth: int = 0) -> None:
        self.region, self.box, self.depth = region, box, depth
        self.flat = isinstance(region, Interval)
        self.curves = self._boundary()
        if self.curves:
            z = np.concatenate([curve.point(np.linspace(0, 1, 129)) for curve in self.curves])
            self.bounds = left, right, low, high = z.real.min(), z.real.max(), z.imag.min(), z.imag.max()
            height = (low + high) / 2
            self.center = complex((left + right) / 2, 0.0 if abs(height) <= 1e-3 * (high - low) else height)
            self.radius = float(np.abs(z - self.center).max())

    def _boundary(self) -> list[Curve]:
        if self.box is None:
            return self.region._curves()
        if isinstance(self.region, Interval):
            return [Segment(complex(max(self.region.a, self.box.re_min)), complex(min(self.region.b, self.box.re_max)))]
        box, region = self.box, self.region
        parts = [p for curve in region._curves() for p in clip(curve, box._inside, box._outline[::16])]
        ends = np.array([box.center, *(part.point(t) for part in parts for t in (0.0, 1.0))])
        return parts + [p for edge in box._curves() for p in clip(edge, region._inside, ends)]

    def contains(self, z: np.ndarray) -> np.ndarray:
        inside = self.region._inside(z)
        return inside if self.box is None else inside & self.box._inside(z)

    def distance(self, z: np.ndarray) -> np.ndarray:
        """The distance from each z to the cell, which is zero inside."""
        return np.where(self.contains(z), 0.0, np.abs(z - nearest_points(self.curves, z)))

    def parameters(self, count: int) -> list[np.ndarray]:
        """About `count` parameters in all, for each curve its share, crowded towards corners."""
        total = sum(curve.length for curve in self.curves)
        least = max(2, min(count // 16, count // len(self.curves)))
        grids = []
        for curve in self.curves:
            t = np.linspace(0, 1, max(least, int(count * curve.length / total)) + 1)
            grids.append(t if curve.closed else (1 - np.cos(np.pi * t)) / 2)
        return grids

    def boundary_points(self, count: int) -> np.ndarray:
        grids = self.parameters(count)
        return np.concatenate([curve.point(t) for curve, t in zip(self.curves, grids, strict=True)])

    @cached_property
    def interior_points(self) -> np.ndarray:
        """Points of a grid that lie inside, or points of the boundary if the cell is too thin for any."""
        left, right, low, high = self.bounds
        for count in (11, 41, 161):
            steps = (np.arange(count) - count // 2) / count
            grid = np.unique(self.center + (right - left) * steps[:, None] + 1j * (high - low) * steps)
            inside = grid[self.contains(grid)]
            if len(inside) >= 8:
                return inside[:: 1 + len(inside) // 128]
        return self.boundary_points(16)

    def point_near(self, z: complex) -> complex:
        """z if it belongs to the cell, or else an inner point that is close to it."""
        if self.flat:
            return complex(np.clip(z.real, *self.bounds[:2]))
        if self.distance(np.array([z]))[0] <= 1e-12 * self.radius:
            return z
        return complex(self.interior_points[np.abs(self.interior_points - z).argmin()])

    def split(self) -> list[Cell]:
        """Two overlapping halves, cut across the longer side."""
        left, right, low, high = self.bounds
        pad = _OVERLAP * max(right - left, high - low)
        # The cut is off centre to keep it away from axes of symmetry, where eigenvalues gather.
        x, y = left + 0.4871 * (right - left), low + 0.4871 * (high - low)
        left, right, low, high = left - pad / 8, right + pad / 8, low - pad / 8, high + pad / 8
        if right - left >= high - low:
            boxes = [(left, x + pad, low, high), (x - pad, right, low, high)]
        else:
            boxes = [(left, right, low, y + pad), (left, right, y - pad, high)]
        halves = [Cell(self.region, Rectangle(*box), self.depth + 1) for box in boxes]
        return [half for half in halves if half.curves]
