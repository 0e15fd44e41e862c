"""Solves with T(σ) for a shift that moves, reusing the symbolic analysis."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from gpunep.backends import Array
from gpunep.backends.meter import count, phase
from gpunep.errors import ArgumentError, NotFiniteError, SingularMatrixError
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.linear.protocol import LinearSolver, solve_any_dtype
from gpunep.problems.base import Problem


class ShiftedSolver:
    """One factorization at a time; `tolerance` is what iterative solvers aim for."""

    def __init__(self, problem: Problem, solver: LinearSolver, tolerance: float) -> None:
        self.problem, self._solver, self.tolerance = problem, solver, tolerance
        self.shift: complex | None = None
        self.name = ""
        self._factors: Any = None
        self._analysed: ShiftedMatrix | None = None
        self.dtypes: set[str] = set()

    @property
    def inexact(self) -> bool:
        return bool(getattr(self._factors, "inexact", False))

    def _fits_analysis(self, matrix: ShiftedMatrix) -> bool:
        old = self._analysed
        if old is None or old.dtype != matrix.dtype or old.assembled != matrix.assembled:
            return False
        if not matrix.assembled or self.inexact:
            return True
        if (old.symmetric, old.hermitian and not old.symmetric) != (
            matrix.symmetric,
            matrix.hermitian and not matrix.symmetric,
        ):
            return False
        return old.term_set is matrix.term_set or old.pattern.same_as(matrix.pattern)

    def move(self, shift: complex) -> None:
        if shift == self.shift:
            return
        self.shift = None
        matrix = self.problem._at(shift)
        matrix.preconditioner = self.problem._preconditioner(shift)
        with phase("analyse"):
            if not self._fits_analysis(matrix):
                self.release()
                self._factors = self._solver.analyse(matrix)
                self._analysed = matrix
        with phase("factorize"):
            count("factorizations")
            self._factors.factorize(matrix)
        self.shift, self.matrix = shift, matrix
        self.name = getattr(self._factors, "name", type(self._solver).__name__)
        self.dtypes.add(matrix.dtype.name)

    def move_to_first(self, shifts: Iterable[complex], *, regular: bool = True) -> complex:
        """Move to the first shift at which T is finite and can be factorized.

        With `regular`, T must not be singular to working precision there either.
        """
        failure: Exception | None = None
        for shift in shifts:
            try:
                self.move(shift)
            except (NotFiniteError, SingularMatrixError) as error:
                failure = error
                continue
            if not (regular and getattr(self._factors, "singular", False)):
                return shift
            failure = None
        if isinstance(failure, NotFiniteError):
            raise failure
        kind = ArgumentError if regular else SingularMatrixError
        raise kind(
            "T(z) is singular at every point that was tried, so it seems to be singular everywhere; "
            "look for a row, a column or a null vector that all the terms have in common"
        ) from failure

    def solve(self, b: Array, adjoint: bool = False, tolerance: float | None = None) -> Array:
        if self.inexact:
            self._factors.tolerance = tolerance or self.tolerance
        with phase("solve"):
            count("linear_solves")
            return solve_any_dtype(self._factors, self.matrix.dtype, b, adjoint)

    def release(self) -> None:
        if self._factors is not None:
            self._factors.release()
        self._factors = self._analysed = self.shift = None
