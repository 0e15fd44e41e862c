"""Interpol: Krylov–Schur on the linearization of a Chebyshev interpolant."""

from __future__ import annotations

from dataclasses import dataclass

from gpunep.approximation.chebyshev import chebyshev_interpolant
from gpunep.approximation.interpolant import Interpolant
from gpunep.errors import ArgumentError, check_fraction, check_integer
from gpunep.methods.pairs import Outcome
from gpunep.methods.pencil import PencilServer
from gpunep.methods.request import Request
from gpunep.methods.search import search_region
from gpunep.problems import Problem
from gpunep.regions import Interval
from gpunep.regions.cell import Cell


@dataclass(frozen=True, kw_only=True)
class Interpol:
    """
    degree: a fixed degree; by default it follows from `interpolation_tol`.
    max_degree: the degree beyond which the interval is split.
    """

    degree: int | None = None
    interpolation_tol: float = 1e-14
    max_degree: int = 60

    def __post_init__(self) -> None:
        if self.degree is not None:
            check_integer("degree", self.degree)
        check_fraction("interpolation_tol", self.interpolation_tol)
        check_integer("max_degree", self.max_degree)

    def _interpolate(self, request: Request, cell: Cell, real: bool) -> Interpolant:
        return chebyshev_interpolant(request.problem, cell, real, self.degree, self.interpolation_tol, self.max_degree)

    def run(self, problem: Problem, request: Request) -> Outcome:
        region = request.region
        if not isinstance(region, Interval):
            raise ArgumentError(f"the method interpol needs an Interval as its region, not {region!r}; use nleigs")
        for pole in problem._singularities.poles:
            if region.contains(pole):
                raise ArgumentError(f"no polynomial can follow the pole at {pole.real:.6g} in the interval; use nleigs")
        outcome = search_region(request, PencilServer(self._interpolate))
        if self.degree is not None:
            outcome.unverified = "a fixed degree need not resolve T"
        return outcome
