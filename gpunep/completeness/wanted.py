"""The wanted set: the part of the plane in which an overlooked eigenvalue would make a cell's list wrong."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.core.request import Request
from gpunep.core.tasks import Task
from gpunep.regions.cell import Cell
from gpunep.regions.window import Window, in_one_box

# The nearest point of an ellipse is found only approximately, so discs are taken to be so much wider.
_WIDER = 1.05
_CORNERS = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)
# A tile is divided into 16, in the one of these arrangements that brings them nearest to squares.
_COLUMNS = np.array([1, 2, 4, 8, 16])


@dataclass(frozen=True)
class Tiles:
    """Rectangles of one shape. Each reaches from its centre by ± the real and imaginary part of its `half`."""

    centers: np.ndarray
    halves: np.ndarray

    def __len__(self) -> int:
        return len(self.centers)

    def __getitem__(self, chosen: np.ndarray) -> Tiles:
        return Tiles(self.centers[chosen], self.halves[chosen])

    @property
    def radii(self) -> np.ndarray:
        return np.abs(self.halves)

    def divided(self) -> Tiles:
        first = self.halves[0]
        columns = int(_COLUMNS[np.argmin(first.real / _COLUMNS + first.imag * _COLUMNS / 16)])
        rows = 16 // columns
        across = np.repeat(2 * np.arange(columns) + 1 - columns, rows)
        up = np.tile(2 * np.arange(rows) + 1 - rows, columns)
        halves = self.halves.real / columns + 1j * self.halves.imag / rows
        offsets = np.outer(halves.real, across) + 1j * np.outer(halves.imag, up)
        return Tiles((self.centers[:, None] + offsets).ravel(), np.repeat(halves, 16))


@dataclass(frozen=True, kw_only=True)
class WantedSet:
    """The points of the cell with a key from `above` to `bound`, without two kinds of windows.

    Those that are `deferred` will get tasks of their own, and those that are `elsewhere` have them already.
    """

    request: Request
    cell: Cell
    above: float = -np.inf
    bound: float = np.inf
    deferred: tuple[Window, ...] = ()
    elsewhere: tuple[Window, ...] = ()

    @staticmethod
    def of(request: Request, task: Task, bound: float) -> WantedSet:
        return WantedSet(request=request, cell=task.cell, above=task.above, bound=bound, elsewhere=task.elsewhere)

    def is_deferred(self, centers: np.ndarray, radii: np.ndarray | float = 0.0) -> np.ndarray:
        """Whether each disc lies wholly in one window of either kind."""
        return in_one_box(self.deferred + self.elsewhere, centers, radii)

    def _key_changes(self, centers: np.ndarray, radii: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """No named key changes faster than its argument. A key function can only be sampled."""
        if isinstance(self.request.which, str):
            return radii
        around = self.cell.nearest((centers[:, None] + radii[:, None] * _CORNERS).ravel())
        return 2 * np.abs(self.request.key(around).reshape(-1, 4) - keys[:, None]).max(axis=1)

    def meets(self, centers: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each disc may meet the set, and whether its centre belongs to it."""
        distances = self.cell.distance(centers)
        meeting = (distances <= _WIDER * radii) & ~self.is_deferred(centers, radii)
        inside = (distances == 0) & ~self.is_deferred(centers)
        if self.above > -np.inf or self.bound < np.inf:
            chosen = np.flatnonzero(meeting)
            keys = self.request.key(centers[chosen])
            beyond = np.maximum(self.above - keys, keys - self.bound)
            inside[chosen] &= beyond <= 0
            meeting[chosen] = beyond <= self._key_changes(centers[chosen], radii[chosen], keys)
        return meeting, inside

    def tiles(self) -> Tiles:
        """256 tiles that hold the set."""
        left, right, low, high = self.cell.frame.bounds
        if (focus := self.request.focus) is not None:
            left = max(left, focus.real - self.bound)
            right = min(right, focus.real + self.bound)
            low = max(low, focus.imag - self.bound)
            high = min(high, focus.imag + self.bound)
        if self.cell.flat:
            low = high = 0.0
        center = complex(left + right, low + high) / 2
        half = complex(max(right - left, 0), max(high - low, 0)) / 2
        return Tiles(np.array([center]), np.array([half])).divided().divided()

    def reach_from(self, point: complex) -> float:
        """The distance of its farthest point, within a factor of two, if that is at least 1e-6 radii."""
        radii = (self.cell.radius + abs(self.cell.center - point)) * 0.5 ** np.arange(20)
        points = self.cell.nearest((point + np.outer(radii, np.exp(0.25j * np.pi * np.arange(8)))).ravel())
        return 2 * float(np.abs(points[~self.is_deferred(points)] - point).max(initial=radii[-1]))

    def extent(self) -> np.ndarray:
        """Points that are spread over the set, as far as the first tiles show it."""
        tiles = self.tiles()
        return tiles.centers[self.meets(tiles.centers, tiles.radii)[0]]
