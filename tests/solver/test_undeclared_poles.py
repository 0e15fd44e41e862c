"""A pole that no function declares, among eigenvalues that are close to it for the size of the region.

The fit matches such a cluster only as it looks from the boundary, so its eigenvalues there may be far from those of T.
"""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

from gpunep import ConvergenceWarning, Disk, SplitProblem, solve, z
from tests.reference import assert_same


def _problem(roots, poles, others):
    """Diagonal: a rational function in the first place, and z minus each of the others."""
    first = np.r_[1.0, np.zeros(len(others))]

    def rational(w):
        w = np.asarray(w, complex)[..., None]
        return np.prod(w - roots, axis=-1) / np.prod(w - poles, axis=-1)

    terms = [(first, rational), (1 - first, z), (-np.r_[0, others], 1)]
    return SplitProblem([(sp.diags_array(diagonal), function) for diagonal, function in terms])


@pytest.mark.parametrize("seed", range(16))
def test_no_eigenvalue_is_moved_past_the_end_of_the_list(seed):
    random = np.random.default_rng(seed)
    order = 2 + seed % 2
    radius = 10 ** random.uniform(2.5, 3.3)
    roots = 2 * random.normal(size=(order + 2, 2)) @ [1, 1j]
    poles = np.full(order, random.normal() / 2)
    best = roots[np.abs(roots).argmin()]
    rival = 1.001 * best * np.exp(2j)
    problem = _problem(roots, poles, np.r_[rival, -radius * np.linspace(0.2, 3, 28)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # rounding decides whether the pole's disc warns
        result = solve(problem, nev=1, target=0, region=Disk(radius / 100, radius), method="nleigs", verify=True)
    assert_same(result.eigenvalues, [best], 1e-8)
