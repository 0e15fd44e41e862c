"""Drive one Newton-type iteration to an eigenpair of the deflated problem, and deflate that too."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpunep.backends import Array
from gpunep.certify.residuals import backward_error
from gpunep.job.job import Job
from gpunep.job.pairs import EPS, Pair
from gpunep.newton.deflation import Deflation, InvariantPair

MOST_STEPS = 100
# An iterate this many radii from its start has run away.
_ASTRAY = 1e3
# In lengths: an error below which a lack of progress is put down to rounding, and the width of a cluster.
_CLOSE = 1e-4
# A step that leaves more than this share of both the residual and the error has gained nothing.
_NO_GAIN = 0.9

# An eigenvalue, its extended vector, and an estimate of the eigenvalue's error.
Iterate = tuple[complex, Array, float]
Iterates = Callable[[Job, Deflation, complex, Array], Iterator[Iterate]]


@dataclass(frozen=True, kw_only=True)
class Step:
    backward_error: float = math.inf
    error: float = math.inf
    floor: float = 0.0  # of the error


def linear_error(changes: list[float]) -> float:
    """The error of a linearly converging sequence, from its last changes."""
    if len(changes) < 2:
        return math.inf
    return changes[-1] * min(100.0, max(1.0, changes[-1] / max(changes[-2] - changes[-1], 1e-300)))


def has_converged(step: Step, size: float, tol: float) -> bool:
    """With a tenth of the tolerance, so that the checks on T need not polish."""
    return step.backward_error <= tol and step.error <= 0.1 * tol * size + step.floor


def is_stuck(step: Step, last: Step, length: float) -> bool:
    no_gain = step.backward_error > _NO_GAIN * last.backward_error and not step.error < _NO_GAIN * last.error
    return no_gain and step.error < _CLOSE * length


def _measure(job: Job, value: complex, x: Array, error: float, length: float) -> Step:
    matrix = job.T.at(value)
    images = matrix.apply(x), job.T.slope(value, length).apply(x), matrix.magnitude(abs(x))
    residual, slope, rounding = map(math.sqrt, job.space.dots((v, v) for v in images).real)
    backward = backward_error(job, job.T, value, residual, matrix.norm)
    return Step(backward_error=backward, error=error, floor=EPS * rounding / (slope or 1e-300))


def _lifted(job: Job, deflation: Deflation, start: Pair, label: int) -> Array:
    space, u = job.space, deflation.lift(start.value, start.vector)
    if space.norm(u) < 1e-2:  # the start is mostly what has been deflated
        u = u + 1e-4 * space.append_small(space.normalized(job.start_vector(42, label)), np.ones(deflation.size))
    return space.normalized(u)


def converge(
    job: Job, method: Iterates, invariant: InvariantPair, start: Pair, done: int, threshold: float
) -> Pair | None:
    """Below the backward error `threshold`, or when it is stuck, the iteration goes on without deflation."""
    deflation, last = Deflation(job, invariant, start.value), Step()
    iterates = method(job, deflation, start.value, _lifted(job, deflation, start, done))
    for number in range(job.request.max_iterations or MOST_STEPS):
        value, u, error = next(iterates)
        job.log.iterations += 1
        if not abs(value - start.value) < _ASTRAY * (job.radius + start.error):
            return None
        x = deflation.eigenvector(value, u)
        step = _measure(job, value, x, error, deflation.length)
        job.report(done, [value], [step.backward_error])
        stuck, last = number > 3 and is_stuck(step, last, deflation.length), step
        # Without deflation a member of a cluster would turn into its neighbour; they are polished as one.
        alone = (
            deflation.size
            and (stuck or step.backward_error < threshold)
            and deflation.distance(value) >= _CLOSE * deflation.length
        )
        if has_converged(step, max(abs(value), 1e-6 * job.radius), job.request.tol) or (stuck and not alone):
            column = deflation.column(value, u) if deflation.size else (x, np.zeros(len(invariant.H)))
            invariant.extend(value, *column)
            return Pair(value=value, vector=x, error=error)
        if job.log.stopped:
            return None
        if alone:  # the errors of the deflated pairs limit the accuracy of this one
            deflation = Deflation(job, InvariantPair(job), value)
            iterates, last = method(job, deflation, value, x), Step(error=error)
    return None
