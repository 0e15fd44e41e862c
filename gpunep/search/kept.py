"""A finished cell as plain data and vectors, for the checkpoint and for other groups of ranks.

The strings in this module are the stored schema, which docs/formats.md describes. None is derived from the name of a
field, so the classes are free to change.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.core import poles
from gpunep.core.gaps import Gap
from gpunep.core.job import Job
from gpunep.core.monitor import Monitor
from gpunep.core.pairs import Pair
from gpunep.core.reasons import Reason
from gpunep.core.reports import Covered, Failed, Halves, Interrupted, Report, Skipped
from gpunep.core.request import Request
from gpunep.core.status import Status
from gpunep.core.tasks import Part, Task
from gpunep.distributed.space import Space
from gpunep.errors import ArgumentError
from gpunep.regions.extent import region_data, region_from
from gpunep.regions.window import Line, Window
from gpunep.storage.journal import Journal
from gpunep.storage.text import from_json, to_json

# Of a cell's record. One without a version has the first, whose report has no tag and lists no gaps.
CELL_VERSION = 2
_CELL = "cell "
_REASONS = {
    "RANGE": Reason.RANGE,
    "DEGREE": Reason.DEGREE,
    "NOT_FINITE": Reason.NOT_FINITE,
    "NOISE": Reason.NOISE,
    "CUT": Reason.CUT,
    "BRANCH_POINT": Reason.BRANCH_POINT,
    "SLOW": Reason.SLOW,
    "CROWDED": Reason.CROWDED,
    "RESOLUTION": Reason.RESOLUTION,
    "ROUNDING": Reason.ROUNDING,
    "SINGULAR": Reason.SINGULAR,
    "POLE": Reason.POLE,
    "CLUSTER": Reason.CLUSTER,
    "SPURIOUS": Reason.SPURIOUS,
    "QUADRATURE": Reason.QUADRATURE,
    "COUNT": Reason.COUNT,
}
_NAMES = {reason: name for name, reason in _REASONS.items()}

Data = dict[str, Any]


def _purpose(request: Request, rough: bool) -> list[Any]:
    return [rough, request.tol, request.two_sided]


def key_of(request: Request, rough: bool, task: Task) -> str:
    """The same for the same cell in a later run. What all cells share is in the checkpoint's header."""
    cell = task.cell
    place = [repr(cell.region), cell.window and cell.window.vertices, task.above, task.extra, task.aim]
    place += [window.vertices for window in task.elsewhere]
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


def _pair_data(pair: Pair) -> Data:
    return {
        "value": pair.value,
        "error": pair.error,
        "backward_error": pair.backward_error,
        "floor": pair.floor,
        "length": pair.length,
        "passes": pair.passes,
        "doubtful": pair.doubtful,
        "counted": pair.counted,
        "inside": pair.inside,
        "on_boundary": pair.on_boundary,
        "defective": pair.defective,
        "has_left": pair.left is not None,
    }


def _pairs(data: Data, vectors: list[Array]) -> list[Pair]:
    following = iter(vectors)
    return [
        Pair(
            value=entry["value"],
            vector=next(following),
            left=next(following) if entry["has_left"] else None,
            error=entry["error"],
            backward_error=entry["backward_error"],
            floor=entry["floor"],
            length=entry.get("length", 0.0),
            passes=entry["passes"],
            sound=entry["passes"],
            doubtful=entry["doubtful"],
            counted=entry.get("counted", False),
            inside=entry["inside"],
            on_boundary=entry["on_boundary"],
            defective=entry["defective"],
        )
        for entry in data["report"]["pairs"]
    ]


def _part_data(part: Part) -> Data:
    return {"window": part.window.vertices, "reason": _NAMES[part.reason], "estimate": part.estimate, "aim": part.aim}


def _part(entry: Data) -> Part:
    window = Window(tuple(entry["window"]))
    return Part(window=window, reason=_REASONS[entry["reason"]], estimate=entry["estimate"], aim=entry["aim"])


def _gap_data(gap: Gap) -> Data:
    return {"region": region_data(gap.region), "reason": gap.reason, "status": gap.status.value, "best": gap.best}


def _gap(entry: Data) -> Gap:
    region = region_from(entry["region"])
    return Gap(region=region, reason=entry["reason"], status=Status(entry["status"]), best=entry["best"])


