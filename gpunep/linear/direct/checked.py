"""What every direct solver is wrapped in: scale, factorize, check a residual, refine, escalate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from gpunep.backends import Array
from gpunep.backends.meter import count, fall_back, log, phase
from gpunep.errors import ArgumentError, LinearSolveError, SingularMatrixError, UnstableFactorsError
from gpunep.linear.costs import USUAL_COST
from gpunep.linear.direct.gather import Gathered
from gpunep.linear.direct.orderings import Ordering, checksum, ordering_for
from gpunep.linear.direct.single import Refinement
from gpunep.linear.matrix import RowMatrix, ShiftedMatrix
from gpunep.linear.protocol import Factorization
from gpunep.linear.scaling import equilibrate

_EPS = np.finfo(float).eps
_ACCEPTED_ERROR = 2e-12  # the backward error of a solve, row by row
_MOST_REFINEMENTS = 3
_UNEVEN = 1e4  # rows that differ by more mislead the choice of pivots
# From this order on, the user is told if T(σ) has to be gathered.
LARGE = 50_000

Precision = Literal["auto", "double", "single"]
PRECISIONS = ("auto", "double", "single")


@dataclass(frozen=True)
class Strategy:
    """One way to factorize. Unless it is `distributed`, the matrix is gathered to one rank for it."""

    name: str
    analyse: Callable[[RowMatrix], Factorization]
    distributed: bool = False
    orders: Literal["never", "once", "always"] = "always"  # how often a pattern is ordered, over all its analyses
    replaces_pivots: bool = False  # below an absolute size, so T is scaled, and NaN never means that it is singular
    takes_terms: bool = False  # whether it needs no entries of T, only its terms
    refines: bool = True  # if not, the next strategy is cheaper than a second pass in every solve
    on_device: bool = False  # then the next strategy costs far more, and the user is told
    may_cancel: bool = False  # at some shifts, so that a wrong solution there shows no fault of the solver
    # If its factors have `pivots()`: whether their product is the determinant, or may be its negative.
    pivots: Literal["signed", "unsigned"] | None = None


class Checked:
    """Tries the strategies in turn, and stays with the first whose solutions pass the check.

    `why_gathered` is for a solver that would rather not gather: it is told to the user if a large T(σ) is.
    """

    def __init__(self, matrix: ShiftedMatrix, strategies: Sequence[Strategy], why_gathered: str = "") -> None:
        if not (matrix.assembled or strategies[0].takes_terms):
            raise ArgumentError(
                f"the linear solver {strategies[0].name} needs the entries of T, which is matrix-free; "
                "use gmres or bicgstab"
            )
        self.space, self._strategies = matrix.space, list(strategies)
        if matrix.needs.determinant is not None:
            self._strategies = [s for s in strategies if s.pivots in ("signed", matrix.needs.determinant)]
            why_gathered = "no solver over all ranks gives the pivots, which a determinant needs"
        self._why_gathered = why_gathered
        self._needs = matrix.needs
        self._single = False  # whether the present factors are
        self._factors: Factorization | None = None
        self._scales: tuple[Array, Array] | None = None
        self._refinements, self._adjoint_checked = 0, False
        self._from_single: dict[bool, Refinement] = {}  # for each side
        self.best_block = 1
        self.cost = USUAL_COST  # of a factorization, in steps
        self.singular = False  # to working precision
        self.growth = 1.0  # what a solve does to a random rounding error in T(σ)
        self.backward_error = 0.0  # of a solve, row by row

    @property
    def name(self) -> str:
        strategy = self._strategies[0]
        if strategy.takes_terms and self._factors is not None:
            return f"{getattr(self._factors, 'name', '')} {strategy.name}"
        gathered = self.space.comm.size > 1 and not strategy.distributed
        return strategy.name + ", gathered to one rank" * gathered + ", in single precision" * self._single

    def factorize(self, matrix: ShiftedMatrix) -> None:
        self._matrix, self._scales, self._failures = matrix, None, list[str]()
        sums = matrix.row_sums()
        least, largest = self.space.extremes(sums)[0]
        if not least:
            raise SingularMatrixError("T(σ) has a row of zeros")
        self._largest_row = float(largest)
        if matrix.scales is not None or largest > _UNEVEN * least:
            self._scales = equilibrate(matrix, matrix.scales)
        self._factorize(adjoint=False)

    def _analyse(self, matrix: RowMatrix) -> Factorization:
        strategy, comm = self._strategies[0], self.space.comm
        with phase("analyse"):
            ordering = None
            if strategy.orders == "always":
                count("analyses")
                ordering = Ordering()
            elif not strategy.takes_terms:
                structure = comm.allgather(checksum(matrix.pattern)) if strategy.orders == "once" else []
                ordering = ordering_for(strategy.name, matrix.shape, *structure)
            matrix.needs = replace(self._needs, ordering=ordering)
            if strategy.distributed or comm.size == 1:
                return strategy.analyse(matrix)
            if self._why_gathered and strategy.orders != "never" and self.space.size >= LARGE:
                fall_back("to one rank, which has to hold all the factors of T(σ)", self._why_gathered)
            return Gathered(matrix, strategy.analyse)

    def _attempt(self, matrix: RowMatrix, adjoint: bool) -> None:
        """Factorize by the present strategy, and raise unless that passes the check."""
        self._factors = self._factors or self._analyse(matrix)
        self._from_single.clear()
        self._factors.factorize(matrix)
        own = [int(getattr(self._factors, name, 0)) for name in ("perturbed_pivots", "best_block", "single", "cost")]
        pivots, best_block, single, cost = np.max(self.space.comm.allgather(own), axis=0).tolist()
        self.cost = cost or USUAL_COST
        self.best_block = max(1, best_block)
        self._single = bool(single)
        self._pivots = pivots
        count("perturbed_pivots", pivots)
        self._refinements, self.singular = 0, False
        error = self._calibrate(False)
        error = max(error, self._calibrate(True)) if adjoint else error
        self._adjoint_checked = adjoint or matrix.symmetric or matrix.hermitian
        if not error <= _ACCEPTED_ERROR:
            self.singular = self.singular or (error == np.inf and not self._strategies[0].replaces_pivots)
            cause = f"{self.name} left a backward error of {error:.1e} with {pivots} perturbed pivots"
            raise (UnstableFactorsError if self._strategies[0].may_cancel else LinearSolveError)(cause)

    def _escalate(self, failure: LinearSolveError) -> None:
        """Go on to the next strategy, or raise with all that has failed. One that failed earlier gets its turn."""
        self.release()
        if self._single:
            self._single = False
            self._needs = replace(self._needs, double=True)
            count("escalations")
            log.info("the linear solver goes on from single to double precision: %s", failure)
            return
        self._failures.append(str(failure))
        if len(self._failures) >= len(self._strategies):
            kind = UnstableFactorsError if isinstance(failure, UnstableFactorsError) else LinearSolveError
            kind = SingularMatrixError if self.singular else kind
            causes = "; ".join(self._failures)
            raise kind(f"the factorization of T(σ) is wrong: {causes}. Try another linear_solver") from failure
        left = self._strategies.pop(0)
        self._strategies.append(left)
        count("escalations")
        log.info("the linear solver goes on from %s to %s: %s", left.name, self._strategies[0].name, failure)
        if left.on_device:
            fall_back(f"from {left.name} to {self.name}", failure)

    def _factorize(self, adjoint: bool) -> None:
        while True:
            if self._scales is None and self._strategies[0].replaces_pivots:
                self._scales = equilibrate(self._matrix)
            matrix = self._matrix if self._scales is None else self._matrix.scaled(*self._scales)
            try:
                return self._attempt(matrix, adjoint)
            except LinearSolveError as failure:
                self._single = self._single or self.space.comm.any(getattr(self._factors, "single", False))
                if isinstance(failure, SingularMatrixError) and not self._single:
                    raise
                self._escalate(failure)

    def _yardsticks(self, adjoint: bool) -> tuple[Array | float, Array]:
        """The natural size of each unknown, and of each row for such unknowns."""
        matrix, xp = self._matrix, self.space.xp
        if self._scales is None and not adjoint:
            return 1.0, matrix.row_sums()
        units = xp.ones(self.space.local) if self._scales is None else self._scales[not adjoint]
        sums = matrix.magnitude(units, transpose=adjoint)
        return units, xp.where(sums > 0, sums, 1.0)

    def _calibrate(self, adjoint: bool) -> float:
        """Solve one random system, and settle how many steps of refinement each solve needs."""
        space, matrix, most = self.space, self._matrix, _MOST_REFINEMENTS * self._strategies[0].refines
        units, sums = self._yardsticks(adjoint)
        b = (sums * space.random(3)).astype(matrix.dtype, copy=False)
        with np.errstate(all="ignore"):
            x = self._solve_once(b, adjoint)
            for steps in range(most + 1):
                residual = b - matrix.apply(x, adjoint)
                growth, misfit = space.extremes(abs(x) / units, abs(residual) / sums)[:, 1]
                error = float(misfit / (1 + growth))
                if not np.isfinite(error):
                    return np.inf
                if error <= _ACCEPTED_ERROR or steps == most:
                    break
                x = x + self._solve_once(residual, adjoint)
            self._refinements = max(self._refinements, steps)
            if not adjoint:
                self.growth = float(growth)
                self.backward_error = error
                self.singular = growth > 1e11 / space.size**0.5 and self._is_null(
                    self._solve_once(sums * (x / units / growth), False), units, sums
                )
        return error

    def _is_null(self, x: Array, units: Array | float, sums: Array) -> bool:
        x = x * (1 / self.space.largest(x / units))
        # A replaced pivot hides any singular value below its own size.
        image = self.space.largest(self._matrix.apply(x) / sums) / (1e-12 if self._pivots else 50 * _EPS)
        return not (image > 1 or image > self.space.largest(self._matrix.magnitude(abs(x)) / sums))

    def _solve_once(self, b: Array, adjoint: bool) -> Array:
        """To the accuracy of double-precision factors."""
        if not self._single:
            return self._with_factors(b, adjoint)
        if adjoint not in self._from_single:
            units, sums = self._yardsticks(adjoint)
            self._from_single[adjoint] = Refinement(
                matrix=self._matrix,
                factors=self._factors,
                adjoint=adjoint,
                scales=self._scales and (self._scales[::-1] if adjoint else self._scales),
                size_of_rows=self._largest_row if self._scales is None else 1.0,
                units=units,
                sums=sums,
            )
        x, error = self._from_single[adjoint].solve(b)
        if not error <= _ACCEPTED_ERROR:
            raise LinearSolveError(f"refinement with {self.name} stalls at a backward error of {error:.1e}")
        return x

    def _with_factors(self, b: Array, adjoint: bool) -> Array:
        assert self._factors is not None
        if self._scales is None:
            return self._factors.solve(b, adjoint)
        before, after = self._scales[::-1] if adjoint else self._scales
        before, after = (scale if b.ndim == 1 else scale[:, None] for scale in (before, after))
        x = self._factors.solve(before * b, adjoint)
        x *= after
        return x

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        while True:
            try:
                return self._refined(b, adjoint)
            except LinearSolveError as failure:
                if self._factors is None:  # no strategy is left
                    raise
                self.singular = False
                self._escalate(failure)
                self._factorize(adjoint)

    def _refined(self, b: Array, adjoint: bool) -> Array:
        if b.ndim == 2 and not self.takes_blocks:  # as after an escalation
            return self.space.stack([self._refined(b[:, j], adjoint) for j in range(b.shape[1])])
        if adjoint and not self._adjoint_checked:
            # Some libraries solve with the adjoint by a second factorization, which has to be checked too.
            if self._calibrate(True) > _ACCEPTED_ERROR:
                self._factorize(adjoint=True)
            self._adjoint_checked = True
        x = self._solve_once(b, adjoint)
        for _ in range(self._refinements):
            x += self._solve_once(self._matrix.residual(b, x, adjoint), adjoint)
        return x

    def log_determinant(self) -> complex:
        """Up to a multiple of 2πi, or of πi if that is all that was asked for."""
        pivots = self._factors.pivots()  # type: ignore[union-attr]
        with np.errstate(divide="ignore"):
            own = complex(np.log(np.abs(pivots)).sum(), np.angle(pivots).sum())
        own -= sum(float(np.log(self.space.backend.to_host(scale)).sum()) for scale in self._scales or ())
        return sum(self.space.comm.allgather(own))

    @property
    def takes_blocks(self) -> bool:
        return bool(getattr(self._factors, "takes_blocks", False))

    def release(self) -> None:
        if self._factors is not None:
            self._factors.release()
        self._factors = None
        self._from_single.clear()


class HostFactors:
    """The base of factorizations that run on the host, whatever the backend."""

    takes_blocks = True  # `solve` takes a matrix in Fortran order as well as a vector

    def __init__(self, matrix: RowMatrix) -> None:
        self.backend = matrix.space.backend
        self.factors: Any = None

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        return self.backend.to_device(self.solve_on_host(self.backend.to_host(b), adjoint))

    def solve_on_host(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        return self.factors.solve(b, "H" if adjoint else "N")

    def release(self) -> None:
        self.factors = None
