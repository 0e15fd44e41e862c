"""The largest eigenvalue of H x = μ M x from above, for a Hermitian H and a positive definite M.

Gershgorin's discs give a first bound. If that is too rough, a shift σ just above it makes (σM − H)⁻¹M positive
definite with the largest eigenvalue 1/(σ − μ), a bound on that gives a lower σ, and so on.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gpunep.bounds.lanczos import brackets
from gpunep.core.job import Job
from gpunep.distributed import rows as host
from gpunep.functions import as_function, z
from gpunep.linear.matrix import TermSet
from gpunep.problems import SplitForm
from gpunep.terms.stored import from_rows

# enough(lower, upper) says whether a bracket will do.
Enough = Callable[[float, float], bool]

# Relative to the size of H: the least distance of a shift from the spectrum, and the rounding error of a bound.
_CLEAR, _ROUNDING = 1e-12, 1e-15
# Each gains a digit or more, and double precision has sixteen.
_MOST_SHIFTS = 16
# A matrix counts as singular if its eigenvalues reach below this share of its diagonal.
_SINGULAR = 1e-8
# A diagonal entry is a penalty if it is this many times as large as any coupling.
_PENALTY = 1e3


class Mass:
    """M, from this rank's rows, with least · D ≤ M ≤ most · D for its diagonal D."""

    def __init__(self, job: Job, rows: Any, least: float = 1.0, most: float = 1.0) -> None:
        self.job, self.space, self.least, self.most = job, job.space, least, most
        self.term, self.diagonal = from_rows(rows, job.space), rows.diagonal(job.space.layout.start).real

    @staticmethod
    def if_definite(job: Job, rows: Any) -> Mass | None:
        """For rows with a positive diagonal."""
        mass = Mass(job, rows)
        if not mass.term.hermitian:
            return None
        plain = Mass(job, host.diagonal_rows(mass.diagonal, job.space.layout))
        mass.least = -plain.top(-rows, lambda lower, upper: upper <= lower / 2 or lower > -_SINGULAR)
        mass.most = plain.gershgorin(rows)
        return mass if mass.least > _SINGULAR else None

    def _largest(self, values: np.ndarray) -> float:
        return float(self.space.extremes(values / self.diagonal)[0, 1])

    def size(self, rows: Any) -> float:
        return self._largest(abs(rows).sum(axis=1)) / self.least

    def gershgorin(self, rows: Any) -> float:
        diagonal = rows.diagonal(self.space.layout.start).real
        bound = self._largest(abs(rows).sum(axis=1) * (1 + _ROUNDING) - np.abs(diagonal) + diagonal)
        return bound / (self.least if bound > 0 else self.most)

    def _without_penalties(self, rows: Any) -> Any:
        """H with no diagonal entry far below what the others and its couplings explain. That lowers no eigenvalue."""
        diagonal = rows.diagonal(self.space.layout.start).real
        couplings = abs(rows - host.diagonal_rows(rows.diagonal(self.space.layout.start), self.space.layout))
        least = -_PENALTY * (self._largest(couplings.sum(axis=1)) + abs(self._largest(diagonal))) * self.diagonal
        if self._largest(least - diagonal) <= 0:
            return rows
        removed = rows - host.diagonal_rows(diagonal, self.space.layout)
        return host.canonical(removed + host.diagonal_rows(np.maximum(diagonal, least), self.space.layout))

    def top(self, rows: Any, enough: Enough) -> float:
        """For the H with these rows."""
        space = self.space
        rows = self._without_penalties(rows)
        size = self.size(rows)
        lower, upper = self._largest(rows.diagonal(space.layout.start).real), self.gershgorin(rows)

        def done() -> bool:
            return upper - lower <= 10 * _CLEAR * size or enough(lower, upper)

        if done():
            return upper
        pencil = TermSet([from_rows(host.canonical(rows), space), self.term], space)
        solver = self.job.new_solver(SplitForm(pencil, [as_function(-1), z]))
        for attempt in range(_MOST_SHIFTS):
            solver.move(shift := upper + _CLEAR * size, "bounds")
            start = self.job.plane.random(60, attempt) / space.backend.to_device(np.sqrt(self.diagonal))
            for low, high in brackets(space, solver.solve, start, self.term.apply):
                lower, upper = max(lower, shift - 1 / low), min(upper, shift - 1 / high + _ROUNDING * size)
                if done():
                    break
            if done():
                break
        solver.release()
        return upper
