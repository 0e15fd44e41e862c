"""Which eigenvalue of one result continues which of the last: by eigenvectors first, and then by distance.

At a crossing the copies are any basis of their eigenspace. So a branch carries on with the projection of its own
vector on that space, and comes out on the right side.
"""

from __future__ import annotations

import copy
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from gpunep.backends import Array
from gpunep.backends.agreement import agreeing, decision
from gpunep.core.pairs import equal_values
from gpunep.distributed.space import Space, narrow
from gpunep.results.result import Result, space_of

# An eigenvector that has turned by more than 60° belongs to another branch.
_LEAST_OVERLAP = 0.5
# Overlaps that differ by less tell nothing, as among the roots of a delay equation that share a mode.
_ALIKE = 0.05
# The cost of a move across all the eigenvalues, where that of an orthogonal vector is one.
_DISTANCE = 0.2
# A move that is this many times as long as predicted is a jump. Near a branch point of the path, the ratio is below 4.
_JUMP = 5.0
# A prediction has come true if it misses by less than this share of the last move.
_AS_PREDICTED = 0.3
_ABSENT = complex(np.nan, np.nan)


@dataclass(frozen=True, kw_only=True)
class _Tip:
    """The end of a branch so far."""

    column: int
    value: complex
    step: complex
    vector: Array


@decision
def links(last: np.ndarray, steps: np.ndarray, values: np.ndarray, overlaps: np.ndarray) -> list[tuple[int, int]]:
    """(branch, eigenvalue) for each branch that goes on. The root lets one long move cost less than many short ones."""
    moves = np.abs(last[:, None] - values)
    misses = np.minimum(np.abs((last + steps)[:, None] - values), 2 * moves)
    costs = 1 - overlaps**2 + _DISTANCE * np.sqrt(misses / (misses.max() or 1.0))
    # An eigenvalue that is where a branch was predicted to go is not given up for two links that are merely possible.
    costs -= misses < _AS_PREDICTED * np.abs(steps)[:, None]
    costs[overlaps < _LEAST_OVERLAP] = 1 + _DISTANCE
    found = [(b, j) for b, j in zip(*scipy.optimize.linear_sum_assignment(costs), strict=True)]
    found = [(int(b), int(j)) for b, j in found if overlaps[b, j] >= _LEAST_OVERLAP]

    def jumps_a_twin(b: int, j: int) -> bool:
        """Then one eigenvalue has left, and another with the same vector has entered elsewhere."""
        return any(
            overlaps[t, j] >= overlaps[b, j] - _ALIKE and misses[b, j] > max(1.5 * moves[t, j], 3 * moves[t, k]) > 0
            for t, k in found
            if t != b and moves[t, j] > 3 * moves[t, k]
        )

    return [(b, j) for b, j in found if not jumps_a_twin(b, j)]


@decision
def _projections(gram: np.ndarray, inner: np.ndarray, groups: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    """For each branch and eigenvalue, the length of the branch's vector in that eigenspace; and its coordinates."""
    overlaps, coordinates = np.zeros(inner.T.shape), np.zeros_like(inner)
    for group in groups:
        coordinates[group] = np.linalg.lstsq(gram[np.ix_(group, group)], inner[group], rcond=1e-8)[0]
        overlaps[:, group] = np.sqrt(np.abs((inner[group].conj() * coordinates[group]).sum(axis=0)))[:, None]
    return overlaps, coordinates


def _continued(tips: list[_Tip], result: Result, space: Space, comparable: bool) -> dict[int, tuple[_Tip, Array]]:
    """For each eigenvalue that continues a branch: its tip, and its new vector."""
    X, values = result.eigenvectors, result.eigenvalues
    groups = equal_values(values, result.error_estimates)
    overlaps, coordinates = np.ones((len(tips), len(values))), None
    if comparable:
        inner = space.inner(X, space.stack([tip.vector for tip in tips]))
        overlaps, coordinates = _projections(space.inner(X, X), inner, groups)
    continued = {}
    for b, j in links(np.array([t.value for t in tips]), np.array([t.step for t in tips]), values, overlaps):
        group, vector = next(group for group in groups if j in group), X[:, j]
        if len(group) > 1 and coordinates is not None:
            vector = space.normalized(
                space.combine(space.stack([X[:, i] for i in group]), narrow(coordinates[group, b]))
            )
        continued[j] = tips[b], vector
    return continued


def _cut_at_jumps(branches: np.ndarray, errors: np.ndarray, parameters: Sequence[Any]) -> np.ndarray:
    """A move is predicted by the branch's moves before and after it.

    One that is far longer joins an eigenvalue that has left the list to one that has entered it.
    """
    numeric = all(isinstance(parameter, numbers.Number) for parameter in parameters)
    steps = np.abs(np.diff(np.array(parameters, complex))) if numeric else np.ones(len(branches) - 1)
    moves = np.abs(np.diff(branches, axis=0))
    speeds = np.pad(moves / np.where(steps > 0, steps, np.nan)[:, None], ((1, 1), (0, 0)), constant_values=np.nan)
    columns = []
    for j, branch in enumerate(branches.T):
        column = branch.copy()
        for i in np.flatnonzero(np.isfinite(moves[:, j])):
            predicted = steps[i] * np.fmax(speeds[i, j], speeds[i + 2, j])
            if moves[i, j] > _JUMP * (predicted + errors[i] + errors[i + 1]):
                columns.append(np.where(np.arange(len(branch)) <= i, column, _ABSENT))
                column[: i + 1] = _ABSENT
        columns.append(column)
    columns.sort(key=lambda column: np.isfinite(column).argmax())
    return np.array(columns, complex).reshape(-1, len(branches)).T


def follow_branches(results: Sequence[Result], parameters: Sequence[Any]) -> np.ndarray:
    """A row for each result and a column for each branch, in order of appearance; NaN where one is absent."""
    rows: list[dict[int, complex]] = []
    tips: list[_Tip] = []
    count, layout = 0, None
    for result in map(copy.copy, results):  # vectors that are on the host return to the device only for the copy
        space = space_of(result)
        with space.backend.active(), agreeing(space.comm):
            continued = _continued(tips, result, space, space.layout == layout) if tips and len(result) else {}
        tips, layout = [], space.layout
        for j, value in enumerate(result.eigenvalues.tolist()):
            if j in continued:
                tip, vector = continued[j]
                tips.append(_Tip(column=tip.column, value=value, step=value - tip.value, vector=vector))
            else:
                tips.append(_Tip(column=count, value=value, step=0j, vector=result.eigenvectors[:, j]))
                count += 1
        rows.append({tip.column: tip.value for tip in tips})
    branches = np.array([[row.get(column, _ABSENT) for column in range(count)] for row in rows], complex)
    errors = np.array([result.error_estimates.max(initial=0) for result in results])
    return _cut_at_jumps(branches, errors, parameters)
