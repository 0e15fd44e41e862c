"""Serve one cell through an interpolant's linearization. NLEIGS and Interpol differ only in the interpolant."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.optimize

from gpunep.approximation.accuracy import is_real
from gpunep.approximation.interpolant import Interpolant
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.certify.certify import Verdict, certify
from gpunep.certify.measure import Aids
from gpunep.distributed.space import conjugate
from gpunep.job.domain import Domain
from gpunep.job.job import Job
from gpunep.job.pairs import EPS, Pair, errors_of, values_of
from gpunep.job.request import Request
from gpunep.job.shifts import factorize_near
from gpunep.krylov.iteration import Findings, Invariant, Iteration, Settings
from gpunep.krylov.linearization import Linearization
from gpunep.krylov.selection import Goals, Selection
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.problems import MatrixFunction
from gpunep.problems.shifted import ShiftedSolver
from gpunep.regions.cell import Cell
from gpunep.search import leftovers
from gpunep.search.division import ZOOM
from gpunep.search.seeding import seeded
from gpunep.search.tasks import Report, Task

# The digits of evidence against an overlooked eigenvalue: for start values, by default, and for `complete`.
_ROUGH_DIGITS, _DIGITS, _VERIFIED_DIGITS = 2.0, 3.0, 6.0
# The goal for Ritz residuals: for start values, at most, and at most for `complete`. Eigenvalues closer than
# the residual look like one.
_ROUGH_GOAL, _GOAL, _VERIFIED_GOAL = 1e-3, 1e-6, 1e-9
# A larger residual would spoil what is found after locking.
_LOOSEST = 1e-5
# Without symmetry the goal is lower by this, so that the checks on T pass with no left vector.
_MARGIN = 100.0
# Rounding grows with the ratio of the operator's size to its least wanted eigenvalue. Beyond the first of these
# the shift moves by the first share of the reach; and so on. The last ratio leaves four digits.
_DOMINANCES, _MOVES = (1e5, 1e7, 1e12), (0.0113, 0.29)
# The operator may be large from Jordan chains at infinity too. A later attempt applies it so often to begin with.
_PURIFICATIONS = 4


@decision
def first_shifts(
    request: Request, task: Task, given: tuple[complex, ...], present: complex | None, bound: float
) -> list[complex]:
    """The target serves those who want the eigenvalues near it; anything else is best seen from the centre."""
    cell = task.cell
    near = [shift for shift in given if cell.distance(np.array([shift]))[0] <= 0.1 * cell.radius]
    if near:
        return list(dict.fromkeys(cell.point_near(shift) for shift in near))
    if bound < np.inf and task.promise == np.inf and not task.root:  # only a part of the cell matters
        sought = Domain(request=request, cell=cell, above=task.above).probes(bound, cell.center, np.zeros(0))
        if len(sought):
            middle = complex(sought.real.min() + sought.real.max(), sought.imag.min() + sought.imag.max()) / 2
            return [
                cell.point_near(
                    complex(middle.real) if abs(middle.imag) < 1e-2 * cell.radius and not cell.center.imag else middle
                )
            ]
    if task.aim is not None:
        return [cell.point_near(task.aim)]
    aimed = request.nev is not None and (request.focus is not None or request.target != cell.region.center)
    target = request.target if request.focus is None else request.focus
    if not (aimed and (task.root or cell.distance(np.array([target]))[0] == 0)):
        return [cell.point_near(cell.center)]
    if present is not None and abs(present - target) < 1e-2 * cell.radius and cell.contains(np.array([present]))[0]:
        return [present]  # which is factorized already, and was put beside the target for a reason
    return [cell.point_near(target)]


def _length_of_rounding(job: Job, interpolant: Interpolant) -> float:
    """The size of T over that of T′. In a cell that is far too large, it is far smaller at the shift than elsewhere."""
    row = interpolant.slopes(np.array([job.solver.shift]))[0]
    slope = ShiftedMatrix(TermSet(interpolant.terms, job.space), row).norm
    return min(interpolant.stiffness * interpolant.radius, job.solver.matrix.norm / (slope or 1e-300))


def goals(job: Job, interpolant: Interpolant, symmetric: bool) -> Goals:
    """A T with a large constant part leaves less to converge. If that is too generous, the checks on T show it."""
    request = job.request
    relative = min(request.tol, _VERIFIED_GOAL if request.verify else _GOAL)
    stiffness = interpolant.stiffness if request.convergence == "backward" else 0.0
    return Goals(
        relative=relative,
        margin=0.0 if symmetric else _MARGIN,
        floor=0.5 * EPS * _length_of_rounding(job, interpolant) if stiffness else 0.0,
        loosest=min(_LOOSEST, 0.1 * relative * stiffness / (1.0 if symmetric else _MARGIN)),
    )


@decision
def _rivals(request: Request, task: Task, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The keys of the eigenvalues that this task will not find again."""
    keys = request.key(values)
    return keys[(task.cell.distance(values) > 10 * errors) | (keys < task.above)]


@decision
def _partners(values: np.ndarray, others: np.ndarray, radius: float) -> list[tuple[int, int]]:
    gaps = np.abs(values[:, None] - others)
    return [
        (i, j) for i, j in zip(*scipy.optimize.linear_sum_assignment(gaps), strict=True) if gaps[i, j] <= 1e-4 * radius
    ]


def _with_left_vectors(pairs: list[Pair], transposed: list[Pair], radius: float) -> list[Pair]:
    """Pair off the eigenvalues of T and Tᵀ. One that finds no partner is polished, which supplies it."""
    partners = dict(_partners(values_of(pairs), values_of(transposed), radius))
    return [
        replace(p, left=conjugate(transposed[partners[i]].vector)) if i in partners else p for i, p in enumerate(pairs)
    ]


