"""A small problem that goes to cuDSS: it is sparse, not symmetric and not tridiagonal."""

import warnings

import numpy as np
import pytest

from gpunep import Disk, SplitProblem, solve
from tests import reference

TRIDIAGONAL, EXACT = reference.commuting_delay(40, skew=2)
_ORDER = np.arange(40) * 7 % 40
TERMS = [(matrix[_ORDER][:, _ORDER], function) for matrix, function in TRIDIAGONAL]
REGION = Disk(12 + 1j, 9)


def solved(terms=TERMS, **options):
    result = solve(SplitProblem(terms), 2, region=REGION, two_sided=True, **options)
    reference.assert_same(result.eigenvalues, reference.nearest(EXACT, 12 + 1j, 2), rtol=1e-8)
    return result.stats


def require_transport(name):
    if SplitProblem(TERMS)._space.transport.name != name:
        pytest.skip(f"needs several ranks and {name}")


def with_warnings(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), [str(warning.message) for warning in caught if "falls back" in str(warning.message)]
