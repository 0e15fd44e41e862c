"""Eigenvalues in a cell from the block moments ∮ wᵏ UᵀT(z)⁻¹V dz, by Hankel matrices."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from gpunep.regions.cell import Cell
from gpunep.regions.curves import Arc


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


def hankel_eigenvalues(
    w: np.ndarray, weights: np.ndarray, sketches: np.ndarray, blocks: int, noise: float
) -> tuple[np.ndarray, bool]:
    """The poles of the sketched resolvent, and whether the moments had room for all of them."""
    moments = np.tensordot(weights * w ** np.arange(2 * blocks)[:, None], sketches, 1)
    first, second = (
        np.block([[moments[i + j + shift] for j in range(blocks)] for i in range(blocks)]) for shift in (0, 1)
    )
    left, singular, right = scipy.linalg.svd(first, lapack_driver="gesvd")
    # Relative to the integrand and not to the integral, which is zero for an empty cell.
    rank = np.count_nonzero(singular > noise * np.abs(weights) @ np.linalg.norm(sketches, axis=(1, 2)))
    small = left[:, :rank].conj().T @ second @ right[:rank].conj().T / singular[:rank]
    return np.linalg.eigvals(small), bool(rank < len(singular))
