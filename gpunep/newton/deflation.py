"""Effenberger's deflation, by blocks.

With a minimal invariant pair (X, H), the eigenvalues of T that H lacks are those of

    [ T(z)  U(z) ] [x]
    [ A(z)  B(z) ] [t]

The second row keeps the extended pair minimal. It is a polynomial in z, written here in
ζ = (z − center)/unit, and t is in the same unit: powers of an eigenvalue near 1e5 would swamp T.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.distributed.space import narrow
from gpunep.problems import SplitForm
from gpunep.problems.shifted import ShiftedSolver

_CONFLUENT = 1e-5  # closer than this, in units, the short formula for U(z) cancels
_BESIDE_SHIFT = 1e-3  # closer than this, the short formula for T(σ)⁻¹U(σ) magnifies the errors of X


@decision
def _bordered(H: np.ndarray, t: np.ndarray, value: complex) -> np.ndarray:
    return narrow(np.block([[H, t[:, None]], [np.zeros((1, len(H))), value]]))


class InvariantPair:
    """All that has converged, with the cached XᴴX and AᵢX."""

    def __init__(self, near: Neighbourhood) -> None:
        self.space, T = near.space, near.T
        self.H, self.gram = np.zeros((0, 0)), np.zeros((0, 0))
        self.X = self.images = self.space.zeros(float, 0)
        self.terms = T.terms.terms if isinstance(T, SplitForm) and T.has_matrix_functions else []

    def extend(self, value: complex, x: Array, t: np.ndarray) -> None:
        space, k = self.space, len(self.H)
        self.H = _bordered(self.H, t, value)
        self.X = space.stack([*(self.X[:, j] for j in range(k)), x])
        overlaps = space.inner(self.X, x)
        self.gram = np.block([[self.gram, overlaps[:k, None]], [overlaps.conj()]])
        known = [self.images[:, j] for j in range(self.images.shape[1])]
        self.images = space.stack(known + [term.apply(x) for term in self.terms])


def _minimality(gram: np.ndarray, H: np.ndarray) -> list[np.ndarray] | None:
    """The blocks (Hⁱ)ᴴ for i up to the minimality index, or None if no index is well conditioned."""
    powers, total = [np.eye(len(H))], np.zeros_like(gram * H)
    for _ in range(len(H)):
        total = total + powers[-1] @ gram @ powers[-1].conj().T
        powers.append(powers[-1] @ H.conj().T)
        if np.linalg.cond(total) < 1e8:
            return powers
    return None


@decision
def _pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    return scipy.linalg.pinv(matrix, rtol=1e-15)


class Deflation:
    """The extended problem near `center`. Its vectors are those of `Space.append_small`."""

    def __init__(self, near: Neighbourhood, pair: InvariantPair, center: complex) -> None:
        self.T, self.space, self.pair = near.T, near.space, pair
        self.center, self.length = narrow(center), near.length(center)
        self._active, self.unit, self._powers = self._choose()
        self.size = len(self._active)
        self._embed = np.eye(len(pair.H))[:, self._active]
        self.H, self._gram = (full[np.ix_(self._active, self._active)] for full in (pair.H, pair.gram))
        self._scaled = (self.H - self.center * np.eye(self.size)) / self.unit
        self._cached: tuple[complex, list[np.ndarray]] | None = None

    @decision
    def _choose(self) -> tuple[np.ndarray, float, list[np.ndarray]]:
        """With many more eigenvalues than n the powers of H lose rank; the farthest are then left out."""
        distances = np.abs(np.diag(self.pair.H) - self.center)
        for count in range(len(distances), 0, -1):
            active = np.sort(np.argsort(distances)[:count])
            block, unit = np.ix_(active, active), max(distances[active].max(), 1e-2 * self.length)
            powers = _minimality(self.pair.gram[block], (self.pair.H[block] - self.center * np.eye(count)) / unit)
            if powers is not None:
                return active, unit, powers
        return np.zeros(0, int), self.length, []

    def _gaps(self, z: complex) -> np.ndarray:
        return narrow((z - self.center) / self.unit) * np.eye(self.size) - self._scaled

    def _times_x(self, c: np.ndarray) -> Array:
        return self.space.combine(self.pair.X, self._embed @ narrow(c))

    def _overlaps(self, v: Array) -> np.ndarray:
        return self._embed.T @ self.space.inner(self.pair.X, v)

    def border(self, z: complex, derivative: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """(a, B) with A(z) = a Xᴴ, or their derivatives."""
        zeta, identity = narrow((z - self.center) / self.unit), np.eye(self.size)
        a = B = q = dq = 0 * identity
        for i, power in enumerate(self._powers):
            a = a + (i * zeta ** max(i - 1, 0) if derivative else zeta**i) * power
            B = B + power @ self._gram @ (dq if derivative else q)
            q, dq = (
                q @ self._scaled + zeta**i * identity,
                dq @ self._scaled + i * zeta ** max(i - 1, 0) * identity,
            )
        return (a / self.unit, B / self.unit) if derivative else (a, B)

    def _differences(self, z: complex, derivative: bool) -> np.ndarray:
        """Φ with U(z) = [AᵢX] Φ. φᵢ is the top-right block of fᵢ([[H, I], [0, zI]]); a third block gives φᵢ′."""
        if self._cached is None or self._cached[0] != z:
            self._cached = z, self._both_differences(z)
        return self._cached[1][derivative]

    @decision
    def _both_differences(self, z: complex) -> list[np.ndarray]:
        assert isinstance(self.T, SplitForm)
        k = self.size
        bordered = scipy.linalg.block_diag(self.H, z * np.eye(2 * k)).astype(complex) + self.unit * np.eye(3 * k, k=k)
        rows = (self._embed @ self.T.matrix_functions(bordered)[:, :k]).transpose(1, 0, 2).reshape(-1, 3 * k)
        if not z.imag and self.H.dtype.kind == "f" and self.T.at(z).dtype.kind == "f":
            rows = rows.real
        return [rows[:, k : 2 * k], rows[:, 2 * k :] / self.unit]

    @decision
    def _near(self, z: complex, limit: float) -> np.ndarray:
        return np.abs(np.diag(self._gaps(z))) < limit

    @decision
    def distance(self, z: complex) -> float:
        """The distance from the nearest eigenvalue that is deflated."""
        return float(np.abs(np.diag(self.H) - z).min(initial=np.inf))

    def _far_inverse(self, z: complex, near: np.ndarray) -> np.ndarray:
        """(ζ − H)⁻¹ on the eigenvalues that are not near."""
        gaps, far = self._gaps(z), np.ix_(~near, ~near)
        inverse = np.zeros_like(gaps)
        inverse[far] = np.linalg.inv(gaps[far])
        return inverse

    def coupling(self, z: complex, t: np.ndarray, derivative: bool = False) -> Array:
        """U(z) t, or U′(z) t."""
        if self.pair.terms:
            return self.space.combine(self.pair.images, self._differences(z, derivative) @ t)
        # The short formula U(z) = T(z) X (z − H)⁻¹, which tends to T′ X at an eigenvalue of H.
        near = self._near(z, _CONFLUENT)
        inverse, matrix = self._far_inverse(z, near), self.T.at(z)
        if derivative:
            first = self.T.derivative(z, self.length).apply(self._times_x(inverse @ t))
            return first - matrix.apply(self._times_x(inverse @ inverse @ t / self.unit))
        image = matrix.apply(self._times_x(inverse @ t))
        if near.any():
            middle = (z + sum(np.diag(self.H)[near].tolist()) / int(near.sum())) / 2
            image = image + self.T.derivative(middle, self.length).apply(self._times_x(self.unit * near * t))
        return image

    def apply(self, z: complex, u: Array, derivative: bool = False) -> Array:
        x, t = self.space.split_small(u)
        top = (self.T.derivative(z, self.length) if derivative else self.T.at(z)).apply(x)
        if not self.size:
            return top
        a, B = self.border(z, derivative)
        return self.space.append_small(top + self.coupling(z, t, derivative), a @ self._overlaps(x) + B @ t)

    def inverse(self, solver: ShiftedSolver) -> Callable[..., Array]:
        """Solves with the extended matrix at the solver's shift, through the Schur complement."""
        space, shift = self.space, solver.shift
        assert shift is not None
        if not self.size:
            return lambda u, tolerance=None: solver.solve(u, tolerance=tolerance)
        # W = T(σ)⁻¹U(σ) is X (σ − H)⁻¹, and needs solves only for eigenvalues of H that are close to σ.
        near = self._near(shift, _BESIDE_SHIFT)
        short = self._times_x(self._far_inverse(shift, near))
        W = space.stack(
            [solver.solve(self.coupling(shift, e)) if near[j] else short[:, j] for j, e in enumerate(np.eye(self.size))]
        )
        a, B = self.border(shift)
        schur = _pseudo_inverse(B - a @ self._overlaps(W))

        def solve(u: Array, tolerance: float | None = None) -> Array:
            b, c = space.split_small(u)
            v = solver.solve(b, tolerance=tolerance)
            t = schur @ (c - a @ self._overlaps(v))
            return space.append_small(v - space.combine(W, t), t)

        return solve

    def tangent(self, solver: ShiftedSolver) -> Callable[[Array], Array]:
        """The inverse times the derivative at the solver's shift σ. Its eigenvalues are about 1/(σ − λ)."""
        inverse, shift = self.inverse(solver), solver.shift
        assert shift is not None
        return lambda u: inverse(self.apply(shift, u, derivative=True))

    def projected(self, V: Array) -> Callable[[complex, bool], tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The blocks VᴴU(z), A(z)V and B(z), or their derivatives, as a function of z."""
        space = self.space
        overlaps, images = self._overlaps(V), space.inner(V, self.pair.images) if self.pair.terms else None

        def blocks(z: complex, derivative: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            a, B = self.border(z, derivative)
            if images is not None:
                return images @ self._differences(z, derivative), a @ overlaps, B
            return (
                space.inner(V, space.stack([self.coupling(z, e, derivative) for e in np.eye(self.size)])),
                a @ overlaps,
                B,
            )

        return blocks

    def lift(self, value: complex, vector: Array) -> Array:
        """The extended vector that stands for an eigenvector of T. It vanishes for a pair that is deflated."""
        if not self.size:
            return vector
        (a, B), gaps = self.border(value), self._gaps(value)
        c = _pseudo_inverse(a @ self._gram - B @ gaps) @ a @ self._overlaps(vector)
        return self.space.append_small(vector - self._times_x(c), gaps @ c)

    def column(self, value: complex, u: Array) -> tuple[Array, np.ndarray]:
        """The new columns of X and H. H stays diagonal except within a cluster."""
        x, t = self.space.split_small(u)
        if not self.size:
            return self.space.normalized(x), np.zeros(len(self.pair.H))
        near = self._near(value, _CONFLUENT)
        x = x + self._times_x(self._far_inverse(value, near) @ t)
        length = float(np.hypot(self.space.norm(x), np.linalg.norm(near * t)))
        return x * (1 / length), self._embed @ (near * t) * self.unit / length

    def eigenvector(self, value: complex, u: Array) -> Array:
        x, t = self.column(value, u)
        if self.size and self._near(value, _CONFLUENT).any():
            # At a second copy of a semisimple eigenvalue this is 0/0, and any multiple will do.
            gaps = value - np.diag(self.pair.H)
            x = x + self.space.combine(
                self.pair.X, narrow(t * gaps.conj() / (np.abs(gaps) ** 2 + (1e-10 * self.unit) ** 2))
            )
        return self.space.normalized(x)
