"""When a Krylov iteration tests, what it keeps at a restart, and when it is too slow to go on.

These take agreed numbers and use exact arithmetic, or are marked as decisions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.krylov.dense import Ritz
from gpunep.linear.costs import USUAL_COST

# The entries of a basis (512 MiB in real arithmetic) up to which restarts cost more than memory is worth.
_ROOMY = 2**26
# A cell's work grows with the square of its eigenvalues; beyond so many, two cells are cheaper than one.
_MOST_IN_A_CELL = 64
# One shift shows that the whole disc of the nearest ones holds no others, while several cells have to search the empty
# parts of it too. So up to so many nearest ones stay in one cell: if they lie along a line, and if they fill the plane,
# where cells would overlap far more.
_MOST_ON_A_LINE, _MOST_IN_THE_PLANE = 250, 1000
# `nev` is only an upper bound, so no steps are taken and no memory is planned for more eigenvalues before they show.
FORESEEN = 32
# A further cell costs a factorization, and a new iteration of about so many steps on the problems of NLEVP.
_STEPS_A_CELL = 60
# The steps over which the growth of the filter is judged. Residuals are erratic, and must be slow over four times
# as many too.
_PATIENCE = 10
# In units of the time that a step takes for an entry of T: a test takes so many for each entry of H, and so many
# more; and a step takes so many for any T. They were measured on gun and on a crystal of order 1024.
_TEST_COST, _LEAST_TEST_COST, _LEAST_STEP_COST = 30, 15_000, 8_000
# The digits that a step gains for a pending value or for the filter: as a rule, and at most.
_USUAL_SPEED, _FULL_SPEED = 0.5, 1.5
# Residuals stall and then plunge, so a forecast can be far too long. Beyond a few, the steps that are taken without a
# test may cost as much as so many tests.
_FEW_STEPS, _MOST_RISKED = 4, 16
# A residual this small may last for a few steps only: rounding then brings up a copy of the last eigenvalue.
_FLEETING = 1e-12


@dataclass(frozen=True, kw_only=True)
class Mark:
    """How far an iteration had come at one of its tests."""

    steps: int
    started: int  # the step at which the present start vector came in
    wanted: int
    pending: int
    shortfall: float  # the digits that residuals lack in all or, if none is pending, the filter where it is least
    goal: float = 1.0  # if only some eigenvalues are wanted, the largest residual that a pending one has to reach
    lag: float = 1.0  # what the slowest of the pending values lacks, over their mean
    gained: float = 0.0  # if none is pending, the digits by which the filter has grown there since its start


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """What a stopping test says of the Ritz values. The arrays are in their order."""

    ritz: Ritz
    wanted: np.ndarray
    converged: np.ndarray
    spurious: np.ndarray  # never to be locked, and not worth keeping once it has converged
    goals: np.ndarray  # for the residuals
    shortfall: float  # as in a Mark; the iteration ends when it is zero
    lag: float = 1.0  # as in a Mark
    gained: float = 0.0  # likewise
    abandon: bool = False  # whether it has to end in any case


def basis_size(wanted: int, width: int) -> int:
    """For vectors of this width. Restarts cost solves, so it is larger than usual while memory is no concern."""
    return max(2 * wanted, wanted + 15, min(2 * wanted + 40, _ROOMY // width))


def reserve(width: int) -> int:
    """The vectors to allocate at once for an unknown number of eigenvalues, since a basis is copied when it grows."""
    return min(2 * _MOST_IN_A_CELL, _ROOMY // width)


def steps_to_go(marks: list[Mark]) -> float:
    """At the speed since the last test; zero if that is not known."""
    then, now = marks[-2:] if len(marks) > 1 else marks * 2
    if then.steps == now.steps or bool(then.pending) != bool(now.pending):
        return 0.0
    gain = then.shortfall - now.shortfall
    return now.shortfall * (now.steps - then.steps) / gain if gain > 0 else math.inf


def in_pairs(steps: int, foreseen: float) -> int:
    """Where two steps cost less than twice one, an odd number is rounded up if the further step is all but certain."""
    return steps + 1 if steps % 2 and foreseen >= steps + 1.5 else steps


def steps_to_next_test(marks: list[Mark], size: int, entries: float, paired: bool = False) -> int:
    """The dearer a test is beside a step on so many entries, the more of the foreseen steps are taken without one."""
    mark = marks[-1]
    test = _TEST_COST * size * size + _LEAST_TEST_COST
    step = entries + _LEAST_STEP_COST
    speed = max(_USUAL_SPEED, mark.gained / max(1, mark.steps - mark.started))
    on_average = steps_to_go(marks) or mark.shortfall / max(1, mark.pending) / speed
    # While values are pending, more may turn up, and the basis is not to double unseen.
    foreseen = min(mark.lag * on_average, size if mark.pending else max(size, 2 * _PATIENCE))
    by_cost = int((foreseen + 1) * math.sqrt(test / (test + step)))
    by_cost = min(by_cost, max(_FEW_STEPS, int(_MOST_RISKED * test / step)))
    certain = int(mark.shortfall / (2 + max(1, mark.pending)) / _FULL_SPEED) + (mark.pending > 2)
    if mark.goal < _FLEETING:
        return max(1, min(_FEW_STEPS, certain))
    return in_pairs(max(1, min(_FEW_STEPS, certain), by_cost), foreseen * paired)


@decision
def _lie_along_a_line(ritz_values: np.ndarray) -> bool:
    """As seen from the shift."""
    return bool(abs(np.exp(2j * np.angle(ritz_values)).mean()) > 0.5)


def is_crowded(mark: Mark, state: Assessment, count: int | None) -> bool:
    if mark.wanted <= _MOST_IN_A_CELL or 4 * mark.pending <= mark.wanted:
        return False
    if count is None or mark.wanted > 2 * count or count > _MOST_IN_THE_PLANE:
        return True
    return count > _MOST_ON_A_LINE and _lie_along_a_line(state.ritz.values[state.wanted])


def _is_slow(then: Mark, now: Mark, allowed: int) -> bool:
    """Whether the rest would take more steps than are allowed, at the speed between two marks."""
    steps, finished = now.steps - then.steps, (now.wanted - now.pending) - (then.wanted - then.pending)
    if bool(then.pending) != bool(now.pending):  # the shortfalls are of different kinds
        return False
    slow = now.shortfall * steps > allowed * (then.shortfall - now.shortfall)
    return slow and (not now.pending or now.pending * steps > allowed * finished)


def is_stalled(marks: list[Mark], patience: int = 1, factorization: float = USUAL_COST, poles: int = 0) -> bool:
    """Whether the rest would cost more than leaving it to further cells, whose factorizations cost so many steps.

    The `poles` in the cell have to converge as the wanted values do.
    """
    now, span = marks[-1], _PATIENCE * patience
    if now.steps - now.started < 3 * span + 2 * (now.wanted + poles):
        return False  # convergence is superlinear, and its start says little
    # A new cell would have to converge the pending values too.
    allowed = int(_STEPS_A_CELL + factorization) * patience + 4 * now.pending
    earlier = [
        next((m for m in reversed(marks) if m.steps <= now.steps - k * span), None)
        for k in ((1, 4) if now.pending else (1,))
    ]
    # Values that come and go for ever are no progress either.
    endless = now.steps - marks[0].steps > 8 * allowed + 20 * now.wanted
    return endless or all(then is not None and _is_slow(then, now, allowed) for then in earlier)


@decision
def restart_plan(state: Assessment, locked: int, limit: int, close: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """What to keep, what to lock, and the Schur residual that locking allows.

    The wanted values are kept first, then the dominant ones, which would otherwise grow back. Before a fresh
    start, those that are not wanted are locked too if they are accurate enough to do no harm.
    """
    sizes = np.abs(state.ritz.values)
    tolerance = float((state.goals * sizes)[state.wanted].min(initial=state.goals.min()))
    harmless = close & (state.ritz.residuals * sizes <= 0.01 * tolerance)
    lock = state.converged & ~state.spurious & (state.wanted | harmless)
    active = np.arange(locked, len(sizes))
    dominance = np.where(state.spurious & state.converged, 0, sizes)
    order = active[np.lexsort((-dominance[active], ~state.wanted[active]))]
    room = limit - locked
    spare = max(0, room - int(state.wanted[active].sum()))
    keep = np.zeros(len(sizes), bool)
    keep[order[: max(1, min(room - (spare + 1) // 2, room - 2))]] = True
    return keep, lock & (keep | state.wanted), tolerance
