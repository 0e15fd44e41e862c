"""A function as Σ e^(−τz) r(z) with real τ and rational r, if its tree shows that it is one."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from gpunep.functions.elementary import Elementary, Phi, exp
from gpunep.functions.function import Function
from gpunep.functions.ratio import Ratio
from gpunep.functions.tree import Constant, IntegerPower, Product, Sum

_HIGHEST_POWER = 12  # of a sum, whose delays multiply in number


@dataclass(frozen=True)
class Factor:
    """The rational function of one delay, in two forms.

    The `ratio` shows its degree and its poles. Its values come from the `tree`, since the monomials of a numerator lose
    their digits among many poles.
    """

    ratio: Ratio
    tree: Function

    def __add__(self, other: Factor) -> Factor:
        return Factor(self.ratio + other.ratio, self.tree + other.tree)

    def __mul__(self, other: Factor) -> Factor:
        return Factor(self.ratio * other.ratio, self.tree * other.tree)

    def inverse(self) -> Factor:
        return Factor(self.ratio.inverse(), 1 / self.tree)


Delays = dict[float, Factor]  # r for each τ


def _collected(parts: Iterable[tuple[float, Factor]]) -> Delays:
    total: Delays = {}
    for tau, factor in parts:
        total[tau] = total[tau] + factor if tau in total else factor
    return {tau: factor for tau, factor in total.items() if factor.ratio.numerator.any()}


def _product(first: Delays, second: Delays) -> Delays:
    return _collected((s + t, p * q) for s, p in first.items() for t, q in second.items())


def _exponential(argument: Ratio | None) -> Delays | None:
    if argument is None or argument.poles or len(argument.numerator) != 2 or argument.numerator[0].imag:
        return None
    rate, constant = argument.numerator.tolist()
    if constant.real >= 700:  # it overflows
        return None
    value = cmath.exp(constant)
    return {-rate.real: Factor(Ratio(np.array([value]), (), ()), Constant(value))}


def delays_of(f: Function) -> Delays | None:
    if (ratio := f._ratio()) is not None:
        return _collected([(0.0, Factor(ratio, f))])
    if isinstance(f, Elementary) and f.name == "exp":
        return _exponential(f.argument._ratio())
    if isinstance(f, Elementary) and f.name in ("sinh", "cosh"):
        return delays_of((exp(f.argument) + (1 if f.name == "cosh" else -1) * exp(-f.argument)) / 2)
    if isinstance(f, Phi):
        w = f.argument
        return delays_of((exp(w) - sum(w**j / math.factorial(j) for j in range(f.order))) / w**f.order)
    if not isinstance(f, Sum | Product | IntegerPower):
        return None
    parts = [delays for part in f.parts if (delays := delays_of(part)) is not None]
    if len(parts) < len(f.parts):
        return None
    if isinstance(f, Sum):
        return _collected(entry for part in parts for entry in part.items())
    if isinstance(f, Product):
        return reduce(_product, parts)
    if abs(f.exponent) > _HIGHEST_POWER or (f.exponent < 0 and len(parts[0]) != 1):
        return None
    base = parts[0] if f.exponent > 0 else {-tau: factor.inverse() for tau, factor in parts[0].items()}
    return reduce(_product, [base] * abs(f.exponent))
