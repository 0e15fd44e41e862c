"""Run Krylov–Schur on a linearization until a cell's wanted values have converged and none is missing."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.job.job import Job
from gpunep.job.pairs import EPS, Pair
from gpunep.krylov import policy
from gpunep.krylov.compact import CompactBasis
from gpunep.krylov.copies import Watch, sees_no_copy
from gpunep.krylov.dense import Ritz
from gpunep.krylov.evidence import Evidence
from gpunep.krylov.full import BlockBasis
from gpunep.krylov.linearization import Linearization
from gpunep.krylov.policy import Mark
from gpunep.krylov.schur import KrylovSchur
from gpunep.krylov.selection import Choice, Selection
from gpunep.regions.window import Window

STALL = "the iteration is slow"

_STEPS_A_SHIFT = 4  # in rational Krylov
# The random part of a start vector from the user, which keeps every eigenvector within reach.
_RANDOM_PART = 1e-2
# The residual from which a Ritz value tells the scale of what is wanted.
_TELLING = 1e-2
# The share of the least wanted eigenvalue of the operator by which rounding may move any of them.
_BLURRED = 0.2
# A window is worth handing on if its radius is at most this share of the cell's, and so often in one iteration.
_SMALLER, _MOST_HANDOVERS = 0.75, 3
# With this relative error in a solve, T may be singular to rounding all over a smaller cell, so this one persists.
_NO_CLOSER = 1e-6
# Attempts to lock what has converged, whose Schur vectors may lag behind its eigenvectors.
_MOST_LOCKINGS = 30
# The vectors that a fresh start has beside those that are locked, even if `ncv` leaves fewer.
_FRESH_ROOM = 6


@dataclass(frozen=True, kw_only=True)
class Settings:
    full_basis: bool = False
    max_projected: int | None = None
    purifications: int = 0  # of each start vector
    digits: float = 3.0  # of evidence that nothing was missed
    dominance: float = np.inf  # the most by which the operator may exceed the least wanted of its eigenvalues


@dataclass(frozen=True, kw_only=True)
class Invariant:
    """Orthonormal vectors, with the blocks `vectors` times coordinates[j], on which the operator is the triangle T."""

    vectors: Array
    coordinates: np.ndarray
    T: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Status:
    ritz: Ritz
    choice: Choice
    mark: Mark
    watch: Watch | None  # where only a fresh start vector can show that nothing is missing
    reach: float  # the distance from the shift within which values are wanted
    dominance: float
    blurred: bool  # whether rounding could carry a Ritz value across much of that distance

    @property
    def settled(self) -> bool:
        return self.mark.shortfall == 0


@dataclass(frozen=True, kw_only=True)
class Findings:
    """With `spoiled`, the shift is so near some eigenvalues that rounding spoils the others."""

    status: Status
    pairs: list[Pair] = field(default_factory=list)
    windows: list[tuple[Window, np.ndarray]] = field(default_factory=list)  # handed on, with their trouble
    unserved: str = ""
    spoiled: bool = False


class Iteration:
    def __init__(
        self, job: Job, operators: list[Linearization], selection: Selection, settings: Settings, found: int
    ) -> None:
        self.job, self.operators, self.selection, self.settings = job, operators, selection, settings
        self.operator, self._found_before = operators[0], found
        self.capacity = self._capacity(selection.count or 10)
        dtype = np.result_type(*(operator.dtype for operator in operators))
        self.basis = (BlockBasis if settings.full_basis else CompactBasis)(self.operator, self.capacity, dtype)
        self.krylov = KrylovSchur(self.basis)
        matrix = self.operator.solver.matrix
        self._entries = max(job.T.n, matrix.band[2] if matrix.assembled else 0)
        self._windows: list[tuple[Window, np.ndarray]] = []
        self._steps = self._started = self._handovers = self._looks = 0
        self._unserved, self._stubborn = "", False

    def run(self, known: Invariant | None = None) -> Findings:
        """One start vector finds one copy of each eigenvalue, so it starts afresh until nothing is new."""
        krylov, lockings = self.krylov, 0
        if known is not None:
            self._lock(known)
        guess = self.job.guess() if known is None else None
        self._start(self._first_vector(guess), 1.0 if guess is None else _RANDOM_PART)
        self.job.log.iterations += 1
        status = self._converge(min(self.selection.count or 4, self._limit()) + 2)
        while status.settled and not (self.job.log.stopped or self._spoiled(status)) and self._may_lack_copies(status):
            self._make_room(status.mark.wanted + krylov.locked // 2)
            if self._restart(status, close=True):
                lockings, self._started = 0, self._steps
                self.capacity = max(self.capacity, krylov.locked + _FRESH_ROOM)
                if not self._start(self.job.start_vector(len(krylov.witnesses))):
                    status = self._examine()
                    break
            elif (lockings := lockings + 1) > _MOST_LOCKINGS:
                self._unserved, status = "its eigenvalues are too ill-conditioned to be locked", self._examine()
                break
            status = self._converge(2)
        if self._spoiled(status):
            return Findings(status=status, spoiled=True)
        if not (status.settled or self.job.interruption()):
            self._unserved = self._unserved or "rounding keeps the iteration from settling"
        return Findings(status=status, pairs=self._extract(status), windows=self._windows, unserved=self._unserved)

    def _converge(self, steps: int) -> Status:
        """Expand, test and shrink until the status is settled, or there is reason to stop."""
        krylov, marks = self.krylov, []
        while True:
            self._expand(steps)
            status = self._test()
            marks.append(mark := status.mark)
            if status.settled or self._spoiled(status) or self.job.log.stopped:
                return status
            crowded = policy.is_crowded(mark, self.selection.count)
            if not crowded:
                self._make_room(mark.wanted)
            full = krylov.size >= self._limit()
            if full and self.job.interruption():
                return status
            if full and (crowded or max(mark.wanted, krylov.locked) > self.capacity - 2):
                self._hand_on(status, "it holds more eigenvalues than the basis has room for")
            elif policy.is_stalled(marks, self._patience()):
                self._hand_on(status, STALL)
            else:
                if full:
                    self.job.log.iterations += 1
                    self._restart(status)
                steps = policy.steps_to_next_test(marks, krylov.size, self._entries)
                continue
            if self._unserved:
                return status
            steps, marks = 0, []

    def _start(self, vector: Array, random_part: float = 1.0) -> bool:
        started = self.krylov.start(vector, random_part)
        for _ in range(self.settings.purifications * started):
            self.krylov.purify()
        return started

    def _may_lack_copies(self, status: Status) -> bool:
        if status.watch is None:
            return False
        # The short look needs a basis that it can borrow, and room beyond what the user may have set.
        if self.settings.full_basis or self.settings.max_projected or self.job.request.ncv:
            return True
        self._looks += 1
        found, start = status.choice.wanted & status.choice.converged, partial(self.job.start_vector, 1, self._looks)
        return not sees_no_copy(self.krylov, status.ritz, found, status.watch, start)

    def _spoiled(self, status: Status) -> bool:
        limit = self.settings.dominance
        return (status.dominance > limit or (status.blurred and limit < np.inf)) and not self.job.log.stopped

    def _lock(self, known: Invariant) -> None:
        assert isinstance(self.basis, CompactBasis)
        self.basis.begin_with(known.vectors, known.coordinates)
        self.krylov.locked = locked = len(known.T)
        self.krylov.H = np.r_[known.T, np.zeros((1, locked))].astype(self.basis.dtype)
        self._make_room(locked)
        self.capacity = max(self.capacity, locked + _FRESH_ROOM)

    def _first_vector(self, guess: Array | None) -> Array:
        space, random = self.job.space, self.job.start_vector(0)
        if guess is None:
            return random
        if guess.dtype.kind == "c" and self.basis.dtype.kind == "f":
            guess = guess.real + guess.imag
        return space.normalized(guess) + _RANDOM_PART * space.normalized(random)

    def _capacity(self, wanted: int) -> int:
        width = self.job.T.n * (self.operator.degree if self.settings.full_basis else 1)
        return self.job.request.ncv or policy.basis_size(wanted, width)

    def _make_room(self, wanted: int) -> None:
        if not self.job.request.ncv:
            self.capacity = max(self.capacity, self._capacity(wanted) * 4 // 5 + self.krylov.locked // 2, wanted + 4)

    def _limit(self) -> int:
        return min(self.capacity, self.krylov.locked + (self.settings.max_projected or self.capacity))

    def _patience(self) -> int:
        """A basis that the user keeps small is slow in any cell, and shifts that were given are to be used."""
        constrained = self.job.request.ncv or self.settings.max_projected or len(self.operators) > 1
        return (4 if constrained or self.selection.noise > _NO_CLOSER else 1) * (2 if self._stubborn else 1)

    def _expand(self, steps: int) -> None:
        for _ in range(steps):
            if not self.krylov.open or self.krylov.size >= self._limit():
                break
            if len(self.operators) > 1 and self._steps and self._steps % _STEPS_A_SHIFT == 0:
                following = self.operators[(self.operators.index(self.operator) + 1) % len(self.operators)]
                step = (following.shift - self.operator.shift) / following.interpolant.radius
                self.krylov.change_shift(step if self.basis.dtype.kind == "c" else step.real)
                self.operator = self.basis.operator = following
            self.krylov.expand()
            self._steps += 1

    def _evidence(self, choice: Choice) -> Evidence:
        ran_out = self.selection.count is not None and choice.bound == np.inf
        return Evidence(
            selection=self.selection,
            choice=choice,
            witnesses=self.krylov.witnesses,
            first_shift=self.operators[0].shift,
            shift=self.operator.shift,
            unit=self.operator.interpolant.radius,
            typical=self.job.T.n**0.5,
            digits=self.settings.digits,
            copies=self.job.request.copies or ran_out,
        )

    @decision
    def _examine(self) -> Status:
        operator, ritz = self.operator, self.krylov.ritz()
        size = float(np.linalg.norm(self.krylov.H, axis=0).max(initial=0)) / operator.interpolant.radius
        choice = self.selection.choose(ritz, operator.eigenvalues(ritz.values), operator.shift, EPS * size)
        pending, watch = choice.pending, None
        if pending.any():
            shortfall = np.log10((ritz.residuals / choice.goals)[pending]).clip(1e-3, 16).sum()
        else:
            shortfall, watch = self._evidence(choice).shortfall()
        cell = self.selection.domain.cell
        reach = cell.radius + abs(cell.center - operator.shift)
        if choice.bound < np.inf and (focus := self.job.request.focus) is not None:
            reach = min(reach, choice.bound + abs(focus - operator.shift))
        telling = self.selection.count is None or (ritz.residuals[choice.wanted] <= _TELLING).all()
        mark = Mark(
            steps=self._steps,
            started=self._started,
            wanted=int(choice.wanted.sum()),
            pending=int(pending.sum()),
            shortfall=float(shortfall),
        )
        return Status(
            ritz=ritz,
            choice=choice,
            mark=mark,
            watch=watch,
            reach=reach,
            dominance=size * reach * telling,
            blurred=not pending.any()
            and policy.blur(ritz, EPS * size * operator.interpolant.radius) * reach
            > _BLURRED * operator.interpolant.radius,
        )

    def _test(self) -> Status:
        with phase("dense"):
            status = self._examine()
        choice, mark = status.choice, status.mark
        order = np.flatnonzero(choice.wanted)[np.argsort(choice.keys[choice.wanted], kind="stable")]
        self.job.report(
            self._found_before + mark.wanted - mark.pending, choice.values[order], status.ritz.residuals[order]
        )
        return status

    def _restart(self, status: Status, close: bool = False) -> bool:
        keep, lock, tolerance = policy.restart_plan(
            status.ritz, status.choice, self.krylov.locked, self._limit(), close
        )
        return self.krylov.shrink(status.ritz, keep, lock, tolerance, close=close)

    @decision
    def _small_windows(self, choice: Choice) -> list[tuple[Window, np.ndarray]]:
        """Windows round all the trouble, or none if they would be no easier than the cell."""
        cell, windows = self.selection.domain.cell, self._evidence(choice).windows()
        parts = cell.parts([window for window, _ in windows])
        return windows if all(part.radius <= _SMALLER * cell.radius for part in parts) else []

    def _hand_on(self, status: Status, cause: str) -> None:
        """Leave the trouble to smaller cells and go on with the rest, or else give up."""
        with phase("dense"):
            windows = self._small_windows(status.choice) if self._handovers < _MOST_HANDOVERS else []
        if not windows:
            # Two halves would start from nothing, so a witness that is merely slow gets longer.
            self._unserved = cause if self._stubborn or status.mark.pending or cause != STALL else ""
            self._stubborn = True
            return
        self._handovers, self._windows = self._handovers + 1, self._windows + windows
        domain = replace(self.selection.domain, excluded=tuple(window for window, _ in self._windows))
        self.selection = replace(self.selection, domain=domain)

    def _extract(self, status: Status) -> list[Pair]:
        choice, ritz = status.choice, status.ritz
        chosen = np.flatnonzero(choice.wanted & choice.converged)
        vectors = self.basis.extract(ritz.vectors[:, chosen]) if len(chosen) else []
        return [
            Pair(
                value=complex(choice.values[i]),
                vector=x,
                error=float(choice.errors[i]),
                condition=float(ritz.conditions[i]),
            )
            for i, x in zip(chosen, vectors, strict=True)
        ]
