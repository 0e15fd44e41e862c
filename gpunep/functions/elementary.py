"""The named functions. Roots, logarithms and powers take their principal branch."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from gpunep.errors import ArgumentError, ArgumentTypeError, NotFiniteError, check_integer, check_number
from gpunep.functions.function import Function
from gpunep.functions.singularities import BranchCut, Singularities
from gpunep.functions.tree import Constant, Node, operand, z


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
        return _SLOPES[self.name](self.argument) * self.argument.derivative()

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


def exp(f: Any) -> Function:
    """The exponential of a function or a number."""
    return _apply("exp", f)


def log(f: Any) -> Function:
    """The natural logarithm, cut where f is real and negative."""
    return _apply("log", f)


def sqrt(f: Any) -> Function:
    """The square root, cut where f is real and negative."""
    return _apply("sqrt", f)


def sin(f: Any) -> Function:
    """The sine of a function or a number."""
    return _apply("sin", f)


def cos(f: Any) -> Function:
    """The cosine of a function or a number."""
    return _apply("cos", f)


def sinh(f: Any) -> Function:
    """The hyperbolic sine of a function or a number."""
    return _apply("sinh", f)


def cosh(f: Any) -> Function:
    """The hyperbolic cosine of a function or a number."""
    return _apply("cosh", f)


def phi(k: int, f: Any = z) -> Function:
    """φₖ(f), where φ₀ = exp and φₖ(w) = (φₖ₋₁(w) − 1/(k−1)!)/w, for k up to 100."""
    if check_integer("the order of phi", k, 0) > 100:
        raise ArgumentError(f"the order of phi must be at most 100, not {k}")
    return folded(Phi(int(k), operand(f))) if k else exp(f)


def rational(numerator: Sequence[complex], denominator: Sequence[complex] = (1,)) -> Function:
    """A quotient of polynomials, given by their coefficients with the highest power first."""

    def polynomial(name: str, coefficients: Any) -> Function:
        if np.ndim(coefficients) > 1 or np.size(coefficients) == 0:
            raise ArgumentTypeError(f"the {name} must be a sequence of numbers, not {coefficients!r}")
        value: Function = Constant(0)
        for coefficient in np.atleast_1d(coefficients):
            value = value * z + check_number(f"a coefficient of the {name}", coefficient)
        return value

    return polynomial("numerator", numerator) / polynomial("denominator", denominator)


_SLOPES: dict[str, Callable[[Function], Function]] = {
    "exp": exp,
    "log": lambda g: 1 / g,
    "sqrt": lambda g: 0.5 / sqrt(g),
    "sin": cos,
    "cos": lambda g: -sin(g),
    "sinh": cosh,
    "cosh": sinh,
}
