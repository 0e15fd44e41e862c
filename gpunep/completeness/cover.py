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
from gpunep.completeness.covering import Holes, uncovered, with_holes
from gpunep.completeness.selection import Choice, Selection, perturbation_bounds
from gpunep.completeness.unresolved import slow_parts
from gpunep.completeness.wanted import Tiles, WantedSet
from gpunep.core.monitor import Monitor
from gpunep.core.pairs import EPS, Pair
from gpunep.core.reasons import Reason
from gpunep.core.tasks import Part
from gpunep.krylov.filter import Rational
from gpunep.krylov.iteration import Ending, Invariant, Iteration
from gpunep.krylov.policy import Assessment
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


@dataclass(frozen=True, kw_only=True)
class Standard:
    digits: float  # an eigenvalue is missed with a chance of about 10^−digits
    multiplicities: bool  # whether the holes round eigenvalues have to be covered
    dominance: float = np.inf  # the most by which the operator may exceed the least wanted of its eigenvalues


@dataclass(frozen=True, kw_only=True)
class Status(Assessment):
    choice: Choice
    holes: Holes  # that only a further start vector can cover
    discarded_at_poles: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    reach: float  # the distance from the shift within which values are wanted


@dataclass(frozen=True, kw_only=True)
class Coverage:
    """Unless there is a `failure` or an interruption, the set is covered up to the choice's bound but for the parts."""

    status: Status
    pairs: list[Pair] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    failure: Reason | None = None
    interrupted: bool = False
    steps: int = 0
    at_poles: Holes  # the values that were taken for poles, at the end or before a restart, with their errors


