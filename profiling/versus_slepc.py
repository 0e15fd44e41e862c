"""Run gpunep and SLEPc on the same matrices, check that they agree, and write the tables of docs/performance.md.

    python profiling/versus_slepc.py [--backend cuda] [--tables one-core regions ...] [--cases gun ...]

SLEPc comes from Debian's python3-slepc4py-real and python3-slepc4py-complex. Each side has a process of its own.
"""

from __future__ import annotations

import argparse
import glob
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from cases import CASES, WHOLE_REGIONS, write_case

HERE = Path(__file__).resolve().parent
SLEPC_SOLVERS = ("lu petsc", "lu mumps", "cholesky mumps")
Report = dict[str, Any]


def run(
    command: list[str], job: dict[str, Any], folder: Path, threads: int, extra: dict[str, str], limit: float
) -> Report | None:
    environment = (
        os.environ | {f"{library}_NUM_THREADS": str(threads) for library in ("OMP", "OPENBLAS", "MKL")} | extra
    )
    done = subprocess.run(
        ["timeout", str(limit), *command, str(folder), json.dumps(job)],
        env=environment,
        capture_output=True,
        text=True,
    )
    lines = [line for line in done.stdout.splitlines() if line.startswith("REPORT")]
    report = json.loads(lines[0].removeprefix("REPORT")) if lines else None
    outcome = (
        f"{report['seconds']:.3f} s"
        if report
        else "slower"
        if done.returncode == 124
        else f"failed: {done.stderr[-300:]}"
    )
    print(
        f"  {Path(command[-1]).stem} {job} on {threads} threads, {command[:-2]}: {outcome}",
        file=sys.stderr,
        flush=True,
    )
    return report


def fastest(reports: list[Report | None]) -> Report:
    finished = [report for report in reports if report]
    if not finished:
        raise SystemExit("every configuration failed")
    return min(finished, key=lambda report: report["seconds"])


def ours(
    folder: Path, method: str, backend: str, repeats: int, mixes: list[tuple[int, int]], verify: bool | None = False
) -> Report:
    """SLEPc does not look for copies, so by default gpunep does not either."""
    reports = []
    for ranks, threads in mixes:
        wheel = Path(sys.executable).with_name("mpiexec")
        launcher = [str(wheel) if wheel.exists() else "mpiexec", "-n", str(ranks)] * (ranks > 1)
        job = {"method": method, "backend": backend, "repeats": repeats, "verify": verify}
        report = run([*launcher, sys.executable, str(HERE / "worker_gpunep.py")], job, folder, threads, {}, 1800)
        reports.append(report and report | {"mix": f"{ranks} × {threads}"})
    return fastest(reports)


def theirs(folder: Path, method: str, scalars: str, repeats: int, mixes: list[tuple[int, int]], quick: bool) -> Report:
    """The fastest factorization. One that is already clearly slower than the best so far is cut short."""
    build = {
        f"{name.upper()}_DIR": sorted(glob.glob(f"/usr/lib/{name}dir/{name}[0-9]*/*-{scalars}"))[-1]
        for name in ("petsc", "slepc")
    }
    build["PYTHONPATH"] = os.pathsep.join(f"{path}/lib/python3/dist-packages" for path in build.values())
    build["PATH"] = "/usr/bin:/bin"
    reports: list[Report | None] = []
    # The likely winner goes first, so that the others can be cut short.
    entries, rows = (len(np.load(folder / f"0.{part}.npy", mmap_mode="r")) for part in ("indices", "indptr"))
    planar = entries < 5 * rows
    for ranks, threads in mixes:
        solvers = SLEPC_SOLVERS if planar else SLEPC_SOLVERS[::-1]
        solvers = solvers if ranks == 1 else SLEPC_SOLVERS[:0:-1]  # PETSc's own LU is sequential
        symmetric = json.loads((folder / "case.json").read_text())["symmetric"]
        for solver in [name for name in solvers if symmetric or "cholesky" not in name][: 1 if quick else None]:
            limit = 4 + 1.2 * repeats * fastest(reports)["seconds"] if any(reports) else 1800
            command = [
                *["/usr/bin/mpiexec", "-n", str(ranks)] * (ranks > 1),
                "/usr/bin/python3",
                str(HERE / "worker_slepc.py"),
            ]
            report = run(
                command,
                {"method": method, "solver": solver, "repeats": repeats},
                folder,
                threads,
                build,
                limit,
            )
            reports.append(report and report | {"mix": f"{ranks} × {threads}"})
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


