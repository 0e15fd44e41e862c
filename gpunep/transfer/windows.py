"""Cover the points with windows, each of which has one shift and one reduced model.

A window grows from the middle of a run of open points until all are done, or a new shift would gain faster. What it
leaves open becomes shorter runs. A point at which a model's own rounding exceeds `tol` is solved directly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import count, log, phase
from gpunep.core.job import Job
from gpunep.core.pairs import EPS
from gpunep.core.shifts import regular_point
from gpunep.errors import NotFiniteError, SingularMatrixError
from gpunep.transfer.local_fit import local_fit
from gpunep.transfer.model import Model, Solutions
from gpunep.transfer.ports import Ports, Sizes
from gpunep.transfer.table import table_of

# The largest model has so many vectors, and so many more for each load. Its small solves then rival a sparse one.
LARGEST, _FOR_A_LOAD = 120, 40
# The model is tested on so many even samples of the run, after each so many vectors.
_SAMPLES, _STEPS = 24, 6
# A window ends once its last so many vectors have gained less than this share of its mean gain, shift included.
_RECENT, _DIMINISHED = 24, 0.5
# The random load is continued for the points at which the others lack no more digits than this.
_WITHIN_REACH = 1.0
# A point counts as lacking no more digits than this, since far residuals are erratic.
_MOST_DIGITS = 8.0
# The points of a run are checked in blocks of this size, which bounds the memory for their coordinates.
_BLOCK = 2048
# Fields are formed for so many columns at a time.
_COLUMNS = 16
# Steps from a point at which T is singular, as shares of the distance to its neighbour.
_NUDGES = np.array([0, 0.137, 0.411, 0.731])
# Direct solves are given up after so many in a row have missed `tol` as well.
_IN_VAIN = 3


@dataclass(frozen=True, kw_only=True)
class Sink:
    """Where the answers go. Both take the indices of some points; fields have the loads of each point side by side."""

    outputs: Callable[[np.ndarray, np.ndarray], None]
    fields: Callable[[np.ndarray, Array], None]
    progress: Callable[[int], None]  # takes the number of points that are done


@decision
def _samples(count: int, middle: int) -> np.ndarray:
    """Places among so many points: even ones, and more towards the shift."""
    steps = 4 ** np.arange(count.bit_length() // 2)
    places = np.r_[np.linspace(0, count - 1, _SAMPLES).round(), middle + np.r_[0, steps, -steps]]
    return np.unique(places[(places >= 0) & (places < count)]).astype(int)


@decision
def _remaining(places: np.ndarray, lacking: np.ndarray) -> float:
    """The digits that the whole run lacks, as far as its samples show."""
    shares = np.gradient(places) if len(places) > 1 else np.ones(1)
    return float(shares @ lacking.clip(max=_MOST_DIGITS))


def _has_diminished(history: list[tuple[int, float]], cost: float, loads: int) -> bool:
    size, remaining = history[-1]
    earlier = [entry for entry in history if entry[0] <= size - _RECENT * loads]
    if not earlier:
        return False
    recent = (earlier[-1][1] - min(left for _, left in history[len(earlier) :])) / (size - earlier[-1][0])
    mean = (max(left for _, left in history) - remaining) / (size + cost)
    return recent <= _DIMINISHED * mean and remaining > recent * (size + cost)


def _runs(indices: np.ndarray) -> list[np.ndarray]:
    return [run for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(run)]


class Windows:
    """The points follow a curve. `errors` has the estimate for each, which is infinite while it has no value."""

    def __init__(self, job: Job, points: np.ndarray, ports: Ports, sink: Sink) -> None:
        self._job = job
        self._points = points
        self._ports = ports
        self._sink = sink
        self._tol = job.request.tol
        self._table = table_of(job.T, points, job.request.seed)
        self._open = np.isfinite(self._table.coefficients).all(axis=1)
        self.on_poles = ~self._open
        self.errors = np.full(len(points), np.inf)

    def run(self) -> None:
        runs = _runs(np.flatnonzero(self._open))
        while runs:
            run = runs.pop()
            middle = int(run[len(run) // 2])
            self._window(run)
            self._open[middle] = False  # so that every window ends a point
            runs += _runs(run[self._open[run]])
        in_vain = 0
        for point in np.argsort(self.errors, kind="stable").tolist():
            # A point without a single digit is tried in any case.
            hopeful = in_vain < _IN_VAIN or not self.errors[point] < 1
            if self.errors[point] > self._tol and hopeful and not self.on_poles[point]:
                self._directly(point)
                in_vain = in_vain + 1 if self.errors[point] > self._tol else 0

    def _model(self, run: np.ndarray) -> tuple[Model | None, np.ndarray]:
        """At the middle of the run, and the points that it may serve. None if there are too few for a model."""
        table = self._table
        points = self._points[run]
        coefficients = table.coefficients[run]
        real = all(term.real for term in table.terms) and not (points.imag.any() or coefficients.imag.any())
        with phase("interpolate"):
            reach, pencil = local_fit(points, coefficients, table.mixing, real)
        if pencil is None:
            return None, run[reach]
        middle = len(run) // 2
        shifts = points[middle] + (points[middle - 1] - points[middle] or pencil["radius"] / len(run)) * _NUDGES
        near = self._job.plane.at(shifts[1:], pencil["radius"])
        try:
            near.solver.move_to_first(shifts.tolist())
        except SingularMatrixError:
            # This raises if T is singular everywhere.
            regular_point(self._job.plane.solver, shifts[0], pencil["radius"])
            return None, run[reach]
        self._job.monitor.cells += 1
        self._job.monitor.degree = max(self._job.monitor.degree, pencil["P"].shape[1])
        return Model(near, table, self._ports, pencil, min(LARGEST, 8 * len(run))), run[reach]

    def _window(self, whole: np.ndarray) -> None:
        model, run = self._model(whole)
        if model is None:
            return
        loads = self._ports.inputs.shape[1]
        largest = LARGEST + _FOR_A_LOAD * loads
        middle = int(whole[len(whole) // 2] - run[0])
        places = _samples(len(run), middle)
        history: list[tuple[int, float]] = []
        probing = False
        while True:
            lacking = model.solutions(run[places], self._tol).lacking
            self._sink.progress(int(np.count_nonzero(~self._open)))
            if not probing:
                # The random load is cheap once the others have brought the modes. It serves the points that they do.
                history.append((model.steps, _remaining(places, lacking[:, 0])))
                cost = self._job.plane.solver.cost
                ended = model.steps >= largest or _has_diminished(history, cost, loads)
                if lacking[:, 0].any() and not ended and model.grow(_STEPS, with_probe=False):
                    continue
                probing = True
                largest = 2 * model.steps + _RECENT
                reached = lacking[:, 0] <= _WITHIN_REACH
            if lacking[reached].any() and model.steps < largest and model.grow(_STEPS, with_probe=True):
                continue
            good = np.flatnonzero(~lacking.any(axis=1))
            bounds = np.r_[0, places, len(run) - 1][[good.min(), good.max() + 2]] if len(good) else [middle, middle]
            self._accept(model, run[bounds[0] : bounds[1] + 1])
            # Points between the samples may lack a little more. They then become the samples.
            inner = np.arange(places[good.min()], places[good.max()] + 1) if len(good) else good
            left = inner[self._open[run[inner]]]
            if not len(left) or model.steps >= largest or not model.grow(_STEPS, with_probe=True):
                break
            places = np.union1d(places[good], left[_samples(len(left), 0)])
            reached = np.ones(len(places), bool)
        log.info("a model of %d vectors leaves %d of %d points", model.size, self._open[whole].sum(), len(whole))

    def _accept(self, model: Model, points: np.ndarray) -> None:
        """Close the open points at which a larger model would gain nothing."""
        points = points[self._open[points]]
        for start in range(0, len(points), _BLOCK):
            own = points[start : start + _BLOCK]
            found = model.solutions(own, self._tol)
            done = ~found.lacking.any(axis=1)
            self._store(model, own, found, np.flatnonzero(done & np.isfinite(found.errors)))
            self._open[own[done]] = False
            self._sink.progress(int(np.count_nonzero(~self._open)))

    def _store(self, model: Model, points: np.ndarray, found: Solutions, chosen: np.ndarray) -> None:
        self.errors[points[chosen]] = found.errors[chosen]
        if self._ports.outputs is not None:
            self._sink.outputs(points[chosen], model.outputs(found.coordinates[chosen]))
            return
        width = max(1, _COLUMNS // found.coordinates.shape[2])
        for own in (chosen[start : start + width] for start in range(0, len(chosen), width)):
            self._sink.fields(points[own], model.fields(np.hstack(list(found.coordinates[own]))))

    def _directly(self, point: int) -> None:
        """A step of refinement shows the error, and two solves with random rounding errors what those may hide."""
        space = self._job.space
        ports = self._ports
        solver = self._job.plane.solver
        count("points solved directly")
        try:
            solver.move(complex(self._points[point]), "single points")
            x = solver.solve(ports.inputs)
        except (SingularMatrixError, NotFiniteError):
            self.errors[point] = np.inf
            return
        matrix = solver.matrix
        residuals = space.stack([b - matrix.apply(own) for b, own in zip(ports.inputs.T, x.T, strict=True)])
        rounding = space.stack([matrix.magnitude(abs(own)) for own in x.T]) * (10 * EPS)
        changes = [residuals, *(rounding * self._job.plane.random(83, j)[:, None] for j in range(2))]

        def seen(block: Array) -> np.ndarray:
            if ports.outputs is None:
                return np.sqrt(space.dots([(block, block)]).real)[None]
            return np.asarray(space.inner(ports.outputs, block))

        values = seen(x)
        errors = sum(np.abs(seen(solver.solve(change))) for change in changes)
        errors += 4 * EPS * (values if ports.outputs is None else space.inner(abs(ports.outputs), abs(x)))
        error = _relative(ports.sizes, errors, values)
        if error < self.errors[point]:
            self.errors[point] = error
            if ports.outputs is None:
                self._sink.fields(np.array([point]), x)
            else:
                self._sink.outputs(np.array([point]), values[None])


@decision
def _relative(sizes: Sizes, errors: np.ndarray, values: np.ndarray) -> float:
    return float(np.nan_to_num(sizes.relative(errors[None], values[None])[0], nan=np.inf))
