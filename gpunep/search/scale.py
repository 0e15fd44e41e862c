"""How far from the target the nearest eigenvalue is, in whatever unit λ is given."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from gpunep.accuracy.residuals import noise_and_change
from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.core.job import Job
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.shifts import regular_point
from gpunep.errors import NotFiniteError, SingularMatrixError, UnstableFactorsError
from gpunep.problems import MatrixFunction

_MOST_STEPS = 30  # of a factor of up to 1e4 each, which spans every unit that double precision allows
# Offsets from a target at which T is singular, in lengths over which T changes by its own size. A simple
# eigenvalue needs the first, and the double ones of a free structure the second or third.
_OFFSETS = (1e-9, 1e-6, 1e-4, 1e-2, 0.3)
# Closer to the target than this share of it, distances are mostly rounding.
_RESOLUTION = 1e-9
# Below this relative noise in T, a step counts as resolved.
_QUIET = 1e-13


@decision
def next_step(step: float, change: float) -> float | None:
    """A step at which a relative change, now `change`, would be nearer to one; None if it is near enough.

    The exponent suits changes that are linear or quadratic in the step.
    """
    if 0.3 < change < 3:
        return None
    return step * min(1e4, max(1e-2 if change < math.inf else 1e-4, max(change, 1e-300) ** -0.7))


def _uncancelled_size(T: MatrixFunction, point: complex, x: Array) -> float:
    matrices = T.uncancelled(np.array([point], complex))
    return T.space.norm(matrices[0].magnitude(abs(x))) if matrices else 0.0


def _has_vanished(plane: Neighbourhood, target: complex) -> bool:
    """Whether the coefficient of a term is nothing but rounding errors, which no solver can tell from a true one."""
    matrices = plane.T.uncancelled(np.array([target], complex))
    if matrices is None:
        return False
    pairs = zip(plane.T.at(target).coefficients, matrices[0].coefficients, strict=True)
    return any(0 < abs(value) < _QUIET * abs(size) for value, size in pairs)


def _length_of_change(plane: Neighbourhood, target: complex) -> float:
    """The step from the target over which T changes by its own size or, if there is none, any length at hand."""
    x = plane.random(31)
    step = unit = abs(target) or 1.0
    with suppress(NotFiniteError):
        for _ in range(_MOST_STEPS):
            T, change = plane.around(target, step).T, math.inf
            here = T.at(target).apply(x)
            size = max(plane.space.norm(here), _uncancelled_size(T, target, x))
            with suppress(NotFiniteError):
                change = plane.space.norm(T.at(target + step).apply(x) - here) / (size or math.nan)
            if math.isnan(change):
                break
            if (following := next_step(step, change)) is None:
                return step
            step = following
    return unit


def _quiet_length(plane: Neighbourhood, target: complex) -> float:
    """A length for a target at which T is not finite. Beside a removable singularity, it is beyond the noise."""
    poles = plane.T.singularities.poles
    first = min((abs(pole - target) for pole in poles if pole != target), default=abs(target) or 1.0)
    for length in () if plane.T.singularities.complete else first * 1e2 ** np.arange(10):
        step = _OFFSETS[-2] * length
        noise, size = noise_and_change(plane.around(target, step).T, plane.random(31), target + step, 0.01 * step)
        if noise <= _QUIET * size:
            return float(length)
    return first


def _first_shift(plane: Neighbourhood, target: complex) -> tuple[complex, float]:
    """A regular shift at or near the target, and a first step from it."""
    try:
        with suppress(SingularMatrixError, UnstableFactorsError):
            if not _has_vanished(plane, target):
                return plane.solver.move_to_first([target]), 1e-2 * (abs(target) or 1.0)
        length = _length_of_change(plane, target)
        offsets: tuple[float, ...] = _OFFSETS
    except NotFiniteError:
        length = _quiet_length(plane, target)
        offsets = _OFFSETS[-2:]
    try:
        shift = plane.around(target, length).solver.move_to_first(target + offset * length for offset in offsets)
    except (NotFiniteError, SingularMatrixError, UnstableFactorsError):
        shift = regular_point(plane.solver, target, length)
    return shift, abs(shift - target)


def first_distance(job: Job) -> float:
    return float(job.remembered("first distance", lambda: _first_distance(job.plane, job.request.target)))


def _first_distance(plane: Neighbourhood, target: complex) -> float:
    """Roughly the step from a shift σ at the target over which T(σ)⁻¹T(z) changes by about one.

    That is measured by the power method on T(σ)⁻¹(T(σ + step) − T(σ)), which needs no derivative. Its
    vectors lean towards the dominant eigenvector, so the scaling of T hardly matters.
    """
    space, solver = plane.space, plane.solver
    shift, step = _first_shift(plane, target)
    x, steps = space.normalized(plane.random(30)), 0
    for _ in range(_MOST_STEPS):
        change = math.inf
        with suppress(NotFiniteError):
            image = solver.solve(plane.T.at(shift + step).apply(x) - solver.matrix.apply(x))
            change = space.norm(image)
        if 0 < change < math.inf:
            x, steps = image * (1 / change), steps + 1
        following = next_step(step, change)
        if following is None and steps > 1:
            break
        step = following or step
    else:  # T is constant, or the target is a branch point
        step = abs(shift) or 1.0
    return max(step, _RESOLUTION * abs(target))
