"""A T that the user computes inexactly, as by compression or by an adaptive integrator.

Its error is piecewise smooth, so no short segment shows it as noise. It shows as a plateau: the error of the best
rational approximation stops falling far above rounding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.approximation.aaa import aaa
from gpunep.approximation.accuracy import sizes
from gpunep.backends.agreement import decision

# A plateau needs so many samples to show. The approximation has up to a third as many nodes, and at most the second.
LEAST_SAMPLES, _MOST_NODES = 48, 45
# It is a plateau if this share of those nodes does nearly as well as all.
_EARLY = 0.75
# A lower one is rounding, and a higher one is no error of a computation but a property of T.
_LOWEST, _HIGHEST = 1e-11, 3e-3
# An error is well below `tol` if it is smaller by this factor.
_WELL_BELOW = 3.0


@dataclass(frozen=True, kw_only=True)
class Inexactness:
    level: float  # relative to the size of each function
    least_tol: float

    def advice(self) -> str:
        tol = 10 ** np.ceil(np.log10(self.least_tol))
        return (
            f"T differs from an analytic function by only {self.level:.0e} of its size, as if it were computed "
            f"inexactly; tol={tol:.0e} would accept that"
        )


@decision
def inexactness(w: np.ndarray, values: np.ndarray, real: bool) -> Inexactness | None:
    """From the samples of the user's functions on a boundary. None if they show no plateau."""
    if not values.shape[1]:
        return None
    normalized = values / sizes(values)
    most = min(len(w) // 3, _MOST_NODES)
    with np.errstate(all="ignore"):
        found = aaa(w, normalized, np.ones(values.shape[1]), real, most)
    if not (_LOWEST < found.error < _HIGHEST and len(found.nodes) <= _EARLY * most):
        return None
    # An error moves the eigenvalues by its size over that of T′.
    variation = float(np.abs(normalized - normalized.mean(axis=0)).max())
    return Inexactness(level=found.error, least_tol=_WELL_BELOW * found.error / min(1.0, variation))
