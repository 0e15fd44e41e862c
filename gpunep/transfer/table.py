"""T at each of the points as a combination of a few matrices.

A split form is that already. A callback is called once at each point, and its value is written in terms of earlier
values, as in empirical interpolation. The product with a random vector shows how well that holds there, so the table
assumes nothing of T between the points, and crosses poles and cuts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.core.pairs import EPS
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import narrow
from gpunep.errors import NotFiniteError
from gpunep.problems import MatrixFunction, SplitForm
from gpunep.problems.balance import balanced
from gpunep.terms.base import Term

# A value of a callback becomes a term if the others miss it by more than this share, until there are so many terms.
_MISMATCH, _MOST_TERMS = 2e-14, 48


@dataclass(frozen=True, kw_only=True)
class Table:
    """T(zₖ) = Σᵢ coefficients[k, i] terms[i]. A row is NaN where T is not finite."""

    terms: list[Term]
    coefficients: np.ndarray
    precisions: np.ndarray  # the error of each sum, relative to the sum of the norms of its terms
    # The values of a callback are nearly dependent, and their coefficients noisy. Times this, they are smooth.
    mixing: np.ndarray | None = None


@decision
def _coarse_to_fine(count: int) -> list[int]:
    """Both ends, the middle, the quarters and so on, so that the first values span the others well."""
    bits = max(1, (count - 1).bit_length())
    return [count - 1, *sorted(range(count - 1), key=lambda k: f"{k:0{bits}b}"[::-1])]


@decision
def _combination(triangle: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients for the coordinates h in the orthonormal basis, and what they miss, rounding included."""
    rank = len(triangle)
    weights = scipy.linalg.solve_triangular(triangle, h[:rank]) if rank else np.zeros(0)
    rounding = EPS * np.abs(weights) @ np.linalg.norm(triangle, axis=0)
    return weights, float((np.linalg.norm(h[rank:]) + rounding) / (np.linalg.norm(h) or 1.0))


@decision
def _mixing(triangle: np.ndarray) -> np.ndarray:
    """To the coordinates of T(z)v in an orthonormal basis that is turned at random."""
    return np.asarray(triangle.T @ np.linalg.qr(np.random.default_rng(0).normal(size=triangle.shape))[0])


def _of_callback(T: MatrixFunction, points: np.ndarray, seed: int) -> Table:
    space = T.space
    # Each row has to count, whatever its units are.
    rows, columns = balanced(T, points[[len(points) // 2, len(points) // 3]]).scales or (1.0, 1.0)
    random = space.random(seed, 80)
    probe = columns * (random + space.xp.sign(random))
    basis = TallBasis(space, 8, complex, explicit=True)
    triangle = np.zeros((_MOST_TERMS, _MOST_TERMS), complex)
    terms: list[Term] = []
    coefficients = np.zeros((len(points), _MOST_TERMS), complex)
    precisions = np.full(len(points), EPS)
    for k in _coarse_to_fine(len(points)):
        try:
            matrix = T.at(complex(points[k]))
        except NotFiniteError:
            coefficients[k] = np.nan
            continue
        rank = basis.rank
        h = basis.append(rows * matrix.apply(probe))
        weights, mismatch = _combination(triangle[:rank, :rank], h)
        if mismatch > _MISMATCH and rank < min(basis.rank, _MOST_TERMS):
            triangle[: rank + 1, rank] = h
            coefficients[k, rank] = 1
            terms.append(matrix.terms[0])
        else:
            basis.truncate(rank)
            coefficients[k, :rank] = weights
            precisions[k] += mismatch
    rank = len(terms)
    mixing = _mixing(narrow(triangle[:rank, :rank])) if rank else None
    return Table(terms=terms, coefficients=coefficients[:, : max(1, rank)], precisions=precisions, mixing=mixing)


def table_of(T: MatrixFunction, points: np.ndarray, seed: int) -> Table:
    """The points follow a curve."""
    with phase("interpolate"):
        if isinstance(T, SplitForm):
            return Table(terms=T.terms.terms, coefficients=T.values(points), precisions=np.full(len(points), EPS))
        return _of_callback(T, points, seed)
