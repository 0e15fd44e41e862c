"""What the methods need of a problem, in whichever form it was given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from gpunep.distributed.space import Space
from gpunep.distributed.terms import Term
from gpunep.errors import check_number
from gpunep.functions import Function
from gpunep.functions.singularities import Singularities
from gpunep.linear.matrix import ShiftedMatrix


class Problem(ABC):
    """T(λ)x = 0. Members with an underscore are for the methods, and all are collective."""

    _space: Space
    _functions: list[Function]  # empty unless T is in split form

    @property
    def n(self) -> int:
        return self._space.size

    @property
    def backend(self) -> str:
        return self._space.backend.name

    @property
    def row_range(self) -> range:
        """The rows that this rank holds of every vector."""
        return range(self._space.layout.start, self._space.layout.stop)

    def at(self, z: complex) -> ShiftedMatrix:
        """T(z), as linear solvers receive it."""
        return self._at(check_number("z", z))

    @abstractmethod
    def _at(self, z: complex) -> ShiftedMatrix: ...

    @abstractmethod
    def _slope(self, z: complex, length: float) -> ShiftedMatrix:
        """T′(z). A numerical derivative takes steps that are small beside `length`."""

    @abstractmethod
    def _sample(self, points: np.ndarray) -> np.ndarray:
        """Scalar functions, a column each, that an approximation of T has to capture. Not all finite."""

    @abstractmethod
    def _weights(self) -> np.ndarray:
        """The norm of the matrix that each sampled function stands for."""

    @abstractmethod
    def _has_real_matrices(self) -> bool:
        """False if T cannot be real on the real axis, whatever the sampled functions are."""

    @abstractmethod
    def _expand(self, points: np.ndarray, basis: np.ndarray, coefficients: np.ndarray) -> tuple[list[Term], np.ndarray]:
        """T as Σᵢ Aᵢ Σⱼ Cᵢⱼ bⱼ(z): the Aᵢ and C, from bⱼ at the points and the samples' coefficients."""

    @abstractmethod
    def _on(self, space: Space, move: Any) -> Problem:
        """The same problem in another space; move(term) gives the term there."""

    def _preconditioner(self, z: complex) -> ShiftedMatrix | None:
        """A matrix near T(z) for iterative solvers to precondition with."""
        return None

    @cached_property
    def _singularities(self) -> Singularities:
        merged = Singularities(complete=bool(self._functions))
        for function in self._functions:
            merged = merged.merge(function._singularities())
        return self._space.comm.agree(merged)
