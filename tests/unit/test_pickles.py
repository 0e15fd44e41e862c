"""What earlier releases have pickled still opens."""

import pickle
from pathlib import Path

import numpy as np

from gpunep import Disk, solve

DATA = Path(__file__).parents[1] / "data"
ROD = [0.76116442, 0.80852742, 1.72651291]


def test_pickles_of_the_first_release():
    stored = pickle.loads((DATA / "pickles-3caf9e5.pkl").read_bytes())
    result = stored["result"]
    np.testing.assert_allclose(np.sort(result.eigenvalues.real), ROD, atol=1e-8)
    assert result.complete and result.left_eigenvectors.shape == result.eigenvectors.shape == (6, 3)
    np.testing.assert_allclose(stored["sweep"].branches, [ROD[:2], [0.76119724, 0.82827298]], atol=1e-8)
    again = solve(stored["problem"], region=Disk(1, 1.2), v0=result)
    np.testing.assert_allclose(np.sort(again.eigenvalues.real), ROD, atol=1e-8)
    assert abs(solve(stored["callback"], 1, target=1).eigenvalues[0]) < 1e-12
    assert [type(method).__name__ for method in stored["methods"]][0] == "NLEIGS"
