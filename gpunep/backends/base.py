"""What a backend offers. Solver code uses this and the arithmetic operators of its arrays."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from gpunep.backends.communicator import Communicator

# A NumPy or a CuPy array of float64 or complex128. Matrices are in Fortran order.
Array = Any
# A buffer, its rank-by-rank parts as (peer, start, stop).
Messages = tuple[Array, list[tuple[int, int, int]]]


class Transport(Protocol):
    """Moves a backend's arrays between ranks."""

    name: str

    def sum_to_host(self, values: Array) -> np.ndarray:
        """The sum over ranks of a small array, which may be overwritten."""

    def exchange(self, outgoing: Messages, incoming: Messages) -> None:
        """Send and receive parts of two vectors, between neighbours only."""

    def release(self) -> None: ...


class SparseKernel(Protocol):
    """A local sparse matrix. Vectors may be real or complex, whichever the matrix is."""

    def apply(self, x: Array) -> Array: ...

    def apply_transpose(self, x: Array) -> Array: ...


class Backend(Protocol):
    name: str
    xp: Any  # numpy or cupy, for elementwise functions

    def describe(self) -> str: ...

    def transport(self, comm: Communicator) -> Transport: ...

    def allocating(self, what: str, remedy: str) -> AbstractContextManager[None]:
        """Name what ran out of memory, and what to change."""

    def to_device(self, values: np.ndarray) -> Array:
        """The array on the backend. It may share memory with the argument."""

    def to_host(self, values: Array) -> np.ndarray: ...

    def sparse(self, matrix: Any) -> SparseKernel:
        """A SciPy CSR matrix in canonical form, on the backend."""

    def product(self, a: Array, c: np.ndarray, out: Array = None) -> Array:
        """a c, for a tall a and a small host matrix c of the same dtype."""

    def adjoint_product(self, a: Array, b: Array) -> Array:
        """aᴴ b over this rank's rows, for two matrices of one dtype."""

    def project(self, a: Array, c: np.ndarray) -> Array:
        """Subtract from the last column of a the others times c, and return aᴴ times that column."""

    def rotate(self, a: Array, c: np.ndarray) -> None:
        """Overwrite the leading columns of a with a c, with no temporary as large as they are."""

    def truncate(self, storage: Array, rows: int) -> Array:
        """The leading rows of a C-ordered array that has no views left; the rest is freed."""

    def add_scaled(self, y: Array, alpha: complex, x: Array) -> None:
        """y += alpha x."""

    def triangular_factors(self, factors: Any) -> Any:
        """SciPy's SuperLU object as one whose `solve(b, trans)` takes the backend's vectors."""
