"""One scaled pencil for a rational T, and its eigenvalues.

With w = z/unit, the scaled T is Σ wᵏPₖ + L (w − J)⁻¹ W, where the second part is a minimal realization of the poles.
The pencil is the companion form of the polynomial, bordered by that realization (Su and Bai, SIAM J. Matrix Anal.
Appl. 32 (2011), doi:10.1137/090777542). Its eigenvectors are [x, wx, …, wᵈ⁻¹x, (w − J)⁻¹Wx].
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gpunep.core.pairs import EPS
from gpunep.qz.deflation import Doubt, Step, rank_by, without_infinity
from gpunep.qz.fractions import Fractions

# Sweeps of Ruiz's iteration, each of which halves the digits by which rows and columns differ.
_SWEEPS = 8
# A rank is decided only in a matrix whose entries are zero or at least this. A smaller one could pass for rounding.
_LEAST_ENTRY = 1e-9
# A matrix with a smaller condition number than this is regular beyond doubt, and may be inverted.
_WELL_CONDITIONED = 1e5


def _equilibration(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two for the rows and the columns, with which the largest entry of each is about one."""
    rows = np.ones(len(sizes))
    columns = np.ones(len(sizes))
    for _ in range(_SWEEPS):
        scaled = rows[:, None] * sizes * columns
        steps = [np.exp2(-(np.frexp(scaled.max(axis=axis))[1] // 2)) for axis in (1, 0)]
        if (steps[0] == 1).all() and (steps[1] == 1).all():
            break
        rows *= steps[0]
        columns *= steps[1]
    return rows, columns


def _realization(pole: complex, laurent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L, J and W of the least order with L (w − J)⁻¹ W = Σ laurent[k]/(w − pole)ᵏ⁺¹, by the method of Ho and Kalman."""
    order, n = laurent.shape[:2]
    padded = np.r_[laurent, np.zeros_like(laurent)]
    hankel, shifted = (np.vstack([np.hstack(list(padded[i : i + order])) for i in range(s, s + order)]) for s in (0, 1))
    rows, columns = _equilibration(np.abs(hankel))
    hankel = rows[:, None] * hankel * columns
    U, singular, V = scipy.linalg.svd(hankel, lapack_driver="gesvd", check_finite=False)
    rank = rank_by(singular, singular[0])
    U = U[:, :rank]
    V = V[:rank]
    L = (U / rows[:, None])[:n] * singular[:rank]
    W = (V / columns)[:, :n]
    nilpotent = U.conj().T @ (rows[:, None] * shifted * columns) @ V.conj().T / singular[:rank, None]
    # L and W get the same size, so that neither spoils the scaling of the pencil.
    share = np.sqrt(np.abs(W).max(initial=0) / np.abs(L).max(initial=1e-300))
    return L * share, pole * np.eye(rank) + nilpotent, W / share


def _with_conjugate(L: np.ndarray, J: np.ndarray, W: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The real realization of a pole and its mirror image together."""
    return (
        2**0.5 * np.c_[L.real, -L.imag],
        np.block([[J.real, -J.imag], [J.imag, J.real]]),
        2**0.5 * np.r_[W.real, W.imag],
    )


def _unit(fractions: Fractions, terms: np.ndarray) -> float:
    """The modulus at which the lowest and the highest power of z have the same size, or else that of the poles."""
    powers = np.r_[fractions.principal.get(0j, fractions.polynomial[:0])[::-1], fractions.polynomial]
    norms = np.abs(np.tensordot(powers, terms, 1)).max(axis=(1, 2))
    used = np.flatnonzero(norms)
    if len(used) > 1:
        return float((norms[used[0]] / norms[used[-1]]) ** (1 / (used[-1] - used[0])))
    return float(np.median([abs(pole) for pole in fractions.principal if pole] or [1.0]))


@dataclass(frozen=True, kw_only=True)
class Pencil:
    """A − wB, for the T whose `terms` are scaled by `rows` and `columns`."""

    A: np.ndarray
    B: np.ndarray
    degree: int
    unit: float
    terms: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def pencil_of(fractions: Fractions, terms: np.ndarray) -> Pencil:
    n = terms.shape[1]
    unit = _unit(fractions, terms)
    real = terms.dtype.kind == "f" and fractions.is_real()
    polynomial = fractions.polynomial.real if real else fractions.polynomial
    polynomial = polynomial * unit ** np.arange(len(polynomial), dtype=float)[:, None]
    principal = {
        pole / unit: table * unit ** -np.arange(1.0, len(table) + 1)[:, None]
        for pole, table in fractions.principal.items()
    }
    weights = np.abs(polynomial).max(axis=0)
    for pole, table in principal.items():
        weights += (1 + abs(pole)) ** -np.arange(1.0, len(table) + 1) @ np.abs(table)
    rows, columns = _equilibration(np.tensordot(weights, np.abs(terms), 1))
    terms = rows[:, None] * terms * columns
    P = np.tensordot(polynomial, terms, 1)
    P = P[: max(1, np.flatnonzero(P.any(axis=(1, 2))).max(initial=0)) + 1]
    if not (np.isfinite(P).all() and all(np.isfinite(table).all() for table in principal.values())):
        raise Doubt("the coefficients overflow")
    parts = []
    for pole, table in principal.items():
        if real and not pole.imag:
            parts.append(_realization(pole.real, np.tensordot(table.real, terms, 1)))
        elif not real or pole.imag > 0:
            part = _realization(pole, np.tensordot(table, terms, 1))
            parts.append(_with_conjugate(*part) if real else part)

    # The last block row of the companion form is the equation of T.
    end = n * (len(P) - 1)
    order = end + sum(len(J) for _, J, _ in parts)
    A = np.zeros((order, order), np.result_type(P, *(J for _, J, _ in parts)))
    B = np.eye(order, dtype=A.dtype)
    A[: end - n, n:end] = np.eye(end - n)
    A[end - n : end, :end] = -np.hstack(list(P[:-1]))
    B[end - n : end, end - n : end] = P[-1]
    start = end
    for L, J, W in parts:
        states = slice(start, start + len(J))
        A[end - n : end, states] = -L
        A[states, states] = J
        A[states, :n] = W
        start = states.stop
    return Pencil(A=A, B=B, degree=len(P) - 1, unit=unit, terms=terms, rows=rows, columns=columns)


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """The eigenvalues of a pencil that are finite and not zero, with vectors of the scaled T; and the zero ones."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray
    zeros: int  # the algebraic multiplicity
    nullity: int  # the geometric one
    zero_error: float


def _is_well_conditioned(matrix: np.ndarray) -> bool:
    getrf, gecon = scipy.linalg.get_lapack_funcs(("getrf", "gecon"), (matrix,))
    factors, _, singular = getrf(matrix)
    return not singular and gecon(factors, max(1.0, np.abs(matrix).sum(axis=0).max()))[0] * _WELL_CONDITIONED > 1


def _has_even_entries(matrix: np.ndarray) -> bool:
    sizes = np.abs(matrix)
    return not ((sizes > 0) & (sizes < _LEAST_ENTRY)).any()


def _deflated(
    A: np.ndarray, B: np.ndarray, first_A: np.ndarray, first_B: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[Step]]:
    """The pencil without its infinite eigenvalues. It stems from the `first` one, whose entries tell what is zero.

    One step rests on the entries of B alone, and further ones on those of A too. If those are uneven, the pencil is
    left as it is. All its eigenvalues then have to pass the checks on T.
    """
    if len(B) and not _is_well_conditioned(B) and _has_even_entries(first_B):
        smaller_A, smaller_B, steps = without_infinity(A, B)
        if len(steps) <= 1 or _has_even_entries(first_A):
            return smaller_A, smaller_B, steps
    return A, B, []


def _eigenvectors(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By the QR algorithm if B may be inverted, which is several times as fast as QZ."""
    if not len(A):
        return np.zeros(0, complex), A, A
    if not _is_well_conditioned(B):
        values, left, right = scipy.linalg.eig(A, B, left=True, check_finite=False)
        return values, right, left
    inverse = np.linalg.inv(B)
    values, right = np.linalg.eig(inverse @ A)
    left = np.linalg.solve(right, inverse).conj().T
    return values + 0j, right, np.where(values.imag == 0, left.real, left) if A.dtype.kind == "f" else left


def spectrum_of(pencil: Pencil) -> Spectrum:
    A, B, infinite = _deflated(pencil.A, pencil.B, pencil.A, pencil.B)
    zero: list[Step] = []
    with suppress(Doubt):  # a stiff problem has small eigenvalues, which the checks on T can tell from zero
        B, A, zero = _deflated(B, A, pencil.B, pencil.A)
    values, right, left = _eigenvectors(A, B)
    if not np.isfinite(values).all():
        raise Doubt("large eigenvalues cannot be told from those at infinity")
    for step in reversed(zero):
        right, left = step.lifted(1 / values, right, left)
    for step in reversed(infinite):
        right, left = step.lifted(values, right, left)
    n = len(pencil.rows)
    last = slice(n * (pencil.degree - 1), n * pencil.degree)
    # A chain of the length k turns a perturbation into its k-th root.
    rounding = len(pencil.A) * EPS / np.prod([min(1.0, step.least) for step in (*zero, *infinite)])
    return Spectrum(
        values=pencil.unit * values,
        right=np.where(np.abs(values) > 1, right[last], right[:n]).astype(complex),
        left=left[last].astype(complex),
        zeros=sum(len(step.R) for step in zero),
        nullity=len(zero[0].R) if zero else 0,
        zero_error=float(pencil.unit * rounding ** (1 / len(zero))) if zero else 0.0,
    )
