"""NLEIGS: Krylov–Schur on the linearization of a rational approximation."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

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
from gpunep.hints import (
    BackendArray,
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
    """The default method: Krylov–Schur on the linearization of a rational approximation of T.

    It needs one factorization for each cell, and mostly one in all.

    Parameters
    ----------
    full_basis : bool
        Store the Krylov vectors in full, and not in the compact TOAR form.
    shifts : sequence of complex, optional
        Cycle through these (rational Krylov), each with its own factorization. Those outside the cell are left out. By
        default the one shift is the target.
    singularities : sequence of complex or "aaa", optional
        Points from which to take the poles of the approximation, or "aaa" to find them by the AAA algorithm. By default
        the functions tell.
    interpolation_tol : float
        The error of each function, relative to its size. A callback is fitted no more closely than `tol` needs.
    max_degree : int
        The degree, besides known poles, beyond which the region is divided.
    max_projected : int, optional
        A bound on the order of the projected problem, without the locked pairs. At least 4.

    References
    ----------
    Güttel, Van Beeumen, Meerbergen and Michiels, SIAM J. Sci. Comput. 36 (2014), doi:10.1137/130935045.

    TOAR: Lu, Su and Bai, SIAM J. Matrix Anal. Appl. 37 (2016), doi:10.1137/151005142.

    Krylov–Schur: Stewart, SIAM J. Matrix Anal. Appl. 23 (2001), doi:10.1137/S0895479800371529.

    AAA: Nakatsukasa, Sète and Trefethen, SIAM J. Sci. Comput. 40 (2018), doi:10.1137/16M1106122.

    Examples
    --------
    >>> import gpunep
    >>> problem = gpunep.gallery.delay(100)
    >>> result = gpunep.solve(problem, nev=2, region=gpunep.Interval(0, 20), method=gpunep.NLEIGS(shifts=[5, 15]))
    >>> result.eigenvalues.real.round(2)
    array([ 7.84, 12.89])
    """

    full_basis: bool = False
    shifts: Sequence[complex] | BackendArray | None = None
    singularities: Sequence[complex] | BackendArray | Literal["aaa"] | None = None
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

    def _interpolate(self, T: MatrixFunction, cell: Cell, real: bool, tol: float) -> Interpolant:
        given: Any = (
            np.array(self.singularities, complex) if isinstance(self.singularities, tuple) else self.singularities
        )
        return rational_interpolant(T, cell, real, given, self.interpolation_tol, self.max_degree, tol)

    def _cell_solver(self, rough: bool = False) -> PencilSolver:
        settings = Settings(full_basis=self.full_basis, max_projected=self.max_projected)
        shifts = () if self.shifts is None else tuple(self.shifts)
        return PencilSolver(interpolate=self._interpolate, settings=settings, shifts=shifts, rough=rough)

    def _find(self, job: Job, rough: bool = False) -> Outcome:
        return search_anywhere(job, self._cell_solver(rough), default_cell_solver())


def default_cell_solver() -> PencilSolver:
    """For the searches that only prepare a solve or check it, whatever its method is."""
    return NLEIGS()._cell_solver()


def find_by_nleigs(job: Job, rough: bool = False) -> Outcome:
    """With the default options. `rough` gives unchecked Ritz pairs, as start values."""
    return NLEIGS()._find(job, rough)
