"""The set-valued AAA algorithm: one set of poles for several functions. SciPy's AAA takes only one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gpunep.approximation.accuracy import plateau, sizes
from gpunep.core.dense import by_qz


@dataclass(frozen=True)
class Barycentric:
    nodes: np.ndarray
    poles: np.ndarray
    residues: np.ndarray  # the largest over the normalized functions
    error: float


def _pairing(nodes: np.ndarray) -> np.ndarray:
    """The map from real unknowns to weights that are conjugate wherever the nodes are."""
    mixing = np.eye(len(nodes), dtype=complex)
    for j in np.flatnonzero(nodes.imag > 0):
        mixing[j : j + 2, j : j + 2] = [[1, 1j], [1, -1j]]
    return mixing


def _poles(nodes: np.ndarray, weights: np.ndarray, real: bool) -> np.ndarray:
    """The zeros of Σ weightⱼ/(w − nodeⱼ). A real pencil gives exactly conjugate ones."""
    arrow = np.diag(np.r_[0, nodes])
    arrow[0, 1:], arrow[1:, 0] = 1, weights
    if real:
        mixing = scipy.linalg.block_diag(1, _pairing(nodes))
        arrow = np.linalg.solve(mixing, arrow @ mixing).real
    poles = by_qz(arrow, np.diag(np.r_[0.0, np.ones(len(nodes))]))
    return poles[np.abs(poles) < 1e12]


def aaa(
    w: np.ndarray, values: np.ndarray, norms: np.ndarray, real: bool, max_degree: int, noise: float = 0.0
) -> Barycentric:
    """Approximate the columns of `values`, each weighted by its share of the norm of T.

    No weight falls below a hundredth, since a small term can still decide the eigenvalues.
    """
    share = sizes(values) / sizes(values).max() * norms
    F = values / sizes(values) * np.maximum(share / (share.max() or 1), 1e-2)
    if real:
        # Fold the samples into the upper half plane; a support point brings its mirror image along.
        F = np.where((w.imag < 0)[:, None], F.conj(), F)
        w = w.real + 1j * np.where(np.abs(w.imag) < 1e-13, 0, np.abs(w.imag))
    if F.shape[1] > 4:
        _, singular, directions = np.linalg.svd(np.r_[F.real, F.imag] if real else F, full_matrices=False)
        F = F @ directions[: max(1, np.count_nonzero(singular > 1e-15 * singular[0]))].conj().T
    nodes, at_nodes = np.zeros(0, complex), np.zeros((0, F.shape[1]), complex)
    misfit = np.abs(F - F.mean(axis=0)).max(axis=1)
    stages: list[tuple[float, np.ndarray]] = []
    while len(nodes) <= max_degree and len(w) > 2 * len(nodes):
        j = misfit.argmax()
        paired = real and w[j].imag > 0
        nodes = np.r_[nodes, [w[j], w[j].conjugate()][: 1 + paired]]
        at_nodes = np.r_[at_nodes, [F[j], F[j].conj()][: 1 + paired]]
        free = np.abs(w - w[j]) > 1e-12
        w, F = w[free], F[free]
        cauchy = 1 / (w[:, None] - nodes)
        loewner = np.concatenate([cauchy * (f[:, None] - g) for f, g in zip(F.T, at_nodes.T, strict=True)])
        mixing = _pairing(nodes) if real else np.eye(len(nodes))
        if real:
            loewner = np.r_[(mixed := loewner @ mixing).real, mixed.imag]
        lengths = sizes(loewner)
        smallest = np.linalg.svd(np.linalg.qr(loewner / lengths, mode="r"))[2][-1].conj() / lengths
        weights = mixing @ smallest
        with np.errstate(all="ignore"):
            misfit = np.abs(F - cauchy @ (weights[:, None] * at_nodes) / (cauchy @ weights)[:, None]).max(axis=1)
        misfit = np.where(np.isfinite(misfit), misfit, 1.0)
        stages.append((float(misfit.max()), weights))
        if stages[-1][0] <= max(1e-14, noise) or plateau([stage[0] for stage in stages]) is not None:
            break
    best = min(stage[0] for stage in stages)
    error, weights = next(stage for stage in stages if stage[0] <= 3 * best)
    nodes, at_nodes = nodes[: len(weights)], at_nodes[: len(weights)]
    poles = _poles(nodes, weights / np.abs(weights).max(), real)
    with np.errstate(all="ignore"):
        cauchy = 1 / (poles[:, None] - nodes)
        residues = np.abs(cauchy @ (weights[:, None] * at_nodes)).max(axis=1) / np.abs(cauchy**2 @ weights)
    genuine = residues > 1e-15  # a pole on a node belongs to a weight of zero
    return Barycentric(nodes=nodes, poles=poles[genuine], residues=residues[genuine], error=error)
