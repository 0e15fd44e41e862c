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
    """The method of successive linear problems.

    Each step factorizes T(λ), and subtracts from λ the smallest μ with T(λ)x = μT′(λ)x. It converges quadratically, and
    suits a few eigenvalues that have to be accurate to rounding.

    Parameters
    ----------
    start : {"interpolant", "tangent"}
        Start values come from a run of NLEIGS, so that no eigenvalue is skipped; or from the linear problem at the
        target, which needs no approximation of T but can miss eigenvalues.
    deflation_threshold : float, optional
        The backward error below which an iteration goes on without deflation. By default it does so when it stagnates.

    References
    ----------
    Ruhe, SIAM J. Numer. Anal. 10 (1973), doi:10.1137/0710059.

    Deflation: Effenberger, SIAM J. Matrix Anal. Appl. 34 (2013), doi:10.1137/120885644.

    Examples
    --------
    >>> import gpunep
    >>> problem = gpunep.gallery.delay(100)
    >>> result = gpunep.solve(problem, nev=2, region=gpunep.Interval(0, 20), method=gpunep.SLP())
    >>> result.eigenvalues.real.round(2)
    array([ 7.84, 12.89])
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