def _aids(job: Job, interpolant: Interpolant) -> Aids:
    """The derivative of the interpolant saves four calls of a callback for each pair."""

    def slopes(points: np.ndarray) -> Iterator[ShiftedMatrix]:
        terms = TermSet(interpolant.terms, job.space)
        return (ShiftedMatrix(terms, row) for row in interpolant.slopes(points))

    return Aids(slopes=slopes if job.T.costly else None, factorized=True)


@dataclass(frozen=True, kw_only=True)
class PencilServer:
    """`rough` returns unchecked Ritz pairs, as start values for another method."""

    interpolate: Callable[[MatrixFunction, Cell, bool], Interpolant]
    settings: Settings = field(default_factory=Settings)
    shifts: tuple[complex, ...] = ()
    rough: bool = False

    def __call__(self, job: Job, task: Task, found: list[Pair], bound: float) -> Report:
        cell, log = task.cell, job.log
        shifts = first_shifts(job.request, task, self.shifts, job.solver.shift, bound)
        with phase("interpolate"):
            local = job.within(cell)
            interpolant = self.interpolate(local.T, cell, not any(s.imag for s in shifts) and is_real(local.T, cell))
        log.degree = max(log.degree, interpolant.degree)
        log.nodes += interpolant.nodes.tolist()
        log.poles += interpolant.poles.tolist()
        local = replace(local, fitted_poles=tuple(interpolant.poles.tolist()))
        solvers = [local.solver, *(local.new_solver() for _ in shifts[1:])]
        try:
            report = self._serve(local, task, interpolant, solvers, shifts, found, bound)
        finally:
            for solver in solvers[1:]:
                solver.release()
        return replace(report, pairs=job.adopt(report.pairs, local))

    def _serve(
        self,
        job: Job,
        task: Task,
        interpolant: Interpolant,
        solvers: list[ShiftedSolver],
        shifts: list[complex],
        found: list[Pair],
        bound: float,
    ) -> Report:
        request, cell = job.request, task.cell
        digits = _ROUGH_DIGITS if self.rough else _VERIFIED_DIGITS if request.verify else _DIGITS
        rivals = _rivals(request, task, values_of(found), errors_of(found)) if found and request.nev else np.zeros(0)

        def iterate(settings: Settings, transpose: bool = False, known: Invariant | None = None) -> Findings:
            first = Linearization(interpolant, solvers[0], transpose)
            return Iteration(job, [first, *map(first.at, solvers[1:])], selection, settings, len(found)).run(known)

        nearest = np.inf, shifts[0]
        for dominance, move in zip(_DOMINANCES, (*_MOVES, None), strict=True):
            shifts = [factorize_near(job, cell, shift, solver) for shift, solver in zip(shifts, solvers, strict=True)]
            symmetric = job.solver.matrix.symmetric
            selection = Selection(
                domain=Domain(request=request, cell=cell, above=task.above),
                goals=Goals(relative=_ROUGH_GOAL, margin=1.0) if self.rough else goals(job, interpolant, symmetric),
                count=request.nev and request.nev + task.extra,
                bound=bound,
                rivals=rivals,
                poles=interpolant.poles,
                noise=EPS * job.solver.growth,
            )
            purifications = 0 if dominance == _DOMINANCES[0] else _PURIFICATIONS
            settings = replace(self.settings, digits=digits, dominance=dominance, purifications=purifications)
            seeds = None if settings.full_basis or purifications else request.seeds
            known = None if seeds is None else seeded(job, seeds, interpolant, selection)
            if not (findings := iterate(settings, known=known)).spoiled:
                break
            reach, nearest = (
                findings.status.reach,
                min(nearest, (findings.status.choice.distances.min(), shifts[0]), key=lambda entry: entry[0]),
            )
            focus = leftovers.focus(task, shifts[0], reach) if interpolant.degree > 1 else None
            if focus is not None or move is None:
                # What spoils every shift is a cloud of eigenvalues, which the nearest shift has seen best.
                focus = focus or leftovers.focus(task, nearest[1], nearest[0])
                return Report(unserved="rounding spoils the iteration at this scale", focus=focus)
            shifts = [shift + move * reach * (1 if cell.center.real >= shift.real else -1) for shift in shifts]

        if (focus := leftovers.unresolved(job, task, findings.status, shifts[0])) is not None:
            return Report(unserved="what is wanted lies within its rounding error", focus=focus, tried=False)
        pairs, interrupted = findings.pairs, not (findings.status.settled or findings.unserved) or job.log.stopped
        if self.rough:
            pairs = [replace(pair, error=pair.error * pair.condition) for pair in pairs]
            return leftovers.report(job, task, selection, findings, Verdict(pairs=pairs), found, interrupted)

        def with_left(pairs: list[Pair]) -> list[Pair]:
            transposed = iterate(replace(settings, dominance=np.inf), transpose=True).pairs
            return _with_left_vectors(pairs, transposed, cell.radius)

        aids = _aids(job, interpolant)
        if request.two_sided and not symmetric and pairs and not interrupted:
            pairs = with_left(pairs)
        elif not (symmetric or interrupted) and all(term.transposable for term in interpolant.terms):
            aids = replace(aids, with_left=with_left, cost_of_left=findings.status.mark.steps)
        verdict = certify(job, pairs, aids, zoom=leftovers.may_zoom(task), widest=ZOOM * task.whole)
        return leftovers.report(job, task, selection, findings, verdict, found, interrupted)
