"""How far a solve has come, and whether it has to end."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from gpunep.backends.meter import counted
from gpunep.core.status import Status
from gpunep.hints import (
    ComplexArray,
    RealArray,
)


@dataclass(frozen=True, kw_only=True)
class Progress:
    """What `monitor` and `stop` receive: the current approximations and their relative residuals.

    If every eigenvalue of a region is sought, `searched` is the share of it that is done. `calls` counts those of a
    `CallbackProblem`'s functions.
    """

    iteration: int = 0
    linear_solves: int = 0
    converged: int = 0
    eigenvalues: ComplexArray = field(default_factory=lambda: np.zeros(0, complex))
    residuals: RealArray = field(default_factory=lambda: np.zeros(0))
    searched: float = 0.0
    calls: int = 0


class Stopped(Exception):
    """The callback `stop` has ended the solve between two calls of a costly T."""


class Observer(Protocol):
    def record(self, progress: Progress) -> None:
        """Take note of a convergence test."""

    def wants_stop(self, progress: Progress) -> bool: ...


@dataclass(frozen=True)
class Aside:
    """Observes a search that only prepares the solve. It shows nothing, but can be stopped, or find too much."""

    observer: Observer | None
    most: float = np.inf

    def record(self, progress: Progress) -> None:
        return

    def wants_stop(self, progress: Progress) -> bool:
        if progress.converged > self.most:
            return True
        return self.observer is not None and self.observer.wants_stop(
            Progress(linear_solves=progress.linear_solves, calls=progress.calls)
        )


@dataclass
class Monitor:
    """The one thing that a solve changes on its way. Every loop asks it whether to go on."""

    observer: Observer | None = None
    max_iterations: int | None = None
    watched: bool = False  # whether the user follows the convergence tests
    beside: list[complex] = field(default_factory=list)  # eigenvalues that were seen off an interval
    counted_in_full: list[tuple[complex, float]] = field(default_factory=list)  # discs that hide no further copy
    direct: str = ""  # the arithmetic of the direct route, if that has answered
    iterations: int = 0
    cells: int = 0
    degree: int = 0
    nodes: list[complex] = field(default_factory=list)
    poles: list[complex] = field(default_factory=list)
    searched: float = 0.0
    stopped: bool = False
    _latest: Progress = field(default_factory=Progress)

    def report(self, converged: int, eigenvalues: Any, residuals: Any) -> None:
        """Pass on the outcome of a convergence test."""
        self._latest = Progress(
            iteration=self.iterations,
            linear_solves=counted("linear_solves"),
            converged=converged,
            eigenvalues=np.array(eigenvalues, complex),
            residuals=np.array(residuals, float),
            calls=counted("callback_calls"),
            searched=min(max(self.searched, 0.0), 1.0),
        )
        if self.observer is not None:
            self.observer.record(self._latest)
        self.ask_stop()

    def ask_stop(self) -> bool:
        """Whether the callback `stop` has ended the solve, now or before. It is shown the last approximations."""
        if self.observer is not None and not self.stopped:
            now = replace(self._latest, iteration=self.iterations, linear_solves=counted("linear_solves"))
            self.stopped = self.observer.wants_stop(replace(now, calls=counted("callback_calls")))
        return self.stopped

    def has_all_copies(self, value: complex) -> bool:
        """Whether this eigenvalue is known to have been found as often as it occurs."""
        return bool(self.direct) or any(abs(value - center) <= radius for center, radius in self.counted_in_full)

    def raise_if_stopped(self) -> None:
        if self.ask_stop():
            raise Stopped

    @property
    def status(self) -> Status:
        """Of a solve that is interrupted."""
        return Status.STOPPED if self.stopped else Status.MAX_ITERATIONS

    def stop_reason(self) -> str:
        return "the callback `stop` ended the solve" if self.stopped else ""

    def interruption(self) -> str:
        """Why the solve has to end now, if it has."""
        if self.max_iterations is not None and self.iterations >= self.max_iterations and not self.stopped:
            return f"max_iterations = {self.max_iterations} was reached; raise it, or raise ncv"
        return self.stop_reason()
