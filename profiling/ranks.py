"""Memory and time against ranks, with factors that are shared out or in single precision.

    python profiling/ranks.py [--side 56] [factors] [precision] [other]

Each run has its own processes, with one thread a rank. Memory is the peak of the largest rank, net of the interpreter.
"""

from __future__ import annotations

import argparse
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
from gpunep import DistributedMatrix, Interval, exp, gallery, linear, solve, z
from gpunep.backends import Communicator
from gpunep.cli.problem_file import read_problem_file

KINDS = ("delay", "complex", "nonsymmetric")
OTHERS = ("save", "export", "load", "checkpoint", "LowRank", "determinant", "input")


def problem_of(kind: str, side: int) -> Any:
    """`delay` on a cube; with absorption; or with convection along one axis."""
    problem = gallery.delay(side, 3)
    if kind == "delay":
        return problem
    constant = problem.at(0.0)
    rows = constant.local_rows()
    start = constant.row_range.start
    if kind == "complex":
        rows = rows + 1j * sp.eye_array(*rows.shape, k=start)
    else:
        numbers = np.repeat(np.array(constant.row_range), np.diff(rows.indptr))
        rows.data *= 1 + (rows.indices - numbers) * (abs(rows.indices - numbers) == 1) / side
    identity = DistributedMatrix.from_local_rows(sp.eye_array(*rows.shape, k=start, format="csr"))
    return gpunep.SplitProblem([(DistributedMatrix.from_local_rows(rows), 1), (identity, 1 - z - exp(-z / 1000))])


def measured(work: Callable[[], Any]) -> tuple[float, float, Any]:
    comm = Communicator.of(None)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = memory("VmRSS")
    start = time.perf_counter()
    outcome = work()
    return comm.max(time.perf_counter() - start), comm.max(memory() - before) / 1e6, outcome


def factors(kind: str, side: int, precision: str) -> list[Any]:
    settings: dict[str, Any] = {"target": 1.0, "progress": False}
    settings |= {"region": gpunep.Rectangle(-100, 50, -9, 9) if kind == "complex" else Interval(-100, 50)}
    settings |= {} if precision == "auto" else {"linear_solver": linear.Pardiso(precision=precision)}
    solve(problem_of(kind, 16), 1, **settings)  # loads every library, so that they count as interpreter
    seconds, peak, result = measured(lambda: solve(problem_of(kind, side), 4, **settings))
    solver = f"{result.stats.linear_solver}, {result.stats.linear_solves} solves"
    return [seconds, peak, solver, np.sort(result.eigenvalues.real).round(7).tolist()]


def other(name: str, folder: str, n: int) -> list[Any]:
    """What the step alone adds to the peak."""
    from gpunep.results.export import write_result

    comm = Communicator.of(None)
    path = Path(folder) / f"{name}-{comm.size}"
    if name == "input":
        return list(measured(lambda: read_problem_file(Path(folder) / "problem.toml").read_rows(comm))[:2])
    if name == "LowRank":
        U = np.ones((n // comm.size, 20))
        return list(measured(lambda: gpunep.SplitProblem([(gpunep.LowRank.from_local_rows(U, U), 1)]))[:2])
    if name == "determinant":
        problem = gallery.delay(20, 3)
        return list(measured(lambda: gpunep.count_eigenvalues(problem, gpunep.Disk(12, 1)))[:2])
    result = solve(gallery.delay(n), 10, region=Interval(-100, 50), progress=False)
    if name == "checkpoint":
        from gpunep.storage.journal import Journal

        journal = Journal(path, comm, {}, lambda header: "", None)
        return list(measured(lambda: journal.put("", 0, list(result.eigenvectors.T), result._space))[:2])
    if name == "load":
        result.save(path)
        return list(measured(lambda: gpunep.load_result(path))[:2])
    return list(measured(lambda: write_result(result, path.with_suffix(".h5" if name == "export" else ".npz")))[:2])


def run(ranks: int, *job: Any) -> list[Any]:
    wheel = Path(sys.executable).with_name("mpiexec")
    launcher = [str(wheel) if wheel.exists() else "mpiexec", "--oversubscribe", "-n", str(ranks)] * (ranks > 1)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # Freed blocks go back to the system at once, so that they do not hide what a later step takes.
    environment |= {"MALLOC_MMAP_THRESHOLD_": "131072"} if job[0] == "other" else {}
    output = subprocess.check_output([*launcher, sys.executable, __file__, "--work", json.dumps(job)], env=environment)
    return json.loads(output)


def report_others(names: list[str], n: int = 500_000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.mmwrite(Path(folder) / "A.mtx", sp.diags_array([1.0, 2, 3], offsets=[-1, 0, 1], shape=(4 * n, 4 * n)))
        (Path(folder) / "problem.toml").write_text('[[term]]\nmatrix = "A.mtx"\nfunction = "z"\n')
        for name in names:
            one, four = (run(ranks, "other", name, folder, n)[1] for ranks in (1, 4))
            print(f"{name}: {one:.0f} MB on one rank, {four:.0f} MB on the largest of four", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["factors", "precision", "other"])
    parser.add_argument("--side", type=int, default=56)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS)
    parser.add_argument("--others", nargs="+", default=OTHERS, choices=OTHERS)
    parser.add_argument("--work", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        name, *arguments = json.loads(options.work)
        outcome = {"factors": factors, "other": other}[name](*arguments)
        if Communicator.of(None).rank == 0:
            print(json.dumps(outcome))
        return
    runs = [(kind, ranks, "auto") for kind in options.kinds for ranks in options.ranks] * ("factors" in options.parts)
    runs += [("delay", 1, "single")] * ("precision" in options.parts)
    for kind, ranks, precision in runs:
        seconds, peak, solver, values = run(ranks, "factors", kind, options.side, precision)
        print(f"{kind} {options.side}³, {ranks} ranks: {seconds:.1f} s, {peak:.0f} MB; {solver}; {values}", flush=True)
    if "other" in options.parts:
        report_others(options.others)


if __name__ == "__main__":
    main()
