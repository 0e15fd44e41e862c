"""Nonlinear Rayleigh–Ritz: the eigenpairs of Vᴴ R(z) V for an interpolant R, by Newton's method from given starts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gpunep.approximation.interpolant import Interpolant

# A value, and the coordinates in V of a unit vector.
SmallPair = tuple[complex, np.ndarray]

# Newton's method stops at a step of so many radii, after which the next would be rounding.
_NEWTON_STEPS, _CONVERGED = 7, 1e-7
# Its inverse iteration keeps so many radii off, so that copies are magnified alike and stay independent.
_OFF = 1e-7
# Values within this many radii are copies, and a vector with less than this outside their span is one of them.
_SAME, _NEW = 1e-7, 1e-2


@dataclass(frozen=True, kw_only=True)
class Projected:
    fit: Interpolant
    terms: np.ndarray  # Vᴴ Aᵢ V

    def _at(self, z: complex) -> np.ndarray:
        """The function and its slope."""
        return (np.array(self.fit.at(z)[1:]) @ self.terms.reshape(len(self.terms), -1)).reshape(
            2, *self.terms.shape[1:]
        )

    def tangent_pairs(self, shift: complex) -> list[SmallPair]:
        R, slope = self._at(shift)
        steps, vectors = scipy.linalg.eig(R, slope * self.fit.radius)
        return [
            (shift - self.fit.radius * s, y) for s, y in zip(steps.tolist(), vectors.T, strict=True) if abs(s) < 1e3
        ]

    def refined(self, value: complex, y: np.ndarray) -> SmallPair | None:
        """A start vector may lack the last coordinates."""
        radius, y = self.fit.radius, np.append(y, np.zeros(self.terms.shape[1] - len(y)))
        for step in range(_NEWTON_STEPS):
            R, slope = self._at(value)
            if step:  # the first only moves the value to where the vector belongs
                y = np.linalg.solve(R + _OFF * radius * slope, slope @ y)
                y = y / np.linalg.norm(y)
            change = complex(np.vdot(y, R @ y) / np.vdot(y, slope @ y))
            if not abs(change) < radius:
                return None
            value -= change
            if step and abs(change) <= _CONVERGED * radius:
                return value, y
        return None

    def distinct(self, pairs: list[SmallPair]) -> list[SmallPair]:
        """Without repeats, and with the copies of a value orthogonal."""
        kept: list[SmallPair] = []
        for value, y in pairs:
            copies = [other for there, other in kept if abs(there - value) <= _SAME * self.fit.radius]
            rest = y - sum(other * np.vdot(other, y) for other in copies)
            if np.linalg.norm(rest) > _NEW:
                kept.append((value, rest / np.linalg.norm(rest)))
        return kept
