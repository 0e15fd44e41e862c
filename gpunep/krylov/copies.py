"""A short look for further copies of the eigenvalues that have converged.

A fresh start behind the locked vectors alone would first have to learn the neighbouring eigenvalues again.
Here all Ritz vectors that are roughly right are deflated too, as if they were exact. The left eigenvector of a
copy is orthogonal to the first Krylov space but for rounding, and to such a vector within its residual over its
gap. So the copy stays an eigenvalue of the deflated operator, or is moved very little, and dominates it.

That operator is too inexact to converge anything. The look only says whether a true fresh start is needed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.krylov.compact import CompactBasis
from gpunep.krylov.dense import Ritz, reorder
from gpunep.krylov.schur import KrylovSchur

# The most that a deflated vector may overlap a copy's left eigenvector. The copy then moves by its square.
_LEAK = 0.1
# A Ritz value with this residual, this near a watched one, may be a copy; both relative to their size.
_SHARP, _NEAR = 1e-2, 5e-2
_MOST_STEPS = 60


@dataclass(frozen=True, kw_only=True)
class Watch:
    """Points w at which the witness is to reach these growths. There θ is 1/(w − the iteration's shift)."""

    points: np.ndarray
    growths: np.ndarray


@decision
def _deflated(krylov: KrylovSchur, ritz: Ritz, found: np.ndarray, watch: Watch) -> tuple[np.ndarray, np.ndarray] | None:
    """The Schur form and vectors of what has been found, and of the Ritz values that leak little."""
    watched = 1 / (watch.points - krylov.shift)

    def leaks(values: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        return residuals > _LEAK * np.abs(values[:, None] - watched).min(axis=1)

    T, Q = ritz.T.copy(), ritz.Q.copy()
    rough = ~leaks(ritz.values, ritz.residuals * np.abs(ritz.values))
    firm, kept = reorder(T, Q, krylov.locked, np.where(found, 0, np.where(rough, 1, 2)))
    residuals = np.abs(krylov.H[-1] @ Q)
    if (residuals[:firm] > _LEAK**2 * np.abs(watched).min()).any():
        return None
    # Schur vectors may have larger residuals than the Ritz vectors. Those of a conjugate pair stay together.
    values = np.diag(T) + 1j * np.sqrt(np.abs(np.r_[0, np.diag(T, -1) * np.diag(T, 1)]))
    kept = next((j for j in range(firm, kept) if leaks(values[j : j + 1], residuals[j : j + 1])[0]), kept)
    kept -= bool(0 < kept < len(T) and T[kept, kept - 1])
    return T[:kept, :kept], Q[:, :kept]


@decision
def _verdict(krylov: KrylovSchur, watch: Watch) -> tuple[bool | None, int]:
    """Whether there is no copy, if that is clear yet; and how many steps to take before the next look."""
    active = KrylovSchur(krylov.basis)
    active.H = krylov.H[krylov.locked :, krylov.locked :]
    ritz, watched = active.ritz(), 1 / (watch.points - krylov.shift)
    sharp = ritz.values[ritz.residuals <= _SHARP]
    if (np.abs(sharp[:, None] - watched) <= _NEAR * np.abs(watched)).any():
        return False, 0
    lacking = np.log10(watch.growths / krylov.witnesses[-1].growth(watch.points).clip(max=watch.growths)).max()
    return (True, 0) if lacking <= 0 else (None, 1 + int(lacking / 3))


def sees_no_copy(krylov: KrylovSchur, ritz: Ritz, found: np.ndarray, watch: Watch, start: Array) -> bool:
    """`found` marks the Ritz values whose copies are sought. The iteration is left as it was."""
    assert isinstance(krylov.basis, CompactBasis)
    with phase("restart"):
        deflated = _deflated(krylov, ritz, found, watch)
    if deflated is None:
        return False
    with krylov.basis.branch(deflated[1]) as basis:
        look = KrylovSchur(basis)
        look.H, look.locked, look.shift = np.r_[deflated[0], np.zeros((1, basis.size))], basis.size, krylov.shift
        clear, steps = (None, 3) if look.start(start) else (False, 0)
        while clear is None and look.size - look.locked < _MOST_STEPS:
            for _ in range(steps):
                if look.open:
                    look.expand()
            with phase("dense"):
                clear, steps = _verdict(look, watch)
    return bool(clear)
