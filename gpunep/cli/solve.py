"""`gpunep solve`."""

from __future__ import annotations

import argparse
import json
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import scipy.sparse

from gpunep import gallery
from gpunep.backends import Communicator
from gpunep.cli import settings as known
from gpunep.cli.flags import flag
from gpunep.cli.problem_file import read_problem_file
from gpunep.cli.signals import Signals, exit_code
from gpunep.core.monitor import Progress
from gpunep.core.status import Status
from gpunep.distributed.matrix import DistributedMatrix
from gpunep.driver.arguments import METHODS
from gpunep.driver.solve import solve
from gpunep.errors import ArgumentError
from gpunep.io import read_matrix
from gpunep.io.matrices import file_and_name
from gpunep.linear.selection import SOLVERS
from gpunep.problems import SplitProblem
from gpunep.results.export import check_writer, write_result
from gpunep.results.plotting import picture_format
from gpunep.results.result import Result
from gpunep.storage.files import replacing

NOT_CONVERGED = 3


def _from_flags(options: argparse.Namespace) -> dict[str, Any]:
    given = {name: value for name, value in vars(options).items() if value is not None}
    found = {name: reader(flag(name), given[name]) for name, (reader, _) in known.ALL.items() if name in given}
    for kind in known.REGIONS.keys() & given.keys():
        found["region"] = known.make_region(kind, given[kind])
    return found


def _gallery_arguments(options: argparse.Namespace) -> dict[str, Any]:
    allowed = {None: (), "gun": ("data",), "delay": ("size", "dim")}.get(options.gallery, ("size",))
    for name in ("size", "dim", "data"):
        if getattr(options, name) is not None and name not in allowed:
            raise ArgumentError(f"{flag(name)} does not apply to {options.gallery or 'a problem file'}")
    if options.gallery == "gun":
        if not (path := options.data or os.environ.get("GPUNEP_DATA")):
            raise ArgumentError("gun needs NLEVP's gun.mat; give it with --data, or set GPUNEP_DATA to its folder")
        return {"path": path}
    sizes = {"n": ("--size", options.size), "dim": ("--dim", options.dim)}
    arguments = {key: known.integer(name, value) for key, (name, value) in sizes.items() if value is not None}
    if arguments.get("dim", 1) > 1:
        arguments.setdefault("n", 20)
    return arguments


def _identity(path: Path) -> Any:
    """The same for all names of one file, links included."""
    return (status.st_dev, status.st_ino) if path.exists() and (status := path.stat()) else os.path.realpath(path)


def _check_outputs(options: argparse.Namespace, settings: dict[str, Any], inputs: list[Path]) -> None:
    """Before the solve, so that no result is lost to a path, and no input to a result."""
    named = {"--output": options.output, "--plot": options.plot, "--checkpoint": settings.get("checkpoint")}
    taken = {_identity(path): f"the input {path}" for path in inputs}
    for name, path in named.items():
        if path is not None and (other := taken.setdefault(_identity(Path(path)), name)) != name:
            raise ArgumentError(f"{name} would overwrite {other}; inputs and outputs must be different files")
    if options.output is not None:
        check_writer(options.output)
    if options.plot is not None:
        picture_format(options.plot)
    for path in filter(None, (options.output, options.plot)):
        with replacing(path, dry_run=True):
            pass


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
        if (options.file is None) == (options.gallery is None):
            raise ArgumentError("give either a problem file or --gallery NAME")
        file = None if options.file is None else read_problem_file(options.file)
        settings = (file.settings if file else gallery.settings(options.gallery)) | _from_flags(options)
        sizes = _gallery_arguments(options)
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
            inputs = file.inputs if file else [Path(sizes["path"], end) for end in ("", "gun.mat") if "path" in sizes]
            inputs += [file_and_name(settings["v0"])[0]] if "v0" in settings else []
            _check_outputs(options, settings, inputs)
    with comm.guard():
        if "v0" in settings:
            v0: Any = read_matrix(settings["v0"])
            v0 = v0.toarray() if scipy.sparse.issparse(v0) else v0
            arguments["v0"] = v0.ravel() if min(v0.shape) == 1 else v0
        blocks = file.read_rows(comm) if file else []
    backend = arguments.pop("backend", "auto")
    if file:
        matrices = [DistributedMatrix.from_local_rows(blocks.pop(0), comm) for _ in file.terms]
        problem = SplitProblem(zip(matrices, (function for _, function in file.terms), strict=True), backend=backend)
        del matrices
    else:
        problem = getattr(gallery, options.gallery)(**sizes, backend=backend)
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
