"""Solves with T(σ) for a shift that moves, reusing the symbolic analysis."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.meter import count, log, phase
from gpunep.errors import LinearSolveError, NotFiniteError, SingularMatrixError
from gpunep.linear.costs import USUAL_COST
from gpunep.linear.direct.checked import Checked
from gpunep.linear.matrix import Needs, ShiftedMatrix
from gpunep.linear.protocol import LinearSolver, solve_any_dtype
from gpunep.linear.selection import analyse
from gpunep.problems.base import MatrixFunction

# The growth of rounding errors from which a shift is as good as singular. One that replaces such a shift is asked
# for less, at which the cluster that rounding makes of a multiple eigenvalue converges as one Ritz value.
_NOISY, _QUIET = 1e12, 1e9


class _Held:
    """One factorization of T as the user gave it, which the solvers for all scalings of T share."""

    def __init__(self, solver: LinearSolver) -> None:
        self.solver, self.name = solver, ""
        self.vectors = 0  # for which the factors should leave room
        self.factors: Any = None
        self.shift: complex | None = None
        self.dtypes: set[str] = set()
        self._analysed: ShiftedMatrix | None = None

    @property
    def inexact(self) -> bool:
        return bool(getattr(self.factors, "inexact", False))

    def _fits_analysis(self, matrix: ShiftedMatrix) -> bool:
        old = self._analysed
        if old is not None and self.inexact:
            return old.dtype == matrix.dtype and old.assembled == matrix.assembled
        return old is not None and old.shares_analysis(matrix)

    def factorize(self, shift: complex, matrix: ShiftedMatrix, purpose: str) -> None:
        with phase("analyse"):
            if not self._fits_analysis(matrix):
                self.release()
                matrix.needs = Needs(room=self.vectors * matrix.space.local * matrix.dtype.itemsize)
                self.factors = analyse(self.solver, matrix)
                self._analysed = matrix
        with phase("factorize"):
            count("factorizations")
            count(f"factorizations for {purpose}")
            self.factors.factorize(matrix)
        self.shift, self.matrix = shift, matrix
        self.name = getattr(self.factors, "name", type(self.solver).__name__)
        log.info("factorized T(%s) with %s, for %s", shift, self.name, purpose)
        self.dtypes.add(matrix.dtype.name)

    def release(self) -> None:
        if self.factors is not None:
            self.factors.release()
        self.factors = self._analysed = self.shift = None


class ShiftedSolver:
    """One factorization at a time; `tolerance` is what iterative solvers aim for."""

    def __init__(self, T: MatrixFunction, solver: LinearSolver, tolerance: float, held: _Held | None = None) -> None:
        self.T, self.tolerance, self._held = T, tolerance, held or _Held(solver)

    def scaled_as(self, T: MatrixFunction) -> ShiftedSolver:
        """The solver for another scaling of T, with the same factors."""
        return ShiftedSolver(T, self._held.solver, self.tolerance, self._held)

    def leave_room_for(self, vectors: int) -> None:
        """Tell the linear solver how many vectors the method will allocate beside the factors."""
        self._held.vectors = vectors

    @property
    def shift(self) -> complex | None:
        return self._held.shift

    @property
    def matrix(self) -> ShiftedMatrix:
        """T(σ)."""
        assert self.shift is not None
        return self._held.matrix if self.T.scales is None else self.T.at(self.shift)

    @property
    def name(self) -> str:
        return self._held.name

    @property
    def dtypes(self) -> set[str]:
        """Of all the matrices that have been factorized."""
        return self._held.dtypes

    @property
    def inexact(self) -> bool:
        return self._held.inexact

    @property
    def growth(self) -> float:
        """The factor by which a solve magnifies rounding errors in T(σ), if the solver knows it."""
        return float(getattr(self._held.factors, "growth", 1.0))

    @property
    def backward_error(self) -> float:
        """Of a solve, if it has been measured, or else zero."""
        factors = self._held.factors
        return factors.backward_error if isinstance(factors, Checked) else 0.0

    @property
    def cost(self) -> float:
        """Of a further factorization, in steps."""
        factors = self._held.factors
        return factors.cost if isinstance(factors, Checked) else USUAL_COST

    @property
    def best_block(self) -> int:
        """So many right-hand sides cost far less in one call than one by one."""
        return int(getattr(self._held.factors, "best_block", 1))

    def move(self, shift: complex, purpose: str = "shifts") -> None:
        if shift != self.shift:
            self._held.shift = None
            matrix = self.T.original.at(shift)
            matrix.preconditioner, matrix.scales = self.T.original.preconditioner(shift), self.T.scales
            self._held.factorize(shift, matrix, purpose)

    def move_to_first(self, shifts: Iterable[complex], purpose: str = "shifts", *, regular: bool = True) -> complex:
        """Move to the first shift at which T is finite and can be factorized.

        With `regular`, a shift beside an eigenvalue is passed over too, as long as the next is much better.
        """
        failure: Exception | None = None
        best, least, allowed = None, np.inf, _NOISY
        for shift in shifts:
            try:
                self.move(shift, purpose)
            except (NotFiniteError, LinearSolveError) as error:  # a factorization may be unstable at one shift alone
                if not isinstance(failure, LinearSolveError) or isinstance(failure, SingularMatrixError):
                    failure = error
                allowed = _QUIET
                continue
            if not regular:
                return shift
            if not getattr(self._held.factors, "singular", False):
                if self.growth <= allowed or 3 * self.growth > least:
                    return shift
                best, least = shift, self.growth
            failure, allowed = None, _QUIET
        if best is not None:
            self.move(best, purpose)
            return best
        if failure is not None and not isinstance(failure, SingularMatrixError):
            raise failure
        raise SingularMatrixError("T(z) is singular to working precision at every shift that was tried") from failure

    def solve(self, b: Array, adjoint: bool = False, tolerance: float | None = None) -> Array:
        """For a vector, or for the columns of a matrix: in one call, if the linear solver takes blocks."""
        held, scales = self._held, self.T.scales
        if b.ndim == 2 and not getattr(held.factors, "takes_blocks", False):
            return self.T.space.stack([self.solve(b[:, j], adjoint, tolerance) for j in range(b.shape[1])])
        if held.inexact:
            held.factors.tolerance = tolerance or self.tolerance
        with phase("solve"):
            count("linear_solves", 1 if b.ndim == 1 else b.shape[1])
            count("solve_calls")
            if scales is None:
                return solve_any_dtype(held.factors, held.matrix.dtype, b, adjoint)
            before, after = (s if b.ndim == 1 else s[:, None] for s in (scales[::-1] if adjoint else scales))
            return solve_any_dtype(held.factors, held.matrix.dtype, b / before, adjoint) / after

    def release(self) -> None:
        self._held.release()
