"""SIGINT and SIGTERM. During a solve the first asks it to stop, so that the good pairs are still printed and saved."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# A terminal or a scheduler signals every process, and a launcher then passes its own signal on: that is no second one.
_ECHO_SECONDS = 2.0


class Signals:
    def __init__(self) -> None:
        self.number = 0  # of the first that came
        self.patient = False  # whether there is anything to lose
        self._when = 0.0

    def _handle(self, number: int, frame: Any) -> None:
        if not self.number:
            self.number, self._when = number, time.monotonic()
        if not self.patient or time.monotonic() > self._when + _ECHO_SECONDS:
            raise KeyboardInterrupt  # which unwinds, and so removes temporary files

    @contextmanager
    def caught(self) -> Iterator[None]:
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def exit_code(number: int) -> int:
    return 128 + (number or signal.SIGINT)
