"""Run gpunep and its rivals on the same matrices, check that they agree, and write the tables of docs/performance.md.

    python profiling/versus_slepc.py [--wheels REAL COMPLEX] [--baseline FOLDER] [--tables ...] [--cases gun ...]

SLEPc gets the faster of two builds: Debian's python3-slepc4py-real and -complex, and the one in the DOLFINx wheels.
For those, `--wheels` names two environments with dolfinx-solver-real and dolfinx-solver-complex.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from cases import CASES, WHOLE_REGIONS, write_case
from runners import HERE, Build, Mix, Report, debian_builds, disagreement, fastest, ours, table, theirs, wheel_build
from versus_tdcpy import small_delay_systems

TABLES = ("one-core", "regions", "contour", "two-cores", "newton", "tdcpy")
ONE_CORE: list[Mix] = [(1, 1)]
TWO_CORES: list[Mix] = [(1, 2), (2, 1)]
# The columns of which a geometric mean is taken, over all cases but dimer.
MEANS = ("ratio", "their ratio", "speed-up")


def seconds(report: Report) -> str:
    return f"{report['seconds']:.2f}"


def ratio(slow: Report, fast: Report) -> str:
    return f"{slow['seconds'] / fast['seconds']:.2f}"


def megabytes(report: Report) -> int:
    return round(report["memory"] / 1e6)


class Case:
    """The rows of all tables for one case, whose matrices are in the folder."""

    def __init__(self, name: str, folder: Path, options: argparse.Namespace) -> None:
        self.name = name
        self.folder = folder
        self.options = options
        self.repeats = options.repeats * (3 if name.endswith(("K", "gun")) else 1)
        self.builds = self.builds_for("complex" if CASES[name][0] in ("gun", "dimer") else "real")
        self.rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.agreed = True

    def builds_for(self, scalars: str) -> list[Build]:
        wheels = self.options.wheels
        return debian_builds(scalars) + ([wheel_build(wheels[scalars == "complex"])] if wheels else [])

    def both(self, method: str, mixes: list[Mix], repeats: int) -> tuple[Report, Report, str]:
        """Our report, SLEPc's, and the largest difference. With --quick, the build that wins is kept from then on."""
        other = theirs(self.folder, method, self.builds, repeats, mixes, self.options.quick)
        self.builds = [other["build"]] if self.options.quick else self.builds
        mine = ours(self.folder, method, self.options.backend, repeats, mixes)
        gap = disagreement(self.name, mine, other)
        self.agreed &= method != "nleigs" or gap <= CASES[self.name][3]
        return mine, other, f"{gap:.0e}"

    def with_default_options(self) -> Report:
        """Beside a baseline the two take turns, so that a change in the machine's speed meets both."""
        packages = [HERE.parent, *filter(None, [self.options.baseline])]
        repeats = max(1, self.repeats // len(packages))
        rounds = [
            [
                ours(self.folder, "nleigs", self.options.backend, repeats, ONE_CORE, None, package)
                for package in packages
            ]
            for _ in packages
        ]
        mine, *others = (fastest(list(reports)) for reports in zip(*rounds, strict=True))
        for old in others:
            row = {"case": self.name, "baseline, s": seconds(old), "its solves": old["solves"]}
            row |= {"gpunep, s": seconds(mine), "solves": mine["solves"], "speed-up": ratio(old, mine)}
            self.rows["baseline"].append(row)
        return mine

    def one_core(self) -> None:
        mine, other, gap = self.both("nleigs", ONE_CORE, self.repeats)
        default = self.with_default_options()
        row = {"case": self.name, "SLEPc, s": seconds(other), "its version and solver": other["name"]}
        row |= {"gpunep, s": seconds(mine), "our solver": mine["solver"], "floor, s": f"{mine['floor']:.2f}"}
        row |= {"ratio": ratio(other, mine), "default options, s": seconds(default)}
        row |= {"their ratio": ratio(other, default), "SLEPc, MB": megabytes(other), "gpunep, MB": megabytes(mine)}
        self.rows["one-core"].append(row | {"largest difference": gap})

    def whole_region(self) -> None:
        mine, other, gap = self.both("nleigs", ONE_CORE, self.repeats)
        if self.options.baseline:
            self.with_default_options()
        rivals = [("NLEIGS, told the count", other, gap)]
        if "contour" in self.options.tables and self.name.startswith("convection"):
            other = theirs(self.folder, "ciss", self.builds_for("complex"), 1, ONE_CORE, self.options.quick)
            rivals.append(("contour", other, f"{disagreement(self.name, mine, other):.0e}"))
        for method, other, gap in rivals:
            row = {"request": self.name, "SLEPc's method": method, "its version and solver": other["name"]}
            row |= {"it finds": len(other["eigenvalues"]), "SLEPc, s": seconds(other), "gpunep, s": seconds(mine)}
            row |= {"solves": mine["solves"], "their time over ours": ratio(other, mine)}
            row |= {"SLEPc, MB": megabytes(other), "gpunep, MB": megabytes(mine), "largest difference": gap}
            self.rows["regions"].append(row)

    def two_cores(self) -> None:
        mine, other, _ = self.both("nleigs", TWO_CORES, max(1, self.repeats // 2))
        row = {"case": self.name, "SLEPc, s": seconds(other), "its ranks × threads": other["mix"]}
        row |= {"gpunep, s": seconds(mine), "our ranks × threads": mine["mix"], "ratio": ratio(other, mine)}
        self.rows["two-cores"].append(row)

    def newton(self) -> None:
        for method in ("slp", "rii", "narnoldi"):
            mine, other, gap = self.both(method, ONE_CORE, 1)
            row = {"method on gun": method, "SLEPc, s": seconds(other), "gpunep, s": seconds(mine)}
            self.rows["newton"].append(row | {"their time over ours": ratio(other, mine), "largest difference": gap})

    def run(self) -> None:
        steps = {"one-core": self.one_core, "two-cores": self.two_cores}
        steps |= {"newton": self.newton} if self.name == "gun" else {}
        for name, step in ({"regions": self.whole_region} if self.name in WHOLE_REGIONS else steps).items():
            if name in self.options.tables:
                step()


def with_means(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    counted = [row for row in rows if row.get("case", "dimer") != "dimer"]
    if len(counted) < 2:
        return rows
    means = {key: np.mean([np.log(float(row[key])) for row in counted]) for key in MEANS if key in rows[0]}
    last = dict.fromkeys(rows[0], "") | {key: f"{np.exp(mean):.2f}" for key, mean in means.items()}
    return [*rows, last | {"case": "geometric mean" + ", without dimer" * (len(counted) < len(rows))}]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--backend", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--tables", nargs="+", default=TABLES, choices=TABLES)
    parser.add_argument("--wheels", nargs=2, type=Path, metavar=("REAL", "COMPLEX"))
    parser.add_argument("--baseline", type=Path, help="a folder with another gpunep, to compare default options with")
    parser.add_argument("--repeats", type=int, default=2, help="the best of this many runs counts")
    parser.add_argument("--quick", action="store_true", help="give SLEPc only the solver that usually wins")
    parser.add_argument("--output", type=Path, help="write the tables here as well")
    options = parser.parse_args()
    tables: dict[str, list[dict[str, Any]]] = defaultdict(list)
    agreed = True
    for name in options.cases:
        print(name, file=sys.stderr)
        with tempfile.TemporaryDirectory() as directory:
            write_case(name, Path(directory))
            case = Case(name, Path(directory), options)
            case.run()
        agreed &= case.agreed
        for title, rows in case.rows.items():
            tables[title] += rows
    if "tdcpy" in options.tables:
        tables["tdcpy"] = small_delay_systems()
    text = "\n\n".join(table(with_means(rows)) for rows in tables.values()) + "\n"
    print(text)
    if options.output:
        options.output.write_text(text)
    if not agreed:
        raise SystemExit("the eigenvalues of NLEIGS disagree")


if __name__ == "__main__":
    main()
