"""Watch a solve: the history, the user's callbacks, and a bar or log lines on standard error."""

from __future__ import annotations

import copy
import shutil
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gpunep.backends import Communicator
from gpunep.core.monitor import Progress
from gpunep.errors import user_code

# Seconds of silence at first and between two reports, on a terminal and in a log.
_BAR = (1.0, 0.1)
_LOG = (10.0, 10.0)


class Bar:
    """Rank 0 shows it: by default only once the work has lasted."""

    def __init__(self, comm: Communicator, progress: bool | None) -> None:
        self._shown = progress is not False and comm.rank == 0 and sys.stderr is not None
        self._terminal = self._shown and sys.stderr.isatty()
        silence, self._interval = _BAR if self._terminal else (0.0, 1.0) if progress else _LOG
        self._start = time.monotonic()
        self._due = self._start + (0.0 if progress else silence)
        self._drawn = False

    def show(self, done: int, total: int, text: str) -> None:
        if not self._shown or (now := time.monotonic()) < self._due:
            return
        self._due, text = now + self._interval, f"{text}, {now - self._start:.0f} s"
        if self._terminal:
            filled = 20 * done // max(1, total)
            line = f"[{'#' * filled}{'-' * (20 - filled)}] {text}"[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = True
        else:
            print(f"gpunep: {text}", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


class Observer:
    def __init__(
        self, comm: Communicator, nev: int | None, monitor: Callable[..., Any] | None, stop: Callable[..., Any] | None,
        progress: bool | None,
    ) -> None:  # fmt: skip
        self.comm, self.nev, self.monitor, self.stop = comm, nev, monitor, stop
        self.history: list[tuple[int, int, float]] = []
        self._bar = Bar(comm, progress)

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
        self._bar.show(done, total, text + f", residual {worst:.0e}" * bool(np.isfinite(worst)))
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
