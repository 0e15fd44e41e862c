"""The number of eigenvalues in a cell by the argument principle, from det T on its boundary."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Sequence

import numpy as np

from gpunep.approximation.aaa import aaa
from gpunep.approximation.cuts import sample_boundary
from gpunep.backends.agreement import decision
from gpunep.core.poles import orders, resolution
from gpunep.errors import GpunepError, NotFiniteError
from gpunep.linear.determinant import Determinants
from gpunep.linear.protocol import LinearSolver
from gpunep.problems import MatrixFunction
from gpunep.problems.samples import Samples
from gpunep.regions.cell import Cell
from gpunep.regions.curves import Arc, Curve, polygon_edges

_MOST_DETERMINANTS = 40_000  # enough for some thousand eigenvalues near the boundary
_HALF_WIDTH = 1e-5  # of the strip that stands for an interval, in half lengths
_ANYWHERE = 3.14159e-3  # an offset from the centre, in radii, at which T is unlikely to have a pole
# The circles that are tried round a pole grow by the first factor. On the widest, a pole of order two or more has
# made T grow by the inverse of the second.
_WIDER, _WIDEST = 30.0, 1e-12
# The noise of log det T is measured over steps of this share of a circle. Up to the second number it leaves a digit
# in the derivatives, whose steps are 2e-3 of the distance between samples.
_NOISE_STEP, _QUIET = 1e-5, 1e-4
_TINY = 1e-300  # stands for zero in a quotient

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
        poles: np.ndarray,
        radius: float,
        stop: Callable[[], bool],
    ) -> None:
        self.T = T
        self._determinants = determinants
        self.hints = np.zeros(0, complex)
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
        if width * curve.length < 1e-11 * (min(self.radius, curve.length) + abs(middle)) or width < 1e-12:
            raise CannotCount(f"an eigenvalue is too near the boundary, at z = {middle:.6g}; move the boundary")
        return None

    def _noise(self, circle: Arc) -> float:
        """Of the logarithm. Over such short steps, the third difference of an analytic function is far below it."""
        values = [self._log_determinant(circle.point(0.1 + _NOISE_STEP * k)) for k in range(4)]
        if not all(map(cmath.isfinite, values)):
            return math.inf
        return abs(np.diff([_wrapped(step) for step in np.diff(values)], 2)[0])

    def first_quiet(self, circles: list[Arc]) -> Arc:
        """The first circle on which the argument can be followed, or else the last."""
        circle = next((circle for circle in circles[:-1] if self._noise(circle) <= _QUIET), circles[-1])
        if circle is not circles[0] and self._row_vanishes(circle):
            where = f"within {circle.re_radius:.1g} of the pole {circle.center:.6g}"
            raise CannotCount(f"eigenvalues may lie {where}, where rounding hides det T; use solve")
        return circle

    def _row_vanishes(self, circle: Arc) -> bool:
        """Whether a row of T still falls towards the pole, and so may have eigenvalues at a smaller scale."""
        space = self.T.space
        ones = space.xp.ones(space.local)
        inner, outer = (self.T.at(circle.center + scale * circle.re_radius).magnitude(ones) for scale in (0.1, 1))
        return bool(space.extremes((inner + _TINY) / (outer + _TINY))[0, 0] < 0.3)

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
def _outline(cell: Cell) -> list[Curve]:
    if not cell.flat:
        return list(cell.curves)
    left, right, up = cell.bounds[0], cell.bounds[1], 1j * _HALF_WIDTH * cell.radius
    return polygon_edges([left - up, right - up, right + up, left + up])


@decision
def _circles(cell: Cell, curves: list[Curve], poles: np.ndarray) -> list[list[Arc]]:
    """For each pole inside, the circles round it that may be tried, from the smallest to the widest."""
    found = []
    for pole, order in dict(zip(poles.tolist(), orders(poles, cell.radius).tolist(), strict=True)).items():
        room = min(abs(curve.point(curve.locate(np.array([pole])))[0] - pole) for curve in curves)
        if not room or not is_counted(cell, np.array([pole]))[0]:
            continue
        widest = min(cell.radius * _WIDEST ** (1 / max(2, order)), room / 2)
        least = resolution(pole, cell.radius)
        radii = least * _WIDER ** np.arange(max(0, math.ceil(math.log(widest / least, _WIDER))))
        # Another pole has to be well inside a circle, or well outside.
        apart = np.abs(poles - pole)
        radii = radii[((apart < radii[:, None] / 2) | (apart > 3 * radii[:, None])).all(axis=1)]
        found.append([Arc(pole, radius, radius, 2 * np.pi, 0.0) for radius in [*radii.tolist(), widest]])
    return found


@decision
def _outermost(holes: list[Arc]) -> list[Arc]:
    kept: list[Arc] = []
    for hole in sorted(holes, key=lambda hole: -hole.re_radius):
        if all(abs(hole.center - other.center) > other.re_radius / 2 for other in kept):
            kept.append(hole)
    return kept


@decision
def _clear_of(holes: list[Arc], hints: Sequence[complex]) -> np.ndarray:
    return np.array([z for z in hints if all(abs(z - hole.center) > 2 * hole.re_radius for hole in holes)], complex)


def count_in_cell(
    T: MatrixFunction,
    solver: LinearSolver,
    cell: Cell,
    hints: Sequence[complex],
    stop: Callable[[], bool],
    analytic: bool = False,
) -> tuple[int, list[Arc]]:
    """The zeros of det T with multiplicity, and the circles round poles within which none is counted.

    Each is the smallest circle on which det T rises above its noise, down to the resolution at a pole.
    `analytic` says that T has been shown to have no pole in the cell.
    """
    poles = np.array(T.singularities.poles, complex)
    like = T.at(cell.center + _ANYWHERE * cell.radius)
    if like.matrix_free:
        raise CannotCount("T is matrix-free, and determinants need its entries")
    if not (T.singularities.complete or analytic):
        _refuse_hidden_poles(sample_boundary(T, cell, 300), cell, poles)
    curves = _outline(cell)
    determinants = Determinants(solver, like)
    phase = _Phase(T, determinants, poles, cell.radius, stop)
    try:
        holes = _outermost([phase.first_quiet(circles) for circles in _circles(cell, curves, poles)])
        phase.hints = guesses = _clear_of(holes, hints)
        turns = sum(phase.turn(curve) for curve in [*curves, *holes]) / (2 * np.pi)
    finally:
        determinants.release()
    number = round(turns) + int(is_counted(cell, guesses).sum())
    if number < 0 or abs(turns - round(turns)) >= 0.05:
        raise CannotCount("det T is too inexact on the boundary, or T has a singularity that is not declared")
    return number, holes
