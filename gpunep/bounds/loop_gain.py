"""The loop gain of a delay system at one point.

Write T = P + Σ e^(−τz) B_τ with rational P and B_τ. The gain is the spectral radius of the loop P⁻¹ Σ μ_τ B_τ, at the
worst phases of the μ_τ with |μ_τ| = e^(−τ Re z). An eigenvalue of T needs a gain of at least one.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.bounds.form import Form, NoBound
from gpunep.bounds.lanczos import IMPROBABLE, norm_of_quotient
from gpunep.core.job import Job
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.distributed.basis import TallBasis
from gpunep.errors import NotFiniteError, SingularMatrixError
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.problems import SplitForm
from gpunep.problems.reversal import whole_terms

# The steps of one cycle of Arnoldi's method. A T of no higher order is taken as a dense matrix.
_STEPS = 40
# The steps after which the filter is looked at.
_LOOKS = (4, 8, 12, 20, _STEPS)
# A gain that so many cycles cannot show to be below one counts as one. They suffice for a dense spectrum up to 0.99.
_CYCLES = 10
# The radii that are tried as bounds, as shares of the way from the largest Ritz value to one. The first is sharp.
_SHARES = np.array([0.1, 0.2, 0.35, 0.5, 0.65])
# The phases that are tried for a second and a third delay, and the random combinations for more.
_PHASES, _COMBINATIONS = (16, 8), 64
# Vectors are parallel if they differ by no more than this in any entry, relative to its size: a few roundings.
_PARALLEL = 1e-13


@dataclass(frozen=True)
class Gain:
    bound: float  # from above
    estimate: float  # the largest that was seen
    eigenvalues: np.ndarray | None = None  # of the loop, if it has one phase and all that are not zero are known


INFINITE = Gain(math.inf, math.inf)


@dataclass(frozen=True)
class _Filter:
    """That of the rule for a list: Π |μ − Ritz value| over a product of lengths, whose logarithm is kept."""

    values: np.ndarray
    lengths: float


@decision
def _extended(earlier: _Filter, H: np.ndarray, needed: float) -> tuple[_Filter, float]:
    """The filter after a further cycle, and the least share at which it rules out eigenvalues.

    It has no root beyond the circle of that share, so it is least on the circle itself.
    """
    values = np.r_[earlier.values, np.linalg.eigvals(H[:-1])]
    with np.errstate(all="ignore"):
        lengths = earlier.lengths + float(np.log10(np.abs(np.diag(H, -1))).sum())
    largest = np.abs(values).max()
    if not largest < 1:
        return _Filter(values, lengths), math.inf
    angles = np.r_[np.angle(values[np.argsort(-np.abs(values))[:_STEPS]]), np.linspace(0, 2 * np.pi, 32)]
    circles = np.outer(largest + _SHARES * (1 - largest), np.exp(1j * angles))
    digits = np.log10(np.abs(circles[..., None] - values)).sum(axis=-1).min(axis=1) - lengths
    return _Filter(values, lengths), float(_SHARES[digits >= needed].min(initial=math.inf))


@decision
def _phases(count: int) -> tuple[np.ndarray, float]:
    """Rows of phases for so many delays, and the factor by which the gain at the worst phases may exceed theirs."""
    if count > 1 + len(_PHASES):
        angles = np.random.default_rng(count).random((_COMBINATIONS, count))
        return np.exp(2j * np.pi * angles), math.sqrt(count / 2)
    each = _PHASES[count - 2]
    angles = np.array([(0, *rest) for rest in itertools.product(range(each), repeat=count - 1)]) / each
    # The order is shuffled, since the first two rows stand for all if their gains are small.
    angles = np.random.default_rng(count).permutation(angles)
    return np.exp(2j * np.pi * angles), 1 / math.cos(math.pi / each) if count > 1 else 1.0


@decision
def _joined(rows: np.ndarray, multiples: np.ndarray) -> np.ndarray:
    """Delays that act through the same matrix are worst when they are in phase, so they are one."""
    joined: list[np.ndarray] = []
    for row in (row for row in rows @ multiples if row.any()):
        lead = np.abs(row).argmax()
        for other in joined:
            if (np.abs(other * row[lead] - row * other[lead]) <= _PARALLEL * np.abs(row * other[lead])).all():
                other *= 1 + abs(row[lead] / other[lead])
                break
        else:
            joined.append(row)
    return np.array(joined)


def _perron_root(loops: np.ndarray) -> float:
    """No phases give a larger spectral radius than the sum of the moduli of the entries has."""
    moduli = np.abs(loops).sum(axis=0)
    return float(np.abs(np.linalg.eigvals(moduli)).max()) if np.isfinite(moduli).all() else math.inf


@decision
def dense_gain(loops: np.ndarray) -> Gain:
    """For a matrix for each delay. The Perron root is exact for loops that commute, in a basis of eigenvectors."""
    if not np.isfinite(loops).all():
        return INFINITE
    phases, margin = _phases(len(loops))
    sums = np.tensordot(phases, loops, 1)
    values = np.linalg.eigvals(sums)
    radii = np.abs(values).max(axis=1)
    seen = float(radii.max())
    if len(loops) == 1:
        return Gain(seen, seen, values[0])
    bounds = [margin * seen, _perron_root(loops)]
    vectors = np.linalg.eig(sums[radii.argmax()])[1]
    if np.linalg.cond(vectors) < 1e8:
        bounds.append(_perron_root(np.linalg.solve(vectors, loops @ vectors)))
    return Gain(max(seen, min(bounds)), seen)


class LoopGain:
    """For the job whose T is P. Each point costs a factorization, and is remembered."""

    def __init__(self, job: Job, form: Form, real: bool) -> None:
        assert isinstance(job.T, SplitForm)
        self._job = job
        self._T = job.T
        self._form = form
        self._real = real
        self._gains: dict[complex, Gain] = {}

    def __call__(self, point: complex) -> Gain:
        point = point.conjugate() if self._real and point.imag < 0 else point
        if point not in self._gains:
            if self._job.monitor.ask_stop():
                raise NoBound(self._job.monitor.stop_reason())
            try:
                self._gains[point] = self._at(point)
            except (NotFiniteError, SingularMatrixError):
                self._gains[point] = INFINITE
        return self._gains[point]

    @cached_property
    def _dense_terms(self) -> np.ndarray:
        return whole_terms(self._T)

    @cached_property
    def _multiples(self) -> np.ndarray:
        """Row i writes the matrix of term i as a multiple of that of an earlier delayed term, or of itself."""
        space = self._job.space
        terms = self._T.terms.terms
        x = self._job.plane.random(64)
        images = {i: terms[i].apply(x) for i, delays in enumerate(self._form.delays) if any(delays)}
        multiples = np.eye(len(terms), dtype=complex)
        for j, i in itertools.combinations(images, 2):
            if multiples[i, i] and multiples[j, j] and (square := space.norm(images[j]) ** 2):
                factor = space.inner(images[j], images[i]) / square
                excess = abs(images[i] - factor * images[j]) - _PARALLEL * terms[i].magnitude(abs(x))
                if space.extremes(excess)[0, 1] <= 0:
                    multiples[i] = factor * multiples[j]
        return multiples

    def _at(self, point: complex) -> Gain:
        rows = self._form.delayed_at(point)
        if not np.isfinite(rows).all():
            return INFINITE
        rows = _joined(rows, self._multiples) if len(rows) > 1 else rows
        if not rows.any():
            return Gain(0.0, 0.0)
        if self._T.n <= _STEPS:
            return self._dense(point, rows)
        near = self._job.plane.around(point, 0.01 * max(abs(point), 4 / self._form.longest))
        near.solver.move(point, "bounds")
        return self._by_arnoldi(near, rows[0]) if len(rows) == 1 else self._at_worst_phases(near, rows)

    def _dense(self, point: complex, rows: np.ndarray) -> Gain:
        space = self._job.space
        solver = self._job.plane.solver
        solver.move(point, "bounds")
        delayed = np.hstack(list(np.tensordot(rows, self._dense_terms, 1)))
        return dense_gain(np.array(np.hsplit(space.gather(solver.solve(space.own_rows(delayed))), len(rows))))

    def _at_worst_phases(self, near: Neighbourhood, rows: np.ndarray) -> Gain:
        """The sum of the norms holds for all phases. If it is too large, as without normality, phases are sampled."""
        assert isinstance(near.T, SplitForm)
        if all(term.transposable for term in near.T.terms.terms):
            start = near.random(62)
            total = sum(norm_of_quotient(near.solver, ShiftedMatrix(near.T.terms, row), start, 1.05) for row in rows)
            if total < 1:
                return Gain(total, total)
        phases, margin = _phases(len(rows))
        bound = seen = 0.0
        for tried, row in enumerate(phases, 1):
            gain = self._by_arnoldi(near, row @ rows)
            bound = max(bound, gain.bound)
            seen = max(seen, gain.estimate)
            if tried == 2 and 10 * len(rows) * seen < 1:
                return Gain(max(bound, len(rows) * seen), seen)
        return Gain(margin * bound, seen)

    def _by_arnoldi(self, near: Neighbourhood, coefficients: np.ndarray) -> Gain:
        """Each cycle begins with the last vector of the one before, so their filters multiply."""
        assert isinstance(near.T, SplitForm)
        delayed = ShiftedMatrix(near.T.terms, coefficients)
        needed = math.log10(IMPROBABLE * near.T.n**0.5)
        earlier = _Filter(np.zeros(0), 0.0)
        start = near.random(63)
        for cycle in range(_CYCLES):
            basis = TallBasis(near.space, _STEPS + 1, complex, explicit=True)
            basis.append(start)
            H = np.zeros((_STEPS + 1, _STEPS), complex)
            for step in range(1, _STEPS + 1):
                h = basis.append(near.solver.solve(delayed.apply(basis.columns[:, step - 1])))
                H[: len(h), step - 1] = h
                exhausted = basis.rank == step
                if not (exhausted or step in (_LOOKS[-2:] if cycle else _LOOKS)):
                    continue
                present, share = _extended(earlier, H[: step + 1, :step], needed)
                seen = float(np.abs(present.values).max())
                if exhausted:
                    return Gain(seen, seen, None if cycle else present.values)
                if share <= _SHARES[-1 if cycle or step == _STEPS else 0]:
                    return Gain(seen + share * (1 - seen), seen)
            if not seen < 1:
                break
            earlier = present
            start = basis.columns[:, _STEPS].copy()
        return Gain(max(seen, 1.0), seen)
