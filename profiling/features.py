"""What low-rank terms, sweeps, groups, many eigenvalues and reading cost. Each run has its own processes.

python profiling/features.py [low-rank] [sweep] [groups] [count] [reader]
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from worker_common import memory

import gpunep
from gpunep import z
from gpunep.backends import Communicator
from gpunep.gallery.formulas import delay_terms

SIDE = 32
LINE = [(k, 0.0) for k in np.linspace(0.1, np.pi, 30)]
STEPS = np.arange(10) * np.pi / 10
PATHS = {"ΓX": LINE, "ΓXMΓ": [(k, 0.0) for k in STEPS] + [(np.pi, k) for k in STEPS] + [(k, k) for k in np.pi - STEPS]}


def crystal(phases: tuple[float, float]) -> gpunep.SplitProblem:
    """A square lattice of Drude rods, by finite differences."""
    forward = (sp.eye_array(SIDE, k=1) + np.exp(1j * phase) * sp.eye_array(SIDE, k=1 - SIDE) for phase in phases)
    K = sp.kronsum(*((2 * sp.eye_array(SIDE) - F - F.conj().T) * SIDE**2 for F in forward))
    x = (np.arange(SIDE) + 0.5) / SIDE - 0.5
    rods = sp.diags_array(1.0 * (np.hypot(x[:, None], x) < 0.25).ravel())
    return gpunep.SplitProblem([(K, 1), (sp.eye_array(SIDE**2), -(z**2)), (rods, 144 * z / (z + 0.1j))])


def low_rank(with_it: bool) -> Callable[[], Any]:
    terms = [(matrix.local_rows(), function) for matrix, function in delay_terms(200_000, 1, 0.001, None)]
    u, v = np.sin(np.arange(200_000) * 1e-5) / 300, np.cos(np.arange(200_000) * 2e-5) / 300
    terms += [(gpunep.LowRank(u, v), gpunep.exp(-0.01 * z))] * with_it
    return lambda: len(gpunep.solve(gpunep.SplitProblem(terms), progress=False, **gpunep.gallery.settings("delay")))


def bands(path: str, nev: int | None, groups: int) -> Callable[[], Any]:
    """With no groups, by separate calls."""
    settings: Any = {
        "nev": nev,
        "target": 2 if nev else None,
        "region": gpunep.Rectangle(2, 14 if nev else 11, -1, 0.1),
    }

    def work() -> list[int]:
        if groups:
            results = gpunep.sweep(crystal, PATHS[path], groups=groups, progress=False, **settings).results
        else:
            results = [gpunep.solve(crystal(phases), **settings) for phases in PATHS[path]]
        return [sum(r.stats.linear_solves for r in results), sum(r.stats.counters.get("analyses", 0) for r in results)]

    return work


def region(right: float, groups: int) -> Callable[[], Any]:
    problem, box = crystal((0.3 * np.pi, 0.0)), gpunep.Rectangle(2, right, -1, 0.1)
    return lambda: len(gpunep.solve(problem, region=box, groups=groups, progress=False))


def reader(path: str, ours: bool) -> Callable[[], Any]:
    return lambda: (gpunep.io.read_matrix if ours else scipy.io.mmread)(path).nnz


def measure(name: str, *arguments: Any) -> None:
    comm, interpreter = Communicator.of(None), memory("VmRSS")
    work = globals()[name](*arguments)
    comm.allgather(None)
    start, answer = time.perf_counter(), work()
    seconds = comm.max(time.perf_counter() - start)
    if comm.rank == 0:
        print(json.dumps([round(seconds, 2), round((memory() - interpreter) / 1e6), answer]))


def run(*job: Any, ranks: int = 1, repeats: int = 1) -> list[Any]:
    """Seconds, megabytes beyond the interpreter's, and what the work returned."""
    wheel = Path(sys.executable).with_name("mpiexec")
    launcher = [str(wheel) if wheel.exists() else "mpiexec", "-n", str(ranks)] * (ranks > 1)
    environment = os.environ | {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    command = [*launcher, sys.executable, __file__, "--work", json.dumps(job)]
    return min(json.loads(subprocess.check_output(command, env=environment)) for _ in range(repeats))


def compare(title: str, first: list[Any], second: list[Any]) -> None:
    ratios = f"time {second[0] / first[0]:.2f}, memory {second[1] / first[1]:.2f}"
    print(f"{title}: {first} and {second}; {ratios}", flush=True)


def main(parts: list[str]) -> None:
    if "low-rank" in parts:
        compare("delay 200K without and with a rank-one term", *(run("low_rank", flag, repeats=2) for flag in (0, 1)))
    if "sweep" in parts:
        for path, nev in (("ΓX", 6), ("ΓX", None), ("ΓXMΓ", 6)):
            runs = (run("bands", path, nev, groups, repeats=5) for groups in (0, 1))
            compare(f"{path}, nev = {nev}: separate calls and a sweep", *runs)
    if "groups" in parts:
        compare("a region on two groups and on one rank", *(run("region", 51, g, ranks=g) for g in (2, 1)))
        compare("a sweep on two groups and on one rank", *(run("bands", "ΓX", 6, g, ranks=g) for g in (2, 1)))
    if "count" in parts:
        compare("few and many eigenvalues", *(run("region", right, 1) for right in (19.9, 54.5)))
    if "reader" in parts:
        with tempfile.TemporaryDirectory() as folder:
            offsets = [-1000, -100, -10, -1, 0, 1, 10, 100, 1000, 2000]
            diagonals = [np.random.default_rng(0).normal(size=1_001_000 - abs(k)) for k in offsets]
            scipy.io.mmwrite(path := f"{folder}/A.mtx", sp.diags_array(diagonals, offsets=offsets, format="csr"))
            compare("mmread and read_matrix", *(run("reader", path, ours, repeats=3) for ours in (0, 1)))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        measure(*json.loads(sys.argv[2]))
    else:
        main(sys.argv[1:] or ["low-rank", "sweep", "groups", "count", "reader"])
