"""Successive linear problems."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from gpunep.backends import Array
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.request import Request
from gpunep.methods.newton import NewtonMethod
from gpunep.newton.convergence import Iterate
from gpunep.newton.deflation import Deflation
from gpunep.newton.dominant import dominant_pair
from gpunep.newton.shift import move_near


@dataclass(frozen=True, kw_only=True)
class SLP(NewtonMethod):
    """Each step factorizes T(λ), and subtracts from λ the smallest μ with T(λ)x = μT′(λ)x.

    With `two_sided`, the last linear problem is also solved from the left.
    """

    def _iterates(
        self, near: Neighbourhood, request: Request, deflation: Deflation, value: complex, u: Array
    ) -> Iterator[Iterate]:
        while True:
            shift = move_near(near, deflation, value, 0.0)
            theta, u = dominant_pair(near.space, deflation.tangent(near.solver), u, max(1e-13, 1e-2 * request.tol))
            previous, value = value, shift - 1 / (theta or 1e-300)
            # Convergence is quadratic; the factor allows for a T that bends within a fraction of `length`.
            step = abs(value - shift)
            yield value, u, min(abs(value - previous) + 1e-3 * step, 1e3 * step**2 / deflation.length)
