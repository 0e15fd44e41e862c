"""Fill-reducing orderings, kept for as long as a solve or a sweep lasts, and handed on by its result.

An ordering depends on the pattern alone, so it serves every shift, both dtypes and the transpose.
"""

from __future__ import annotations

import zlib
from collections import ChainMap
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gpunep.backends.meter import count
from gpunep.distributed.pattern import Pattern


@dataclass
class Ordering:
    """The solver fills in its permutation when it first has one."""

    permutation: Any = None
    withheld: bool = False  # a solver has ordered the pattern, so if it left no permutation the next orders anew
    refused: bool = False  # a solver would not take the permutation back, so none is kept


Orderings: TypeAlias = MutableMapping[Any, Ordering]
_KEPT: ContextVar[ChainMap[Any, Ordering] | None] = ContextVar("gpunep_orderings", default=None)


@contextmanager
def keeping_orderings(inherited: Orderings | None = None) -> Iterator[Orderings]:
    """Gives those that have been used. One that is `inherited` from an earlier result is among them only if it is."""
    outer = _KEPT.get()
    kept = ChainMap({} if outer is None else outer.maps[0], inherited or {})
    token = _KEPT.set(kept)
    try:
        yield kept.maps[0]
    finally:
        _KEPT.reset(token)


def checksum(pattern: Pattern) -> tuple[int, ...]:
    """Every factorization is checked, so this is enough to tell patterns apart."""
    return pattern.entries, *(zlib.crc32(part.astype(np.int64).data) for part in (pattern.indptr, pattern.indices))


def ordering_for(*key: Any) -> Ordering:
    kept = _KEPT.get()
    if kept is not None and key in kept:
        kept[key] = kept[key]
        return kept[key]
    count("analyses")
    return Ordering() if kept is None else kept.setdefault(key, Ordering())
