"""Eigenpairs on their way to a result: grouping and ordering."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse.csgraph

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.core.gaps import Gap
from gpunep.core.request import Request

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
    perturbation: float = 0.0  # how far rounding errors in the method may have moved the eigenvalue
    ritz_residual: float = 0.0  # the error without the condition number, if a solve with T has checked the vector
    # The rest is known once the pair has been measured on the true T.
    measured: tuple[object, complex] | None = None  # that T without its scales, and the value at which it was
    length: float = 0.0  # over which T is smooth there
    backward_error: float = np.inf
    floor: float = 0.0  # the part of the error that rounding causes
    passes: bool = False  # the tests on its residuals
    sound: bool = False  # whether it fails, if at all, only because more is asked of it than rounding allows
    doubtful: bool = True
    counted: bool = False  # whether its error is the radius of a circle that was counted, and no mere estimate
    inside: bool = True
    on_boundary: bool = False
    defective: bool = False

    def changed(self, **fields: Any) -> Pair:
        """As `dataclasses.replace`, which takes as long as the check of a small pair."""
        other = object.__new__(Pair)
        vars(other).update(vars(self), **fields)
        return other


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a method has found, and all of the request that it cannot vouch for."""

    pairs: list[Pair]
    gaps: list[Gap]


def mirrored(pair: Pair) -> Pair:
    """The conjugate pair, which a real T has too."""
    left = None if pair.left is None else pair.left.conj()
    return replace(pair, value=pair.value.conjugate(), vector=pair.vector.conj(), left=left, measured=None)


def values_of(pairs: list[Pair]) -> np.ndarray:
    return np.array([pair.value for pair in pairs], complex)


def errors_of(pairs: list[Pair]) -> np.ndarray:
    return np.array([pair.error for pair in pairs], float)


@decision
def overlapping(values: np.ndarray, radii: np.ndarray) -> list[list[int]]:
    """The indices of the discs, in groups that hang together."""
    return components((np.abs(values[:, None] - values) <= radii[:, None] + radii) | np.eye(len(values), dtype=bool))


def components(touching: np.ndarray) -> list[list[int]]:
    """The connected components of a relation in which everything touches itself."""
    if np.count_nonzero(touching) <= len(touching):
        return [[i] for i in range(len(touching))]
    labels = scipy.sparse.csgraph.connected_components(touching, directed=False)[1]
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]


def groups(pairs: list[Pair]) -> list[list[int]]:
    """The pairs whose eigenvalues are the same within their own errors, by index."""
    return equal_values(values_of(pairs), errors_of(pairs))


def equal_values(values: np.ndarray, errors: np.ndarray) -> list[list[int]]:
    return overlapping(values, _SAME * errors) if len(values) else []


@decision
def ranking(request: Request, values: np.ndarray, errors: np.ndarray) -> list[int]:
    """The indices by the worst key that each error allows, so that an uncertain value displaces no certain one.

    The mean of a multiple eigenvalue is far more certain than its error says, and goes by its own key.
    Of keys that are equal within the tolerance or the smaller error, the upper and then the left value is first.
    """
    keys = request.key(values)
    slack = request.key_error(values, 2 * errors)
    tolerated = request.key_error(values, 2 * request.tol * np.abs(values))

    simple = np.count_nonzero(values[:, None] == values, axis=1) == 1
    ranked = np.argsort(keys + slack * simple, kind="stable")
    before, after = ranked[:-1], ranked[1:]
    widest = 2 * (slack + tolerated)
    allowed = np.minimum(slack[before] + slack[after], np.minimum(widest[before], widest[after]))
    rounding = 4 * EPS * np.abs(keys)
    tied = np.abs(keys[after] - keys[before]) <= allowed + rounding[after]
    ties: list[list[int]] = []
    for i, joins in zip(ranked.tolist(), [False, *tied.tolist()], strict=False):
        # A chain of close keys is no tie, once its ends can be told apart.
        if joins and keys[i] - keys[ties[-1][0]] <= slack[i] + slack[ties[-1][0]] + rounding[i]:
            ties[-1].append(i)
        else:
            ties.append([i])
    order = []
    heights = values.imag.tolist()
    margins = (2 * errors).tolist()
    for tie in ties:
        if len(tie) == 1:
            order += tie
            continue
        above = {i: sum(heights[j] - heights[i] > margins[i] + margins[j] for j in tie) for i in tie}
        order += sorted(tie, key=lambda i: (above[i], values[i].real))
    return order


def best_first(request: Request, pairs: list[Pair]) -> list[Pair]:
    return [pairs[i] for i in ranking(request, values_of(pairs), errors_of(pairs))]


@decision
def _best_key_of_last(request: Request, values: np.ndarray, errors: np.ndarray) -> float:
    last = ranking(request, values, errors)[: request.nev][-1:]
    return float((request.key(values[last]) - request.key_error(values[last], 2 * errors[last]))[0])


def key_to_beat(request: Request, pairs: list[Pair]) -> float:
    """Only an eigenvalue with a key below this is surely better than the last of the nev best."""
    if request.nev is None or len(pairs) < request.nev:
        return np.inf
    return _best_key_of_last(request, values_of(pairs), errors_of(pairs))


def key_of_last(request: Request, pairs: list[Pair]) -> float:
    """The key of the last of the nev best."""
    if request.nev is None or len(pairs) < request.nev:
        return np.inf
    return float(np.sort(request.key(values_of(pairs)))[request.nev - 1])
