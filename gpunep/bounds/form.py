"""T as Σᵢ Aᵢ Σ_τ e^(−τz) r_iτ(z) with rational r and τ ≥ 0: the form for which bounds are known."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.functions import Function, as_function, z
from gpunep.functions.delays import Delays, Factor, delays_of
from gpunep.functions.ratio import monic, union, without
from gpunep.problems import MatrixFunction, SplitForm


class NoBound(Exception):
    """The message says why."""

    length = 0.0  # 1/τ, if the eigenvalues are known to lie about 2π of these apart


class Chains(NoBound):
    """The system is neutral, and its chains of eigenvalues may reach as far to the right as `abscissa`."""

    def __init__(self, abscissa: float, length: float, cause: str) -> None:
        super().__init__(abscissa, length, cause)
        self.length = length
        self.abscissa = abscissa
        self.cause = cause

    def __str__(self) -> str:
        return f"the system is neutral, and {self.cause}"


def values_of(factor: Factor, points: np.ndarray) -> np.ndarray:
    """From the tree. Where that is 0/0 or ∞/∞, from the quotient of polynomials."""
    ratio = factor.ratio
    with np.errstate(all="ignore"):
        values = factor.tree.evaluate(points) + np.zeros(len(points), complex)
        if (lost := np.isnan(values)).any():
            denominators = np.prod(points[lost, None] - np.array(ratio.poles, complex), axis=1)
            values[lost] = np.polyval(ratio.numerator, points[lost]) / denominators
    return values


@dataclass(frozen=True, kw_only=True)
class Form:
    delays: list[Delays]  # for each term
    poles: tuple[complex, ...]  # of the common denominator q

    @property
    def lags(self) -> list[float]:
        """The delays that are not zero, in ascending order."""
        return sorted({tau for delays in self.delays for tau in delays} - {0.0})

    @property
    def longest(self) -> float:
        return max(self.lags, default=0.0)

    @property
    def shortest(self) -> float:
        return min(self.lags, default=0.0)

    @property
    def real(self) -> bool:
        ratios = [factor.ratio for delays in self.delays for factor in delays.values()]
        return not any(ratio.numerator.imag.any() or monic(ratio.poles).imag.any() for ratio in ratios)

    def undelayed(self) -> Form:
        delays = [{tau: factor for tau, factor in delays.items() if not tau} for delays in self.delays]
        return replace(self, delays=delays, poles=_poles(delays))

    def undelayed_functions(self) -> list[Function]:
        return [delays[0.0].tree if 0.0 in delays else as_function(0) for delays in self.delays]

    @decision
    def delayed_at(self, point: complex) -> np.ndarray:
        """For each of the `lags`, a row with |e^(−τz)| r_iτ(z) for each term."""
        points = np.array([point], complex)
        values = [[values_of(d[tau], points)[0] if tau in d else 0 for d in self.delays] for tau in self.lags]
        with np.errstate(all="ignore"):
            return np.array(values, complex) * np.exp(-np.array(self.lags)[:, None] * point.real)

    @decision
    def polynomials(self) -> dict[float, np.ndarray]:
        """For each τ, the coefficients of q r_iτ: a row for each term, with the lowest power first."""
        entries = [
            (tau, i, np.convolve(factor.ratio.numerator, monic(without(self.poles, factor.ratio.poles)))[::-1])
            for i, delays in enumerate(self.delays)
            for tau, factor in delays.items()
        ]
        width = max((len(coefficients) for *_, coefficients in entries), default=1)
        tables = {tau: np.zeros((len(self.delays), width), complex) for tau in [0.0, *(entry[0] for entry in entries)]}
        for tau, i, coefficients in entries:
            tables[tau][i, : len(coefficients)] = coefficients
        if not all(np.isfinite(table).all() for table in tables.values()):
            raise NoBound("the coefficients of T overflow over a common denominator")
        return tables

    @decision
    def leading_radius(self, norms: list[float]) -> float:
        """From here on the highest power rules the delayed part, whose terms have these norms."""
        sizes = sum(np.array(norms) @ np.abs(table) for tau, table in self.polynomials().items() if tau)
        sizes = np.trim_zeros(np.atleast_1d(sizes), "b")
        powers = np.arange(len(sizes) - 1, 0, -1)
        return float(((sizes[:-1] / sizes[-1:]) ** (1 / powers)).max(initial=0))


def _poles(found: list[Delays]) -> tuple[complex, ...]:
    each = [factor.ratio.poles for delays in found for factor in delays.values()]
    return reduce(union, each, tuple[complex, ...]())


@decision
def form_of(T: MatrixFunction, turn: complex) -> Form:
    """Of the function T(turn · z), whose right half-plane is the one towards `turn` of T."""
    if not isinstance(T, SplitForm):
        raise NoBound("a callback does not show how T grows; give T as a SplitProblem")
    found = []
    for number, function in enumerate(T.functions, 1):
        if (delays := delays_of(function if turn == 1 else function(turn * z))) is None:
            raise NoBound(
                f"the function of term {number}, {function!r}, is not made of rational functions and of delays that "
                "fade in that half-plane"
            )
        found.append(delays)
    # A factor e^(−τz) that all terms share moves no eigenvalue.
    least = min((tau for delays in found for tau in delays), default=0.0)
    return Form(delays=[{tau - least: r for tau, r in delays.items()} for delays in found], poles=_poles(found))
