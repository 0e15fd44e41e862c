"""What a method is asked for, and how it reports back."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.meter import counted
from gpunep.errors import ArgumentError, user_code
from gpunep.linear.protocol import LinearSolver
from gpunep.problems import Problem
from gpunep.problems.shifted import ShiftedSolver
from gpunep.regions import Region

WHICH: dict[str, Callable[[np.ndarray, complex], np.ndarray]] = {
    "nearest": lambda z, target: np.abs(z - target),
    "largest_real": lambda z, target: -z.real,
    "smallest_real": lambda z, target: z.real,
    "largest_imag": lambda z, target: -z.imag,
    "smallest_imag": lambda z, target: z.imag,
    "largest_magnitude": lambda z, target: -np.abs(z),
    "smallest_magnitude": lambda z, target: np.abs(z),
}


@dataclass(frozen=True)
class Progress:
    """What `monitor` and `stop` receive: the current approximations and their relative residuals."""

    iteration: int
    linear_solves: int
    converged: int
    eigenvalues: np.ndarray
    residuals: np.ndarray


@dataclass
class Log:
    """What a solve gathers on its way; the copies of a request share one."""

    iterations: int = 0
    cells: int = 0
    degree: int = 0
    nodes: list[complex] = field(default_factory=list)
    poles: list[complex] = field(default_factory=list)
    solvers: list[ShiftedSolver] = field(default_factory=list)
    stopped: bool = False


@dataclass
class Request:
    """The checked arguments of `solve`. `nev` is None for every eigenvalue in the region."""

    problem: Problem
    nev: int | None
    target: complex
    region: Region | None
    which: Any
    tol: float
    linear_solver: LinearSolver
    two_sided: bool = False
    verify: bool = False
    ncv: int | None = None
    max_iterations: int | None = None
    v0: Array | None = None
    seed: int = 0
    convergence: Any = "backward"
    refine: bool = False
    observe: Callable[[Progress], bool] = lambda progress: False
    log: Log = field(default_factory=Log)
    # The size of the part of the plane that is searched, which gives eigenvalues near zero a scale.
    radius: float = 1.0

    def __post_init__(self) -> None:
        self.space, self.comm = self.problem._space, self.problem._space.comm
        self.solver = self.new_solver()

    def changed(self, **changes: Any) -> Request:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def new_solver(self, problem: Problem | None = None) -> ShiftedSolver:
        """A factorization of its own, which is released when the solve ends."""
        tolerance = min(1e-9, max(1e-13, 1e-2 * self.tol))
        self.log.solvers.append(ShiftedSolver(problem or self.problem, self.linear_solver, tolerance))
        return self.log.solvers[-1]

    def key(self, values: Any) -> np.ndarray:
        """Smaller is better."""
        values = np.asarray(values, dtype=complex)
        if isinstance(self.which, str):
            return self.comm.agree(WHICH[self.which](values, self.target))
        with self.comm.guard(), user_code("the key function `which`"), np.errstate(all="ignore"):
            keys = np.array([self.which(value) for value in values.tolist()])
            if keys.shape != values.shape or keys.dtype.kind not in "fiub":
                raise ArgumentError("the key function `which` must return one real number")
        return self.comm.agree(np.nan_to_num(keys.astype(float), nan=np.finfo(float).max))

    def scale(self, value: Any) -> Any:
        """What the error of an eigenvalue is relative to."""
        return np.maximum(
            np.abs(value), 1e-3 * np.minimum(self.radius, np.abs(value - self.target) + 1e-3 * self.radius)
        )

    def poles(self) -> np.ndarray:
        """Those of T, and those of its approximations so far."""
        return np.array([*self.problem._singularities.poles, *self.log.poles], complex)

    def length(self, value: complex) -> float:
        """A distance over which T may be taken to be smooth near the value."""
        clearance = np.abs(np.r_[self.poles(), self.problem._singularities.points] - value).min(initial=np.inf)
        length = min(self.radius, max(abs(value), 1e-2 * self.radius))
        return float(self.comm.agree(np.clip(10 * clearance, 1e-9 * length, length)))

    def start_vector(self, *labels: int) -> Array:
        return self.space.random(self.seed, 10, *labels)

    def report(self, converged: int, eigenvalues: Any, residuals: Any) -> None:
        progress = Progress(
            self.log.iterations,
            counted("linear_solves"),
            converged,
            np.array(eigenvalues, complex),
            np.array(residuals, float),
        )
        self.log.stopped = self.observe(progress) or self.log.stopped

    def interruption(self, iterations: int | None = None) -> str:
        """Why the solve has to end now, if it has."""
        if self.log.stopped:
            return "the callback `stop` ended the solve"
        if (
            self.max_iterations is not None
            and (self.log.iterations if iterations is None else iterations) >= self.max_iterations
        ):
            return f"max_iterations = {self.max_iterations} was reached; raise it, or raise ncv"
        return ""
