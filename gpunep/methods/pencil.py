"""Solve one cell through an interpolant's linearization. NLEIGS and Interpol differ only in the interpolant."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress

import numpy as np

from gpunep.accuracy.cuts import resolve_in_cell
from gpunep.accuracy.first_order import Aids
from gpunep.accuracy.left import are_own_left, with_partners
from gpunep.accuracy.resolve import Verdict
from gpunep.approximation.accuracy import is_real
from gpunep.approximation.interpolant import Interpolant
from gpunep.backends.agreement import decision
from gpunep.backends.meter import log, phase
from gpunep.completeness.cover import Cover, Coverage, Standard, State
from gpunep.completeness.resolution import blind_spot, report_on
from gpunep.completeness.selection import Goals, Selection
from gpunep.completeness.unresolved import round_shift
from gpunep.completeness.wanted import WantedSet
from gpunep.core import branch_points
from gpunep.core.job import Job
from gpunep.core.monitor import Stopped
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import EPS, Pair, errors_of, groups, key_of_last, values_of
from gpunep.core.reasons import Reason
from gpunep.core.reports import Failed, Halves, Interrupted, Report
from gpunep.core.request import Request
from gpunep.core.shifts import factorize_near
from gpunep.core.tasks import Origin, Part, Task
from gpunep.krylov.iteration import Iteration, Settings
from gpunep.krylov.linearization import Linearization
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.methods.warm_start import seeded
from gpunep.problems import MatrixFunction
from gpunep.problems.callback import between_calls
from gpunep.problems.shifted import ShiftedSolver
from gpunep.regions.cell import Cell
from gpunep.regions.extent import is_bounded
from gpunep.regions.window import in_one_box

# The digits of the bound on a missed eigenvalue: for start values, by default, and for `complete`.
_ROUGH_DIGITS, _DIGITS, _VERIFIED_DIGITS = 2.0, 3.0, 6.0
# The goal for Ritz residuals: for start values, at most, and at most for `complete`. Eigenvalues closer than
# the residual look like one.
_ROUGH_GOAL, _GOAL, _VERIFIED_GOAL = 1e-3, 1e-6, 1e-9
# A larger residual in a locked vector would make the eigenvalues that are found after it inaccurate.
_LOOSEST = 1e-5
# Without symmetry the goal is lower by this, so that the checks on T pass with no left vector.
_MARGIN = 100.0
# The operator may be large from Jordan chains at infinity too. A later attempt applies it so often to begin with.
_PURIFICATIONS = 4
# Of a cell in which every shift is ill-conditioned, those values are kept that rounding moves by less, in radii.
_SHARP = 0.02


@dataclass(frozen=True)
class _Attempt:
    """Rounding grows with the ratio of the operator's size to its least wanted eigenvalue."""

    move: float  # of the shift since the last attempt, as a share of the distance within which values are wanted
    dominance: float  # the ratio at which the attempt is abandoned


# The last ratio leaves four digits.
_ATTEMPTS = (_Attempt(0.0, 1e5), _Attempt(0.0113, 1e7), _Attempt(0.29, 1e12))
# Factors without pivoting may have a larger backward error than this. Without symmetry it shows in the eigenvalues,
# and a second shift is cheaper than left vectors. So the first ratio is lowered alike, by this factor at most.
_STABLE, _MOST_UNSTABLE = 4 * EPS, 100.0


