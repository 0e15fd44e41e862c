"""The named functions. Roots, logarithms and powers take their principal branch."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, overload

import numpy as np
import numpy.typing as npt
import scipy.linalg

from gpunep.errors import ArgumentError, ArgumentTypeError, NotFiniteError, check_integer, check_number
from gpunep.functions.function import Function, Operand
from gpunep.functions.singularities import BranchCut, Singularities
from gpunep.functions.tree import Constant, Node, operand, z
from gpunep.hints import (
    BackendArray,
)


class Applied(Node):
    """A named function of an argument that is itself a function."""

    def __init__(self, argument: Function) -> None:
        self.parts, self.argument = (argument,), argument

    def _inner(self, z: np.ndarray) -> np.ndarray:
        # Adding zero clears a negative zero, so that a point on a cut takes the value from above.
        return np.asarray(self.argument.evaluate(z), dtype=complex) + 0j

    def _branching(self) -> Singularities:
        ratio = self.argument._ratio()
        if ratio is None:
            return self.argument._singularities().under_entire_function().incomplete()
        return Singularities(cuts=(BranchCut(repr(self), ratio),) if ratio.degree else ())

    def _join_singularities(self) -> Singularities:
        return self.argument._singularities().under_entire_function()


class Elementary(Applied):
    def __init__(self, name: str, argument: Function) -> None:
        super().__init__(argument)
        self.name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return globals()[self.name], (self.argument,)

    def evaluate(self, z: np.ndarray) -> Any:
        return getattr(np, self.name)(self._inner(z))

    def derivative(self) -> Function:
        return _DERIVATIVES[self.name](self.argument) * self.argument.derivative()

    def _matrix(self, H: np.ndarray) -> np.ndarray:
        return np.asarray(getattr(scipy.linalg, self.name + "m")(self.argument._matrix(H) + 0j), complex)

    def _join_singularities(self) -> Singularities:
        return self._branching() if self.name in ("log", "sqrt") else super()._join_singularities()

    def _compose(self, inner: Function) -> Function:
        return _apply(self.name, self.argument._compose(inner))

    def __repr__(self) -> str:
        return f"{self.name}({self.argument!r})"


class Power(Applied):
    """A power whose exponent is not an integer."""

    def __init__(self, base: Function, exponent: complex) -> None:
        super().__init__(base)
        self.exponent = exponent

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.pow, (self.argument, self.exponent)

    def evaluate(self, z: np.ndarray) -> Any:
        return self._inner(z) ** self.exponent

    def derivative(self) -> Function:
        return self.exponent * self.argument ** (self.exponent - 1) * self.argument.derivative()

    def _matrix(self, H: np.ndarray) -> np.ndarray:
        return scipy.linalg.expm(self.exponent * log(self.argument)._matrix(H))

    def _join_singularities(self) -> Singularities:
        return self._branching()

    def _compose(self, inner: Function) -> Function:
        return self.argument._compose(inner) ** self.exponent

    def __repr__(self) -> str:
        return f"({self.argument!r})**{Constant(self.exponent)!r}"


class Phi(Applied):
    def __init__(self, order: int, argument: Function) -> None:
        super().__init__(argument)
        self.order = order

    def __reduce__(self) -> tuple[Any, ...]:
        return phi, (self.order, self.argument)

    def evaluate(self, z: np.ndarray) -> Any:
        w, k = self._inner(z), self.order
        # The recurrence cancels for |w| below the order, which is where the series is accurate.
        small = np.abs(w) < k + 1
        series, near = np.ones_like(w), np.where(small, w, 0)
        for j in range(2 * k + 40, 0, -1):
            series = 1 + series * near / (k + j)
        recurrence = np.exp(w)
        for j in range(k):
            recurrence = (recurrence - 1 / math.factorial(j)) / np.where(small, 1, w)
        return np.where(small, series / float(math.factorial(k)), recurrence)

    def derivative(self) -> Function:
        return (self - self.order * Phi(self.order + 1, self.argument)) * self.argument.derivative()

    def _matrix(self, H: np.ndarray) -> np.ndarray:
        """φₖ(W) is the top-right block of the exponential of W bordered by a shift of k blocks."""
        size = len(H)
        bordered = np.eye((self.order + 1) * size, k=size, dtype=complex)
        bordered[:size, :size] = self.argument._matrix(H)
        return scipy.linalg.expm(bordered)[:size, -size:]

    def _compose(self, inner: Function) -> Function:
        return phi(self.order, self.argument._compose(inner))

    def __repr__(self) -> str:
        return f"phi({self.order}, {self.argument!r})"


def folded(node: Applied) -> Function:
    if not isinstance(node.argument, Constant):
        return node
    value = node(0j)
    if not np.isfinite(value):
        raise NotFiniteError(f"{node!r} is not finite")
    return Constant(value)


def _apply(name: str, argument: Any) -> Any:
    if getattr(argument, "shape", ()):
        return Elementary(name, z)(argument)
    return folded(Elementary(name, operand(argument)))


@overload
def exp(f: Operand) -> Function: ...
@overload
def exp(f: np.ndarray) -> BackendArray: ...
def exp(f: Any) -> Any:
    """The exponential function.

    Parameters
    ----------
    f : Function, callable, number or array
        The argument.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> float(gpunep.exp(-2 * gpunep.z)(0))
    1.0
    """
    return _apply("exp", f)


@overload
def log(f: Operand) -> Function: ...
@overload
def log(f: np.ndarray) -> BackendArray: ...
def log(f: Any) -> Any:
    """The natural logarithm, cut where its argument is negative.

    It is the principal branch, and takes the value from above on the cut.

    Parameters
    ----------
    f : Function, callable, number or array
        The argument.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> float(gpunep.log(gpunep.z - 1)(2))
    0.0
    """
    return _apply("log", f)


@overload
def sqrt(f: Operand) -> Function: ...
@overload
def sqrt(f: np.ndarray) -> BackendArray: ...
def sqrt(f: Any) -> Any:
    """The square root, cut where its argument is negative.

    It is the principal branch, and takes the value from above on the cut.

    Parameters
    ----------
    f : Function, callable, number or array
        The argument.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> float(gpunep.sqrt(gpunep.z + 5)(4))
    3.0
    """
    return _apply("sqrt", f)


@overload
def sin(f: Operand) -> Function: ...
@overload
def sin(f: np.ndarray) -> BackendArray: ...
def sin(f: Any) -> Any:
    """The sine.

    Parameters
    ----------
    f : Function, callable, number or array
        The argument.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> float(gpunep.sin(gpunep.z)(0))
    0.0
    """
    return _apply("sin", f)


@overload
def cos(f: Operand) -> Function: ...
@overload
def cos(f: np.ndarray) -> BackendArray: ...
def cos(f: Any) -> Any:
    """The cosine.

    Parameters
    ----------
    f : Function, callable, number or array
        The argument.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> float(gpunep.cos(gpunep.z)(0))
    1.0
    """
    return _apply("cos", f)


@overload
def sinh(f: Operand) -> Function: ...
@overload
def sinh(f: np.ndarray) -> BackendArray: ...
def sinh(f: Any) -> Any:
    """The hyperbolic sine.

    Parameters
    ----------
    f : Function, callable, number or array
        The argument.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> float(gpunep.sinh(gpunep.z)(0))
    0.0
    """
    return _apply("sinh", f)


@overload
def cosh(f: Operand) -> Function: ...
@overload
def cosh(f: np.ndarray) -> BackendArray: ...
def cosh(f: Any) -> Any:
    """The hyperbolic cosine.

    Parameters
    ----------
    f : Function, callable, number or array
        The argument.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> float(gpunep.cosh(gpunep.z)(0))
    1.0
    """
    return _apply("cosh", f)


@overload
def phi(k: int, f: Operand = ...) -> Function: ...
@overload
def phi(k: int, f: np.ndarray) -> BackendArray: ...
def phi(k: int, f: Any = z) -> Any:
    """The function φₖ of exponential integrators and distributed delays.

    φ₀ is exp, and φₖ(w) = (φₖ₋₁(w) − 1/(k−1)!)/w. It is evaluated without cancellation near w = 0.

    Parameters
    ----------
    k : int
        The order, from 0 to 100.
    f : Function, callable, number or array
        The argument. By default z.

    Returns
    -------
    Function or ndarray
        The composition, which for a number is constant and acts as a number; or for an array, the values.

    Examples
    --------
    >>> import gpunep
    >>> float(gpunep.phi(2)(0))
    0.5
    """
    if check_integer("the order of phi", k, 0) > 100:
        raise ArgumentError(f"the order of phi must be at most 100, not {k}")
    if getattr(f, "shape", ()):
        return phi(k)(f)
    return folded(Phi(int(k), operand(f))) if k else exp(f)


def rational(numerator: npt.ArrayLike, denominator: npt.ArrayLike = (1,)) -> Function:
    """A quotient of polynomials.

    Parameters
    ----------
    numerator, denominator : sequence of complex
        The coefficients, with the highest power first.

    Returns
    -------
    Function
        Its poles are known to the solver.

    Examples
    --------
    >>> import gpunep
    >>> float(gpunep.rational([1, 0], [1, -1])(2))
    2.0
    """

    def polynomial(name: str, coefficients: Any) -> Function:
        if np.ndim(coefficients) > 1 or np.size(coefficients) == 0:
            raise ArgumentTypeError(f"the {name} must be a sequence of numbers, not {coefficients!r}")
        value: Function = Constant(0)
        for coefficient in np.atleast_1d(coefficients):
            value = value * z + check_number(f"a coefficient of the {name}", coefficient)
        return value

    return polynomial("numerator", numerator) / polynomial("denominator", denominator)


_DERIVATIVES: dict[str, Callable[[Function], Function]] = {
    "exp": exp,
    "log": lambda g: 1 / g,
    "sqrt": lambda g: 0.5 / sqrt(g),
    "sin": cos,
    "cos": lambda g: -sin(g),
    "sinh": cosh,
    "cosh": sinh,
}
