"""Count what a TOAR step does, on the simulated device, and from that model 1 to 128 GPUs.

    mpiexec -n 3 python profiling/step_model.py

The counts are exact. The times are a model with the constants below, and no measurement.
"""

from __future__ import annotations

import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from gpunep import Interval, gallery, solve  # noqa: E402
from gpunep.backends import Communicator  # noqa: E402
from gpunep.backends.meter import counted  # noqa: E402
from gpunep.krylov import two_steps  # noqa: E402
from gpunep.krylov.schur import KrylovSchur  # noqa: E402
from tests import device_sim  # noqa: E402

# Assumed: bytes a second of device memory and of a link; seconds for a call from Python, a wait for the
# device, a network hop, and the host's small algebra in a step.
MEMORY, LINK, CALL, WAIT, HOP, HOST = 1.5e12, 2.5e10, 15e-6, 10e-6, 8e-6, 500e-6
SIDE, BASIS = 256, 20
# Messages between the hosts, each with its passes over the tree of the ranks.
MESSAGES = {"host_broadcasts": 1, "host_allgathers": 1, "host_reductions": 2}


def count_step(problem: Any, **settings: Any) -> Counter[str]:
    """The counts of the tenth step, if steps go one by one."""
    steps, expand = [], KrylovSchur.expand

    def snapshot() -> Counter[str]:
        names = ("reductions", "halo_exchanges", "halo_bytes", "basis_bytes", *MESSAGES)
        own = {name: counted(name) for name in names} | {"host bytes": sum(device_sim.machine.transfers)}
        return device_sim.machine.counts + Counter(own)

    def counting(krylov: KrylovSchur) -> None:
        before = snapshot()
        expand(krylov)
        steps.append(snapshot() - before)

    KrylovSchur.expand = counting  # type: ignore[method-assign]
    solve(problem, progress=False, verify=False, **settings)
    KrylovSchur.expand = expand  # type: ignore[method-assign]
    return steps[9]


def model(step: Counter[str], passes: float, ranks: int) -> list[float]:
    """Seconds of a step without its solve, for a stencil on SIDE³ points that is cut into slabs."""
    rows = SIDE**3 / ranks
    # The basis, one stacked matrix of seven entries a row, and ten vectors read or written besides.
    traffic = rows * (8 * passes * BASIS + 7 * 12 + 8 * 10)
    fixed = step["launches"] * CALL + step["synchronizations"] * WAIT + HOST
    passes_over_tree = 2 * step["reductions"] + sum(each * step[name] for name, each in MESSAGES.items())
    hops = passes_over_tree * np.log2(ranks) + 1
    network = (hops * HOP + 2 * 8 * SIDE**2 / LINK) * (ranks > 1)
    return [traffic / MEMORY, fixed, network]


def main() -> None:
    device_sim.install()
    two_steps.LEAST_ORDER = sys.maxsize
    comm = Communicator.of(None)
    cases = {
        "delay 20³": (
            gallery.delay(20, 3, backend="cuda"),
            {"nev": 5, "target": 1, "region": Interval(-100, 50)},
        ),
        "loaded_string 30K": (
            gallery.loaded_string(30_000, backend="cuda"),
            gallery.settings("loaded_string"),
        ),
        "dimer 12K": (gallery.dimer(12_000, backend="cuda"), gallery.settings("dimer")),
    }
    names = [
        "basis_bytes",
        "launches",
        "reductions",
        "synchronizations",
        "halo_exchanges",
        "halo_bytes",
        "host bytes",
        *MESSAGES,
    ]
    counts = {name: count_step(problem, **settings) for name, (problem, settings) in cases.items()}
    if comm.rank != comm.size // 2:
        return
    print(
        "| problem | rows | "
        + " | ".join(name.replace("_", " ") for name in names)
        + " |\n"
        + "| --- " * (2 + len(names))
        + "|"
    )
    for name, step in counts.items():
        print(f"| {name} | {len(cases[name][0].row_range)} | " + " | ".join(str(step[key]) for key in names) + " |")
    # The device reads the basis once for each of the two columns in the pass of inner products.
    passes = 1 + counts["delay 20³"]["basis_bytes"] / (8 * 10 * len(cases["delay 20³"][0].row_range))
    print("\n| GPUs | memory, ms | host and launches, ms | network, ms | modelled speed-up |\n" + "| --- " * 5 + "|")
    for ranks in (1, 2, 4, 8, 16, 32, 64, 128):
        parts = model(counts["loaded_string 30K"], passes, ranks)
        speedup = sum(model(counts["loaded_string 30K"], passes, 1)) / sum(parts)
        print(f"| {ranks} | " + " | ".join(f"{1e3 * part:.2f}" for part in parts) + f" | {speedup:.1f} |")


if __name__ == "__main__":
    main()
