"""The number of eigenvalues in a cell by the argument principle, from det T on its boundary."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Sequence

import numpy as np

from gpunep.approximation.aaa import aaa
from gpunep.approximation.cuts import sample_boundary
from gpunep.backends.agreement import decision
from gpunep.errors import GpunepError, NotFiniteError
from gpunep.linear.determinant import Determinants
from gpunep.linear.protocol import LinearSolver
from gpunep.problems import MatrixFunction
from gpunep.problems.samples import Samples
from gpunep.regions.cell import Cell
from gpunep.regions.curves import Arc, Curve, polygon_edges

_MOST_DETERMINANTS = 40_000
_HALF_WIDTH = 1e-5  # of the strip that stands for an interval, in half lengths
_ANYWHERE = 3.14159e-3  # an offset from the centre, in radii, at which T is unlikely to have a pole

# A parameter, the logarithm there and its derivative; the latter keeps whole turns from going unseen.
Sample = tuple[float, complex, complex]


class CannotCount(GpunepError):
    """The argument principle does not apply, or cannot be carried out."""

    def __str__(self) -> str:
        return f"cannot count the eigenvalues: {self.args[0]}"


def _wrapped(logarithm: complex) -> complex:
    return complex(logarithm.real, math.remainder(logarithm.imag, 2 * math.pi))


class _Phase:
    """Follows the argument of det T(z)/∏(z − hint) along curves.

    The hints are approximate eigenvalues. Good ones make the quotient smooth and so save determinants;
    bad ones cost some, but cannot change the count.
    """

    def __init__(
        self,
        T: MatrixFunction,
        determinants: Determinants,
        hints: np.ndarray,
        poles: np.ndarray,
        radius: float,
        stop: Callable[[], bool],
    ) -> None:
        self.T = T
        self._determinants = determinants
        self.hints = hints
        self.poles = poles
        self.radius = radius
        self._stop = stop
        self.evaluations = 0

    def _log_determinant(self, z: complex) -> complex:
        self.evaluations += 1
        if self.evaluations > _MOST_DETERMINANTS:
            raise CannotCount("the argument of det T varies too fast along the boundary; choose a smaller region")
        try:
            return self._determinants.logarithm(self.T.at(z))
        except NotFiniteError:
            return complex(np.nan)

    @decision
    def _with_hints(self, curve: Curve, *parameters: float) -> list[tuple[complex, complex]]:
        """Each point, and the logarithm of the product of its distances from the hints."""
        with np.errstate(all="ignore"):
            return [(z, complex(np.log(z - self.hints).sum())) for z in (complex(curve.point(t)) for t in parameters)]

    def _sample(self, curve: Curve, t: float, width: float) -> Sample:
        if self._stop():
            raise CannotCount("the callback `stop` ended the count")
        step = 2e-3 * width * (1 if t < 0.5 else -1)
        power = self._determinants.power
        here, ahead = (self._log_determinant(z) - power * hinted for z, hinted in self._with_hints(curve, t, t + step))
        if not cmath.isfinite(ahead - here):
            raise CannotCount(
                f"T is singular or not finite on the boundary, at z = {curve.point(t):.6g}; move the boundary"
            )
        return t, here, _wrapped(ahead - here) / step

    @decision
    def _breakpoints(self, curve: Curve) -> list[float]:
        # A hint and its eigenvalue on opposite sides of the curve would cancel unseen from afar.
        t = curve.locate(self.hints)
        close = np.abs(curve.point(t) - self.hints) < 1e-3 * self.radius
        pieces = max(1, min(24, math.ceil(4 * curve.length / self.radius)), 6 * curve.closed)
        grid = np.r_[0, (np.arange(1, pieces) + 0.083) / pieces, 1]
        return np.unique(np.round(np.r_[grid, t[close]], 11)).tolist()

    @decision
    def _turn_between(self, curve: Curve, first: Sample, last: Sample) -> float | None:
        """The change of the argument, if the derivatives at both ends predict it."""
        (t0, value0, derivative0), (t1, value1, derivative1) = first, last
        width, middle = t1 - t0, complex(curve.point((t0 + t1) / 2))
        predicted = width * (derivative0 + derivative1) / 2
        surprise = _wrapped(value1 - value0 - predicted)
        clear = width * curve.length <= 1.2 * np.abs(self.poles - middle).min(initial=np.inf)
        if clear and abs(surprise) < 0.3 and abs(derivative1 - derivative0) * width < 1.5:
            return (predicted + surprise).imag
        if width * curve.length < 1e-11 * (self.radius + abs(middle)) or width < 1e-12:
            raise CannotCount(f"an eigenvalue is too near the boundary, at z = {middle:.6g}; move the boundary")
        return None

    def turn(self, curve: Curve) -> float:
        """The change of the argument of det T along the curve."""
        grid = self._breakpoints(curve)
        samples = [self._sample(curve, t, 1 / len(grid)) for t in grid]
        pending, total = list(zip(samples[:-1], samples[1:], strict=True)), 0.0
        while pending:
            first, last = pending.pop()
            if (turn := self._turn_between(curve, first, last)) is not None:
                total += turn
            else:
                between = self._sample(curve, (first[0] + last[0]) / 2, last[0] - first[0])
                pending += [(first, between), (between, last)]
        return total / self._determinants.power


@decision
def _refuse_hidden_poles(samples: Samples, cell: Cell, known: np.ndarray) -> None:
    """A pole of det T counts as minus one eigenvalue, so all poles inside must be known."""
    finite = np.isfinite(samples.values).all(axis=1)
    found = aaa(
        (samples.points[finite] - cell.center) / cell.radius, samples.values[finite], samples.weights, False, 90
    )
    poles = cell.center + cell.radius * found.poles[found.residues > 1e-9]
    inside = poles[cell.distance(poles) <= 1e-7 * cell.radius]
    hidden = [p for p in inside if np.abs(known - p).min(initial=np.inf) > 1e-3 * cell.radius]
    if hidden or found.error > 1e-6:
        where = f"near z = {hidden[0]:.6g}" if hidden else "in or on the region"
        raise CannotCount(f"T seems to be singular {where}, and no function declares a pole there; use solve")


@decision
def is_counted(cell: Cell, z: np.ndarray) -> np.ndarray:
    """Which points lie within the contour of the count."""
    return cell.contains(z.real + 0j) & (np.abs(z.imag) < _HALF_WIDTH * cell.radius) if cell.flat else cell.contains(z)


@decision
def _contour(cell: Cell, poles: np.ndarray, hints: Sequence[complex]) -> tuple[list[Curve], np.ndarray]:
    """The boundary with small circles about the poles inside it, and the hints that lie in none of those."""
    radius, curves = cell.radius, list(cell.curves)
    if cell.flat:
        left, right, up = cell.bounds[0], cell.bounds[1], 1j * _HALF_WIDTH * radius
        curves = polygon_edges([left - up, right - up, right + up, left + up])

    holes: list[Arc] = []
    for pole in poles[is_counted(cell, poles)]:
        order = int((np.abs(poles - pole) <= 1e-7 * radius).sum())
        if all(abs(pole - hole.center) > hole.re_radius / 2 for hole in holes):
            room = min(abs(curve.point(curve.locate(np.array([pole])))[0] - pole) for curve in curves)
            size = min(radius * 1e-12 ** (1 / max(2, order)), room / 2)
            holes += [Arc(complex(pole), size, size, 2 * np.pi, 0.0)] if size else []
    clear = [hint for hint in hints if all(abs(hint - hole.center) > 2 * hole.re_radius for hole in holes)]
    return [*curves, *holes], np.array(clear, complex)


def count_in_cell(
    T: MatrixFunction, solver: LinearSolver, cell: Cell, hints: Sequence[complex], stop: Callable[[], bool]
) -> int:
    """Zeros of det T, with multiplicity."""
    poles = np.array(T.singularities.poles, complex)
    like = T.at(cell.center + _ANYWHERE * cell.radius)
    if like.matrix_free:
        raise CannotCount("T is matrix-free, and determinants need its entries")
    if not T.singularities.complete:
        _refuse_hidden_poles(sample_boundary(T, cell, 300), cell, poles)
    curves, guesses = _contour(cell, poles, hints)
    determinants = Determinants(solver, like)
    phase = _Phase(T, determinants, guesses, poles, cell.radius, stop)
    try:
        turns = sum(phase.turn(curve) for curve in curves) / (2 * np.pi)
    finally:
        determinants.release()
    number = round(turns) + int(is_counted(cell, guesses).sum())
    if number < 0 or abs(turns - round(turns)) >= 0.05:
        raise CannotCount("det T is too inexact on the boundary, or T has a singularity that is not declared")
    return number
