"""Vector fitting with one pole more at a time (Gustavsen and Semlyen, IEEE Trans. Power Deliv. 14, 1999)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

_MOST_POLES = 40
# The polynomial part has at most so many coefficients: mass, damping and stiffness.
_MOST_POWERS = 3
# Steps for each number of poles. They end once no pole moves by this share of its distance from the points.
_RELOCATIONS, _SETTLED = 12, 1e-9
# The fit has at most this share as many parameters as there are points, so that it cannot follow the noise.
_MOST_PARAMETERS = 0.6
# In half-widths of the table: a pole that is farther away is left to the polynomial part.
_FARTHEST = 1e3
# More poles than the first number are relocated on about the second number of points, and for one polynomial part.
_FEW_POLES, _MOST_POINTS = 10, 500


@dataclass(frozen=True)
class Fractions:
    """Σ coefficient/(w − pole), and then a polynomial in w with the lowest power first."""

    poles: np.ndarray
    coefficients: np.ndarray
    misfit: np.ndarray  # weighted


@dataclass(frozen=True, kw_only=True)
class Table:
    """The points w lie in the unit disc, and the largest of the weighted values is one."""

    w: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    real: bool  # whether it is its own mirror image
    confine: Callable[[np.ndarray], np.ndarray]  # moves poles to where they may lie

    def basis(self, poles: np.ndarray, powers: int) -> np.ndarray:
        """With its rows weighted."""
        gaps = self.w[:, None] - poles
        return self.weights[:, None] * np.c_[1 / np.where(gaps == 0, 1e-16, gaps), self.w[:, None] ** np.arange(powers)]

    def thinned(self, misfit: np.ndarray) -> Table:
        """Evenly, but with the points that are fitted worst, so that no narrow resonance is lost."""
        own = np.union1d(np.arange(0, len(self.w), 1 + len(self.w) // _MOST_POINTS), np.argsort(-misfit)[:100])
        return replace(self, w=self.w[own], values=self.values[own], weights=self.weights[own])


def _least_squares(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(A, axis=0).clip(1e-300)
    return np.linalg.lstsq(A / lengths, b, rcond=1e-15)[0] / lengths


def _mirror_images(poles: np.ndarray) -> np.ndarray:
    """For each pole, the index of the one that should be its conjugate."""
    partners = scipy.optimize.linear_sum_assignment(np.abs(poles[:, None] - poles.conj()))[1]
    own = np.arange(len(poles))
    return np.where(partners[partners] == own, partners, own)


def _with_poles(table: Table, poles: np.ndarray, powers: int) -> Fractions:
    partners = _mirror_images(poles)
    poles = table.confine((poles + poles[partners].conj()) / 2 if table.real else poles)
    basis = table.basis(poles, powers)
    coefficients = _least_squares(basis, table.weights * table.values)
    if table.real:
        coefficients = (coefficients + coefficients[np.r_[partners, len(poles) + np.arange(powers)]].conj()) / 2
    return Fractions(poles, coefficients, np.abs(basis @ coefficients - table.weights * table.values))


def _relocated(table: Table, poles: np.ndarray, powers: int) -> np.ndarray:
    """One step: the zeros of the σ for which σ · values is nearest to a function with these poles."""
    basis = table.basis(poles, powers)
    system = np.c_[basis, -table.values[:, None] * basis[:, : len(poles)]]
    residues = _least_squares(system, table.weights * table.values)[basis.shape[1] :]
    moved = np.linalg.eigvals(np.diag(poles) - residues)
    return table.confine(moved * np.minimum(1, _FARTHEST / np.abs(moved).clip(1e-300)))


def _best_with(table: Table, poles: np.ndarray, powers: int) -> Fractions:
    best = _with_poles(table, poles, powers)
    for _ in range(_RELOCATIONS if len(poles) else 0):
        before, poles = poles, _relocated(table, poles, powers)
        best = min(best, _with_poles(table, poles, powers), key=lambda found: found.misfit.max())
        moves = np.abs(poles[:, None] - before).min(axis=1)
        if (moves <= _SETTLED * np.abs(poles[:, None] - table.w).min(axis=1)).all():
            break
    return best


def _further_pole(w: np.ndarray, misfit: np.ndarray) -> complex:
    """Beside the worst point, and the nearer the denser the points are there, as on a logarithmic grid."""
    worst = w[misfit.argmax()]
    distances = np.abs(w - worst)
    across = 1j * np.exp(1j * np.angle(w[np.abs(w).argmax()]))
    return complex(worst + 0.05 * min(1.0, distances[distances > 0].min() * len(w)) * across)


def fits_by_degree(table: Table) -> Iterator[list[Fractions]]:
    """For no pole, one pole and so on: a fit for each polynomial part."""
    poles = np.zeros(0, complex)
    misfit = np.zeros(len(table.w))
    all_powers = range(1, _MOST_POWERS + 1)
    while len(poles) <= _MOST_POLES and 2 * len(poles) + 1 <= max(1, _MOST_PARAMETERS * len(table.w)):
        if len(poles) <= _FEW_POLES:
            trials = [_best_with(table, poles, powers) for powers in all_powers]
        else:
            poles = _best_with(table.thinned(misfit), poles, _MOST_POWERS).poles
            trials = [_with_poles(table, poles, powers) for powers in all_powers]
        yield trials
        best = min(trials, key=lambda found: float(np.linalg.norm(found.misfit)))
        misfit = best.misfit
        poles = np.r_[best.poles, _further_pole(table.w, misfit)]
