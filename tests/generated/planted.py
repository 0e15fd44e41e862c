"""How often a planted eigenvalue is missed, when the bound on that is lowered to a digit or two.

    python -m tests.generated.planted 2000

The planted one lies where the filter is least: just inside the edge, before a dense band that lies just outside. A
small basis makes the iteration restart and lock on the way.
"""

import sys
from multiprocessing import Pool
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

import gpunep
from gpunep import z

KINDS = ("linear", "quadratic", "copy")


def is_missed(kind, digits, seed):
    random = np.random.default_rng(seed)
    inside = np.r_[0.01, -0.02, 0.03, 0.01 if kind == "copy" else 0.999]
    values = np.r_[inside, 1.02 + random.exponential(0.5, 150)]
    terms = [(sp.diags_array(values), 1), (sp.eye_array(len(values)), -z)]
    if kind == "quadratic":  # (z − value)(z + 5)
        terms = [(sp.diags_array(values), z + 5), (sp.eye_array(len(values)), -z * (z + 5))]
    with patch("gpunep.methods.pencil._VERIFIED_DIGITS", digits):
        result = gpunep.solve(
            gpunep.SplitProblem(terms),
            region=gpunep.Disk(0, 1),
            ncv=None if seed % 2 else 10,
            seed=seed,
            progress=False,
        )
    assert result.complete
    return len(result) < len(inside)


if __name__ == "__main__":
    trials = int(sys.argv[1])
    with Pool() as pool:
        for kind in KINDS:
            for digits in (1, 2):
                misses = sum(pool.starmap(is_missed, [(kind, digits, seed) for seed in range(trials)]))
                print(f"{kind}, {digits} digits: {misses} of {trials} missed", flush=True)
