"""Bessel and Hankel functions of real order. They are cut where their argument is negative, as SciPy's are."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.special

from gpunep.errors import check_real
from gpunep.functions.elementary import Applied, folded
from gpunep.functions.function import Function
from gpunep.functions.singularities import Singularities
from gpunep.functions.tree import Constant, operand, z

# SciPy's name, and the a and b of 2 C′(w) = a C₍ᵥ₋₁₎(w) + b C₍ᵥ₊₁₎(w).
KINDS = {
    "besselj": ("jv", 1, -1), "bessely": ("yv", 1, -1), "besseli": ("iv", 1, 1), "besselk": ("kv", -1, -1),
    "hankel1": ("hankel1", 1, -1), "hankel2": ("hankel2", 1, -1),
}  # fmt: skip


class Bessel(Applied):
    def __init__(self, name: str, order: float, argument: Function) -> None:
        super().__init__(argument)
        self.name, self.order = name, order

    def __reduce__(self) -> tuple[Any, ...]:
        return globals()[self.name], (self.order, self.argument)

    def evaluate(self, z: np.ndarray) -> Any:
        return getattr(scipy.special, KINDS[self.name][0])(self.order, self._inner(z))

    def derivative(self) -> Function:
        below, above = (Bessel(self.name, self.order + step, self.argument) for step in (-1, 1))
        _, a, b = KINDS[self.name]
        return (a / 2 * below + b / 2 * above) * self.argument.derivative()

    def _has_matrix(self) -> bool:
        return False

    def _join_singularities(self) -> Singularities:
        entire = self.name in ("besselj", "besseli") and self.order.is_integer()
        return super()._join_singularities() if entire else self._branching()

    def _compose(self, inner: Function) -> Function:
        return bessel(self.name, self.order, self.argument._compose(inner))

    def __repr__(self) -> str:
        return f"{self.name}({Constant(self.order)!r}, {self.argument!r})"


def bessel(name: str, order: Any, argument: Any) -> Any:
    order = check_real(f"the order of {name}", order)
    if getattr(argument, "shape", ()):
        return Bessel(name, order, z)(argument)
    return folded(Bessel(name, order, operand(argument)))


def besselj(order: float, f: Any = z) -> Function:
    """The Bessel function of the first kind, which has no cut if the order is an integer."""
    return bessel("besselj", order, f)


def bessely(order: float, f: Any = z) -> Function:
    """The Bessel function of the second kind."""
    return bessel("bessely", order, f)


def besseli(order: float, f: Any = z) -> Function:
    """The modified Bessel function of the first kind, which has no cut if the order is an integer."""
    return bessel("besseli", order, f)


def besselk(order: float, f: Any = z) -> Function:
    """The modified Bessel function of the second kind."""
    return bessel("besselk", order, f)


def hankel1(order: float, f: Any = z) -> Function:
    """The Hankel function J + iY."""
    return bessel("hankel1", order, f)


def hankel2(order: float, f: Any = z) -> Function:
    """The Hankel function J − iY."""
    return bessel("hankel2", order, f)
