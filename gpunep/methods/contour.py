"""The contour method: block moments, Newton's method on what they give, and a count to confirm it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from gpunep.approximation.accuracy import finite_rows, spans_too_much
from gpunep.approximation.cuts import sample_boundary
from gpunep.approximation.interpolant import Unserved
from gpunep.backends.meter import phase
from gpunep.distributed import rows as host
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space
from gpunep.distributed.terms import DiagonalTerm, Term, from_rows
from gpunep.errors import ArgumentError, check_integer
from gpunep.linear.direct.checked import equilibrate
from gpunep.methods.certify import certify
from gpunep.methods.measure import EPS, place
from gpunep.methods.moments import hankel_eigenvalues, quadrature
from gpunep.methods.neighbourhood import NUDGES, search_anywhere
from gpunep.methods.pairs import Outcome, Pair, groups
from gpunep.methods.request import Request
from gpunep.methods.search import Report, search_region
from gpunep.methods.winding import CannotCount, count_in_cell, is_counted
from gpunep.problems import Problem
from gpunep.regions.cell import Cell


class _Group:
    """The ranks that share one copy of the problem, and take every `count`-th node."""

    def __init__(self, request: Request, space: Space, index: int, count: int) -> None:
        self.request, self.space, self.index, self.count = request, space, index, count
        self.problem = request.problem if count == 1 else request.problem._on(space, self.move)
        self.solver = request.solver if count == 1 else request.new_solver(self.problem)

    def move(self, term: Term) -> Term:
        if self.count == 1:
            return term
        wanted = self.request.comm.allgather((self.space.layout.start, self.space.layout.stop))
        return from_rows(host.redistribute(term.rows(), self.request.space.layout, wanted), self.space)

    def set_probes(self, cell: Cell, width: int) -> None:
        """Random U and V, scaled so that every row and column of a badly scaled T shows in UᵀT⁻¹V."""
        request, world = self.request, self.request.space
        center = cell.point_near(cell.center)
        request.solver.move_to_first(center + nudge * cell.radius for nudge in NUDGES[1:])
        scales = [DiagonalTerm(1 / world.backend.to_host(scale), world) for scale in equilibrate(request.solver.matrix)]
        self._probes = [
            self.space.stack([term.apply(self.space.random(request.seed, 50 + side, j)) for j in range(width)])
            for side, term in enumerate(map(self.move, scales))
        ]
        # Rounding moves the eigenvalues by about this part of the cell, from one node to the next.
        solver, x = request.solver, request.start_vector(53)
        slope = request.problem._slope(complex(solver.shift or 0), request.length(center))
        for _ in range(2):
            x = world.normalized(solver.solve(slope.apply(x)))
        floor = EPS * solver.matrix.rounding_form(x) / max(world.norm(slope.apply(x)) * cell.radius, 1e-300)
        self.noise = float(np.clip(max(floor, 10 * solver.tolerance * solver.inexact), 1e-11, 1e-5))
        self._known: dict[complex, np.ndarray] = {}

    def sketches(self, nodes: np.ndarray, radius: float) -> np.ndarray:
        (right, left), comm = self._probes, self.request.comm
        width, missing = right.shape[1], [z for z in nodes.tolist() if z not in self._known]
        values = np.zeros((len(missing), width, width), complex)
        with comm.guard(), self.space.comm.guard():
            for i in range(self.index, len(missing), self.count):
                self.solver.move_to_first((missing[i] + step * radius for step in (0, 1e-12, 1e-9)), regular=False)
                solutions = self.space.stack([self.solver.solve(right[:, j]) for j in range(width)])
                values[i] = self.space.inner(left, solutions) * (self.space.comm.rank == 0)
        self._known.update(zip(missing, comm.sum(values), strict=True))
        return np.array([self._known[z] for z in nodes.tolist()])


@contextmanager
def _grouped(request: Request, count: int) -> Iterator[_Group]:
    comm, count = request.comm, min(count, request.comm.size)
    if count == 1:
        yield _Group(request, request.space, 0, 1)
        return
    index = comm.rank * count // comm.size
    with comm.split(index) as part:
        group = _Group(request, Space(Layout.even(request.problem.n, part), request.space.backend), index, count)
        yield group
        group.solver.release()


def _unchanged(old: np.ndarray, new: np.ndarray, cell: Cell) -> float | None:
    """How far the eigenvalues in the cell have moved since the last rule, if they are the same ones."""
    moves = [0.0]
    for these, others in ((old, new), (new, old)):
        inside = these[cell.distance(these) <= 1e-4 * cell.radius] if len(these) else these
        if len(inside) > len(others):
            return None
        gaps = np.abs(inside[:, None] - others)
        moves += gaps[scipy.optimize.linear_sum_assignment(gaps)].tolist()
    return max(moves) if max(moves) <= 1e-4 * cell.radius else None


@dataclass(frozen=True, kw_only=True)
class Contour:
    """
    block_size: the number of random right-hand sides; it grows for an eigenvalue with more copies.
    nodes, max_nodes: the first quadrature rule, and the last before the region is split.
    groups: share the nodes out over this many groups of ranks, each with its own copy of T.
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

    def _screen(self, problem: Problem, cell: Cell) -> None:
        comm = problem._space.comm
        points, values = sample_boundary(problem, cell, 96)
        finite = finite_rows(problem, points, values)
        if comm.agree(spans_too_much(points[finite], values[finite], problem._weights(), cell.radius)):
            raise Unserved("T spans too many orders of magnitude")

    def _candidates(self, request: Request, group: _Group, cell: Cell, width: int, found: int) -> list[Pair] | None:
        """Double the nodes until two rules give the same eigenvalues; None if they never do."""
        comm, count, previous = request.comm, self.nodes, None
        group.set_probes(cell, width)
        while count <= self.max_nodes and not request.interruption():
            nodes, weights = comm.agree(quadrature(cell, count))
            sketches = group.sketches(nodes, cell.radius)
            request.log.iterations += 1
            with phase("dense"):
                blocks = min(max(2, count // 4), max(10, 16 // width))
                w, roomy = hankel_eigenvalues(
                    (nodes - cell.center) / cell.radius, weights, sketches, blocks, group.noise
                )
                values = cell.center + cell.radius * w
                moved = _unchanged(previous, values, cell) if roomy and previous is not None else None
                inside = values[cell.distance(values) <= 2e-4 * cell.radius] if len(values) else values
                values, inside, moved = comm.agree((values, inside, moved))
            request.report(found, inside, np.full(len(inside), 1.0 if moved is None else moved / cell.radius))
            if moved is not None:
                request.log.nodes += nodes.tolist()
                return [Pair(z, request.start_vector(52, j), moved) for j, z in enumerate(inside.tolist())]
            count, previous = 2 * count, values
        return None

    def _serve(self, request: Request, group: _Group, cell: Cell, found: int) -> Report:
        problem, width = request.problem, min(self.block_size, request.problem.n)
        self._screen(problem, cell)
        while True:
            candidates = self._candidates(request, group, cell, width, found)
            if candidates is None:
                return Report(unserved="the quadrature does not converge", failure=request.interruption())
            copies = max(map(len, groups(request, candidates)), default=0)
            if copies < width or width == problem.n:
                break
            width = min(2 * width, problem.n)
        # Those just outside the region are polished too, since they are the best hints for the count.
        verdict = certify(request.changed(region=None), candidates, trusted=False)
        values = [pair.value for pair in verdict.pairs]
        for pair in verdict.pairs:
            place(request, pair)
        report = Report([pair for pair in verdict.pairs if pair.inside], failure=verdict.failure)
        poles = np.array(problem._singularities.poles, complex)
        if request.comm.agree(any(np.abs(poles - z).min(initial=np.inf) > 1e-3 * cell.radius for z in verdict.lost)):
            report.unserved = "the moments have eigenvalues that T has not"
        elif request.verify and not report.failure:
            inside = is_counted(cell, np.array(values, complex))
            try:
                if count_in_cell(problem, cell, values) != request.comm.agree(int(inside.sum())):
                    report.unserved = "the moments and the argument principle give different counts"
            except CannotCount as error:
                report.unverified = str(error)
        return report

    def run(self, problem: Problem, request: Request) -> Outcome:
        request.log.poles += problem._singularities.poles
        with _grouped(request, self.groups) as group:

            def search(bounded: Request) -> Outcome:
                return search_region(
                    bounded, lambda request, cell, bound, found: self._serve(request, group, cell, found)
                )

            return search_anywhere(request, search)
