"""`critical_parameter`: where an eigenvalue crosses the edge of a half-plane."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from gpunep.approximation.kept_fits import keeping_fits
from gpunep.core.status import Status
from gpunep.driver.options import CrossingOptions
from gpunep.driver.running import quietly
from gpunep.driver.solve import solve
from gpunep.driver.sweep import at_parameter, made, with_defaults
from gpunep.errors import ArgumentError, ArgumentTypeError, GpunepError, check_real
from gpunep.hints import (
    RealArray,
)
from gpunep.linear.direct.orderings import keeping_orderings
from gpunep.problems import Problem, matrix_function
from gpunep.regions import HalfPlane, Rectangle
from gpunep.regions.extent import sides_of, turned
from gpunep.results.crossing import Crossing
from gpunep.results.result import Result, space_of
from gpunep.search.plan import TOWARDS

# Bisection at every third step narrows any bracket to rounding in fewer steps.
_MOST_STEPS = 200
# After so many steps that have not halved the bracket or the step, it is bisected.
_PATIENCE = 2
# A mode counts as unstable from two of its errors on. So a bracket of ten has room for a point of each kind.
_NOISE = 10


@dataclass(frozen=True, kw_only=True)
class _Point:
    parameter: float
    problem: Problem
    result: Result
    excess: np.ndarray  # how far each eigenvalue lies beyond the edge

    @property
    def unstable_modes(self) -> np.ndarray:
        """An eigenvalue that stays on the edge, as that of a rigid body does, is no instability."""
        return self.excess > 2 * self.result.error_estimates

    @property
    def unstable(self) -> bool:
        return bool(self.unstable_modes.any())

    def is_like(self, other: _Point) -> bool:
        """Whether a difference quotient between the two would be mostly rounding."""
        if not (len(self.excess) and len(other.excess)):
            return False
        return bool(abs(self.excess[0] - other.excess[0]) <= _NOISE * self.result.error_estimates[0])


def _half_plane(region: Any) -> tuple[str, float]:
    """The key that is best in it, and the place of its edge in that direction."""
    if isinstance(region, HalfPlane | Rectangle):
        for which, turn in TOWARDS.items():
            edge, *others = turned(sides_of(region), 1 / turn)
            if math.isfinite(edge) and not any(map(math.isfinite, others)):
                return which, edge
    raise ArgumentError(f"region must be a half-plane, such as Rectangle(-inf, inf, 0, inf), not {region!r}")


def _ends(bracket: Any) -> list[float]:
    if not isinstance(bracket, tuple | list | np.ndarray) or len(bracket) != 2:
        raise ArgumentTypeError(f"bracket must be two parameters, not {bracket!r}")
    ends = [check_real("each end of bracket", end) for end in bracket]
    if ends[0] == ends[1]:
        raise ArgumentError("the two ends of bracket must differ")
    return ends


def _derivatives(point: _Point, other: _Point) -> np.ndarray:
    """dλ/dp for each eigenvalue, with ∂T/∂p from the difference of the two problems. NaN where there is none."""
    result = point.result
    space = space_of(result)
    left = result.left_eigenvectors
    if left is None or space.layout != space_of(other.result).layout:
        return np.full(len(result), np.nan)
    with space.backend.active():
        here, there = (
            space.dots(
                (left[:, j], matrix.apply(result.eigenvectors[:, j]))
                for j, matrix in enumerate(matrix_function(problem).at_each(result.eigenvalues))
            )
            for problem in (point.problem, other.problem)
        )
    return np.where(result.defective, np.nan, (here - there) / (other.parameter - point.parameter))


def _by_secant(stable: _Point, unstable: _Point) -> float:
    """Where the largest real part would vanish if it were linear; the middle if that is near an end."""
    below = -stable.excess.max(initial=-math.inf)
    above = unstable.excess.max()
    share = below / (below + above) if above / 9 < below < 9 * above else 0.5
    return float(stable.parameter + share * (unstable.parameter - stable.parameter))


class _Bracket:
    """Newton's method for each of the rightmost eigenvalues, kept within a bracket by bisection."""

    def __init__(self, make_problem: Callable[[float], Problem], arguments: dict[str, Any]) -> None:
        self._make_problem = make_problem
        self._which, self._edge = _half_plane(arguments.pop("region") or HalfPlane())
        self._arguments: dict[str, Any] = arguments | {"which": self._which}
        self.points: list[_Point] = []

    def at(self, parameter: float) -> _Point:
        problem = made(self._make_problem, parameter)
        arguments = dict(self._arguments)
        similar = [point for point in self.points if point.problem.n == problem.n and len(point.result)]
        if similar:
            arguments["v0"] = min(similar, key=lambda point: abs(point.parameter - parameter)).result
        with at_parameter(parameter), quietly():
            result = solve(problem, **arguments)
        excess = (result.eigenvalues / TOWARDS[self._which]).real - self._edge
        point = _Point(parameter=parameter, problem=problem, result=result, excess=excess)
        # One eigenvalue beyond the edge shows instability, but only a complete list shows stability.
        if not (point.unstable or (len(result) and result.complete)):
            self._require_empty_half_plane(point)
        self.points.append(point)
        return point

    def _require_empty_half_plane(self, point: _Point) -> None:
        """The list may have failed only to the left of the edge, as among the chains of a neutral system."""
        sides = turned((self._edge, math.inf, -math.inf, math.inf), TOWARDS[self._which])
        changes: dict[str, Any] = {"nev": None, "region": Rectangle(*sides), "verify": True, "v0": None}
        with quietly():
            result = solve(point.problem, **self._arguments | changes)
        if result.status is not Status.CONVERGED or not result.near_boundary.all():
            raise GpunepError(f"stability cannot be decided at the parameter {point.parameter!r}: {result.reason}")

    def newton(self, point: _Point, width: float) -> tuple[float, float] | None:
        """The step to the crossing that is predicted nearest to the stable end, and what rounding may add to it.

        `width` leads from the stable end to the unstable one. The step is only a proposal, so it may be far off.
        """
        others = [other for other in self.points if other is not point]
        other = min(others, key=lambda other: (point.is_like(other), abs(other.parameter - point.parameter)))
        rates = (_derivatives(point, other) / TOWARDS[self._which]).real
        errors = point.result.error_estimates
        rising = rates * width > 10 * errors * min(1, abs(width / (other.parameter - point.parameter)))
        # An unstable mode that does not fall towards the stable end hides the crossings of all others.
        if not rising.any() or (point.unstable_modes & ~rising).any():
            return None
        steps = -point.excess[rising] / rates[rising]
        first = int(np.argmin(steps / width))
        return float(steps[first]), float(errors[rising][first] / abs(rates[rising][first]))

    def narrowed(self, stable: _Point, unstable: _Point, tol: float) -> Crossing:
        """It ends only when the two ends, which are verified, are as close as `tol` and rounding allow."""
        point = unstable
        least = 4 * np.finfo(float).eps * abs(unstable.parameter - stable.parameter)
        moves = [math.inf] * _PATIENCE
        for _ in range(_MOST_STEPS):
            width = unstable.parameter - stable.parameter
            step, noise = self.newton(point, width) or (math.inf, 0.0)
            allowed = max(tol, 4 * np.finfo(float).eps) * abs(point.parameter) + least + _NOISE * noise
            if abs(width) <= allowed:
                break
            parameter = point.parameter + step if math.isfinite(step) else _by_secant(stable, unstable)
            # A step that seems to end the search goes beyond its aim, so that the next point is of the other kind.
            if abs(step) <= allowed / 2:
                parameter += math.copysign(0.45 * allowed, -width if point.unstable else width)
            inside = min(stable.parameter, unstable.parameter) < parameter < max(stable.parameter, unstable.parameter)
            if not inside or abs(parameter - point.parameter) > moves[-_PATIENCE] / 2:
                parameter = (stable.parameter + unstable.parameter) / 2
            moves.append(abs(parameter - point.parameter))
            point = self.at(parameter)
            stable, unstable = (stable, point) if point.unstable else (point, unstable)
            self.points = self.points[-4:]
        nearer = min((stable, unstable), key=lambda end: abs(end.excess.max(initial=-math.inf)))
        # The stable end may lie beyond the edge by two errors of its eigenvalue.
        error = abs(unstable.parameter - stable.parameter) + 3 * noise
        return Crossing(parameter=nearer.parameter, error=error, result=nearer.result)


