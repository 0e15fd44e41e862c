"""Fits that are kept along a sweep, in which mostly the matrices change and the functions do not.

A fit is found again by all the numbers that it was made from, so callables need no identity.
"""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from gpunep.backends.meter import count

T = TypeVar("T")
# More than the cells of most requests. A fit takes up to a megabyte.
_MOST_FITS = 32
_KEPT: ContextVar[dict[bytes, Any] | None] = ContextVar("gpunep_fits", default=None)


@contextmanager
def keeping_fits() -> Iterator[None]:
    token = _KEPT.set({})
    try:
        yield
    finally:
        _KEPT.reset(token)


def kept_fit(data: tuple[Any, ...], make: Callable[[], T]) -> T:
    """What `make` gives, or gave for the same data."""
    if (kept := _KEPT.get()) is None:
        return make()
    key = hashlib.blake2b(pickle.dumps(data)).digest()
    count("kept_fits", key in kept)
    kept[key] = kept.pop(key) if key in kept else make()
    if len(kept) > _MOST_FITS:
        del kept[next(iter(kept))]
    return kept[key]
