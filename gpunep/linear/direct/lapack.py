"""LAPACK's dense and banded factorizations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from gpunep.errors import SingularMatrixError
from gpunep.linear.direct.checked import Checked, HostFactors, Strategy
from gpunep.linear.matrix import RowMatrix, ShiftedMatrix
from gpunep.linear.protocol import LinearSolver

_MOST_SIGN_CHANGES = 200


def _routine(name: str, dtype: np.dtype) -> Any:
    return get_lapack_funcs(name, dtype=dtype)


def _factors(result: tuple[Any, ...]) -> tuple[Any, ...]:
    if result[-1] > 0:
        raise SingularMatrixError("T(σ) is singular")
    return result[:-1]


def signed_pivots(diagonal: np.ndarray, interchanges: np.ndarray) -> np.ndarray:
    """Row i was interchanged with the row `interchanges[i]`, which changes the sign unless that is i."""
    return np.where(interchanges == np.arange(len(diagonal)), diagonal, -diagonal)


class _DenseFactors(HostFactors):
    def factorize(self, matrix: RowMatrix) -> None:
        with self.backend.allocating(f"a dense matrix of order {matrix.shape[0]}", "use a sparse linear solver"):
            dense = self.backend.to_host(matrix.pattern.dense(matrix.values()))
        self.factors = _factors(_routine("getrf", matrix.dtype)(dense, overwrite_a=True))

    def solve_on_host(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        return _routine("getrs", b.dtype)(*self.factors, b, trans=2 * adjoint)[0]

    def pivots(self) -> np.ndarray:
        return signed_pivots(self.factors[0].diagonal(), self.factors[1])


def _strategy(name: str, factors: Any) -> Strategy:
    return Strategy(name, factors, orders="never", pivots="signed")


class _OfDiagonals(HostFactors):
    def _diagonals(self, matrix: RowMatrix, offsets: Sequence[int]) -> list[np.ndarray]:
        return [self.backend.to_host(diagonal) for diagonal in matrix.diagonals(offsets)]


class _BandedFactors(_OfDiagonals):
    def __init__(self, lower: int, upper: int, matrix: RowMatrix) -> None:
        super().__init__(matrix)
        self.lower, self.upper = lower, upper

    def factorize(self, matrix: RowMatrix) -> None:
        n, lower, upper = matrix.shape[0], self.lower, self.upper
        self.factors = None
        with self.backend.allocating(f"a band of width {lower + upper + 1}", "use a sparse linear solver"):
            band = np.zeros((2 * lower + upper + 1, n), matrix.dtype, order="F")
        offsets = range(-lower, upper + 1)
        for offset, diagonal in zip(offsets, self._diagonals(matrix, offsets), strict=True):
            band[lower + upper - offset, max(0, offset) : n + min(0, offset)] = diagonal
        self.factors = _factors(_routine("gbtrf", matrix.dtype)(band, lower, upper, overwrite_ab=True))

    def solve_on_host(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        band, pivots = self.factors
        return _routine("gbtrs", b.dtype)(band, self.lower, self.upper, b, pivots, trans=2 * adjoint)[0]

    def pivots(self) -> np.ndarray:
        return signed_pivots(self.factors[0][self.lower + self.upper], self.factors[1])


class _TridiagonalFactors(_OfDiagonals):
    def factorize(self, matrix: RowMatrix) -> None:
        self.factors = None
        overwrite = {"overwrite_dl": True, "overwrite_d": True, "overwrite_du": True}
        self.factors = _factors(_routine("gttrf", matrix.dtype)(*self._diagonals(matrix, (-1, 0, 1)), **overwrite))

    def solve_on_host(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        return _routine("gttrs", b.dtype)(*self.factors, b, trans="C" if adjoint else "N")[0]

    def pivots(self) -> np.ndarray:
        # Unlike its others, SciPy's wrapper of this routine counts rows from one.
        return signed_pivots(self.factors[1], self.factors[-1] - 1)


def _unpivoted_factors(d: np.ndarray, e: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """LDLᵀ of a real symmetric tridiagonal matrix, in place, if it is nearly definite and stays small.

    `pttrf` stops at each pivot that is not positive; that one step is taken here, and it goes on.
    """
    sign = 1.0 if d.sum() >= 0 else -1.0
    d *= sign
    e *= sign
    start = 0
    for _ in range(_MOST_SIGN_CHANGES):
        rest = len(d) - start > 1
        info = _routine("pttrf", d.dtype)(d[start:], e[start:], overwrite_d=True, overwrite_e=True)[2] if rest else 0
        if info == 0 or start + info == len(d):
            d *= sign
            return (d, e) if d[-1] and max(e.max(), -e.min()) < 1e3 else None
        start += info
        if not d[start - 1]:
            return None
        multiplier = e[start - 1] / d[start - 1]
        d[start] -= multiplier * e[start - 1]
        e[start - 1] = multiplier
    return None


class _SymmetricTridiagonalFactors(_TridiagonalFactors):
    """Without pivoting, the factors take half the memory and a solve less than half the time."""

    def factorize(self, matrix: RowMatrix) -> None:
        self.factors = None
        self.factors = _unpivoted_factors(*self._diagonals(matrix, (0, 1)))
        if self.factors is None:
            super().factorize(matrix)

    def solve_on_host(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        if len(self.factors) > 2:
            return super().solve_on_host(b, adjoint)
        return _routine("pttrs", b.dtype)(*self.factors, b)[0]

    def pivots(self) -> np.ndarray:
        return super().pivots() if len(self.factors) > 2 else self.factors[0]


@dataclass(frozen=True)
class Dense(LinearSolver):
    """LAPACK's LU with partial pivoting on the host. On several ranks it gathers the matrix to one.

    Examples
    --------
    >>> import gpunep
    >>> solver = gpunep.linear.Dense()
    >>> len(gpunep.solve(gpunep.gallery.delay(12, dim=2), nev=2, linear_solver=solver))
    2
    """

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        return Checked(matrix, [_strategy("dense", _DenseFactors)])


@dataclass(frozen=True)
class Banded(LinearSolver):
    """LAPACK's banded and tridiagonal solvers on the host. On several ranks it gathers the matrix to one.

    Examples
    --------
    >>> import gpunep
    >>> solver = gpunep.linear.Banded()
    >>> len(gpunep.solve(gpunep.gallery.delay(12, dim=2), nev=2, linear_solver=solver))
    2
    """

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        lower, upper, _ = matrix.band
        if max(lower, upper) > 1 or matrix.shape[0] < 3:
            return Checked(matrix, [_strategy("banded", partial(_BandedFactors, lower, upper))])
        strategies = [_strategy("banded", _TridiagonalFactors)]
        if matrix.dtype.kind == "f" and matrix.symmetric:
            strategies.insert(0, _strategy("banded", _SymmetricTridiagonalFactors))
        return Checked(matrix, strategies)
