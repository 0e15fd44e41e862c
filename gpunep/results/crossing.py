"""`Crossing`: what `critical_parameter` returns."""

from __future__ import annotations

from dataclasses import dataclass

from gpunep.results.result import Result


@dataclass(frozen=True, eq=False, kw_only=True)
class Crossing:
    """What `critical_parameter` returns: where stability changes.

    Attributes
    ----------
    parameter : float
        The critical parameter.
    error : float
        Within this distance of it lie a parameter that is verified to be stable and one that is unstable.
    result : Result
        The rightmost eigenvalues there. The first is on the edge of the half-plane, as far as `error` allows.

    Examples
    --------
    >>> import numpy as np
    >>> from gpunep import SplitProblem, critical_parameter, exp, z
    >>> crossing = critical_parameter(lambda tau: SplitProblem([(np.eye(1), z + exp(-tau * z))]), (1, 2))
    >>> crossing.result.eigenvalues.imag.round(6)
    array([ 1., -1.])
    """

    parameter: float
    error: float
    result: Result
