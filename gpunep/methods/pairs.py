"""Eigenpairs on their way to a result: grouping, merging and ordering."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse.csgraph

from gpunep.backends import Array
from gpunep.methods.request import Request


@dataclass
class Pair:
    value: complex
    vector: Array
    error: float  # of the eigenvalue, absolute
    left: Array | None = None
    condition: float = 1.0  # as far as the method has seen it
    # The rest is known once the pair has been measured on the true T.
    backward_error: float = np.inf
    floor: float = 0.0  # the part of the error that rounding causes
    passes: bool = False  # the tests on its residuals
    doubtful: bool = True
    inside: bool = True
    on_boundary: bool = False
    defective: bool = False


@dataclass
class Outcome:
    """`failure` says why the method gave up, and `unverified` why the list may lack something."""

    pairs: list[Pair] = field(default_factory=list)
    failure: str = ""
    unverified: str = ""


def groups(request: Request, pairs: list[Pair], radii: np.ndarray | None = None) -> list[list[int]]:
    """The pairs whose discs overlap, by index. By default the discs are those of the errors."""
    if not pairs:
        return []
    values = np.array([pair.value for pair in pairs])
    if radii is None:
        radii = 5 * np.array([pair.error for pair in pairs]) + 1e-13 * request.scale(values)
    touching = np.abs(values[:, None] - values) <= radii[:, None] + radii
    if np.count_nonzero(touching) <= len(pairs):
        labels = np.arange(len(pairs))
    else:
        labels = scipy.sparse.csgraph.connected_components(touching, directed=False)[1]
    return request.comm.agree([np.flatnonzero(labels == label).tolist() for label in np.unique(labels)])


def merge(request: Request, old: list[Pair], new: list[Pair]) -> list[Pair]:
    """Each eigenvalue from the list that has more copies of it, since only those are known independent."""
    pairs, merged = old + new, []
    for group in groups(request, pairs):
        sides = [[pairs[i] for i in group if (i < len(old)) == is_old] for is_old in (True, False)]
        merged += max(sides, key=lambda side: (len(side), -sum(pair.error for pair in side)))
    return merged


def best_first(request: Request, pairs: list[Pair]) -> list[Pair]:
    """Sorted by the key. Keys that are equal within the errors put the upper, then the left one first."""
    keys = request.key([pair.value for pair in pairs])
    ties: list[list[int]] = []
    for i in np.argsort(keys, kind="stable").tolist():
        last = ties[-1][-1] if ties else i
        slack = 2 * (pairs[i].error + pairs[last].error) * isinstance(request.which, str) + 1e-14 * abs(keys[i])
        if ties and keys[i] - keys[last] <= slack:
            ties[-1].append(i)
        else:
            ties.append([i])

    def height(i: int, tie: list[int]) -> int:
        return sum(pairs[j].value.imag - pairs[i].value.imag > 2 * (pairs[i].error + pairs[j].error) for j in tie)

    return [pairs[i] for tie in ties for i in sorted(tie, key=lambda i: (height(i, tie), pairs[i].value.real))]  # noqa: B023


def key_of_last(request: Request, pairs: list[Pair]) -> float:
    """The key that a pair must beat to be among the nev best."""
    if request.nev is None or len(pairs) < request.nev:
        return np.inf
    return float(np.sort(request.key([pair.value for pair in pairs]))[request.nev - 1])
