"""Where the Newton-type methods factorize."""

from __future__ import annotations

from collections.abc import Callable

from gpunep.backends import Array
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.newton.deflation import Deflation

# All in the deflation's lengths.
_OFFSETS = (0, 1e-12, 1e-6, -3e-6, 1e-4, 1e-2)  # until T is not exactly singular
_CLEAR = 5e-7  # of a deflated eigenvalue, at which the extended matrix cancels
_INEXACT = 1e-7  # the distance from an eigenvalue that an iterative solver needs
# A lagged shift keeps off λ, where the correction would be the vector itself: by this, or more if solves are inexact.
_LAGGED, _LAGGED_INEXACT = 1e-5, 1e-3
# Linear convergence is worth a new shift if a step gains less than this, while it is above rounding.
_SLOW, _ROUNDING = 0.03, 1e-9


def move_near(near: Neighbourhood, deflation: Deflation, value: complex, offset: float) -> complex:
    """Factorize at `offset` lengths from the value, and not on an eigenvalue that has been deflated."""
    length, offset = deflation.length, max(offset, _INEXACT * near.solver.inexact)
    shifts = (value + (offset + more) * length for more in _OFFSETS)
    clear = (shift for shift in shifts if deflation.distance(shift) > _CLEAR * length)
    return near.solver.move_to_first(clear, "Newton steps", regular=False)


def needs_new_shift(changes: list[float], age: int, lag: int | None, length: float) -> bool:
    """`changes` are those of λ so far, and `age` is how many of them the present shift has made."""
    if not changes or lag is not None:
        return not changes or age == lag
    return age >= 2 and changes[-1] > max(_SLOW * changes[-2], _ROUNDING * length)


class LaggedShift:
    """The shift of RII and nonlinear Arnoldi."""

    def __init__(self, near: Neighbourhood, deflation: Deflation, lag: int | None, target: complex) -> None:
        self.near = near
        self.deflation = deflation
        self.lag = lag
        self._target = target
        self.changes: list[float] = []
        self._age = 0

    def solver_for(self, value: complex) -> Callable[..., Array]:
        near, changes, length = self.near, self.changes, self.deflation.length
        if needs_new_shift(changes, self._age, self.lag, length):
            offset = _LAGGED_INEXACT if near.solver.inexact else _LAGGED
            if changes:
                offset = min(offset, max(changes[-1] / length, 1e-2 * offset))
            move_near(near, self.deflation, self._target if self.lag == 0 else value, offset)
            self._inverse, self._age = self.deflation.inverse(near.solver), 0
        self._age += 1
        return self._inverse
