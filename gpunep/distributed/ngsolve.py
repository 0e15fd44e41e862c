"""NGSolve's matrices as SciPy's. They have a `matvec` too, which takes only NGSolve's own vectors."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from gpunep.errors import ArgumentTypeError


def is_from_ngsolve(matrix: Any) -> bool:
    return any(kind.__module__.startswith("ngsolve.") for kind in type(matrix).__mro__)


def as_scipy(matrix: Any, name: str) -> Any:
    """Of an assembled matrix, whose entries may be small blocks, and of which one triangle may be stored."""
    kind = type(matrix).__name__
    if not hasattr(matrix, "CSR"):
        raise ArgumentTypeError(
            f"{name} is NGSolve's {kind}, which shows no entries; give the `mat` of a form that is assembled "
            "on one process without diagonal=True, or wrap it in a scipy.sparse.linalg.LinearOperator"
        )
    values, columns, starts = (np.array(part) for part in matrix.CSR())
    height, width = matrix.entrysizes
    shape = matrix.shape[0] * height, matrix.shape[1] * width

    def from_blocks(blocks: np.ndarray) -> Any:
        return scipy.sparse.bsr_array((blocks, columns, starts.astype(np.int64)), shape).tocsr()

    blocks = values.reshape(-1, height, width)
    if "Symmetric" not in kind:
        return from_blocks(blocks)
    below = columns < np.repeat(np.arange(matrix.shape[0]), np.diff(starts).astype(np.int64))
    return from_blocks(blocks) + from_blocks(blocks * below[:, None, None]).T
