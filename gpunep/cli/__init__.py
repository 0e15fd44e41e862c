"""The `gpunep` command."""

from __future__ import annotations

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from gpunep.backends import Communicator
from gpunep.cli.doctor import run_doctor
from gpunep.cli.flags import parse_arguments
from gpunep.cli.response import run_response
from gpunep.cli.signals import Signals, exit_code
from gpunep.cli.solve import run_solve
from gpunep.errors import ArgumentError, ArgumentTypeError, ConvergenceWarning, GpunepError

FAILURE, BAD_INPUT = 1, 2


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # messages hold λ and σ, whatever the locale
    with warnings.catch_warnings(), (signals := Signals()).caught():
        warnings.showwarning = lambda message, *_, **__: print(f"gpunep: warning: {message}", file=sys.stderr)
        return _run(sys.argv[1:] if arguments is None else arguments, signals)


def _run(arguments: Sequence[str], signals: Signals) -> int:
    rank = 0
    try:
        comm = Communicator.of(None)
        rank = comm.rank
        with contextlib.redirect_stdout(io.StringIO() if rank else sys.stdout):
            warnings.simplefilter("ignore", Warning if rank else ConvergenceWarning)
            options = parse_arguments(arguments)
            if options.command == "solve":
                code = run_solve(options, comm, signals)
            else:
                code = (run_doctor if options.command == "doctor" else run_response)(options, comm)
            sys.stdout.flush()
            return code
    except GpunepError as error:
        message, code = (
            f"error: {error}",
            BAD_INPUT if isinstance(error, ArgumentError | ArgumentTypeError) else FAILURE,
        )
    except MemoryError as error:
        message, code = f"error: out of memory ({error}); use a smaller problem or more ranks", FAILURE
    except KeyboardInterrupt:
        message, code = "interrupted", exit_code(signals.number)
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILURE
    if rank == 0:
        print(f"gpunep: {message}", file=sys.stderr, flush=True)
    return code
