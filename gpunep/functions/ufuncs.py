"""What NumPy's and SciPy's universal functions build when they are given a `Function`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from gpunep.functions.bessel import KINDS, bessel
from gpunep.functions.elementary import cos, cosh, exp, log, sin, sinh, sqrt
from gpunep.functions.function import OPERATIONS, UFUNCS

_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**", "float_power": "**"}


def define_ufuncs() -> None:
    others: dict[str, Callable[..., Any]] = {
        "negative": lambda f: -f,
        "positive": lambda f: f,
        "square": lambda f: f**2,
        "reciprocal": lambda f: 1 / f,
        "tan": lambda f: sin(f) / cos(f),
        "tanh": lambda f: sinh(f) / cosh(f),
        "equal": lambda f, g: False,
        "not_equal": lambda f, g: True,
    }
    UFUNCS.update(others)
    UFUNCS.update({function.__name__: function for function in (cos, cosh, exp, log, sin, sinh, sqrt)})
    UFUNCS.update({name: OPERATIONS[symbol] for name, symbol in _OPERATORS.items()})
    UFUNCS.update({kind[0]: partial(bessel, name) for name, kind in KINDS.items()})
