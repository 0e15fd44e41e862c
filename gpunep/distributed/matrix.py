"""`DistributedMatrix`, and the intake of every other kind of matrix."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Communicator
from gpunep.distributed.layout import Layout
from gpunep.errors import ArgumentError, ArgumentTypeError, NotFiniteError, check_integer


@dataclass(frozen=True)
class Action:
    """A matrix that is known only by its products."""

    matvec: Callable[[Any], Any]
    rmatvec: Callable[[Any], Any] | None
    dtype: np.dtype
    reach: str  # "whole": all entries in and out; "rows": all in, this rank's out; "local": this rank's in and out
    on_host: bool


def _on_device(value: Any) -> bool:
    return any(kind.__module__.startswith("cupy") for kind in type(value).__mro__)


def host_array(value: Any) -> Any:
    """A CuPy array or sparse matrix on the host; anything else as it is."""
    return value.get() if _on_device(value) and hasattr(value, "get") else value


def _read(matrix: Any, name: str) -> Any:
    """The matrix as a SciPy sparse matrix, a NumPy array or a linear operator."""
    matrix = host_array(matrix)
    if not (scipy.sparse.issparse(matrix) or hasattr(matrix, "matvec")):
        given = type(matrix).__name__
        try:
            matrix = np.asarray(matrix)
        except ValueError:
            raise ArgumentTypeError(f"{name} has rows of unequal length") from None
        if matrix.dtype.kind not in "biufc":
            raise ArgumentTypeError(f"{name} must be a sparse or dense matrix of numbers or an operator, not {given}")
    if len(getattr(matrix, "shape", ())) != 2:
        raise ArgumentError(f"{name} must have two dimensions, not shape {getattr(matrix, 'shape', ())}")
    return matrix


def _action(operator: Any, reach: str) -> Action:
    dtype = np.result_type(getattr(operator, "dtype", None) or complex, float)
    return Action(operator.matvec, getattr(operator, "rmatvec", None), dtype, reach, not _on_device(operator))


def _own_copy(matrix: Any, name: str, first_row: int = 0) -> Any:
    """A canonical double-precision CSR copy, checked for NaN and Inf."""
    # Promotion comes first: duplicates that are summed as small integers could overflow.
    dtype = complex if matrix.dtype.kind == "c" else float
    shares = getattr(matrix, "format", "") == "csr" and matrix.dtype == dtype
    if getattr(matrix, "format", "") == "coo":
        matrix = scipy.sparse.coo_array((matrix.data.astype(dtype), (matrix.row, matrix.col)), matrix.shape)
    rows = scipy.sparse.csr_array(matrix.astype(dtype, copy=False), copy=shares)
    if rows.nnz and not 0 <= rows.indices.min() <= rows.indices.max() < rows.shape[1]:
        raise ArgumentError(f"{name} has column numbers outside 0 to {rows.shape[1] - 1}")
    rows.sum_duplicates()
    if not np.isfinite(rows.data).all():
        entry = int(np.argmin(np.isfinite(rows.data)))
        row = first_row + np.searchsorted(rows.indptr, entry, "right") - 1
        raise NotFiniteError(f"{name} holds NaN or Inf, first in row {row}, column {rows.indices[entry]}")
    return rows


def _fingerprint(rows: Any) -> str:
    """Equal for matrices that agree to rounding, as those assembled on different CPUs do."""
    pattern = zlib.crc32(rows.indices.astype(np.int64), zlib.crc32(rows.indptr.astype(np.int64)))
    return f"shape {rows.shape} and {rows.nnz} entries (pattern {pattern:08x})"


def _require_same_values(rows: Any, name: str, comm: Communicator) -> None:
    comm.require_same(_fingerprint(rows), f"{name}, unless it is a DistributedMatrix,")
    probe = np.random.default_rng(0).uniform(1, 2, rows.shape[1])
    mine = rows @ probe
    if comm.any((np.abs(mine - comm.agree(mine)) > 1e-14 * (abs(rows) @ probe)).any()):
        raise ArgumentError(
            f"{name} differs between ranks; a plain matrix must be the whole matrix, the same on every "
            "rank, and local rows go through DistributedMatrix.from_local_rows"
        )


class DistributedMatrix:
    """A square matrix of which each rank holds a contiguous block of rows."""

    def __init__(self, content: Any, layout: Layout) -> None:
        self._content, self._layout = content, layout

    @property
    def shape(self) -> tuple[int, int]:
        return self._layout.size, self._layout.size

    @property
    def row_range(self) -> range:
        """The rows of this rank."""
        return range(self._layout.start, self._layout.stop)

    def local_rows(self) -> Any:
        """A copy of this rank's rows, as a SciPy CSR array."""
        if isinstance(self._content, Action):
            raise ArgumentTypeError("a matrix-free operator has no rows to read")
        return self._content.copy()

    @classmethod
    def from_local_rows(cls, block: Any, comm: Any = None) -> DistributedMatrix:
        """From this rank's rows, with global column numbers. Blocks follow each other in rank order."""
        return cls._from_block(block, Communicator.of(comm), "the block of local rows")

    @classmethod
    def from_local_action(
        cls,
        rows: int,
        matvec: Callable[[Any], Any],
        rmatvec: Callable[[Any], Any] | None = None,
        *,
        dtype: Any = float,
        comm: Any = None,
    ) -> DistributedMatrix:
        """A matrix-free operator that does its own communication.

        `matvec` and `rmatvec` (the adjoint) map this rank's `rows` entries of a vector, on the backend,
        to this rank's entries of the product.
        """
        group = Communicator.of(comm)
        with group.guard():
            check_integer("rows", rows, 0)
            if not callable(matvec) or not (rmatvec is None or callable(rmatvec)):
                raise ArgumentTypeError("matvec and rmatvec must be callable")
        action = Action(matvec, rmatvec, np.result_type(dtype, float), "local", False)
        return cls(action, Layout.from_local(rows, group))

    @classmethod
    def _from_block(cls, block: Any, comm: Communicator, name: str) -> DistributedMatrix:
        with comm.guard():
            block = _read(block, name)
        layout = Layout.from_local(block.shape[0], comm)
        with comm.guard():
            if block.shape[1] != layout.size or not layout.size:
                raise ArgumentError(
                    f"{name} has {block.shape[1]} columns, but the ranks hold {layout.size} rows in all; "
                    "the matrix must be square and not empty, and column numbers global"
                )
            content = _action(block, "rows") if hasattr(block, "matvec") else _own_copy(block, name, layout.start)
        return cls(content, layout)

    def __repr__(self) -> str:
        return f"<DistributedMatrix {self.shape[0]} x {self.shape[1]}, here rows {self.row_range}>"


