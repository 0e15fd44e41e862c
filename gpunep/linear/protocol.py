"""What a linear solver, or a preconditioner, has to offer."""

from __future__ import annotations

from typing import Any, Protocol


class Factorization(Protocol):
    """The state for one sparsity pattern and one dtype. Every rank makes every call."""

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
