"""SIGINT and SIGTERM. During a solve the first asks it to stop, so that the good pairs are still printed and saved."""

from __future__ import annotations

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# A terminal or a scheduler signals every process, and a launcher then passes its own signal on: that is no second one.
_ECHO_SECONDS = 2.0
# Python handles a signal only between two calls of a library. If it has not after so long, a thread ends the program.
_GRACE_SECONDS = 1.0
_NUMBERS = (signal.SIGINT, signal.SIGTERM)


class Signals:
    def __init__(self) -> None:
        self.number = 0  # of the first that came
        self.patient = False  # whether there is anything to lose
        self._when = 0.0
        self._unwinding = threading.Event()

    def _ends_program(self, number: int) -> bool:
        if not self.number:
            self._when = time.monotonic()
            self.number = number
        return not self.patient or time.monotonic() > self._when + _ECHO_SECONDS

    def _handle(self, number: int, frame: Any) -> None:
        if self._ends_program(number):
            self._unwinding.set()
            raise KeyboardInterrupt  # which unwinds, and so removes temporary files

    def _watch(self, numbers: socket.socket) -> None:
        while received := numbers.recv(1):
            if received[0] in _NUMBERS and self._ends_program(received[0]) and not self._unwinding.wait(_GRACE_SECONDS):
                os.write(2, b"gpunep: interrupted\n")
                os._exit(exit_code(self.number))

    @contextmanager
    def caught(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        watcher = threading.Thread(target=self._watch, args=(reader,), daemon=True)
        watcher.start()
        wakeup = signal.set_wakeup_fd(writer.fileno())
        before = {number: signal.signal(number, self._handle) for number in _NUMBERS}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
            signal.set_wakeup_fd(wakeup)
            self._unwinding.set()
            writer.close()
            watcher.join()
            reader.close()


def exit_code(number: int) -> int:
    return 128 + (number or signal.SIGINT)
