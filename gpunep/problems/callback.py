"""T(z) from a function that returns a matrix."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from gpunep.backends import Communicator, select_backend
from gpunep.distributed.layout import Layout
from gpunep.distributed.matrix import DistributedMatrix, distribute
from gpunep.distributed.space import Space
from gpunep.distributed.terms import Term, make_term
from gpunep.errors import (
    ArgumentError,
    ArgumentTypeError,
    GpunepError,
    NotFiniteError,
    check_integer,
    user_code,
)
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.problems.base import Problem

_PROBES = 4
_REMEMBERED = 6
# Where the function is first called, to learn how its rows are split. The points mean nothing.
_FIRST_POINTS = (0.7390851 + 0.4170220j, 317.5 - 41.3j)


class CallbackProblem(Problem):
    """T(z) = function(z), any kind of n × n matrix; z is always passed as a complex number.

    `derivative(z)` gives T′(z), which is otherwise numerical. `preconditioner` is a matrix near T, or a
    function of z that gives one; the linear systems are then solved iteratively.
    """

    def __init__(
        self,
        n: int,
        function: Callable[[complex], Any],
        derivative: Callable[[complex], Any] | None = None,
        *,
        preconditioner: Any = None,
        backend: str = "auto",
        comm: Any = None,
    ) -> None:
        with (group := Communicator.of(comm)).guard():
            n = check_integer("n", n)
            for name, value in (("function", function), ("derivative", derivative or function)):
                if not callable(value) or hasattr(value, "shape"):
                    raise ArgumentTypeError(f"{name} must be a function of z that returns a matrix")
        group.require_same(n, "n")
        self._functions = []
        self._sources = {"function": function, "derivative": derivative, "preconditioner": preconditioner}
        self._space = Space(Layout.even(n, group), select_backend(backend, group))
        self._recent: dict[tuple[str, complex], TermSet] = {}
        self._probes: Any = None
        if group.size > 1:
            self._space = Space(self._first_layout(), self._space.backend)

    def _first_layout(self) -> Layout:
        for point in _FIRST_POINTS:
            try:
                return self._call("function", point)._layout
            except GpunepError:
                continue  # outside the function's domain, or a fault that the solve will report
        return self._space.layout

    def _call(self, source: str, z: complex) -> DistributedMatrix:
        given, comm = self._sources[source], self._space.comm
        name = f"the matrix from the callback `{source}` at z = {z}"
        with comm.guard(), user_code(f"the callback `{source}` at z = {z}"), np.errstate(all="ignore"):
            try:
                matrix = given(complex(z)) if callable(given) and not hasattr(given, "shape") else given
            except (ZeroDivisionError, OverflowError) as error:
                raise NotFiniteError(f"{name} is not finite: {error}") from error
        spread = distribute(matrix, comm, name)[0]
        if spread.shape[0] != self.n:
            raise ArgumentError(f"{name} has shape {spread.shape}, but n is {self.n}")
        return spread

    def _evaluate(self, source: str, z: complex) -> TermSet:
        given = self._sources[source]
        key = (source, complex(z) if callable(given) and not hasattr(given, "shape") else 0j)
        terms = self._recent.pop(key, None)
        if terms is None:
            name = f"the operator from the callback `{source}`"
            terms = TermSet([make_term(self._call(source, z), self._space, name)], self._space)
        self._recent[key] = terms
        if len(self._recent) > _REMEMBERED:
            del self._recent[next(iter(self._recent))]
        return terms

    def _at(self, z: complex) -> ShiftedMatrix:
        return ShiftedMatrix(self._evaluate("function", z), [1])

    def _preconditioner(self, z: complex) -> ShiftedMatrix | None:
        return (
            None if self._sources["preconditioner"] is None else ShiftedMatrix(self._evaluate("preconditioner", z), [1])
        )

    def _slope(self, z: complex, length: float) -> ShiftedMatrix:
        if self._sources["derivative"] is not None:
            return ShiftedMatrix(self._evaluate("derivative", z), [1])
        # Fourth order, and along the real direction so that real problems stay real.
        h = 1e-3 * length
        terms = [self._evaluate("function", z + k * h).terms[0] for k in (-2, -1, 1, 2)]
        return ShiftedMatrix(TermSet(terms, self._space), np.array([1, -8, 8, -1]) / (12 * h))

    def _sample(self, points: np.ndarray) -> np.ndarray:
        """uᵀT(z)v for a few random u and v, which any approximation of T has to capture."""
        space = self._space
        if self._probes is None:
            self._probes = space.stack([space.random(4, j) for j in range(_PROBES)]), space.random(5)
        left, right = self._probes
        values = np.full((len(points), _PROBES), np.nan + 0j)
        for i, z in enumerate(points):
            try:
                values[i] = space.inner(left, self._evaluate("function", z).terms[0].apply(right))
            except NotFiniteError:
                continue
        return values

    def _weights(self) -> np.ndarray:
        return np.ones(_PROBES)

    def _has_real_matrices(self) -> bool:
        return True

    def _expand(self, points: np.ndarray, basis: np.ndarray, coefficients: np.ndarray) -> tuple[list[Term], np.ndarray]:
        """Interpolate: the Aᵢ are T at well-spread points, or its real and imaginary parts there."""
        real = coefficients.dtype.kind == "f"
        rows = np.r_[basis.real, basis.imag] if real else basis
        order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1]
        chosen = self._space.comm.agree(np.sort(order[: basis.shape[1]]))
        terms = []
        for row in chosen:
            imaginary, index = divmod(int(row), len(points))
            term = self._evaluate("function", points[index]).terms[0]
            terms.append(term.part(bool(imaginary)) if real and (imaginary or not term.real) else term)
        return terms, self._space.comm.agree(np.linalg.inv(rows[chosen]).T)

    def _on(self, space: Space, move: Any) -> CallbackProblem:
        if any(isinstance(source, DistributedMatrix) for source in self._sources.values()):
            raise ArgumentError("groups of ranks need a preconditioner that is given as a whole matrix")
        moved = copy.copy(self)
        moved._space, moved._recent, moved._probes = space, {}, None
        return moved

    def __repr__(self) -> str:
        return f"<CallbackProblem n={self.n} on {self.backend}>"
