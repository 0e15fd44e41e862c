"""Start values for the Newton-type methods, which otherwise skip eigenvalues or wander off."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gpunep.approximation.cuts import refuse_known_cuts, sample_boundary
from gpunep.backends.agreement import decision
from gpunep.core.gaps import Gap, everywhere
from gpunep.core.job import Job
from gpunep.core.monitor import Aside
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Outcome, Pair, best_first, errors_of, key_of_last, values_of
from gpunep.core.request import Request
from gpunep.core.shifts import factorize_near, regular_point
from gpunep.core.status import Status
from gpunep.distributed.basis import TallBasis
from gpunep.errors import SingularMatrixError
from gpunep.newton.deflation import Deflation, InvariantPair
from gpunep.newton.dominant import dominant_pair
from gpunep.regions import Disk
from gpunep.regions.cell import Cell
from gpunep.regions.extent import is_bounded
from gpunep.search.outward import first_radius
from gpunep.search.scale import first_distance
from gpunep.search.search import root_task

# Start values need be no better than this, whatever `tol` is.
_SCOUTING_TOL = 1e-8
# A start value that led to another eigenvalue is tried once more, with that one deflated.
_ATTEMPTS = 2
# In lengths: what a start value may be off beyond its estimate, and how far a hidden neighbour is looked for.
_OFF, _NEIGHBOURHOOD = 1e-4, 1e-2
# The tangent overstates the distance of far eigenvalues; they are tried if this share of it is good enough.
_TANGENT_SHARE = 0.8


class Starts(ABC):
    """Start pairs, best first. `near` has their scale."""

    near: Neighbourhood
    request: Request
    gaps: list[Gap]  # what the start values do not account for
    provisional = False  # whether better start values will follow if these fail

    @abstractmethod
    def pairs(self, found: list[Pair], invariant: InvariantPair) -> Iterator[Pair]:
        """Goes on as long as a start could improve on `found`, which the caller extends."""

    def _bound(self, found: list[Pair]) -> float:
        return key_of_last(self.request, [pair for pair in found if pair.inside])


@decision
def _spread(values: np.ndarray, errors: np.ndarray, target: complex) -> tuple[complex, float]:
    """A disc that holds the values and the target."""
    center = complex(values.mean())
    return center, float(max(np.abs(np.r_[values, target] - center).max(), 1e4 * errors.min(), 1e-6 * abs(center)))


@decision
def _nearest_free(values: np.ndarray, claimed: set[int], value: complex, reach: float) -> int | None:
    gaps = np.abs(values - value)
    gaps[list(claimed)] = np.inf
    return int(gaps.argmin()) if gaps.min(initial=np.inf) <= reach else None


class Scouted(Starts):
    """The Ritz pairs of NLEIGS. Where multiplicities are waived, first those of a short run, good to three digits."""

    def __init__(self, job: Job, scout: Callable[[Job, bool], Outcome]) -> None:
        self.request = job.request
        self.near = job.plane
        tol = max(job.request.tol, _SCOUTING_TOL)
        self._job = job.asking(two_sided=False, tol=tol, convergence="backward", refine=False)
        self._scout = scout
        self._starts = self._run_scout(rough=not job.request.multiplicities)
        if self._starts:
            local = job.plane.around(*_spread(values_of(self._starts), errors_of(self._starts), job.request.target))
            self.near = replace(local, fitted_poles=tuple(job.monitor.poles))

    def _run_scout(self, rough: bool) -> list[Pair]:
        """The run of NLEIGS. Its iterations are neither counted nor shown as the method's, but `stop` can end it."""
        job = self._job
        team = job.team and replace(job.team, observer=Aside(job.team.observer))
        monitor = replace(job.monitor, observer=Aside(job.monitor.observer), max_iterations=None)
        outcome = self._scout(replace(job, monitor=monitor, team=team), rough)
        job.monitor.cells = monitor.cells
        job.monitor.degree = monitor.degree
        job.monitor.stopped = monitor.stopped
        self.provisional = rough
        self.gaps = list(outcome.gaps)
        return [] if monitor.stopped else best_first(job.request, outcome.pairs)[: None if rough else job.request.nev]

    def _until_claimed(self, found: list[Pair], missed: list[complex]) -> Iterator[Pair]:
        """Yield each start pair until an eigenvalue has been found near it that no other start accounts for."""
        request, claimed = self.request, set[int]()
        for start in self.near.adopt(self._starts, self._job.plane):
            keys = request.key(start.value + 3 * start.error * np.array([1, -1, 1j, -1j]))
            reach = 10 * start.error + _OFF * self.near.length(start.value)
            for attempt in range(_ATTEMPTS + 1):
                if keys.min() > self._bound(found):
                    break
                if (own := _nearest_free(values_of(found), claimed, start.value, reach)) is not None:
                    claimed.add(own)
                    break
                if attempt == _ATTEMPTS:
                    missed.append(start.value)
                else:
                    yield start

    def pairs(self, found: list[Pair], invariant: InvariantPair) -> Iterator[Pair]:
        nev, missed = self.request.nev, list[complex]()
        yield from self._until_claimed(found, missed)
        enough = nev is None or len(self._starts) < nev or self._bound(found) < np.inf
        if self.provisional and (missed or not enough):
            self._starts, missed = self._run_scout(rough=False), []
            yield from self._until_claimed(found, missed)
        if missed:
            reason = f"the start value {missed[0]:.6g} led to no eigenvalue near it; use nleigs"
            self.gaps.append(everywhere(self.request, reason, Status.GAVE_UP))


