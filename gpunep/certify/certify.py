"""From a method's candidates to pairs that keep the promises of a result."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.certify.measure import Aids, measured
from gpunep.certify.polish import polish, room_around, without_repeats
from gpunep.certify.residuals import placed_at_edge
from gpunep.distributed.basis import orthonormalize
from gpunep.job.job import Job
from gpunep.job.pairs import Pair, errors_of, groups, overlapping, values_of

# Vectors are independent if their least singular value is above this; those of a Jordan block reach √ε.
_INDEPENDENT = 1e-2
# Candidates in doubt are polished together within their errors, but within no less and no more than this, in lengths.
_NEAREST, _FARTHEST = 5e-5, 5e-3
# A candidate that has to move farther, in the room around it, was no approximation of its eigenvalue.
_ASTRAY = 1e-2
# More candidates in doubt than this, within this share of the radius, are cheaper to find anew at their own scale.
_CLOUD, _CLOUD_WIDTH = 4, 0.02
# After so many have been lost, the approximation is wrong and the others are not worth a factorization each.
_MOST_LOST = 4
# The cost of one polish in solves, rounded up: PARDISO factorizes gun and delay 500² in the time of 10 to 20.
_SOLVES_A_POLISH = 25


@dataclass(frozen=True, kw_only=True)
class Verdict:
    pairs: list[Pair]  # eigenpairs in the region; those that rounding keeps from `tol` do not pass
    lost: list[complex] = field(default_factory=list)  # candidates that were no eigenvalues of T, or far from one
    clouds: list[np.ndarray] = field(default_factory=list)  # of candidates that need a closer look


@decision
def _are_independent(overlap: np.ndarray) -> bool:
    return bool(overlap.shape[0] == overlap.shape[1] and np.linalg.svd(overlap, compute_uv=False)[-1] > _INDEPENDENT)


def _orthonormal_copies(job: Job, copies: list[Pair]) -> list[Pair] | None:
    space, sided = job.space, all(pair.left is not None for pair in copies)
    right = orthonormalize(space, [pair.vector for pair in copies])
    left = orthonormalize(space, [pair.left for pair in copies]) if sided else right
    if left.shape[1] < len(copies) or not _are_independent(space.inner(right, space.stack([p.vector for p in copies]))):
        return None
    return [replace(pair, vector=right[:, j], left=left[:, j] if sided else None) for j, pair in enumerate(copies)]


def _with_copies_apart(job: Job, candidates: list[Pair], aids: Aids) -> list[Pair]:
    """Measure the candidates. Copies of a semisimple eigenvalue are still eigenpairs when made orthonormal."""
    pairs = measured(job, candidates, aids)
    for group in groups(pairs):
        if len(group) > 1:
            # The estimates are the method's again, and not those that include rounding.
            copies = [replace(pairs[i], error=candidates[i].error) for i in group]
            apart = None if any(pair.doubtful for pair in copies) else _orthonormal_copies(job, copies)
            apart = None if apart is None else measured(job, apart, aids)
            if apart is None or any(pair.doubtful for pair in apart):
                apart = [replace(pairs[i], doubtful=True) for i in group]
            for i, pair in zip(group, apart, strict=True):
                pairs[i] = pair
    return pairs


def left_vectors_pay(pairs: list[Pair], cost: int) -> bool:
    """They may clear a pair of which only the error is in doubt, unless it is one of a cluster."""
    alone = [pairs[group[0]] for group in groups(pairs) if len(group) == 1]
    return _SOLVES_A_POLISH * sum(p.doubtful and p.passes and p.left is None for p in alone) > cost


def _measured_with_aids(job: Job, candidates: list[Pair], aids: Aids) -> list[Pair]:
    pairs = _with_copies_apart(job, candidates, aids)
    unsure = any(pair.doubtful for pair in pairs) and not job.request.refine
    if unsure and aids.with_left is not None and left_vectors_pay(pairs, aids.cost_of_left):
        return _with_copies_apart(job, aids.with_left(candidates), aids)
    return pairs


@decision
def clouds(values: np.ndarray, floors: np.ndarray, radius: float) -> list[list[int]]:
    """Groups of many values that are close together for the radius, and farther apart than rounding explains."""
    found = []
    for group in overlapping(values, np.full(len(values), _CLOUD_WIDTH * radius / 2)):
        extent = np.abs(values[group] - values[group].mean()).max()
        if len(group) > _CLOUD and 30 * np.median(floors[group]) < extent < 2 * _CLOUD_WIDTH * radius:
            found.append(group)
    return found


def _clusters(job: Job, pairs: list[Pair]) -> list[list[int]]:
    lengths = np.array([job.length(pair.value) for pair in pairs])
    least = _NEAREST * lengths * [pair.doubtful for pair in pairs]
    return overlapping(values_of(pairs), np.clip(10 * errors_of(pairs), least, _FARTHEST * lengths))


def _polished(job: Job, candidates: list[Pair]) -> tuple[list[Pair], list[complex]]:
    clusters = _clusters(job, candidates)
    lists: list[list[Pair]] = []
    lost: list[complex] = []
    for group, room in zip(clusters, room_around(values_of(candidates), clusters, job.radius), strict=True):
        cluster = found = [candidates[i] for i in group]
        if any(pair.doubtful for pair in cluster):
            hopeless = len(lost) >= _MOST_LOST
            found = [] if hopeless else polish(replace(job, radius=room), cluster)
            moves = [min(abs(new.value - old.value) - old.error for old in cluster) - new.error for new in found]
            if len(found) < len(cluster) or max(moves) > _ASTRAY * room:
                lost.append(cluster[0].value)
        lists.append(found)
    pairs = without_repeats(lists)
    kept = {id(pair) for pair in pairs}
    return pairs, lost + [pair.value for found in lists for pair in found if id(pair) not in kept]


def certify(
    job: Job, candidates: list[Pair], aids: Aids | None = None, *, zoom: bool = False, widest: float = 0.0
) -> Verdict:
    """Measure each candidate and polish those in doubt; without `aids`, the method is not trusted and all are.

    With `zoom`, clouds of candidates in doubt are left to the caller. Where rounding blurs eigenvalues over
    much of the job's radius, they are polished in a larger one, up to `widest`.
    """
    if aids is not None:
        candidates = _measured_with_aids(job, candidates, aids)
    left_over: list[np.ndarray] = []
    doubtful = [pair for pair in candidates if pair.doubtful]
    if zoom and doubtful:
        floors = np.array([pair.floor * (pair.condition if pair.left is None else 1) for pair in doubtful])
        found = clouds(values_of(doubtful), floors, job.radius)
        left_over, taken = [values_of(doubtful)[group] for group in found], {id(doubtful[i]) for g in found for i in g}
        candidates = [pair for pair in candidates if id(pair) not in taken]
    blur = max((pair.floor for pair in doubtful), default=0.0)
    job = replace(job, radius=max(job.radius, min(widest, blur / _NEAREST)))
    if job.request.refine:
        candidates = [replace(pair, doubtful=True) for pair in candidates]
    pairs, lost = _polished(job, candidates) if any(pair.doubtful for pair in candidates) else (candidates, [])
    return Verdict(pairs=[pair for pair in placed_at_edge(job, pairs) if pair.inside], lost=lost, clouds=left_over)
