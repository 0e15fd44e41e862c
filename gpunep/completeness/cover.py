"""The rule for a list: iterate until the wanted set is covered, or return the parts of it that are not.

The set is covered when every Ritz value in it has converged, and every other point of it lies where the filter of some
start vector has the digits that are needed. The first start vector answers for the whole set but its holes, and each
further one for the holes of the one before.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import log, phase
from gpunep.completeness.covering import NO_HOLES, Holes, uncovered, with_holes
from gpunep.completeness.selection import DEFECTIVE, HOLE, Choice, Selection, perturbation_bounds
from gpunep.completeness.unresolved import marching, round_core, slow_parts
from gpunep.completeness.wanted import Tiles, WantedSet
from gpunep.core.monitor import Monitor
from gpunep.core.pairs import EPS, Pair
from gpunep.core.reasons import Reason
from gpunep.core.tasks import Part
from gpunep.krylov.filter import Rational
from gpunep.krylov.iteration import Ending, Invariant, Iteration, StartFilter
from gpunep.krylov.policy import FORESEEN, Assessment
from gpunep.krylov.second_start import Watch, confirms_multiplicities

# The random part of a start vector from the user, which keeps every eigenvector within reach.
_RANDOM_PART = 1e-2
# The residual from which a Ritz value tells the scale of what is wanted.
_TELLING = 1e-2
# The share of the least wanted eigenvalue of the operator by which rounding may move any of them.
_PERTURBED = 0.2
# So often, one iteration may defer windows to smaller cells.
_MOST_DEFERRALS = 3
# Above this relative error in a solve, T may be singular all over a smaller cell, so the iteration goes on longer.
_NO_CLOSER = 1e-6
# Attempts in a row to lock what has converged, whose Schur vectors may lag behind its eigenvectors.
_MOST_LOCKINGS = 30
# After so many, the ill-conditioned values that hold them up are left to a smaller cell, if there can be one.
_USUAL_LOCKINGS = 5


@dataclass(frozen=True, kw_only=True)
class Standard:
    digits: float  # an eigenvalue is missed with a chance of about 10^−digits
    multiplicities: bool  # whether the holes round eigenvalues have to be covered
    last_too: bool = False  # whether to look for copies of the last eigenvalue, which derivatives must know of
    dominance: float = np.inf  # the most by which the operator may exceed the least wanted of its eigenvalues


@dataclass(frozen=True, kw_only=True)
class State(Assessment):
    choice: Choice
    holes: Holes  # that only a further start vector can cover
    discarded_at_poles: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    reach: float  # the distance from the shift within which values are wanted


@dataclass(frozen=True, kw_only=True)
class Coverage:
    """Unless there is a `failure` or an interruption, the set is covered up to the choice's bound but for the parts."""

    state: State
    pairs: list[Pair] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    failure: Reason | None = None
    interrupted: bool = False
    steps: int = 0
    at_poles: Holes  # the values that were taken for poles, at the end or before a restart, with their errors


@dataclass(frozen=True, kw_only=True)
class Duty:
    """What one start vector answers for: the holes that those before it have left, and all keys beyond `covered`."""

    number: int = 0
    owed: Holes = NO_HOLES
    covered: float = -np.inf
    exhausted: bool = False  # whether the locked vectors span all that a start vector can reach

    def is_only_holes(self, choice: Choice) -> bool:
        return choice.bound <= self.covered

    def tiles(self, wanted: WantedSet) -> Tiles:
        return self.owed.tiles(wanted.cell.flat) if wanted.bound <= self.covered else wanted.tiles()

    def own(self, holes: Holes, choice: Choice) -> Holes:
        """Those of the holes that lie in its part of the set."""
        if not self.is_only_holes(choice):
            return holes
        return holes[(np.abs(holes.centers[:, None] - self.owed.centers) <= 2 * self.owed.radii).any(axis=1)]


@decision
def _differ(values: np.ndarray, others: np.ndarray) -> bool:
    return len(values) != len(others) or abs(values.sum() - others.sum()) > HOLE**2 * np.abs(values).max(initial=0)