@decision
def first_shifts(
    request: Request, task: Task, given: tuple[complex, ...], present: complex | None, bound: float
) -> list[complex]:
    """The shift is the target if the eigenvalues near it are wanted, and otherwise the centre of what is sought."""
    cell = task.cell.inset
    near = [shift for shift in given if cell.distance(np.array([shift]))[0] <= 0.1 * cell.radius]
    if near:
        return list(dict.fromkeys(cell.point_near(shift) for shift in near))
    if bound < np.inf and task.estimate == np.inf and not task.root:  # only a part of the cell matters
        sought = cell.nearest(WantedSet.of(request, task, bound).extent())
        if len(sought):
            middle = complex(sought.real.min() + sought.real.max(), sought.imag.min() + sought.imag.max()) / 2
            on_axis = abs(middle.imag) < 1e-2 * cell.radius and not cell.center.imag
            return [cell.point_near(complex(middle.real) if on_axis else middle)]
    if task.aim is not None:
        return [cell.point_near(task.aim)]
    # In a box that a bound has given, the target says nothing of where the wanted eigenvalues are.
    pointed = is_bounded(request.region) and request.target != cell.region.center
    aimed = request.nev is not None and (request.focus is not None or pointed)
    target = request.target if request.focus is None else request.focus
    if not (aimed and (task.root or cell.distance(np.array([target]))[0] == 0)):
        return [cell.point_near(cell.center)]
    if present is not None and abs(present - target) < 1e-2 * cell.radius and cell.contains(np.array([present]))[0]:
        return [present]  # which is factorized already, and was put beside the target for a reason
    return [cell.point_near(target)]


def _length_of_rounding(solver: ShiftedSolver, interpolant: Interpolant) -> float:
    """The size of T over that of T′. In a cell that is far too large, it is far smaller at the shift than elsewhere."""
    row = interpolant.derivatives(np.array([solver.shift]))[0]
    derivative = ShiftedMatrix(TermSet(interpolant.terms, solver.T.space), row).norm
    return min(interpolant.stiffness * interpolant.radius, solver.matrix.norm / (derivative or 1e-300))


def goals(request: Request, solver: ShiftedSolver, interpolant: Interpolant) -> Goals:
    """A T with a large constant part leaves less to converge. If that is too generous, the checks on T show it."""
    symmetric = solver.matrix.symmetric
    relative = min(request.tol, _VERIFIED_GOAL if request.verify else _GOAL)
    stiffness = interpolant.stiffness if request.convergence == "backward" else 0.0
    return Goals(
        relative=relative,
        margin=0.0 if symmetric else _MARGIN,
        floor=0.5 * EPS * _length_of_rounding(solver, interpolant) if stiffness else 0.0,
        loosest=min(_LOOSEST, 0.1 * relative * stiffness / (1.0 if symmetric else _MARGIN)),
    )


