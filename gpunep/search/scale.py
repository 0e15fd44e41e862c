"""How far from the target the nearest eigenvalue is, in whatever unit λ is given."""

from __future__ import annotations

import math
from contextlib import suppress

from gpunep.backends.agreement import decision
from gpunep.errors import NotFiniteError, SingularMatrixError
from gpunep.job.job import Job
from gpunep.job.shifts import regular_point

_MOST_STEPS = 30  # of a factor of up to 1e4 each, which spans every unit that double precision allows
# Offsets from a target at which T is singular, in lengths over which T changes by its own size. A simple
# eigenvalue needs the first, and the double ones of a free structure the second or third.
_OFFSETS = (1e-9, 1e-6, 1e-4, 1e-2, 0.3)
# Closer to the target than this share of it, distances are mostly rounding.
_RESOLUTION = 1e-9


@decision
def next_step(step: float, change: float) -> float | None:
    """A step at which a relative change, now `change`, would be nearer to one; None if it is near enough.

    The exponent suits changes that are linear or quadratic in the step.
    """
    if 0.3 < change < 3:
        return None
    return step * min(1e4, max(1e-2 if change < math.inf else 1e-4, max(change, 1e-300) ** -0.7))


def _length_of_change(job: Job) -> float:
    """The step from the target over which T changes by as much as it is; else any length at hand."""
    target, x = job.request.target, job.start_vector(31)
    step = unit = abs(target) or 1.0
    with suppress(NotFiniteError):
        for _ in range(_MOST_STEPS):
            T, change = job.around(target, step).T, math.inf
            here = T.at(target).apply(x)
            with suppress(NotFiniteError):
                change = job.space.norm(T.at(target + step).apply(x) - here) / (job.space.norm(here) or math.nan)
            if math.isnan(change):
                break
            if (following := next_step(step, change)) is None:
                return step
            step = following
    return min((abs(pole - target) for pole in job.T.singularities.poles if pole != target), default=unit)


def _first_shift(job: Job) -> tuple[complex, float]:
    """A regular shift at or near the target, and a first step from it."""
    target = job.request.target
    with suppress(NotFiniteError, SingularMatrixError):
        return job.solver.move_to_first([target]), 1e-2 * (abs(target) or 1.0)
    length = _length_of_change(job)
    try:
        shift = job.around(target, length).solver.move_to_first(target + offset * length for offset in _OFFSETS)
    except (NotFiniteError, SingularMatrixError):
        shift = regular_point(job, target, length)
    return shift, abs(shift - target)


def first_distance(job: Job) -> float:
    return float(job.remembered("first distance", lambda: _first_distance(job)))


def _first_distance(job: Job) -> float:
    """Roughly the step from a shift σ at the target over which T changes by as much as it is, as T(σ)⁻¹ sees it.

    That is measured by the power method on T(σ)⁻¹(T(σ + step) − T(σ)), which needs no derivative. Its
    vectors lean towards the dominant eigenvector, so the scaling of T hardly matters.
    """
    space, solver = job.space, job.solver
    shift, step = _first_shift(job)
    x, steps = space.normalized(job.start_vector(30)), 0
    for _ in range(_MOST_STEPS):
        change = math.inf
        with suppress(NotFiniteError):
            image = solver.solve(job.T.at(shift + step).apply(x) - solver.matrix.apply(x))
            change = space.norm(image)
        if 0 < change < math.inf:
            x, steps = image * (1 / change), steps + 1
        following = next_step(step, change)
        if following is None and steps > 1:
            break
        step = following or step
    else:  # T is constant, or the target is a branch point
        step = abs(shift) or 1.0
    return max(step, _RESOLUTION * abs(job.request.target))
