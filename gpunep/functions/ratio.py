"""Rational functions as a numerator and a list of poles, to find the singularities of a tree."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

# Beyond this degree, the roots of a polynomial take a second, and a function does not count as rational.
MAX_DEGREE = 1000


def without(points: Iterable[complex], others: Iterable[complex]) -> list[complex]:
    """The difference of two multisets of points, which are equal when they agree to rounding."""
    left = list(points)
    for other in others:
        match = next((p for p in left if abs(p - other) <= 1e-14 * abs(other)), None)
        if match is not None:
            left.remove(match)
    return left


def union(first: Sequence[complex], second: Sequence[complex]) -> tuple[complex, ...]:
    """Each point with the larger of its two multiplicities."""
    return (*first, *without(second, first))


def monic(roots: Sequence[complex]) -> np.ndarray:
    return np.atleast_1d(np.poly(np.array(roots, dtype=complex))).astype(complex)


@dataclass(frozen=True)
class Ratio:
    """numerator(z) / ∏(z − pole), highest power first.

    Products keep their known `roots`, since a multiple root would split if it were computed again.
    """

    numerator: np.ndarray
    poles: tuple[complex, ...] = ()
    roots: tuple[complex, ...] | None = None

    @property
    def degree(self) -> int:
        return max(len(self.numerator) - 1, len(self.poles))

    @property
    def usable(self) -> bool:
        return self.degree <= MAX_DEGREE and bool(np.isfinite(self.numerator).all())

    def zeros(self) -> tuple[complex, ...]:
        if self.roots is not None:
            return self.roots
        real = not self.numerator.imag.any()
        return tuple(complex(root) for root in np.roots(self.numerator.real if real else self.numerator))

    def level_set(self, values: np.ndarray) -> np.ndarray:
        """All z at which the function takes one of the values."""
        denominator = monic(self.poles)
        if self.degree == 1:
            (a, b), (c, d) = np.r_[0, self.numerator][-2:], np.r_[0, denominator][-2:]
            points = (values * d - b) / (a - values * c)
        else:
            points = np.concatenate([np.roots(np.polysub(self.numerator, v * denominator)) for v in values])
        return points[np.isfinite(points)]

    def __add__(self, other: Ratio) -> Ratio:
        poles = union(self.poles, other.poles)
        mine = np.convolve(self.numerator, monic(without(poles, self.poles)))
        theirs = np.convolve(other.numerator, monic(without(poles, other.poles)))
        total = np.trim_zeros(np.polyadd(mine, theirs), "f")
        return Ratio(total, poles) if len(total) else Ratio(np.zeros(1, complex))

    def __mul__(self, other: Ratio) -> Ratio:
        zeros, poles = self.zeros() + other.zeros(), self.poles + other.poles
        roots, kept = without(zeros, poles), without(poles, zeros)
        if len(kept) == len(poles):
            return Ratio(np.convolve(self.numerator, other.numerator), poles, zeros)
        return Ratio(self.numerator[0] * other.numerator[0] * monic(roots), tuple(kept), tuple(roots))

    def __pow__(self, exponent: int) -> Ratio:
        """For a positive exponent. Zeros and poles that coincide cancel once, before they are repeated."""
        base = self * Ratio(np.ones(1, complex), (), ())
        numerator = reduce(np.convolve, [base.numerator] * exponent)
        return Ratio(numerator, base.poles * exponent, base.zeros() * exponent)

    def inverse(self) -> Ratio:
        return Ratio(monic(self.poles) / self.numerator[0], self.zeros(), self.poles)
