"""Newton's method for a small dense problem F(z)y = 0, in the form of nonlinear inverse iteration."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from gpunep.backends.agreement import decision

# F(z) and F′(z).
SmallProblem = Callable[[complex], tuple[np.ndarray, np.ndarray]]
# A value, and the coordinates of a unit vector.
SmallPair = tuple[complex, np.ndarray]

_MOST_STEPS = 12
# In lengths. After a step this short the next would be rounding. The inverse iteration also keeps so far off the
# value, so that the vectors of a multiple eigenvalue are magnified alike and stay independent.
CLOSE = 1e-7


def tangent_pairs(F: np.ndarray, derivative: np.ndarray, z: complex, length: float) -> list[SmallPair]:
    """Start pairs: the finite eigenpairs of the tangent of F at z, nearest first."""
    rows = np.abs(F).max(axis=1, keepdims=True) + length * np.abs(derivative).max(axis=1, keepdims=True) + 1e-300
    with np.errstate(all="ignore"):
        steps, vectors = scipy.linalg.eig(F / rows, length * derivative / rows)
    return [(complex(z - length * steps[j]), vectors[:, j]) for j in np.argsort(np.abs(steps)) if np.isfinite(steps[j])]


@decision
def nearest_on_tangent(F: np.ndarray, derivative: np.ndarray, z: complex, length: float) -> SmallPair:
    return next(iter(tangent_pairs(F, derivative, z, length)), (z, np.eye(len(F))[0]))


@decision
def _step(F: np.ndarray, derivative: np.ndarray, y: np.ndarray, offset: float) -> tuple[complex, np.ndarray] | None:
    with np.errstate(all="ignore"):
        try:
            u = np.linalg.solve(F + offset * derivative, derivative @ y)
        except np.linalg.LinAlgError:
            return None
        size = np.vdot(y, u)
        change = complex(1 / size - offset)
        return (change, u * (abs(size) / size / np.linalg.norm(u))) if np.isfinite(change) else None


def newton(problem: SmallProblem, value: complex, y: np.ndarray, length: float) -> tuple[SmallPair, bool]:
    """The last iterate from this value and unit vector, and whether it has converged. No step exceeds the length."""
    for _ in range(_MOST_STEPS):
        step = _step(*problem(value), y, CLOSE * length)
        if step is None or not abs(step[0]) < length:
            break
        change, y = step
        value -= change
        if abs(change) <= CLOSE * length:
            return (value, y), True
    return (value, y), False
