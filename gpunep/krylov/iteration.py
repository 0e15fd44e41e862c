"""Krylov–Schur on the shift-and-invert operators of a linearization, until a test that it is given is met."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from gpunep.backends import Array
from gpunep.backends.meter import count, phase
from gpunep.core.monitor import Monitor
from gpunep.krylov import policy, two_steps, whole
from gpunep.krylov.compact import CompactBasis
from gpunep.krylov.dense import Ritz
from gpunep.krylov.filter import Rational
from gpunep.krylov.full import BlockBasis
from gpunep.krylov.linearization import Linearization
from gpunep.krylov.policy import Assessment, Mark
from gpunep.krylov.schur import KrylovSchur
from gpunep.krylov.whole import WholeSpace

_STEPS_A_SHIFT = 4  # in rational Krylov
# The vectors that a fresh start has beside those that are locked, even if `ncv` leaves fewer.
_FRESH_ROOM = 6


class Ending(Enum):
    MET = auto()
    ABANDONED = auto()  # by the test, the callback `stop` or `max_iterations`
    SLOW = auto()
    CROWDED = auto()  # more values are wanted than the basis has room for


@dataclass(frozen=True, kw_only=True)
class Settings:
    count: int | None = None  # how many values will be wanted, if that is known
    ncv: int | None = None
    full_basis: bool = False
    max_projected: int | None = None
    purifications: int = 0  # of each start vector
    may_go_whole: bool = False  # whether a small operator may be taken as a dense matrix
    poles: int = 0  # of the interpolant, in the cell
    harmless: float = 0.0  # an error in H that would keep no Ritz value from its goal


@dataclass(frozen=True, kw_only=True)
class Invariant:
    """Orthonormal vectors, with the blocks `vectors` times coordinates[j], on which the operator is the triangle T."""

    vectors: Array
    coordinates: np.ndarray
    T: np.ndarray


@dataclass(frozen=True, kw_only=True)
class StartFilter:
    """The roots of the function are the Ritz values from `position` on, and then those that were discarded."""

    function: Rational
    position: int
    random_part: float


class Iteration:
    def __init__(self, operators: list[Linearization], settings: Settings, monitor: Monitor) -> None:
        self.operators = operators
        self.operator = operators[0]
        self.settings = settings
        self._monitor = monitor
        self._capacity = self._capacity_for(min(settings.count or 10, policy.FORESEEN))
        dtype = np.result_type(*(operator.dtype for operator in operators))
        space = self.operator.space
        self.basis: BlockBasis | CompactBasis
        if settings.full_basis:
            self.basis = BlockBasis(self.operator, self._capacity, dtype)
        else:
            known = settings.ncv or (settings.count or math.inf) <= policy.FORESEEN
            reserve = 0 if known else policy.reserve(space.size)
            self.basis = CompactBasis(self.operator, max(self._capacity, reserve), dtype)
        self.krylov = KrylovSchur(self.basis)
        matrix = self.operator.solver.matrix
        self._entries = max(space.size, matrix.band[2] if matrix.assembled else 0) / space.backend.speed
        self._whole: WholeSpace | None = None
        plain = len(operators) == 1 and not (settings.full_basis or self.operator.solver.inexact)
        # The error that two steps at once may leave in H, or zero if there are to be none.
        self.harmless = settings.harmless if plain and space.size >= two_steps.LEAST_ORDER else 0.0
        self.steps = 0
        self._started = 0

    @property
    def constrained(self) -> bool:
        """Whether the user keeps the basis small."""
        return bool(self.settings.ncv or self.settings.max_projected)

    @property
    def is_whole(self) -> bool:
        """Whether the Ritz values are all the eigenvalues of the operator."""
        return self._whole is not None

    def extract(self, coordinates: np.ndarray) -> list[Array]:
        """The eigenvectors with these coordinates. This ends the iteration."""
        return (self._whole or self.basis).extract(coordinates)

    def _goes_whole(self, saving: float) -> bool:
        """Take the operator as a dense matrix if that saves steps, unless the user has chosen the basis."""
        order = self.operator.space.size * self.operator.degree
        chosen = self.constrained or self.settings.full_basis or len(self.operators) > 1
        if chosen or not (self.settings.may_go_whole and whole.pays(order, saving)):
            return False
        count("whole_linearizations")
        with phase("dense"):
            self._whole = WholeSpace(self.operator, self.basis.dtype)
        self.krylov.H = self._whole.H
        self.krylov.errors = self.krylov.errors[:0, :0]
        self.krylov.locked = 0
        self.krylov.open = False
        return True

    def lock(self, known: Invariant) -> None:
        """Begin with an invariant subspace."""
        assert isinstance(self.basis, CompactBasis)
        self.basis.begin_with(known.vectors, known.coordinates)
        self.krylov.begin_with(known.T)
        self._make_room(len(known.T))

    def start(self, vector: Array, random_part: float = 1.0) -> bool:
        """Go on from this vector behind those that are locked. False if they already span everything."""
        self._started = self.steps
        if self.krylov.locked:
            self._capacity = max(self._capacity, self.krylov.locked + _FRESH_ROOM)
        started = self.krylov.start(vector, random_part)
        for _ in range(self.settings.purifications * started):
            self.krylov.purify()
        return started

    def close(self, state: Assessment) -> bool:
        """Lock what is wanted and drop the rest, ready for `start`. False if some Schur vectors still lag behind."""
        self._make_room(int(state.wanted.sum()) + self.krylov.locked // 2)
        return self._restart(state, close=True)

    def run(self, test: Callable[[], Assessment], steps: int, patience: int, lacking: float = 0.0) -> Ending:
        """Expand by so many steps, and then test, shrink and expand in turn. `is_stalled` bounds the steps.

        If all that is wanted may be locked already, the digits that the filter is `lacking` set the first steps.
        """
        krylov = self.krylov
        marks: list[Mark] = []
        if lacking:
            marks = [Mark(steps=self.steps, started=self._started, wanted=krylov.locked, pending=0, shortfall=lacking)]
            steps = policy.steps_to_next_test(marks, krylov.size, self._entries, bool(self.harmless))
        while True:
            self._expand(steps)
            state = test()
            if state.abandon or self._monitor.stopped:
                return Ending.ABANDONED
            if not state.shortfall:
                return Ending.MET
            pending = state.wanted & ~state.converged
            mark = Mark(
                steps=self.steps,
                started=self._started,
                wanted=int(state.wanted.sum()),
                pending=int(pending.sum()),
                goal=float(state.goals[pending].max()) if pending.any() and self.settings.count else 1.0,
                shortfall=state.shortfall,
                lag=state.lag,
                gained=state.gained,
            )
            marks.append(mark)
            crowded = policy.is_crowded(mark, state, self.settings.count)
            if not crowded:
                self._make_room(mark.wanted)
            full = krylov.size >= self._limit()
            if full and self._monitor.interruption():
                return Ending.ABANDONED
            crowded = full and (crowded or max(mark.wanted, krylov.locked) > self._capacity - 2)
            slow = not krylov.open or policy.is_stalled(marks, patience, self.operator.solver.cost, self.settings.poles)
            # The forecast is rough, so it is trusted only as far as the steps that have been taken.
            if self._goes_whole(math.inf if crowded or slow else min(self.steps, policy.steps_to_go(marks))):
                continue
            if crowded or slow:
                return Ending.CROWDED if crowded else Ending.SLOW
            if full:
                self._monitor.iterations += 1
                self._restart(state)
            steps = policy.steps_to_next_test(marks, krylov.size, self._entries, bool(self.harmless))

    def filter(self, ritz: Ritz) -> StartFilter:
        """Of the present start vector, as a function of λ."""
        own = self.krylov.filter
        function = own.function(ritz.values[own.position :], self.krylov.shift)
        origin = self.operators[0].shift
        unit = self.operator.interpolant.radius
        function = replace(function, roots=origin + unit * function.roots, poles=origin + unit * function.poles)
        return StartFilter(function=function, position=own.position, random_part=own.random_part)

    def _capacity_for(self, wanted: int) -> int:
        width = self.operator.space.size * (self.operator.degree if self.settings.full_basis else 1)
        return self.settings.ncv or policy.basis_size(wanted, width)

    def _make_room(self, wanted: int) -> None:
        if not self.settings.ncv:
            usual = self._capacity_for(wanted) * 4 // 5 + self.krylov.locked // 2
            self._capacity = max(self._capacity, usual, wanted + 4)

    def _limit(self) -> int:
        return min(self._capacity, self.krylov.locked + (self.settings.max_projected or self._capacity))

    def _expand(self, steps: int) -> None:
        krylov = self.krylov
        end = self.steps + steps
        while krylov.open and (left := min(end - self.steps, self._limit() - krylov.size)) > 0:
            if left > 1 and two_steps.is_safe(krylov, self.harmless):
                self.steps += two_steps.expand_twice(krylov, self.harmless)
                continue
            if len(self.operators) > 1 and self.steps and self.steps % _STEPS_A_SHIFT == 0:
                following = self.operators[(self.operators.index(self.operator) + 1) % len(self.operators)]
                step = (following.shift - self.operator.shift) / following.interpolant.radius
                self.krylov.change_shift(step if self.basis.dtype.kind == "c" else step.real)
                self.operator = self.basis.operator = following
            self.krylov.expand()
            self.steps += 1

    def _restart(self, state: Assessment, close: bool = False) -> bool:
        keep, lock, tolerance = policy.restart_plan(state, self.krylov.locked, self._limit(), close)
        return self.krylov.shrink(state.ritz, keep, lock, tolerance, close=close)
