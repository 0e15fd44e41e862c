"""T(z) = Σ fᵢ(z) Aᵢ."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from gpunep.backends import Communicator, select_backend
from gpunep.distributed.matrix import Action, DistributedMatrix, distribute
from gpunep.distributed.space import Space
from gpunep.distributed.terms import Term, make_term
from gpunep.errors import ArgumentError, ArgumentTypeError, GpunepError, NotFiniteError, user_code
from gpunep.functions import Function, as_function
from gpunep.functions.tree import Node
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.problems.base import Problem


def _is_built_in(function: Function) -> bool:
    return isinstance(function, Node) and all(map(_is_built_in, function.parts))


def _read_terms(terms: Any) -> tuple[list[Any], list[Function]]:
    if not isinstance(terms, Iterable) or isinstance(terms, str):
        raise ArgumentTypeError(f"terms must be a sequence of (matrix, function), not {type(terms).__name__}")
    matrices, functions = [], []
    for number, term in enumerate(terms, 1):
        if not isinstance(term, tuple | list) or len(term) != 2:
            raise ArgumentTypeError(f"term {number} must be a pair (matrix, function)")
        try:
            if len(getattr(term[1], "shape", ())) == 2:
                raise ArgumentTypeError("it is a matrix; the order is (matrix, function)")
            functions.append(as_function(term[1]))
        except GpunepError as error:
            raise type(error)(f"the function of term {number}: {error}") from None
        matrices.append(term[0])
    if not matrices:
        raise ArgumentError("terms is empty; a problem needs at least one (matrix, function)")
    return matrices, functions


class SplitProblem(Problem):
    """T(z) = Σ fᵢ(z) Aᵢ, from a sequence of (matrix, function). The matrices are copied.

    Under MPI a plain matrix is the whole matrix on every rank, and a DistributedMatrix is this rank's
    rows. Messages count the terms from one.
    """

    def __init__(self, terms: Iterable[tuple[Any, Any]], *, backend: str = "auto", comm: Any = None) -> None:
        with (group := Communicator.of(comm)).guard():
            matrices, self._functions = _read_terms(terms)
        self._built_in = [_is_built_in(function) for function in self._functions]
        group.require_same(len(matrices), "the number of terms")
        for number, (function, built_in) in enumerate(zip(self._functions, self._built_in, strict=True), 1):
            if group.size > 1:
                group.require_same(repr(function) if built_in else "a callable", f"the function of term {number}")
        chosen = select_backend(backend, group)
        names = [f"the matrix of term {number}" for number in range(1, len(matrices) + 1)]
        spread = [distribute(matrix, group, name) for matrix, name in zip(matrices, names, strict=True)]
        for (matrix, _), name in zip(spread, names, strict=True):
            if matrix.shape != spread[0][0].shape:
                raise ArgumentError(f"{name} has shape {matrix.shape}, but that of term 1 has {spread[0][0].shape}")

        def claim(entry: tuple[DistributedMatrix, bool]) -> tuple[bool, bool]:
            """The caller's split of rows is kept, and first of all one that cannot be changed."""
            return entry[1], entry[1] and isinstance(entry[0]._content, Action)

        self._space = Space(max(spread, key=claim)[0]._layout, chosen)
        made = [make_term(matrix, self._space, name) for (matrix, _), name in zip(spread, names, strict=True)]
        self._terms = TermSet(made, self._space)

    @cached_property
    def _derivatives(self) -> list[Function]:
        with self._space.comm.guard(), user_code("the derivative of a function"):
            return [as_function(function.derivative()) for function in self._functions]

    def _evaluate(self, points: np.ndarray, slope: bool = False) -> np.ndarray:
        functions = self._derivatives if slope else self._functions
        values = np.empty((len(points), len(functions)), complex)
        with nullcontext() if all(self._built_in) else self._space.comm.guard(), np.errstate(all="ignore"):
            for i, function in enumerate(functions):
                with nullcontext() if self._built_in[i] else user_code(f"the function of term {i + 1}"):
                    values[:, i] = function.evaluate(points)
        return self._space.comm.agree(values)

    def _coefficients(self, z: complex, slope: bool = False) -> np.ndarray:
        values = self._evaluate(np.array([z], complex), slope)[0]
        if not np.isfinite(values).all():
            i = int(np.argmin(np.isfinite(values)))
            what = "the derivative of " * slope
            raise NotFiniteError(
                f"{what}the function of term {i + 1}, {self._functions[i]!r}, is NaN or Inf at z = {z}"
            )
        return values

    def _at(self, z: complex) -> ShiftedMatrix:
        return ShiftedMatrix(self._terms, self._coefficients(z))

    def _slope(self, z: complex, length: float) -> ShiftedMatrix:
        return ShiftedMatrix(self._terms, self._coefficients(z, slope=True))

    def _sample(self, points: np.ndarray) -> np.ndarray:
        return self._evaluate(points)

    def _weights(self) -> np.ndarray:
        return np.array([term.norm for term in self._terms.terms])

    def _has_real_matrices(self) -> bool:
        return all(term.real for term in self._terms.terms)

    def _expand(self, points: np.ndarray, basis: np.ndarray, coefficients: np.ndarray) -> tuple[list[Term], np.ndarray]:
        return self._terms.terms, coefficients

    def _on(self, space: Space, move: Any) -> SplitProblem:
        moved = copy.copy(self)
        moved._space, moved._terms = space, TermSet([move(term) for term in self._terms.terms], space)
        return moved

    def __repr__(self) -> str:
        return f"<SplitProblem n={self.n} on {self.backend}: {', '.join(map(repr, self._functions))}>"
