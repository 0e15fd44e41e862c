"""Timers and counters. One call feeds both the statistics of a solve and the NVTX timeline."""

from __future__ import annotations

import logging
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import nvtx

# Cells, shifts and fallbacks are logged at INFO, and decisions at DEBUG.
log = logging.getLogger("gpunep")
log.addHandler(logging.NullHandler())

_COLOURS = {
    "interpolate": 0x9467BD,
    "analyse": 0x8C564B,
    "factorize": 0xD62728,
    "solve": 0xFF7F0E,
    "sparse product": 0x2CA02C,
    "halo": 0x17BECF,
    "orthogonalize": 0x1F77B4,
    "dense": 0x7F7F7F,
    "restart": 0xBCBD22,
    "check": 0xE377C2,
}
_RANGES = {name: nvtx.annotate(name, color=colour, domain="gpunep") for name, colour in _COLOURS.items()}


class Meter:
    """Seconds by phase, without the phases nested in it, and counts of events."""

    latest = "other"  # the phase that any meter entered last, for a thread that shows progress

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.counts: Counter[str] = Counter()
        self.current = "other"
        self._since = time.perf_counter()

    def switch(self, name: str) -> str:
        now = time.perf_counter()
        self.seconds[self.current] += now - self._since
        previous, self.current, self._since = self.current, name, now
        Meter.latest = name
        return previous


_METER: ContextVar[Meter] = ContextVar("gpunep_meter", default=Meter())  # noqa: B039


@contextmanager
def metering() -> Iterator[Meter]:
    meter = Meter()
    token = _METER.set(meter)
    try:
        yield meter
    finally:
        meter.switch("other")
        _METER.reset(token)


class phase:
    """A block whose time counts under this name. It is a class because a step enters ten, and generators are slow."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __enter__(self) -> None:
        self._meter = _METER.get()
        self._outer = self._meter.switch(self._name)
        _RANGES[self._name].__enter__()

    def __exit__(self, *exception: Any) -> None:
        _RANGES[self._name].__exit__(*exception)
        self._meter.switch(self._outer)


def current_meter() -> Meter:
    return _METER.get()


def current_phase() -> str:
    return Meter.latest


def count(name: str, amount: int = 1) -> None:
    _METER.get().counts[name] += amount


def counted(name: str) -> int:
    return _METER.get().counts[name]


def fall_back(what: str, cause: object) -> None:
    """Count that a solve does something else than it set out to, and warn of it the first time."""
    count(name := f"fallbacks {what}")
    log.info("falling back %s: %s", what, cause)
    if counted(name) == 1:
        warnings.warn(f"gpunep falls back {what}: {cause}", RuntimeWarning, stacklevel=1)
