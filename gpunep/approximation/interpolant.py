"""An approximation of T as a small pencil and coefficients, whatever its basis."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.problems.samples import Samples
from gpunep.terms.base import Term

_EPS = float(np.finfo(float).eps)
# In radii: samples that are nearer to each other give no difference quotient.
_SAME_POINT = 1e-9
# A function may be flat or steep at this share of the samples, as at the zeros of its derivative or beside a pole.
ODD_POINTS = 0.05


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Sampled functions as `coefficients` times b(w), for a basis b₀ = 1, …, b_d with (M − wN) b(w) = 0.

    The variable is w = (z − center)/radius. The last relation raises the degree without a pole.
    """

    M: np.ndarray
    N: np.ndarray
    coefficients: np.ndarray
    values: np.ndarray  # of the basis at the sample points
    nodes: np.ndarray
    poles: np.ndarray
    error: float
    exponent: np.ndarray = field(default_factory=lambda: np.zeros(3))  # as in the interpolant

    @property
    def degree(self) -> int:
        return len(self.M)


@dataclass(frozen=True, kw_only=True)
class Interpolant:
    """R(z) = Σᵢ Aᵢ (Pᵢ − wQᵢ) b(w), where b has d entries, b₀ = 1 and (M − wN) b(w) = 0.

    It approximates T(z)/e^q(w), for the polynomial q whose coefficients are the `exponent`.
    """

    terms: list[Term]
    P: np.ndarray
    Q: np.ndarray
    M: np.ndarray
    N: np.ndarray
    center: complex
    radius: float
    nodes: np.ndarray
    poles: np.ndarray
    stiffness: float  # the size of T over the part of it that varies
    misfit: float  # the error of the functions, relative to their sizes
    exponent: np.ndarray
    noise: float = 0.0  # the norm of T's own error, if the user computes T inexactly

    @property
    def degree(self) -> int:
        return self.P.shape[1]

    @property
    def real(self) -> bool:
        return self.P.dtype.kind == "f"

    def factor(self, z: complex) -> complex:
        """T(z) over R(z)."""
        return np.exp(np.polyval(self.exponent, (z - self.center) / self.radius)) if self.exponent.any() else 1.0

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A row for each point: b, and the coefficients of the terms in the approximations of T and of T′."""
        w = ((points - self.center) / self.radius)[:, None]
        small = self.M - w[:, None] * self.N
        try:
            inverse = np.linalg.inv(small[..., 1:])
        except np.linalg.LinAlgError:  # on a pole
            inverse = np.array([_inverse_on_pole(matrix) for matrix in small[..., 1:]])
        b = np.concatenate([np.ones_like(w), (inverse @ -small[..., :1])[..., 0]], axis=1)
        b_prime = (inverse @ (b @ self.N.T)[..., None])[..., 0]
        linear_part = b @ self.Q.T
        values = b @ self.P.T - w * linear_part
        derivatives = b_prime @ self.P[:, 1:].T - w * (b_prime @ self.Q[:, 1:].T) - linear_part
        if self.exponent.any():
            factors = np.exp(np.polyval(self.exponent, w))
            derivatives = factors * (derivatives + np.polyval(np.polyder(self.exponent), w) * values)
            values = factors * values
        return b, values, derivatives / self.radius

    @decision
    def derivatives(self, points: np.ndarray) -> np.ndarray:
        """The coefficients of the terms in the approximation of T′, with a row for each point."""
        return self.at(points)[2]

    @decision
    def magnification(self, shift: complex, points: np.ndarray) -> np.ndarray:
        """‖b(σ)‖/‖b(z)‖ for each point, or one if that is more."""
        lengths = np.linalg.norm(self.at(np.append(shift, points))[0], axis=1)
        return np.maximum(1, lengths[0] / lengths[1:])

    @staticmethod
    def of(samples: Samples, fit: Fit, points: np.ndarray, center: complex, radius: float) -> Interpolant:
        factors = _factors(fit.exponent, (points - center) / radius) if fit.exponent.any() else np.ones(len(points))
        terms, C = samples.expand(points, fit.values, fit.coefficients, factors)
        pencil = pencil_of_fit(fit, C, points, samples.weights, center, radius)
        return Interpolant(terms=terms, center=center, radius=radius, exponent=fit.exponent, **pencil)


def _inverse_on_pole(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix)


@decision
def _factors(exponent: np.ndarray, w: np.ndarray) -> np.ndarray:
    return np.exp(np.polyval(exponent, w))


def difference_quotients(points: np.ndarray, values: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The size of each column's difference quotients from point to point, and the later point of each step."""
    steps = np.abs(np.diff(points))
    apart = steps > _SAME_POINT * radius
    return np.abs(np.diff(values, axis=0))[apart] / steps[apart, None], points[1:][apart]


def block_scales(fit: Fit, C: np.ndarray, w: np.ndarray) -> np.ndarray:
    """For each bⱼ, a power of two as small as all that it and the later ones add to any function.

    That is measured against the least derivative of the function on the points w. Unscaled, the last blocks of the
    linearization weigh as much as the first though they hardly touch T, and a Krylov iteration spends about d steps
    on them before it sees the edge of the cell.
    """
    C = C[C[:, 1:].any(axis=1), 1:]
    C = C / np.abs(C).max(axis=1, keepdims=True, initial=0)
    rates = difference_quotients(w, fit.values[:, 1:] @ C.T, 1.0)[0]
    least = np.sort(rates, axis=0)[int(ODD_POINTS * len(rates))].clip(_EPS)
    tails = np.sqrt(np.cumsum(np.abs(C[:, ::-1]) ** 2, axis=1))[:, ::-1]
    shares = np.r_[1, (tails / least[:, None]).max(axis=0, initial=0)[:-1]].clip(_EPS, 1)
    # The two functions of a conjugate pair of poles define each other.
    second = np.flatnonzero(np.diag(np.abs(fit.M) + np.abs(fit.N), 2)[: len(shares) - 2]) + 2
    shares[second] = shares[second - 1]
    return 2.0 ** np.round(np.log2(shares))


@decision
def pencil_of_fit(
    fit: Fit, C: np.ndarray, points: np.ndarray, weights: np.ndarray, center: complex, radius: float
) -> dict[str, Any]:
    """The last relation eliminates b_d, which saves a block in the linearization."""
    last, scales = C[:, -1:] / fit.M[-1, -1], block_scales(fit, C, (points - center) / radius)
    sizes = weights @ np.abs(fit.coefficients)
    return {
        "stiffness": float(sizes.sum() / (sizes[1:].sum() or sizes.sum() or 1.0)),
        "misfit": max(_EPS, fit.error),
        "P": (C[:, :-1] - last * fit.M[-1, :-1]) / scales,
        "Q": -last * fit.N[-1, :-1] / scales,
        "M": fit.M[:-1, :-1] / scales * scales[1:, None],
        "N": fit.N[:-1, :-1] / scales * scales[1:, None],
        "nodes": center + radius * fit.nodes,
        "poles": center + radius * fit.poles,
    }
