"""A cell: the part of a region that is solved with one interpolant and one shift."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpunep.regions.boxes import Interval, Rectangle
from gpunep.regions.curves import Curve, Segment, clip, nearest_points
from gpunep.regions.extent import disc_around
from gpunep.regions.shapes import Region, apart
from gpunep.regions.window import Line, Window

# Neighbours share this fraction of their parent, so that an eigenvalue on the edge of one cell is
# well inside another.
_OVERLAP = 0.02
# Where a cell is halved: off centre, to keep away from axes of symmetry, on which eigenvalues gather.
_MIDDLE = 0.4871
# T is evaluated no nearer to a branch cut than this, in radii, so that rounding cannot cross it.
_BESIDE_CUT = 1e-9


class Cell:
    """The intersection of a region with a window, or the whole region when there is no window.

    This is also how the solver sees a region. A cell without `curves` is empty. It borders on the branch `cuts`, which
    have it on their left.
    """

    def __init__(self, region: Region, window: Window | None = None, cuts: tuple[Line, ...] = ()) -> None:
        self.region, self.window, self.cuts = region, window, cuts
        self.flat = isinstance(region, Interval)
        self.curves = self._boundary()
        if self.curves:
            z = np.concatenate([curve.point(np.linspace(0, 1, 129)) for curve in self.curves])
            self.bounds = left, right, low, high = z.real.min(), z.real.max(), z.imag.min(), z.imag.max()
            height = (low + high) / 2
            self.center = complex((left + right) / 2, 0.0 if abs(height) <= 1e-3 * (high - low) else height)
            self.radius = float(np.abs(z - self.center).max())

    def _boundary(self) -> list[Curve]:
        window, region = self.window, self.region
        if window is None:
            return region._curves()
        if not window.vertices:
            return []
        if isinstance(region, Interval):
            left, right, low, high = window.bounds
            left, right = max(region.a, left), min(region.b, right)
            return [Segment(complex(left), complex(right))] if left < right and low <= 0 <= high else []
        parts = [p for curve in region._curves() for p in clip(curve, window.contains, window.outline(8))]
        ends = np.array([np.mean(window.vertices), region.center, *(p.point(t) for p in parts for t in (0.0, 1.0))])
        return parts + [p for edge in window.edges() for p in clip(edge, region._inside, ends)]

    def clearance(self, line: Line) -> float:
        """The least distance from a cut along this line at which a point is surely on its side."""
        rounded = abs(line.point.real * line.direction.imag) + abs(line.point.imag * line.direction.real)
        return _BESIDE_CUT * self.radius + 8 * float(np.spacing(rounded))

    @cached_property
    def inset(self) -> Cell:
        """The cell without a thin strip along each of its cuts. T is sampled and factorized only here."""
        if self.window is None or not self.cuts:
            return self
        window = self.window
        for line in self.cuts:
            window = window.left_of(line.point + 1j * line.direction * self.clearance(line), line.direction)
        return Cell(self.region, window)

    def as_region(self) -> Region:
        """A public region that holds the cell and little else."""
        if self.window is None:
            return self.region
        left, right, low, high = map(float, self.bounds[:2] + (0, 0) if self.flat else self.frame.bounds)
        if apart(left, right) and (self.flat or apart(low, high)):
            return Interval(left, right) if self.flat else Rectangle(left, right, low, high)
        return disc_around(self.center, self.radius)

    def contains(self, z: np.ndarray) -> np.ndarray:
        inside = self.region._inside(z)
        return inside if self.window is None else inside & self.window.contains(z)

    def nearest_on_boundary(self, z: np.ndarray) -> np.ndarray:
        """For an interval, the nearer of its ends."""
        if self.flat:
            return np.where(z.real < self.center.real, *self.bounds[:2]).astype(complex)
        return nearest_points(self.curves, z)

    def nearest(self, z: np.ndarray) -> np.ndarray:
        """The point of the cell that is nearest to each z."""
        if self.flat:
            return np.clip(z.real, *self.bounds[:2]).astype(complex)
        nearest = z.astype(complex)
        if (outside := ~self.contains(z)).any():
            nearest[outside] = nearest_points(self.curves, z[outside])
        return nearest

    def distance(self, z: np.ndarray) -> np.ndarray:
        """The distance from each z to the cell, which is zero inside."""
        return np.abs(z - self.nearest(z))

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
        return self.points_at(self.parameters(count))

    def points_at(self, grids: list[np.ndarray]) -> np.ndarray:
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

    @property
    def inner_points(self) -> np.ndarray:
        """Interior points in no special position, since a cell is often centred on a pole or an eigenvalue."""
        grid = self.interior_points
        moved = 0.987 * grid + 0.013 * grid[-1]
        return np.where(self.contains(moved), moved, grid)

    def point_near(self, z: complex) -> complex:
        """z if it belongs to the cell, or else an inner point that is close to it."""
        if self.flat:
            return complex(np.clip(z.real, *self.bounds[:2]))
        if self.distance(np.array([z]))[0] <= 1e-12 * self.radius:
            return z
        return complex(self.interior_points[np.abs(self.interior_points - z).argmin()])

    @property
    def frame(self) -> Window:
        """A window that holds the cell and little else."""
        left, right, low, high = self.bounds
        # An arc bulges a little between the points from which the bounds come.
        across, up = (1e-3 * (size or self.radius) for size in (right - left, high - low))
        box = Window.box(left - across, right + across, low - up, high + up)
        return box if self.window is None else self.window.within(box)

    def parts(self, windows: list[Window]) -> list[Cell]:
        """The cell within each window, unless that is empty."""
        cells = [Cell(self.region, self.frame.within(window), self.cuts) for window in windows if window.vertices]
        return [cell for cell in cells if cell.curves and cell.inset.curves]

    def halves(self, vertical: bool | None = None) -> list[Cell]:
        """Two overlapping halves. By default the line between them crosses the longer side."""
        left, right, low, high = self.bounds
        if vertical is None or self.flat:
            vertical = right - left >= high - low
        middle = complex(left + _MIDDLE * (right - left), low + _MIDDLE * (high - low))
        direction, pad = (1j, _OVERLAP * (right - left)) if vertical else (-1 + 0j, _OVERLAP * (high - low))
        return self.parts([self.frame.left_of(middle - 1j * way * pad, way) for way in (direction, -direction)])

    def beside(self, cut: Line) -> list[Cell]:
        """The parts on either side of a straight cut. Both hold the cut itself."""
        sides = [
            Cell(self.region, self.frame.left_of(line.point, line.direction), (*self.cuts, line))
            for line in (cut, cut.reversed())
        ]
        return [cell for cell in sides if cell.curves and cell.inset.curves]

    def without(self, hole: Window) -> list[Cell]:
        """Up to four cells that cover all but a box. Those to its left and right have the full height."""
        left, right, low, high = hole.bounds
        frame, pad = self.frame, 0.1 * (right - left)
        column = frame.left_of(complex(left - pad), -1j).left_of(complex(right + pad), 1j)
        sides = [frame.left_of(complex(left), 1j), frame.left_of(complex(right), -1j)]
        return self.parts(
            sides + ([] if self.flat else [column.left_of(1j * low, -1 + 0j), column.left_of(1j * high, 1 + 0j)])
        )
