"""The time that would remain on the host beside an infinitely fast device, and what is asked of the device.

    python profiling/host_time.py [--package FOLDER] [CASE ...]

The CUDA backend runs on real CuPy over host memory, and the time below CuPy is subtracted. So is the ordering, which
the real cuDSS does on the host. `--package` measures the gpunep of another checkout. No GPU is involved.
"""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests import device_sim  # noqa: E402

COUNTS = ("launches", "synchronizations", "bytes up", "bytes down")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["gun", "delay 2²²", "gun, all 24", "convection 250², all 37"])
    parser.add_argument("--package", type=Path, help="the folder that holds the package gpunep")
    parser.add_argument("--repeats", type=int, default=5, help="the best of this many runs counts")
    options = parser.parse_args()
    sys.path[:0] = [str(options.package)] * bool(options.package)
    device_sim.install()
    from cases import CASES, WHOLE_REGIONS, terms_of

    import gpunep

    machine = device_sim.machine
    print(
        "| case | host, s | of that in set-up | launches | synchronizations | MB up | MB down |\n" + "| --- " * 7 + "|"
    )
    for name in options.cases:
        terms, settings = terms_of(name), CASES[name][2] | {"progress": False, "verify": False}
        count = settings["nev"]
        if name in WHOLE_REGIONS:
            settings = {"region": settings["region"], "tol": settings["tol"], "progress": False}
        # A first run loads the kernels; of a large problem, a smaller one of its kind does.
        small = (
            gpunep.gallery.delay(5000, backend="cuda")
            if "delay" in name
            else gpunep.SplitProblem(terms, backend="cuda")
        )
        gpunep.solve(small, **settings)
        runs = []
        for _ in range(options.repeats):
            before, start = machine.counts.copy(), time.perf_counter() - machine.seconds
            problem = gpunep.SplitProblem(terms, backend="cuda")
            set_up = time.perf_counter() - machine.seconds - start
            assert len(gpunep.solve(problem, **settings)) == count
            host = time.perf_counter() - machine.seconds - start
            runs.append((host, set_up, *((machine.counts - before)[key] for key in COUNTS)))
        host, set_up, launches, waits, up, down = min(runs)
        print(
            f"| {name} | {host:.3f} | {set_up:.3f} | {launches} | {waits} | {up / 1e6:.1f} | {down / 1e6:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
