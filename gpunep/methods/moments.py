"""Eigenvalues in a cell from the block moments ∮ wᵏ UᵀT(z)⁻¹V dz, by Hankel matrices."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.optimize

from gpunep.backends.agreement import decision
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import EPS
from gpunep.core.shifts import factorize_near
from gpunep.problems.balance import carried
from gpunep.problems.replicas import Replica
from gpunep.problems.shifted import ShiftedSolver
from gpunep.regions.cell import Cell
from gpunep.regions.curves import Arc

# Two rules agree if no eigenvalue moves by more than this, in radii; refinement does the rest.
_AGREEMENT = 1e-4
# The singular values of the moments that are taken for noise lie between these, relative to the integrand.
_LEAST_NOISE, _MOST_NOISE = 1e-11, 1e-5


class Sketch:
    """UᵀT(z)⁻¹V for random U and V, scaled so that every row and column of a badly scaled T shows in it.

    `error` is the relative error of T itself, if the user computes T inexactly.
    """

    def __init__(
        self, near: Neighbourhood, replica: Replica, solver: ShiftedSolver, cell: Cell, width: int, error: float
    ) -> None:
        self._replica, self._solver, self._radius = replica, solver, cell.radius
        ones, space = near.space.xp.ones(near.space.local), replica.space
        scales = [replica.vector(1 / carried(ones, near.T, near.T.original, left)) for left in (True, False)]
        self._right, self._left = (
            space.stack([scale * space.random(near.seed, 50 + side, j) for j in range(width)])
            for side, scale in enumerate(scales)
        )
        self.noise = max(_noise(near, cell), error)
        self._known: dict[complex, np.ndarray] = {}

    def _at_node(self, z: complex) -> np.ndarray:
        space, solver = self._replica.space, self._solver
        solver.move_to_first((z + step * self._radius for step in (0, 1e-12, 1e-9)), "quadrature", regular=False)
        return space.inner(self._left, solver.solve(self._right))

    def at(self, nodes: np.ndarray) -> np.ndarray:
        missing, width = [z for z in nodes.tolist() if z not in self._known], self._right.shape[1]
        values = self._replica.in_turn((len(missing), width, width), lambda i: self._at_node(missing[i]))
        self._known.update(zip(missing, values, strict=True))
        return np.array([self._known[z] for z in nodes.tolist()])


def _noise(near: Neighbourhood, cell: Cell) -> float:
    """Rounding moves the eigenvalues by about this part of the cell, from one node to the next."""
    space, solver, x = near.space, near.solver, near.random(53)
    shift = factorize_near(near, cell, cell.point_near(cell.center) + 1.3e-4 * cell.radius)
    derivative = near.T.derivative(shift, near.length(shift))
    for _ in range(2):
        x = space.normalized(solver.solve(derivative.apply(x)))
    floor = EPS * solver.matrix.rounding_form(x, x) / max(space.norm(derivative.apply(x)) * cell.radius, 1e-300)
    return min(_MOST_NOISE, max(_LEAST_NOISE, floor, 10 * solver.tolerance * solver.inexact))


@decision
def quadrature(cell: Cell, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About `count` nodes on the boundary, and their weights. On closed curves, doubling keeps the old nodes.

    Each rule is exact for polynomials, so an eigenvalue near the boundary is only weighted, not displaced.
    """
    curves = [Arc(cell.center, 1.002 * cell.radius, 0.2 * cell.radius)] if cell.flat else cell.curves
    total = sum(curve.length for curve in curves)
    nodes, weights = [], []
    for curve in curves:
        if curve.closed:
            t, w = np.arange(count) / count + 0.00731, np.full(count, 1 / count)
        else:
            t, w = np.polynomial.legendre.leggauss(max(3 + count // 8, round(count * curve.length / total)))
            t, w = (t + 1) / 2, w / 2
        nodes.append(curve.point(t))
        weights.append(w * curve.tangent(t))
    return np.concatenate(nodes), np.concatenate(weights)


@decision
def estimate(
    cell: Cell, nodes: np.ndarray, weights: np.ndarray, sketches: np.ndarray, count: int, noise: float
) -> tuple[np.ndarray, bool]:
    """The poles of the sketched resolvent, and whether the moments had room for all of them."""
    w, blocks = (nodes - cell.center) / cell.radius, min(max(2, count // 4), max(10, 16 // sketches.shape[1]))
    moments = np.tensordot(weights * w ** np.arange(2 * blocks)[:, None], sketches, 1)
    first, second = (
        np.block([[moments[i + j + shift] for j in range(blocks)] for i in range(blocks)]) for shift in (0, 1)
    )
    left, singular, right = scipy.linalg.svd(first, lapack_driver="gesvd")
    # Relative to the integrand and not to the integral, which is zero for an empty cell.
    rank = np.count_nonzero(singular > noise * np.abs(weights) @ np.linalg.norm(sketches, axis=(1, 2)))
    small = left[:, :rank].conj().T @ second @ right[:rank].conj().T / singular[:rank]
    return cell.center + cell.radius * np.linalg.eigvals(small), bool(rank < len(singular))


@decision
def compare(cell: Cell, old: np.ndarray | None, new: np.ndarray) -> tuple[np.ndarray, float | None]:
    """The new eigenvalues in the cell, and how far they have moved since the last rule if they are the same ones."""
    near, moves = new[cell.distance(new) <= 2 * _AGREEMENT * cell.radius], [0.0]
    if old is None:
        return near, None
    for these, others in ((old, new), (new, old)):
        inside = these[cell.distance(these) <= _AGREEMENT * cell.radius]
        if len(inside) > len(others):
            return near, None
        gaps = np.abs(inside[:, None] - others)
        moves += gaps[scipy.optimize.linear_sum_assignment(gaps)].tolist()
    return near, max(moves) if max(moves) <= _AGREEMENT * cell.radius else None
