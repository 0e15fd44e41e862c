"""Rational functions as a polynomial and partial fractions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.functions import Function
from gpunep.functions.ratio import Ratio, monic, without
from gpunep.functions.tree import Product, Sum

# A product of sums is multiplied out while it has no more summands than this.
_MOST_SUMMANDS = 256


@dataclass(frozen=True, kw_only=True)
class Fractions:
    """fᵢ(z) = Σₖ polynomial[k, i] zᵏ + Σₚ Σₖ principal[p][k, i] / (z − p)ᵏ⁺¹, with a column for each function."""

    polynomial: np.ndarray
    principal: dict[complex, np.ndarray]

    @property
    def degree(self) -> int:
        return len(self.polynomial) - 1

    def is_real(self) -> bool:
        """Whether the functions are real on the real axis, but for the rounding of these coefficients."""
        pairs = [(table, self.principal.get(pole.conjugate())) for pole, table in self.principal.items()]
        return all(
            other is not None and other.shape == table.shape and np.allclose(table, other.conj(), rtol=1e-13, atol=0)
            for table, other in [(self.polynomial, self.polynomial), *pairs]
        )


def _summands(function: Function) -> list[Ratio] | None:
    """Sums are kept apart, since a common denominator would lose their digits."""
    if not isinstance(function, Sum | Product):
        return None if (ratio := function._ratio()) is None else [ratio]
    parts = [part for part in map(_summands, function.parts) if part is not None]
    if len(parts) < len(function.parts):
        return None
    if isinstance(function, Sum):
        return [ratio for part in parts for ratio in part]
    if (whole := function._ratio()) is not None and not whole.poles:
        return [whole]
    products = parts[0]
    for part in parts[1:]:
        if len(products) * len(part) > _MOST_SUMMANDS:
            return None if whole is None else [whole]
        products = [first * second for first in products for second in part]
    return products


def _taylor(coefficients: np.ndarray, point: complex, terms: int) -> np.ndarray:
    """The first coefficients of a polynomial about the point, lowest first. It is given with the highest first."""
    series = np.zeros(terms, complex)
    for k in range(terms):
        series[k] = np.polyval(coefficients, point)
        coefficients = np.polyder(coefficients) / (k + 1)
    return series


def _principal_part(ratio: Ratio, pole: complex) -> np.ndarray:
    """The coefficients of 1/(z − pole), 1/(z − pole)², and so on."""
    others = without(ratio.poles, [pole] * len(ratio.poles))
    order = len(ratio.poles) - len(others)
    series = _taylor(ratio.numerator, pole, order)
    for other in others:
        geometric = -((other - pole) ** -np.arange(1.0, order + 1))
        series = np.convolve(series, geometric)[:order]
    return series[::-1]


def _added(table: np.ndarray, column: int, entries: np.ndarray) -> np.ndarray:
    if len(entries) > len(table):
        table = np.r_[table, np.zeros((len(entries) - len(table), table.shape[1]))]
    table[: len(entries), column] += entries
    return table


def fractions_of(functions: list[Function]) -> Fractions | None:
    """None unless all functions are rational, with finite coefficients."""
    polynomial = np.zeros((2, len(functions)), complex)
    principal: dict[complex, np.ndarray] = {}
    for column, function in enumerate(functions):
        if (summands := _summands(function)) is None:
            return None
        for ratio in summands:
            quotient = np.polydiv(ratio.numerator, monic(ratio.poles))[0] if ratio.poles else ratio.numerator
            polynomial = _added(polynomial, column, quotient[::-1])
            left = list(ratio.poles)
            while left:
                pole = next((known for known in principal if not without(left[:1], [known])), left[0])
                table = principal.get(pole, np.zeros((1, len(functions)), complex))
                principal[pole] = _added(table, column, _principal_part(ratio, left[0]))
                left = without(left, [left[0]] * len(left))
    finite = all(np.isfinite(table).all() for table in (polynomial, *principal.values()))
    return Fractions(polynomial=polynomial, principal=principal) if finite else None
