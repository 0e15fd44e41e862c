"""Interpol: Krylov–Schur on the linearization of a Chebyshev interpolant."""

from __future__ import annotations

from dataclasses import dataclass, replace

from gpunep.approximation.chebyshev import chebyshev_interpolant
from gpunep.approximation.interpolant import Interpolant
from gpunep.core.gaps import everywhere
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome
from gpunep.core.status import Status
from gpunep.distributed.space import narrow
from gpunep.errors import ArgumentError, check_fraction, check_integer
from gpunep.methods.base import Method
from gpunep.methods.nleigs import default_cell_solver
from gpunep.methods.pencil import PencilSolver
from gpunep.problems import MatrixFunction
from gpunep.regions import Interval, Rectangle
from gpunep.regions.cell import Cell
from gpunep.search.plan import search_anywhere


@dataclass(frozen=True, kw_only=True)
class Interpol(Method):
    """Krylov–Schur on the linearization of a Chebyshev interpolant of T.

    The region must be an Interval or a thin Rectangle, with no singularity near it.

    Parameters
    ----------
    degree : int, optional
        A fixed degree, with which no list is called complete. By default it follows from `interpolation_tol`.
    interpolation_tol : float
        The error of each function, relative to its size.
    max_degree : int
        The degree beyond which the interval is divided.

    References
    ----------
    Campos and Roman, ACM Trans. Math. Softw. 47 (2021), doi:10.1145/3447544.

    Examples
    --------
    >>> import gpunep
    >>> problem = gpunep.gallery.delay(100)
    >>> result = gpunep.solve(problem, nev=2, region=gpunep.Interval(0, 20), method=gpunep.Interpol())
    >>> result.eigenvalues.real.round(2)
    array([ 7.84, 12.89])
    """

    degree: int | None = None
    interpolation_tol: float = 1e-14
    max_degree: int = 60

    def __post_init__(self) -> None:
        if self.degree is not None:
            check_integer("degree", self.degree)
        check_fraction("interpolation_tol", self.interpolation_tol)
        check_integer("max_degree", self.max_degree)

    def _interpolate(self, T: MatrixFunction, cell: Cell, real: bool, tol: float) -> Interpolant:
        real = real and not sum(cell.bounds[2:])  # on the real axis
        return chebyshev_interpolant(T, cell, real, self.degree, self.interpolation_tol, self.max_degree)

    def _find(self, job: Job) -> Outcome:
        region = job.request.region
        if not isinstance(region, Interval | Rectangle):
            raise ArgumentError(
                f"the method interpol needs an Interval or a thin Rectangle as its region, not {region!r}; use nleigs"
            )
        for pole in job.T.singularities.poles:
            if region.contains(pole):
                raise ArgumentError(
                    f"no polynomial can follow the pole at {narrow(pole):.6g} in the region; use nleigs"
                )
        outcome = search_anywhere(job, PencilSolver(interpolate=self._interpolate), default_cell_solver())
        if self.degree is None:
            return outcome
        gap = everywhere(job.request, "a fixed degree need not resolve T", Status.UNVERIFIED)
        return replace(outcome, gaps=[*outcome.gaps, gap])
