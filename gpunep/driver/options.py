"""The types of the arguments of `solve`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, Protocol, TypeAlias, TypedDict

from gpunep.core.monitor import Progress
from gpunep.core.request import Request
from gpunep.hints import FilePath, Vector
from gpunep.linear.protocol import LinearSolver
from gpunep.problems import Problem
from gpunep.regions import Region
from gpunep.results.result import Result


class AnyMethod(Protocol):
    """A built-in method, or a user's own, which returns the eigenvalues and the eigenvectors as columns."""

    def run(self, problem: Problem, request: Request, /) -> object: ...


Count: TypeAlias = int | Literal["all"] | None
Which: TypeAlias = (
    Literal[
        "nearest", "largest_real", "smallest_real", "largest_imag", "smallest_imag", "largest_magnitude",
        "smallest_magnitude",
    ]
    | Callable[[complex], float]
)  # fmt: skip
MethodChoice: TypeAlias = Literal["auto", "nleigs", "interpol", "slp", "rii", "narnoldi", "contour"] | AnyMethod
SolverChoice: TypeAlias = (
    Literal["auto", "cudss", "cusolver", "dense", "banded", "superlu", "pardiso", "mumps", "gmres", "bicgstab", "petsc"]
    | LinearSolver
)
Convergence: TypeAlias = Literal["backward", "relative", "absolute"] | Callable[[complex, float], float]


class CrossingOptions(TypedDict, total=False):
    """The arguments that `critical_parameter` passes on to `solve`."""

    nev: Count
    target: complex | str | None
    region: Region | None
    tol: float
    method: MethodChoice
    linear_solver: SolverChoice
    two_sided: bool
    verify: bool | None
    ncv: int | None
    max_iterations: int | None
    v0: Vector | Result | None
    seed: int
    monitor: Callable[[Progress], object] | None
    progress: bool | None
    convergence: Convergence
    stop: Callable[[Progress], bool] | None
    refine: bool
    groups: int


class SweepOptions(CrossingOptions, total=False):
    """The arguments that `sweep` passes on to `solve`: all of them."""

    which: Which
    checkpoint: FilePath | None
