"""The public face of a problem, and the interface through which the methods see it."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from gpunep.backends import Array
from gpunep.backends.communicator import SERIAL
from gpunep.distributed.space import Space
from gpunep.errors import check_number
from gpunep.functions.singularities import Singularities
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.regions.window import Line
from gpunep.storage.pickles import is_versioned, shallow_copy, versioned
from gpunep.terms.base import Term


class MatrixFunction(ABC):
    """T(z), in whichever form it was given. Every method is collective.

    A scaled one is diag(r) T(z) diag(c) for the `original` T and `scales` = (r, c).
    """

    space: Space
    scales: tuple[Array, Array] | None = None
    costly = False  # whether each value of T is a matrix to be assembled
    _original: Self | None = None
    _cuts: ClassVar[dict[Line, float]] = {}  # see `continued`

    @property
    def n(self) -> int:
        return self.space.size

    @property
    def original(self) -> Self:
        return self._original or self

    def at(self, z: complex) -> ShiftedMatrix:
        return next(self.at_each([z]))

    @abstractmethod
    def at_each(self, points: Iterable[complex]) -> Iterator[ShiftedMatrix]:
        """T at one point after the other."""

    @abstractmethod
    def derivative(self, z: complex, length: float) -> ShiftedMatrix:
        """T′(z). A numerical derivative takes steps that are small beside `length`."""

    def derivative_at_each(self, points: Iterable[complex], lengths: Iterable[float]) -> Iterator[ShiftedMatrix]:
        return map(self.derivative, points, lengths)

    def uncancelled(self, points: np.ndarray) -> list[ShiftedMatrix] | None:
        """Matrices whose rounding errors are those of T, if more is known of them than its values show."""
        return None

    @abstractmethod
    def typical(self, points: np.ndarray) -> ShiftedMatrix | None:
        """A matrix whose `magnitude` is that of T around these points; None if T is finite at none."""

    def preconditioner(self, z: complex) -> ShiftedMatrix | None:
        """A matrix near T(z) for iterative solvers to precondition with."""
        return None

    @cached_property
    def singularities(self) -> Singularities:
        return Singularities(complete=False)

    def known_points(self) -> np.ndarray:
        """Where a costly T is remembered."""
        return np.zeros(0, complex)

    def rank_at(self, pole: complex) -> int:
        """A bound on the rank of the part of T that has this pole."""
        return self.n

    def forget(self) -> None:
        """Drop what has been remembered of the user's functions, which may change between solves."""
        return

    def scaled(self, rows: Array, columns: Array) -> Self:
        """diag(rows) T diag(columns)."""
        original = self.original
        scaled = copy.copy(original)
        scaled._original = original
        scaled.scales = (rows, columns) if self.scales is None else (rows * self.scales[0], columns * self.scales[1])
        total = scaled.scales
        scaled._transform(lambda term: term.scaled(*total))
        return scaled

    def continued(self, cuts: dict[Line, float]) -> Self:
        """The analytic continuation of T from the left of these lines, each with the clearance that is safe from it.

        It is good to rounding up to about 1e-4 of the distance over which T is smooth.
        """
        continued = copy.copy(self.original)
        vars(continued)["_cuts"] = cuts
        return continued if self.scales is None else continued.scaled(*self.scales)

    def _stencil(self, z: complex) -> list[tuple[float, complex]]:
        """Weights and points at which T is evaluated for z. Across a cut, a cubic extrapolates from its left."""
        stencil = [(1.0, z)]
        for line, clearance in self._cuts.items():
            if (depth := line.depth(z)) < clearance:
                step = 1j * line.direction * (clearance + max(0.0, -depth))
                stencil = [(w * c, at + k * step) for w, at in stencil for k, c in enumerate((4, -6, 4, -1), 1)]
        return self.space.comm.agree(stencil) if self._cuts else stencil

    @abstractmethod
    def _transform(self, change: Callable[[Term], Term]) -> None:
        """Make this fresh copy one whose matrices are changed."""

    @abstractmethod
    def moved(self, space: Space) -> Self:
        """The same T in a space over this rank's group of ranks."""


class Problem:
    """T(λ)x = 0."""

    _function: MatrixFunction
    _split_by_caller = False  # whether any matrix came as this rank's rows

    __copy__ = shallow_copy

    def _arguments(self) -> dict[str, Any]:
        """Those of the constructor, from which a pickle makes the problem again."""
        raise NotImplementedError

    def _construct(self, **arguments: Any) -> None:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        self._space.comm.require_serial()
        others = {name: value for name, value in vars(self).items() if name not in ("_function", "_split_by_caller")}
        with self._space.backend.active():
            return versioned(arguments=self._arguments(), backend=self.backend, attributes=others)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if is_versioned(state):
            self._construct(**state["arguments"], backend=state["backend"], comm=SERIAL)
            state = state["attributes"]
        vars(self).update(state)

    @property
    def _space(self) -> Space:
        return self._function.space

    @property
    def n(self) -> int:
        """The order of T."""
        return self._space.size

    @property
    def backend(self) -> str:
        """Where the matrices and vectors are kept: "cpu" or "cuda"."""
        return self._space.backend.name

    @property
    def row_range(self) -> range:
        """The rows that this rank holds of every vector."""
        return range(self._space.layout.start, self._space.layout.stop)

    def at(self, z: complex) -> ShiftedMatrix:
        """Evaluate T at a point. Collective.

        Parameters
        ----------
        z : complex
            Any point at which T is finite.

        Returns
        -------
        matrix
            T(z) as linear solvers receive it, with ``shape``, ``dtype``, ``symmetric``, ``hermitian``, ``row_range``,
            ``local_rows()`` and ``apply(x, adjoint=False)`` for this rank's rows on the backend. ``T @ x`` takes a
            vector or columns, whole or this rank's rows, and is collective too.

        Raises
        ------
        GpunepError
            If T(z) holds NaN or Inf.

        Examples
        --------
        >>> import numpy as np
        >>> import gpunep
        >>> problem = gpunep.SplitProblem([(np.diag([1.0, 2.0]), 1), (np.eye(2), -gpunep.z)])
        >>> problem.at(0.5) @ np.ones(2)
        array([0.5, 1.5])
        """
        with self._space.backend.active():
            return self._function.at(check_number("z", z))


def matrix_function(problem: Problem) -> MatrixFunction:
    """The one way from a user's problem to its inside."""
    return problem._function


def is_given_whole(problem: Problem) -> bool:
    """Then any group of ranks can make the problem on its own."""
    return not problem._split_by_caller


def moved_problem(problem: Problem, space: Space) -> Problem:
    """The problem in a space over this rank's group. All ranks call this."""
    moved = copy.copy(problem)
    moved._function = problem._function.moved(space)
    return moved
