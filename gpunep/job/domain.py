"""The part of the plane that one Krylov iteration answers for, and the points at which it is probed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpunep.job.request import Request
from gpunep.regions.cell import Cell
from gpunep.regions.window import Window

_CIRCLE = np.exp(2j * np.pi * (np.arange(48) + 0.5) / 48)
# The witness is weakest opposite the Ritz values just outside; so many of them get a probe.
_NEIGHBOURS = 40
# Tiles that follow the edge of a key's wanted set: across the cell at first, and at most.
_FIRST_TILES, _MOST_TILES = 12, 300
# These halvings take a tile from the cell's size to a millionth of it.
_HALVINGS = 16
_TILE = (np.arange(-1, 2)[:, None] + 1j * np.arange(-1, 2)).ravel()


@dataclass(frozen=True, kw_only=True)
class Domain:
    """The points of the cell whose key is at least `above`, without the windows that were handed on."""

    request: Request
    cell: Cell
    above: float = -np.inf
    excluded: tuple[Window, ...] = ()

    def handed_on(self, z: np.ndarray) -> np.ndarray:
        return np.any([np.zeros(len(z), bool), *(window.contains(z) for window in self.excluded)], axis=0)

    @cached_property
    def _fixed_points(self) -> np.ndarray:
        cell = self.cell
        return np.r_[cell.boundary_points(96), cell.interior_points[::2]]

    def _in_cell(self, z: np.ndarray) -> np.ndarray:
        z = z.real + 0j if self.cell.flat else z
        return z[self.cell.contains(z)]

    def _on_circle(self, focus: complex, radius: float, neighbours: np.ndarray) -> np.ndarray:
        if self.cell.flat:
            return focus.real + np.sqrt(max(0.0, radius**2 - focus.imag**2)) * np.array([1, -1 + 0j])
        return focus + radius * np.r_[_CIRCLE, np.exp(1j * np.angle(neighbours - focus))]

    def _along_key(self, bound: float) -> np.ndarray:
        """Points in or beside the set in which the key is within the bound, however thin that is.

        The edge of the set may cross a tile if its best key would be within the bound after changing by half as much
        again as it does over the tile. Such tiles are divided as long as they are few.
        """
        left, right, low, high = self.cell.bounds
        step = complex(right - left, high - low) / (2 * _FIRST_TILES)
        grid = 2 * np.arange(_FIRST_TILES) + 1
        centers = np.unique(complex(left, low) + step.real * grid[:, None] + 1j * step.imag * grid)
        found = []
        for halving in range(_HALVINGS + 1):
            points = centers[:, None] + step.real * _TILE.real + 1j * step.imag * _TILE.imag
            points = points[self.cell.distance(centers) <= abs(step)]
            points = self.cell.nearest(points.ravel()).reshape(points.shape)
            keys = self.request.key(points.ravel()).reshape(points.shape)
            best, worst = keys.min(axis=1), keys.max(axis=1)
            chosen = points[np.arange(len(points)), np.where(keys <= bound, -keys, np.inf).argmin(axis=1)]
            found.append(chosen[best <= bound])
            unsure = (worst > bound) & (best - (worst - best) / 2 <= bound)
            if 4 * unsure.sum() > _MOST_TILES or halving == _HALVINGS or not unsure.any():
                break
            step, centers = step / 2, centers[self.cell.distance(centers) <= abs(step)][unsure]
            centers = np.unique(centers[:, None] + step.real * _TILE[::2].real + 1j * step.imag * _TILE[::2].imag)
        return np.concatenate(
            [*found, self._descended(points[np.arange(len(points)), keys.argmin(axis=1)][unsure], step)]
        )

    def _descended(self, points: np.ndarray, step: complex) -> np.ndarray:
        """Each point moved, by ever shorter steps, to where the key is better."""
        for _ in range(_HALVINGS // 2 if len(points) else 0):
            step /= 2
            around = self.cell.nearest((points[:, None] + step.real * _TILE.real + 1j * step.imag * _TILE.imag).ravel())
            best = self.request.key(around).reshape(len(points), -1).argmin(axis=1)
            points = around.reshape(len(points), -1)[np.arange(len(points)), best]
        return points

    def probes(self, bound: float, shift: complex, unwanted: np.ndarray) -> np.ndarray:
        """Points all over the part of the domain whose key is within the bound, most of them on its edge."""
        cell, focus = self.cell, self.request.focus
        neighbours = unwanted[np.argsort(cell.distance(unwanted))[:_NEIGHBOURS]]
        loose = [(shift + cell.radius * np.outer(0.5 ** np.arange(24), _CIRCLE[::12])).ravel()]
        loose += [Window.around(np.array(w.vertices), 1e-3 * np.ptp(w.bounds[:2])).outline(12) for w in self.excluded]
        if focus is not None:
            neighbours = np.r_[neighbours, focus]
            levels = [level for level in (bound * (1 - 1e-9), self.above * (1 + 1e-9)) if 0 < level < np.inf]
            loose += [self._on_circle(focus, level, neighbours) for level in levels]
        points = np.r_[self._fixed_points, cell.nearest(neighbours), self._in_cell(np.concatenate(loose))]
        keys = self.request.key(points)
        points = points[(self.above <= keys) & (keys <= bound)]
        if focus is None and bound < np.inf:
            points = np.r_[points, self._along_key(bound)]
        return points[~self.handed_on(points)]
