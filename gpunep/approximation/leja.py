"""Leja–Bagby points: nodes on the boundary and poles among the singularities, chosen greedily."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from gpunep.approximation.rational_basis import INFINITY


class LejaBagby:
    """With s = ∏(w − node)/∏(w − pole), the next node maximizes |s| and the next pole minimizes it.

    The poles in `first` come before any is chosen. If `real`, each point stands for its conjugate too.
    """

    def __init__(self, boundary: np.ndarray, candidates: np.ndarray, first: Sequence[complex], real: bool) -> None:
        self._points, self._count = np.r_[boundary, candidates], len(boundary)
        self._first, self._real = list(first), real
        self._level = np.zeros(len(self._points))  # log |s|
        self._taken = np.zeros(len(candidates), bool)
        self.nodes: list[complex] = []

    def _include(self, point: complex, sign: int) -> None:
        distance = np.maximum(np.abs(self._points - point), 1e-300)
        if self._real:
            distance = np.sqrt(distance) * np.sqrt(np.maximum(np.abs(self._points - point.conjugate()), 1e-300))
        self._level += sign * np.log(distance)

    def add_node(self) -> None:
        level = self._level[: self._count] if self.nodes else np.abs(self._points[: self._count])
        self.nodes.append(complex(self._points[level.argmax()]))
        self._include(self.nodes[-1], 1)

    def __iter__(self) -> Iterator[complex]:
        while True:
            self.add_node()
            if self._first:
                pole = self._first.pop(0)
            elif self._taken.all():
                pole = INFINITY
            else:
                index = np.where(self._taken, np.inf, self._level[self._count :]).argmin()
                self._taken[index], pole = True, complex(self._points[self._count + index])
            if pole != INFINITY:
                self._include(pole, -1)
                if self._real and pole.imag:
                    self.add_node()
                    self._include(pole, -1)
            yield pole
