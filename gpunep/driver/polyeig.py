"""`polyeig`: the eigenvalues of a matrix polynomial."""

from __future__ import annotations

import math
from typing import Unpack

from gpunep.driver.options import SweepOptions
from gpunep.driver.solve import solve
from gpunep.driver.sweep import with_defaults
from gpunep.errors import ArgumentError
from gpunep.functions import z
from gpunep.hints import Matrix
from gpunep.problems import SplitProblem
from gpunep.regions import HalfPlane
from gpunep.results.result import Result


def polyeig(*matrices: Matrix, **arguments: Unpack[SweepOptions]) -> Result:
    """Solve (A₀ + λA₁ + λ²A₂ + …)x = 0.

    With neither `nev` nor a region, the result has all finite eigenvalues, by their distance from the target.

    Parameters
    ----------
    *matrices : matrix
        A₀, A₁ and so on, at least two, in any form that `SplitProblem` takes. The first and the last may be singular.
    **arguments
        Those of `solve`.

    Returns
    -------
    Result
        As from `solve`. Infinite eigenvalues are left out.

    Raises
    ------
    GpunepError
        As `SplitProblem` and `solve` do.

    Notes
    -----
    A small problem takes the direct route, by one dense pencil. A large one needs `nev` or a region.
    Collective: under MPI every rank makes the call.

    References
    ----------
    Tisseur and Meerbergen, SIAM Rev. 43 (2001), doi:10.1137/S0036144500381988.

    Examples
    --------
    A mass on a spring, and a damper without mass:

    >>> import numpy as np
    >>> import gpunep
    >>> K, C, M = np.diag([4.0, 1.0]), np.diag([0.0, 2.0]), np.diag([1.0, 0.0])
    >>> gpunep.polyeig(K, C, M).eigenvalues.round(10) + 0
    array([-0.5+0.j,  0. +2.j,  0. -2.j])
    """
    if len(matrices) < 2:
        raise ArgumentError(f"polyeig needs at least two matrices, as in polyeig(A0, A1, A2), and got {len(matrices)}")
    given = with_defaults(dict(arguments), "polyeig")
    if given["region"] is None and given["nev"] in (None, "all"):
        given["region"] = HalfPlane(-math.inf)
    return solve(SplitProblem([(matrix, z**power) for power, matrix in enumerate(matrices)]), **given)