@decision
def _farthest(cell: Cell, target: complex) -> float:
    return float(np.abs(cell.boundary_points(256) - target).max())


class FromTangent(Starts):
    """The nearest eigenpair of the deflated problem's tangent at the target, again and again."""

    def __init__(self, job: Job) -> None:
        request, self._farthest = job.request, np.inf
        if request.region is None or not is_bounded(request.region):
            radius = first_radius(first_distance(job), request.nev or 1, costly=False)
        else:
            cell = root_task(request.region).cell
            refuse_known_cuts(job.T, cell)
            if not job.T.singularities.complete:
                sample_boundary(job.T, cell, 48)
            radius, self._farthest = cell.radius, _farthest(cell, request.target)
        reason = "start values from the tangent cannot show that nothing was missed"
        self.gaps = [everywhere(request, reason, Status.UNVERIFIED)]
        self.request = request
        self.near = job.plane.around(request.target, radius)
        self._solver = job.new_solver(self.near.T)

    def pairs(self, found: list[Pair], invariant: InvariantPair) -> Iterator[Pair]:
        near = self.near
        request = self.request
        solver = self._solver
        cell = root_task(Disk(request.target, near.radius)).cell
        try:
            shift = factorize_near(replace(near, solver=solver), cell, request.target)
        except SingularMatrixError:
            shift = regular_point(solver, request.target, near.radius)
        for attempt in range(3 * (request.nev or 100) + 10):
            deflation = Deflation(near, invariant, shift)
            guess = near.random(40, attempt) if attempt or request.v0 is None else near.scaled(request.v0)
            u = near.space.append_small(guess, np.ones(deflation.size))
            theta, u = dominant_pair(near.space, deflation.tangent(solver), u, 1e-4, 4)
            if not theta:
                return
            value = shift - 1 / theta
            nearer = request.target + _TANGENT_SHARE * (value - request.target)
            if not abs(nearer - request.target) < self._farthest or request.key([nearer])[0] > self._bound(found):
                return
            yield Pair(value=value, vector=deflation.eigenvector(value, u), error=abs(value - shift))
        if self._bound(found) == np.inf:
            reason = "start values from the tangent keep leading elsewhere; use start='interpolant'"
            self.gaps.append(everywhere(request, reason, Status.GAVE_UP))


@decision
def _is_magnified(h: np.ndarray, distance: float) -> bool:
    return bool(abs(h[-1]) * distance > 1)


def hidden_neighbour(near: Neighbourhood, found: list[Pair], target: complex) -> Pair | None:
    """A start pair for a copy or a close neighbour of the last eigenvalue, which rough Ritz values merge.

    The solver has just been used next to that eigenvalue, so inverse iteration magnifies its whole cluster.
    """
    solver, value = near.solver, found[-1].value
    length = near.length(value)
    reach = _NEIGHBOURHOOD * min(length, abs(value - target) + 0.1 * length)
    if solver.shift is None or abs(solver.shift - value) > 0.1 * length:
        return None
    derivative = near.T.derivative(solver.shift, length)
    images = [solver.solve(derivative.apply(pair.vector)) for pair in found if abs(pair.value - value) <= 3 * reach]
    basis = TallBasis(near.space, len(images) + 1, np.result_type(*(image.dtype for image in images)), explicit=True)
    for image in images:
        basis.append(image)
    rank, x = basis.rank, near.random(41, len(found))
    for _ in range(3):
        basis.truncate(rank)
        h = basis.append(solver.solve(derivative.apply(x)))
        if basis.rank == rank:
            return None
        x = basis.columns[:, rank].copy()
    return Pair(value=value, vector=x, error=reach) if _is_magnified(h, reach + abs(solver.shift - value)) else None
