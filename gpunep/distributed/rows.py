"""Set-up operations on row blocks of host CSR matrices with global column numbers."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Communicator
from gpunep.backends.cpu import CpuBackend
from gpunep.distributed.halo import Halo
from gpunep.distributed.layout import Layout


def canonical(matrix: Any) -> Any:
    matrix = scipy.sparse.csr_array(matrix)
    matrix.sum_duplicates()
    return matrix


def stack_rows(blocks: list[Any]) -> Any:
    return canonical(scipy.sparse.vstack(blocks, format="csr"))


def row_numbers(indptr: np.ndarray, start: int = 0) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(start, start + len(indptr) - 1), np.diff(indptr))


def diagonal_rows(values: np.ndarray, layout: Layout) -> Any:
    index = np.int32 if layout.size < 2**31 - 1 else np.int64
    arrays = (
        values,
        np.arange(layout.start, layout.stop, dtype=index),
        np.arange(layout.local + 1, dtype=index),
    )
    return scipy.sparse.csr_array(arrays, shape=(layout.local, layout.size))


def redistribute(rows: Any, source: Layout, wanted: list[tuple[int, int]]) -> Any:
    """The rows that this rank wants, where `wanted` has every rank's (start, stop)."""
    clipped = [np.clip(np.array(span) - source.start, 0, source.local) for span in wanted]
    return stack_rows(source.comm.alltoall([rows[start:stop] for start, stop in clipped]))


def transpose(rows: Any, columns: Layout) -> Any:
    """This rank's rows of the transpose."""
    by_column = rows.tocsc()
    parts = columns.comm.alltoall([by_column[:, start:stop] for _, start, stop in columns.blocks()])
    return canonical(scipy.sparse.vstack(parts).T)


def multiply(left: Any, right: Any, inner: Layout) -> Any:
    """This rank's rows of a product; `inner` splits the rows of the right factor."""
    if inner.comm.size == 1:
        return canonical(left @ right)
    halo = Halo(left.indices, inner, CpuBackend())
    fetched = inner.comm.alltoall([right[request - inner.start] for request in halo.requests])
    fetched[inner.comm.rank] = right
    near = scipy.sparse.csr_array((left.data, halo.renumber(left.indices), left.indptr), (left.shape[0], halo.size))
    return canonical(near @ stack_rows(fetched))


def for_group(rows: Any, source: Layout, group: Layout) -> Any:
    """This rank's rows under the layout of its own group of ranks."""
    return redistribute(rows, source, source.comm.allgather((group.start, group.stop)))


def move_rows(held: np.ndarray, comm: Communicator, start: int, wanted: tuple[int, int]) -> np.ndarray:
    """The rows of a dense array that this rank wants, when it holds some from `start` on and no two hold the same."""
    parts = comm.alltoall([held[max(0, a - start) : max(0, b - start)] for a, b in comm.allgather(wanted)])
    return np.concatenate(parts)
