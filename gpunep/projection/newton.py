"""Newton's method for a small dense problem F(z)y = 0, in the form of nonlinear inverse iteration."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.core.dense import by_qz

# F(z) and F′(z), each as a stack with a matrix for each of several points.
SmallProblem = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# A value, and the coordinates of a unit vector.
SmallPair = tuple[complex, np.ndarray]

_MOST_STEPS = 12
# In lengths. After a step this short the next would be rounding. The inverse iteration also keeps so far off the
# value, so that the vectors of a multiple eigenvalue are magnified alike and stay independent.
CLOSE = 1e-7


def point_by_point(at: Callable[[complex], tuple[np.ndarray, np.ndarray]]) -> SmallProblem:
    def problem(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices, derivatives = zip(*map(at, points.tolist()), strict=True)
        return np.array(matrices), np.array(derivatives)

    return problem


def tangent_pairs(F: np.ndarray, derivative: np.ndarray, z: complex, length: float) -> list[SmallPair]:
    """Start pairs: the finite eigenpairs of the tangent of F at z, nearest first."""
    rows = np.abs(F).max(axis=1, keepdims=True) + length * np.abs(derivative).max(axis=1, keepdims=True) + 1e-300
    steps, vectors = by_qz(F / rows, length * derivative / rows, right=True)
    return [(complex(z - length * steps[j]), vectors[:, j]) for j in np.argsort(np.abs(steps)) if np.isfinite(steps[j])]


@decision
def nearest_on_tangent(F: np.ndarray, derivative: np.ndarray, z: complex, length: float) -> SmallPair:
    return next(iter(tangent_pairs(F, derivative, z, length)), (z, np.eye(len(F))[0]))


def solved_each(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """NaN for each matrix of the stack that is singular."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(right, np.nan)
        return np.concatenate([solved_each(matrices[j : j + 1], right[j : j + 1]) for j in range(len(matrices))])


@decision
def _steps(F: np.ndarray, derivative: np.ndarray, Y: np.ndarray, length: float) -> tuple[np.ndarray, ...]:
    """The changes of the values, the new vectors as rows, and the sizes of those changes in lengths."""
    offset = CLOSE * length
    with np.errstate(all="ignore"):
        U = solved_each(F + offset * derivative, derivative @ Y[..., None])[..., 0]
        overlaps = np.vecdot(Y, U)
        changes = 1 / overlaps - offset
        scales = np.abs(overlaps) / overlaps / np.linalg.norm(U, axis=1)
        return changes, U * scales[:, None], np.abs(changes) / length


def newton(problem: SmallProblem, starts: list[SmallPair], length: float) -> list[tuple[SmallPair, bool]]:
    """The last iterate from each value and unit vector, and whether it has converged. No step exceeds the length."""
    values = np.array([value for value, _ in starts], complex)
    Y = np.array([y for _, y in starts], complex)
    converged = np.zeros(len(starts), bool)
    going = np.arange(len(starts))
    for _ in range(_MOST_STEPS):
        if not len(going):
            break
        changes, vectors, sizes = _steps(*problem(values[going]), Y[going], length)
        taken = sizes < 1
        values[going[taken]] -= changes[taken]
        Y[going[taken]] = vectors[taken]
        converged[going] = sizes <= CLOSE
        going = going[taken & ~converged[going]]
    return list(zip(zip(values.tolist(), Y, strict=True), converged.tolist(), strict=True))
