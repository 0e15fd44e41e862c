"""A function as Σ e^(−τz) r(z) with real τ and rational r, if its tree shows that it is one."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable
from functools import reduce

import numpy as np

from gpunep.functions.elementary import Elementary, Phi, exp
from gpunep.functions.function import Function
from gpunep.functions.ratio import Ratio
from gpunep.functions.tree import IntegerPower, Product, Sum

Delays = dict[float, Ratio]  # r for each τ

_HIGHEST_POWER = 12  # of a sum, whose delays multiply in number


def _collected(parts: Iterable[tuple[float, Ratio]]) -> Delays:
    total: Delays = {}
    for tau, ratio in parts:
        total[tau] = total[tau] + ratio if tau in total else ratio
    return {tau: ratio for tau, ratio in total.items() if ratio.numerator.any()}


def _product(first: Delays, second: Delays) -> Delays:
    return _collected((s + t, p * q) for s, p in first.items() for t, q in second.items())


def _exponential(argument: Ratio | None) -> Delays | None:
    if argument is None or argument.poles or len(argument.numerator) != 2 or argument.numerator[0].imag:
        return None
    rate, constant = argument.numerator.tolist()
    return {-rate.real: Ratio(np.array([cmath.exp(constant)]), (), ())} if constant.real < 700 else None


def delays_of(f: Function) -> Delays | None:
    if (ratio := f._ratio()) is not None:
        return _collected([(0.0, ratio)])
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
    base = parts[0] if f.exponent > 0 else {-tau: ratio.inverse() for tau, ratio in parts[0].items()}
    return reduce(_product, [base] * abs(f.exponent))
