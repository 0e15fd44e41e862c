"""T at each of the points as a combination of a few matrices.

A split form is that already. A callback is called once at each point, and its value is written in terms of earlier
values, as in empirical interpolation. The product with a random vector shows how well that holds there, so the table
assumes nothing of T between the points, and crosses poles and cuts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from gpunep.backends import Array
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
# A further probe is needed if the others show less than this share of what the check misses.
_SEEN = 1e-2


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
def _combination(triangle: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The weights for the coordinates h in the orthonormal basis; what they miss; and their rounding errors."""
    rank = len(triangle)
    weights = scipy.linalg.solve_triangular(triangle, h[:rank]) if rank else np.zeros(0)
    size = np.linalg.norm(h) or 1.0
    rounding = EPS * np.abs(weights) @ np.linalg.norm(triangle, axis=0)
    return weights, float(np.linalg.norm(h[rank:]) / size), float(rounding / size)


@decision
def _mixing(triangle: np.ndarray) -> np.ndarray:
    """To the coordinates of T(z)v in an orthonormal basis that is turned at random."""
    return np.asarray(triangle.T @ np.linalg.qr(np.random.default_rng(0).normal(size=triangle.shape))[0])


class _Span:
    """Some values of T. Their products with a few vectors give the weights, and those with another check them.

    The check is needed, since different matrices may have parallel products, as those do that differ in one row.
    """

    def __init__(self, T: MatrixFunction, points: np.ndarray, seed: int) -> None:
        self._space = T.space
        self._seed = seed
        # Each row has to count, whatever its units are.
        scales: Any = balanced(T, points[[len(points) // 2, len(points) // 3]]).scales
        self._rows: Array = scales[0] if scales else 1.0
        self._columns: Array = scales[1] if scales else 1.0
        self.terms: list[Term] = []
        self._checks = T.space.zeros(complex, _MOST_TERMS)
        self._probes = [self._probe(0)]
        self._add_probe()

    def _probe(self, number: int) -> Array:
        random = self._space.random(self._seed, 80, number)
        return self._columns * (random + self._space.xp.sign(random))

    def _products(self, term: Term, probes: list[Array]) -> Array:
        return self._space.xp.concatenate([self._rows * term.apply(probe) for probe in probes])

    def _add_probe(self) -> None:
        self._probes.append(self._probe(len(self._probes)))
        length = self._space.local * (len(self._probes) - 1)
        self._basis = TallBasis(self._space, len(self.terms) + 4, complex, length, explicit=True)
        self.triangle = np.zeros((_MOST_TERMS, _MOST_TERMS), complex)
        for j, term in enumerate(self.terms):
            h = self._basis.append(self._products(term, self._probes[1:]))
            self.triangle[: len(h), j] = h

    def weights_for(self, term: Term) -> tuple[np.ndarray, float]:
        """And the relative error of that combination. The matrix joins the terms if they miss it."""
        space = self._space
        rank = len(self.terms)
        check = self._products(term, self._probes[:1])
        while True:
            h = self._basis.append(self._products(term, self._probes[1:]))
            weights, seen, rounding = _combination(self.triangle[:rank, :rank], h)
            rest = check - space.combine(self._checks[:, :rank], weights) if rank else check
            missed = space.norm(rest) / (space.norm(check) or 1.0)
            if rank == _MOST_TERMS or missed + rounding <= _MISMATCH:
                break
            if len(h) > rank and seen >= _SEEN * missed:
                self.triangle[: rank + 1, rank] = h
                self._checks[:, rank] = check
                self.terms.append(term)
                return np.eye(rank + 1)[rank], 0.0
            # With more probes than terms, every difference shows.
            if len(self._probes) > rank + 1 or missed <= 10 * rounding:
                break
            self._add_probe()
        self._basis.truncate(rank)
        return weights, missed + rounding


def _of_callback(T: MatrixFunction, points: np.ndarray, seed: int) -> Table:
    span = _Span(T, points, seed)
    coefficients = np.zeros((len(points), _MOST_TERMS), complex)
    precisions = np.full(len(points), EPS)
    for k in _coarse_to_fine(len(points)):
        try:
            (term,) = T.at(complex(points[k])).terms
        except NotFiniteError:
            coefficients[k] = np.nan
            continue
        weights, error = span.weights_for(term)
        coefficients[k, : len(weights)] = weights
        precisions[k] += error
    rank = len(span.terms)
    mixing = _mixing(narrow(span.triangle[:rank, :rank])) if rank else None
    return Table(terms=span.terms, coefficients=coefficients[:, : max(1, rank)], precisions=precisions, mixing=mixing)


def table_of(T: MatrixFunction, points: np.ndarray, seed: int) -> Table:
    """The points follow a curve."""
    with phase("interpolate"):
        if isinstance(T, SplitForm):
            return Table(terms=T.terms.terms, coefficients=T.values(points), precisions=np.full(len(points), EPS))
        return _of_callback(T, points, seed)
