"""Run one case with gpunep or with SLEPc, each in processes of its own."""

from __future__ import annotations

import glob
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from cases import CASES

HERE = Path(__file__).resolve().parent
SLEPC_SOLVERS = ("lu petsc", "lu mumps", "cholesky mumps")
# In seconds, for one configuration.
LIMIT = 1800
TIMED_OUT = 124  # the exit code of `timeout`

Report = dict[str, Any]
Mix = tuple[int, int]  # ranks, and threads for each


@dataclass(frozen=True)
class Build:
    """An installation of slepc4py."""

    folder: Path  # with python3 and mpiexec
    environment: dict[str, str]


def debian_builds(scalars: str) -> list[Build]:
    found = {name: sorted(glob.glob(f"/usr/lib/{name}dir/{name}[0-9]*/*-{scalars}")) for name in ("petsc", "slepc")}
    if not all(found.values()):
        return []
    environment = {f"{name.upper()}_DIR": paths[-1] for name, paths in found.items()}
    environment["PYTHONPATH"] = os.pathsep.join(f"{path}/lib/python3/dist-packages" for path in environment.values())
    return [Build(Path("/usr/bin"), environment | {"PATH": "/usr/bin:/bin"})]


def wheel_build(venv: Path) -> Build:
    environment = {"PATH": f"{venv / 'bin'}:/usr/bin:/bin", "LD_LIBRARY_PATH": str(venv / "lib"), "PYTHONPATH": ""}
    return Build(venv / "bin", environment)


def _run(
    command: list[str], job: dict[str, Any], folder: Path, mix: Mix, variables: dict[str, str], limit: float
) -> Report | None:
    threads = {f"{library}_NUM_THREADS": str(mix[1]) for library in ("OMP", "OPENBLAS", "MKL")}
    done = subprocess.run(
        ["timeout", str(limit), *command, str(folder), json.dumps(job)],
        env=os.environ | threads | variables,
        capture_output=True,
        text=True,
    )
    lines = [line for line in done.stdout.splitlines() if line.startswith("REPORT")]
    if lines:
        report = json.loads(lines[0].removeprefix("REPORT")) | {"mix": f"{mix[0]} × {mix[1]}"}
        outcome = f"{report['seconds']:.3f} s"
    else:
        report = None
        outcome = "slower" if done.returncode == TIMED_OUT else f"failed: {done.stderr[-300:]}"
    print(f"  {Path(command[-1]).stem} {job}, {mix}, {command[-2]}: {outcome}", file=sys.stderr, flush=True)
    return report


def fastest(reports: list[Report | None]) -> Report:
    finished = [report for report in reports if report]
    if not finished:
        raise SystemExit("every configuration failed")
    return min(finished, key=lambda report: report["seconds"])


def ours(
    folder: Path,
    method: str,
    backend: str,
    repeats: int,
    mixes: list[Mix],
    verify: bool | None = False,
    package: Path = HERE.parent,
) -> Report:
    """SLEPc does not check multiplicities, so by default gpunep does not either."""
    wheel = Path(sys.executable).with_name("mpiexec")
    job = {"method": method, "backend": backend, "repeats": repeats, "verify": verify}
    reports = []
    for mix in mixes:
        launcher = [str(wheel) if wheel.exists() else "mpiexec", "-n", str(mix[0])] * (mix[0] > 1)
        command = [*launcher, sys.executable, str(HERE / "worker_gpunep.py")]
        reports.append(_run(command, job, folder, mix, {"PYTHONPATH": str(package)}, LIMIT))
    return fastest(reports)


def _solvers(folder: Path, ranks: int) -> list[str]:
    """The likely winner is first, so that the others can be cut short."""
    entries, rows = (len(np.load(folder / f"0.{part}.npy", mmap_mode="r")) for part in ("indices", "indptr"))
    solvers = SLEPC_SOLVERS if entries < 5 * rows else SLEPC_SOLVERS[::-1]
    solvers = solvers if ranks == 1 else SLEPC_SOLVERS[:0:-1]  # PETSc's own LU is sequential
    symmetric = json.loads((folder / "case.json").read_text())["symmetric"]
    return [name for name in solvers if symmetric or "cholesky" not in name]


def theirs(folder: Path, method: str, builds: list[Build], repeats: int, mixes: list[Mix], quick: bool) -> Report:
    """The fastest build and factorization. One that is already clearly slower than the best so far is cut short."""
    reports: list[Report | None] = []
    for build in builds:
        for mix in mixes:
            launcher = [str(build.folder / "mpiexec"), "-n", str(mix[0])] * (mix[0] > 1)
            command = [*launcher, str(build.folder / "python3"), str(HERE / "worker_slepc.py")]
            for solver in _solvers(folder, mix[0])[: 1 if quick else None]:
                limit = 4 + 1.2 * repeats * fastest(reports)["seconds"] if any(reports) else LIMIT
                job = {"method": method, "solver": solver, "repeats": repeats}
                report = _run(command, job, folder, mix, build.environment, limit)
                reports.append(report and report | {"build": build})
    return fastest(reports)


def disagreement(name: str, mine: Report, other: Report) -> float:
    """How far SLEPc's eigenvalues are from ours, among those as near the target as ours.

    Multiplicities are not compared, since SLEPc finds the copies of an eigenvalue only through rounding.
    """
    a, b = (np.array([complex(*z) for z in report["eigenvalues"]]) for report in (mine, other))
    _, _, settings, allowed = CASES[name]
    b = b[np.abs(b - settings["target"]) <= np.abs(a - settings["target"]).max() + allowed]
    if len(a) < settings["nev"] or 2 * len(b) < len(a):
        return np.inf
    return float(np.abs(a[:, None] - b).min(axis=0).max())


def table(rows: list[dict[str, Any]]) -> str:
    """In Markdown. The keys are the headings."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, cells)) + " |" for cells in lines)
