"""What has become of each mode that was followed: its pair on the true T, or why there is none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunep.accuracy.first_order import Aids, measured
from gpunep.accuracy.merge import rank_of, uncertainties
from gpunep.accuracy.refinement import refined
from gpunep.continuation.corrector import Corrector, Followed
from gpunep.continuation.shapes import LEAST_OVERLAP
from gpunep.core.gaps import Gap, disc_gap, everywhere
from gpunep.core.job import Job
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Pair, overlapping, values_of
from gpunep.core.status import Status
from gpunep.distributed.space import narrow


def _settled(job: Job, near: Neighbourhood, followed: Followed | None) -> Pair | str:
    """By the rule for a pair. A string says why the mode is lost."""
    if followed is None:
        return "it has no finite eigenvalue here, or has run into a pole"
    (pair,) = measured(near, job.request, [followed.pair], Aids())
    overlap = followed.overlap
    if pair.doubtful and overlap >= LEAST_OVERLAP:
        found = [each for each in refined(near, job.request, [pair]) if each.passes and each.inside]
        if not found:
            return f"no eigenvalue near {narrow(pair.value):.6g} meets tol"
        cosines = [abs(near.space.inner(pair.vector, each.vector)) for each in found]
        pair = found[int(np.argmax(cosines))]
        overlap *= max(cosines)
    if overlap < LEAST_OVERLAP:
        return f"no eigenvector is like it, and the best has an overlap of {overlap:.2f}; take a smaller step"
    return pair if pair.inside else "it has run into a pole"


def _exceptional(job: Job, mode: int, value: complex, rival: complex, error: float) -> Gap:
    reason = (
        f"mode {mode} meets another at or near an exceptional point, so {narrow(value):.8g} and {narrow(rival):.8g} "
        "continue it equally well"
    )
    return disc_gap(job.request, value, 2 * abs(value - rival) + error, reason, Status.INCOMPLETE)


def followed_pairs(job: Job, near: Neighbourhood, old: dict[int, Pair]) -> tuple[dict[int, Pair], list[Gap]]:
    """The new pairs under the numbers of the old ones, in the neighbourhood's scaling. A gap tells of each trouble."""
    pairs: dict[int, Pair] = {}
    lost: dict[int, str] = {}
    gaps = []
    for mode, followed in zip(old, Corrector(job, near, list(old.values())).run(), strict=True):
        pair = _settled(job, near, followed)
        if isinstance(pair, str):
            lost[mode] = pair
            continue
        pairs[mode] = pair
        assert followed is not None
        if pair.defective or followed.rival is not None:
            rival = pair.value if followed.rival is None else followed.rival
            gaps.append(_exceptional(job, mode, pair.value, rival, pair.error))

    # Modes that have arrived at one eigenvalue need an eigenvector each, unless it is defective.
    modes = list(pairs)
    found = list(pairs.values())
    for group in overlapping(values_of(found), uncertainties(found)) if found else []:
        kept: list[Pair] = []
        for j in group:
            if found[j].defective or rank_of(near.space, [pair.vector for pair in [*kept, found[j]]]) > len(kept):
                kept.append(found[j])
            else:
                lost[modes[j]] = f"it has met mode {modes[group[0]]}, as at an exceptional point"
                del pairs[modes[j]]
    for mode, why in sorted(lost.items()):
        reason = f"mode {mode}, from {narrow(old[mode].value):.8g}, is lost: {why}"
        gaps.append(everywhere(job.request, reason, Status.GAVE_UP))
    return {mode: replace(pair, doubtful=False) for mode, pair in pairs.items()}, gaps