def petsc_rows(matrix: Any) -> Any:
    """This rank's rows of an assembled petsc4py matrix."""
    indptr, indices, values = matrix.getValuesCSR()
    return scipy.sparse.csr_array((values, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))


def distribute(matrix: Any, comm: Communicator, name: str) -> tuple[DistributedMatrix, bool]:
    """Any kind of matrix as a DistributedMatrix, and whether the caller chose its split."""
    with comm.guard():
        spread = isinstance(matrix, DistributedMatrix)
        if spread and matrix._layout.comm is not comm:
            raise ArgumentError(f"{name} is distributed over another communicator than the problem")
        if hasattr(matrix, "getValuesCSR"):
            if not matrix.isAssembled():
                raise ArgumentError(f"{name} is a PETSc matrix that has not been assembled")
            spread, matrix = matrix.getComm().getSize() > 1, petsc_rows(matrix)
        if not spread:
            matrix = _read(matrix, name)
            if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
                hint = "; local rows go through DistributedMatrix.from_local_rows" * (comm.size > 1)
                raise ArgumentError(f"{name} must be square and not empty, but has shape {matrix.shape}{hint}")
            content = _action(matrix, "whole") if hasattr(matrix, "matvec") else _own_copy(matrix, name)
    kind = "local rows" if spread else "a whole operator" if isinstance(content, Action) else "a whole matrix"
    comm.require_same(kind, f"the kind of {name}")
    if spread:
        given = isinstance(matrix, DistributedMatrix)
        return matrix if given else DistributedMatrix._from_block(matrix, comm, name), True
    comm.require_same(tuple(map(int, matrix.shape)), f"the shape of {name}")
    layout = Layout.even(int(matrix.shape[0]), comm)
    if comm.size > 1 and not isinstance(content, Action):
        _require_same_values(content, name, comm)
        content = content[layout.start : layout.stop]
    return DistributedMatrix(content, layout), False
