"""What the commands share: the problem, the vectors, and the check that no output destroys an input."""

from __future__ import annotations

import argparse
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from gpunep import gallery
from gpunep.backends import Communicator
from gpunep.cli import settings as known
from gpunep.cli.flags import flag
from gpunep.cli.problem_file import ProblemFile, read_problem_file
from gpunep.distributed.matrix import DistributedMatrix
from gpunep.errors import ArgumentError
from gpunep.io import read_matrix
from gpunep.problems import Problem, SplitProblem
from gpunep.results.export import check_writer
from gpunep.results.plotting import picture_format
from gpunep.storage.files import replacing

NOT_CONVERGED = 3


def from_flags(options: argparse.Namespace, table: known.Table) -> dict[str, Any]:
    given = {name: value for name, value in vars(options).items() if value is not None}
    found = {name: reader(flag(name), given[name]) for name, (reader, _) in table.items() if name in given}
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


@dataclass(frozen=True)
class Source:
    """A problem file, or a problem of the gallery with its arguments."""

    file: ProblemFile | None
    name: Any
    sizes: dict[str, Any]

    @staticmethod
    def of(options: argparse.Namespace) -> Source:
        if (options.file is None) == (options.gallery is None):
            raise ArgumentError("give either a problem file or --gallery NAME")
        file = None if options.file is None else read_problem_file(options.file)
        if file is None:
            gallery.settings(options.gallery)  # which refuses an unknown name
        return Source(file, options.gallery, _gallery_arguments(options))

    @property
    def settings(self) -> dict[str, Any]:
        return self.file.settings if self.file else gallery.settings(self.name)

    @property
    def inputs(self) -> list[Path]:
        if self.file:
            return self.file.inputs
        return [Path(self.sizes["path"], end) for end in ("", "gun.mat") if "path" in self.sizes]

    def problem(self, comm: Communicator, backend: Any) -> Problem:
        if not self.file:
            problem: Problem = getattr(gallery, self.name)(**self.sizes, backend=backend)
            return problem
        with comm.guard():
            blocks = self.file.read_rows(comm)
        matrices = [DistributedMatrix.from_local_rows(blocks.pop(0), comm) for _ in self.file.terms]
        return SplitProblem(zip(matrices, (function for _, function in self.file.terms), strict=True), backend=backend)


def read_vectors(name: str) -> np.ndarray:
    """One vector, or several as columns."""
    block: Any = read_matrix(name)
    block = block.toarray() if scipy.sparse.issparse(block) else block
    return np.asarray(block.ravel() if min(block.shape) == 1 else block)


def _identity(path: Path) -> Any:
    """The same for all names of one file, links included."""
    return (status.st_dev, status.st_ino) if path.exists() and (status := path.stat()) else os.path.realpath(path)


def check_outputs(options: argparse.Namespace, checkpoint: str | None, inputs: list[Path]) -> None:
    """Before the solve, so that no result is lost to a path, and no input to a result."""
    named = {"--output": options.output, "--plot": options.plot, "--checkpoint": checkpoint}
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