def _division_data(division: Halves | Part | Line) -> Data:
    match division:
        case Halves():
            return {"vertical": division.vertical}
        case Part():
            return {"focus": _part_data(division)}
        case Line():
            return {"line": [division.point, division.direction]}


def _division(entry: Data) -> Halves | Part | Line:
    if entry.get("focus"):
        return _part(entry["focus"])
    return Line(*entry["line"]) if "line" in entry else Halves(entry["vertical"])


def _report_data(report: Report) -> Data:
    match report:
        case Covered():
            return {
                "kind": "covered",
                "parts": list(map(_part_data, report.parts)),
                "gaps": list(map(_gap_data, report.gaps)),
                "bound": report.bound,
                "settled": report.settled,
                "estimate": report.estimate,
            }
        case Failed():
            failure = {"kind": "failed", "failure": _NAMES[report.reason], "estimate": report.estimate}
            return failure | _division_data(report.division)
        case Skipped():
            return {"kind": "skipped", "reason": report.reason, "status": report.status.value}
        case Interrupted():
            return {"kind": "interrupted"}


def _report(entry: Data, pairs: list[Pair]) -> Report:
    match entry["kind"]:
        case "covered":
            parts = list(map(_part, entry["parts"]))
            gaps = list(map(_gap, entry["gaps"]))
            report = Covered(pairs=pairs, parts=parts, gaps=gaps, bound=entry["bound"], estimate=entry["estimate"])
            return replace(report, settled=entry.get("settled", -np.inf))
        case "failed":
            reason = _REASONS[entry["failure"]]
            return Failed(reason=reason, division=_division(entry), pairs=pairs, estimate=entry["estimate"])
        case "skipped":
            return Skipped(reason=entry["reason"], status=Status(entry["status"]), pairs=pairs)
    return Interrupted(pairs=pairs)


def packed(report: Report, monitor: Monitor, before: Entry) -> tuple[Data, list[Array]]:
    data = {
        "cell_version": CELL_VERSION,
        "report": _report_data(report) | {"pairs": list(map(_pair_data, report.pairs))},
        "nodes": monitor.nodes[before.nodes :],
        "poles": monitor.poles[before.poles :],
        "degree": monitor.degree,
        "iterations": monitor.iterations - before.iterations,
    }
    return data, [x for pair in report.pairs for x in (pair.vector, pair.left) if x is not None]


def _migrated(data: Data, request: Request, task: Task) -> Data:
    """The report of version 1 in version 2. That kept a sentence for its gaps, and nothing of the discs at poles."""
    entry = data["report"]
    cell = task.cell
    known = np.array(data["poles"], complex)
    inside = known[cell.distance(known) <= poles.DIGITS * np.abs(known)].tolist()
    gaps = [poles.gap_at_pole(request, pole, poles.resolution(pole, cell.radius)) for pole in inside]
    if entry["unverified"]:
        gaps.append(Gap(region=cell.as_region(), reason=entry["unverified"], status=Status.INCOMPLETE, best=task.best))
    return entry | {"kind": "failed" if entry["failure"] else "covered", "gaps": list(map(_gap_data, gaps))}


def unpacked(data: Data, vectors: list[Array], job: Job, task: Task) -> Report:
    """The monitor gets what the cell had added to it, but for its iterations. No pair counts as measured."""
    version = data.get("cell_version", 1)
    if version > CELL_VERSION:
        raise ArgumentError(f"a cell of the checkpoint has version {version}, which is too new; upgrade gpunep")
    monitor = job.monitor
    monitor.nodes += data["nodes"]
    monitor.poles += data["poles"]
    monitor.degree = max(monitor.degree, data["degree"])
    pairs = [replace(pair, length=pair.length or task.cell.radius) for pair in _pairs(data, vectors)]
    return _report(data["report"] if version > 1 else _migrated(data, job.request, task), pairs)


def unproven(journal: Journal, request: Request, space: Space) -> Iterator[tuple[list[Pair], bool]]:
    """The pairs of each cell that is not trusted to be complete, and whether that is for a checkpoint of version 1.

    If not, they are those of a T that differs by rounding.
    """

    def is_cell(key: str) -> bool:
        return key.startswith(_CELL) and from_json(key.removeprefix(_CELL))[-3:] == _purpose(request, rough=False)

    return ((_pairs(data, vectors), old) for data, vectors, old in journal.stale(is_cell, space))
