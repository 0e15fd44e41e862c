"""An interpolant as a split form, which stands in for a costly T within one cell."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from gpunep.approximation.interpolant import Interpolant
from gpunep.functions import Function
from gpunep.linear.matrix import TermSet
from gpunep.problems import MatrixFunction, SplitForm


def surrogate(T: MatrixFunction, interpolant: Interpolant) -> SplitForm:
    @lru_cache(maxsize=1)  # all terms ask for the same points in turn
    def tables(points: bytes) -> tuple[np.ndarray, ...]:
        return interpolant.at(np.frombuffer(points, complex))[1:]

    class Coefficient(Function):
        def __init__(self, term: int, order: int) -> None:
            self._term = term
            self._order = order

        def evaluate(self, z: np.ndarray) -> Any:
            return tables(np.asarray(z, complex).tobytes())[self._order][:, self._term].reshape(np.shape(z))

        def derivative(self) -> Function:
            return super().derivative() if self._order else Coefficient(self._term, 1)

    functions: list[Function] = [Coefficient(term, 0) for term in range(len(interpolant.terms))]
    return SplitForm(TermSet(interpolant.terms, T.space), functions)
