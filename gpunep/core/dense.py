"""Eigenvalues of a small dense pencil."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg


def by_qz(A: np.ndarray, B: np.ndarray, *, left: bool = False, right: bool = False) -> Any:
    """What `scipy.linalg.eig` returns. Infinite eigenvalues give no warning.

    The double shifts of the real QZ algorithm may stall at a multiple eigenvalue, where single complex ones do not.
    """
    with np.errstate(all="ignore"):
        try:
            return scipy.linalg.eig(A, B, left=left, right=right)
        except np.linalg.LinAlgError:
            return scipy.linalg.eig(A + 0j, B + 0j, left=left, right=right)
