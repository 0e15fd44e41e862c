"""Matrices of petsc4py. Asking one that stores no rows for its rows would crash the process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.errors import ArgumentError

_TRANSPOSES = {"transpose": "transpose", "hermitiantranspose": "hermitianTranspose"}


@dataclass(frozen=True, kw_only=True)
class _Operator:
    shape: tuple[int, int]
    dtype: np.dtype
    matvec: Callable[[Any], np.ndarray]
    rmatvec: Callable[[Any], np.ndarray] | None


def is_matrix(value: Any) -> bool:
    return hasattr(value, "getValuesCSR")


def checked_ranks(matrix: Any, name: str) -> int:
    if not matrix.handle or not matrix.getType() or not matrix.isAssembled():
        raise ArgumentError(f"{name} is a PETSc matrix that has not been assembled")
    return int(matrix.getComm().getSize())


def _as_aij(matrix: Any) -> Any:
    """The matrix itself or a new one with all its rows stored, or None if only its products are known."""
    from petsc4py import PETSc

    kind = matrix.getType()
    if kind in ("seqaij", "mpiaij"):
        return matrix
    if kind == "nest":
        rows, columns = matrix.getNestSize()
        given = [[matrix.getNestSubMatrix(i, j) for j in range(columns)] for i in range(rows)]
        blocks = [[_as_aij(block) if block.handle else None for block in row] for row in given]
        if sum(bool(block.handle) for row in given for block in row) > sum(
            b is not None for row in blocks for b in row
        ):
            return None
        matrix = PETSc.Mat().createNest(blocks, *matrix.getNestISs(), comm=matrix.getComm())
    elif not (
        kind in _TRANSPOSES or any(word in kind for word in ("aij", "dense", "sell", "diagonal")) or kind == "is"
    ):
        return None
    try:
        return matrix.convert("aij", PETSc.Mat())
    except PETSc.Error:
        return None


def _operator(matrix: Any, name: str) -> Any:
    """From this rank's entries of a vector to its entries of the product."""
    from petsc4py import PETSc

    rows, columns = matrix.getLocalSize()
    if rows != columns and matrix.getComm().getSize() > 1:
        raise ArgumentError(f"{name} is a PETSc operator whose rows and columns are split differently")
    right, left = matrix.createVecs()

    def product(x: Any, adjoint: bool = False) -> np.ndarray:
        given, image = (left, right) if adjoint else (right, left)
        given.setArray(np.ravel(x.get() if hasattr(x, "get") else x))
        (matrix.multHermitian if adjoint else matrix.mult)(given, image)
        return np.array(image.getArray(readonly=True))

    try:
        product(np.zeros(rows), adjoint=True)
        adjoint = lambda x: product(x, adjoint=True)  # noqa: E731
    except (PETSc.Error, AttributeError, NotImplementedError):
        adjoint = None
        right, left = matrix.createVecs()  # PETSc leaves them locked after an error
    return _Operator(shape=(rows, columns), dtype=np.dtype(PETSc.ScalarType), matvec=product, rmatvec=adjoint)


def local_part(matrix: Any, name: str) -> Any:
    """This rank's rows as a SciPy CSR array or, for a shell, a linear operator on its entries."""
    stored = _as_aij(matrix)
    if stored is None:
        return _operator(matrix, name)
    indptr, indices, values = stored.getValuesCSR()
    return scipy.sparse.csr_array((values, indices, indptr), shape=(len(indptr) - 1, stored.getSize()[1]))
