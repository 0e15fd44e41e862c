"""How solver code stays in step on ranks whose processors round differently.

All ranks do the small computations. Whatever steers a solve, or multiplies a vector of length n, comes out of
a function marked `@decision`, and the ranks go on with rank 0's result. A decision takes small data, changes
nothing and does not communicate. One that is called inside another costs no further message.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from gpunep.backends.communicator import SERIAL, Communicator

P = ParamSpec("P")
T = TypeVar("T")
_RANKS: ContextVar[Communicator] = ContextVar("gpunep_ranks", default=SERIAL)


@contextmanager
def agreeing(comm: Communicator) -> Iterator[None]:
    """Within this block, decisions are shared by these ranks."""
    token = _RANKS.set(comm)
    try:
        yield
    finally:
        _RANKS.reset(token)


def decision(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def agreed(*arguments: P.args, **keywords: P.kwargs) -> T:
        return _RANKS.get().decide(lambda: function(*arguments, **keywords))

    return agreed


def arithmetic_decision(function: Callable[P, T]) -> Callable[P, T]:
    """One that runs none of the user's code and raises nothing, so that a broadcast does in place of an allgather."""

    @wraps(function)
    def agreed(*arguments: P.args, **keywords: P.kwargs) -> T:
        return _RANKS.get().agree(function(*arguments, **keywords))

    return agreed
