"""What a linear solver, or a preconditioner, has to offer."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from gpunep.hints import (
    BackendArray,
)

# The `best_block` of a solver on a device, where a call should be bound by latency; that is unmeasured. Counted on a
# CPU, three starts on gun take 20 calls in place of 33, and there the further right-hand sides cost more than that.
BLOCK = 3


class Factorization(Protocol):
    """What a linear solver keeps for one sparsity pattern and one dtype. Every rank makes every call.

    If it has a true attribute ``takes_blocks``, the right-hand side may also be a matrix.

    Examples
    --------
    >>> import numpy as np
    >>> class Inverse:
    ...     def factorize(self, matrix):
    ...         self.inverse = np.linalg.inv(matrix.local_rows().toarray())
    ...     def solve(self, b, adjoint=False):
    ...         return (self.inverse.conj().T if adjoint else self.inverse) @ b
    ...     def release(self):
    ...         self.inverse = None
    """

    def factorize(self, matrix: Any) -> None:
        """Take the values of a matrix with the pattern that was analysed.

        Parameters
        ----------
        matrix : matrix
            T(σ), as `LinearSolver.analyse` describes it.
        """

    def solve(self, b: BackendArray, adjoint: bool = False) -> BackendArray:
        """Solve with the matrix that was factorized last.

        Parameters
        ----------
        b : array
            This rank's rows, on the backend, in the matrix's dtype.
        adjoint : bool
            Whether to solve with the conjugate transpose.

        Returns
        -------
        array
            A new vector, of the same kind as `b`.
        """

    def release(self) -> None:
        """Free handles and memory now."""


class LinearSolver(Protocol):
    """The protocol of a linear solver or a preconditioner: a choice of algorithm and options, which holds no factors.

    Examples
    --------
    >>> import gpunep
    >>> class Counting:
    ...     patterns = 0
    ...     def analyse(self, matrix):
    ...         self.patterns += 1
    ...         return gpunep.linear.SuperLU().analyse(matrix)
    >>> solver = Counting()
    >>> result = gpunep.solve(gpunep.gallery.delay(50, backend="cpu"), linear_solver=solver)
    >>> solver.patterns
    1
    """

    def analyse(self, matrix: Any) -> Factorization:
        """Prepare to factorize matrices with the pattern and the dtype of this one. Collective.

        Parameters
        ----------
        matrix : matrix
            T(σ), with ``shape``, ``dtype``, ``symmetric``, ``hermitian``, ``row_range``, ``apply(x, adjoint=False)``
            and, unless it is matrix-free, ``local_rows()``.

        Returns
        -------
        Factorization
            A new object for each call.
        """


def solve_any_dtype(factors: Factorization, dtype: np.dtype, b: Any, adjoint: bool) -> Any:
    """Real factors take the two parts of a complex vector in turn."""
    if dtype.kind == "f" and b.dtype.kind == "c":
        return factors.solve(b.real.copy("F"), adjoint) + 1j * factors.solve(b.imag.copy("F"), adjoint)
    return factors.solve(b.astype(dtype, copy=False), adjoint)
