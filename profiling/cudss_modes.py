"""Solve one problem in each mode of cuDSS, compare with the CPU backend, and print what each took.

    mpiexec -n 4 python profiling/cudss_modes.py [SIDE]

The problem is `delay` on a cube, and with convection it is nonsymmetric, so that left vectors need transposed solves.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
from runners import table

import gpunep
from gpunep import Interval, exp, z
from gpunep.linear import CuDSS

MODES: dict[str, dict[str, Any]] = {
    "default": {"linear_solver": CuDSS()},
    "gathered": {"linear_solver": CuDSS(multi_node=False)},
    "single precision": {"linear_solver": CuDSS(precision="single")},
    "hybrid memory": {"linear_solver": CuDSS(hybrid_memory=True)},
    "transposed solves": {"linear_solver": CuDSS(), "two_sided": True},
    "blocks": {"linear_solver": CuDSS(), "method": "contour"},
}
REGION = Interval(8, 16)
AGREEMENT = 1e-6


def problem(side: int, convection: float, backend: str) -> gpunep.SplitProblem:
    h = np.pi / (side + 1)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)) / h**2
    first = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(side, side)) / (2 * h)
    A = sp.kronsum(sp.kronsum(second + convection * first, 1.1 * second), 1.2 * second)
    return gpunep.SplitProblem([(A, 1), (sp.eye_array(side**3), 20 - z - 3 * exp(-z / 1000))], backend=backend)


def main(side: int) -> int:
    rows = []
    for convection in (0.0, 1.0):
        expected = np.sort(gpunep.solve(problem(side, convection, "cpu"), region=REGION).eigenvalues.real)
        on_device = problem(side, convection, "cuda")
        for name, options in MODES.items():
            result = gpunep.solve(on_device, region=REGION, progress=False, **options)
            found = np.sort(result.eigenvalues.real)
            good = len(found) == len(expected) and np.allclose(found, expected, rtol=AGREEMENT)
            stats = result.stats
            row = {"mode": name, "symmetric": not convection, "solver": stats.linear_solver}
            row |= {"factorizations": stats.factorizations, "solves": stats.linear_solves, "calls": stats.solve_calls}
            rows.append(row | {"s": f"{stats.seconds:.2f}", "right": good})
        count = gpunep.count_eigenvalues(on_device, REGION)
        rows.append(dict.fromkeys(rows[0], "") | {"mode": "determinants", "right": count == len(expected)})
    if 0 in on_device.row_range:
        print(table(rows))
    return int(not all(row["right"] for row in rows))


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 24))
