"""The filter of a start vector: the rational function by which the iteration has multiplied its components.

Let y be the unit left eigenvector of an eigenvalue θ = 1/(w − σ) of the operator that the iteration has overlooked.
The newest basis vector v then has

    |yᴴv| = |yᴴv₁| p(w),   where   p(w) = Π |θ − θᵢ| / Π βⱼ.

The θᵢ are the present Ritz values and all that restarts have discarded, and the βⱼ are the lengths of the new vectors.
Since |yᴴv| ≤ 1, the random v₁ must have been within 1/p(w) of orthogonal to y. Sizes are kept as decimal logarithms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

# A Ritz value of zero is a root at infinity, for which the reciprocal of this stands.
_LEAST = 1e-100


def _roots(values: np.ndarray, shift: complex) -> tuple[np.ndarray, float]:
    """The wᵢ and log Π |θᵢ|, for θ − θᵢ = θᵢ (wᵢ − w)/(w − σ)."""
    values = np.where(np.abs(values) < _LEAST, _LEAST, values)
    return shift + 1 / values, float(np.log10(np.abs(values)).sum())


@dataclass(frozen=True, kw_only=True)
class Rational:
    """10^digits Π max(|w − root|, hole) / |w − pole|, which is the filter outside the holes round its roots."""

    digits: float
    roots: np.ndarray
    poles: np.ndarray
    holes: np.ndarray

    def on_discs(self, centers: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its digits at each centre, and a lower bound on them over the disc."""
        radii = radii[:, None]
        to_roots = np.abs(centers[:, None] - self.roots)
        one_shift = len(self.poles) and (self.poles == self.poles[0]).all()
        to_poles = np.abs(centers[:, None] - (self.poles[0] if one_shift else self.poles)) + _LEAST
        apart = np.maximum(to_roots - radii, self.holes) / (to_poles + radii)
        # Far from both, a root and a pole nearly cancel: their quotient is 1 + (pole − root)/(w − pole).
        change = np.abs(self.poles - self.roots) * (radii / np.maximum(to_poles - radii, _LEAST))
        with np.errstate(all="ignore"):
            together = (to_roots - change) / to_poles
            at_centers = np.log10(np.maximum(to_roots, self.holes) / to_poles + _LEAST**2).sum(axis=1)
            lower = np.log10(np.fmax(apart, together) + _LEAST**2).sum(axis=1)
        return self.digits + at_centers, self.digits + lower


@dataclass
class Filter:
    """The start vector was put behind `position` vectors of an invariant subspace, to which y is orthogonal."""

    position: int
    random_part: float = 1.0  # of the vector; the rest may be orthogonal to y by design
    digits: float = 0.0
    _discarded: list[complex] = field(default_factory=list)
    _shifts: list[complex] = field(default_factory=list)

    def step(self, beta: float, shift: complex) -> None:
        """If β is zero, the basis spans the whole space, and nothing can have been overlooked."""
        self.digits += -math.log10(beta) if beta else math.inf
        self._shifts.append(shift)

    def discard(self, values: np.ndarray, shift: complex) -> None:
        roots, digits = _roots(values, shift)
        self._discarded += roots.tolist()
        self.digits += digits

    def function(self, values: np.ndarray, shift: complex) -> Rational:
        """For the present Ritz values of this start vector, whose roots come first."""
        roots, digits = _roots(values, shift)
        roots = np.r_[roots, self._discarded]
        digits += self.digits + math.log10(self.random_part)
        return Rational(digits=digits, roots=roots, poles=np.array(self._shifts), holes=np.zeros(len(roots)))
