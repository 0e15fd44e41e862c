"""T as Σᵢ Aᵢ Σ_τ e^(−τz) r_iτ(z) with rational r and τ ≥ 0: the form for which bounds are known."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.functions.delays import Delays, delays_of
from gpunep.functions.ratio import monic, union, without
from gpunep.problems import MatrixFunction, SplitForm


class NoBound(Exception):
    """The message says why."""


@dataclass(frozen=True, kw_only=True)
class Form:
    delays: list[Delays]  # for each term
    poles: tuple[complex, ...]  # of the common denominator q

    @property
    def longest(self) -> float:
        return max((tau for delays in self.delays for tau in delays), default=0.0)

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


@decision
def form_of(T: MatrixFunction) -> Form:
    if not isinstance(T, SplitForm):
        raise NoBound("a callback does not show how T grows; give T as a SplitProblem")
    found = []
    for number, function in enumerate(T.functions, 1):
        if (delays := delays_of(function)) is None:
            raise NoBound(
                f"the function of term {number}, {function!r}, is not made of rational functions and real delays"
            )
        found.append(delays)
    # A factor e^(−τz) that all terms share moves no eigenvalue.
    least = min((tau for delays in found for tau in delays), default=0.0)
    poles = reduce(union, [ratio.poles for delays in found for ratio in delays.values()], tuple[complex, ...]())
    return Form(delays=[{tau - least: ratio for tau, ratio in delays.items()} for delays in found], poles=poles)
