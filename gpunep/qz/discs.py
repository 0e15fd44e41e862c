"""A disc round each eigenvalue of the pencil, from T itself.

The pencil only proposes. For approximate eigenvectors X and Y at λ, and M = YᴴT′(λ)X, the eigenvalues of T near λ are
to first order λ minus those of M⁻¹YᴴT(λ)X. Taking moduli entry by entry bounds that step whatever the scaling is. If
the discs are far apart, each holds as many eigenvalues as X has columns. T has no more than the pencil, so none lacks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.core.pairs import EPS, overlapping
from gpunep.problems import SplitForm
from gpunep.qz.deflation import Doubt
from gpunep.qz.pencil import Pencil, Spectrum

# First order holds for discs that are so many radii from each other and from the poles.
_APART = 100.0
# Values within this share of their size may be copies of one eigenvalue, and those within the second are.
_MAYBE_ONE, _SURELY_ONE = 1e-9, 10 * EPS
# Newton's method converges quadratically, so a value that needs more steps was no approximation.
_NEWTON_STEPS = 4
# The share of `tol` at which a pair needs no step, and the backward error that is always good enough.
_SHARE_OF_TOL, _ATTAINABLE = 1e-2, 1e-14
# Up to so many entries, the matrices T(λ) of several eigenvalues are inverted in one call.
_BATCH_ENTRIES = 2**20


def _unit_columns(block: np.ndarray) -> np.ndarray:
    block = block / np.abs(block).max(axis=0, initial=0)
    return block / np.linalg.norm(block, axis=0)


def _real_basis(block: np.ndarray) -> np.ndarray:
    """Of a space that is its own conjugate."""
    return np.linalg.svd(np.c_[block.real, block.imag], full_matrices=False)[0][:, : block.shape[1]]


@dataclass(kw_only=True)
class Discs:
    """The copies of a multiple eigenvalue have one value, one error and orthonormal vectors."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray
    errors: np.ndarray
    floors: np.ndarray  # the part of each error that rounding causes
    clusters: list[list[int]]  # the multiple eigenvalues


