"""NLEIGS: Krylov–Schur on the linearization of a rational approximation."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.approximation.interpolant import Interpolant
from gpunep.approximation.rational import rational_interpolant
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome
from gpunep.errors import (
    ArgumentTypeError,
    check_choice,
    check_flag,
    check_fraction,
    check_integer,
    check_number,
)
from gpunep.krylov.iteration import Settings
from gpunep.methods.base import Method
from gpunep.methods.pencil import PencilSolver
from gpunep.problems import MatrixFunction
from gpunep.regions.cell import Cell
from gpunep.search.plan import search_anywhere


def _points(name: str, values: Any) -> tuple[complex, ...]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ArgumentTypeError(f"{name} must be a sequence of numbers, not {values!r}")
    return tuple(check_number(f"each of the {name}", value) for value in values)


@dataclass(frozen=True, kw_only=True)
class NLEIGS(Method):
    """
    full_basis: store Krylov vectors in full, and not in the compact TOAR form.
    shifts: cycle through these shifts (rational Krylov), each with its own factorization.
    singularities: points from which to take the poles, or "aaa"; by default the function trees tell.
    interpolation_tol: the error of each function, relative to its size.
    max_degree: the degree, apart from known poles, beyond which the region is split.
    max_projected: a bound on the order of the projected problem, without the locked pairs.
    """

    full_basis: bool = False
    shifts: Any = None
    singularities: Any = None
    interpolation_tol: float = 1e-14
    max_degree: int = 60
    max_projected: int | None = None

    def __post_init__(self) -> None:
        check_flag("full_basis", self.full_basis)
        check_fraction("interpolation_tol", self.interpolation_tol)
        check_integer("max_degree", self.max_degree)
        if self.max_projected is not None:
            check_integer("max_projected", self.max_projected, 4)
        if self.shifts is not None:
            object.__setattr__(self, "shifts", _points("shifts", self.shifts))
        if isinstance(self.singularities, str):
            check_choice("singularities", self.singularities, ["aaa"])
        elif self.singularities is not None:
            object.__setattr__(self, "singularities", _points("singularities", self.singularities))

    def _interpolate(self, T: MatrixFunction, cell: Cell, real: bool) -> Interpolant:
        given = np.array(self.singularities, complex) if isinstance(self.singularities, tuple) else self.singularities
        return rational_interpolant(T, cell, real, given, self.interpolation_tol, self.max_degree)

    def cell_solver(self, rough: bool = False) -> PencilSolver:
        settings = Settings(full_basis=self.full_basis, max_projected=self.max_projected)
        return PencilSolver(interpolate=self._interpolate, settings=settings, shifts=self.shifts or (), rough=rough)

    def find(self, job: Job, rough: bool = False) -> Outcome:
        return search_anywhere(job, self.cell_solver(rough), NLEIGS().cell_solver())
