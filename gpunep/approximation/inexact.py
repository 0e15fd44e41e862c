"""A T that the user computes inexactly, as by compression or by an adaptive integrator.

Its error is piecewise smooth, so no short segment shows it as noise. It shows as a plateau: the error of the best
polynomial or rational approximation stops falling far above rounding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.approximation.aaa import aaa
from gpunep.approximation.accuracy import sizes
from gpunep.approximation.rational_basis import INFINITY, RationalBasis, fit_with_poles, upper_half
from gpunep.backends.agreement import decision

# A plateau needs so many samples to show. An approximation has up to half as many coefficients, and at most the second.
LEAST_SAMPLES, _MOST_DEGREE = 48, 60
# It is a plateau if this share of that degree is within the second factor of all.
_EARLY, _FLAT = 0.75, 3.0
# If poles lower the plateau of the polynomials by this factor, T has them.
_WITH_POLES = 100.0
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


def _polynomial_errors(w: np.ndarray, values: np.ndarray, real: bool, degrees: tuple[int, ...]) -> list[float]:
    basis = RationalBasis(w + 0j, len(w), real, max(degrees))
    for _ in range(max(degrees)):
        basis.add(INFINITY)
    coefficients = basis.inner(basis.values[:, : basis.size], values)
    return [float(np.abs(values - basis.values[:, :d] @ coefficients[:d]).max()) for d in degrees]


def _holds_inside(w: np.ndarray, values: np.ndarray, count: int, real: bool, poles: np.ndarray, level: float) -> bool:
    """Whether these poles lower the error within the cell too. On a boundary alone, they follow any smooth error."""
    if len(w) == count:  # an interval has no inner points
        return True
    chosen = upper_half(poles) if real else poles.tolist()
    noise = np.full(1, level / _WITH_POLES**0.5)
    found = fit_with_poles(w, values, count, iter(chosen), len(chosen), real, 0.0, noise, count // 2)
    return found is not None and bool(np.median(found[1][count:]) < level / _FLAT)


@decision
def inexactness(w: np.ndarray, values: np.ndarray, count: int, real: bool) -> Inexactness | None:
    """From the user's functions at so many points of a boundary, and then at inner ones. None without a plateau."""
    if not values.shape[1]:
        return None
    values = values / sizes(values[:count])
    normalized = values[:count]
    most = min(count // 2, _MOST_DEGREE)
    with np.errstate(all="ignore"):
        rational = aaa(w[:count], normalized, np.ones(values.shape[1]), real, 2 * most // 3)
        early, level = _polynomial_errors(w[:count], normalized, real, (int(_EARLY * most), most))
        has_poles = level > _WITH_POLES * rational.error and _holds_inside(
            w, values, count, real, rational.poles, level
        )
    if early > _FLAT * level or has_poles:
        level = rational.error if len(rational.nodes) <= _EARLY * (2 * most // 3) else np.inf
    if not _LOWEST < level < _HIGHEST:
        return None
    # An error moves the eigenvalues by its size over that of T′.
    variation = float(np.abs(normalized - normalized.mean(axis=0)).max())
    return Inexactness(level=level, least_tol=_WELL_BELOW * level / min(1.0, variation))
