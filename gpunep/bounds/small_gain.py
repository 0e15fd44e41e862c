"""Boxes round the eigenvalues of a delay system, from the small-gain theorem.

An eigenvalue needs a loop gain of at least one; `loop_gain.py` defines it. The logarithm of that gain is subharmonic
away from the eigenvalues of P and the poles. So if those lie in boxes, and the gain is below one on the rest of the
edge, round the boxes and at infinity, then it is below one in all the rest of the half-plane. `level_set.py` shows
that for each side.

No norm is needed, so neither a fine mesh, nor a penalty, nor an algebraic equation makes a box larger.
"""

from __future__ import annotations

import itertools
import math
from functools import partial

import numpy as np

from gpunep.bounds.form import Chains, Form, NoBound
from gpunep.bounds.level_set import excess_on
from gpunep.bounds.loop_gain import Gain, LoopGain
from gpunep.core.job import Job
from gpunep.problems import SplitForm
from gpunep.regions.boxes import Sides

# A box reaches at least so many lengths 1/τ beyond an eigenvalue of P. One cell follows e^(−τz) that far with ease.
_PAD = 4.0
# The eigenvalues of P are found in a wedge whose apex lies so many lengths 1/τ to the left of the edge.
APEX = 0.5
# Infinity is sought at up to so many points, each this many times as far out as the last.
_FAR_POINTS, _FARTHER = 8, 100.0
# A gain below this may be the rounding error of a loop whose gain is zero, and rise with its norm.
_NOISE = 1e-12
# Beyond so many lengths 1/τ to the right, e^(−τz) underflows.
UNDERFLOW = 750.0


def _singularities(known: np.ndarray, apex: float, start: complex, end: complex) -> np.ndarray:
    """The known ones, and the points nearest to a segment of the wedge Re z ≤ apex − |Im z|, which holds the others."""
    along = np.linspace(start, end, 9) - apex
    edges = np.exp(0.75j * np.pi * np.where(along.imag < 0, -1, 1))
    return np.r_[known, apex + edges * np.maximum(0, (along / edges).real)]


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
        assert isinstance(job.T, SplitForm)
        self._norms = [term.norm for term in job.T.terms.terms]
        self._form = form
        self._tallest = tallest
        self._gain = LoopGain(job, form, real)
        self._pad = _PAD / form.longest

    def _chains(self, left: float, gain: Gain) -> Chains:
        form = self._form
        cause = "infinitely many eigenvalues lie in the half-plane"
        if gain.estimate < 1:
            cause = f"its loop gain, of {gain.estimate:.3g} or more at infinity, cannot be shown to stay below one"
        elif len(form.lags) > 1:
            cause = "the least change of its delays may put infinitely many eigenvalues there"
        return Chains(left + math.log(gain.bound) / form.shortest, 1 / form.longest, cause)

    def beyond(self, left: float, size: float) -> float:
        """A height from which on the gain stays below one, where P has no eigenvalue beyond this size.

        Ten times as far out as all scales of P and of the delayed part, the loop is nearly linear in 1/z. Its gain is
        then largest at one end of the remaining ray.
        """
        height = 10 * max(size, self._form.leading_radius(self._norms), abs(left), self._pad)
        now = self._gain(complex(left, height))
        for _ in range(_FAR_POINTS):
            before, now = now, self._gain(complex(left, _FARTHER * height))
            settled = abs(now.estimate - before.estimate) <= 1e-2 * abs(1 - now.estimate)
            rising = now.estimate > max(10 * before.estimate, _NOISE)
            if now.bound < 1 and before.bound < 1 and not rising and (settled or now.estimate < before.estimate):
                return height
            if settled and now.bound >= 1:
                raise self._chains(left, now)
            if rising and now.estimate > 1:
                break
            height *= _FARTHER
        raise NoBound("a delay acts on a higher derivative than any undelayed term, so T is neutral or advanced")

    def _excess(self, start: complex, end: complex, left: float, known: np.ndarray) -> complex | None:
        return excess_on(self._gain, start, end, partial(_singularities, known, left - APEX / self._form.longest))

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
            if self._excess(start, end, left, known) is not None:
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
                if (point := self._excess(complex(left, start), complex(left, end), left, known)) is not None:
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
