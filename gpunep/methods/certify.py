"""From a method's candidates to pairs that keep the promises of a result."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunep.distributed.basis import orthonormalize
from gpunep.methods.measure import measure
from gpunep.methods.pairs import Pair, groups
from gpunep.methods.polish import polish
from gpunep.methods.request import Request
from gpunep.problems.shifted import ShiftedSolver


@dataclass
class Verdict:
    pairs: list[Pair]  # good, and in the region
    lost: list[complex]  # candidates that were no eigenvalues of T, or far from one
    failure: str = ""  # a cause that no other interpolant or shift would cure


def _separate_copies(request: Request, copies: list[Pair], solver: ShiftedSolver | None) -> list[Pair]:
    """Copies of a semisimple eigenvalue are still eigenpairs when they are made orthonormal."""
    space = request.space
    right = orthonormalize(space, [pair.vector for pair in copies])
    left = orthonormalize(space, [pair.left for pair in copies]) if all(p.left is not None for p in copies) else None
    if right.shape[1] == len(copies) and (left is None or left.shape[1] == len(copies)):
        overlap = space.inner(right, space.stack([pair.vector for pair in copies]))
        if request.comm.agree(np.linalg.svd(overlap, compute_uv=False)[-1] > 1e-2):
            separated = [replace(pair, vector=right[:, j], left=None) for j, pair in enumerate(copies)]
            for j, pair in enumerate(separated):
                pair.left = None if left is None else left[:, j]
                measure(request, pair, solver)
            if not any(pair.doubtful for pair in separated):
                return separated
    return [replace(pair, doubtful=True) for pair in copies]


def certify(
    request: Request, candidates: list[Pair], solver: ShiftedSolver | None = None, *, trusted: bool = True
) -> Verdict:
    """Measure each candidate, and polish those in doubt; all of them, if the method is not `trusted`."""
    if trusted:
        for pair in candidates:
            measure(request, pair, solver)
            # With no left vector the condition number is a guess, which is not enough for a verified list.
            guessed = pair.left is None and not pair.doubtful and not request.problem._at(pair.value).symmetric
            pair.doubtful |= request.refine or (guessed and request.verify and not request.solver.inexact)
        for group in groups(request, candidates):
            if len(group) > 1 and not any(candidates[i].doubtful for i in group):
                for i, pair in zip(
                    group, _separate_copies(request, [candidates[i] for i in group], solver), strict=True
                ):
                    candidates[i] = pair
    if not any(pair.doubtful for pair in candidates):
        return Verdict([pair for pair in candidates if pair.inside], [])

    lengths = np.array([request.length(pair.value) for pair in candidates])
    radii = np.clip(5 * np.array([pair.error for pair in candidates]), 5e-5 * lengths, 5e-3 * lengths)
    pairs: list[Pair] = []
    origins: list[int] = []
    lost: list[complex] = []
    for origin, group in enumerate(groups(request, candidates, radii)):
        cluster = found = [candidates[i] for i in group]
        if any(pair.doubtful for pair in cluster):
            found = polish(request, cluster, 0.1 * request.radius)
            moves = [min(abs(new.value - old.value) for old in cluster) - new.error for new in found]
            if len(found) < len(cluster) or request.comm.agree(max(moves) > 1e-2 * lengths[group[0]]):
                lost.append(cluster[0].value)
        pairs += found
        origins += [origin] * len(found)
    final: list[Pair] = []
    for group in groups(request, pairs):
        cluster = found = [pairs[i] for i in group]
        if len({origins[i] for i in group}) > 1:  # separate candidates have met
            found = polish(request, cluster, 0.1 * request.radius)
            if len(found) < len(cluster):
                lost.append(cluster[0].value)
        final += found
    failed = [pair for pair in final if pair.inside and not pair.passes]
    failure = ""
    if failed:
        failure = (
            f"the eigenvalue near {failed[0].value:.6g} does not meet tol = {request.tol:g}: "
            f"rounding leaves a backward error of {failed[0].backward_error:.1e}; raise tol"
            + (" or relax `convergence`" * (request.convergence != "backward"))
        )
    return Verdict([pair for pair in final if pair.inside and pair.passes], lost, failure)