class Cover:
    """One run of the rule. `random` gives a random vector for each tuple of labels.

    Three things change on the way, each in one place: the `Duty` with a new start vector, the deferred parts in
    `_defer`, and the `State` with its history of values at poles and of pending ones in `_test`.
    """

    _state: State  # at the last test

    def __init__(
        self,
        iteration: Iteration,
        selection: Selection,
        standard: Standard,
        monitor: Monitor,
        random: Callable[..., Array],
        deferred: Sequence[Part] = (),
    ) -> None:
        self._iteration = iteration
        self._given = selection
        self._standard = standard
        self._monitor = monitor
        self._random = random
        self._parts = list(deferred)
        self._deferrals = 0
        self._duty = Duty()
        self._at_poles = NO_HOLES
        self._pending: list[tuple[int, Holes]] = []  # at each test, with the steps so far
        # A random vector overlaps an eigenvector by about the reciprocal of the root of their length.
        self._typical = 0.5 * np.log10(iteration.operator.space.size)
        self._needed = self._typical + standard.digits
        # A basis that the user keeps small is slow in any cell, and shifts that were given are to be used.
        patient = iteration.constrained or len(iteration.operators) > 1 or selection.noise > _NO_CLOSER
        self._patience = 4 if patient else 1

    @property
    def _selection(self) -> Selection:
        """The selection without the parts that have been deferred."""
        return self._given.without(self._parts)

    def run(self, known: Invariant | None = None, guess: Array | None = None, found_before: int = 0) -> Coverage:
        """It begins with an invariant subspace that is known, or else from the user's guess."""
        iteration = self._iteration
        self._found_before = found_before
        self._begin(known, guess)
        steps = min(self._selection.count or 4, FORESEEN) + 2
        lacking = 0.0 if known is None else self._needed
        lockings = 0
        looked_at = np.zeros(0, complex)
        failure = None
        # Each round covers the set, finds a further eigenvalue, or uses up one of the deferrals or lockings.
        while failure is None:
            ending = iteration.run(self._test, steps, self._patience, lacking)
            lacking = 0.0
            if ending is Ending.ABANDONED:
                failure = Reason.ROUNDING if self._state.abandon else None
                break
            if ending is not Ending.MET:
                failure = self._defer(Reason.SLOW if ending is Ending.SLOW else Reason.CROWDED)
                steps = 0
                continue
            # A look that has failed would fail again, unless the iteration has found more in between.
            found = self._state.choice.values[self._state.choice.found]
            news = not lockings or _differ(found, looked_at)
            looked_at = found
            if not len(self._state.holes) or (news and self._short_run_covers(self._state.holes)):
                break
            if lockings == _USUAL_LOCKINGS and self._defer(Reason.CLUSTER) is None:
                lockings = steps = 0
                continue
            lockings = 0 if self._start_afresh() else lockings + 1
            failure = Reason.ROUNDING if lockings > _MOST_LOCKINGS else None
            steps = 2
        if failure is not None and not self._state.abandon:
            self._state = self._examine()
        interrupted = self._monitor.stopped or (ending is Ending.ABANDONED and failure is None)
        if self._standard.last_too and failure is None and not interrupted:
            self._look_at_last()
        return Coverage(
            state=self._state,
            pairs=self._extract(),
            parts=self._parts,
            failure=None if interrupted else failure,
            interrupted=interrupted,
            steps=iteration.steps,
            at_poles=self._with_spurious(self._state.choice.spurious),
        )

    def _begin(self, known: Invariant | None, guess: Array | None) -> None:
        iteration = self._iteration
        space = iteration.operator.space
        self._monitor.iterations += 1
        if known is not None:
            iteration.lock(known)
        if known is not None or guess is None:
            self._duty = Duty(exhausted=not iteration.start(self._random(0)))
            return
        if guess.dtype.kind == "c" and iteration.basis.dtype.kind == "f":
            guess = guess.real + guess.imag
        iteration.start(space.normalized(guess) + _RANDOM_PART * space.normalized(self._random(0)), _RANDOM_PART)

    def _start_afresh(self) -> bool:
        """Lock what has been found and go on from a new vector. False if some of it cannot be locked yet."""
        state = self._state
        if not self._iteration.close(state):
            return False
        number = self._duty.number + 1
        log.debug("a fresh start vector has to cover %d holes", len(state.holes))
        started = self._iteration.start(self._random(number))
        self._duty = Duty(number=number, owed=state.holes, covered=state.choice.bound, exhausted=not started)
        return True

    def _short_run_covers(self, holes: Holes) -> bool:
        """The short run needs a basis that it can borrow, and room beyond what the user may have set."""
        iteration = self._iteration
        if iteration.settings.full_basis or iteration.constrained:
            return False
        state = self._state
        unit = iteration.operator.interpolant.radius
        watch = Watch(
            points=(holes.centers - iteration.operators[0].shift) / unit,
            radii=holes.radii / unit,
            digits=self._standard.digits,
            typical=self._typical,
            paired=bool(iteration.harmless),
        )
        start = partial(self._random, 1, iteration.steps)
        return confirms_multiplicities(iteration.krylov, state.ritz, state.choice.found, watch, start)

    def _look_at_last(self) -> None:
        """The list needs no further copy of it, so one that is seen is not sought."""
        choice = self._state.choice
        holes = Holes(choice.values, HOLE * choice.distances)[choice.found & ~choice.decisive]
        if len(holes) and (self._iteration.is_whole or self._short_run_covers(holes)):
            self._monitor.counted_in_full += zip(holes.centers.tolist(), (holes.radii / 2).tolist(), strict=True)

    def _defer(self, reason: Reason) -> Reason | None:
        """Leave the slow parts to smaller cells, and go on with the rest. Returns the reason if that cannot be."""
        with phase("dense"):
            parts = self._parts_to_defer(reason) if self._deferrals < _MOST_DEFERRALS else []
        if parts:
            log.debug("%d windows are deferred, because %s", len(parts), reason.value)
            self._deferrals += 1
            self._parts += parts
            return None
        return reason

    @decision
    def _parts_to_defer(self, reason: Reason) -> list[Part]:
        state = self._state
        function = self._with_holes(self._iteration.filter(state.ritz), state.choice)[0]
        if reason is Reason.CLUSTER:
            # Rounding spreads a tight cluster into a ring of values with tiny residuals, which never settle.
            ring = state.ritz.conditions > DEFECTIVE
            ring[: self._iteration.krylov.locked] = False
            state = replace(state, choice=replace(state.choice, converged=state.choice.converged & ~ring))
        # A value that has not converged gets no hole, so that the place round it counts as not covered.
        pending = np.abs(function.roots[:, None] - state.choice.values[state.choice.pending]) <= function.holes[:, None]
        function = replace(function, holes=function.holes * ~pending.any(axis=1))
        wanted = replace(self._selection.within, bound=state.choice.bound)
        weak = uncovered(function, wanted, self._duty.tiles(wanted), self._needed, everywhere=True)[1]

        def are_covered(points: np.ndarray) -> bool:
            radii = np.zeros(len(points))
            lacking = function.on_discs(points, radii)[0] < self._needed
            if self._duty.is_only_holes(state.choice):
                lacking &= self._duty.owed.hold(points)
            return not (lacking & wanted.meets(points, radii)[0]).any()

        if reason is Reason.SLOW:
            weak = np.r_[weak, self._wanderers(wanted)]
        parts = slow_parts(wanted, state.choice, weak, are_covered, reason)
        if reason is not Reason.CROWDED:
            return parts
        shift = self._iteration.operator.shift
        parts = parts or round_core(wanted, state.choice, shift, are_covered)
        return [marching(wanted, state.choice, part) for part in parts]

    def _wanderers(self, wanted: WantedSet) -> np.ndarray:
        """Where values were pending of late, and have not converged. Restarts would bring them there again."""
        converged = self._state.choice.values[self._state.choice.converged]
        points = [np.zeros(0, complex)]
        for steps, discs in self._pending:
            if 2 * steps > self._iteration.steps:
                settled = (np.abs(discs.centers[:, None] - converged) <= discs.radii[:, None]).any(axis=1)
                points.append(discs.centers[~settled])
        inside = wanted.cell.nearest(np.concatenate(points))
        return inside[~wanted.is_deferred(inside)]

    def _with_holes(self, start: StartFilter, choice: Choice) -> tuple[Rational, Holes, np.ndarray]:
        """The filter with its holes, those that the next start vector has to cover, and its roots at poles."""
        selection = self._selection
        # If there are fewer eigenvalues than were asked for, their multiplicities are needed in any case.
        multiplicities = self._standard.multiplicities or (selection.count is not None and choice.bound == np.inf)
        shift = self._iteration.operator.shift
        function, holes, at_poles = with_holes(start.function, start.position, selection, choice, shift, multiplicities)
        return function, self._duty.own(holes, choice), at_poles

    @decision
    def _examine(self) -> State:
        operator = self._iteration.operator
        krylov = self._iteration.krylov
        ritz = krylov.ritz()
        unit = operator.interpolant.radius
        size = float(np.linalg.norm(krylov.H, axis=0).max(initial=0))
        rounding = EPS * size * krylov.roundings
        choice = self._selection.choose(ritz, operator.eigenvalues(ritz.values), operator.shift, rounding / unit)
        within = self._selection.within
        reach = within.cell.radius + abs(within.cell.center - operator.shift)
        if (focus := within.request.focus) is not None:
            reach = min(reach, choice.bound + abs(focus - operator.shift))
        if any(part.reason is Reason.CROWDED for part in self._parts):  # only a box round the shift may be left
            reach = min(reach, within.reach_from(operator.shift))

        # The shift is ill-conditioned if the operator dwarfs its least wanted eigenvalue, or rounding does.
        pending = choice.pending
        telling = self._selection.count is None or (ritz.residuals[choice.wanted] <= _TELLING).all()
        dwarfed = telling and size * reach > self._standard.dominance * unit
        moved = perturbation_bounds(ritz, np.full(len(ritz.values), rounding)).max(initial=0)
        perturbed = self._standard.dominance < np.inf and not pending.any() and moved * reach > _PERTURBED * unit
        lacking = np.log10(ritz.residuals[pending] / choice.goals[pending]).clip(1e-3, 16)
        state = State(
            ritz=ritz,
            wanted=choice.wanted,
            converged=choice.converged,
            spurious=choice.spurious,
            goals=choice.goals,
            shortfall=float(lacking.sum()),
            lag=float(lacking.max() / lacking.mean()) if len(lacking) else 1.0,
            abandon=bool(dwarfed or perturbed),
            choice=choice,
            holes=NO_HOLES,
            reach=reach,
        )
        if pending.any() or state.abandon or self._duty.exhausted or self._iteration.is_whole:
            return state
        start = self._iteration.filter(ritz)
        function, holes, at_poles = self._with_holes(start, choice)
        wanted = replace(within, bound=choice.bound)
        shortfall = uncovered(function, wanted, self._duty.tiles(wanted), self._needed)[0]
        gained = self._needed - shortfall - np.log10(start.random_part)
        return replace(state, shortfall=shortfall, gained=gained, holes=holes, discarded_at_poles=at_poles)

    def _with_spurious(self, chosen: np.ndarray) -> Holes:
        choice = self._state.choice
        discarded = self._state.discarded_at_poles
        values = np.r_[self._at_poles.centers, choice.values[chosen], discarded]
        return Holes(values, np.r_[self._at_poles.radii, choice.errors[chosen], np.zeros(len(discarded))])

    def _test(self) -> State:
        with phase("dense"):
            self._state = self._examine()
        choice = self._state.choice
        self._at_poles = self._with_spurious(choice.spurious & choice.converged)
        self._pending.append((self._iteration.steps, Holes(choice.values, 3 * choice.errors)[choice.pending]))
        order = np.flatnonzero(choice.wanted)[np.argsort(choice.keys[choice.wanted], kind="stable")]
        found = self._found_before + int(choice.found.sum())
        self._monitor.report(found, choice.values[order], self._state.ritz.residuals[order])
        return self._state

    def _extract(self) -> list[Pair]:
        choice = self._state.choice
        ritz = self._state.ritz
        chosen = np.flatnonzero(choice.found)
        vectors = self._iteration.extract(ritz.vectors[:, chosen]) if len(chosen) else []
        return [
            Pair(
                value=complex(choice.values[i]),
                vector=x,
                error=float(choice.errors[i]),
                condition=float(ritz.conditions[i]),
                perturbation=float(choice.perturbations[i]),
            )
            for i, x in zip(chosen, vectors, strict=True)
        ]
