"""A finished cell as plain data and vectors, for the checkpoint and for other groups of ranks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gpunep.backends import Array
from gpunep.core.monitor import Monitor
from gpunep.core.pairs import Pair
from gpunep.core.reasons import Reason
from gpunep.core.request import Request
from gpunep.core.tasks import Part, Report, Task
from gpunep.distributed.space import Space
from gpunep.regions.window import Window
from gpunep.storage.journal import Journal
from gpunep.storage.text import from_json, to_json

# These names are the stored format, which docs/formats.md describes. Version 1 has all of a pair's but the last.
_OF_PAIR = (
    "value",
    "error",
    "backward_error",
    "floor",
    "passes",
    "doubtful",
    "inside",
    "on_boundary",
    "defective",
    "counted",
)
_OF_REPORT = ("bound", "vertical", "interrupted", "unverified", "estimate")
_CELL = "cell "


def _purpose(request: Request, rough: bool) -> list[Any]:
    return [rough, request.tol, request.two_sided]


def key_of(request: Request, rough: bool, task: Task) -> str:
    """The same for the same cell in a later run. What all cells share is in the checkpoint's header."""
    cell = task.cell
    place = [repr(cell.region), cell.window and cell.window.vertices, task.above, task.extra, task.aim]
    return _CELL + to_json(place + _purpose(request, rough))


@dataclass(frozen=True, kw_only=True)
class Entry:
    """A monitor's lengths before a cell, to tell what the cell adds."""

    nodes: int
    poles: int
    iterations: int

    @staticmethod
    def of(monitor: Monitor) -> Entry:
        return Entry(nodes=len(monitor.nodes), poles=len(monitor.poles), iterations=monitor.iterations)


def _packed_part(part: Part) -> dict[str, Any]:
    return {"window": part.window.vertices, "reason": part.reason.name, "estimate": part.estimate, "aim": part.aim}


def _part(entry: dict[str, Any]) -> Part:
    window = Window(tuple(entry["window"]))
    return Part(window=window, reason=Reason[entry["reason"]], estimate=entry["estimate"], aim=entry["aim"])


def packed(report: Report, monitor: Monitor, before: Entry) -> tuple[dict[str, Any], list[Array]]:
    pairs = [{name: getattr(p, name) for name in _OF_PAIR} | {"has_left": p.left is not None} for p in report.pairs]
    stored = {name: getattr(report, name) for name in _OF_REPORT} | {
        "pairs": pairs,
        "parts": list(map(_packed_part, report.parts)),
        "focus": report.focus and _packed_part(report.focus),
        "failure": report.failure and report.failure.name,
    }
    data = {
        "report": stored,
        "nodes": monitor.nodes[before.nodes :],
        "poles": monitor.poles[before.poles :],
        "degree": monitor.degree,
        "iterations": monitor.iterations - before.iterations,
    }
    return data, [x for pair in report.pairs for x in (pair.vector, pair.left) if x is not None]


def _pairs(data: dict[str, Any], vectors: list[Array]) -> list[Pair]:
    following = iter(vectors)
    return [
        Pair(
            **{name: entry[name] for name in _OF_PAIR if name in entry},
            vector=next(following),
            left=next(following) if entry["has_left"] else None,
        )
        for entry in data["report"]["pairs"]
    ]


def unpacked(data: dict[str, Any], vectors: list[Array], monitor: Monitor) -> Report:
    """The monitor gets what the cell had added to it, but for its iterations."""
    monitor.nodes += data["nodes"]
    monitor.poles += data["poles"]
    monitor.degree = max(monitor.degree, data["degree"])
    stored = data["report"]
    return Report(
        **{name: stored[name] for name in _OF_REPORT},
        pairs=_pairs(data, vectors),
        parts=list(map(_part, stored["parts"])),
        focus=stored["focus"] and _part(stored["focus"]),
        failure=stored["failure"] and Reason[stored["failure"]],
    )


def unproven(journal: Journal, request: Request, space: Space) -> Iterator[tuple[list[Pair], bool]]:
    """The pairs of each cell that is not trusted to be complete, and whether that is for being of version 1.

    If not, they are those of a T that differs by rounding.
    """

    def is_cell(key: str) -> bool:
        return key.startswith(_CELL) and from_json(key.removeprefix(_CELL))[-3:] == _purpose(request, rough=False)

    return ((_pairs(data, vectors), old) for data, vectors, old in journal.stale(is_cell, space))
