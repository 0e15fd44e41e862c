"""Fill-reducing orderings, kept for as long as a solve or a sweep lasts.

An ordering depends on the pattern alone, so it serves every shift, both dtypes and the transpose.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.backends.meter import count
from gpunep.distributed.pattern import Pattern


@dataclass
class Ordering:
    """The solver fills in its permutation when it first has one."""

    permutation: Any = None
    withheld: bool = False  # a solver has ordered the pattern, so if it left no permutation the next orders anew
    refused: bool = False  # a solver would not take the permutation back, so none is kept


_KEPT: ContextVar[dict[Any, Ordering] | None] = ContextVar("gpunep_orderings", default=None)


@contextmanager
def keeping_orderings() -> Iterator[None]:
    kept = _KEPT.get()
    token = _KEPT.set({} if kept is None else kept)
    try:
        yield
    finally:
        _KEPT.reset(token)


def checksum(pattern: Pattern) -> tuple[int, ...]:
    """Every factorization is checked, so this is enough to tell patterns apart."""
    return pattern.entries, *(zlib.crc32(part.astype(np.int64).data) for part in (pattern.indptr, pattern.indices))


def ordering_for(*key: Any) -> Ordering:
    kept = _KEPT.get()
    if kept is not None and key in kept:
        return kept[key]
    count("analyses")
    return Ordering() if kept is None else kept.setdefault(key, Ordering())
