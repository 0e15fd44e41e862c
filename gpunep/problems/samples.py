"""Scalar functions that stand for T: whatever approximates them all approximates T."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import islice

import numpy as np
import scipy.linalg

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.distributed.space import conjugate
from gpunep.errors import NotFiniteError
from gpunep.functions.tree import is_built_in
from gpunep.problems.base import MatrixFunction
from gpunep.problems.callback import Callback
from gpunep.problems.split import SplitForm
from gpunep.terms.base import Term

# A row whose samples differ from a combination of the chosen rows by less than this is the same to rounding.
_NEW_ROW = 2e-15
# Smooth rows are spanned by about as many as the degree, so beyond this only noise would be chosen.
_MOST_ROWS = 64
# The entries of all the products that a callback remembers beyond those in use: 256 MiB.
_REMEMBERED = 2**24
# Values that are nearer than this share of their size to being conjugate are so, and so are those near underflow.
_CONJUGATE, _TINY = 4e-15, 1e-292


@decision
def _have_conjugate_values(values: np.ndarray, mirrored: np.ndarray) -> bool:
    finite = np.isfinite(values).all(axis=1) & np.isfinite(mirrored).all(axis=1)
    gaps = np.abs(values[finite] - mirrored[finite].conj())
    return bool(finite.any() and (gaps <= _CONJUGATE * np.abs(values[finite]).max(axis=0) + _TINY).all())


class Samples(ABC):
    """`values` has a row for each point and a column for each function. Not all need be finite."""

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray  # the norm of the matrix that each function stands for
    opaque: np.ndarray  # whether each comes from the user's own code

    @abstractmethod
    def at(self, points: np.ndarray) -> np.ndarray:
        """The same functions at other points."""

    @abstractmethod
    def are_conjugate(self, images: np.ndarray) -> bool:
        """Whether T at each point is the conjugate of T at the point with the given index."""

    @abstractmethod
    def norm_of_opaque(self, terms: list[Term]) -> float:
        """The largest norm of that part of T, given the terms from `expand`."""

    @abstractmethod
    def name(self, column: int) -> str:
        """How a message speaks of a function."""

    @abstractmethod
    def expand(
        self, points: np.ndarray, basis: np.ndarray, coefficients: np.ndarray, factors: np.ndarray
    ) -> tuple[list[Term], np.ndarray]:
        """T over a factor as Σᵢ Aᵢ Σⱼ Cᵢⱼ bⱼ(z): the Aᵢ and C, from bⱼ and the factor at the points."""


class _Coefficients(Samples):
    """The fᵢ of a split form."""

    def __init__(self, T: SplitForm, points: np.ndarray) -> None:
        self.T, self.points, self.values = T, points, T.values(points)
        self.weights = np.array([term.norm for term in T.terms.terms])
        self.opaque = np.array([not is_built_in(function) for function in T.functions])

    def norm_of_opaque(self, terms: list[Term]) -> float:
        finite = np.nan_to_num(np.abs(self.values), posinf=0)
        return float((self.weights * self.opaque) @ finite.max(axis=0))

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.T.values(points)

    def are_conjugate(self, images: np.ndarray) -> bool:
        real = all(term.real for term in self.T.terms.terms)
        return real and _have_conjugate_values(self.values, self.values[images])

    def name(self, column: int) -> str:
        return f"the function of term {column + 1}, {self.T.functions[column]!r},"

    def expand(
        self, points: np.ndarray, basis: np.ndarray, coefficients: np.ndarray, factors: np.ndarray
    ) -> tuple[list[Term], np.ndarray]:
        return self.T.terms.terms, coefficients


class _Rows(Samples):
    """Entries of T(z)v for one random v: a few whose samples span those of all others.

    Each entry is judged by its own size, so neither large rows nor many rows can hide a small one.
    """

    def __init__(self, T: Callback, points: np.ndarray) -> None:
        self.T, self.space, self.points = T, T.space, points
        random = self.space.random(5)
        self._vector = random + self.space.xp.sign(random)  # no entry is small enough to hide its column
        products = self._products(points)
        finite = [product for product in products if product is not None]
        self._selectors = self._choose(self.space.stack(finite)) if finite else self.space.zeros(float, 1)
        self.values, self.weights = self._entries(products), np.ones(self._selectors.shape[1])
        self.opaque = self.weights > 0

    def norm_of_opaque(self, terms: list[Term]) -> float:
        return max(term.norm for term in terms)

    def _products(self, points: np.ndarray) -> list[Array | None]:
        known, wanted = self.T.products, points.tolist()
        for z in wanted:
            try:
                known[z] = known.pop(z) if z in known else self.T.at(z).apply(self._vector)
            except NotFiniteError:
                known[z] = None
        products = [known[z] for z in wanted]
        for z in list(islice(known, max(0, len(known) - max(len(self.points), _REMEMBERED // self.T.n)))):
            del known[z]
        return products

    def _choose(self, rows: Array) -> Array:
        """Gram–Schmidt with pivoting on the rows. Column j of the result picks row j and scales it."""
        space, xp = self.space, self.space.xp
        sizes = abs(rows).max(axis=1)
        scale = 1 / xp.where(sizes > 0, sizes, 1.0)
        rows *= scale[:, None]
        selectors: list[Array] = []
        while len(selectors) < min(_MOST_ROWS, rows.shape[1]):
            misfits = abs(rows).max(axis=1)
            own = space.comm.allgather(float(misfits.max()) if space.local else 0.0)
            if selectors and max(own) <= _NEW_ROW * len(selectors):
                break
            selector = space.zeros(float)
            if space.comm.rank == int(np.argmax(own)) and space.local:
                selector[int(misfits.argmax())] = 1
            direction = space.inner(selector, rows)
            direction = direction / (np.linalg.norm(direction) or 1.0)
            for _ in range(2):
                rows -= space.combine(space.combine(rows, conjugate(direction))[:, None], direction[None, :])
            selectors.append(selector * scale)
        return space.stack(selectors)

    def _entries(self, products: list[Array | None]) -> np.ndarray:
        values = np.full((len(products), self._selectors.shape[1]), np.nan + 0j)
        finite = [j for j, product in enumerate(products) if product is not None]
        if finite:
            values[finite] = self.space.inner(self._selectors, self.space.stack([products[j] for j in finite])).T
        return values

    def at(self, points: np.ndarray) -> np.ndarray:
        return self._entries(self._products(points))

    def are_conjugate(self, images: np.ndarray) -> bool:
        """All rows are compared, since a complex combination of real rows is not real."""
        products = self._products(self.points)
        finite = [j for j, image in enumerate(images) if products[j] is not None and products[image] is not None]
        if not finite:
            return False
        rows = self.space.stack([products[j] for j in finite])
        mirrored = self.space.stack([products[j] for j in images[finite]])
        gaps = abs(rows - conjugate(mirrored)).max(axis=1)
        return self.space.largest(gaps / (_CONJUGATE * abs(rows).max(axis=1) + _TINY)) <= 1

    def name(self, column: int) -> str:
        return "T(z)"

    def expand(
        self, points: np.ndarray, basis: np.ndarray, coefficients: np.ndarray, factors: np.ndarray
    ) -> tuple[list[Term], np.ndarray]:
        """Interpolate: the Aᵢ are T at well-spread points, or its real and imaginary parts there."""
        real = coefficients.dtype.kind == "f"

        def choose() -> tuple[list[int], np.ndarray]:
            rows = np.r_[basis.real, basis.imag] if real else basis
            chosen = np.sort(scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1][: basis.shape[1]])
            return sorted(chosen.tolist(), key=lambda row: row % len(points)), rows

        chosen, rows = self.space.comm.decide(choose)
        terms = []
        for row in chosen:
            imaginary, index = divmod(row, len(points))
            term = self.T.at(points[index]).terms[0]
            terms.append(term.part(bool(imaginary)) if real and (imaginary or not term.real) else term)
        return terms, self.space.comm.decide(
            lambda: np.linalg.inv(rows[chosen]).T / factors[np.array(chosen) % len(points), None]
        )


def sample(T: MatrixFunction, points: np.ndarray) -> Samples:
    if isinstance(T, SplitForm):
        return _Coefficients(T, points)
    assert isinstance(T, Callback)
    return _Rows(T, points)
