"""Which eigenpair of a small problem continues a given shape.

All vectors are unit coordinates in an orthonormal basis. A mode goes on in the eigenvector that overlaps
its old one most, so it passes a crossing. Among eigenvectors that overlap alike, the nearest value decides.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from gpunep.backends.agreement import decision
from gpunep.core.dense import by_qz
from gpunep.core.pairs import overlapping

# A mode is lost if its eigenvector has turned by more than 60°.
LEAST_OVERLAP = 0.5
# Overlaps that differ by less tell nothing.
_ALIKE = 0.05
# In lengths: values of the small problem that are nearer are one eigenvalue.
_SAME = 1e-11
# Two eigenvectors are about to merge if the cosine between them is above this.
_PARALLEL = 0.7
# A rival that is within this factor as near to the old value continues it just as well.
_AS_NEAR = 2.0


@dataclass(frozen=True, kw_only=True)
class Tangent:
    """The eigenpairs of F(z) + (λ − z)F′(z)."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray
    slopes: np.ndarray  # F′(z)


def tangent(F: np.ndarray, slopes: np.ndarray, z: complex) -> Tangent:
    steps, left, right = by_qz(F, slopes, left=True, right=True)
    finite = np.isfinite(steps)
    right, left = (block[:, finite] / np.linalg.norm(block[:, finite], axis=0) for block in (right, left))
    return Tangent(values=z - steps[finite], right=right, left=left, slopes=slopes)


@dataclass(frozen=True, kw_only=True)
class Continued:
    value: complex
    right: np.ndarray
    left: np.ndarray
    rival: complex | None  # the value of another eigenvector that is nearly the same, and as good a continuation


@decision
def continued(
    F: np.ndarray, slopes: np.ndarray, z: complex, shape: np.ndarray, origin: complex, length: float
) -> Continued | None:
    """One step of successive linear problems from z, for the mode that had this shape at the value `origin`."""
    pairs = tangent(F, slopes, z)
    if not len(pairs.values):
        return None
    groups = overlapping(pairs.values, _SAME * (length + np.abs(pairs.values - z)))
    # Of a multiple eigenvalue, the projection of the shape goes on.
    mixtures = [np.linalg.lstsq(pairs.right[:, group], shape, rcond=1e-6)[0] for group in groups]
    right = np.array([pairs.right[:, group] @ mixture for group, mixture in zip(groups, mixtures, strict=True)]).T
    overlaps = np.linalg.norm(right, axis=0)
    right = right / overlaps.clip(1e-300)
    values = np.array([pairs.values[group].mean() for group in groups])
    alike = np.flatnonzero(overlaps >= overlaps.max() - _ALIKE)
    best = int(alike[np.abs(values[alike] - z).argmin()])
    rivals = alike[(alike != best) & (np.abs(right[:, best].conj() @ right[:, alike]) > _PARALLEL)]
    rivals = rivals[np.abs(values[rivals] - origin) < _AS_NEAR * abs(values[best] - origin)]
    left = pairs.left[:, groups[best]]
    left = left @ (left.conj().T @ slopes @ right[:, best])
    return Continued(
        value=complex(values[best]),
        right=right[:, best],
        left=left / (np.linalg.norm(left) or 1.0),
        rival=complex(values[rivals[0]]) if len(rivals) else None,
    )


@decision
def mixing_groups(values: np.ndarray, predictions: np.ndarray, errors: np.ndarray) -> list[list[int]]:
    """The modes that are nearer to each other than the change moves them. It may mix their shapes in any way."""
    return overlapping(values, np.nan_to_num(np.abs(predictions - values)) + 5 * errors)


@decision
def unmixed(F: np.ndarray, slopes: np.ndarray, z: complex, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and shapes into which such a group splits to first order, each matched with one of the old shapes.

    None if the shapes are dependent, as for roots of a delay equation that share a mode.
    """
    span, singular, _ = np.linalg.svd(shapes, full_matrices=False)
    if singular[-1] < 1e-3 * singular[0] or span.shape[1] < shapes.shape[1]:
        return None
    pairs = tangent(span.conj().T @ F @ span, span.conj().T @ slopes @ span, z)
    if len(pairs.values) < shapes.shape[1]:
        return None
    right = span @ pairs.right
    order = scipy.optimize.linear_sum_assignment(-np.abs(shapes.conj().T @ right))[1]
    values = pairs.values[order]
    right = right[:, order]
    # Copies that stay together keep what they can of their own shapes.
    for group in overlapping(values, 1e3 * _SAME * np.abs(values - z).max() + _SAME * np.abs(values)):
        own = right[:, group] @ np.linalg.lstsq(right[:, group], shapes[:, group], rcond=1e-6)[0]
        if len(group) > 1 and np.linalg.matrix_rank(own, tol=1e-3) == len(group):
            right[:, group] = own / np.linalg.norm(own, axis=0)
    return values, right