@decision
def _rivals(request: Request, task: Task, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The keys of the eigenvalues that this task will not find again."""
    keys = request.key(values)
    return keys[(task.cell.distance(values) > 10 * errors) | (keys < task.above) | in_one_box(task.elsewhere, values)]


@decision
def _beside_axis(state: State) -> list[complex]:
    """The Ritz values that are good enough to show an eigenvalue off the real axis."""
    choice = state.choice
    return choice.values[~choice.spurious & (np.abs(choice.values.imag) > 10 * choice.errors)].tolist()


@dataclass(frozen=True, kw_only=True)
class _CellProblem:
    """The linearization of one cell, with a solver for each shift. The first is the neighbourhood's."""

    job: Job
    task: Task
    near: Neighbourhood
    interpolant: Interpolant
    solvers: list[ShiftedSolver]
    settings: Settings
    rough: bool
    found: list[Pair]
    foreseen: list[Part]  # are left to cells of their own

    def selection(self) -> Selection:
        request = self.job.request
        task = self.task
        found = self.found
        solver = self.near.solver
        return Selection(
            within=WantedSet.of(request, task, key_of_last(request, found)),
            goals=Goals(relative=_ROUGH_GOAL, margin=1.0) if self.rough else goals(request, solver, self.interpolant),
            count=self.settings.count,
            rivals=_rivals(request, task, values_of(found), errors_of(found)) if found and request.nev else np.zeros(0),
            poles=self.interpolant.poles,
            noise=EPS * solver.growth,
            misfit=self.interpolant.misfit,
            inexact=bool(self.interpolant.noise),
            poles_known=self.near.T.singularities.complete,
        )

    def standard(self, attempt: _Attempt) -> Standard:
        request = self.job.request
        digits = _ROUGH_DIGITS if self.rough else _VERIFIED_DIGITS if request.verify else _DIGITS
        last_too = request.two_sided and request.multiplicities and not self.rough
        dominance = attempt.dominance
        solver = self.near.solver
        if not (attempt.move or solver.matrix.symmetric):
            dominance /= min(max(1.0, solver.backward_error / _STABLE), _MOST_UNSTABLE)
        return Standard(digits=digits, multiplicities=request.multiplicities, last_too=last_too, dominance=dominance)

    def cover(self, selection: Selection, attempt: _Attempt, standard: Standard, transpose: bool = False) -> Coverage:
        request = self.job.request
        near = self.near
        # A pole is an eigenvalue of high multiplicity, which Krylov–Schur meets once and the QR algorithm in full.
        poles = selection.poles_inside
        settings = replace(
            self.settings,
            purifications=_PURIFICATIONS if attempt.move else 0,
            may_go_whole=not (poles or attempt.move),
            poles=poles,
            harmless=0.0 if attempt.move else selection.goals.harmless,
        )
        known = None
        if request.seeds is not None and not (settings.full_basis or attempt.move or transpose):
            known = seeded(near, request.seeds, self.interpolant, selection.without(self.foreseen))
        first = Linearization(self.interpolant, near.solver, transpose)
        iteration = Iteration([first, *map(first.at, self.solvers[1:])], settings, self.job.monitor)
        guess = None if request.v0 is None else near.scaled(request.v0)
        cover = Cover(iteration, selection, standard, self.job.monitor, near.random, self.foreseen)
        return cover.run(known, guess, len(self.found))

    def _derivatives(self, points: np.ndarray) -> Iterator[ShiftedMatrix]:
        """The derivative of the interpolant saves four calls of a callback for each pair."""
        terms = TermSet(self.interpolant.terms, self.near.space)
        return (ShiftedMatrix(terms, row) for row in self.interpolant.derivatives(points))

    def verdict(self, selection: Selection, attempt: _Attempt, coverage: Coverage) -> Verdict:
        """What the rule for a pair makes of the Ritz pairs."""
        request = self.job.request
        near = self.near
        pairs = coverage.pairs
        if self.rough:
            return Verdict(pairs=[replace(pair, error=pair.error * pair.condition) for pair in pairs])

        def with_left(pairs: list[Pair]) -> list[Pair]:
            # The list is settled, so the run on Tᵀ answers for no missed eigenvalue, and seeks only known copies.
            standard = Standard(digits=0.0, multiplicities=len(groups(pairs)) < len(pairs))
            # Left vectors that the user has not asked for serve only a Newton step, which needs few of their digits.
            own = selection if request.two_sided else replace(selection, goals=Goals(relative=_GOAL, margin=1.0))
            return with_partners(pairs, self.cover(own, attempt, standard, transpose=True).pairs, near.radius)

        derivatives = self._derivatives if near.T.costly else None
        shift = near.solver.shift
        assert shift is not None
        magnification = partial(self.interpolant.magnification, shift)
        aids = Aids(derivatives=derivatives, shift=shift, magnification=magnification, misfit=selection.misfit)
        aids = replace(aids, known=self.found, noise=self.interpolant.noise)
        if pairs and not (near.solver.matrix.symmetric or coverage.interrupted or coverage.state.abandon):
            if are_own_left(near, pairs[-1:]) and are_own_left(near, pairs):
                pairs = [replace(pair, left=pair.vector) for pair in pairs]
            elif request.two_sided:
                pairs = with_left(pairs)
            elif all(term.transposable for term in self.interpolant.terms):
                aids = replace(aids, with_left=with_left, cost_of_left=coverage.steps)
        # The estimates of an iteration that rounding has spoilt are no basis for first order, so all are counted.
        request = replace(request, refine=True) if coverage.state.abandon and not coverage.interrupted else request
        return resolve_in_cell(near, request, self.job.monitor, self.task.cell, pairs, aids, zoom=self.task.may_zoom)

    def solve(self, shifts: list[complex]) -> Report:
        """The shifts move while they are ill-conditioned, unless a much smaller cell would hold what is wanted."""
        task = self.task
        cell = task.cell
        reach = 0.0
        nearest: list[tuple[float, complex]] = []
        for attempt in _ATTEMPTS:
            shifts = [shift + attempt.move * reach * (1 if cell.center.real >= shift.real else -1) for shift in shifts]
            shifts = [
                factorize_near(replace(self.near, solver=solver), cell.inset, shift)
                for shift, solver in zip(shifts, self.solvers, strict=True)
            ]
            selection = self.selection()
            coverage = self.cover(selection, attempt, self.standard(attempt))
            if coverage.interrupted or not coverage.state.abandon:
                break
            log.debug("the shift %s is ill-conditioned", shifts[0])
            reach = coverage.state.reach
            distance = float(coverage.state.choice.distances.min())
            nearest.append((distance if 3 * distance < self.near.clearance(shifts[0]) else np.inf, shifts[0]))
            if self.interpolant.degree > 1 and (focus := round_shift(task, shifts[0], reach)) is not None:
                return Failed(reason=Reason.ROUNDING, division=focus)
        else:
            # Only a cluster of eigenvalues makes every shift ill-conditioned. The shift nearest to it locates it best.
            distance, shift = min(nearest, key=lambda entry: entry[0])
            sharp = [pair for pair in coverage.pairs if pair.perturbation < _SHARP * cell.radius and not self.rough]
            pairs = self.verdict(selection, attempt, replace(coverage, pairs=sharp)).pairs
            return Failed(reason=Reason.ROUNDING, division=round_shift(task, shift, distance) or Halves(), pairs=pairs)
        if not coverage.interrupted and (focus := blind_spot(task, selection, coverage, shifts[0])) is not None:
            return Failed(reason=Reason.RESOLUTION, division=focus)
        if cell.flat:
            self.job.monitor.beside += _beside_axis(coverage.state)
        verdict = self.verdict(selection, attempt, coverage)
        if coverage.interrupted or self.job.monitor.stopped:
            return Interrupted(pairs=verdict.pairs)
        return report_on(self.near, task, selection, coverage, shifts[0], verdict)


@dataclass(frozen=True, kw_only=True)
class PencilSolver:
    """`rough` returns unchecked Ritz pairs, as start values for another method."""

    interpolate: Callable[[MatrixFunction, Cell, bool, float], Interpolant]
    settings: Settings = field(default_factory=Settings)
    shifts: tuple[complex, ...] = ()
    rough: bool = False

    def __call__(self, job: Job, task: Task, found: list[Pair]) -> Report:
        request = job.request
        cell = task.cell
        if task.origin is Origin.SECOND_LOOK:
            # The Ritz values here have to be checked, however they compare with what is known.
            values = values_of(found)
            found = list(compress(found, ~cell.contains(values) | in_one_box(task.elsewhere, values)))
        shifts = first_shifts(request, task, self.shifts, job.plane.solver.shift, key_of_last(request, found))
        try:
            with phase("interpolate"), between_calls(job.monitor.raise_if_stopped):
                near = job.plane.within(cell)
                real = not any(shift.imag for shift in shifts) and is_real(near.T, cell.inset, shifts[0])
                interpolant = self.interpolate(near.T, cell.inset, real, request.tol)
        except Stopped:
            return Interrupted()
        job.monitor.degree = max(job.monitor.degree, interpolant.degree)
        job.monitor.nodes += interpolant.nodes.tolist()
        job.monitor.poles += interpolant.poles.tolist()
        near = replace(near, fitted_poles=tuple(interpolant.poles.tolist()))
        points = near.T.singularities.points
        foreseen = []
        if task.root and request.nev is None and len(points):
            beside = branch_points.in_the_way(points, cell, branch_points.NEAR)
            foreseen = [branch_points.part_around(point, cell) for point in beside]
        problem = _CellProblem(
            job=job,
            task=task,
            near=near,
            interpolant=interpolant,
            solvers=[near.solver, *(job.new_solver(near.T) for _ in shifts[1:])],
            settings=replace(self.settings, count=request.nev and request.nev + task.extra, ncv=request.ncv),
            rough=self.rough,
            found=found,
            foreseen=foreseen,
        )
        try:
            report = problem.solve(shifts)
        finally:
            for solver in problem.solvers[1:]:
                solver.release()
        return replace(report, pairs=job.plane.adopt(report.pairs, near))
