"""Measure one pair on the true T: its residuals, its error, and its place in the region."""

from __future__ import annotations

import numpy as np

from gpunep.backends import Array
from gpunep.backends.meter import phase
from gpunep.distributed.space import conjugate
from gpunep.errors import NotFiniteError, user_code
from gpunep.methods.pairs import Pair
from gpunep.methods.request import Request
from gpunep.problems.projection import Projection, project
from gpunep.problems.shifted import ShiftedSolver

EPS = float(np.finfo(float).eps)
ONE = np.ones(1)


def backward_error(request: Request, value: complex, residual: float) -> float:
    """η = ‖T(λ)x‖ / Σ |fᵢ(λ)| ‖Aᵢ‖ for a unit x.

    Where every term vanishes at once, as for a scalar T in one piece, that quotient is 1 however good λ
    is. The size of T near λ then takes the place of its size at λ.
    """
    size = request.problem._at(value).norm
    if residual > request.tol * size:
        try:
            nearby = request.problem._at(value + 1e-2 * request.length(value)).norm
        except NotFiniteError:
            nearby = 0.0
        if size < 1e-3 * nearby:
            size = 1e2 * nearby
    return request.comm.agree(residual / size if residual else 0.0)


def _user_test(request: Request, value: complex, residual: float) -> float:
    if request.convergence == "backward":
        return 0.0
    if request.convergence == "absolute":
        return residual
    if request.convergence == "relative":
        return residual / float(request.scale(value))
    with request.comm.guard(), user_code("the callback `convergence`"):
        return float(request.convergence(value, residual))


def check_residuals(request: Request, pair: Pair, image: Array) -> None:
    """Set the backward error, and whether the pair passes, from the image T(λ)x."""
    residual = request.space.norm(image)
    pair.backward_error = backward_error(request, pair.value, residual)
    worst = [pair.backward_error, _user_test(request, pair.value, residual)]
    if request.two_sided and pair.left is None:
        worst.append(np.inf)
    elif request.two_sided and not (matrix := request.problem._at(pair.value)).symmetric:
        worst.append(backward_error(request, pair.value, request.space.norm(matrix.apply(pair.left, adjoint=True))))
    pair.passes = request.comm.agree(bool(np.max(worst) <= request.tol))


def place(request: Request, pair: Pair) -> None:
    """Decide whether the eigenvalue is in the region, and move it there if only its error keeps it out."""
    region, z = request.region, np.array([pair.value])
    # Near the pole of a low-rank term every residual looks small, so what cannot be told from it is dropped.
    if request.comm.agree(
        np.abs(request.poles() - z).min(initial=np.inf) <= 1e-8 * request.scale(z)[0] + 10 * pair.floor
    ):
        pair.inside = False
        return
    pair.inside = True
    if region is not None:
        nearest = complex(region._nearest_on_boundary(z)[0])
        within = bool(region._inside(z)[0])
        inside = within or abs(nearest - pair.value) <= pair.error
        on_boundary = inside and bool(region._margin(z)[0] <= pair.error)
        verdict = (nearest if inside and not within else pair.value, inside, on_boundary)
        pair.value, pair.inside, pair.on_boundary = request.comm.agree(verdict)


def scalar_root(projection: Projection, value: complex, reach: float) -> tuple[complex, float]:
    """Newton's method on yᴴT(z)x = 0: the root, and the size of the slope. It stops at rounding noise."""
    start, last, slope = value, np.inf, 0j
    for _ in range(30):
        slope = complex(projection.at(value, slope=True)[0, 0])
        step = complex(projection.at(value)[0, 0]) / slope if slope else 0j
        if not abs(step) < 0.9 * last:
            break
        value, last = value - step, abs(step)
        if last <= 1e-9 * projection.length or abs(value - start) > reach:
            break
    return value, abs(slope)


def measure(request: Request, pair: Pair, solver: ShiftedSolver | None = None) -> None:
    """Improve the eigenvalue where that is free, and decide whether anything about the pair is in doubt.

    With a left vector, which a symmetric T supplies itself, the Rayleigh functional both corrects the
    eigenvalue and checks the method's estimate. Without one, a solver at another shift checks it.
    """
    with phase("check"):
        try:
            _measure(request, pair, solver)
        except NotFiniteError:  # on a pole
            pair.passes, pair.doubtful = False, True


def _measure(request: Request, pair: Pair, solver: ShiftedSolver | None) -> None:
    problem, space, x = request.problem, request.space, pair.vector
    length, scale = request.length(pair.value), float(request.scale(pair.value))
    matrix = problem._at(pair.value)
    if matrix.symmetric:
        left = conjugate(x)
        pair.left = left if request.two_sided else None
    else:
        left = pair.left
    projection = project(problem, x[:, None], (x if left is None else left)[:, None], length)
    if left is not None:
        root, slope = scalar_root(projection, pair.value, 0.1 * length)
        floor = EPS * matrix.rounding_form(x, None if matrix.symmetric else left) / slope if slope else np.inf
        error, margin = max(pair.error, abs(root - pair.value)), 1.0
        if abs(root - pair.value) < 1e-3 * length:
            pair.value = root
        rounding = floor
    else:
        # The condition number is known only from below, hence the margin.
        slope = space.norm(projection.image(pair.value, ONE, slope=True))
        floor = EPS * space.norm(matrix.magnitude(abs(x))) / slope if slope else np.inf
        error, margin, rounding = pair.error, 10.0, floor * pair.condition
        if solver is not None and solver.shift is not None:
            correction = space.norm(solver.solve(projection.image(pair.value, ONE)))
            error = max(error, correction * abs(pair.value - solver.shift) * pair.condition)
    settled = margin * (error + rounding - floor) <= 2 * request.tol * scale + 3 * margin * floor
    # A floor this high comes from an eigenvalue that is nearly defective, or is none at all.
    settled = settled and floor <= 1e-3 * length
    pair.floor = floor + 4 * EPS * max(scale, length)
    pair.error, pair.floor = request.comm.agree((min(error + rounding - floor + pair.floor, length), pair.floor))
    place(request, pair)
    check_residuals(request, pair, projection.image(pair.value, ONE))
    # Only the rounding floor is an excuse for not knowing on which side an eigenvalue lies.
    unplaced = pair.on_boundary and pair.error > 10 * pair.floor
    pair.doubtful = request.comm.agree(not (settled and pair.passes) or unplaced)
