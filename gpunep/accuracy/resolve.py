"""The rule for a pair: from a method's candidates to eigenvalues, each with its multiplicity and a radius.

A candidate that first order settles is kept as it is. The others are refined and counted, cluster by cluster.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gpunep.accuracy.along_cut import refined_in_region
from gpunep.accuracy.first_order import Aids, measured
from gpunep.accuracy.merge import blurred_over, gap_round, merged, rank_of, uncertainties
from gpunep.accuracy.refinement import room_around
from gpunep.accuracy.residuals import noise_and_change, placed
from gpunep.backends.agreement import decision
from gpunep.backends.meter import log
from gpunep.core.gaps import Gap
from gpunep.core.monitor import Monitor
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Pair, errors_of, groups, overlapping, values_of
from gpunep.core.poles import gap_at_pole, reach_of_rounding
from gpunep.core.request import Request
from gpunep.distributed.basis import orthonormalize
from gpunep.linear.costs import USUAL_COST
from gpunep.regions.extent import nearest_in

# Candidates in doubt are counted together within their errors, but within no less and no more than this, in lengths.
_NEAREST, _FARTHEST = 5e-5, 5e-3
# An error of 1e-5 in T spreads a triple eigenvalue so far.
_FARTHEST_IN_NOISE = 0.02
# A candidate that has to move farther, in the room around it, was no approximation of its eigenvalue.
_ASTRAY = 1e-2
# More candidates in doubt than this, within this share of the radius, are cheaper to find anew at their own scale.
_CROWD, _CROWD_WIDTH = 4, 0.02
# But only if T changes across them by so many times its noise.
_ABOVE_NOISE = 1e3
# After so many have been lost, the approximation is wrong and the others are not worth a factorization each.
_MOST_LOST = 4
# A refinement takes so many solves besides its factorization.
_SOLVES_A_REFINEMENT = 5


@dataclass(frozen=True, kw_only=True)
class Verdict:
    pairs: list[Pair]  # eigenpairs in the region; those that rounding keeps from `tol` do not pass
    lost: list[complex] = field(default_factory=list)  # candidates that were no eigenvalues of T, or far from one
    crowds: list[np.ndarray] = field(default_factory=list)  # of candidates that need a closer look
    gaps: list[Gap] = field(default_factory=list)  # round roots that rounding cannot tell from a pole or a cut
    beyond_cuts: list[Pair] = field(default_factory=list)  # eigenpairs of another branch of T


def _orthonormal(near: Neighbourhood, members: list[Pair]) -> list[Pair] | None:
    sided = all(pair.left is not None for pair in members)
    right = orthonormalize(near.space, [pair.vector for pair in members])
    left = orthonormalize(near.space, [pair.left for pair in members]) if sided else right
    if min(left.shape[1], right.shape[1]) < len(members):
        return None
    return [replace(pair, vector=right[:, j], left=left[:, j] if sided else None) for j, pair in enumerate(members)]


def _to_first_order(near: Neighbourhood, request: Request, candidates: list[Pair], aids: Aids) -> list[Pair]:
    """Candidates whose uncertainties overlap are distinct only if their vectors are independent.

    Those of one semisimple eigenvalue must also remain eigenpairs when they are made orthonormal.
    """
    pairs = measured(near, request, candidates, aids)
    for group in overlapping(values_of(pairs), uncertainties(pairs)):
        if len(group) > 1 and rank_of(near.space, [pairs[i].vector for i in group]) < len(group):
            for i in group:
                pairs[i] = replace(pairs[i], doubtful=True)
    for group in groups(pairs):
        if len(group) > 1:
            # The estimates are the method's again, and not those that include rounding.
            members = [replace(pairs[i], error=candidates[i].error) for i in group]
            apart = None if any(pair.doubtful for pair in members) else _orthonormal(near, members)
            apart = None if apart is None else measured(near, request, apart, aids)
            if apart is None or any(pair.doubtful for pair in apart):
                apart = [replace(pairs[i], doubtful=True) for i in group]
            for i, pair in zip(group, apart, strict=True):
                pairs[i] = pair
    return pairs


def left_vectors_pay(pairs: list[Pair], cost: int, factorization: float = USUAL_COST) -> bool:
    """Whether a run for left vectors is cheaper than refining the isolated pairs whose error alone is in doubt."""
    alone = [pairs[group[0]] for group in groups(pairs) if len(group) == 1]
    in_doubt = sum(pair.doubtful and pair.passes and pair.left is None for pair in alone)
    return (factorization + _SOLVES_A_REFINEMENT) * in_doubt > cost


@decision
def crowds(values: np.ndarray, floors: np.ndarray, radius: float) -> list[tuple[list[int], complex, float]]:
    """Groups of many values that are close together, and farther apart than rounding explains, with their discs."""
    found = []
    for group in overlapping(values, np.full(len(values), _CROWD_WIDTH * radius / 2)):
        center = complex(values[group].mean())
        extent = float(np.abs(values[group] - center).max())
        if len(group) > _CROWD and 30 * floors[group].max() < extent < 2 * _CROWD_WIDTH * radius:
            found.append((group, center, extent))
    return found


def _crowds_above_noise(near: Neighbourhood, doubtful: list[Pair]) -> list[list[Pair]]:
    floors = np.array([pair.floor * (pair.condition if pair.left is None else 1) for pair in doubtful])
    found = []
    for group, center, extent in crowds(values_of(doubtful), floors, near.radius):
        noise, change = noise_and_change(near.T, doubtful[group[0]].vector, center, extent)
        if not change or _ABOVE_NOISE * noise < change or near.clearance(center) < 2 * extent:
            found.append([doubtful[i] for i in group])
    return found


def _radii(near: Neighbourhood, pairs: list[Pair], inexact: bool) -> np.ndarray:
    lengths = np.array([near.length(pair.value) for pair in pairs])
    least = [max(_NEAREST * near.length(pair.value), pair.perturbation) * pair.doubtful for pair in pairs]
    return np.minimum(
        np.maximum(10 * errors_of(pairs), least), (_FARTHEST_IN_NOISE if inexact else _FARTHEST) * lengths
    )


@decision
def _settled_before(value: complex, error: float, radius: float, known: np.ndarray, errors: np.ndarray) -> int | None:
    """The one known eigenvalue that a lone candidate stands for. The cell holds it, so some candidate has to."""
    near = np.flatnonzero(np.abs(known - value) <= radius + 10 * errors)
    return int(near[0]) if len(near) == 1 and abs(known[near[0]] - value) <= 10 * (error + errors[near[0]]) else None


def _recalled(near: Neighbourhood, candidate: Pair, radius: float, known: Sequence[Pair]) -> list[Pair]:
    known = list(known)
    index = _settled_before(candidate.value, candidate.error, radius, values_of(known), errors_of(known))
    if index is None or known[index].doubtful or not known[index].passes:
        return []
    return near.adopt([known[index]], replace(near, T=near.T.original))


def _counted(
    near: Neighbourhood, request: Request, monitor: Monitor, candidates: list[Pair], aids: Aids
) -> tuple[list[Pair], list[complex]]:
    """The eigenpairs, and the candidates that were lost. Once `stop` has ended the solve, nothing is factorized."""
    known = aids.known
    radii = _radii(near, candidates, bool(aids.noise))
    clusters = overlapping(values_of(candidates), radii)
    rooms = room_around(values_of(candidates), clusters, near.radius)
    pairs: list[Pair] = []
    lost: list[complex] = []
    settled: list[Pair] = []
    for group, room in zip(clusters, rooms, strict=True):
        cluster = [candidates[i] for i in group]
        if not (request.refine or any(pair.doubtful for pair in cluster)) or monitor.ask_stop():
            settled += [pair for pair in cluster if not pair.doubtful]
            continue
        found = _recalled(near, cluster[0], radii[group[0]], known) if len(cluster) == 1 and known else []
        if not found and len(lost) < _MOST_LOST:
            found = refined_in_region(replace(near, radius=room), request, cluster)
        log.debug("%d candidates near %s are counted as %d eigenvalues", len(cluster), cluster[0].value, len(found))
        moves = [min(abs(new.value - old.value) - old.error for old in cluster) - new.error for new in found]
        if len(found) < len(cluster) or max(moves) > _ASTRAY * room:
            lost.append(cluster[0].value)
        pairs = merged(near.space, pairs, found)
    pairs = merged(near.space, pairs, settled)
    if len(pairs) < len(candidates) and not lost and not monitor.stopped:
        # Two candidates have led to one eigenvalue, so one of those that have no eigenvalue beside them was spurious.
        gaps = [min(abs(old.value - new.value) for new in pairs) for old in candidates]
        lost.append(candidates[int(np.argmax(gaps))].value)
    return pairs, lost


def _with_floors(pairs: list[Pair], candidates: list[Pair]) -> list[Pair]:
    """The error of an inexact T is smooth on a small circle, so no count sees it. The nearest candidate has it."""
    floors = [min(candidates, key=lambda old: abs(old.value - pair.value)).floor for pair in pairs]  # noqa: B023
    return [
        replace(pair, error=max(pair.error, floor), floor=max(pair.floor, floor))
        for pair, floor in zip(pairs, floors, strict=True)
    ]


@decision
def _taken_for_poles(near: Neighbourhood, request: Request, pairs: list[Pair]) -> list[Gap]:
    """The discs that hold these eigenvalues, as far as they were left out for being within rounding of a pole."""
    values = values_of(pairs)
    reaches = reach_of_rounding(values, np.array([pair.floor for pair in pairs]))
    nearest = near.poles[np.abs(values[:, None] - near.poles).argmin(axis=1)]
    wanted = np.abs(values - nearest) <= reaches
    if request.region is not None:
        wanted &= np.abs(nearest_in(request.region, values) - values) <= reaches
    return [gap_at_pole(request, complex(nearest[j]), 2 * float(reaches[j])) for j in np.flatnonzero(wanted)]


def resolve(
    near: Neighbourhood,
    request: Request,
    monitor: Monitor,
    candidates: list[Pair],
    aids: Aids | None = None,
    *,
    zoom: bool = False,
) -> Verdict:
    """Without `aids`, the method's estimates are not trusted and every candidate is counted.

    With `zoom`, crowds of candidates in doubt are left to the caller.
    """
    pairs = candidates
    if aids is not None:
        pairs = _to_first_order(near, request, candidates, aids)
        unsure = any(pair.doubtful for pair in pairs) and not request.refine
        if unsure and aids.with_left is not None and left_vectors_pay(pairs, aids.cost_of_left, near.solver.cost):
            both = zip(candidates, pairs, strict=True)
            checked = [replace(old, ritz_residual=new.error / new.condition) for old, new in both]
            pairs = _to_first_order(near, request, aids.with_left(checked), aids)
    doubtful = [pair for pair in pairs if pair.doubtful]
    deferred = _crowds_above_noise(near, doubtful) if zoom and len(doubtful) > _CROWD else []
    taken = {id(pair) for crowd in deferred for pair in crowd}
    pairs = [pair for pair in pairs if id(pair) not in taken]
    lost: list[complex] = []
    gaps: list[Gap] = []
    if pairs and (request.refine or len(taken) < len(doubtful)):
        in_doubt = pairs
        pairs, lost = _counted(near, request, monitor, pairs, aids or Aids())
        if aids is not None and aids.noise and pairs:
            pairs = placed(near, request, _with_floors(pairs, in_doubt))
            # The error of T may move an ill-conditioned eigenvalue onto a known one, and the list then keeps only one.
            known = list(aids.known)
            gaps = [gap_round(request, known[j].value, known[j].error) for j in blurred_over(known, pairs)]
    left_out = [pair for pair in pairs if not pair.inside]
    return Verdict(
        pairs=[pair for pair in pairs if pair.inside],
        lost=lost,
        crowds=list(map(values_of, deferred)),
        gaps=gaps + (_taken_for_poles(near, request, left_out) if left_out and len(near.poles) else []),
    )
