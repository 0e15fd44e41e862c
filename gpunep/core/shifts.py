"""Where to factorize, when the point that is wanted may be an eigenvalue or a pole."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.poles import is_misfitted, shift_clearances
from gpunep.errors import (
    ArgumentError,
    GpunepError,
    LinearSolveError,
    NotFiniteError,
    SingularMatrixError,
    UserCodeError,
)
from gpunep.problems.shifted import ShiftedSolver
from gpunep.regions.cell import Cell

# In radii: each about twenty times the last, in no round ratio, up to the edge, where a pole in the middle does least
# harm. Real steps keep a real shift real.
_NUDGES = (0, 1.3e-4, -3.1e-3, 0.053, -0.31, 0.97)
# The powers of ten at which a T that is singular in one cell is tried elsewhere, nearest first.
_SCALES = (-2, 2, -4, 4, -6, 6, -9, 9, -12, 12, -16, 16)


@decision
def shifts_near(cell: Cell, point: complex, poles: np.ndarray, undeclared: bool = False) -> list[complex]:
    """The point, then others ever farther into the cell, as far as they keep clear of the poles; at least one.

    `undeclared` says that some of the poles may be known only from a fit.
    """
    inward = 1 if cell.center.real >= point.real else -1
    moved = [point + inward * nudge * cell.radius for nudge in _NUDGES]
    moved[2:] = [cell.point_near(z) for z in moved[2:]]
    clearance = shift_clearances(poles, cell.radius)
    clear = [z for z in moved if (np.abs(poles - z) > clearance).all()] or moved[-1:]
    inside = poles[cell.distance(poles) == 0] if undeclared and not cell.flat else poles[:0]
    return [z for z in clear if not is_misfitted(z, inside, cell.radius)] or clear


def factorize_near(near: Neighbourhood, cell: Cell, point: complex) -> complex:
    """Move the solver to the point or, if T is singular or infinite there, to another in the cell."""
    return near.solver.move_to_first(shifts_near(cell, point, near.poles, not near.T.singularities.complete))


def _far_and_near(center: complex, radius: float) -> Iterator[complex]:
    return (center + 0.7310586 * radius * 10.0**power for power in _SCALES)


def regular_point(solver: ShiftedSolver, center: complex, radius: float) -> complex:
    """A shift at any distance from the centre at which T is regular. There is one, unless T is a bad input."""
    failures: list[GpunepError] = []
    for shift in _far_and_near(center, radius):
        with suppress(ArgumentError, UserCodeError):  # the user's functions need not be defined so far out
            try:
                return solver.move_to_first([shift], "singularity")
            except (NotFiniteError, LinearSolveError) as error:
                failures.append(error)
    unstable = [error for error in failures if not isinstance(error, NotFiniteError | SingularMatrixError)]
    if unstable:
        raise unstable[0]
    if failures and all(isinstance(error, NotFiniteError) for error in failures):
        raise failures[0]
    raise ArgumentError(
        "T(z) is singular at shifts of every scale, so it seems to be singular everywhere; "
        "look for a row, a column or a null vector that all the terms have in common"
    )
