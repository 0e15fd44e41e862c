"""Run Krylov–Schur on a linearization until a cell's wanted values have converged and none is missing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.backends.meter import phase
from gpunep.krylov.compact import CompactBasis
from gpunep.krylov.dense import Ritz
from gpunep.krylov.full import BlockBasis
from gpunep.krylov.linearization import Linearization
from gpunep.krylov.schur import KrylovSchur
from gpunep.krylov.witness import Witness
from gpunep.methods.pairs import Pair
from gpunep.methods.request import Request
from gpunep.methods.selection import Selection, Status

_STEPS_A_SHIFT = 4
_MOST_IN_A_CELL = 64
_PATIENCE = 10
_STEPS_A_FACTORIZATION = 50


@dataclass(frozen=True)
class BasisOptions:
    full: bool = False
    max_projected: int | None = None


class ShiftTooClose(Exception):
    """The shift is so near one eigenvalue that rounding spoils the others. Holds their distance."""


class Iteration:
    def __init__(
        self,
        request: Request,
        operators: list[Linearization],
        selection: Selection,
        options: BasisOptions,
        found: int,
    ) -> None:
        self.request, self.operators, self.selection, self.options = request, operators, selection, options
        self.operator, self._found_before = operators[0], found
        dtype = np.result_type(*(operator.dtype for operator in operators))
        self._start = request.v0
        if self._start is not None:
            # A random part keeps every eigenvector within reach, as the witness assumes.
            guess = (
                self._start
                if dtype.kind == "c" or self._start.dtype.kind == "f"
                else self._start.real + self._start.imag
            )
            self._start = request.space.normalized(guess) + 1e-2 * request.space.normalized(request.start_vector(0))
        self.capacity = self._capacity(selection.count or 10)
        self.basis = (BlockBasis if options.full else CompactBasis)(self.operator, self.capacity, dtype)
        self.krylov = KrylovSchur(self.basis, request.comm, Witness(self.operator.ritz_values(selection.probes)))
        matrix = self.operator.solver.matrix
        self._entries = max(request.problem.n, matrix.band[2] if matrix.assembled else 0)
        self.unserved = ""
        self._steps, self._has_moved = 0, False

    def _capacity(self, wanted: int) -> int:
        """Restarts cost solves, so the basis is larger than usual as long as memory is no concern."""
        if self.request.ncv:
            return self.request.ncv
        width = self.request.problem.n * (self.operator.degree if self.options.full else 1)
        return max(2 * wanted, wanted + 15, min(2 * wanted + 40, 2**26 // width))

    def _switch(self, following: Linearization) -> None:
        step = (following.shift - self.operator.shift) / following.interpolant.radius
        self.krylov.change_shift(step if self.basis.dtype.kind == "c" else step.real)
        self.operator = self.basis.operator = following
        self.krylov.witness.points = following.ritz_values(self.selection.probes)

    def _visit(self, ritz: Ritz, status: Status) -> bool:
        """Move the shift to where the witness is weakest, as happens beside a branch point.

        Eigenvalues of the linearization crowd just outside there, and from afar it would take hundreds of
        steps to tell them from the region. What has converged is locked first, and so stays as it is.
        """
        old, cell = self.operator, self.selection.cell
        point = status.weakest if self.basis.dtype.kind == "c" else complex(status.weakest.real)
        useful = abs(point - status.weakest) < 0.5 * abs(old.shift - status.weakest)
        clear = np.abs(np.r_[old.interpolant.poles, status.values[status.converged]] - point)
        usable = cell.distance(np.array([point]))[0] <= 1e-9 * cell.radius
        if not self.request.comm.agree(useful and usable and clear.min(initial=np.inf) > 1e-4 * cell.radius):
            return False
        if self._restart(ritz, status):
            old.solver.move_to_first([point, old.shift])
            self.operators = [old.at(old.solver)]
            self._switch(self.operators[0])
            self._has_moved = True
        return True

    def _limit(self) -> int:
        return min(self.capacity, self.krylov.locked + (self.options.max_projected or self.capacity))

    def _expand(self, steps: int) -> None:
        for _ in range(steps):
            if len(self.operators) > 1 and self._steps and self._steps % _STEPS_A_SHIFT == 0:
                self._switch(self.operators[(self.operators.index(self.operator) + 1) % len(self.operators)])
            self.krylov.expand()
            self._steps += 1
            if not self.krylov.open or self.krylov.size >= self._limit():
                break

    def _test(self) -> tuple[Ritz, Status]:
        ritz, operator = self.krylov.ritz(), self.operator
        with phase("dense"):
            status = self.selection.assess(
                ritz, operator.eigenvalues(ritz.values), operator.shift, self.krylov.witness.growth
            )
        order = np.flatnonzero(status.wanted)[np.argsort(status.keys[status.wanted])]
        done = self._found_before + int(status.converged[order].sum())
        self.request.report(done, status.values[order], ritz.residuals[order])
        return ritz, status

    def _steps_to_next_test(self, status: Status) -> int:
        """Test at every step only near the end, and only if a step costs more than a test."""
        size, pending = self.krylov.size, max(1, int((status.wanted & ~status.converged).sum()))
        by_cost = min(size // 4, 60 * size * size // self._entries)
        return max(1, by_cost, min(4, int(status.shortfall / (2 + pending) / 1.5) + (pending > 2)))

    def _restart(self, ritz: Ritz, status: Status, close: bool = False) -> bool:
        """Keep the wanted values first, then the dominant ones, which would otherwise grow back."""
        locked, wanted = self.krylov.locked, int(status.wanted.sum())
        lock = (
            status.converged
            & ~status.spurious
            & (status.wanted | close & (ritz.residuals * np.abs(ritz.values) <= 0.01 * status.lock_tolerance))
        )
        active = np.arange(locked, self.krylov.size)
        nearness = np.where(status.spurious & status.converged, 0, np.abs(ritz.values))
        order = active[np.lexsort((-nearness[active], ~status.wanted[active]))]
        room = self._limit() - locked
        spare = max(0, room - int(status.wanted[active].sum()))
        keep = np.zeros(self.krylov.size, bool)
        keep[order[: max(1, min(room - (spare + 1) // 2, room - 2))]] = True
        lock &= keep | status.wanted if wanted else keep
        lock, keep = self.request.comm.agree((lock, keep))
        return self.krylov.shrink(ritz, keep, lock, status.lock_tolerance, close=close)

    def _converge(self, steps: int) -> tuple[Ritz, Status]:
        """Expand and restart until the status is settled, or there is reason to stop."""
        request, krylov, log = self.request, self.krylov, self.request.log
        least, most, last_gain, first = np.inf, 0, self._steps, self._steps
        idle: tuple[int, float] | None = None  # since when only the witness has been lacking, and by how much
        while True:
            self._expand(steps)
            ritz, status = self._test()
            if status.settled or log.stopped:
                return ritz, status
            wanted, done = int(status.wanted.sum()), int((status.wanted & status.converged).sum())
            if status.shortfall < least - 1 or done > most:
                least, most, last_gain = status.shortfall, max(most, done), self._steps
            steps = self._steps_to_next_test(status)
            if done < wanted or len(self.operators) > 1:
                idle = None
            elif idle is None or status.shortfall > idle[1]:
                idle = self._steps, status.shortfall
            elif (waited := self._steps - idle[0]) >= _PATIENCE:
                slow, idle = (
                    status.shortfall * waited > _STEPS_A_FACTORIZATION * (idle[1] - status.shortfall),
                    None,
                )
                if slow and (status.unexplored < 0.15 or self._has_moved) and self._visit(ritz, status):
                    last_gain = last_gain if self._steps - first > 400 else self._steps
                    continue
            crowded = wanted > max(_MOST_IN_A_CELL + 8 * self.selection.cell.depth, 2 * (self.selection.count or 0))
            if not request.ncv and not crowded:
                self.capacity = max(self.capacity, self._capacity(wanted) * 4 // 5 + krylov.locked // 2)
            if krylov.size >= self._limit():
                if request.interruption():
                    return ritz, status
                if crowded or max(wanted, krylov.locked) > self.capacity - 2:
                    self.unserved = "it holds more eigenvalues than the basis has room for"
                elif (
                    self._steps - first > 70
                    and status.unexplored > 0.15
                    and status.intruders > krylov.size / 3
                    and not self._has_moved
                ):
                    self.unserved = "eigenvalues of the linearization crowd round it"
                elif (
                    self._steps - last_gain > max(100, 2 * self.capacity)
                    or self._steps - first > 600 + 20 * self.capacity
                ):
                    self.unserved = "the Krylov iteration stalls"
                if self.unserved:
                    return ritz, status
                log.iterations += 1
                self._restart(ritz, status)

    def _has_copies(self, status: Status) -> bool:
        values = status.values[status.wanted]
        gaps = np.abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
        return bool((gaps <= 1e-7 * np.abs(values - self.operator.shift)).any())

    def run(self, verify: bool, may_move: bool) -> tuple[list[Pair], Status]:
        """One start vector finds one copy of each eigenvalue, so verifying starts anew until nothing is new.

        That is also done unasked when copies have turned up, or when the cell seems to have run out.
        """
        request, krylov = self.request, self.krylov
        krylov.start(request.start_vector(0) if self._start is None else self._start)
        request.log.iterations += 1
        shift = self.operator.shift
        ritz, status = self._converge(min(self.selection.count or 4, self._limit()) + 2)
        nearest = np.abs(status.values - shift).min()
        if may_move and request.comm.agree(nearest < 1e-5 * status.reach) and not request.log.stopped:
            raise ShiftTooClose(status.reach)
        short = self.selection.count is not None and status.bound == np.inf
        again = verify or (short and self.selection.cell.depth == 0) or request.comm.agree(self._has_copies(status))
        runs = known = 0
        while again and status.settled:
            count = int((status.wanted & ~status.on_pole)[known:].sum())
            if runs and not count:
                break
            if not request.ncv:
                self.capacity = max(self.capacity, self._capacity(int(status.wanted.sum())) + known)
            if self._restart(ritz, status, close=True):
                runs, known = runs + 1, krylov.locked
                if known > self.capacity - 2:
                    self.unserved = "it holds more eigenvalues than the basis has room for"
                if self.unserved or not krylov.start(request.start_vector(runs)):
                    if not krylov.size:
                        return [], status
                    krylov.witness.growth[:] = np.inf
                    ritz, status = self._test()
                    break
            ritz, status = self._converge(2)
        return self._extract(ritz, status), status

    def _extract(self, ritz: Ritz, status: Status) -> list[Pair]:
        chosen = np.flatnonzero(status.wanted & status.converged)
        if not len(chosen):
            return []
        errors = ritz.residuals * np.abs(status.values - self.operator.shift)
        conditions = ritz.conditions if self.selection.margin else np.ones(len(errors))
        errors = self.request.comm.agree(errors * conditions)
        vectors = self.basis.extract(ritz.vectors[:, chosen])
        return [
            Pair(complex(status.values[i]), x, float(errors[i]), condition=float(conditions[i]))
            for i, x in zip(chosen, vectors, strict=True)
        ]
