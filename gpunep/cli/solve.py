"""`gpunep solve`."""

from __future__ import annotations

import argparse
import json
import signal
import sys
from dataclasses import replace
from typing import Any

from gpunep.backends import Communicator
from gpunep.cli import settings as known
from gpunep.cli.inputs import NOT_CONVERGED, Source, check_outputs, from_flags, read_vectors
from gpunep.cli.signals import Signals, exit_code
from gpunep.core.monitor import Progress
from gpunep.core.status import Status
from gpunep.driver.arguments import METHODS
from gpunep.driver.solve import solve
from gpunep.errors import ArgumentError
from gpunep.io.matrices import file_and_name
from gpunep.linear.selection import SOLVERS
from gpunep.results.export import write_result
from gpunep.results.result import Result


def _print_progress(progress: Progress) -> None:
    pending = sorted(zip(progress.residuals.tolist(), range(len(progress.eigenvalues)), strict=True))
    worst = f", worst {progress.eigenvalues[pending[-1][1]]:.8g} with residual {pending[-1][0]:.1e}" if pending else ""
    print(f"{progress.linear_solves} solves: {progress.converged} converged{worst}", file=sys.stderr)


def _as_json(result: Result) -> str:
    content: dict[str, Any] = {"eigenvalues": [[z.real, z.imag] for z in result.eigenvalues.tolist()]}
    content |= {
        name: getattr(result, name).tolist()
        for name in ("backward_errors", "error_estimates", "near_boundary", "defective")
    }
    content |= {name: getattr(result, name) for name in ("converged", "complete", "reason")}
    places = [{"region": repr(place.region), "reason": place.reason} for place in result.unsearched]
    content |= {"status": result.status.value, "unsearched": places}
    return json.dumps(content | {"stats": dict(result.stats)})


def run_solve(options: argparse.Namespace, comm: Communicator, signals: Signals) -> int:
    with comm.guard():
        source = Source.of(options)
        settings = source.settings | from_flags(options, known.ALL)
        arguments = {name: settings[name] for name in [*known.SOLVE, "region"] if name in settings}
        arguments["method"] = known.configured(
            "method", METHODS, settings.get("method", "nleigs"), known.METHOD, settings
        )
        arguments["linear_solver"] = known.configured(
            "linear_solver", SOLVERS, settings.get("linear_solver", "auto"), known.LINEAR, settings
        )
        arguments["monitor"] = _print_progress if settings.get("monitor") and comm.rank == 0 else None
        if "nev" in settings and settings["nev"] is None and "region" not in settings:
            raise ArgumentError("nev = all needs a region; --half-plane -inf is the whole plane")
        if comm.rank == 0:
            inputs = source.inputs + ([file_and_name(settings["v0"])[0]] if "v0" in settings else [])
            check_outputs(options, settings.get("checkpoint"), inputs)
    with comm.guard():
        if "v0" in settings:
            arguments["v0"] = read_vectors(settings["v0"])
    problem = source.problem(comm, arguments.pop("backend", "auto"))
    signals.patient = True
    result = solve(problem, stop=lambda progress: bool(signals.number), **arguments)
    if (number := max(comm.allgather(signals.number))) and not result.converged:
        if not len(result):  # an earlier result is not replaced by nothing
            signals.number = number
            raise KeyboardInterrupt
        result = replace(result, reason=result.reason.replace("the callback `stop`", signal.Signals(number).name))
    try:
        if options.output is not None:
            write_result(result, options.output)
    finally:
        print(_as_json(result) if options.json else result, flush=True)
    with comm.guard():  # also so that no rank ends, and has the launcher end the others, before all is written
        if options.plot is not None and comm.rank == 0:
            result.plot(options.plot)
    if number and not result.converged and comm.rank == 0:
        print("gpunep: interrupted", file=sys.stderr)
    elif not result.converged and options.json and comm.rank == 0:
        print(f"gpunep: not converged: {result.reason}", file=sys.stderr)
    elif result.status is Status.INCOMPLETE and comm.rank == 0:
        print(f"gpunep: warning: {result.reason}", file=sys.stderr)
    return 0 if result.converged else exit_code(number) if number else NOT_CONVERGED
