"""Eigenpairs on their way to a result: grouping, merging and ordering."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse.csgraph

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.job.request import Request

EPS = float(np.finfo(float).eps)
# Errors are first-order estimates, so two values are one if they are within this many of them.
_SAME = 5


@dataclass(frozen=True, kw_only=True)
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


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`failure` says why the method gave up, and `unverified` why the list may lack something."""

    pairs: list[Pair] = field(default_factory=list)
    failure: str = ""
    unverified: str = ""
    last_is_cut: bool = False  # whether nev leaves out copies of the last eigenvalue


def mirrored(pair: Pair) -> Pair:
    """The conjugate pair, which a real T has too."""
    left = None if pair.left is None else pair.left.conj()
    return replace(pair, value=pair.value.conjugate(), vector=pair.vector.conj(), left=left)


def values_of(pairs: list[Pair]) -> np.ndarray:
    return np.array([pair.value for pair in pairs], complex)


def errors_of(pairs: list[Pair]) -> np.ndarray:
    return np.array([pair.error for pair in pairs], float)


@decision
def overlapping(values: np.ndarray, radii: np.ndarray) -> list[list[int]]:
    """The indices of the discs, in groups that hang together."""
    touching = np.abs(values[:, None] - values) <= radii[:, None] + radii
    if np.count_nonzero(touching) <= len(values):
        return [[i] for i in range(len(values))]
    labels = scipy.sparse.csgraph.connected_components(touching, directed=False)[1]
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]


def groups(pairs: list[Pair]) -> list[list[int]]:
    """The pairs whose eigenvalues are the same within their own errors, by index."""
    return equal_values(values_of(pairs), errors_of(pairs))


def equal_values(values: np.ndarray, errors: np.ndarray) -> list[list[int]]:
    return overlapping(values, _SAME * errors) if len(values) else []


def merge(old: list[Pair], new: list[Pair]) -> list[Pair]:
    """Each eigenvalue from the list that has more copies of it, since only those are known independent.

    Between equals, pairs that pass on T go before smaller errors.
    """
    if not old or not new:
        return old + new
    pairs, merged = old + new, []
    for group in groups(pairs):
        sides = [[pairs[i] for i in group if (i < len(old)) == is_old] for is_old in (True, False)]
        merged += max(sides, key=lambda side: (len(side), sum(p.passes for p in side), -sum(p.error for p in side)))
    return merged


@decision
def ranking(request: Request, values: np.ndarray, errors: np.ndarray) -> list[int]:
    """The indices by key. Of keys that are equal within the errors the upper, then the left value is first."""
    keys, slack = request.key(values), request.key_error(values, 2 * errors)
    ties: list[list[int]] = []
    for i in np.argsort(keys, kind="stable").tolist():
        if ties and keys[i] - keys[last := ties[-1][-1]] <= slack[i] + slack[last] + 50 * EPS * abs(keys[i]):
            ties[-1].append(i)
        else:
            ties.append([i])
    order = []
    for tie in ties:
        heights, margins = values[tie].imag, 2 * errors[tie]
        above = (heights - heights[:, None] > margins + margins[:, None]).sum(axis=1)
        order += [tie[j] for j in np.lexsort((values[tie].real, above))]
    return order


def best_first(request: Request, pairs: list[Pair]) -> list[Pair]:
    return [pairs[i] for i in ranking(request, values_of(pairs), errors_of(pairs))]


@decision
def _last_key(request: Request, values: np.ndarray, errors: np.ndarray, count: int) -> tuple[float, float]:
    keys = request.key(values)
    last = np.argsort(keys)[count - 1 : count]
    return float(keys[last][0]), float(request.key_error(values[last], 2 * errors[last])[0])


def key_of_last(request: Request, pairs: list[Pair]) -> tuple[float, float]:
    """The key that a pair must beat to be among the nev best, and the error of that key."""
    if request.nev is None or len(pairs) < request.nev:
        return np.inf, 0.0
    return _last_key(request, values_of(pairs), errors_of(pairs), request.nev)
