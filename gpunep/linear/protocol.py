"""What a linear solver, or a preconditioner, has to offer."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

# The `best_block` of a solver on a device, where a call should be bound by latency; that is unmeasured. Counted on a
# CPU, three starts on gun take 20 calls in place of 33, and there the further right-hand sides cost more than that.
BLOCK = 3


class Factorization(Protocol):
    """The state for one sparsity pattern and one dtype. Every rank makes every call.

    If it has a true attribute `takes_blocks`, b may also be a matrix with a right-hand side in each column.
    """

    def factorize(self, matrix: Any) -> None:
        """Take the values of a matrix with the pattern that was analysed."""

    def solve(self, b: Any, adjoint: bool = False) -> Any:
        """A new vector T⁻¹b, or T⁻ᴴb. b is this rank's rows, on the backend, in the matrix's dtype."""

    def release(self) -> None:
        """Free handles and memory now."""


class LinearSolver(Protocol):
    """An immutable choice of algorithm and options.

    The matrix has `shape`, `dtype`, `symmetric`, `hermitian`, `row_range`, `apply(x, adjoint=False)`
    and, unless it is matrix-free, `local_rows()`.
    """

    def analyse(self, matrix: Any) -> Factorization: ...


def solve_any_dtype(factors: Factorization, dtype: np.dtype, b: Any, adjoint: bool) -> Any:
    """Real factors take the two parts of a complex vector in turn."""
    if dtype.kind == "f" and b.dtype.kind == "c":
        return factors.solve(b.real.copy("F"), adjoint) + 1j * factors.solve(b.imag.copy("F"), adjoint)
    return factors.solve(b.astype(dtype, copy=False), adjoint)
