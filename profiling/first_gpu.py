"""For a machine with a GPU: run `doctor`, the modes and rates of cuDSS, the tests and the benchmark, for one report.

    python profiling/first_gpu.py [--output gpu-report.md] [--ranks 4] [--cases gun ...]

It needs gpunep with the extras `test` and `cuda12` or `cuda13`, and no SLEPc. A failed step ends no other.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from cases import CASES, write_case
from runners import disagreement, ours, table

ROOT = Path(__file__).resolve().parents[1]


def step(title: str, command: list[str]) -> tuple[str, bool]:
    print(title, file=sys.stderr, flush=True)
    try:
        done = subprocess.run(
            command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=7200
        )
        output, good = done.stdout[-20_000:], done.returncode == 0
    except (OSError, subprocess.TimeoutExpired) as error:
        output, good = str(error), False
    return f"## {title}: {'passed' if good else 'FAILED'}\n\n```\n{output}\n```", good


def benchmark(names: list[str]) -> tuple[str, bool]:
    rows = []
    failures = []
    for name in names:
        try:
            with tempfile.TemporaryDirectory() as folder:
                write_case(name, Path(folder))
                cpu, cuda = (
                    ours(Path(folder), "nleigs", backend, 2, [(1, os.cpu_count() or 1)]) for backend in ("cpu", "cuda")
                )
        except (SystemExit, ValueError) as error:
            failures.append(f"{name} FAILED: {error}")
            continue
        gap = disagreement(name, cuda, cpu)
        failures += [f"{name} FAILED: the backends disagree"] * (not gap <= CASES[name][3])
        row = {"case": name, "CPU, s": f"{cpu['seconds']:.2f}", "CPU solver": cpu["solver"]}
        row |= {"CUDA, s": f"{cuda['seconds']:.2f}", "CUDA solver": cuda["solver"]}
        rows.append(row | {"ratio": f"{cpu['seconds'] / cuda['seconds']:.2f}", "largest difference": f"{gap:.0e}"})
    title = f"## Benchmark: {'FAILED' if failures else 'passed'}"
    return "\n\n".join([title, table(rows) if rows else "", *failures]), not failures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--ranks", type=int, default=1, help="also check so many ranks under mpiexec, one a GPU")
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    options = parser.parse_args()
    doctor = [sys.executable, "-m", "gpunep", "doctor", "--backend", "cuda"]
    tests = [sys.executable, "-m", "pytest", "-q", "--tb=short", "--color=no", "tests/solver", "-k", "cuda"]
    modes = [sys.executable, "profiling/cudss_modes.py"]
    steps = [("doctor", doctor), ("The modes of cuDSS", modes), ("Solver tests on the device", tests)]
    if options.ranks > 1:
        launcher = ["mpiexec", "-n", str(options.ranks)]
        steps += [(f"{title}, {options.ranks} ranks", launcher + command) for title, command in steps]
        steps[-1][1].extend(["-x", "-m", "core"])
    steps.append(("The rates of cuDSS", [sys.executable, "profiling/cudss_rates.py"]))
    parts = [*(step(*entry) for entry in steps), benchmark(options.cases)]
    options.output.write_text("\n\n".join(["# gpunep on a GPU", *(text for text, _ in parts)]) + "\n")
    print(f"wrote {options.output}")
    return int(not all(good for _, good in parts))


if __name__ == "__main__":
    sys.exit(main())
