"""Time and memory against n, memory against ranks, and the large iterative solves. Each run has its own processes.

python profiling/scaling.py [size] [ranks] [iterative]
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from worker_common import memory

from gpunep import Interval, gallery, linear, solve
from gpunep.backends import Communicator


def work(n: int, dim: int, solver: str, nev: int) -> None:
    comm = Communicator.of(None)
    choice: Any = {"auto": "auto", "gmres": linear.GMRES("amg"), "bicgstab": linear.BiCGStab("amg")}[solver]
    settings = {"target": 0.0, "region": Interval(-100, 50), "linear_solver": choice, "progress": False}
    solve(gallery.delay(2000), 1, **settings)  # loads every library, so that they count as interpreter
    interpreter, start = memory("VmRSS"), time.perf_counter()
    result = solve(gallery.delay(n, dim), nev, **settings)
    seconds, peak = comm.max(time.perf_counter() - start), comm.max(memory() - interpreter)
    if comm.rank == 0:
        counts = result.stats.linear_solves, result.stats.counters.get("inner_iterations", 0)
        print(json.dumps([seconds, peak / 1e6, *counts, np.sort(result.eigenvalues.real).round(5).tolist()]))


def run(ranks: int, *job: Any) -> list[Any]:
    wheel = Path(sys.executable).with_name("mpiexec")
    launcher = [str(wheel) if wheel.exists() else "mpiexec", "--oversubscribe", "-n", str(ranks)] * (ranks > 1)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output([*launcher, sys.executable, __file__, "--work", json.dumps(job)], env=environment)
    return json.loads(output)


def main(parts: list[str]) -> None:
    if "size" in parts:
        small, large = (min(run(1, n, 1, "auto", 5) for _ in range(2)) for n in (800_000, 8_000_000))
        print(f"delay, n = 800,000: {small[0]:.1f} s, {small[1]:.0f} MB, {small[2]} solves")
        print(f"delay, n = 8,000,000: {large[0]:.1f} s, {large[1]:.0f} MB, {large[2]} solves")
        print(f"ratios: time {large[0] / small[0]:.1f}, memory {large[1] / small[1]:.1f}", flush=True)
    if "ranks" in parts:
        one, four = (run(ranks, 1_000_000, 1, "bicgstab", 2) for ranks in (1, 4))
        print(f"delay, n = 1,000,000, BiCGStab with AMG: {one[1]:.0f} MB on one rank, {four[1]:.0f} MB on each of four")
        print(f"ratio: {four[1] / one[1]:.2f}", flush=True)
    if "iterative" in parts:
        for name, job in (("40³", (40, 3, "gmres", 10)), ("2²²", (2**22, 1, "bicgstab", 10))):
            seconds, peak, solves, steps, values = run(2, *job)
            print(
                f"delay {name}, {job[2]} with AMG, 2 ranks: {seconds:.0f} s, {peak:.0f} MB a rank, "
                f"{solves} solves of {steps / solves:.0f} iterations"
            )
            print(f"  {values}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        work(*json.loads(sys.argv[2]))
    else:
        main(sys.argv[1:] or ["size", "ranks", "iterative"])
