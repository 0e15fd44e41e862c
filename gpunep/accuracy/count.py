"""Count the eigenvalues of a small matrix function F in a disc, and enclose each.

The Fourier coefficients of F on the circle are its Taylor coefficients, and the last of them are the noise of
evaluating it. On a circle on which the least singular value of the Taylor polynomial exceeds that noise, Rouché's
theorem gives F as many eigenvalues inside as the polynomial has. The smallest such circle is a root's error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from gpunep.core.dense import by_qz
from gpunep.core.pairs import equal_values

# Points on a circle. At a fifth of the distance to a singularity, the last coefficients are below rounding.
SAMPLES = 24
CIRCLE = np.exp(2j * np.pi * np.arange(SAMPLES) / SAMPLES)
# The circles that are tried round a root, in radii of the disc.
_RADII = np.logspace(-16, 0, 65)
# Coefficients that differ by more than this are not all noise.
_UNEVEN = 100


@dataclass(frozen=True, kw_only=True)
class Root:
    """In units of the disc's radius, from its centre."""

    value: complex
    right: np.ndarray
    left: np.ndarray
    error: float
    defective: bool


@dataclass(frozen=True, kw_only=True)
class Count:
    roots: list[Root]
    clear: bool  # whether F rises above its noise on the circle, without which nothing is known
    holds_pole: bool = False  # whether that seems to be so because of a pole that nobody knew of
    beyond: complex | None = None  # if there is no root in the disc, the nearest one of the Taylor polynomial
    coarse: bool = False  # whether the noise may come from the size of the disc, so that a smaller one has less


def _polynomial_roots(coefficients: np.ndarray) -> np.ndarray:
    size = coefficients.shape[1]
    order = (len(coefficients) - 1) * size
    A = np.eye(order, k=size, dtype=coefficients.dtype)
    B = np.eye(order, dtype=coefficients.dtype)
    A[-size:] = -np.hstack(list(coefficients[:-1]))
    B[-size:, -size:] = coefficients[-1]
    roots = by_qz(A, B)
    return roots[np.isfinite(roots)]


@dataclass(frozen=True)
class _Taylor:
    coefficients: np.ndarray
    noise: float

    def at(self, w: np.ndarray) -> np.ndarray:
        return np.tensordot(np.asarray(w)[..., None] ** np.arange(len(self.coefficients)), self.coefficients, 1)

    def least_singular_values(self, w: np.ndarray) -> np.ndarray:
        values = self.at(w)
        return np.abs(values[..., 0, 0]) if values.shape[-1] == 1 else np.linalg.svd(values, compute_uv=False)[..., -1]

    def enclosure(self, w: complex) -> float:
        """The radius of the smallest circle round w on which the polynomial rises above the noise."""
        # One point of each circle rules out most of them.
        for radius in _RADII[self.least_singular_values(w + _RADII * CIRCLE[1]) > self.noise].tolist():
            if self.least_singular_values(w + radius * CIRCLE[4::3]).min() > self.noise:
                return radius
        return 1.0

    def multiple(self, roots: np.ndarray, real: bool) -> list[Root]:
        """Rounding splits a defective eigenvalue, but hardly moves the mean of its copies."""
        mean = complex(roots.mean())
        error = self.enclosure(mean) + float(np.abs(roots - mean).max())
        if real and abs(mean.imag) <= error:
            mean = complex(mean.real)
        left, singular, right = np.linalg.svd(self.at(np.array(mean if mean.imag else mean.real)))
        independent = int(np.clip(np.count_nonzero(singular <= 30 * self.noise), 1, len(roots)))
        defective = independent < len(roots)
        return [
            Root(value=mean, right=right[j].conj(), left=left[:, j], error=error, defective=defective)
            for j in -1 - np.arange(len(roots)) % independent
        ]


def count_in_disc(samples: np.ndarray, guesses: np.ndarray, rounding: float, real: bool) -> Count:
    """The eigenvalues nearest the guesses, and all that noise joins to them, from F on CIRCLE.

    `rounding` is the error of a sample as far as it is known beforehand.
    """
    coefficients = np.fft.fft(samples, axis=0) / SAMPLES
    largest = np.abs(coefficients).max() or 1.0
    coefficients = (coefficients.real if real else coefficients) / largest
    sizes = np.abs(coefficients).max(axis=(1, 2))
    noise = max(rounding / largest, 10 * sizes[-4:].max(), 1e-15)
    # Noise is alike in all the later coefficients, but a pole inside shows most in the last.
    middle = max(sizes[SAMPLES // 2 : -8].max(), rounding / largest, 1e-16)
    if sizes[-4:].max() > _UNEVEN * middle:
        return Count(roots=[], clear=False, holds_pole=True)
    degree = max(1, np.flatnonzero(sizes > 0.2 * noise).max(initial=0))
    taylor = _Taylor(coefficients[: degree + 1], noise)
    roots = _polynomial_roots(taylor.coefficients)
    inside = roots[np.abs(roots) < 1]
    if not len(inside):
        clear = sizes[1:].max() > 100 * noise and np.median(taylor.least_singular_values(CIRCLE)) > 10 * noise
        return Count(roots=[], clear=bool(clear), beyond=min(roots.tolist(), key=abs, default=None))
    errors = np.array([taylor.enclosure(root) for root in inside])
    nearest = set(scipy.optimize.linear_sum_assignment(np.abs(inside[:, None] - guesses))[0].tolist())
    groups = [group for group in equal_values(inside, errors) if nearest.intersection(group)]
    found = [root for group in groups for root in taylor.multiple(inside[group], real)]
    clear = max(root.error for root in found) < 0.3
    return Count(roots=found, clear=clear, coarse=bool(noise > 30 * rounding / largest))
