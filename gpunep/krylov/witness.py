"""Evidence that a Krylov iteration has not overlooked an eigenvalue.

Suppose that the operator had an eigenvalue θ with unit left eigenvector y. The Krylov relation then
fixes every yᴴvⱼ as a multiple tⱼ(θ) of yᴴv₁, and |yᴴvⱼ| ≤ 1. So once |tⱼ(θ)| exceeds a large number,
the random start vector must have been that nearly orthogonal to y, which is improbable. The tⱼ are
polynomials that vanish only at Ritz values, so a test on the boundary of a set covers its inside.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

_PLENTY = 1e30  # of growth; more would soon overflow


@dataclass(frozen=True, kw_only=True)
class _Step:
    h: np.ndarray
    beta: float
    shift: complex


@dataclass
class Witness:
    """The history of one random start vector, from which tⱼ can be had at any point, then or later.

    The vector was put behind `position` vectors of an invariant subspace, to which y is orthogonal.
    """

    position: int
    random_part: float = 1.0  # of the vector; the rest is no evidence
    _events: list[_Step | np.ndarray] = field(default_factory=list)

    def step(self, h: np.ndarray, beta: float, shift: complex) -> None:
        self._events.append(_Step(h=h, beta=beta, shift=shift))

    def rotate(self, Q: np.ndarray) -> None:
        self._events.append(Q)

    def growth(self, points: np.ndarray) -> np.ndarray:
        """The largest |tⱼ| at each point w, whose θ is 1/(w − shift)."""
        growth, size = np.ones(len(points)), self.position + 1
        t = np.zeros((size + len(self._events), len(points)), complex)
        t[self.position] = self.random_part
        for event in self._events:
            if isinstance(event, np.ndarray):
                t[: event.shape[1]], size = event.T @ t[: len(event)], event.shape[1]
            elif not event.beta:  # the start vector lies in an invariant subspace, and all of that is known
                return np.full(len(points), np.inf)
            else:
                offsets = points - event.shift
                t[size] = (t[size - 1] / np.where(offsets == 0, 1 / _PLENTY, offsets) - event.h @ t[:size]) / event.beta
                growth, size = np.maximum(growth, np.abs(t[size])), size + 1
                if growth.max(initial=0) > _PLENTY:
                    t[:size, np.abs(t[size - 1]) > _PLENTY] = 0
        return growth
