"""This rank's rows of a matrix that is given by its diagonals."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Communicator
from gpunep.distributed.layout import Layout
from gpunep.distributed.matrix import DistributedMatrix


class Rows:
    def __init__(self, size: int, comm: Any) -> None:
        self.layout = Layout.even(size, Communicator.of(comm))
        self.numbers: Any = np.arange(self.layout.start, self.layout.stop, dtype=np.int32 if size < 2**28 else np.int64)

    def matrix(self, diagonals: dict[int, Any]) -> DistributedMatrix:
        """Row i has diagonals[k][i] in column i + k. Zeros, and entries beyond the edge, are left out."""
        offsets, numbers = sorted(diagonals), self.numbers
        values = np.empty((len(numbers), len(offsets)), np.result_type(float, *diagonals.values()))
        for j, offset in enumerate(offsets):
            values[:, j] = diagonals[offset]
        columns = numbers[:, None] + np.array(offsets, numbers.dtype)
        kept = (values != 0) & (columns >= 0) & (columns < self.layout.size)
        indptr = np.zeros(len(numbers) + 1, numbers.dtype)
        np.cumsum(kept.sum(axis=1), out=indptr[1:])
        rows = scipy.sparse.csr_array((values[kept], columns[kept], indptr), (len(numbers), self.layout.size))
        return DistributedMatrix(rows, self.layout)
