"""The small dense algebra of Krylov–Schur."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gpunep.core.pairs import overlapping

# Ritz values may be copies of one eigenvalue if they are within this share of their size.
_COPIES = 1e-7
# Their vectors are nearly parallel if one has less than this share of its length outside the span of the others.
_PARALLEL = 0.3
# Back substitution takes so many rows at a time, and scales the vectors down once an entry is this large.
_BLOCK, _LARGE = 64, 1e50
# A smaller Ritz value is taken as this, so that an infinite eigenvalue has a place in the plane.
LEAST_VALUE = 1e-100


@dataclass(frozen=True, kw_only=True)
class Ritz:
    """The Ritz pairs of a decomposition, in the order of its Schur form Qᴴ H Q = T."""

    values: np.ndarray
    vectors: np.ndarray  # coordinates in the basis, the next vector included
    residuals: np.ndarray  # relative to the values
    conditions: np.ndarray
    T: np.ndarray
    Q: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """The moduli of the values, as they are when these are mapped to the plane."""
        return np.maximum(np.abs(self.values), LEAST_VALUE)

    def splittings(self) -> np.ndarray:
        """The distance of each value from that whose vector is most nearly parallel to its own.

        The nearest value would not do: it may belong to another Jordan block that rounding has split alike.
        """
        if len(self.values) < 2:
            return np.full(len(self.values), np.inf)
        cosines = np.abs(self.vectors[:-1].conj().T @ self.vectors[:-1])
        np.fill_diagonal(cosines, -1)
        return np.abs(self.values - self.values[cosines.argmax(axis=1)])


def _triangular_eigenvectors(T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit right eigenvectors, and the condition number 1/|yᴴx| of each eigenvalue.

    The left ones are the right ones of the flipped transpose, and come from the same back substitution. The inverse of
    the right ones would not do: one defective eigenvalue makes them singular.
    """
    both = np.array([T, T.T[::-1, ::-1]])
    values = both.diagonal(axis1=1, axis2=2)[:, :, None]
    gaps = values.transpose(0, 2, 1) - values
    # Copies of an eigenvalue differ by rounding, and dividing by that would make their vectors parallel.
    least = 1e-13 * np.abs(values) + 1e-150
    gaps = np.where(np.abs(gaps) < least, least, gaps)
    vectors = np.array([np.eye(len(T), dtype=T.dtype)] * 2)
    for end in range(len(T), 0, -_BLOCK):
        start = max(0, end - _BLOCK)
        vectors[:, start:end, end:] = both[:, start:end, end:] @ vectors[:, end:, end:]
        for i in reversed(range(start, end)):
            rows = vectors[:, i : i + 1, i + 1 :]
            rows += both[:, i : i + 1, i + 1 : end] @ vectors[:, i + 1 : end, i + 1 :]
            rows /= gaps[:, i : i + 1, i + 1 :]
            if not np.vdot(rows, rows).real < _LARGE**2:
                sides, columns = np.nonzero(np.abs(vectors[:, i]) > _LARGE**0.5)
                vectors[sides, :, columns] /= np.abs(vectors[sides, i, columns])[:, None]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    right, left = np.abs(vectors.diagonal(axis1=1, axis2=2))
    return vectors[0], 1 / np.clip(right * left[::-1], 1e-16, 1)


def _separate_copies(H: np.ndarray, values: np.ndarray, vectors: np.ndarray, conditions: np.ndarray) -> None:
    """Give the copies of a semisimple eigenvalue orthonormal vectors, in place.

    While a copy converges, its value is more accurate than its coupling with the others in the Schur form. Their
    vectors are then nearly parallel, and share the small residual of the best. If an orthonormal basis of their span
    misses the eigenvalue by no more within the Krylov space than it does outside, nothing shows a Jordan block.
    """
    suspect = np.flatnonzero(conditions * _PARALLEL > 1)
    for group in overlapping(values[suspect], _COPIES * np.abs(values[suspect])) if len(suspect) > 1 else []:
        if len(group) > 1:
            own = suspect[group]
            own = own[np.argsort(np.abs(H[-1] @ vectors[:, own]))]
            basis, triangle = np.linalg.qr(vectors[:, own])
            sine = np.abs(np.diag(triangle)).min()
            within = np.linalg.norm(H[:-1] @ basis - basis * values[own], axis=0)
            if sine < _PARALLEL and (within <= np.abs(H[-1] @ basis))[1:].all():
                vectors[:, own] = basis
                conditions[own] = max(1.0, sine * conditions[own].max())


def ritz_pairs(H: np.ndarray, locked: int) -> Ritz:
    """H has one more row than columns, and is in Schur form in its first `locked` columns."""
    m = H.shape[1]
    T, Q = H[:m].copy(), np.eye(m, dtype=H.dtype)
    if locked < m:
        T[locked:, locked:], Q[locked:, locked:] = scipy.linalg.schur(H[locked:m, locked:], check_finite=False)
        T[:locked, locked:] = H[:locked, locked:] @ Q[locked:, locked:]
    paired = np.diag(T, -1) != 0
    triangle, unitary = scipy.linalg.rsf2csf(T, Q, check_finite=False) if paired.any() else (T, Q)
    right, conditions = _triangular_eigenvectors(triangle)
    values, vectors = np.diag(triangle).astype(complex), (unitary @ right).astype(complex)
    if H.dtype.kind == "f":
        real = ~(np.r_[paired, False] | np.r_[False, paired])
        values[real], vectors[:, real] = values[real].real, vectors[:, real].real
    _separate_copies(H, values, vectors, conditions)
    with np.errstate(all="ignore"):
        # One more application of the operator is free, and damps what the start vector left behind.
        tail = H[m] @ vectors / np.where(values == 0, 1e-150, values)
    return Ritz(
        values=values,
        vectors=np.r_[vectors, [tail]],
        residuals=np.abs(tail),
        conditions=conditions,
        T=T,
        Q=Q,
    )


def reorder(T: np.ndarray, Q: np.ndarray, locked: int, groups: np.ndarray) -> list[int]:
    """Bring group 0 to the front, in place, and then group 1. Returns where each of the two ends."""
    trsen, ends = scipy.linalg.get_lapack_funcs("trsen", (T,)), []
    groups = groups[locked:].copy()
    for group in (0, 1):
        for i in np.flatnonzero(np.diag(T, -1)[locked:]):  # a conjugate pair moves as one
            groups[i : i + 2] = groups[i : i + 2].min()
        selected = groups <= group
        if selected.any() and not selected.all():
            identity = np.eye(len(groups), dtype=T.dtype)
            T[locked:, locked:], rotation = trsen(selected, T[locked:, locked:], identity, job="N")[:2]
            T[:locked, locked:] = T[:locked, locked:] @ rotation
            Q[:, locked:] = Q[:, locked:] @ rotation
            groups = np.r_[groups[selected], groups[~selected]]
        ends.append(locked + int(selected.sum()))
    return [end + bool(0 < end < len(T) and T[end, end - 1]) for end in ends]
