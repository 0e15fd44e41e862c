"""Bounds on the largest eigenvalue of a self-adjoint operator, by Lanczos's recurrence from a random vector.

An eigenvector y with eigenvalue t has yᴴvⱼ = pⱼ(t) yᴴv₀ for the recurrence's polynomials pⱼ, whether or not the vⱼ stay
orthogonal. So there is none at a t where some pⱼ is improbably large, and beyond the Ritz values they only grow.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.distributed.space import Space
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.problems.shifted import ShiftedSolver

# A bound fails if the start vector is this many times more orthogonal to an eigenvector than is typical.
# It is the figure on which `complete` rests elsewhere.
IMPROBABLE = 1e6
# So many steps narrow a bracket at least tenfold, even on a continuous spectrum of a billion values.
_MOST_STEPS = 48
_STEPS_A_LOOK = 4  # a look at the bracket costs about as much as so many small steps
# The places tried for the upper bound, above the largest Ritz value and relative to the operator's size.
_MARGINS = np.logspace(-12, 12, 241)


@decision
def bracket(alphas: list[float], betas: list[float], growth: float) -> tuple[float, float]:
    """The largest Ritz value, and a point above it at which a polynomial reaches this growth."""
    ritz = scipy.linalg.eigvalsh_tridiagonal(np.array(alphas), np.array(betas[:-1]))
    size = float(np.abs(ritz).max())
    if betas[-1] <= 1e-14 * size:  # the start vector lies in an invariant subspace
        return float(ritz[-1]), float(ritz[-1] + 1e-7 * size)
    points = ritz[-1] + _MARGINS * (size + betas[-1])
    logarithms = np.log(points[:, None] - ritz).sum(axis=1) - np.log(betas).sum()
    return float(ritz[-1]), float(points[logarithms >= np.log(growth)].min(initial=np.inf))


def brackets(
    space: Space, apply: Callable[[Array], Array], start: Array, metric: Callable[[Array], Array] = lambda x: x
) -> Iterator[tuple[float, float]]:
    """Ever narrower brackets, for the operator v ↦ apply(metric(v)) with both factors Hermitian."""
    alphas, betas, v, previous = [], [0.0], start, 0.0
    image = metric(v)
    beta = abs(space.inner(v, image)) ** 0.5
    for step in range(1, _MOST_STEPS + 1):
        v, image = v * (1 / beta), image * (1 / beta)
        w = apply(image) - betas[-1] * previous
        alphas.append(float(space.inner(image, w).real))
        previous, v = v, w - alphas[-1] * v
        image = metric(v)
        betas.append(beta := abs(float(space.inner(v, image).real)) ** 0.5)
        exhausted = beta <= 1e-14 * max(map(abs, alphas))
        if exhausted or step % _STEPS_A_LOOK == 0:
            yield bracket(alphas, betas[1:], IMPROBABLE * space.size**0.5)
        if exhausted:
            return


def norm_of_quotient(solver: ShiftedSolver, matrix: ShiftedMatrix, start: Array, slack: float) -> float:
    """‖S⁻¹A‖₂ from above, for the solver of S. It ends once the square is known to within the factor `slack`."""
    space = matrix.space
    # The recurrence forms the fourth power of the norm, so that is first scaled to about one.
    size = space.largest(solver.solve(matrix.apply(start))) or 1.0

    def squared(x: Array) -> Array:
        image = solver.solve(matrix.apply(x)) * (1 / size)
        return matrix.apply(solver.solve(image, True), True) * (1 / size)

    square = np.inf
    for lower, square in brackets(space, squared, start):
        if square <= slack * lower:
            break
    return size * square**0.5
