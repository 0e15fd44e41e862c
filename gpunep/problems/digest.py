"""An exact hash of T, the same on every backend and for every split of the rows.

Each stored entry is hashed with its place, and the hashes are added, so their order does not matter. What cannot be
read is left to the fingerprint: an operator's entries, and a user's function or callback anywhere but at a few points.
"""

from __future__ import annotations

import hashlib
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.errors import NotFiniteError
from gpunep.functions.tree import is_built_in
from gpunep.problems.base import MatrixFunction
from gpunep.problems.split import SplitForm
from gpunep.terms.base import Term
from gpunep.terms.low_rank import LowRankTerm
from gpunep.terms.stored import StoredTerm

# Where a user's code is evaluated, in radii from the centre. They are real, as an interval's callback may need.
_POINTS = np.array([0.137, -0.291, 0.683, -0.859])
# So many entries are hashed at a time.
_CHUNK = 1 << 20


def _mixed(x: np.ndarray) -> np.ndarray:
    """The finalizer of SplitMix64: a bijection in which every bit of x changes about half of the bits."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _of_rows(block: Any, first_row: int) -> int:
    entries = scipy.sparse.coo_array(block)
    total = 0
    for start in range(0, entries.nnz, _CHUNK):
        own = slice(start, start + _CHUNK)
        rows = entries.row[own].astype(np.uint64) + np.uint64(first_row + 1)
        places = _mixed(_mixed(rows) + entries.col[own].astype(np.uint64))
        for part in (entries.data[own].real, entries.data[own].imag):
            places = _mixed(places + np.uint64(1))
            bits = np.ascontiguousarray(part, float).view(np.uint64)
            total += int(_mixed(places ^ bits)[part != 0].sum())
    return total


def _of_term(term: Term) -> list[int]:
    blocks = [term.rows()] if isinstance(term, StoredTerm) else term.factors if isinstance(term, LowRankTerm) else []
    own = [_of_rows(block, term.space.layout.start) for block in blocks]
    return [sum(parts) % 2**64 for parts in zip(*term.space.comm.allgather(own), strict=True)]


def digest(T: MatrixFunction, center: complex, radius: float) -> str:
    """The user's code is evaluated within this disc."""
    points = center + radius * _POINTS
    parts: list[Any] = [T.n]
    if isinstance(T, SplitForm):
        values = T.values(points)
        parts += [repr(f) if is_built_in(f) else values[:, i].tolist() for i, f in enumerate(T.functions)]
        parts += map(_of_term, T.terms.terms)
    else:
        for point in points:
            with suppress(NotFiniteError):
                parts.append(_of_term(T.at(point).terms[0]))
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