def row(*cells: Any) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def heading(*cells: str) -> list[str]:
    return [row(*cells), row(*["---"] * len(cells))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--backend", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument(
        "--tables",
        nargs="+",
        default=["one-core", "regions", "two-cores", "newton"],
        choices=["one-core", "regions", "two-cores", "newton"],
    )
    parser.add_argument("--repeats", type=int, default=2, help="the best of this many runs counts")
    parser.add_argument("--quick", action="store_true", help="give SLEPc only the solver that usually wins")
    parser.add_argument("--output", type=Path, help="write the tables here as well")
    options = parser.parse_args()
    tables = {
        "one-core": heading(
            "case",
            "SLEPc, s",
            "its best solver",
            "gpunep, s",
            "our solver",
            "floor, s",
            "ratio",
            "default options, s",
            "their ratio",
            "SLEPc, MB",
            "gpunep, MB",
            "largest difference",
        ),
        "regions": heading(
            "request", "SLEPc, s", "gpunep, s", "factorizations", "solves", "ratio", "largest difference"
        ),
        "two-cores": heading("case", "SLEPc, s", "ranks × threads", "gpunep, s", "ranks × threads", "ratio"),
        "newton": heading("method on gun", "SLEPc, s", "gpunep, s", "ratio", "largest difference"),
    }
    ratios, agreed = [], True
    for name in options.cases:
        print(name, file=sys.stderr)
        scalars = "complex" if CASES[name][0] in ("gun", "dimer") else "real"
        with tempfile.TemporaryDirectory() as directory:
            write_case(name, folder := Path(directory))

            def both(method: str, mixes: list[tuple[int, int]], repeats: int) -> tuple[Report, Report, float]:
                other = theirs(folder, method, scalars, repeats, mixes, options.quick)  # noqa: B023
                mine = ours(folder, method, options.backend, repeats, mixes)  # noqa: B023
                return mine, other, other["seconds"] / mine["seconds"]

            repeats = options.repeats * 3 if name.endswith(("K", "gun")) else options.repeats
            if name in WHOLE_REGIONS:
                if "regions" in options.tables:
                    mine, other, ratio = both("nleigs", [(1, 1)], repeats)
                    agreed &= (gap := disagreement(name, mine, other)) <= CASES[name][3]
                    counts = (
                        f"{other['seconds']:.2f}",
                        f"{mine['seconds']:.2f}",
                        mine["factorizations"],
                        mine["solves"],
                    )
                    tables["regions"].append(row(name, *counts, f"{ratio:.2f}", f"{gap:.0e}"))
                continue
            if "one-core" in options.tables:
                mine, other, ratio = both("nleigs", [(1, 1)], repeats)
                gap = disagreement(name, mine, other)
                agreed &= gap <= CASES[name][3]
                ratios += [ratio] * (name != "dimer")
                times = (
                    f"{other['seconds']:.2f}",
                    other["solver"],
                    f"{mine['seconds']:.2f}",
                    mine["solver"],
                    f"{mine['floor']:.2f}",
                )
                sizes = (round(report["memory"] / 1e6) for report in (other, mine))
                default = ours(folder, "nleigs", options.backend, repeats, [(1, 1)], None)["seconds"]
                ratio_cells = f"{ratio:.2f}", f"{default:.2f}", f"{other['seconds'] / default:.2f}"
                tables["one-core"].append(row(name, *times, *ratio_cells, *sizes, f"{gap:.0e}"))
            if "two-cores" in options.tables:
                mine, other, ratio = both("nleigs", [(1, 2), (2, 1)], max(1, repeats // 2))
                agreed &= disagreement(name, mine, other) <= CASES[name][3]
                cells = (cell for report in (other, mine) for cell in (f"{report['seconds']:.2f}", report["mix"]))
                tables["two-cores"].append(row(name, *cells, f"{ratio:.2f}"))
            for method in ("slp", "rii", "narnoldi") if name == "gun" and "newton" in options.tables else ():
                mine, other, ratio = both(method, [(1, 1)], 1)
                gap = disagreement(name, mine, other)
                tables["newton"].append(
                    row(
                        method,
                        f"{other['seconds']:.1f}",
                        f"{mine['seconds']:.1f}",
                        f"{ratio:.2f}",
                        f"{gap:.0e}",
                    )
                )
    if ratios:
        tables["one-core"] += [
            "",
            f"Geometric mean of the ratios, without dimer: {np.exp(np.mean(np.log(ratios))):.2f}.",
        ]
    text = "\n\n".join("\n".join(tables[table]) for table in options.tables) + "\n"
    print(text)
    if options.output:
        options.output.write_text(text)
    if not agreed:
        raise SystemExit("the eigenvalues of NLEIGS disagree")


if __name__ == "__main__":
    main()
