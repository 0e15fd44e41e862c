"""A finished cell as plain data and vectors, for the checkpoint and for other groups of ranks."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from gpunep.backends import Array
from gpunep.job.job import Job, Log
from gpunep.job.pairs import Pair
from gpunep.regions.window import Window
from gpunep.search.tasks import Part, Report, Server, Task
from gpunep.storage.text import to_json

_NUMBERS = [field.name for field in fields(Pair) if field.name not in ("vector", "left")]


def key_of(job: Job, serve: Server, task: Task) -> str:
    """The same for the same cell in a later run. What all cells share is in the checkpoint's header."""
    cell, request = task.cell, job.request
    place = repr(cell.region), cell.window and cell.window.vertices, task.above, task.extra, task.aim
    return "cell " + to_json([*place, getattr(serve, "rough", False), request.tol, request.two_sided])


@dataclass(frozen=True, kw_only=True)
class Entry:
    """A log's lengths before a cell, to tell what the cell adds."""

    nodes: int
    poles: int
    iterations: int

    @staticmethod
    def of(log: Log) -> Entry:
        return Entry(nodes=len(log.nodes), poles=len(log.poles), iterations=log.iterations)


def packed(report: Report, log: Log, before: Entry) -> tuple[dict[str, Any], list[Array]]:
    pairs = [{name: getattr(p, name) for name in _NUMBERS} | {"has_left": p.left is not None} for p in report.pairs]
    data = {
        "report": asdict(replace(report, pairs=[])) | {"pairs": pairs},
        "nodes": log.nodes[before.nodes :],
        "poles": log.poles[before.poles :],
        "degree": log.degree,
        "iterations": log.iterations - before.iterations,
    }
    return data, [x for pair in report.pairs for x in (pair.vector, pair.left) if x is not None]


def _part(entry: dict[str, Any]) -> Part:
    return replace(Part(**entry), window=Window(tuple(entry["window"]["vertices"])))


def unpacked(data: dict[str, Any], vectors: list[Array], log: Log) -> Report:
    """The log gets what the cell had added to it, but for its iterations."""
    log.nodes += data["nodes"]
    log.poles += data["poles"]
    log.degree, report, following = max(log.degree, data["degree"]), data["report"], iter(vectors)
    pairs = [
        Pair(
            **{name: p[name] for name in _NUMBERS},
            vector=next(following),
            left=next(following) if p["has_left"] else None,
        )
        for p in report["pairs"]
    ]
    focus = report["focus"] and _part(report["focus"])
    return Report(**report | {"pairs": pairs, "parts": list(map(_part, report["parts"])), "focus": focus})
