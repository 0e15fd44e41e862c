"""Residual inverse iteration."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpunep.backends import Array
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.request import Request
from gpunep.errors import check_choice, check_flag, check_integer
from gpunep.methods.newton import NewtonMethod
from gpunep.newton.convergence import Iterate, linear_error
from gpunep.newton.deflation import Deflation
from gpunep.newton.shift import LaggedShift

# The scalar equation is solved to this many lengths; the next step of the iteration does the rest.
_SCALAR_STEP = 1e-6


@dataclass(frozen=True, kw_only=True)
class RII(NewtonMethod):
    """Residual inverse iteration.

    Each step is x ← x − T(σ)⁻¹T(λ)x, with λ from a scalar equation. It tolerates inexact linear solves.

    Parameters
    ----------
    start : {"interpolant", "tangent"}
        Start values come from a run of NLEIGS, so that no eigenvalue is skipped; or from the linear problem at the
        target, which needs no approximation of T but can miss eigenvalues.
    deflation_threshold : float, optional
        The backward error below which an iteration goes on without deflation. By default it does so when it stagnates.
    hermitian : bool, optional
        Take xᴴT(λ)x = 0 as the scalar equation, which needs no solves. By default if T is Hermitian.
    lag : int, optional
        The steps between new shifts; 0 keeps the target. By default the shift moves when convergence is slow.
    inner_tolerance : {"constant", "decreasing"}
        Of an iterative linear solver, from step to step.

    References
    ----------
    Neumaier, SIAM J. Numer. Anal. 22 (1985), doi:10.1137/0722055.

    Deflation: Effenberger, SIAM J. Matrix Anal. Appl. 34 (2013), doi:10.1137/120885644.

    Examples
    --------
    >>> import gpunep
    >>> problem = gpunep.gallery.delay(100)
    >>> result = gpunep.solve(problem, nev=2, region=gpunep.Interval(0, 20), method=gpunep.RII(lag=2))
    >>> result.eigenvalues.real.round(2)
    array([ 7.84, 12.89])
    """

    hermitian: bool | None = None
    lag: int | None = None
    inner_tolerance: Literal["constant", "decreasing"] = "constant"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hermitian is not None:
            check_flag("hermitian", self.hermitian)
        if self.lag is not None:
            check_integer("lag", self.lag, 0)
        check_choice("inner_tolerance", self.inner_tolerance, ("constant", "decreasing"))

    def _scalar_equation(
        self, near: Neighbourhood, deflation: Deflation, inverse: Callable[..., Array], value: complex, u: Array
    ) -> complex:
        space, last = near.space, np.inf
        hermitian = near.T.at(value).hermitian if self.hermitian is None else self.hermitian
        # For a vector in the span of X the equation on T has the deflated eigenvalues as roots too.
        hermitian = hermitian and space.norm(u[: space.local]) > 0.9
        for _ in range(10):
            if hermitian:
                # The border is not Hermitian, so the equation is taken on T itself.
                x = deflation.eigenvector(value, u)
                matrices = near.T.at(value), near.T.derivative(value, deflation.length)
                top, bottom = (complex(space.inner(x, matrix.apply(x))) for matrix in matrices)
            else:
                top, bottom = (
                    complex(space.inner(u, inverse(deflation.apply(value, u, derivative))))
                    for derivative in (False, True)
                )
            step = top / bottom if bottom else 0j
            step = complex(step.real) if hermitian and not value.imag else step
            if not abs(step) < last:
                break
            value, last = value - step, abs(step)
            if last <= _SCALAR_STEP * deflation.length:
                break
        return value

    def _iterates(
        self, near: Neighbourhood, request: Request, deflation: Deflation, value: complex, u: Array
    ) -> Iterator[Iterate]:
        shift = LaggedShift(near, deflation, self.lag, request.target)
        while True:
            inverse = shift.solver_for(value)
            loose = 1e-4 * 0.1 ** len(shift.changes) if self.inner_tolerance == "decreasing" else 0.0
            u = near.space.normalized(u - inverse(deflation.apply(value, u), max(loose, near.solver.tolerance)))
            previous, value = value, self._scalar_equation(near, deflation, inverse, value, u)
            shift.changes.append(abs(value - previous))
            yield value, u, linear_error(shift.changes)
