"""What the arithmetic operators and the composition of functions build."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from gpunep.errors import ArgumentError, NotFiniteError
from gpunep.functions.elementary import Power, exp, log
from gpunep.functions.function import OPERATIONS, Function
from gpunep.functions.tree import Composition, Constant, IntegerPower, add, multiply, operand, z

MAX_EXPONENT = 1000


def power(base: Function, exponent: Function) -> Function:
    if not isinstance(exponent, Constant):
        return exp(exponent * log(base))
    p = exponent.value
    if isinstance(base, Constant):
        real = not base.value.imag and not p.imag
        try:
            return Constant(base.value.real**p.real if real else base.value**p)
        except (OverflowError, ZeroDivisionError) as error:
            cause = "overflows" if isinstance(error, OverflowError) else "divides by zero"
            raise NotFiniteError(f"({base!r})**{exponent!r} {cause}") from None
    if p.imag or not p.real.is_integer():
        return Power(base, p)
    if abs(p) > MAX_EXPONENT:
        raise ArgumentError(f"the exponent {exponent!r} exceeds the limit of {MAX_EXPONENT}")
    return Constant(1) if p == 0 else base if p == 1 else IntegerPower(base, int(p.real))


def _composition(outer: Function, inner: Function) -> Function:
    if isinstance(inner, Constant):
        return Constant(outer(inner.value))
    return outer if inner is z else Composition(outer, inner)


def _operation(build: Callable[[Function, Function], Function], plain: Callable[..., Any]) -> Callable[..., Any]:
    """A constant that meets an array or a matrix is just its number, as in `exp(-s) * M` inside a callback."""

    def apply(*operands: Any) -> Any:
        if any(isinstance(x, Constant) for x in operands) and any(getattr(x, "shape", ()) for x in operands):
            return plain(*(x.value if isinstance(x, Constant) else x for x in operands))
        return build(*map(operand, operands))

    return apply


def define_operators() -> None:
    OPERATIONS["+"] = _operation(lambda f, g: add([f, g]), operator.add)
    OPERATIONS["-"] = _operation(lambda f, g: add([f, -g]), operator.sub)
    OPERATIONS["*"] = _operation(lambda f, g: multiply([f, g]), operator.mul)
    OPERATIONS["/"] = _operation(lambda f, g: multiply([f, power(g, Constant(-1))]), operator.truediv)
    OPERATIONS["**"] = _operation(power, operator.pow)
    OPERATIONS["of"] = _composition
