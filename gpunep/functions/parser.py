"""Functions from text. The syntax tree is walked through a whitelist, and nothing is evaluated."""

from __future__ import annotations

import ast
import math
import operator
import re
import unicodedata
from collections.abc import Callable
from typing import Any

from gpunep.errors import ArgumentError, GpunepError, filtering, suggestion
from gpunep.functions import bessel, elementary
from gpunep.functions.function import Function
from gpunep.functions.tree import Constant, operand, z

MAX_LENGTH = 4000
MAX_DEPTH = 40

_NAMES: dict[str, Function] = {
    "z": z, "i": Constant(1j), "j": Constant(1j), "pi": Constant(math.pi), "e": Constant(math.e),
}  # fmt: skip
_CALLS: dict[str, Callable[[Function], Function]] = {
    **{name: getattr(elementary, name) for name in ("exp", "log", "sqrt", "sin", "cos", "sinh", "cosh")},
    "ln": elementary.log,
    "tan": lambda f: elementary.sin(f) / elementary.cos(f),
    "tanh": lambda f: elementary.sinh(f) / elementary.cosh(f),
}
_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_SYMBOLS = str.maketrans(
    {**dict.fromkeys("−–—‐‑", "-"), **dict.fromkeys("×·⋅∗", "*"), "÷": "/", "π": " pi ", "λ": " z "}
    | dict.fromkeys("\ufeff\u200b", "")
)
_NUMBER = r"(?<![\w.])(\d+\.?\d*|\.\d+)(?:[eEdD]([+-]?\d+))?"


def _normalize(text: str) -> str:
    """Rewrite the ways in which people type a formula into Python's."""
    text = re.sub("[⁻⁺]?[⁰¹²³⁴-⁹]+", lambda m: f"^({m[0]})", text)
    text = unicodedata.normalize("NFKC", text).translate(_SYMBOLS)
    text = re.sub(r"\blambda\b", "z", " ".join(text.split()))
    text = re.sub(r"\b(?:np|numpy|math|cmath|gpunep)\.", "", text)
    if comma := re.search(r"\d+,\d+", re.sub(r"(phi|bessel[jyik]|hankel[12])\s*\([-\s\d.]+,", "", text)):
        raise ArgumentError(f"the comma in {comma[0]!r} is ambiguous; write decimals with a point")
    if re.search(r"\^\s*[-+]?\s*[\w.]+\s*\^", text):
        raise ArgumentError("a^b^c is ambiguous; write (a^b)^c or a^(b^c)")
    # Every number becomes a float, so that leading zeros are accepted and no huge integer is built.
    text = re.sub(_NUMBER + r"([ijIJ]\b)?", lambda m: f"{m[1]}e{m[2] or 0}{'j' if m[3] else ''}\0{m[0]}\1", text)
    if joined := re.search(r"\x00([^\x01]*)\x01\s*([A-Za-z_]\w*|\()", text):
        raise ArgumentError(f"an operator is missing between {joined[1]!r} and {joined[2]!r}; write * to multiply")
    return re.sub(r"\x00[^\x01]*\x01", "", text).replace("^", "**")


def _build(node: ast.expr, depth: int) -> Function:
    if depth > MAX_DEPTH:
        raise ArgumentError(f"it is nested more than {MAX_DEPTH} deep")
    if isinstance(node, ast.Constant) and type(node.value) in (float, complex):
        return Constant(node.value)
    if isinstance(node, ast.Name):
        if node.id not in _NAMES:
            hint = suggestion(node.id, [*_NAMES, "lambda", *_CALLS])
            raise ArgumentError(f"unknown name {node.id!r} (the variable is z, lambda or λ); {hint}")
        return _NAMES[node.id]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        inner = _build(node.operand, depth + 1)
        return -inner if isinstance(node.op, ast.USub) else inner
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        return _build(node.left, depth + 1) ** _build(node.right, depth + 1)
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        # A long sum or product leans to the left; that is length, and does not count as nesting.
        chain = []
        while isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            chain.append((_OPERATORS[type(node.op)], node.right))
            node = node.left
        value = _build(node, depth + 1)
        for combine, right in reversed(chain):
            value = combine(value, _build(right, depth + 1))
            if _height(value) > 2 * MAX_DEPTH:
                raise ArgumentError(f"it is nested more than {MAX_DEPTH} deep")
        return value
    if isinstance(node, ast.Call):
        return _call(node, depth)
    raise ArgumentError("only numbers, z, + - * / ^, brackets and the named functions are allowed")


def _height(function: Function) -> int:
    """The depth of the tree, remembered in its nodes."""
    state = vars(function)
    if "_height" not in state:
        state["_height"] = 1 + max(map(_height, getattr(function, "parts", ())), default=0)
    return int(state["_height"])


def _call(node: ast.Call, depth: int) -> Function:
    if not isinstance(node.func, ast.Name) or node.func.id in _NAMES:
        raise ArgumentError("an operator is missing before a bracket; write * to multiply")
    name = node.func.id
    ordered = ["phi", *bessel.KINDS]
    if name not in _CALLS and name not in ordered:
        raise ArgumentError(f"unknown function {name!r}; {suggestion(name, [*_CALLS, *ordered])}")
    if node.keywords or len(node.args) != 1 + (name in ordered):
        raise ArgumentError(f"{name} takes {'an order and an argument' if name in ordered else 'one argument'}")
    arguments = [_build(argument, depth + 1) for argument in node.args]
    if name in _CALLS:
        return _CALLS[name](arguments[0])
    order = arguments[0]
    if name != "phi":
        return bessel.bessel(name, order, arguments[1])
    if not isinstance(order, Constant) or order.value != int(order.value.real):
        raise ArgumentError("the order of phi must be an integer")
    return elementary.phi(int(order.value.real), arguments[1])


def parse(text: str) -> Function:
    """The function that a formula such as "1j*sqrt(z - 108.8774**2)" describes."""
    try:
        if len(text) > MAX_LENGTH:
            raise ArgumentError(f"it is longer than {MAX_LENGTH} characters")
        if re.search(r"[\x00\x01#]", text):
            raise ArgumentError("it holds a control character or a comment sign")
        try:
            with filtering("ignore", SyntaxWarning, DeprecationWarning):
                tree = ast.parse(_normalize(text).strip(), mode="eval")
        except (RecursionError, MemoryError):
            raise ArgumentError(f"it is nested more than {MAX_DEPTH} deep") from None
        except (SyntaxError, UnicodeError) as error:
            cause = getattr(error, "msg", "invalid characters").split(". Perhaps")[0]
            raise ArgumentError(f"{cause}; check brackets and operators") from None
        return _build(tree.body, 0)
    except GpunepError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise ArgumentError(f"cannot read the expression {shown!r}: {error}") from None


def parse_number(text: str) -> complex:
    """The value of a formula without the variable, such as "65000+500i"."""
    function = parse(text)
    if not isinstance(function, Constant):
        raise ArgumentError(f"{text!r} is not a number")
    return function.value


def as_function(value: Any) -> Function:
    return parse(value) if isinstance(value, str) else operand(value)
