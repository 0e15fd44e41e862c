"""`DistributedMatrix`, and the intake of every other kind of matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from gpunep.backends import Backend, Communicator
from gpunep.backends.base import host_array
from gpunep.distributed import petsc
from gpunep.distributed.content import Action, LowRank, action_of, own_copy, read, require_same_values
from gpunep.distributed.layout import Layout
from gpunep.errors import ArgumentError, ArgumentTypeError, check_integer
from gpunep.hints import (
    BackendArray,
    Matrix,
    MPIComm,
)


class DistributedMatrix:
    """A square matrix of which each rank holds a contiguous block of rows.

    Make one with `from_local_rows` or `from_local_action`, and use it as the matrix of a term.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> import gpunep
    >>> gpunep.DistributedMatrix.from_local_rows(sp.eye_array(4))
    <DistributedMatrix 4 x 4, here rows range(0, 4)>
    """

    def __init__(self, content: Any, layout: Layout) -> None:
        self._content, self._layout = content, layout

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns of the whole matrix."""
        return self._layout.size, self._layout.size

    @property
    def row_range(self) -> range:
        """The rows of this rank."""
        return range(self._layout.start, self._layout.stop)

    def local_rows(self) -> scipy.sparse.csr_array:
        """Copy this rank's rows to the host.

        Returns
        -------
        scipy.sparse.csr_array
            With global column numbers.

        Raises
        ------
        GpunepError
            If the matrix is matrix-free.

        Examples
        --------
        >>> import scipy.sparse as sp
        >>> import gpunep
        >>> gpunep.DistributedMatrix.from_local_rows(sp.eye_array(4)).local_rows().nnz
        4
        """
        if isinstance(self._content, Action):
            raise ArgumentTypeError("a matrix-free operator has no rows to read")
        return scipy.sparse.csr_array(host_array(self._content), copy=True)

    @classmethod
    def from_local_rows(cls, block: Matrix, comm: MPIComm | None = None) -> DistributedMatrix:
        """Make it from this rank's rows. Collective.

        Parameters
        ----------
        block : sparse matrix, array or linear operator
            With all n columns, and perhaps no rows. The blocks follow each other in the order of the ranks. An operator
            receives the whole vector.
        comm : mpi4py communicator, optional
            By default all ranks.

        Returns
        -------
        DistributedMatrix
            With a copy of the entries.

        Raises
        ------
        GpunepError
            If the blocks do not make a square matrix, or hold NaN or Inf.

        Examples
        --------
        >>> import scipy.sparse as sp
        >>> import gpunep
        >>> gpunep.DistributedMatrix.from_local_rows(sp.eye_array(4)).row_range
        range(0, 4)
        """
        return cls._from_block(block, Communicator.of(comm), "the block of local rows")

    @classmethod
    def from_local_action(
        cls,
        rows: int,
        matvec: Callable[[BackendArray], BackendArray],
        rmatvec: Callable[[BackendArray], BackendArray] | None = None,
        *,
        dtype: npt.DTypeLike = float,
        comm: MPIComm | None = None,
    ) -> DistributedMatrix:
        """Make a matrix-free operator that does its own communication. Collective.

        Parameters
        ----------
        rows : int
            How many rows this rank has.
        matvec : callable
            Maps this rank's entries of a vector, on the backend, to its entries of the product.
        rmatvec : callable, optional
            The same for the adjoint. Left eigenvectors need it.
        dtype : {float, complex}
            Of the entries.
        comm : mpi4py communicator, optional
            By default all ranks.

        Returns
        -------
        DistributedMatrix
            It has no entries to read.

        Examples
        --------
        >>> import gpunep
        >>> gpunep.DistributedMatrix.from_local_action(4, lambda x: 2 * x).shape
        (4, 4)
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
            if isinstance(block := read(block, name), LowRank):
                raise ArgumentTypeError(f"{name} cannot be a LowRank; use LowRank.from_local_rows")
        layout = Layout.from_local(block.shape[0], comm)
        with comm.guard():
            if block.shape[1] != layout.size or not layout.size:
                raise ArgumentError(
                    f"{name} has {block.shape[1]} columns, but the ranks hold {layout.size} rows in all; "
                    "the matrix must be square and not empty, and column numbers global"
                )
            content = action_of(block, "rows") if hasattr(block, "matvec") else own_copy(block, name, layout.start)
        return cls(content, layout)

    def __repr__(self) -> str:
        return f"<DistributedMatrix {self.shape[0]} x {self.shape[1]}, here rows {self.row_range}>"


def _from_petsc(matrix: Any, comm: Communicator, name: str) -> Any:
    """A DistributedMatrix if PETSc's is over several ranks, and otherwise the whole matrix or operator."""
    with comm.guard():
        ranks = petsc.checked_ranks(matrix, name)
        if ranks not in (1, comm.size):
            raise ArgumentError(f"{name} is a PETSc matrix on {ranks} ranks, but the problem has {comm.size}")
    comm.require_same(ranks, f"the number of PETSc's ranks for {name}")
    with comm.guard():
        own = petsc.local_part(matrix, name)
    if ranks == 1:
        return own
    if scipy.sparse.issparse(own):
        return DistributedMatrix._from_block(own, comm, name)
    return DistributedMatrix.from_local_action(own.shape[0], own.matvec, own.rmatvec, dtype=own.dtype, comm=comm)


def distribute(matrix: Any, comm: Communicator, name: str, backend: Backend) -> tuple[DistributedMatrix, bool]:
    """Any kind of matrix as a DistributedMatrix, and whether the caller chose its split."""
    if petsc.is_matrix(matrix):
        matrix = _from_petsc(matrix, comm, name)
    if isinstance(matrix, LowRank) and matrix._layout is not None:
        matrix = DistributedMatrix(matrix, matrix._layout)
    with comm.guard(), backend.allocating(name, "use more ranks"):
        spread = isinstance(matrix, DistributedMatrix)
        if spread and matrix._layout.comm is not comm:
            raise ArgumentError(f"{name} is distributed over another communicator than the problem")
        if not spread:
            content = matrix = read(matrix, name)
            if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
                hint = "; local rows go through DistributedMatrix.from_local_rows" * (comm.size > 1)
                raise ArgumentError(f"{name} must be square and not empty, but has shape {matrix.shape}{hint}")
            if hasattr(matrix, "matvec"):
                content = action_of(matrix, "whole")
            elif not isinstance(matrix, LowRank):
                content = own_copy(matrix, name, backend=backend if comm.size == 1 else None)
    kind = "local rows" if spread else "a whole operator" if isinstance(content, Action) else "a whole matrix"
    shape = None if spread else tuple(map(int, matrix.shape))
    comm.require_all_same({f"the kind of {name}": kind, f"the shape of {name}": shape})
    if spread:
        return matrix, True
    layout = Layout.even(int(matrix.shape[0]), comm)
    if comm.size > 1 and not isinstance(content, Action):
        require_same_values(content, name, comm)
        if not isinstance(content, LowRank):
            content = content[layout.start : layout.stop]
            content = content if hasattr(content, "indptr") else content.copy()  # a view would keep all rows
    return DistributedMatrix(content, layout), False