def critical_parameter(
    make_problem: Callable[[float], Problem], bracket: Sequence[float] | RealArray, **arguments: Unpack[CrossingOptions]
) -> Crossing:
    """The parameter at which stability changes, such as a flutter speed or a delay margin.

    Parameters
    ----------
    make_problem : callable
        The problem for a real parameter.
    bracket : pair of float
        Two parameters, of which one is stable and the other is not.
    **arguments
        Those of `solve`, but for `which` and `checkpoint`. `region` is the unstable half-plane, by default Re λ > 0.
        `nev` eigenvalues are followed, by default two. `tol` is also the relative error that the parameter may have.

    Returns
    -------
    Crossing
        The parameter, its error, and the rightmost eigenvalues there.

    Raises
    ------
    GpunepError
        If both ends of the bracket are alike, or if stability cannot be decided at some parameter.

    Notes
    -----
    Each step finds the rightmost eigenvalues from those of the nearest parameter, and verifies that none lies beyond
    them. Newton's method follows each of them, so the mode that crosses need not be the rightmost at either end. The
    search ends on a stable and an unstable parameter, both within `error` of the answer. If stability changes several
    times within the bracket, one of the changes is returned. Under MPI every rank makes the call.

    Examples
    --------
    >>> import numpy as np
    >>> from gpunep import SplitProblem, critical_parameter, exp, z
    >>> def loop(tau):
    ...     return SplitProblem([(np.eye(1), z + exp(-tau * z))])
    >>> round(critical_parameter(loop, (1, 2)).parameter, 6)
    1.570796
    """
    if not callable(make_problem):
        raise ArgumentTypeError(f"make_problem must be a function of the parameter, not {make_problem!r}")
    for name in arguments.keys() & {"which", "checkpoint"}:
        raise ArgumentTypeError(f"critical_parameter takes no argument {name!r}")
    ends = _ends(bracket)
    settings = with_defaults({"nev": 2, "two_sided": True, "verify": True, **arguments}, "critical_parameter")
    search = _Bracket(make_problem, settings)
    with keeping_orderings(), keeping_fits():
        first, point = map(search.at, ends)
        if first.unstable == point.unstable:
            state = "unstable" if point.unstable else "stable"
            raise ArgumentError(
                f"both ends of the bracket, {ends[0]!r} and {ends[1]!r}, are {state}; give one end of each kind"
            )
        stable, unstable = (first, point) if point.unstable else (point, first)
        return search.narrowed(stable, unstable, settings["tol"])
