"""The number of eigenvalues in a cell by the argument principle, from det T on its boundary."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence

import numpy as np

from gpunep.approximation.aaa import aaa
from gpunep.approximation.cuts import sample_boundary
from gpunep.errors import GpunepError, NotFiniteError
from gpunep.linear.direct.determinant import log_determinant
from gpunep.problems import Problem
from gpunep.regions.cell import Cell
from gpunep.regions.curves import Arc, Curve, polygon_edges

_MOST_DETERMINANTS = 40_000
_HALF_WIDTH = 1e-5  # of the strip that stands for an interval, in half lengths


class CannotCount(GpunepError):
    """The argument principle does not apply, or cannot be carried out."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"cannot count the eigenvalues: {cause}")


def _wrapped(logarithm: complex) -> complex:
    return complex(logarithm.real, math.remainder(logarithm.imag, 2 * math.pi))


class _Phase:
    """Follows the argument of det T(z)/∏(z − hint) along curves.

    The hints are approximate eigenvalues. Good ones make the quotient smooth and so save determinants;
    bad ones cost some, but cannot change the count.
    """

    def __init__(self, problem: Problem, hints: np.ndarray, poles: np.ndarray, radius: float) -> None:
        self.problem, self.comm = problem, problem._space.comm
        self.hints, self.poles, self.radius = hints, poles, radius
        self.evaluations = 0

    def _logarithm(self, z: complex) -> complex:
        self.evaluations += 1
        if self.evaluations > _MOST_DETERMINANTS:
            raise CannotCount("the argument of det T varies too fast along the boundary; choose a smaller region")
        z = self.comm.agree(complex(z))
        try:
            value = log_determinant(self.problem._at(z))
        except NotFiniteError:
            return complex(np.nan)
        with np.errstate(all="ignore"):
            return self.comm.agree(value - complex(np.log(z - self.hints).sum()))

    def _sample(self, curve: Curve, t: float, width: float) -> tuple[float, complex, complex]:
        """The parameter, the logarithm and its derivative; the latter keeps whole turns from going unseen."""
        step = 2e-3 * width * (1 if t < 0.5 else -1)
        here, ahead = self._logarithm(curve.point(t)), self._logarithm(curve.point(t + step))
        if not cmath.isfinite(ahead - here):
            raise CannotCount(
                f"T is singular or not finite on the boundary, at z = {curve.point(t):.6g}; move the boundary"
            )
        return t, here, _wrapped(ahead - here) / step

    def _breakpoints(self, curve: Curve) -> list[float]:
        # A hint and its eigenvalue on opposite sides of the curve would cancel unseen from afar.
        t = curve.locate(self.hints)
        close = np.abs(curve.point(t) - self.hints) < 1e-3 * self.radius
        pieces = max(1, min(24, math.ceil(4 * curve.length / self.radius)), 6 * curve.closed)
        grid = np.r_[0, (np.arange(1, pieces) + 0.083) / pieces, 1]
        return self.comm.agree(np.unique(np.round(np.r_[grid, t[close]], 11)).tolist())

    def turn(self, curve: Curve) -> float:
        """The change of the argument of det T along the curve."""
        grid = self._breakpoints(curve)
        samples = [self._sample(curve, t, 1 / len(grid)) for t in grid]
        pending, total = list(zip(samples[:-1], samples[1:], strict=True)), 0.0
        while pending:
            (t0, value0, slope0), (t1, value1, slope1) = first, last = pending.pop()
            width, middle = t1 - t0, complex(curve.point((t0 + t1) / 2))
            predicted = width * (slope0 + slope1) / 2
            surprise = _wrapped(value1 - value0 - predicted)
            clear = width * curve.length <= 1.2 * np.abs(self.poles - middle).min(initial=np.inf)
            if self.comm.agree(bool(clear and abs(surprise) < 0.3 and abs(slope1 - slope0) * width < 1.5)):
                total += (predicted + surprise).imag
            elif self.comm.agree(width * curve.length < 1e-11 * (self.radius + abs(middle)) or width < 1e-12):
                raise CannotCount(f"an eigenvalue is too near the boundary, at z = {middle:.6g}; move the boundary")
            else:
                between = self._sample(curve, (t0 + t1) / 2, width)
                pending += [(first, between), (between, last)]
        return total


def _refuse_hidden_poles(problem: Problem, cell: Cell, known: np.ndarray) -> None:
    """A pole of det T counts as minus one eigenvalue, so all poles inside must be known."""
    comm = problem._space.comm
    points, values = sample_boundary(problem, cell, 300)
    finite = np.isfinite(values).all(axis=1)
    found = comm.agree(aaa((points[finite] - cell.center) / cell.radius, values[finite], problem._weights(), False, 90))
    poles = cell.center + cell.radius * found.poles[found.residues > 1e-9]
    inside = poles[cell.distance(poles) <= 1e-7 * cell.radius] if len(poles) else poles
    hidden = comm.agree([p for p in inside if np.abs(known - p).min(initial=np.inf) > 1e-3 * cell.radius])
    if hidden or found.error > 1e-6:
        where = f"near z = {hidden[0]:.6g}" if hidden else "in or on the region"
        raise CannotCount(f"T seems to be singular {where}, and no function declares a pole there; use solve")


def is_counted(cell: Cell, z: np.ndarray) -> np.ndarray:
    """Which points lie within the contour of the count."""
    return cell.contains(z.real + 0j) & (np.abs(z.imag) < _HALF_WIDTH * cell.radius) if cell.flat else cell.contains(z)


def count_in_cell(problem: Problem, cell: Cell, hints: Sequence[complex] = ()) -> int:
    """Zeros of det T, with multiplicity. Small circles about the known poles are left out of the cell."""
    comm, radius, curves = problem._space.comm, cell.radius, list(cell.curves)
    poles = np.array(problem._singularities.poles, complex)
    if not problem._at(cell.interior_points[0] + 1e-3 * np.pi * radius).assembled:
        raise CannotCount("T is matrix-free, and determinants need its entries")
    if not problem._singularities.complete:
        _refuse_hidden_poles(problem, cell, poles)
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
    guesses = np.array([h for h in hints if all(abs(h - hole.center) > 2 * hole.re_radius for hole in holes)], complex)
    phase = _Phase(problem, guesses, poles, radius)
    turns = sum(phase.turn(curve) for curve in comm.agree([*curves, *holes])) / (2 * np.pi)
    number, whole = comm.agree((round(turns) + int(is_counted(cell, guesses).sum()), abs(turns - round(turns)) < 0.05))
    if number < 0 or not whole:
        raise CannotCount("det T is too inexact on the boundary, or T has a singularity that is not declared")
    return number
