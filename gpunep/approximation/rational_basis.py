"""The rational functions with given poles, in a basis that is orthonormal on sample points.

This is the space of the rational Newton basis. Orthonormalizing it makes the coefficients inner
products, which cannot lose accuracy as divided differences do, and a real inner product keeps the
pencil real on a region off the real axis.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpunep.approximation.accuracy import goals, plateau, sizes
from gpunep.approximation.interpolant import Fit
from gpunep.functions.ratio import union

INFINITY = complex(np.inf)


def upper_half(poles: Any) -> list[complex]:
    """One of each conjugate pair, for a real basis."""
    poles = [complex(p.real) if abs(p.imag) <= 1e-14 * max(1, abs(p)) else complex(p) for p in poles]
    return list(union([p for p in poles if p.imag >= 0], [p.conjugate() for p in poles if p.imag < 0]))


class RationalBasis:
    """The first `count` points carry the inner product; the others are only evaluated."""

    def __init__(self, w: np.ndarray, count: int, real: bool, capacity: int) -> None:
        self.w, self.count, self.real = w, count, real
        self.dtype = float if real else complex
        self.values = np.ones((len(w), capacity + 4), w.dtype if real else complex, order="F")
        self.M, self.N = (np.zeros((capacity + 4, capacity + 4), self.dtype) for _ in range(2))
        self.size = 1

    def inner(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        product = (b[: self.count].T.conj() @ a[: self.count]).T / self.count
        return product.real if self.real else product.conj()

    def _length(self, v: np.ndarray) -> np.ndarray:
        own = v[: self.count].T
        return np.sqrt(np.vecdot(own, own).real / self.count)

    def _projected(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of v in the basis, and the rest of it."""
        basis = self.values[:, : self.size]
        coordinates = self.inner(basis, v)
        return coordinates, v - basis @ coordinates

    def _store(self, coordinates: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Project a second time, make a new basis function from the rest, and return all the coordinates."""
        correction, rest = self._projected(rest)
        h = np.zeros(len(self.M), self.dtype)
        h[: self.size] = coordinates + correction
        h[self.size] = length = self._length(rest)
        self.values[:, self.size] = rest * (1 / length)
        self.size += 1
        return h

    def _store_product(self, factor: np.ndarray) -> tuple[int, np.ndarray]:
        """Of the factor and the basis function that adds most that is new; mostly the last. Returns that one too."""
        for first in (self.size - 1, 0):
            products = factor[:, None] * self.values[:, first : self.size]
            coordinates, rests = self._projected(products)
            novelty = self._length(rests) / self._length(products)
            if novelty.max() > 0.05:
                break
        best = int(novelty.argmax())
        return first + best, self._store(coordinates[:, best], rests[:, best])

    def add(self, pole: complex) -> None:
        """Add a pole, with its conjugate if the basis is real.

        Far poles enter as w/(1 − w/ξ) and near ones as 1/(w − ξ), so that both 0 and ∞ can be poles.
        """
        w, row = self.w, self.size - 1
        far = abs(pole) > 2
        inverse = 0 if pole == INFINITY or not far else 1 / pole
        if self.real and pole.imag:
            a, b, c = (abs(inverse) ** 2, -2 * inverse.real, 1) if far else (1, -2 * pole.real, abs(pole) ** 2)
            factor = (w if far else 1) / (a * (w - pole) * (w - pole.conjugate()))
            factor = factor if np.iscomplexobj(w) else factor.real
            parent, first = self._store_product(factor)
            second = self._store(*self._projected(w * (factor * self.values[:, parent])))
            self.M[row : row + 2], self.N[row : row + 2] = (
                (b * second + c * first, second),
                (-a * second, first),
            )
        else:
            mu, nu = (1, inverse) if far else (-pole, -1)
            mu, nu = (mu.real, nu.real) if self.real else (mu, nu)
            factor = (w if far else 1) / (mu - nu * w)
            parent, h = self._store_product(factor)
            self.M[row], self.N[row] = mu * h, nu * h
        if far:
            self.N[row, parent] += 1
        else:
            self.M[row, parent] -= 1


def fit_with_poles(
    w: np.ndarray, values: np.ndarray, count: int, poles: Iterator[complex], required: int,
    real: bool, tolerance: float, noise: np.ndarray, max_degree: int,
) -> tuple[Fit, np.ndarray] | None:  # fmt: skip
    """Add poles until every function is resolved on the first `count` points; None if they never are.

    Also returns the error at each point. The errors need not fall while the first `required` poles are added.
    """
    scale = sizes(values[:count])
    if real and not w.imag.any():
        w, values = w.real, values.real
    basis = RationalBasis(w, count, real, max_degree)
    residual = np.asfortranarray(values / scale)
    wanted = goals(residual[:count], tolerance, noise)
    coefficients = np.zeros((len(basis.M), values.shape[1]), basis.dtype)
    used: list[complex] = []
    stages, done = [], 0
    # A function that is resolved takes no more coefficients, so that a constant stays exactly one.
    pending = np.ones(values.shape[1], bool)
    while basis.size <= max_degree:
        for _ in range(2):
            update = basis.inner(basis.values[:, done : basis.size], residual) * pending
            coefficients[done : basis.size] += update
            residual = residual - (update.T @ basis.values[:, done : basis.size].T).T
        pending = np.abs(residual[:count]).max(axis=0) > wanted
        done = size = basis.size
        # The pencil has room for one more polynomial degree at no cost; try it, and take it back.
        basis.add(INFINITY)
        last = basis.values[:, size]
        extra = basis.inner(last, residual) * pending
        error = np.abs(residual - (extra[:, None] * last).T)
        worst = error[:count].max(axis=0)
        closing = (basis.M[size - 1].copy(), basis.N[size - 1].copy(), last.copy(), extra)
        stages.append((float(worst.max()), size, len(used), closing, error))
        basis.size = size
        skipped = min(required, len(stages))
        flat = plateau([stage[0] for stage in stages[skipped:]])
        if (worst <= wanted).all() or flat is not None:
            level, size, taken, (m, n, last, extra), errors = stages[-1 if flat is None else skipped + flat]
            M, N = (np.r_[full[: size - 1], [end]][:, : size + 1] for full, end in ((basis.M, m), (basis.N, n)))
            finite = [
                p for pole in used[:taken] if pole != INFINITY for p in {pole, pole.conjugate() if real else pole}
            ]
            C = (np.r_[coefficients[:size], [extra]] * scale).T
            columns = np.c_[basis.values[:count, :size], last[:count]]
            fit = Fit(
                M=M,
                N=N,
                coefficients=C,
                values=columns,
                nodes=np.zeros(0),
                poles=np.array(finite, complex),
                error=level,
            )
            return fit, errors.max(axis=1)
        if not np.isfinite(worst).all():
            break
        used.append(next(poles, INFINITY))
        if used[-1] == INFINITY:  # which is what has just been tried
            basis.size += 1
        else:
            basis.add(used[-1])
    return None
