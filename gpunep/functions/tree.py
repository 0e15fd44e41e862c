"""The arithmetic that joins functions into trees."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from gpunep.errors import ArgumentError, ArgumentTypeError, NotFiniteError, check_number, check_real
from gpunep.functions.function import Function, Opaque
from gpunep.functions.ratio import MAX_DEGREE, Ratio
from gpunep.functions.singularities import BranchCut, Singularities


class Node(Function):
    """A built-in function of its `parts`. Its pickle builds it again from operators and public functions."""

    parts: tuple[Function, ...] = ()

    def _has_matrix(self) -> bool:
        return all(part._has_matrix() for part in self.parts)

    def _ratio(self) -> Ratio | None:
        return self._cached_ratio

    @cached_property
    def _cached_ratio(self) -> Ratio | None:
        ratios = [ratio for part in self.parts if (ratio := part._ratio()) is not None]
        if len(ratios) < len(self.parts) or sum(ratio.degree for ratio in ratios) > 4 * MAX_DEGREE:
            return None
        with np.errstate(all="ignore"):
            try:
                ratio = self._join_ratios(ratios)
            except np.linalg.LinAlgError:  # coefficients overflowed on the way
                return None
        return ratio if ratio is not None and ratio.usable else None

    def _join_ratios(self, ratios: list[Ratio]) -> Ratio | None:
        return None

    def _singularities(self) -> Singularities:
        ratio = self._ratio()
        return Singularities(ratio.poles) if ratio is not None else self._join_singularities()

    def _join_singularities(self) -> Singularities:
        return reduce(Singularities.merge, [part._singularities() for part in self.parts])


class _Zero:
    """It is unpickled as 0·z, which is the constant function zero."""

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.mul, (0, z)


class Constant(Node, complex):  # type: ignore[misc]
    """A constant function is also its number, so that `exp` and its kin serve inside a plain callable."""

    def __new__(cls, value: Any) -> Constant:
        try:
            # Adding zero clears a negative zero, which would select the wrong side of a cut.
            return complex.__new__(cls, check_number("a constant in a function", value) + 0j)
        except ArgumentError as error:
            raise NotFiniteError(str(error)) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce, (operator.add, (self.value,), _Zero())

    @property
    def value(self) -> complex:
        return complex(self.real, self.imag)

    def __float__(self) -> float:
        return check_real("a constant that is used as a float", self.value)

    def __complex__(self) -> complex:
        return self.value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        result = getattr(ufunc, method)(*(x.value if isinstance(x, Constant) else x for x in inputs), **options)
        return Constant(result) if isinstance(result, complex) else result

    def evaluate(self, z: np.ndarray) -> Any:
        return np.full(np.shape(z), self.value)

    def derivative(self) -> Function:
        return Constant(0)

    def _matrix(self, H: np.ndarray) -> np.ndarray:
        return self.value * np.eye(len(H))

    def _join_ratios(self, ratios: list[Ratio]) -> Ratio:
        return Ratio(np.array([self.value]), (), ())

    def _compose(self, inner: Function) -> Function:
        return self

    def __repr__(self) -> str:
        return repr(self.value) if self.value.imag else repr(self.value.real).removesuffix(".0")


class Variable(Node):
    def __reduce__(self) -> str:
        return "z"  # there is only one

    def evaluate(self, z: np.ndarray) -> Any:
        return z

    def derivative(self) -> Function:
        return Constant(1)

    def _matrix(self, H: np.ndarray) -> np.ndarray:
        return H

    def _join_ratios(self, ratios: list[Ratio]) -> Ratio:
        return Ratio(np.array([1, 0j]), (), (0j,))

    def _compose(self, inner: Function) -> Function:
        return inner

    def __repr__(self) -> str:
        return "z"


z: Function = Variable()


class Sum(Node):
    def __init__(self, parts: Sequence[Function]) -> None:
        self.parts = tuple(parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce, (operator.add, self.parts)

    def evaluate(self, z: np.ndarray) -> Any:
        return sum(part.evaluate(z) for part in self.parts)

    def _magnitude(self, z: np.ndarray) -> np.ndarray:
        return reduce(np.add, [part._magnitude(z) for part in self.parts])

    def derivative(self) -> Function:
        return add([part.derivative() for part in self.parts])

    def _matrix(self, H: np.ndarray) -> np.ndarray:
        return reduce(np.add, [part._matrix(H) for part in self.parts])

    def _join_ratios(self, ratios: list[Ratio]) -> Ratio:
        return reduce(Ratio.__add__, ratios)

    def _compose(self, inner: Function) -> Function:
        return add([part._compose(inner) for part in self.parts])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts)).replace("+ -", "- ")


class Product(Node):
    def __init__(self, parts: Sequence[Function]) -> None:
        self.parts = tuple(parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce, (operator.mul, self.parts)

    def evaluate(self, z: np.ndarray) -> Any:
        return reduce(np.multiply, [part.evaluate(z) for part in self.parts])

    def _magnitude(self, z: np.ndarray) -> np.ndarray:
        return reduce(np.multiply, [part._magnitude(z) for part in self.parts])

    def derivative(self) -> Function:
        parts = self.parts
        return add([multiply([*parts[:i], f.derivative(), *parts[i + 1 :]]) for i, f in enumerate(parts)])

    def _matrix(self, H: np.ndarray) -> np.ndarray:
        return reduce(np.matmul, [part._matrix(H) for part in self.parts])

    def _join_ratios(self, ratios: list[Ratio]) -> Ratio:
        return reduce(Ratio.__mul__, ratios)

    def _join_singularities(self) -> Singularities:
        return reduce(lambda a, b: a.merge(b, product=True), [part._singularities() for part in self.parts])

    def _compose(self, inner: Function) -> Function:
        return multiply([part._compose(inner) for part in self.parts])

    def __repr__(self) -> str:
        return "*".join(f"({part!r})" if isinstance(part, Sum) else repr(part) for part in self.parts)


class IntegerPower(Node):
    def __init__(self, base: Function, exponent: int) -> None:
        self.parts, self.base, self.exponent = (base,), base, exponent

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.pow, (self.base, self.exponent)

    def evaluate(self, z: np.ndarray) -> Any:
        return np.asarray(self.base.evaluate(z), dtype=complex) ** self.exponent

    def derivative(self) -> Function:
        return self.exponent * self.base ** (self.exponent - 1) * self.base.derivative()

    def _matrix(self, H: np.ndarray) -> np.ndarray:
        return np.linalg.matrix_power(self.base._matrix(H), self.exponent)

    def _join_ratios(self, ratios: list[Ratio]) -> Ratio | None:
        if abs(self.exponent) * max(1, ratios[0].degree) > MAX_DEGREE:
            return None
        factor = ratios[0] if self.exponent > 0 else ratios[0].inverse()
        return factor ** abs(self.exponent)

    def _join_singularities(self) -> Singularities:
        inner = self.base._singularities()
        if self.exponent < 0:
            # The zeros of the base, which become poles, are not in the tree.
            return Singularities((), inner.cuts, inner.essential, False)
        return Singularities(inner.poles * min(self.exponent, MAX_DEGREE), inner.cuts, inner.essential, inner.complete)

    def _compose(self, inner: Function) -> Function:
        return self.base._compose(inner) ** self.exponent

    def __repr__(self) -> str:
        return f"z**{self.exponent}" if self.base is z else f"({self.base!r})**{self.exponent}"


class Composition(Node):
    """outer(inner(z)), for an outer function that is not built in."""

    def __init__(self, outer: Function, inner: Function) -> None:
        self.parts, self.outer, self.inner = (outer, inner), outer, inner

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.call, (self.outer, self.inner)

    def evaluate(self, z: np.ndarray) -> Any:
        return self.outer(np.asarray(self.inner.evaluate(z), dtype=complex))

    def derivative(self) -> Function:
        return self.outer.derivative()(self.inner) * self.inner.derivative()

    def _matrix(self, H: np.ndarray) -> np.ndarray:
        return self.outer._matrix(self.inner._matrix(H))

    def _join_singularities(self) -> Singularities:
        cuts = list(self.inner._singularities().cuts)
        for cut in self.outer._singularities().cuts:
            numerator = add([c * self.inner**k for k, c in enumerate(cut.argument.numerator[::-1].tolist())])
            argument = reduce(lambda f, pole: f / (self.inner - pole), cut.argument.poles, numerator)
            if (ratio := argument._ratio()) is not None:
                cuts.append(BranchCut(f"{cut.name} of ({self.inner!r})", ratio))
        return Singularities(cuts=tuple(cuts), complete=False)

    def __repr__(self) -> str:
        return f"{self.outer!r} of ({self.inner!r})"


def is_built_in(function: Function) -> bool:
    """Whether no part of it is the user's code."""
    return isinstance(function, Node) and all(map(is_built_in, function.parts))


def operand(value: Any) -> Function:
    if isinstance(value, Function):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, numbers.Number):
        return Constant(value)
    if callable(value):
        return Opaque(value)
    raise ArgumentTypeError(f"expected a number, a Function or a callable, not {type(value).__name__}")


def _flatten(parts: Sequence[Function], kind: type[Node]) -> tuple[list[complex], list[Function]]:
    flat = [leaf for part in parts for leaf in (part.parts if isinstance(part, kind) else [part])]
    return [f.value for f in flat if isinstance(f, Constant)], [f for f in flat if not isinstance(f, Constant)]


def add(parts: Sequence[Function]) -> Function:
    constants, others = _flatten(parts, Sum)
    if sum(constants) != 0 or not others:
        others.append(Constant(sum(constants)))
    return others[0] if len(others) == 1 else Sum(others)


def multiply(parts: Sequence[Function]) -> Function:
    constants, others = _flatten(parts, Product)
    factor = reduce(lambda a, b: a * b, constants, 1 + 0j)
    if factor == 0 or not others:
        return Constant(factor)
    if factor != 1:
        others.insert(0, Constant(factor))
    return others[0] if len(others) == 1 else Product(others)