class Cover:
    """One run of the rule. `random` gives a random vector for each tuple of labels."""

    _status: Status  # at the last test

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
        self._selection = selection
        self._standard = standard
        self._monitor = monitor
        self._random = random
        self._parts = list(deferred)
        self._deferrals = 0
        self._starts = 0
        # What the earlier start vectors have left: these holes, in a set that is otherwise covered up to this key.
        self._owed = Holes(np.zeros(0, complex), np.zeros(0))
        self._covered = -np.inf
        self._at_poles = self._owed
        self._exhausted = False  # whether the locked vectors span all that a start vector can reach
        # A random vector overlaps an eigenvector by about the reciprocal of the root of their length.
        self._typical = 0.5 * np.log10(iteration.operator.space.size)
        self._needed = self._typical + standard.digits
        # A basis that the user keeps small is slow in any cell, and shifts that were given are to be used.
        patient = iteration.constrained or len(iteration.operators) > 1 or selection.noise > _NO_CLOSER
        self._patience = 4 if patient else 1

    def run(self, known: Invariant | None = None, guess: Array | None = None, found_before: int = 0) -> Coverage:
        """It begins with an invariant subspace that is known, or else from the user's guess."""
        iteration = self._iteration
        self._found_before = found_before
        self._begin(known, guess)
        steps = (self._selection.count or 4) + 2
        lacking = 0.0 if known is None else self._needed
        lockings = 0
        failure = None
        # Each round covers the set, finds a further eigenvalue, or uses up one of the deferrals or lockings.
        while failure is None:
            ending = iteration.run(self._test, steps, self._patience, lacking)
            lacking = 0.0
            if ending is Ending.ABANDONED:
                failure = Reason.ROUNDING if self._status.abandon else None
                break
            if ending is not Ending.MET:
                failure = self._defer(Reason.SLOW if ending is Ending.SLOW else Reason.CROWDED)
                steps = 0
                continue
            if not len(self._status.holes) or self._short_run_covers_holes():
                break
            lockings = 0 if self._start_afresh() else lockings + 1
            failure = Reason.ROUNDING if lockings > _MOST_LOCKINGS else None
            steps = 2
        if failure is not None and not self._status.abandon:
            self._status = self._examine()
        interrupted = self._monitor.stopped or (ending is Ending.ABANDONED and failure is None)
        return Coverage(
            status=self._status,
            pairs=self._extract(),
            parts=self._parts,
            failure=None if interrupted else failure,
            interrupted=interrupted,
            steps=iteration.steps,
            at_poles=self._with_spurious(self._status.choice.spurious),
        )

    def _begin(self, known: Invariant | None, guess: Array | None) -> None:
        iteration = self._iteration
        space = iteration.operator.space
        self._monitor.iterations += 1
        if known is not None:
            iteration.lock(known)
        if known is not None or guess is None:
            self._exhausted = not iteration.start(self._random(0))
            return
        if guess.dtype.kind == "c" and iteration.basis.dtype.kind == "f":
            guess = guess.real + guess.imag
        iteration.start(space.normalized(guess) + _RANDOM_PART * space.normalized(self._random(0)), _RANDOM_PART)

    def _start_afresh(self) -> bool:
        """Lock what has been found and go on from a new vector. False if some of it cannot be locked yet."""
        status = self._status
        if not self._iteration.close(status):
            return False
        self._starts += 1
        log.debug("a fresh start vector has to cover %d holes", len(status.holes))
        self._owed = status.holes
        self._covered = status.choice.bound
        self._exhausted = not self._iteration.start(self._random(self._starts))
        return True

    def _short_run_covers_holes(self) -> bool:
        """The short run needs a basis that it can borrow, and room beyond what the user may have set."""
        iteration = self._iteration
        if iteration.settings.full_basis or iteration.constrained:
            return False
        status = self._status
        unit = iteration.operator.interpolant.radius
        watch = Watch(
            points=(status.holes.centers - iteration.operators[0].shift) / unit,
            radii=status.holes.radii / unit,
            digits=self._standard.digits,
            typical=self._typical,
        )
        start = partial(self._random, 1, iteration.steps)
        return confirms_multiplicities(iteration.krylov, status.ritz, status.choice.found, watch, start)

    def _defer(self, reason: Reason) -> Reason | None:
        """Leave the slow parts to smaller cells, and go on with the rest. Returns the reason if that cannot be."""
        with phase("dense"):
            parts = self._parts_to_defer(reason) if self._deferrals < _MOST_DEFERRALS else []
        if parts:
            log.debug("%d windows are deferred, because %s", len(parts), reason.value)
            self._deferrals += 1
            self._parts += parts
            within = replace(self._selection.within, deferred=tuple(part.window for part in self._parts))
            self._selection = replace(self._selection, within=within)
            return None
        return reason

    @decision
    def _parts_to_defer(self, reason: Reason) -> list[Part]:
        status = self._status
        function = self._filter(status)[0]
        # A value that has not converged gets no hole, so that the place round it counts as not covered.
        pending = (
            np.abs(function.roots[:, None] - status.choice.values[status.choice.pending]) <= function.holes[:, None]
        )
        function = replace(function, holes=function.holes * ~pending.any(axis=1))
        wanted, tiles = self._duty(status.choice)
        weak = uncovered(function, wanted, tiles, self._needed, everywhere=True)[1]

        def are_covered(points: np.ndarray) -> bool:
            radii = np.zeros(len(points))
            lacking = function.on_discs(points, radii)[0] < self._needed
            if status.choice.bound <= self._covered:
                lacking &= self._owed.hold(points)
            return not (lacking & wanted.meets(points, radii)[0]).any()

        return slow_parts(wanted, status.choice, weak, are_covered, reason)

    def _duty(self, choice: Choice) -> tuple[WantedSet, Tiles]:
        """The wanted set, and tiles over the part of it for which the present start vector answers."""
        wanted = replace(self._selection.within, bound=choice.bound)
        return wanted, self._owed.tiles(wanted.cell.flat) if choice.bound <= self._covered else wanted.tiles()

    def _filter(self, status: Status) -> tuple[Rational, Holes, np.ndarray]:
        """Of the present start vector, as a function of λ."""
        iteration = self._iteration
        krylov = iteration.krylov
        position = krylov.filter.position
        function = krylov.filter.function(status.ritz.values[position:], krylov.shift)
        origin = iteration.operators[0].shift
        unit = iteration.operator.interpolant.radius
        function = replace(function, roots=origin + unit * function.roots, poles=origin + unit * function.poles)
        # If there are fewer eigenvalues than were asked for, their multiplicities are needed in any case.
        too_few = self._selection.count is not None and status.choice.bound == np.inf
        multiplicities = self._standard.multiplicities or too_few
        function, holes, at_poles = with_holes(
            function, position, self._selection, status.choice, iteration.operator.shift, multiplicities
        )
        if status.choice.bound <= self._covered:
            holes = holes[(np.abs(holes.centers[:, None] - self._owed.centers) <= 2 * self._owed.radii).any(axis=1)]
        return function, holes, at_poles

    @decision
    def _examine(self) -> Status:
        operator = self._iteration.operator
        krylov = self._iteration.krylov
        ritz = krylov.ritz()
        unit = operator.interpolant.radius
        size = float(np.linalg.norm(krylov.H, axis=0).max(initial=0))
        choice = self._selection.choose(ritz, operator.eigenvalues(ritz.values), operator.shift, EPS * size / unit)
        within = self._selection.within
        reach = within.cell.radius + abs(within.cell.center - operator.shift)
        if (focus := within.request.focus) is not None:
            reach = min(reach, choice.bound + abs(focus - operator.shift))

        # The shift is ill-conditioned if the operator dwarfs its least wanted eigenvalue, or rounding does.
        pending = choice.pending
        telling = self._selection.count is None or (ritz.residuals[choice.wanted] <= _TELLING).all()
        dwarfed = telling and size * reach > self._standard.dominance * unit
        moved = perturbation_bounds(ritz, np.full(len(ritz.values), EPS * size)).max(initial=0)
        perturbed = self._standard.dominance < np.inf and not pending.any() and moved * reach > _PERTURBED * unit
        lacking = np.log10(ritz.residuals[pending] / choice.goals[pending]).clip(1e-3, 16)
        status = Status(
            ritz=ritz,
            wanted=choice.wanted,
            converged=choice.converged,
            spurious=choice.spurious,
            goals=choice.goals,
            shortfall=float(lacking.sum()),
            lag=float(lacking.max() / lacking.mean()) if len(lacking) else 1.0,
            abandon=bool(dwarfed or perturbed),
            choice=choice,
            holes=self._owed[np.zeros(0, int)],
            reach=reach,
        )
        if pending.any() or status.abandon or self._exhausted or self._iteration.is_whole:
            return status
        function, holes, at_poles = self._filter(status)
        shortfall = uncovered(function, *self._duty(choice), self._needed)[0]
        gained = self._needed - shortfall - np.log10(krylov.filter.random_part)
        return replace(status, shortfall=shortfall, gained=gained, holes=holes, discarded_at_poles=at_poles)

    def _with_spurious(self, chosen: np.ndarray) -> Holes:
        choice = self._status.choice
        discarded = self._status.discarded_at_poles
        values = np.r_[self._at_poles.centers, choice.values[chosen], discarded]
        return Holes(values, np.r_[self._at_poles.radii, choice.errors[chosen], np.zeros(len(discarded))])

    def _test(self) -> Status:
        with phase("dense"):
            self._status = self._examine()
        choice = self._status.choice
        self._at_poles = self._with_spurious(choice.spurious & choice.converged)
        order = np.flatnonzero(choice.wanted)[np.argsort(choice.keys[choice.wanted], kind="stable")]
        found = self._found_before + int(choice.found.sum())
        self._monitor.report(found, choice.values[order], self._status.ritz.residuals[order])
        return self._status

    def _extract(self) -> list[Pair]:
        choice = self._status.choice
        ritz = self._status.ritz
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
