"""The two tables of results in Campos and Roman's paper, from gpunep. Runs under mpiexec too.

python profiling/paper_tables.py [--small] [--backend cuda]
"""

from __future__ import annotations

import argparse
from typing import Any

from cases import data_folder

from gpunep import NLEIGS, Interval, gallery, solve
from gpunep.backends import Communicator

METHODS = {"SLP": "slp", "RII": "rii", "N-Arnoldi": "narnoldi", "Interpol": "interpol", "NLEIGS": "nleigs"}
VARIANTS: dict[str, dict[str, Any]] = {
    "TOAR basis": {},
    "full basis": {"method": NLEIGS(full_basis=True)},
    "two-sided": {"two_sided": True},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--small", action="store_true", help="a tenth of the sizes")
    options = parser.parse_args()
    share, backend = 10 if options.small else 1, options.backend
    problems = {
        "delay": gallery.delay(100_000 // share, backend=backend),
        "loaded_string": gallery.loaded_string(200_000 // share, backend=backend),
        "gun": gallery.gun(data_folder(), backend=backend),
        "dimer": gallery.dimer(173_725 // share, backend=backend),
    }

    def show(*cells: Any) -> None:
        if Communicator.of(None).rank == 0:
            print("| " + " | ".join(map(str, cells)) + " |" if cells else "", flush=True)

    def table(title: str, names: list[str], columns: dict[str, dict[str, Any]]) -> None:
        show("test problem", title, "iter", "lin. solves", "PC build", "time", "η")
        show(*["---"] * 7)
        for name in names:
            label, settings = f"{name} (n = {problems[name].n})", gallery.settings(name)
            for column, choice in columns.items():
                if column != "Interpol" or isinstance(settings["region"], Interval):
                    result = solve(problems[name], progress=False, **settings, **choice)
                    stats = result.stats
                    build = stats.times["analyse"] + stats.times["factorize"]
                    cells = f"{build:.2f}", f"{stats.seconds:.2f}", f"{result.backward_errors.max():.0e}"
                    show(label, column, stats.iterations, stats.linear_solves, *cells)
                    label = ""
        show()

    table("method", list(problems), {label: {"method": name} for label, name in METHODS.items()})
    table("NLEIGS variant", ["gun", "dimer"], VARIANTS)


if __name__ == "__main__":
    main()
