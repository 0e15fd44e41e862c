"""T(σ) = S + U Wᵀ by any solver for the sparse part S, and the formula of Sherman, Morrison and Woodbury.

    T⁻¹ = (I − Z Wᵀ) S⁻¹,   where   Z = S⁻¹U (I + Wᵀ S⁻¹U)⁻¹.

A singular S is pinned: entries are added where its null vectors are largest, and taken away again as further
columns of U and W. As T is regular, S has at most as many null vectors as U has columns.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from gpunep.backends import Array
from gpunep.distributed import rows as host
from gpunep.distributed.space import conjugate
from gpunep.errors import SingularMatrixError
from gpunep.linear.direct.checked import Checked, Strategy
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.linear.protocol import LinearSolver
from gpunep.terms.base import Term
from gpunep.terms.low_rank import JoinedLowRank, LowRankTerm, joined
from gpunep.terms.stored import DiagonalTerm, from_rows

# The diagonal that makes a singular S regular while its null vectors are sought, relative to the rows of T.
_LIFT = 1e-12


class _Factors:
    def __init__(self, solver: LinearSolver, always_pin: bool, matrix: Any) -> None:
        self._solver, self._always_pin, self.space = solver, always_pin, matrix.space
        self._needs = matrix.needs
        self._inner: Any = None
        self._analysed: ShiftedMatrix | None = None
        self.name = type(solver).__name__

    def _factorize_sparse(self, terms: list[Term], coefficients: list[Any]) -> None:
        sparse = ShiftedMatrix(TermSet(terms, self.space), coefficients)
        sparse = sparse.as_complex() if self._dtype.kind == "c" else sparse
        sparse.needs = self._needs
        if self._analysed is None or not self._analysed.shares_analysis(sparse):
            self.release()
            self._inner, self._analysed = self._solver.analyse(sparse), sparse
        self._inner.factorize(sparse)
        self.name = getattr(self._inner, "name", self.name)

    def _solve_sparse(self, b: Array, adjoint: bool) -> Array:
        if b.ndim == 1 or getattr(self._inner, "takes_blocks", False):
            return self._inner.solve(b.astype(self._dtype, copy=False), adjoint)
        return self.space.stack([self._solve_sparse(b[:, j], adjoint) for j in range(b.shape[1])])

    def _joined(self) -> tuple[JoinedLowRank, np.ndarray]:
        """Also the coefficient of each column."""
        return self._factors, np.array([c for c, _ in self._parts])[self._factors.owners]

    def _columns(self, adjoint: bool) -> Array:
        """U, or the conjugate of W."""
        factors, c = self._joined()
        block = self.space.zeros(self._dtype, len(c))
        for j, weights in enumerate(np.diag(np.ones(len(c)) if adjoint else c)):
            factors.add_columns(block[:, j], weights, int(adjoint))
        return conjugate(block) if adjoint else block

    def _coordinates(self, x: Array, adjoint: bool) -> np.ndarray:
        """Wᵀx, or Uᴴx."""
        factors, c = self._joined()
        return (c * factors.coordinates(conjugate(x), 0)).conj() if adjoint else factors.coordinates(x, 1)

    def _largest_rows(self, block: Array) -> np.ndarray:
        """As many rows as the block has columns, which are as far from dependent as can be."""

        def pivots(rows: np.ndarray) -> np.ndarray:
            return (
                scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1][: rows.shape[1]] if len(rows) else np.zeros(0, int)
            )

        rows, comm = self.space.backend.to_host(block), self.space.comm
        own = pivots(rows)
        numbers, best = map(
            np.concatenate, zip(*comm.allgather((own + self.space.layout.start, rows[own])), strict=True)
        )
        return comm.decide(lambda: numbers[pivots(best)])

    def _pin(self, matrix: ShiftedMatrix, sparse: ShiftedMatrix) -> None:
        space, sums = self.space, matrix.row_sums()
        lift = DiagonalTerm(_LIFT * sums * (2 + space.random(6)), space)
        self._factorize_sparse([*sparse.terms, lift], [*sparse.coefficients, 1])
        columns = self._largest_rows(self._solve_sparse(self._columns(False), False))
        rows = (
            columns
            if sparse.symmetric and matrix.symmetric
            else self._largest_rows(self._solve_sparse(self._columns(True), True))
        )
        size, count = (space.size, len(rows)), np.arange(len(rows))
        left, right = (scipy.sparse.csr_array((np.ones(len(rows)), (i, count)), size) for i in (rows, columns))
        own = slice(space.layout.start, space.layout.stop)
        # The weights are in no simple ratio to the entries, which they might otherwise cancel.
        left = host.canonical(scipy.sparse.diags_array(0.7390851 * space.backend.to_host(sums)) @ left[own])
        pins = from_rows(host.canonical(left @ right.T), space)
        self._factorize_sparse([*sparse.terms, pins], [*sparse.coefficients, 1])
        self._parts.append((-1, LowRankTerm(left, right[own], space)))
        self._factors = JoinedLowRank([term for _, term in self._parts])

    def factorize(self, matrix: ShiftedMatrix) -> None:
        self._dtype, sparse = matrix.dtype, matrix.only(lambda term: term.assembled)
        self._parts = matrix.low_rank
        self._factors = joined([term for _, term in self._parts])
        self._corrections: dict[bool, Array] = {}  # Z, for T and for its adjoint
        try:
            if singular := self._always_pin or not sparse.terms:
                return self._pin(matrix, sparse)
            self._factorize_sparse(sparse.terms, sparse.coefficients)
            singular = getattr(self._inner, "singular", False)
        except SingularMatrixError:
            if singular:
                raise
            singular = True
        if singular:
            self._pin(matrix, sparse)

    def _correction(self, adjoint: bool) -> Array:
        if adjoint not in self._corrections:
            solved = self._solve_sparse(self._columns(adjoint), adjoint)
            small = np.array([self._coordinates(solved[:, j], adjoint) for j in range(solved.shape[1])]).T
            self._capacitance = np.eye(len(small)) + small
            try:
                inverse = self.space.comm.decide(lambda: np.linalg.inv(self._capacitance))
            except np.linalg.LinAlgError as error:
                raise SingularMatrixError("T(σ) is singular") from error
            self._corrections[adjoint] = self.space.combine(solved, inverse)
        return self._corrections[adjoint]

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        x = self._solve_sparse(b, adjoint)
        x -= self.space.combine(self._correction(adjoint), self._coordinates(x, adjoint))
        return x

    def pivots(self) -> np.ndarray:
        """Numbers whose product over all ranks is det T = det S det(I + WᵀS⁻¹U), each within range."""
        sign, size = np.linalg.slogdet(self._capacitance)
        total = self._inner.log_determinant() + complex(size, np.angle(sign))
        count = 1 + int(abs(total.real) / 100)
        return np.full(count * (self.space.comm.rank == 0), np.exp(total / count))

    def release(self) -> None:
        if self._inner is not None:
            self._inner.release()
        self._inner = self._analysed = None


def with_low_rank(solver: LinearSolver, matrix: ShiftedMatrix) -> Checked:
    """The formula loses digits where S is nearly singular. Refinement mends that, or else the pins do."""
    return Checked(
        matrix,
        [
            Strategy(
                "with a low-rank update",
                partial(_Factors, solver, pin),
                True,
                "never",
                takes_terms=True,
                may_cancel=True,
                pivots="signed",
            )
            for pin in (False, True)
        ],
    )
