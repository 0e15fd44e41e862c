"""`Crossing`: what `critical_parameter` returns."""

from __future__ import annotations

from dataclasses import dataclass

from gpunep.results.result import Result


@dataclass(frozen=True, eq=False, kw_only=True)
class Crossing:
    """Where stability changes.

    Attributes
    ----------
    parameter : float
        The critical parameter.
    error : float
        An estimate of its absolute error.
    result : Result
        The rightmost eigenvalues there. The first is on the edge of the half-plane, within its error.
    """

    parameter: float
    error: float
    result: Result
