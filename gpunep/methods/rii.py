"""Residual inverse iteration."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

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
    """x ← x − T(σ)⁻¹T(λ)x, with λ from a scalar equation.

    hermitian: use xᴴT(λ)x = 0, which needs no solves (None: if T is Hermitian).
    lag: steps between new shifts; 0 keeps the target, and None moves the shift when convergence is slow.
    inner_tolerance: "constant" or "decreasing", for iterative linear solvers.
    """

    hermitian: bool | None = None
    lag: int | None = None
    inner_tolerance: str = "constant"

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
                matrices = near.T.at(value), near.T.slope(value, deflation.length)
                top, bottom = (complex(space.inner(x, matrix.apply(x))) for matrix in matrices)
            else:
                top, bottom = (
                    complex(space.inner(u, inverse(deflation.apply(value, u, slope)))) for slope in (False, True)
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
