"""Serve one cell through an interpolant's linearization. NLEIGS and Interpol differ only in the interpolant."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from gpunep.approximation.accuracy import is_real
from gpunep.approximation.interpolant import Interpolant, Unserved
from gpunep.backends.meter import phase
from gpunep.distributed.space import conjugate
from gpunep.krylov.linearization import Linearization
from gpunep.methods.certify import certify
from gpunep.methods.iteration import BasisOptions, Iteration, ShiftTooClose
from gpunep.methods.measure import EPS
from gpunep.methods.neighbourhood import NUDGES
from gpunep.methods.pairs import Pair
from gpunep.methods.request import Request
from gpunep.methods.search import Report
from gpunep.methods.selection import Selection, Status, pole_orders
from gpunep.problems.shifted import ShiftedSolver
from gpunep.regions.cell import Cell


def _shifts_near(request: Request, cell: Cell, poles: np.ndarray, shift: complex) -> Iterator[complex]:
    """The shift, then others for when it is a pole or an eigenvalue. Real steps keep a real shift real."""
    inward = 1 if cell.center.real >= shift.real else -1
    for nudge in NUDGES:
        moved = shift + inward * nudge * cell.radius
        moved = request.comm.agree(cell.point_near(moved) if abs(nudge) > 1e-3 else moved)
        if request.comm.agree((np.abs(poles - moved) > 1e-6 ** (1 / pole_orders(poles, cell)) * cell.radius).all()):
            yield moved


def _require_resolution(request: Request, cell: Cell, poles: np.ndarray) -> None:
    """In a cell so large that target and pole merge, the eigenvalues between them would pass for the pole."""
    gaps = np.abs(poles - request.target)
    apart = gaps > 1e-3 * np.maximum(np.abs(poles), abs(request.target))
    if request.nev is not None and request.comm.agree(bool((apart & (gaps < 1e-4 * cell.radius)).any())):
        raise Unserved("a pole is too near the target")


def _attach_left(request: Request, pairs: list[Pair], transposed: list[Pair]) -> None:
    """Pair off the eigenvalues of T and Tᵀ. One that finds no partner is polished, which supplies it."""
    if pairs and transposed:
        gaps = np.abs(np.array([p.value for p in pairs])[:, None] - np.array([p.value for p in transposed]))
        for i, j in request.comm.agree(list(zip(*scipy.optimize.linear_sum_assignment(gaps), strict=True))):
            if request.comm.agree(gaps[i, j] <= 1e-4 * request.scale(pairs[i].value)):
                pairs[i].left = conjugate(transposed[j].vector)


def _allowances(request: Request, interpolant: Interpolant, solver: ShiftedSolver) -> tuple[float, float]:
    """What a T with a large constant part leaves no need to converge: the rounding floor, and a residual.

    Both rest on norms and may be too generous; the pairs are then found wanting on T, and polished.
    """
    norms = np.array([term.norm for term in interpolant.terms])
    variation = norms @ (np.abs(interpolant.P[:, 1:]).sum(axis=1) + np.abs(interpolant.Q).sum(axis=1))
    ratio = solver.matrix.norm / max(variation, 1e-300)
    return request.comm.agree((0.5 * EPS * ratio * interpolant.radius, min(1e-5, 0.1 * request.tol * ratio)))


@dataclass
class PencilServer:
    """`rough` returns unchecked Ritz pairs, as start values for another method."""

    interpolate: Callable[[Request, Cell, bool], Interpolant]
    basis: BasisOptions = BasisOptions()
    shifts: tuple[complex, ...] = ()
    rough: bool = False

    def _first_shifts(self, request: Request, cell: Cell) -> list[complex]:
        given = [shift for shift in self.shifts if cell.distance(np.array([shift]))[0] <= 0.1 * cell.radius]
        if given:
            return list(dict.fromkeys(cell.point_near(shift) for shift in given))
        # The target serves those who want the eigenvalues near it; anything else is best seen from the centre.
        assert request.region is not None
        aimed = request.nev is not None and (request.which == "nearest" or request.target != request.region.center)
        within = cell.depth == 0 or cell.distance(np.array([request.target]))[0] == 0
        return [cell.point_near(request.target if aimed and within and cell.depth < 12 else cell.center)]

    def __call__(self, request: Request, cell: Cell, bound: float, found: int) -> Report:
        shifts, log = request.comm.agree(self._first_shifts(request, cell)), request.log
        with phase("interpolate"):
            real = not any(shift.imag for shift in shifts) and is_real(request.problem, cell)
            interpolant = self.interpolate(request, cell, real)
        _require_resolution(request, cell, interpolant.poles)
        log.degree = max(log.degree, interpolant.degree)
        log.nodes += interpolant.nodes.tolist()
        log.poles += interpolant.poles.tolist()
        solvers = [request.solver, *(request.new_solver() for _ in shifts[1:])]
        count, moves = request.nev, 0
        for _ in range(6):
            for i, solver in enumerate(solvers):
                shifts[i] = solver.move_to_first(_shifts_near(request, cell, interpolant.poles, shifts[i]))
            try:
                report, status, missing = self._attempt(
                    request, cell, interpolant, solvers, count, bound, found, moves < 2
                )
            except ShiftTooClose as signal:
                moves += 1
                inward = 1 if cell.center.real >= shifts[0].real else -1
                shifts = request.comm.agree([shift + inward * 0.0113 * moves * signal.args[0] for shift in shifts])
                continue
            if not (missing and count and status.bound < bound) or report.unserved or report.failure:
                break
            count += missing  # some that were counted lie outside after all
        else:
            report.unserved = "too many of its Ritz values lie just outside"
        for solver in solvers[1:]:
            solver.release()
        return report

    def _iterate(
        self, request: Request, selection: Selection, interpolant: Interpolant, solvers: list[ShiftedSolver],
        found: int, may_move: bool, transpose: bool = False,
    ) -> tuple[list[Pair], Status, str]:  # fmt: skip
        first = Linearization(interpolant, solvers[0], transpose)
        iteration = Iteration(request, [first, *map(first.at, solvers[1:])], selection, self.basis, found)
        return *iteration.run(request.verify, may_move), iteration.unserved

    def _attempt(
        self, request: Request, cell: Cell, interpolant: Interpolant, solvers: list[ShiftedSolver],
        count: int | None, bound: float, found: int, may_move: bool,
    ) -> tuple[Report, Status, int]:  # fmt: skip
        solver = solvers[0]
        assert solver.shift is not None
        shift, symmetric = solver.shift, solver.matrix.symmetric
        selection = Selection(request, cell, interpolant.poles, solver.shift, count, bound)
        if self.rough:
            selection.goal, selection.margin, selection.evidence = 1e-3, 1.0, 0.1 * selection.evidence
        elif not symmetric:
            selection.margin = 100.0
        elif not request.verify and request.convergence == "backward":
            selection.floor, selection.loosest = _allowances(request, interpolant, solver)
        if request.verify:
            selection.goal, selection.evidence = min(selection.goal, 1e-9), 1e3 * selection.evidence
        pairs, status, unserved = self._iterate(request, selection, interpolant, solvers, found, may_move)
        failure = "" if status.settled or unserved else request.interruption()
        if self.rough:
            return Report(pairs, unserved, failure), status, 0
        if request.two_sided and not symmetric and pairs and not failure:
            _attach_left(request, pairs, self._iterate(request, selection, interpolant, solvers, found, False, True)[0])
        verdict = certify(request, pairs, solver)
        # A low-rank term leaves eigenvalues of the linearization at its pole, which T does not share.
        lost = [z for z in verdict.lost if np.abs(interpolant.poles - z).min(initial=np.inf) > 1e-2 * abs(z - shift)]
        if request.comm.agree(bool(lost)):
            unserved = unserved or "the interpolant has eigenvalues that T has not"
        missing = max(0, (request.nev or 0) - len(verdict.pairs))
        return Report(verdict.pairs, unserved, failure or verdict.failure), status, missing
