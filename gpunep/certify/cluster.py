"""The eigenvalues of a small matrix function in a small disc, multiple and defective ones included."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from gpunep.job.pairs import overlapping

SAMPLES = 24
CIRCLE = np.exp(2j * np.pi * np.arange(SAMPLES) / SAMPLES)


@dataclass(frozen=True, kw_only=True)
class Root:
    """In units of the disc's radius, from its centre."""

    value: complex
    right: np.ndarray
    left: np.ndarray
    error: float
    defective: bool
    blurred: bool  # whether a smaller disc would give a smaller error


def _polynomial_roots(coefficients: np.ndarray) -> np.ndarray:
    size = coefficients.shape[1]
    order = (len(coefficients) - 1) * size
    A, B = np.eye(order, k=size, dtype=coefficients.dtype), np.eye(order, dtype=coefficients.dtype)
    A[-size:], B[-size:, -size:] = -np.hstack(list(coefficients[:-1])), coefficients[-1]
    with np.errstate(all="ignore"):
        roots = scipy.linalg.eigvals(A, B)
    return roots[np.isfinite(roots)]


def roots_in_disc(samples: np.ndarray, guesses: np.ndarray, noise: float, real: bool) -> list[Root]:
    """An eigenvalue for each guess, as far as there are any, from the function on CIRCLE and its rounding level."""
    taylor = np.fft.fft(samples, axis=0) / SAMPLES
    largest = np.abs(taylor).max() or 1.0
    taylor = (taylor.real if real else taylor) / largest
    sizes = np.abs(taylor).max(axis=(1, 2))
    # The last coefficients show the noise that is really there, cancellation inside functions included.
    inherent = noise / largest
    noise = max(inherent, 10 * sizes[-4:].max(), 1e-15)
    taylor = taylor[: max(2, np.flatnonzero(sizes > 0.1 * noise).max(initial=0) + 1)]

    def at(w: np.ndarray) -> np.ndarray:
        return np.tensordot(np.asarray(w)[..., None] ** np.arange(len(taylor)), taylor, 1)

    def uncertainty(w: complex) -> float:
        """The radius of the disc within which the function is singular to its noise."""
        radii = np.logspace(-16, 0, 65)
        clear = np.linalg.svd(at(w + radii[:, None] * CIRCLE[1::3]), compute_uv=False)[..., -1].min(axis=1) > noise
        return float(radii[clear.argmax()]) if clear.any() else 1.0

    roots = _polynomial_roots(taylor)
    roots = roots[np.abs(roots) < 1]
    roots = roots[scipy.optimize.linear_sum_assignment(np.abs(roots[:, None] - guesses))[0]]
    errors = np.array([uncertainty(root) for root in roots])
    found = []
    for group in overlapping(roots, errors):
        # Rounding splits a defective eigenvalue, but hardly moves the mean of its copies.
        copies = roots[group]
        mean = complex(copies.mean())
        error = uncertainty(mean) + float(np.abs(copies - mean).max())
        mean = complex(mean.real) if real and abs(mean.imag) <= error else mean
        left, singular, right = np.linalg.svd(at(np.array(mean if mean.imag else mean.real)))
        independent = int(np.clip(np.count_nonzero(singular <= 30 * noise), 1, len(copies)))
        for j in range(len(copies)):
            index = -1 - j % independent
            found.append(
                Root(
                    value=mean,
                    right=right[index].conj(),
                    left=left[:, index],
                    error=error,
                    defective=independent < len(copies),
                    blurred=bool(noise > 30 * inherent),
                )
            )
    return found
