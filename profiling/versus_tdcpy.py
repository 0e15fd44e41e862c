"""All roots to the right of a line, for small dense systems with two delays, by gpunep and by tdcpy.

python profiling/versus_tdcpy.py
"""

from __future__ import annotations

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from runners import table
from threadpoolctl import threadpool_limits

import gpunep
from gpunep import exp, z

DELAYS = np.array([0.0, 1.0, 2.3])
# The order of each system, and the left edge of its half-plane.
SYSTEMS = ((4, -1.5), (10, -1.0), (30, -0.5))


def by_gpunep(matrices: np.ndarray, edge: float) -> np.ndarray:
    terms = [(A, exp(-delay * z)) for A, delay in zip(matrices, DELAYS, strict=True)]
    problem = gpunep.SplitProblem([*terms, (np.eye(matrices.shape[1]), -z)])
    return gpunep.solve(problem, region=gpunep.HalfPlane(edge), progress=False).eigenvalues


def by_tdcpy(matrices: np.ndarray, edge: float) -> np.ndarray:
    import tdcpy

    system = tdcpy.RDDE(A=matrices.transpose(1, 2, 0), hA=DELAYS)
    return tdcpy.roots(system, r=edge, max_size_evp=3000)[0]


def timed(work: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    """The first run loads the libraries, and the better of two more counts."""
    return work(), min(timeit.repeat(work, number=1, repeat=2))


def small_delay_systems() -> list[dict[str, Any]]:
    rows = []
    for seed, (n, edge) in enumerate(SYSTEMS):
        matrices = np.random.default_rng(seed).normal(size=(len(DELAYS), n, n))
        matrices[0] -= 2 * np.eye(n)
        with threadpool_limits(1):
            (mine, fast), (other, slow) = (timed(partial(way, matrices, edge)) for way in (by_gpunep, by_tdcpy))
        gap = np.abs(mine[:, None] - other).min(axis=0).max() if len(mine) == len(other) else np.inf
        row = {"n": n, "Re λ from": edge, "roots": len(mine), "tdcpy, s": f"{slow:.2f}", "gpunep, s": f"{fast:.2f}"}
        rows.append(row | {"their time over ours": f"{slow / fast:.1f}", "largest difference": f"{gap:.0e}"})
    return rows


if __name__ == "__main__":
    print(table(small_delay_systems()))
