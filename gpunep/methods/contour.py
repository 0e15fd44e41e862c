"""The contour method: block moments, Newton's method on what they give, and a count to confirm it."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpunep.accuracy.cuts import resolve_in_cell
from gpunep.accuracy.first_order import Aids
from gpunep.accuracy.residuals import placed
from gpunep.accuracy.resolve import Verdict, resolve
from gpunep.approximation.accuracy import is_real, require_finite, require_narrow_range
from gpunep.approximation.cuts import refuse_non_analytic, sample_boundary
from gpunep.approximation.interpolant import Interpolant
from gpunep.approximation.rational import rational_interpolant
from gpunep.approximation.surrogate import surrogate
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.completeness.winding import CannotCount, count_in_cell, is_counted
from gpunep.core import poles
from gpunep.core.gaps import Gap, gravest
from gpunep.core.job import Job
from gpunep.core.monitor import Monitor, Stopped
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Outcome, Pair, groups, values_of
from gpunep.core.reasons import BranchPointFound, CellFailure, Reason
from gpunep.core.reports import Covered, Failed, Interrupted, Report
from gpunep.core.request import Request
from gpunep.core.status import Status
from gpunep.core.tasks import Task
from gpunep.errors import ArgumentError, check_integer
from gpunep.linear.direct.checked import LARGE
from gpunep.methods.base import Method
from gpunep.methods.moments import Sketch, compare, estimate, quadrature
from gpunep.methods.nleigs import NLEIGS, default_cell_solver
from gpunep.problems.callback import between_calls
from gpunep.problems.replicas import Replica, replicated
from gpunep.problems.shifted import ShiftedSolver
from gpunep.regions.cell import Cell
from gpunep.search.plan import search_anywhere
from gpunep.search.search import Search


def _second_count(job: Job, task: Task, hints: np.ndarray, fit: Interpolant | None) -> tuple[int, list[Gap]]:
    """By the argument principle. Determinants would gather a large T to one rank, so there NLEIGS counts if it can."""
    if job.space.is_split and job.space.size >= LARGE:
        counting = replace(job, journal=None).asking(nev=None, two_sided=False, refine=False)
        search = Search(counting, default_cell_solver())
        search.cover(Task(cell=task.cell, whole=task.whole))
        outcome = search.outcome(rest=[])
        if gravest(outcome.gaps) is None:
            return int(is_counted(task.cell.inset, values_of(outcome.pairs)).sum()), outcome.gaps
    job.plane.solver.release()  # to make room
    T = job.plane.within(task.cell).T
    if fit is not None and fit.noise:  # the determinants of an inexact T have no derivative
        T = surrogate(T, fit)
    solver = job.request.linear_solver
    analytic = fit is not None
    number, holes = count_in_cell(T, solver, task.cell.inset, hints.tolist(), job.monitor.ask_stop, analytic)
    return number, [poles.gap_at_pole(job.request, hole.center, hole.re_radius) for hole in holes]


@decision
def _gaps_at_poles(request: Request, cell: Cell, known: np.ndarray) -> list[Gap]:
    inside = known[cell.distance(known) == 0].tolist()
    return [poles.gap_at_pole(request, pole, poles.resolution(pole, cell.radius)) for pole in inside]


def _confirmed(
    job: Job, task: Task, near: Neighbourhood, verdict: Verdict, pairs: list[Pair], fit: Interpolant | None
) -> Report:
    """The moments also have the poles of T as candidates, which are lost. The count shows if one was an eigenvalue."""
    cell = task.cell
    if any(near.clearance(z) > poles.NEAR * cell.radius for z in verdict.lost):
        return Failed(reason=Reason.SPURIOUS, pairs=pairs)
    gaps = verdict.gaps + _gaps_at_poles(job.request, cell, near.poles)
    if not (job.request.verify or verdict.lost):
        return Covered(pairs=pairs, gaps=gaps)
    values = values_of(verdict.pairs)
    try:
        number, holes = _second_count(job, task, values, fit)
    except CannotCount as error:
        uncounted = Gap(region=cell.as_region(), reason=str(error), status=Status.UNVERIFIED, best=task.best)
        return Covered(pairs=pairs, gaps=[*gaps, uncounted])
    if number != is_counted(cell.inset, values).sum():
        return Failed(reason=Reason.COUNT, pairs=pairs)
    return Covered(pairs=pairs, gaps=gaps + holes)


@decision
def _is_clear_of(cell: Cell, fitted: np.ndarray) -> bool:
    return bool((cell.distance(fitted) > poles.NEAR * cell.radius).all())


def _screened(near: Neighbourhood, task: Task, tol: float) -> Interpolant | None:
    """Refuse a cell that does not suit T. For a costly T, a fit with no pole in the cell shows that it does."""
    cell = task.cell.inset
    if near.T.costly:
        real = not cell.center.imag and is_real(near.T, cell, cell.point_near(cell.center))
        fit = None
        with suppress(CellFailure, BranchPointFound):
            fit = rational_interpolant(near.T, cell, real, None, NLEIGS.interpolation_tol, NLEIGS.max_degree, tol)
        if fit is not None and _is_clear_of(cell, fit.poles):
            return fit
        if fit is not None and fit.noise:  # only a fit can be counted, and that of a smaller cell may need no pole
            raise CellFailure(Reason.NOISE)
    samples = sample_boundary(near.T, cell, 96)
    finite = require_finite(near.T, samples)
    require_narrow_range(samples.points[finite], samples.values[finite], samples.weights, cell.radius)
    if task.root and not (near.T.singularities.complete or cell.flat):
        refuse_non_analytic(near.T, cell)
    return None


def _resolved(job: Job, near: Neighbourhood, cell: Cell, candidates: list[Pair], fit: Interpolant | None) -> Verdict:
    """A refinement evaluates T thirty times, so the fit is refined in its place. Its pairs are then checked."""
    if fit is None:
        return resolve_in_cell(near, job.request, job.monitor, cell, candidates)
    R = surrogate(near.T, fit)
    solver = job.new_solver(R)
    first = resolve(replace(near, T=R, solver=solver), job.request, job.monitor, candidates)
    solver.release()
    aids = Aids(
        derivatives=lambda points: R.derivative_at_each(points, points.real), misfit=fit.misfit, noise=fit.noise
    )
    pairs = [replace(pair, counted=False, measured=None, defective=False) for pair in first.pairs]
    verdict = resolve_in_cell(near, job.request, job.monitor, cell, pairs, aids)
    return replace(verdict, lost=first.lost + verdict.lost)


@dataclass(frozen=True, kw_only=True)
class Contour(Method):
    """The contour integral method, with block moments.

    It takes 50 to 500 factorizations for each cell, which are independent of each other. Its list is complete if two
    quadrature rules agree, and a second count gives the same number.

    Parameters
    ----------
    block_size : int
        The number of random right-hand sides. It grows where a multiplicity demands.
    nodes : int
        Of the first quadrature rule. At least 4.
    max_nodes : int
        Of the last rule before the region is divided. At least twice `nodes`.
    groups : int
        So many groups of ranks, each with its own copy of T, share out the nodes.

    References
    ----------
    Beyn, Linear Algebra Appl. 436 (2012), doi:10.1016/j.laa.2011.03.030.

    Examples
    --------
    >>> import gpunep
    >>> problem = gpunep.gallery.delay(100)
    >>> result = gpunep.solve(problem, nev=2, region=gpunep.Interval(0, 20), method=gpunep.Contour())
    >>> result.eigenvalues.real.round(2)
    array([ 7.84, 12.89])
    """

    block_size: int = 12
    nodes: int = 16
    max_nodes: int = 256
    groups: int = 1

    def __post_init__(self) -> None:
        check_integer("block_size", self.block_size)
        check_integer("groups", self.groups)
        if check_integer("max_nodes", self.max_nodes) < 2 * check_integer("nodes", self.nodes, 4):
            raise ArgumentError("max_nodes must be at least twice nodes, since two rules are compared")

    def _candidates(
        self, near: Neighbourhood, monitor: Monitor, sketch: Sketch, cell: Cell, found: int
    ) -> list[Pair] | None:
        """Double the nodes until two rules give the same eigenvalues; None if they never do."""
        count, previous = self.nodes, None
        while count <= self.max_nodes and not monitor.interruption():
            nodes, weights = quadrature(cell, count)
            sketches = sketch.at(nodes)
            monitor.iterations += 1
            with phase("dense"):
                values, roomy = estimate(cell, nodes, weights, sketches, count, sketch.noise)
                inside, moved = compare(cell, previous if roomy else None, values)
            monitor.report(found, inside, np.full(len(inside), 1.0 if moved is None else moved / cell.radius))
            if moved is not None:
                monitor.nodes += nodes.tolist()
                return [Pair(value=z, vector=near.random(52, j), error=moved) for j, z in enumerate(inside.tolist())]
            count, previous = 2 * count, values
        return None

    def _solve_cell(self, replica: Replica, solver: ShiftedSolver, job: Job, task: Task, found: list[Pair]) -> Report:
        cell = task.cell.inset
        near = job.plane.within(cell)
        monitor = job.monitor
        try:
            with between_calls(monitor.raise_if_stopped):
                fit = _screened(near, task, job.request.tol)
        except Stopped:
            return Interrupted()
        width = min(self.block_size, near.T.n)
        while True:  # until the block is wider than any multiplicity, or as wide as T
            sketch = Sketch(near, replica, solver, cell, width, fit.misfit if fit is not None and fit.noise else 0.0)
            candidates = self._candidates(near, monitor, sketch, cell, len(found))
            if candidates is None:
                return Interrupted() if monitor.interruption() else Failed(reason=Reason.QUADRATURE)
            if max(map(len, groups(candidates)), default=0) < width or width == near.T.n:
                break
            width = min(2 * width, near.T.n)
        # Those just outside the region are refined too, since they are the best hints for the count.
        verdict = _resolved(job.asking(region=None), near, task.cell, candidates, fit)
        inside = [pair for pair in placed(near, job.request, verdict.pairs) if pair.inside]
        pairs = job.plane.adopt(inside, near)
        report = None if monitor.stopped else _confirmed(job, task, near, verdict, pairs, fit)
        return Interrupted(pairs=pairs) if report is None or monitor.stopped else report

    def _find(self, job: Job) -> Outcome:
        job.monitor.poles += job.T.singularities.poles
        # The groups of the solve share out the nodes, and not the cells.
        team = job.team if self.groups == 1 else None
        job = replace(job, team=None)
        with replicated(job.T, self.groups) if team is None else nullcontext(team.replica) as replica:
            solver = job.plane.solver if replica.count == 1 else job.new_solver(replica.T)
            outcome = search_anywhere(job, partial(self._solve_cell, replica, solver), default_cell_solver())
            solver.release()  # while its group of ranks still exists
        return outcome
