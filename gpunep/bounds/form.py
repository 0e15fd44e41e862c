"""T as Σᵢ Aᵢ Σ_τ e^(−τz) r_iτ(z) with rational r and τ ≥ 0: the form for which bounds are known."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.functions import Function, as_function, z
from gpunep.functions.delays import Delays, delays_of
from gpunep.functions.ratio import Ratio, monic, union, without
from gpunep.problems import MatrixFunction, SplitForm


class NoBound(Exception):
    """The message says why."""

    length = 0.0  # 1/τ, if the eigenvalues are known to lie about 2π of these apart


class Chains(NoBound):
    """The system is neutral, and its chains of eigenvalues may reach as far to the right as `abscissa`."""

    def __init__(self, abscissa: float, length: float, certain: bool) -> None:
        super().__init__(abscissa, length, certain)
        self.length = length
        self.abscissa = abscissa
        self.certain = certain

    def __str__(self) -> str:
        if self.certain:
            return "the system is neutral, and infinitely many eigenvalues lie in the half-plane"
        return "the system is neutral, and the least change of its delays may put infinitely many eigenvalues there"


def _value(ratio: Ratio, point: complex) -> complex:
    return complex(np.polyval(ratio.numerator, point) / np.prod(point - np.array(ratio.poles, complex)))


def _function(ratio: Ratio | None) -> Function:
    if ratio is None:
        return as_function(0)
    numerator = as_function(sum(c * z**k for k, c in enumerate(ratio.numerator[::-1].tolist()) if c))
    return reduce(lambda function, pole: function / (z - pole), ratio.poles, numerator)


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
        ratios = [ratio for delays in self.delays for ratio in delays.values()]
        return not any(ratio.numerator.imag.any() or monic(ratio.poles).imag.any() for ratio in ratios)

    def undelayed(self) -> Form:
        delays = [{tau: ratio for tau, ratio in delays.items() if not tau} for delays in self.delays]
        return replace(self, delays=delays, poles=_poles(delays))

    def undelayed_functions(self) -> list[Function]:
        return [_function(delays.get(0.0)) for delays in self.delays]

    @decision
    def delayed_at(self, point: complex) -> np.ndarray:
        """For each of the `lags`, a row with |e^(−τz)| r_iτ(z) for each term."""
        with np.errstate(all="ignore"):
            values = [[_value(d[tau], point) if tau in d else 0 for d in self.delays] for tau in self.lags]
            return np.array(values, complex) * np.exp(-np.array(self.lags)[:, None] * point.real)

    @decision
    def polynomials(self) -> dict[float, np.ndarray]:
        """For each τ, the coefficients of q r_iτ: a row for each term, with the lowest power first."""
        entries = [
            (tau, i, np.convolve(ratio.numerator, monic(without(self.poles, ratio.poles)))[::-1])
            for i, delays in enumerate(self.delays)
            for tau, ratio in delays.items()
        ]
        width = max((len(coefficients) for *_, coefficients in entries), default=1)
        tables = {tau: np.zeros((len(self.delays), width), complex) for tau in [0.0, *(entry[0] for entry in entries)]}
        for tau, i, coefficients in entries:
            tables[tau][i, : len(coefficients)] = coefficients
        if not all(np.isfinite(table).all() for table in tables.values()):
            raise NoBound("the coefficients of T overflow over a common denominator")
        return tables


def _poles(found: list[Delays]) -> tuple[complex, ...]:
    return reduce(union, [ratio.poles for delays in found for ratio in delays.values()], tuple[complex, ...]())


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
    return Form(delays=[{tau - least: ratio for tau, ratio in delays.items()} for delays in found], poles=_poles(found))
