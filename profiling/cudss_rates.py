"""Measure the rates of `gpunep/linear/costs.py` on this GPU, and print them beside those of the table.

    python profiling/cudss_rates.py [SIDE]

The problem is `delay` on a cube. The host's share of a step comes from a cube so small that its solve is free.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from dataclasses import asdict

from runners import table

import gpunep
from gpunep.backends.meter import metering
from gpunep.linear import CuDSS, costs
from gpunep.problems import matrix_function
from gpunep.problems.shifted import ShiftedSolver

SOLVES = 20


def rates(side: int) -> costs.Rates:
    T = matrix_function(gpunep.gallery.delay(side, 3, backend="cuda"))
    b = T.space.random(1)

    def seconds(work: Callable[[], object]) -> float:
        """A norm waits for the device."""
        T.space.norm(b)
        start = time.perf_counter()
        work()
        T.space.norm(b)
        return time.perf_counter() - start

    solver = ShiftedSolver(T, CuDSS(precision="double"), 1e-12)
    with metering() as meter:
        solver.move(1.0)
        factorization = seconds(lambda: solver.move(1.1))
        solve = seconds(lambda: [solver.solve(b) for _ in range(SOLVES)]) / SOLVES
    solver.release()
    small = gpunep.gallery.delay(10, 3, backend="cuda")
    stats = [gpunep.solve(small, 10, progress=False).stats for _ in range(2)][-1]
    return costs.Rates(
        flops=meter.counts["factorization_flops"] / factorization,
        entries=meter.counts["factor_entries"] / solve,
        step_seconds=stats.seconds / stats.linear_solves,
    )


if __name__ == "__main__":
    measured = rates(int(sys.argv[1]) if sys.argv[1:] else 64)
    rows = {"the table": costs.CUDSS, "measured": measured}
    print(table([{"rates": name} | {k: f"{v:.2g}" for k, v in asdict(row).items()} for name, row in rows.items()]))
