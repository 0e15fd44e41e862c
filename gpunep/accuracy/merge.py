"""Join two lists of eigenpairs, each of which is free of repeats."""

from __future__ import annotations

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.core.gaps import Gap, disc_gap
from gpunep.core.pairs import Pair, components, errors_of, groups, values_of
from gpunep.core.request import Request
from gpunep.core.status import Status
from gpunep.distributed.space import Space

# A first-order estimate may be too small by this factor. Within it, only the eigenvectors can tell values apart.
ESTIMATE_FACTOR = 100
# Vectors are independent if their least singular value is above this; those of a Jordan block reach √ε.
_INDEPENDENT = 1e-2


@decision
def _rank(gram: np.ndarray) -> int:
    return int(np.count_nonzero(np.linalg.eigvalsh(gram) > _INDEPENDENT**2))


def rank_of(space: Space, vectors: list[Array]) -> int:
    """Of unit vectors."""
    block = space.stack(vectors)
    return _rank(space.inner(block, block))


def uncertainties(pairs: list[Pair]) -> np.ndarray:
    """Radii that are sure to hold the eigenvalues."""
    return np.array([pair.error * (1 if pair.counted else ESTIMATE_FACTOR) for pair in pairs], float)


@decision
def _within_reach(new: np.ndarray, new_radii: np.ndarray, old: np.ndarray, old_radii: np.ndarray) -> np.ndarray:
    return np.abs(new[:, None] - old) <= new_radii[:, None] + old_radii


def _merit(pairs: list[Pair]) -> tuple[int, int, int, float]:
    """Between lists of one length, pairs that pass on T go first, then counted errors, and then smaller ones.

    An estimate from a small cell may be far too small, since it has not seen the neighbours that make it sensitive.
    """
    counted = sum(pair.counted and not pair.defective for pair in pairs)
    return len(pairs), sum(pair.passes for pair in pairs), counted, -float(errors_of(pairs).sum())


def _better_sides(old: list[Pair], new: list[Pair], linked: list[list[int]]) -> tuple[list[Pair], list[Pair]]:
    """Each group from the list that has more of it, since only those are known to be distinct."""
    kept: tuple[list[Pair], list[Pair]] = [], []
    for group in linked:
        sides = [old[i] for i in group if i < len(old)], [new[i - len(old)] for i in group if i >= len(old)]
        better = int(_merit(sides[1]) > _merit(sides[0]))
        kept[better].extend(sides[better])
    return kept


def merged(space: Space, old: list[Pair], new: list[Pair]) -> list[Pair]:
    """Values are the same if they agree within their errors, or within their uncertainties and in their vectors."""
    if not old or not new:
        return old + new
    old, new = _better_sides(old, new, groups(old + new))
    close = _within_reach(values_of(new), uncertainties(new), values_of(old), uncertainties(old))
    same = np.eye(len(old) + len(new), dtype=bool)
    for i in np.flatnonzero(close.any(axis=1)):
        vectors = [old[j].vector for j in np.flatnonzero(close[i])]
        if rank_of(space, [*vectors, new[i].vector]) <= rank_of(space, vectors):
            same[len(old) + i, : len(old)] = close[i]
    old, new = _better_sides(old, new, components(same))
    return old + new


@decision
def blurred_over(sharp: list[Pair], pairs: list[Pair]) -> dict[int, list[int]]:
    """For the sharp eigenvalues that only the far larger errors of some pairs make copies of them: those pairs."""
    both = [*pairs, *sharp]
    found = {}
    for group in groups(both):
        own = [i for i in group if i < len(pairs)]
        for j in (j for j in group if j >= len(pairs) and own):
            reach = ESTIMATE_FACTOR * both[j].error
            if all(reach < min(pairs[i].error, abs(pairs[i].value - both[j].value)) for i in own):
                found[j - len(pairs)] = own
    return found


def swallowed(space: Space, dropped: list[Pair], kept: list[Pair]) -> list[Pair]:
    """The pairs that a merge has dropped though they may be no repeats, since the vectors of the others lack theirs."""
    lost = []
    for j, own in blurred_over(dropped, kept).items() if dropped else ():
        vectors = [kept[i].vector for i in own]
        if dropped[j].passes and rank_of(space, [*vectors, dropped[j].vector]) > rank_of(space, vectors):
            lost.append(dropped[j])
    return lost


@decision
def gap_round(request: Request, value: complex, error: float) -> Gap:
    """For an eigenvalue that a list may have lost to a far less accurate neighbour."""
    reason = f"the error of T keeps the eigenvalue near {value:.6g} from being told from its neighbours"
    return disc_gap(request, value, ESTIMATE_FACTOR * error, reason, Status.INCOMPLETE)
