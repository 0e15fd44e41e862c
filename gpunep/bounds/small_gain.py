"""Boxes round the eigenvalues of a delay system, from the small-gain theorem.

Write T = P + Σ e^(−τz) B_τ with rational P and B_τ. An eigenvalue needs a loop gain of at least one: the spectral
radius of P⁻¹ Σ μ_τ B_τ, at the worst phases of the μ_τ, with |μ_τ| = e^(−τ Re z). The logarithm of that gain is
subharmonic away from the eigenvalues of P and the poles. So if those lie in boxes, and the gain is below one on the
rest of the edge, round the boxes and at infinity, then it is below one in all the rest of the half-plane.

The gain is sampled, at steps that are short beside the distance from the eigenvalues of P, and shorter as it nears
one. No norm enters, so neither a fine mesh, nor a penalty, nor an algebraic equation makes a box larger.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.bounds.form import Chains, Form, NoBound
from gpunep.bounds.lanczos import IMPROBABLE
from gpunep.core.job import Job
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.distributed.basis import TallBasis
from gpunep.errors import NotFiniteError, SingularMatrixError
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.problems import SplitForm
from gpunep.problems.reversal import whole_terms
from gpunep.regions.boxes import Sides

# A box reaches at least so many lengths 1/τ beyond an eigenvalue of P. One cell follows e^(−τz) that far with ease.
_PAD = 4.0
# The eigenvalues of P are found in a wedge whose apex lies so many lengths 1/τ to the left of the edge.
APEX = 0.5
# A gain that so many steps of Arnoldi's method cannot show to be below one counts as one.
_ARNOLDI_STEPS = 40
# The shortest and the longest step, in distances from the eigenvalues of P, and the longest towards one that is known.
_SHORTEST, _LONGEST, _TOWARDS = 0.02, 4.0, 0.7
# The phases that are tried for each further delay, and the most combinations of them.
_PHASES, _MOST_COMBINATIONS = (16, 8), 64
# Infinity is sought at up to so many points, each this many times as far out as the last.
_FAR_POINTS, _FARTHER = 8, 100.0
# Beyond so many lengths 1/τ to the right, e^(−τz) underflows.
UNDERFLOW = 750.0


@decision
def _radius_so_far(H: np.ndarray, needed: float) -> tuple[float, bool]:
    """The largest Ritz value, and whether the Arnoldi polynomial rules out eigenvalues beyond the unit circle."""
    sizes = np.abs(np.linalg.eigvals(H[:-1]))
    with np.errstate(all="ignore"):
        digits = np.log10(1 - sizes).sum() - np.log10(np.abs(np.diag(H, -1))).sum()
    return float(sizes.max()), bool(digits >= needed)


@decision
def _spectral_radii(phases: np.ndarray, loops: np.ndarray) -> list[float]:
    if not np.isfinite(loops).all():
        return [math.inf]
    return np.abs(np.linalg.eigvals(np.tensordot(phases, loops, 1))).max(axis=1).tolist()


@decision
def _phases(count: int) -> tuple[np.ndarray, float]:
    """Rows of phases for so many delays, and the factor by which the gain at the worst phases may exceed theirs."""
    if count > 1 + len(_PHASES):
        angles = np.random.default_rng(count).random((_MOST_COMBINATIONS, count))
        return np.exp(2j * np.pi * angles), math.sqrt(count / 2)
    each = _PHASES[count - 2]
    angles = np.array([(0, *rest) for rest in itertools.product(range(each), repeat=count - 1)]) / each
    # The order is shuffled, since the first two rows stand for all if their gains are small.
    angles = np.random.default_rng(count).permutation(angles)
    return np.exp(2j * np.pi * angles), 1 / math.cos(math.pi / each) if count > 1 else 1.0


def _joined(boxes: list[Sides]) -> list[Sides]:
    """Boxes that overlap become one."""
    joined: list[Sides] = []
    for box in boxes:
        while meeting := [b for b in joined if b[0] <= box[1] and box[0] <= b[1] and b[2] <= box[3] and box[2] <= b[3]]:
            joined = [other for other in joined if other not in meeting]
            lefts, rights, lows, highs = zip(box, *meeting, strict=True)
            box = min(lefts), max(rights), min(lows), max(highs)
        joined.append(box)
    return joined


class SmallGain:
    """For the job whose T is P. `tallest` is the height, in lengths 1/τ, from which a box is too tall to search."""

    def __init__(self, job: Job, form: Form, real: bool, tallest: float) -> None:
        self._job = job
        self._form = form
        self._real = real
        self._tallest = tallest
        self._gains: dict[complex, float] = {}
        self._pad = _PAD / form.longest

    @cached_property
    def _dense_terms(self) -> np.ndarray:
        assert isinstance(self._job.T, SplitForm)
        return whole_terms(self._job.T)

    def _dense_gains(self, point: complex, rows: np.ndarray, phases: np.ndarray) -> list[float]:
        """For a T so small that Arnoldi's method might span the whole space."""
        space = self._job.space
        solver = self._job.plane.solver
        solver.move(point, "bounds")
        delayed = np.hstack(list(np.tensordot(rows, self._dense_terms, 1)))
        loops = np.array(np.hsplit(space.gather(solver.solve(space.own_rows(delayed))), len(rows)))
        return _spectral_radii(phases, loops)

    def _gains_by_arnoldi(self, point: complex, rows: np.ndarray, phases: np.ndarray) -> Iterator[float]:
        near = self._job.plane.around(point, 0.01 * max(abs(point), self._pad))
        near.solver.move(point, "bounds")
        return (self._spectral_radius(near, row @ rows) for row in phases)

    def _spectral_radius(self, near: Neighbourhood, coefficients: np.ndarray) -> float:
        assert isinstance(near.T, SplitForm)
        delayed = ShiftedMatrix(near.T.terms, coefficients)
        basis = TallBasis(near.space, _ARNOLDI_STEPS + 1, complex, explicit=True)
        basis.append(near.random(63))
        H = np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS), complex)
        for step in range(1, _ARNOLDI_STEPS + 1):
            h = basis.append(near.solver.solve(delayed.apply(basis.columns[:, step - 1])))
            H[: len(h), step - 1] = h
            radius, shown = _radius_so_far(H[: step + 1, :step], math.log10(IMPROBABLE * near.T.n**0.5))
            if shown or basis.rank == step:
                return radius
        return max(radius, 1.0)

    def gain(self, point: complex) -> float:
        point = point.conjugate() if self._real and point.imag < 0 else point
        if point not in self._gains:
            if self._job.monitor.ask_stop():
                raise NoBound(self._job.monitor.stop_reason())
            try:
                self._gains[point] = self._worst_gain(point)
            except (NotFiniteError, SingularMatrixError):
                self._gains[point] = math.inf
        return self._gains[point]

    def _worst_gain(self, point: complex) -> float:
        rows = self._form.delayed_at(point)
        if not rows.any():
            return 0.0
        phases, margin = _phases(len(rows))
        worst = 0.0
        gains = self._dense_gains if self._job.T.n <= _ARNOLDI_STEPS else self._gains_by_arnoldi
        for tried, gain in enumerate(gains(point, rows, phases), 1):
            worst = max(worst, gain)
            if tried == 2 and 10 * len(rows) * worst < 1:
                return len(rows) * worst
        return margin * worst

    def beyond(self, left: float, size: float) -> float:
        """A height from which on the gain stays below one, where P has no eigenvalue beyond this size."""
        height = 10 * max(size, abs(left), self._pad)
        gains = [self.gain(complex(left, height))]
        for _ in range(_FAR_POINTS):
            gains.append(self.gain(complex(left, _FARTHER * height)))
            before, now = gains[-2:]
            settled = abs(now - before) <= 1e-2 * abs(1 - now)
            if now < 1 and before < 1 and (settled or now < before):
                return height
            if settled:
                form = self._form
                raise Chains(left + math.log(now) / form.shortest, 1 / form.longest, len(form.lags) == 1)
            if now > max(1, 10 * before):
                break
            height *= _FARTHER
        raise NoBound("a delay acts on a higher derivative than any undelayed term, so T is neutral or advanced")

    @decision
    def _step(self, point: complex, gain: float, direction: complex, left: float, known: np.ndarray) -> float:
        """The eigenvalues of P that are not known lie to the left of the wedge Re z ≥ apex − |Im z|."""
        # Over these shares of its distance, a double pole behind or a simple one ahead keeps the gain below one.
        away = min(max((gain or 1e-300) ** -0.5 - 1, _SHORTEST), _LONGEST)
        towards = min(max(1 - gain, _SHORTEST), _TOWARDS)
        to_wedge = (point.real - left + APEX / self._form.longest + abs(point.imag)) / math.sqrt(2)
        offsets = (known - point) / direction
        limits = np.abs(offsets) * np.where(offsets.real > 0, towards, away)
        return float(limits.min(initial=to_wedge * (towards if direction.imag * point.imag < 0 else away)))

    def _along(self, start: complex, end: complex, left: float, known: np.ndarray) -> Iterator[complex]:
        direction = (end - start) / (abs(end - start) or 1.0)
        point = start
        while (to_go := ((end - point) * direction.conjugate()).real) > 0:
            yield point
            step = self._step(point, self.gain(point), direction, left, known)
            point += direction * min(max(step, 1e-12 * abs(point)), 2 * to_go)
        yield end

    def _box_around(self, point: complex, left: float) -> Sides:
        free = point.real - max(left, 0) - UNDERFLOW / self._form.shortest
        pad = max(self._pad, 1e-9 * abs(point), min(1e-3 * abs(point), free))
        return max(left, point.real - pad), point.real + pad, point.imag - pad, point.imag + pad

    def _grown(self, box: Sides, left: float, known: np.ndarray) -> Sides:
        """The box, with the first of its sides moved outward on which the gain reaches one."""
        near, far, low, high = box
        wider = max(self._pad, (far - near) / 2)
        higher = max(self._pad, (high - low) / 4)
        sides = [
            (complex(near, high), complex(far, high), (near, far, low, high + higher)),
            (complex(near, low), complex(far, low), (near, far, low - higher, high)),
            (complex(far, low), complex(far, high), (near, far + wider, low, high)),
            (complex(near, low), complex(near, high), (max(left, near - wider), far, low, high)),
        ]
        for start, end, larger in sides[: 3 + (near > left)]:
            if any(self.gain(point) >= 1 for point in self._along(start, end, left, known)):
                if (high - low) * self._form.longest > self._tallest:
                    raise NoBound(f"the loop gain exceeds one up to {max(-low, high):.3g}, which is too wide to search")
                return larger
        return box

    def _outside(self, boxes: list[Sides], left: float, height: float, known: np.ndarray) -> complex | None:
        """A point of the edge outside the boxes at which the gain reaches one."""
        spans = sorted(box[2:] for box in boxes if box[0] <= left)
        ends = [-height, *itertools.chain(*spans), height]
        for low, high in zip(ends[::2], ends[1::2], strict=True):
            # Each walk leads away from the real axis.
            walks = [(max(low, 0), high)] * (high > 0) + [(min(high, 0), low)] * (low < 0)
            for start, end in walks if low < high else []:
                for point in self._along(complex(left, start), complex(left, end), left, known):
                    if self.gain(point) >= 1:
                        return point
        return None

    def boxes(self, left: float, known: np.ndarray, height: float) -> list[Sides]:
        """They hold every eigenvalue with Re λ ≥ left. `known` are the poles, and the eigenvalues of P in the wedge."""
        boxes = _joined(
            [self._box_around(point, left) for point in known.tolist() if point.real > left - self._pad / 2]
        )
        # Each round makes a box larger or adds one, and the height of a box and of the edge are bounded.
        while True:
            grown = _joined([self._grown(box, left, known) for box in boxes])
            if sorted(grown) == sorted(boxes):
                if (point := self._outside(boxes, left, height, known)) is None:
                    return boxes
                grown = _joined([*grown, self._box_around(point, left)])
            boxes = grown
