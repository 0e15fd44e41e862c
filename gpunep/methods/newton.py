"""What SLP, RII and nonlinear Arnoldi share: one eigenpair after the other, each then deflated."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpunep.backends import Array
from gpunep.distributed.space import narrow
from gpunep.errors import NotFiniteError, SingularMatrixError, check_choice, check_fraction
from gpunep.methods.certify import certify
from gpunep.methods.deflation import Deflation, InvariantPair
from gpunep.methods.dominant import dominant_pair
from gpunep.methods.measure import EPS, backward_error, place
from gpunep.methods.pairs import Outcome, Pair
from gpunep.methods.request import Request
from gpunep.methods.starts import Starts, hidden_neighbour
from gpunep.problems import Problem

_MOST_STEPS = 100

# An eigenvalue, its extended vector, and an estimate of the eigenvalue's error.
Iterate = tuple[complex, Array, float]


def move_near(request: Request, deflation: Deflation, value: complex, offset: float) -> complex:
    """Factorize at `offset` lengths from the value, and not on an eigenvalue that has been deflated."""
    length, solver = deflation.length, request.solver
    offset = max(offset, 1e-7 * solver.inexact)
    shifts = [value + (offset + more) * length for more in (0, 1e-12, 1e-6, -3e-6, 1e-4, 1e-2)]
    clear = [s for s in shifts if np.abs(np.diag(deflation.H) - s).min(initial=np.inf) > 5e-7 * length]
    return solver.move_to_first(request.comm.agree(clear), regular=False)


def linear_error(changes: list[float]) -> float:
    """The error of a linearly converging sequence, from its last changes."""
    if len(changes) < 2:
        return np.inf
    return changes[-1] * min(100.0, max(1.0, changes[-1] / max(changes[-2] - changes[-1], 1e-300)))


@dataclass(frozen=True, kw_only=True)
class NewtonMethod(ABC):
    """
    start: "interpolant" takes start values from a rough NLEIGS run, so that no eigenvalue is skipped;
        "tangent" from the linear problem at the target, which needs no approximation of T.
    deflation_threshold: the backward error below which an iteration goes on without deflation.
    """

    start: str = "interpolant"
    deflation_threshold: float | None = None

    def __post_init__(self) -> None:
        check_choice("start", self.start, ("interpolant", "tangent"))
        if self.deflation_threshold is not None:
            check_fraction("deflation_threshold", self.deflation_threshold)

    @abstractmethod
    def _iterates(self, request: Request, deflation: Deflation, value: complex, u: Array) -> Iterator[Iterate]:
        """The method itself: ever better eigenpairs of the deflated problem."""

    def _converge(self, request: Request, invariant: InvariantPair, start: Pair, done: int) -> Pair | None:
        space, problem, comm = request.space, request.problem, request.comm
        deflation = Deflation(request, invariant, start.value)
        u = deflation.lift(start.value, start.vector)
        if space.norm(u) < 1e-2:  # the start is mostly what has been deflated
            noise = space.append_small(space.normalized(request.start_vector(42, done)), np.ones(deflation.size))
            u = u + 1e-4 * noise
        iterates = self._iterates(request, deflation, start.value, space.normalized(u))
        previous, last_error = np.inf, np.inf
        for step in range(request.max_iterations or _MOST_STEPS):
            value, u, error = next(iterates)
            request.log.iterations += 1
            if comm.agree(not abs(value - start.value) < 1e3 * (request.radius + start.error)):
                return None
            x, matrix = deflation.eigenvector(value, u), problem._at(value)
            backward = backward_error(request, value, space.norm(matrix.apply(x)))
            request.report(done, [value], [backward])
            slope = space.norm(problem._slope(value, deflation.length).apply(x))
            floor = EPS * space.norm(matrix.magnitude(abs(x))) / (slope or 1e-300)
            goal = 0.1 * request.tol * float(request.scale(value)) + floor
            stuck = (
                step > 3
                and backward > 0.9 * previous
                and not error < 0.9 * last_error
                and error < 1e-4 * deflation.length
            )
            if comm.agree((backward <= request.tol and error <= goal) or (stuck and not deflation.size)):
                column = deflation.column(value, u) if deflation.size else (x, np.zeros(len(invariant.H)))
                invariant.extend(value, *column)
                return Pair(value, x, error)
            if request.log.stopped:
                return None
            previous, last_error = backward, error
            # The errors of the deflated pairs limit the accuracy of this one; the last steps can do without.
            if deflation.size and comm.agree(stuck or backward < (self.deflation_threshold or 0)):
                if comm.agree(np.abs(np.diag(deflation.H) - value).min() < 1e-4 * deflation.length):
                    if not comm.agree(stuck):
                        continue
                    # Without deflation this would turn into its neighbour; the cluster is polished as one.
                    invariant.extend(value, *deflation.column(value, u))
                    return Pair(value, x, error)
                deflation = Deflation(request, InvariantPair(request), value)
                iterates, previous = self._iterates(request, deflation, value, x), np.inf
        return None

    def _left_vector(self, request: Request, pair: Pair, number: int) -> Array:
        """The linear problem of the last step, solved from the left."""
        solver, space = request.solver, request.space
        assert solver.shift is not None
        slope = request.problem._slope(solver.shift, request.length(pair.value))
        start = pair.vector + 0.1 * space.normalized(request.start_vector(43, number))
        return dominant_pair(space, lambda y: solver.solve(slope.apply(y, True), True), start, 1e-2 * request.tol)[1]

    def run(self, problem: Problem, request: Request) -> Outcome:
        found: list[Pair] = []
        invariant, failure = InvariantPair(request), ""
        starts = Starts(request, found, invariant, self.start)
        for first in starts:
            start: Pair | None = first
            while start is not None:
                try:
                    pair = self._converge(request, invariant, start, sum(p.inside for p in found))
                except (NotFiniteError, SingularMatrixError):  # it ran into a pole
                    pair = None
                if pair is None:
                    break
                if request.two_sided and not problem._at(pair.value).symmetric and request.solver.shift is not None:
                    pair.left = self._left_vector(request, pair, len(found))
                # Only to count it; its place is settled once it has been measured.
                probe = Pair(pair.value, pair.vector, pair.error + 1e-7 * request.length(pair.value))
                place(request, probe)
                pair.inside = probe.inside
                found.append(pair)
                start = (
                    hidden_neighbour(request, found)
                    if pair.inside and len(found) < 4 * (request.nev or 100) + 8
                    else None
                )
            if start is first and (not starts.rough or request.max_iterations):
                failure = request.interruption(0) or (
                    f"{type(self).__name__} did not converge from {narrow(first.value):.6g} in "
                    f"{request.max_iterations or _MOST_STEPS} steps; raise max_iterations, or use nleigs"
                )
            if failure or request.log.stopped:
                break
        near = [p for p in found if request.region is None or p.inside or _is_close(request, p)]
        verdict = certify(request, near)
        lost = f"{type(self).__name__} converged to a point that is no eigenvalue; use nleigs" * bool(verdict.lost)
        stopped = request.interruption(0)
        failure = failure or verdict.failure or starts.outcome.failure or lost or stopped
        return Outcome(verdict.pairs, failure, starts.outcome.unverified)


def _is_close(request: Request, pair: Pair) -> bool:
    assert request.region is not None
    z = np.array([pair.value])
    return request.comm.agree(bool(abs(request.region._nearest_on_boundary(z) - z)[0] <= 1e-4 * request.radius))
