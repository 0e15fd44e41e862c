"""Residual inverse iteration."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpunep.backends import Array
from gpunep.errors import check_choice, check_flag, check_integer
from gpunep.methods.deflation import Deflation
from gpunep.methods.newton import Iterate, NewtonMethod, linear_error, move_near
from gpunep.methods.request import Request


class LaggedShift:
    """The shift of RII and nonlinear Arnoldi. At λ itself the correction would be the vector, so it keeps off."""

    def __init__(self, request: Request, deflation: Deflation, lag: int | None) -> None:
        self.request, self.deflation, self.lag = request, deflation, lag
        self.changes: list[float] = []
        self._age = 0

    def solver_for(self, value: complex) -> Callable[..., Array]:
        request, changes, length = self.request, self.changes, self.deflation.length
        slow = self._age >= 2 and changes[-1] > 0.03 * changes[-2] and changes[-1] > 1e-9 * length
        if not changes or request.comm.agree(slow if self.lag is None else self._age == self.lag):
            offset = 1e-3 if request.solver.inexact else 1e-5
            if changes:
                offset = request.comm.agree(float(np.clip(changes[-1] / length, 1e-2 * offset, offset)))
            move_near(request, self.deflation, request.target if self.lag == 0 else value, offset)
            self._inverse, self._age = self.deflation.inverse(request.solver), 0
        self._age += 1
        return self._inverse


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
        self, request: Request, deflation: Deflation, inverse: Callable[..., Array], value: complex, u: Array
    ) -> complex:
        space, last = request.space, np.inf
        hermitian = request.problem._at(value).hermitian if self.hermitian is None else self.hermitian
        # For a vector in the span of X the equation on T has the deflated eigenvalues as roots too.
        hermitian = hermitian and space.norm(u[: space.local]) > 0.9
        for _ in range(10):
            if hermitian:
                # The border is not Hermitian, so the equation is taken on T itself.
                x = deflation.eigenvector(value, u)
                matrices = request.problem._at(value), request.problem._slope(value, deflation.length)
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
            if last <= 1e-6 * deflation.length:
                break
        return value

    def _iterates(self, request: Request, deflation: Deflation, value: complex, u: Array) -> Iterator[Iterate]:
        shift = LaggedShift(request, deflation, self.lag)
        while True:
            inverse = shift.solver_for(value)
            loose = 1e-4 * 0.1 ** len(shift.changes) if self.inner_tolerance == "decreasing" else 0.0
            u = request.space.normalized(u - inverse(deflation.apply(value, u), max(loose, request.solver.tolerance)))
            previous, value = value, self._scalar_equation(request, deflation, inverse, value, u)
            shift.changes.append(abs(value - previous))
            yield value, u, linear_error(shift.changes)
