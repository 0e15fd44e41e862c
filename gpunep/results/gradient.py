"""The derivatives of Σ wⱼλⱼ by the entries of a matrix A that enters T as f(z)A.

With YᴴT′(λ)X = I, the derivative by the entry (a, b) is −Σ wⱼ f(λⱼ) conj(y_aj) x_bj. It is formed on A's pattern alone.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Array
from gpunep.backends.base import host_array
from gpunep.core.pairs import equal_values
from gpunep.distributed import petsc
from gpunep.distributed.content import LowRank
from gpunep.distributed.halo import Halo
from gpunep.distributed.matrix import DistributedMatrix
from gpunep.distributed.space import Space
from gpunep.errors import ArgumentError, ArgumentTypeError, user_code
from gpunep.problems.split import read_terms
from gpunep.results.record import Record


def read_weights(result: Record, given: Any) -> np.ndarray:
    """The copies of a multiple eigenvalue have a derivative only in their sum."""
    try:
        weights = np.ones(len(result), complex) if given is None else np.array(host_array(given), complex, ndmin=1)
    except (TypeError, ValueError):
        raise ArgumentTypeError("weights must be a sequence of numbers") from None
    if weights.shape != (len(result),) or not np.isfinite(weights).all():
        raise ArgumentError(f"weights must be {len(result)} finite numbers, one for each eigenvalue")
    for group in equal_values(result.eigenvalues, result.error_estimates):
        if np.abs(weights[group] - weights[group[0]]).max() > 1e-6 * np.abs(weights[group]).max():
            value = result.eigenvalues[group[0]]
            raise ArgumentError(f"{value:.6g} is a multiple eigenvalue, so its copies need equal weights")
    return weights


def _on_entries(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """Σⱼ left[row, j] right[column, j], one eigenvalue at a time, so that no memory grows with their number."""
    total = left[rows, 0] * right[columns, 0]
    for j in range(1, left.shape[1]):
        total += left[rows, j] * right[columns, j]
    return total


def _with_pattern(matrix: Any, left: Array, right: Array) -> Any:
    """A sparse matrix in CSR, CSC or COO format keeps the order of its entries. Any other becomes CSR."""
    if not hasattr(matrix, "tocoo"):
        return left @ right.T
    if matrix.format == "dia" and scipy.sparse.issparse(matrix):  # whose conversion would drop its zeros
        matrix = type(matrix)((np.ones(matrix.data.shape), matrix.offsets), shape=matrix.shape)
    matrix = matrix.copy() if matrix.format in ("csr", "csc", "coo") else matrix.tocsr()
    entries = matrix.tocoo()
    matrix.data = _on_entries(left, right, entries.row, entries.col)
    return matrix


def _of_local_rows(space: Space, matrix: DistributedMatrix, left: Array, right: Array) -> DistributedMatrix:
    rows = matrix.local_rows().astype(complex)
    layout = matrix._layout
    columns = rows.indices
    if layout == space.layout:
        halo = Halo(columns, layout, space.backend)
        right = space.stack([halo.extend(x) for x in right.T])
        columns = halo.renumber(columns)
    else:
        left, right = space.gather(left)[layout.start : layout.stop], space.gather(right)
    rows.data = _on_entries(host_array(left), host_array(right), rows.tocoo().row, columns)
    return DistributedMatrix(rows, layout)


def _check_matrix(matrix: Any, number: int, order: int) -> None:
    if isinstance(matrix, LowRank) or hasattr(matrix, "matvec") or petsc.is_matrix(matrix):
        raise ArgumentTypeError(f"the matrix of term {number} must be an array, a sparse matrix or a DistributedMatrix")
    if tuple(np.shape(matrix)) != (order, order):
        raise ArgumentError(f"the matrix of term {number} has shape {np.shape(matrix)}, but T has order {order}")


def gradient_of(result: Record, terms: Any, weights: np.ndarray, space: Space) -> list[Any]:
    with space.comm.guard():
        matrices, functions = read_terms(terms)
        for number, matrix in enumerate(matrices, 1):
            _check_matrix(matrix, number, space.size)
        used = np.flatnonzero(weights).tolist()
        with user_code("the function of a term"):
            values = [function.evaluate(result.eigenvalues[used]) * weights[used] for function in functions]
    space.comm.require_same([isinstance(matrix, DistributedMatrix) for matrix in matrices], "the kinds of the matrices")
    assert result.left_eigenvectors is not None
    X, Y = (space.stack([block[:, j] for j in used] or [space.zeros(float)]) for block in result._blocks().values())
    gradients = []
    for matrix, factors in zip(matrices, space.comm.agree(values), strict=True):
        left = Y.conj() * space.backend.to_device(-factors if used else np.zeros(1, complex))
        if isinstance(matrix, DistributedMatrix):
            gradients.append(_of_local_rows(space, matrix, left, X))
            continue
        blocks = [space.gather(block) if space.is_split else block for block in (left, X)]
        on_device = type(matrix).__module__.startswith("cupy")
        gradients.append(_with_pattern(matrix, *map(space.backend.to_device if on_device else host_array, blocks)))
    return gradients
