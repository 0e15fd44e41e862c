"""Start values for the Newton-type methods, which otherwise skip eigenvalues or wander off."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpunep.distributed.basis import TallBasis
from gpunep.methods.deflation import Deflation, InvariantPair
from gpunep.methods.dominant import dominant_pair
from gpunep.methods.neighbourhood import NUDGES, first_distance
from gpunep.methods.nleigs import NLEIGS
from gpunep.methods.pairs import Outcome, Pair, best_first, key_of_last
from gpunep.methods.request import Request


class Starts:
    """Yields start pairs, best first, as long as they could improve on `found`, which the caller extends."""

    def __init__(self, request: Request, found: list[Pair], invariant: InvariantPair, kind: str) -> None:
        self.request, self.found, self.invariant = request, found, invariant
        self.outcome = Outcome()
        self.rough = False  # whether better start values will follow if these fail
        self._claimed: set[int] = set()
        self._source = self._from_interpolant() if kind == "interpolant" else self._from_tangent()

    def __iter__(self) -> Iterator[Pair]:
        return self._source

    def _bound(self) -> float:
        return key_of_last(self.request, [pair for pair in self.found if pair.inside])

    def claim(self, start: Pair) -> bool:
        """Whether an eigenvalue that has been found, and belongs to no other start value, is this one's."""
        free = [i for i in range(len(self.found)) if i not in self._claimed]
        gaps = [abs(self.found[i].value - start.value) for i in free]
        reach = 10 * start.error + 1e-4 * self.request.length(start.value)
        nearest = self.request.comm.agree(free[int(np.argmin(gaps))] if gaps and min(gaps) <= reach else None)
        if nearest is not None:
            self._claimed.add(nearest)
        return nearest is not None

    def _from_interpolant(self) -> Iterator[Pair]:
        """Ritz pairs of a short NLEIGS run, good to three digits. If those mislead, of a full one."""
        request = self.request
        for self.rough in (False,) if request.verify else (True, False):
            scouting = request.changed(two_sided=False, max_iterations=None, tol=max(request.tol, 1e-8))
            scouting.convergence, scouting.refine, scouting.observe = (
                "backward",
                False,
                lambda progress: False,
            )
            iterations = request.log.iterations
            self.outcome = NLEIGS()._search(scouting, self.rough)
            request.log.iterations = iterations
            starts, missed = best_first(request, self.outcome.pairs), []
            if request.region is None and starts:
                request.radius = request.comm.agree(
                    max(abs(s.value - request.target) for s in starts) or request.radius
                )
            self._claimed.clear()
            for start in starts:
                keys = request.key(start.value + 3 * start.error * np.array([1, -1, 1j, -1j]))
                # A start value that led to another eigenvalue is tried again, with that one deflated.
                for attempt in range(3):
                    if keys.min() > self._bound() or self.claim(start):
                        break
                    if attempt == 2:
                        missed.append(start.value)
                    else:
                        yield start
            enough = request.nev is None or len(starts) < request.nev or self._bound() < np.inf
            if enough and not missed:
                return
        if missed:
            self.outcome.failure = f"the start value {missed[0]:.6g} led to no eigenvalue near it; use nleigs"

    def _from_tangent(self) -> Iterator[Pair]:
        """The nearest eigenpair of the deflated problem's tangent at the target, again and again."""
        request, region, space = self.request, self.request.region, self.request.space
        self.outcome.unverified = "start values from the tangent cannot show that nothing was missed"
        if region is None:
            request.radius = 3 * (request.nev or 1) * first_distance(request)
        farthest = np.inf if region is None else np.abs(region._outline - request.target).max()
        solver = request.new_solver()
        shift = solver.move_to_first(request.target + nudge * request.radius for nudge in NUDGES)
        for attempt in range(3 * (request.nev or 100) + 10):
            deflation = Deflation(request, self.invariant, shift)
            guess = request.v0 if request.v0 is not None and not attempt else request.start_vector(40, attempt)
            u = space.append_small(guess, np.ones(deflation.size))
            theta, u = dominant_pair(space, deflation.tangent(solver), u, 1e-4, 4)
            value = request.comm.agree(shift - 1 / theta if theta else complex(np.inf))
            # The tangent misplaces distant eigenvalues, hence the allowance.
            nearer = request.target + 0.8 * (value - request.target) if theta else value
            if (
                request.comm.agree(not abs(nearer - request.target) < farthest)
                or request.key([nearer])[0] > self._bound()
            ):
                return
            yield Pair(value, deflation.eigenvector(value, u), abs(value - shift))
        if self._bound() == np.inf:
            self.outcome.failure = (
                "start values from the tangent keep leading out of the region; use start='interpolant'"
            )


def hidden_neighbour(request: Request, found: list[Pair]) -> Pair | None:
    """A start pair for a copy or a close neighbour of the last eigenvalue, which rough Ritz values merge.

    The solver has just been used next to that eigenvalue, so inverse iteration magnifies its whole cluster.
    """
    solver, space, value = request.solver, request.space, found[-1].value
    length = request.length(value)
    reach = 1e-2 * min(length, abs(value - request.target) + 0.1 * length)
    if solver.shift is None or request.comm.agree(abs(solver.shift - value) > 0.1 * length):
        return None
    known = request.comm.agree([i for i, pair in enumerate(found) if abs(pair.value - value) <= 3 * reach])
    slope = request.problem._slope(solver.shift, length)
    images = [solver.solve(slope.apply(found[i].vector)) for i in known]
    basis = TallBasis(space, len(known) + 1, np.result_type(*(image.dtype for image in images)), explicit=True)
    for image in images:
        basis.append(image)
    rank, x = basis.rank, request.start_vector(41, len(found))
    for _ in range(3):
        basis.truncate(rank)
        h = basis.append(solver.solve(slope.apply(x)))
        if basis.rank == rank:
            return None
        x = basis.columns[:, rank].copy()
    close = request.comm.agree(abs(h[-1]) * (reach + abs(solver.shift - value)) > 1)
    return Pair(value, x, reach) if close else None
