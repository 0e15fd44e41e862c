"""`gpunep response`."""

from __future__ import annotations

import argparse
import sys
from typing import Any

import numpy as np

from gpunep.backends import Communicator
from gpunep.cli import settings as known
from gpunep.cli.inputs import NOT_CONVERGED, Source, check_outputs, from_flags, read_vectors
from gpunep.driver.response import response
from gpunep.errors import ArgumentError
from gpunep.io.matrices import file_and_name
from gpunep.linear.selection import SOLVERS
from gpunep.results.response_export import as_csv, check_response_path, write_response

# These settings of the table [solve] say how to treat T, and so hold for its response too.
_OF_THE_PROBLEM = {"linear_solver", "backend", *known.LINEAR}


def _points(settings: dict[str, Any]) -> np.ndarray:
    given = settings["points"]
    if isinstance(given, str):
        return read_vectors(given)
    first, last, count = given
    if not settings.get("log"):
        return np.linspace(first, last, count)
    if not (first and last) or (last / first).real <= 0 or abs((last / first).imag) > 1e-12 * abs(last / first):
        raise ArgumentError("logarithmic points need two ends on one ray from zero, such as 0.01i 100i")
    return np.asarray(first * np.geomspace(1, abs(last / first), count))


def run_response(options: argparse.Namespace, comm: Communicator) -> int:
    with comm.guard():
        source = Source.of(options)
        settings = {name: value for name, value in source.settings.items() if name in _OF_THE_PROBLEM}
        settings |= (source.file.response if source.file else {}) | from_flags(options, known.RESPONSE | known.LINEAR)
        for name in sorted({"b", "points"} - settings.keys()):
            raise ArgumentError(f"{name} is missing; give --{name}, or the key {name} in the table [response]")
        name = settings.get("linear_solver", "auto")
        arguments: dict[str, Any] = {name: settings[name] for name in ("tol", "seed", "progress") if name in settings}
        arguments["linear_solver"] = known.configured("linear_solver", SOLVERS, name, known.LINEAR, settings)
        files = {name: settings[name] for name in ("b", "c", "points") if isinstance(settings.get(name), str)}
        if options.output is not None:
            check_response_path(options.output)
        if comm.rank == 0:
            check_outputs(options, None, source.inputs + [file_and_name(name)[0] for name in files.values()])
        points = _points(settings)
        b = read_vectors(files["b"])
        c = read_vectors(files["c"]) if "c" in files else None
        if c is None and options.output is None:
            raise ArgumentError("without c the values are whole fields; give --c, or --output for a file")
    found = response(source.problem(comm, settings.get("backend", "auto")), points, b, c, **arguments)
    with comm.guard():
        if comm.rank == 0 and options.output is not None:
            write_response(found, options.output)
        if comm.rank == 0 and options.plot is not None:
            found.plot(options.plot)
    if options.output is None:
        print(as_csv(found), end="")
    if comm.rank == 0:
        print(found, file=sys.stdout if options.output else sys.stderr)
    return 0 if found.converged else NOT_CONVERGED
