"""Watch a solve: the history, the user's callbacks, and a bar or log lines on standard error."""

from __future__ import annotations

import copy
import shutil
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gpunep.backends import Communicator
from gpunep.backends.meter import current_meter, current_phase
from gpunep.core.monitor import Progress
from gpunep.errors import user_code

# Seconds of silence at first and between two reports, on a terminal and in a log.
_BAR = (1.0, 0.1)
_LOG = (10.0, 10.0)
# When nothing is reported for so many seconds, or for twice the interval, the phase is shown in its place.
_QUIET = 1.0
_PHASES = {"analyse": "ordering", "factorize": "factorizing", "interpolate": "approximating T", "solve": "solving"}


class Bar:
    """Rank 0 shows it: by default only once the work has lasted. A thread shows it while a library has the call."""

    def __init__(self, comm: Communicator, progress: bool | None, long_calls: bool = True) -> None:
        self._shown = progress is not False and comm.rank == 0 and sys.stderr is not None
        self._terminal = self._shown and sys.stderr.isatty()
        silence, self._interval = _BAR if self._terminal else (0.0, 1.0) if progress else _LOG
        self._meter = current_meter()
        self._start = time.monotonic()
        self._due = self._start + (0.0 if progress else silence)
        self._drawn = False
        self._share = 0.0
        self._text = ""
        self._reported = self._start
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_showing, daemon=True)
        if self._shown and (long_calls or progress):
            self._thread.start()

    def show(self, share: float, text: str) -> None:
        self._share = share
        self._text = text
        self._reported = time.monotonic()
        self._draw(text)

    def _keep_showing(self) -> None:
        while not self._closed.wait(_QUIET):
            if time.monotonic() > self._reported + _QUIET:
                self._draw(", ".join(filter(None, [self._text, _PHASES.get(current_phase(), "working")])))

    def _draw(self, text: str) -> None:
        with self._lock:
            if not self._shown or (now := time.monotonic()) < self._due:
                return
            self._due = now + self._interval
            calls = self._meter.counts.get("callback_calls")
            text += f", {calls} calls of T" if calls else ""
            text = f"{text}, {now - self._start:.0f} s"
            if self._terminal:
                filled = int(20 * self._share)
                line = f"[{'#' * filled}{'-' * (20 - filled)}] {text}"[: shutil.get_terminal_size().columns - 1]
                print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
                self._drawn = True
            else:
                print(f"gpunep: {text}", file=sys.stderr, flush=True)

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join()
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


class Observer:
    def __init__(
        self, comm: Communicator, nev: int | None, monitor: Callable[..., Any] | None, stop: Callable[..., Any] | None,
        progress: bool | None, long_calls: bool = True,
    ) -> None:  # fmt: skip
        self.comm = comm
        self.nev = nev
        self.monitor = monitor
        self.stop = stop
        self.history: list[tuple[int, int, float]] = []
        self._bar = Bar(comm, progress, long_calls)

    def within(self, group: Communicator) -> Observer:
        """For a group of ranks that works alone. The history and the bar are the same."""
        observer = copy.copy(self)
        observer.comm = group
        return observer

    def record(self, progress: Progress) -> None:
        worst = float(progress.residuals.max()) if len(progress.residuals) else np.nan
        self.history.append((progress.linear_solves, progress.converged, worst))
        total = self.nev or max(progress.converged, len(progress.eigenvalues))
        done = min(progress.converged, total)
        text = f"{done}/{total}{'' if self.nev else '+'} converged, {progress.linear_solves} solves"
        text += f", residual {worst:.0e}" * bool(np.isfinite(worst))
        if self.nev:
            self._bar.show(done / total, text)
        else:
            self._bar.show(progress.searched, f"{text}, {progress.searched:.0%} of the region")
        if self.monitor is not None:
            with self.comm.guard(), user_code("the callback `monitor`"):
                self.monitor(progress)

    def wants_stop(self, progress: Progress) -> bool:
        if self.stop is None:
            return False
        with self.comm.guard(), user_code("the callback `stop`"):
            ended = bool(self.stop(progress))
        return self.comm.any(ended)

    def close(self) -> None:
        self._bar.close()
