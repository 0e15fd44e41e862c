"""A problem in a TOML file. Paths are relative to the file."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpunep.backends import Communicator
from gpunep.cli import settings
from gpunep.distributed.layout import Layout
from gpunep.distributed.rows import diagonal_rows
from gpunep.errors import ArgumentError, GpunepError, check_flag, suggestion
from gpunep.functions import Function, as_function
from gpunep.io.matrices import file_and_name, read_own_rows
from gpunep.io.text import decode

_LARGEST_FILE = 1 << 20


@dataclass(frozen=True)
class ProblemFile:
    path: Path
    terms: list[tuple[str, Function]]
    settings: dict[str, Any]
    response: dict[str, Any]

    @property
    def inputs(self) -> list[Path]:
        return [self.path, *(file_and_name(_beside(self.path, name))[0] for name, _ in self.terms)]

    def read_rows(self, comm: Communicator) -> list[Any]:
        """This rank's rows of each term's matrix. It never holds more than one matrix whole."""
        names = [name for name, _ in self.terms if name.lower() != "identity"]
        if not names:
            raise ArgumentError(f"{self.path}: every matrix is 'identity', so the size is unknown")
        rows: dict[str, Any] = {}
        for number, (name, _) in enumerate(self.terms, 1):
            if name in names and name not in rows:
                try:
                    own, shape = read_own_rows(_beside(self.path, name), comm)
                except GpunepError as error:
                    raise type(error)(f"{self.path}: term {number}: {error}") from None
                first = (rows[names[0]].shape[1],) * 2 if rows else shape
                if shape[0] != shape[1] or shape != first:
                    fault = "is not square" if shape[0] != shape[1] else f"differs from the shape {first} of {names[0]}"
                    raise ArgumentError(f"{self.path}: term {number}: the shape {shape} of {name} {fault}")
                layout = Layout.even(shape[0], comm)
                rows[name] = own
        identity = diagonal_rows(np.ones(layout.local), layout)
        return [rows.get(name, identity) for name, _ in self.terms]


def _beside(file: Path, name: str) -> Path:
    path = file.parent / Path(name).expanduser()
    return path if "\\" not in name or path.exists() else file.parent / name.replace("\\", "/")


def _table(value: Any, where: str, keys: Iterable[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ArgumentError(f"{where} must be a table of keys and values")
    for key, entry in value.items():
        if key not in keys:
            home = "[solve]" if key in settings.ALL else "[region]" if key in settings.REGIONS else ""
            raise ArgumentError(
                f"unknown key {key!r} in {where}; {f'it belongs in {home}' if home else suggestion(key, keys)}"
            )
        if isinstance(entry, str) and "\ufffd" in entry:
            raise ArgumentError(
                f"the value of {key} in {where} is not UTF-8, and its code page is unknown; save the file as UTF-8"
            )
    return value


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.replace("−", "-").replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:
        hint = "; use straight quotes" if any(quote in text for quote in "“”‘’") else ""
        hint = "; write paths with / or in single quotes" if "\\" in text else hint
        raise ArgumentError(f"it is not valid TOML: {error}{hint}") from None


def _terms(entries: Any) -> list[tuple[str, Function]]:
    if not isinstance(entries, list) or not entries:
        raise ArgumentError("it needs at least one [[term]], in double brackets, with a matrix and a function")
    terms = []
    for number, entry in enumerate(entries, 1):
        entry = _table(entry, f"term {number}", ("matrix", "function"))
        try:
            for key in {"matrix", "function"} - set(entry):
                raise ArgumentError(f"the key {key!r} is missing")
            terms.append((settings.text("matrix", entry["matrix"]), as_function(entry["function"])))
        except GpunepError as error:
            raise ArgumentError(f"term {number}: {error}") from None
    return terms


def _settings(path: Path, entries: Any, where: str, table: settings.Table) -> dict[str, Any]:
    given = _table(entries, where, table)
    for key, value in given.items():
        if table[key][0] is check_flag and not isinstance(value, int):
            raise ArgumentError(f"{key} must be true or false, without quotes, not {value!r}")
    found = {key: table[key][0](key, value) for key, value in given.items()}
    for key in found.keys() & {"v0", "checkpoint", "b", "c", "points"}:
        found[key] = str(_beside(path, found[key])) if isinstance(found[key], str) else found[key]
    return found


def read_problem_file(path: Path) -> ProblemFile:
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_FILE + 1)
        if len(data) > _LARGEST_FILE:
            raise ArgumentError("it is too large for a problem file")
        content = _table(_parse(decode(data)), "the file", ("term", "region", "solve", "response"))
        found = _settings(path, content.get("solve", {}), "[solve]", settings.ALL)
        response = _settings(path, content.get("response", {}), "[response]", settings.RESPONSE)
        shapes = _table(content.get("region", {}), "[region]", settings.REGIONS)
        if len(shapes) > 1:
            raise ArgumentError(f"[region] has {' and '.join(shapes)}; give one")
        for kind, values in shapes.items():
            found["region"] = settings.make_region(kind, values)
        return ProblemFile(path, _terms(content.get("term")), found, response)
    except OSError as error:
        raise ArgumentError(f"cannot read {path}: {error.strerror}") from None
    except GpunepError as error:
        raise ArgumentError(f"{path}: {error}") from None
