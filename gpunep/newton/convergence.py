"""Drive one Newton-type iteration to an eigenpair of the deflated problem, and deflate that too."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpunep.accuracy.residuals import size_near
from gpunep.backends import Array
from gpunep.core.monitor import Monitor
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import EPS, Pair
from gpunep.core.request import Request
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
Iterates = Callable[[Neighbourhood, Request, Deflation, complex, Array], Iterator[Iterate]]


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
    """It aims at a tenth of the tolerance, so that the checks on T need not refine the pair."""
    return step.backward_error <= tol and step.error <= 0.1 * tol * size + step.floor


def is_stuck(step: Step, last: Step, length: float) -> bool:
    no_gain = step.backward_error > _NO_GAIN * last.backward_error and not step.error < _NO_GAIN * last.error
    return no_gain and step.error < _CLOSE * length


def _measure(near: Neighbourhood, value: complex, x: Array, error: float, length: float, tol: float) -> Step:
    matrix = near.T.at(value)
    images = matrix.apply(x), near.T.derivative(value, length).apply(x), matrix.magnitude(abs(x))
    residual, derivative, rounding = map(math.sqrt, near.space.dots((v, v) for v in images).real)
    size = matrix.norm if residual <= tol * matrix.norm else size_near(near.T, value, matrix.norm, near.length(value))
    return Step(backward_error=residual / (size or 1e-300), error=error, floor=EPS * rounding / (derivative or 1e-300))


def _lifted(near: Neighbourhood, deflation: Deflation, start: Pair, label: int) -> Array:
    space, u = near.space, deflation.lift(start.value, start.vector)
    if space.norm(u) < 1e-2:  # the start is mostly what has been deflated
        u = u + 1e-4 * space.append_small(space.normalized(near.random(42, label)), np.ones(deflation.size))
    return space.normalized(u)


def converge(
    near: Neighbourhood,
    request: Request,
    monitor: Monitor,
    method: Iterates,
    invariant: InvariantPair,
    start: Pair,
    done: int,
    threshold: float,
) -> Pair | None:
    """Below the backward error `threshold`, or when it is stuck, the iteration goes on without deflation."""
    deflation, last = Deflation(near, invariant, start.value), Step()
    iterates = method(near, request, deflation, start.value, _lifted(near, deflation, start, done))
    for number in range(request.max_iterations or MOST_STEPS):
        value, u, error = next(iterates)
        monitor.iterations += 1
        if not abs(value - start.value) < _ASTRAY * (near.radius + start.error):
            return None
        x = deflation.eigenvector(value, u)
        step = _measure(near, value, x, error, deflation.length, request.tol)
        monitor.report(done, [value], [step.backward_error])
        stuck, last = number > 3 and is_stuck(step, last, deflation.length), step
        # Without deflation a member of a cluster would converge to its neighbour, so a cluster is refined as a whole.
        alone = (
            deflation.size
            and (stuck or step.backward_error < threshold)
            and deflation.distance(value) >= _CLOSE * deflation.length
        )
        if has_converged(step, max(abs(value), 1e-6 * near.radius), request.tol) or (stuck and not alone):
            column = deflation.column(value, u) if deflation.size else (x, np.zeros(len(invariant.H)))
            invariant.extend(value, *column)
            return Pair(value=value, vector=x, error=error)
        if monitor.stopped:
            return None
        if alone:  # the errors of the deflated pairs limit the accuracy of this one
            deflation = Deflation(near, InvariantPair(near), value)
            iterates, last = method(near, request, deflation, value, x), Step(error=error)
    return None
