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
# A sparse matrix is thin if it has fewer entries a row than this.
THIN = 0.1


class Transport(Protocol):
    """Moves a backend's arrays between ranks."""

    name: str
    fallback: str  # why a better one is not in use, if that failed

    def sum_to_host(self, values: Array) -> np.ndarray:
        """The sum over ranks of a small array, which may be overwritten."""

    def exchange(self, outgoing: Messages, incoming: Messages) -> None:
        """Send and receive parts of two vectors, between neighbours only."""

    def release(self) -> None: ...


def on_device(value: Any) -> bool:
    return any(kind.__module__.startswith("cupy") for kind in type(value).__mro__)


def host_array(value: Any) -> Any:
    """A device's array or sparse matrix on the host; anything else as it is."""
    return (
        value.get() if hasattr(value, "get") and (on_device(value) or on_device(getattr(value, "data", 0))) else value
    )


class Kernel(Protocol):
    """A local matrix, sparse or dense. Vectors may be real or complex, whichever the matrix is."""

    def diagonal(self, offset: int) -> Array: ...

    def apply(self, x: Array) -> Array: ...

    def apply_transpose(self, x: Array) -> Array: ...

    def add_product(self, y: Array, alpha: complex, x: Array) -> None:
        """y += alpha A x, for a contiguous y whose dtype holds the sum."""

    def apply_block(self, x: Array, absolute: bool = False) -> Array:
        """A x or |A| x, for the columns of a matrix x in either order."""

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        """|A| x, or its transpose times x, for a real x."""


class Backend(Protocol):
    name: str
    xp: Any  # numpy or cupy, for elementwise functions
    speed: float  # on long vectors, beside one core of the host; it only decides how often convergence is tested
    short_rows: int  # vectors with up to so many rows on a rank are cheaper in a block than one by one
    free_columns: int  # a tall matrix times so many columns takes about as long as times one

    def describe(self) -> str: ...

    def active(self) -> AbstractContextManager[Any]:
        """Within this block the backend's device is the current one."""

    def transport(self, comm: Communicator) -> Transport: ...

    def allocating(self, what: str, remedy: str) -> AbstractContextManager[None]:
        """Name what ran out of memory, and what to change."""

    def free_memory(self) -> float:
        """In bytes."""

    def to_device(self, values: Array) -> Array:
        """A host or device array on the backend. It may share memory with the argument."""

    def to_host(self, values: Array) -> np.ndarray: ...

    def random(self, seed: tuple[int, ...], start: int, count: int) -> Array:
        """So many entries in (−1, 1), from this place on, of the endless vector that belongs to the seed."""

    def sparse(self, values: Array, columns: Array, starts: Array, shape: tuple[int, int]) -> Kernel:
        """The matrix with these canonical CSR arrays, which are on the backend."""

    def dense(self, matrix: Array) -> Kernel:
        """For a matrix on the backend, in either order."""

    def product(self, a: Array, c: np.ndarray, out: Array = None) -> Array:
        """a c, for a tall a and a small host matrix c of the same dtype."""

    def replace_last(self, a: Array, last: np.ndarray, c: np.ndarray, out: Array) -> None:
        """In one pass: put a `last` in place of as many last columns of a, and then a c in `out`."""

    def adjoint_product(self, a: Array, b: Array) -> Array:
        """aᴴ b over this rank's rows, for two matrices of one dtype."""

    def column_dots(self, a: Array, b: Array) -> Array:
        """The diagonal of aᴴ b over this rank's rows, as a complex vector."""

    def extremes(self, *blocks: tuple[Array, Array | float | None]) -> list[np.ndarray]:
        """For each block that has rows, on the host: a row with the least and one with the largest of each column.

        With a yardstick, which is a number or has one for each row, they are those of the moduli over it. NaN spreads.
        """

    def scaled(self, x: Array, alpha: float, weights: Array | float, dtype: np.dtype) -> Array:
        """alpha weights x, entry by entry, in a dtype that may have single precision."""

    def project(self, a: Array, c: np.ndarray) -> Array:
        """Subtract from the last column of a the others times c, and return aᴴ times that column."""

    def rotate(self, a: Array, c: np.ndarray) -> None:
        """Overwrite the leading columns of a with a c, with no temporary as large as they are."""

    def truncate(self, storage: Array, rows: int) -> Array:
        """The leading rows of a C-ordered array that has no views left; the rest is freed."""

    def add_scaled(self, y: Array, alpha: complex, x: Array, weights: Array | complex = 1.0) -> None:
        """y += alpha weights x, entry by entry. For a block, the weights are a row."""

    def add_scaled_at(self, y: Array, places: Array, alpha: complex, x: Array) -> None:
        """y[places] += alpha x, for places that are distinct."""

    def scale_entries(self, values: Array, columns: Array, starts: Array, left: Array, right: Array) -> None:
        """Overwrite the values of a CSR matrix A with those of diag(left) A diag(right)."""

    def triangular_factors(self, factors: Any) -> Any:
        """SciPy's SuperLU object as one whose `solve(b, trans)` takes the backend's vectors."""