class _Dense:
    """The scaled T as dense matrices."""

    def __init__(self, T: SplitForm, pencil: Pencil) -> None:
        self._T = T
        self._real = pencil.terms.dtype.kind == "f"
        self._terms = pencil.terms.astype(complex)
        self._moduli = np.abs(pencil.terms)
        self._adjoints = np.ascontiguousarray(self._terms.conj().transpose(0, 2, 1))

    @staticmethod
    def _applied(terms: np.ndarray, coefficients: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Each column times its own combination of the terms."""
        return np.asarray((terms @ block * coefficients.T[:, None]).sum(axis=0))

    def at(self, point: complex) -> np.ndarray:
        return np.tensordot(self._T.values(np.array([point]))[0], self._terms, 1)

    def are_real_at(self, points: np.ndarray) -> np.ndarray:
        values = self._T.values(points + 0j)
        return np.all(np.abs(values.imag) <= 4 * EPS * np.abs(values), axis=1) * np.array(self._real)

    def measure(self, discs: Discs, stepped: bool) -> np.ndarray:
        """Set the errors and the floors. Returns the backward errors, as far as a Newton step could lower them."""
        X, Y = discs.right, discs.left
        coefficients = self._T.values(discs.values)
        magnitudes = self._T.magnitudes(discs.values)
        residuals = np.abs(self._applied(self._terms, coefficients, X))
        left_residuals = np.abs(self._applied(self._adjoints, coefficients.conj(), Y))
        rounding = self._applied(self._moduli, magnitudes, np.abs(X))
        slopes = self._applied(self._terms, self._T.values(discs.values, derivative=True), X)
        weights = 1 / np.abs((Y.conj() * slopes).sum(axis=0))
        steps = weights * np.maximum((np.abs(Y) * residuals).sum(axis=0), (np.abs(X) * left_residuals).sum(axis=0))
        floors = weights * EPS * (np.abs(Y) * rounding).sum(axis=0)
        for own in discs.clusters:
            inverse = np.abs(np.linalg.inv(Y[:, own].conj().T @ slopes[:, own]))
            sides = np.abs(Y[:, own]).T @ residuals[:, own], left_residuals[:, own].T @ np.abs(X[:, own])
            steps[own] = (inverse @ np.maximum(*sides)).sum(axis=1).max()
            floors[own] = EPS * (inverse @ np.abs(Y[:, own]).T @ rounding[:, own]).sum(axis=1).max()
        discs.floors = floors + 4 * EPS * np.abs(discs.values)
        discs.errors = np.nan_to_num(steps + discs.floors, nan=np.inf)
        sizes = magnitudes @ self._moduli.sum(axis=2).max(axis=1)
        lengths = np.linalg.norm([residuals, left_residuals], axis=1).max(axis=0)
        # Beside a pole, the last digits of λ leave a large residual. Only a first step can mend those.
        return (lengths - stepped * 10 * discs.floors * np.linalg.norm(slopes, axis=0)) / sizes

    def improve(self, discs: Discs, chosen: np.ndarray) -> None:
        """A step of two-sided Rayleigh quotient iteration for the chosen eigenvalues."""
        n = self._terms.shape[1]
        for part in np.array_split(chosen, 1 + len(chosen) * n * n // _BATCH_ENTRIES):
            # Just beside the value, T is not exactly singular.
            points = discs.values[part] + discs.floors[part].clip(max=EPS**0.75 * np.abs(discs.values[part]))
            slopes = self._T.values(points, derivative=True)
            inverses = np.linalg.inv(np.tensordot(self._T.values(points), self._terms, 1))
            right = self._applied(self._terms, slopes, discs.right[:, part])
            left = self._applied(self._adjoints, slopes.conj(), discs.left[:, part])
            X = discs.right[:, part] = _unit_columns(np.einsum("jab,bj->aj", inverses, right))
            Y = discs.left[:, part] = _unit_columns(np.einsum("jba,bj->aj", inverses.conj(), left))
            residuals = self._applied(self._terms, self._T.values(discs.values[part]), X)
            slopes = self._applied(self._terms, slopes, X)
            discs.values[part] -= (Y.conj() * residuals).sum(axis=0) / (Y.conj() * slopes).sum(axis=0)

    def join(self, discs: Discs) -> None:
        """Make one eigenvalue of values that may be copies, with the null vectors of T there."""
        sizes = np.abs(discs.values)
        radii = np.clip(_APART * discs.errors, _SURELY_ONE * sizes, _MAYBE_ONE * sizes)
        discs.clusters = [group for group in overlapping(discs.values, radii) if len(group) > 1]
        for own in discs.clusters:
            if len(own) > len(discs.right):
                raise Doubt("an eigenvalue is defective")
            discs.values[own] = discs.values[own].mean()
            U, _, V = np.linalg.svd(self.at(discs.values[own[0]]))
            discs.right[:, own] = V[-len(own) :].conj().T
            discs.left[:, own] = U[:, -len(own) :]

    def make_real(self, discs: Discs) -> bool:
        """A disc that meets the real axis where T is real, and is far from all others, holds a real eigenvalue.

        Returns whether a value or a vector has changed.
        """
        near = np.abs(discs.values.imag) <= discs.errors
        near &= (discs.values.imag != 0) | discs.right.imag.any(axis=0) | discs.left.imag.any(axis=0)
        if near.any():
            near[near] = self.are_real_at(discs.values[near].real)
        if not near.any():
            return False
        discs.values[near] = discs.values[near].real
        for block in (discs.right, discs.left):
            for own in (own for own in discs.clusters if near[own].any()):
                block[:, own] = _real_basis(block[:, own])
            largest = block[np.abs(block[:, near]).argmax(axis=0), np.flatnonzero(near)]
            block[:, near] = _unit_columns((block[:, near] / largest).real)
        return True


def _require_apart(values: np.ndarray, errors: np.ndarray, poles: np.ndarray, clusters: list[list[int]]) -> None:
    apart = np.abs(values[:, None] - values) > _APART * (errors[:, None] + errors)
    np.fill_diagonal(apart, True)
    for own in clusters:
        apart[np.ix_(own, own)] = True
    if not apart.all():
        raise Doubt("two eigenvalues cannot be told apart")
    if not (np.abs(values[:, None] - poles) > _APART * errors[:, None]).all():
        raise Doubt("an eigenvalue cannot be told from a pole")


def _with_zeros(dense: _Dense, spectrum: Spectrum, discs: Discs) -> Discs:
    """The zero eigenvalues come last. If they are defective, their eigenvectors are repeated."""
    U, _, V = np.linalg.svd(dense.at(0j).real if dense.are_real_at(np.zeros(1))[0] else dense.at(0j))
    repeated = len(U) - 1 - np.arange(spectrum.zeros) % spectrum.nullity
    errors = np.full(spectrum.zeros, spectrum.zero_error)
    return Discs(
        values=np.r_[discs.values, np.zeros(spectrum.zeros)],
        right=np.c_[discs.right, V[repeated].conj().T],
        left=np.c_[discs.left, U[:, repeated]],
        errors=np.r_[discs.errors, errors],
        floors=np.r_[discs.floors, errors],
        clusters=[*discs.clusters, list(range(len(discs.values), len(discs.values) + spectrum.zeros))],
    )


def discs_of(T: SplitForm, pencil: Pencil, spectrum: Spectrum, poles: np.ndarray, tol: float) -> Discs:
    """Each error is within `tol` or is what rounding leaves."""
    dense = _Dense(T, pencil)
    unknown = np.full(len(spectrum.values), np.inf)
    right, left = map(_unit_columns, (spectrum.right, spectrum.left))
    discs = Discs(values=spectrum.values.copy(), right=right, left=left, errors=unknown, floors=unknown, clusters=[])
    backward = dense.measure(discs, stepped=False)
    for step in range(_NEWTON_STEPS + 1):
        dense.join(discs)
        if dense.make_real(discs) or discs.clusters:
            backward = dense.measure(discs, stepped=step > 0)
        settled = discs.errors <= _SHARE_OF_TOL * tol * np.abs(discs.values) + 10 * discs.floors
        settled &= backward <= max(_SHARE_OF_TOL * tol, _ATTAINABLE)
        if settled.all():
            break
        if step == _NEWTON_STEPS or not np.isfinite(discs.floors).all():
            raise Doubt("Newton's method does not settle an eigenvalue")
        dense.improve(discs, np.flatnonzero(~settled))
        discs.clusters = []
        backward = dense.measure(discs, stepped=True)
    if spectrum.zeros:
        if not np.abs(poles).all():
            raise Doubt("an eigenvalue cannot be told from a pole")
        discs = _with_zeros(dense, spectrum, discs)
    _require_apart(discs.values, discs.errors, poles, discs.clusters)
    return discs
