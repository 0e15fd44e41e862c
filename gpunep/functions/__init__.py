"""Scalar functions of one complex variable: trees, derivatives, matrix functions, singularities."""

from gpunep.functions.elementary import cos, cosh, exp, log, phi, rational, sin, sinh, sqrt
from gpunep.functions.function import Function
from gpunep.functions.operators import define_operators
from gpunep.functions.parser import as_function, parse
from gpunep.functions.tree import z
from gpunep.functions.ufuncs import define_ufuncs

__all__ = [
    "Function", "as_function", "cos", "cosh", "exp", "log", "parse", "phi", "rational", "sin", "sinh",
    "sqrt", "z",
]  # fmt: skip

define_operators()
define_ufuncs()
