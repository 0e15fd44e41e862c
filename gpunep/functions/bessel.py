"""Bessel and Hankel functions of real order. They are cut where their argument is negative, as SciPy's are."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
import scipy.special

from gpunep.errors import check_real
from gpunep.functions.elementary import Applied, folded
from gpunep.functions.function import Function, Operand
from gpunep.functions.singularities import Singularities
from gpunep.functions.tree import Constant, operand, z
from gpunep.hints import (
    BackendArray,
)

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


@overload
def besselj(order: float, f: Operand = ...) -> Function: ...
@overload
def besselj(order: float, f: np.ndarray) -> BackendArray: ...
def besselj(order: float, f: Any = z) -> Any:
    """The Bessel function J of the first kind.

    It is cut where its argument is negative, unless the order is an integer.

    Parameters
    ----------
    order : float
        Any real number.
    f : Function, callable, number or array
        The argument. By default z.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> print(gpunep.besselj(0)(1).round(4))
    0.7652
    """
    return bessel("besselj", order, f)


@overload
def bessely(order: float, f: Operand = ...) -> Function: ...
@overload
def bessely(order: float, f: np.ndarray) -> BackendArray: ...
def bessely(order: float, f: Any = z) -> Any:
    """The Bessel function Y of the second kind.

    It is cut where its argument is negative.

    Parameters
    ----------
    order : float
        Any real number.
    f : Function, callable, number or array
        The argument. By default z.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> print(gpunep.bessely(0)(1).round(4))
    0.0883
    """
    return bessel("bessely", order, f)


@overload
def besseli(order: float, f: Operand = ...) -> Function: ...
@overload
def besseli(order: float, f: np.ndarray) -> BackendArray: ...
def besseli(order: float, f: Any = z) -> Any:
    """The modified Bessel function I of the first kind.

    It is cut where its argument is negative, unless the order is an integer.

    Parameters
    ----------
    order : float
        Any real number.
    f : Function, callable, number or array
        The argument. By default z.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> print(gpunep.besseli(0)(1).round(4))
    1.2661
    """
    return bessel("besseli", order, f)


@overload
def besselk(order: float, f: Operand = ...) -> Function: ...
@overload
def besselk(order: float, f: np.ndarray) -> BackendArray: ...
def besselk(order: float, f: Any = z) -> Any:
    """The modified Bessel function K of the second kind.

    It is cut where its argument is negative.

    Parameters
    ----------
    order : float
        Any real number.
    f : Function, callable, number or array
        The argument. By default z.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> print(gpunep.besselk(0)(1).round(4))
    0.421
    """
    return bessel("besselk", order, f)


@overload
def hankel1(order: float, f: Operand = ...) -> Function: ...
@overload
def hankel1(order: float, f: np.ndarray) -> BackendArray: ...
def hankel1(order: float, f: Any = z) -> Any:
    """The Hankel function J + iY.

    It is cut where its argument is negative.

    Parameters
    ----------
    order : float
        Any real number.
    f : Function, callable, number or array
        The argument. By default z.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> print(gpunep.hankel1(0)(1).round(4))
    (0.7652+0.0883j)
    """
    return bessel("hankel1", order, f)


@overload
def hankel2(order: float, f: Operand = ...) -> Function: ...
@overload
def hankel2(order: float, f: np.ndarray) -> BackendArray: ...
def hankel2(order: float, f: Any = z) -> Any:
    """The Hankel function J − iY.

    It is cut where its argument is negative.

    Parameters
    ----------
    order : float
        Any real number.
    f : Function, callable, number or array
        The argument. By default z.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> print(gpunep.hankel2(0)(1).round(4))
    (0.7652-0.0883j)
    """
    return bessel("hankel2", order, f)
