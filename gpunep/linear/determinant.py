"""log det T(z), from the pivots of a direct solver."""

from __future__ import annotations

import numpy as np

from gpunep.backends.meter import count, phase
from gpunep.errors import SingularMatrixError
from gpunep.linear.direct.checked import Checked
from gpunep.linear.direct.choice import LARGEST_IN_SUPERLU, Direct
from gpunep.linear.direct.superlu import SuperLU
from gpunep.linear.matrix import Needs, ShiftedMatrix
from gpunep.linear.protocol import LinearSolver
from gpunep.linear.selection import analyse


class Determinants:
    """The determinants to the `power` 1 or 2: PARDISO and cuDSS do not tell how often they interchange rows.

    `like` is a matrix with the structure of those to come.
    """

    def __init__(self, solver: LinearSolver, like: ShiftedMatrix) -> None:
        self._solver = solver if getattr(solver, "_gives_pivots", False) else Direct()
        large = like.space.backend.name == "cuda" or like.space.size > LARGEST_IN_SUPERLU
        self.power = 2 if large and not like.symmetric and not isinstance(solver, SuperLU) else 1
        self._factors: Checked | None = None
        self._analysed = like

    def logarithm(self, matrix: ShiftedMatrix) -> complex:
        """Up to a multiple of 2πi. Its real part is −∞ for a singular matrix."""
        count("factorizations")
        count("factorizations for determinants")
        if self._factors is None or not self._analysed.shares_analysis(matrix):
            self.release()
            matrix.needs = Needs(double=True, determinant="signed" if self.power == 1 else "unsigned")
            factors = analyse(self._solver, matrix)
            assert isinstance(factors, Checked)
            self._factors = factors
            self._analysed = matrix
        with phase("factorize"):
            try:
                self._factors.factorize(matrix)
            except SingularMatrixError:
                return complex(-np.inf)
            return self.power * self._factors.log_determinant()

    def release(self) -> None:
        if self._factors is not None:
            self._factors.release()
        self._factors = None
