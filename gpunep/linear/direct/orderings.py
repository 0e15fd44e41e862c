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


@dataclass
class Ordering:
    """The solver fills in its permutation when it first has one."""

    permutation: np.ndarray | None = None


_KEPT: ContextVar[dict[Any, Ordering] | None] = ContextVar("gpunep_orderings", default=None)


@contextmanager
def keeping_orderings() -> Iterator[None]:
    kept = _KEPT.get()
    token = _KEPT.set({} if kept is None else kept)
    try:
        yield
    finally:
        _KEPT.reset(token)


def ordering_for(solver: str, *structure: np.ndarray) -> Ordering:
    """Any permutation of the right length gives right factors, so a checksum is enough to tell patterns apart."""
    kept, key = _KEPT.get(), (solver, *((len(part), zlib.crc32(np.ascontiguousarray(part))) for part in structure))
    if kept is not None and key in kept:
        return kept[key]
    count("analyses")
    return Ordering() if kept is None else kept.setdefault(key, Ordering())
