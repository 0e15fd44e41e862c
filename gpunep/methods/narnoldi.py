"""Nonlinear Arnoldi."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpunep.backends import Array
from gpunep.backends.meter import phase
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.request import Request
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import narrow
from gpunep.errors import check_integer
from gpunep.methods.newton import NewtonMethod
from gpunep.newton.convergence import Iterate, linear_error
from gpunep.newton.deflation import Deflation
from gpunep.newton.shift import LaggedShift
from gpunep.projection.newton import nearest_on_tangent, newton, point_by_point
from gpunep.projection.rayleigh_ritz import Projection


def _extended(projection: Projection, deflation: Deflation) -> Callable[[complex], tuple[np.ndarray, np.ndarray]]:
    """The deflated problem on the vectors (V y, t)."""
    border = deflation.projected(projection.right) if deflation.size else None

    def problem(z: complex) -> tuple[np.ndarray, np.ndarray]:
        matrix, derivative = projection.with_derivative(z, deflation.length)
        if border is None:
            return matrix, derivative
        (U, A, B), (dU, dA, dB) = border(z, False), border(z, True)
        return np.block([[matrix, U], [A, B]]), np.block([[derivative, dU], [dA, dB]])

    return problem


@dataclass(frozen=True, kw_only=True)
class NArnoldi(NewtonMethod):
    """The nonlinear Arnoldi method.

    It projects T on the corrections of residual inverse iteration, and restarts at `ncv` vectors, by default 12.

    Parameters
    ----------
    start : {"interpolant", "tangent"}
        Start values come from a run of NLEIGS, so that no eigenvalue is skipped; or from the linear problem at the
        target, which needs no approximation of T but can miss eigenvalues.
    deflation_threshold : float, optional
        The backward error below which an iteration goes on without deflation. By default it does so when it stagnates.
    lag : int, optional
        The steps between new shifts; 0 keeps the target. By default the shift moves when convergence is slow.

    References
    ----------
    Voss, BIT 44 (2004), doi:10.1023/B:BITN.0000039424.56697.8b.

    Deflation: Effenberger, SIAM J. Matrix Anal. Appl. 34 (2013), doi:10.1137/120885644.

    Examples
    --------
    >>> import gpunep
    >>> problem = gpunep.gallery.delay(100)
    >>> result = gpunep.solve(problem, nev=2, region=gpunep.Interval(0, 20), method=gpunep.NArnoldi())
    >>> result.eigenvalues.real.round(2)
    array([ 7.84, 12.89])
    """

    lag: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lag is not None:
            check_integer("lag", self.lag, 0)

    def _iterates(
        self, near: Neighbourhood, request: Request, deflation: Deflation, value: complex, u: Array
    ) -> Iterator[Iterate]:
        space, capacity = near.space, request.ncv or 12
        shift = LaggedShift(near, deflation, self.lag, request.target)
        basis = projection = None
        while True:
            correction = shift.solver_for(value)(deflation.apply(value, u))[: space.local]
            if basis is None or basis.rank >= capacity or basis.dtype != np.result_type(basis.dtype, correction.dtype):
                basis, projection = TallBasis(space, capacity, correction.dtype, explicit=True), None
                basis.append(u[: space.local])
            basis.append(correction)
            if not basis.rank:  # the eigenvector lies in the span of X
                basis.append(near.random(44))
            V = basis.columns
            if projection is None:
                projection = Projection(near.T, V, V)
            elif basis.rank > projection.right.shape[1]:
                projection.update(V, V)
            previous = value
            with phase("dense"):
                problem = _extended(projection, deflation)
                start = nearest_on_tangent(*problem(value), value, deflation.length)
                [((value, y), _)] = newton(point_by_point(problem), [start], deflation.length)
            y = narrow(y)
            u = space.normalized(space.append_small(space.combine(V, y[: basis.rank]), y[basis.rank :]))
            shift.changes.append(abs(value - previous))
            yield value, u, linear_error(shift.changes)
