"""Krylov–Schur: expand, test, shrink."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
import scipy.linalg

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.krylov.dense import Ritz, reorder, ritz_pairs
from gpunep.krylov.filter import Filter

# A new vector is noise if orthogonalization leaves less than this share of it.
BREAKDOWN = 1e-14


class KrylovBasis(Protocol):
    """Orthonormal vectors, and the operator S that extends them."""

    dtype: np.dtype
    dimension: int | None  # of the whole space, if that is known

    def inject(self, vector: Array, random_part: float) -> bool:
        """Append a start vector, unless it lies in the span."""

    def extend(self) -> tuple[np.ndarray, float]:
        """Append S times the last vector: its coordinates, and the length of the rest or zero."""

    def rotate(self, Q: np.ndarray, compress: bool) -> None:
        """Replace the vectors V by V Q."""

    def extract(self, coordinates: np.ndarray) -> list[Array]:
        """The eigenvectors with these coordinates. This ends the basis."""


@decision
def _last_two_as_one(h: np.ndarray, beta: float) -> np.ndarray:
    Q = np.eye(len(h) + 1, len(h), dtype=h.dtype)
    Q[-2:, -1] = np.array([h[-1], beta]) / np.hypot(abs(h[-1]), beta)
    return Q


class KrylovSchur:
    """S V = [V v] H for `size` vectors V, of which the first `locked` span an invariant subspace."""

    def __init__(self, basis: KrylovBasis) -> None:
        self.basis = basis
        self.filter = Filter(0)  # of the present start vector
        self.shift = 0j  # from the first shift
        self.H: Any = np.zeros((1, 0), basis.dtype)
        self.locked = 0
        self.open = False  # whether there is a next vector v
        self.after_step = False  # whether v comes from the last column of H
        # The rounding errors of the first columns of S V, as combinations of independent ones, each as large as that of
        # a single step. The further columns have one of their own.
        self.errors = np.zeros((0, 0), basis.dtype)
        # What S makes of the locked vectors outside their span, if that is known: a row, times a vector's coordinates.
        self.dropped: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def size(self) -> int:
        return self.H.shape[1]

    @property
    def roundings(self) -> float:
        """The error of a typical column, in those of a single step."""
        return float(np.linalg.norm(self.errors_of_all()) / math.sqrt(self.size)) if len(self.errors) else 1.0

    def errors_of_all(self) -> np.ndarray:
        errors = np.eye(self.size, dtype=self.H.dtype)
        errors[: len(self.errors), : len(self.errors)] = self.errors
        return errors

    def begin_with(self, T: np.ndarray) -> None:
        """Take the vectors of the basis as locked. The operator is T on them."""
        self.H = np.r_[T, np.zeros((1, len(T)))].astype(self.basis.dtype)
        self.locked = len(T)

    def start(self, vector: Array, random_part: float = 1.0) -> bool:
        """Go on from a new vector. False if V already spans all that it can reach."""
        self.open = self.basis.inject(vector, random_part)
        self.after_step = False
        if self.open:
            self.filter = Filter(self.size, random_part)
        return self.open

    def purify(self) -> None:
        """Replace the start vector v by S v. That rids it of one link of each Jordan chain at infinity."""
        h, beta = self.basis.extend()
        if beta:
            self.basis.rotate(_last_two_as_one(h, beta), compress=False)
            self.filter.step(abs(complex(abs(h[-1]), beta)), self.shift)
            self.filter.discard(np.zeros(1), self.shift)

    def expand(self) -> None:
        self.record(*self.basis.extend())

    def record(self, h: np.ndarray, beta: float) -> None:
        """Record the column of H for a vector by which the basis has been extended."""
        H = np.zeros((self.size + 2, self.size + 1), self.H.dtype)
        H[:-1, :-1], H[:-1, -1], H[-1, -1] = self.H, h, beta
        self.H = H
        self.open = self.after_step = beta > 0
        # A rest that was dropped as noise may have been as long as this, unless there is no room for any.
        hidden = 0.0 if beta or self.size == self.basis.dimension else BREAKDOWN * math.hypot(*np.abs(h).tolist())
        self.filter.step(beta or hidden, self.shift)

    @decision
    def ritz(self) -> Ritz:
        with phase("dense"):
            return ritz_pairs(self.H, self.locked)

    def shrink(self, ritz: Ritz, keep: np.ndarray, lock: np.ndarray, tolerance: float, *, close: bool = False) -> bool:
        """Keep the marked Ritz values, and lock those of `lock` whose Schur residual is within the tolerance.

        Returns whether all of them were. If so, `close` drops everything else, ready for `start`.
        """
        with phase("restart"):
            H, Q, self.locked, complete, dropped = self._truncated(ritz, keep, lock, tolerance)
            self.filter.discard(dropped, self.shift)
            was_open = self.open
            if close and complete:
                H, Q, self.open = H[: self.locked + 1, : self.locked], Q[:, : self.locked], False
            if len(self.errors):
                self.errors = np.asarray(np.linalg.qr(self.errors_of_all() @ Q, mode="r"))
            if was_open:
                Q = scipy.linalg.block_diag(Q, 1.0) if self.open else np.r_[Q, np.zeros((1, Q.shape[1]))]
            self.H = H
            self.basis.rotate(Q, compress=True)
            self.after_step = False
        return complete

    @decision
    def _truncated(self, ritz: Ritz, keep: np.ndarray, lock: np.ndarray, tolerance: float) -> tuple[Any, ...]:
        T, Q, locked = ritz.T.copy(), ritz.Q.copy(), self.locked
        lockable, kept = reorder(T, Q, locked, np.where(lock, 0, np.where(keep, 1, 2)))
        residuals = self.H[-1] @ Q
        while locked < lockable:
            width = 1 + bool(locked + 1 < len(T) and T[locked + 1, locked])
            if np.abs(residuals[locked : locked + width]).max() > tolerance:
                break
            locked += width
        residuals[:locked] = 0
        H = np.r_[T[:kept, :kept], [residuals[:kept]]]
        return H, Q[:, :kept], locked, locked >= lockable, np.linalg.eigvals(T[kept:, kept:])

    def change_shift(self, step: complex) -> None:
        """Make this a decomposition for the shift σ + step, as rational Krylov needs, with no solve.

        For S = (𝒜 − σℬ)⁻¹ℬ, the new operator maps [V v](I − step H) to [V v] H.
        """
        with phase("restart"):
            self.H, Q, gain = self._shifted(step)
            self.shift += step
            self.basis.rotate(Q, compress=False)
            self.filter.digits += gain

    @decision
    def _shifted(self, step: complex) -> tuple[np.ndarray, np.ndarray, float]:
        """Also the digits by which the filter's scale changes, from its leading term at the old shift."""
        Q, R = scipy.linalg.qr(np.eye(self.size + 1, self.size) - step * self.H)
        H = scipy.linalg.solve_triangular(R[:-1], (Q.conj().T @ self.H).T, trans="T").T
        if self.locked:  # keep the zeros of the Schur form exact
            block = self.H[:, : self.locked]
            H[:, : self.locked] *= np.triu(np.ones_like(block, bool)) | (block != 0)
        own = H[self.filter.position : -1, self.filter.position :]
        determinant = np.linalg.slogdet(np.eye(len(own)) + step * own)[1]
        return H, Q, float((np.log(abs(Q[-1, -1]) or 1e-300) - determinant) / np.log(10))
