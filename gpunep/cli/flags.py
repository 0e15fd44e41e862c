"""The command line's arguments."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from gpunep.cli import settings
from gpunep.errors import ArgumentError, check_flag, suggestion
from gpunep.gallery.settings import SETTINGS
from gpunep.version import __version__

_EXIT_CODES = (
    "exit codes: 0 success, 1 failure of the machine or a library, 2 bad input, 3 not converged, "
    "130 and 143 ended by SIGINT and SIGTERM"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ArgumentError(f"{message} (see '{self.prog} --help')")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_source(parser: argparse.ArgumentParser) -> None:
    source = parser.add_argument_group("problem")
    source.add_argument("file", nargs="?", type=Path, help="a problem in TOML; flags override its settings")
    source.add_argument("--gallery", metavar="NAME", help=", ".join(SETTINGS))
    source.add_argument("--size", "--n", metavar="N", help="of a gallery problem; for delay, points a side")
    source.add_argument("--dim", help="of delay: 1, 2 or 3")
    source.add_argument("--data", metavar="PATH", help="gun.mat or its folder (by default $GPUNEP_DATA)")


def _add_solve(parser: argparse.ArgumentParser) -> None:
    _add_source(parser)
    shapes = parser.add_argument_group("region").add_mutually_exclusive_group()
    for shape, values in settings.REGIONS.items():
        shapes.add_argument(flag(shape), nargs="*" if shape == "half_plane" else "+", metavar="X", help=values)
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="write one JSON object to standard output")
    output.add_argument("--output", type=Path, metavar="FILE", help="save the result as .npz, .mat, .h5 or .csv")
    output.add_argument("--plot", type=Path, metavar="FILE.png", help="draw the result")
    _add_settings(parser, {"solve": settings.SOLVE, "method": settings.METHOD, "linear solver": settings.LINEAR})


def _add_response(parser: argparse.ArgumentParser) -> None:
    _add_source(parser)
    output = parser.add_argument_group("output")
    output.add_argument(
        "--output", type=Path, metavar="FILE", help="write .csv, .mat or .h5; by default CSV is printed"
    )
    output.add_argument("--plot", type=Path, metavar="FILE.png", help="draw the magnitude and the phase")
    _add_settings(parser, {"response": settings.RESPONSE, "linear solver": settings.LINEAR})


def _add_settings(parser: argparse.ArgumentParser, tables: dict[str, settings.Table]) -> None:
    for title, table in tables.items():
        group = parser.add_argument_group(title)
        for name, (reader, description) in table.items():
            if reader is check_flag:
                group.add_argument(flag(name), help=description, action=argparse.BooleanOptionalAction)
            elif reader in (settings.numbers, settings.points):
                group.add_argument(flag(name), help=description, metavar="X", nargs="+")
            else:
                group.add_argument(flag(name), help=description, metavar="X")


def parse_arguments(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="gpunep", description="Nonlinear eigenvalue problems T(λ)x = 0.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"gpunep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_solve(commands.add_parser("solve", help="solve a problem", epilog=_EXIT_CODES, allow_abbrev=False))
    purpose = "compute a transfer function at many points"
    _add_response(commands.add_parser("response", help=purpose, epilog=_EXIT_CODES, allow_abbrev=False))
    doctor = commands.add_parser("doctor", help="check the installation and the devices", allow_abbrev=False)
    doctor.add_argument("--backend", default="auto", help="auto, cuda, cpu")
    # argparse takes -1e3 and -2+3i for flags, but not once they start with a space.
    options, unknown = parser.parse_known_args(
        [
            f" {word}" if re.match(r"-(\.?\d|∞|(pi|[ij]|inf|infinity)\b)", word, re.IGNORECASE) else word
            for word in arguments
        ]
    )
    if unknown:
        known = [flag(name) for name in vars(options) if name not in ("command", "file")]
        hint = f"; {suggestion(unknown[0].split('=')[0], known)}" * unknown[0].startswith("-")
        raise ArgumentError(f"unknown argument {unknown[0].strip()!r}{hint}")
    return options
