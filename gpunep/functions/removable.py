"""Poles that a function's tree shows and its values do not, as in (1 − e^(−z))/z or J₁(z)/z."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunep.functions.function import Function
from gpunep.functions.singularities import Singularities
from gpunep.functions.tree import is_built_in

_EPS = float(np.finfo(float).eps)
_SAMPLES = 64
_CIRCLE = np.exp(2j * np.pi * np.arange(_SAMPLES) / _SAMPLES)
# A function's own scale is not known, so its Laurent series is taken on circles of all these radii.
_RADII = np.logspace(-20, 20, 81)
# A Laurent coefficient is genuine if it is this many times the noise on its circle.
_GENUINE = 100
# The Taylor series takes the function's place within this share of the radius that it was taken on.
_PATCH = 0.25


@dataclass(frozen=True)
class _Series:
    """Σ coefficients[k] wᵏ for w = (z − center)/radius."""

    center: complex
    radius: float
    coefficients: np.ndarray
    noise: float

    def reaches(self, z: np.ndarray) -> np.ndarray:
        return np.abs(z - self.center) < _PATCH * self.radius

    def derivative(self) -> _Series:
        coefficients = np.polynomial.polynomial.polyder(self.coefficients) / self.radius
        return replace(self, coefficients=coefficients, noise=self.noise / self.radius)


def _laurent(function: Function, pole: complex, order: int, clearance: float) -> tuple[int, _Series | None]:
    """The true order of the pole and, if that is zero, the Taylor series from the circle with the least noise."""
    radii = _RADII[(1e3 * _EPS * abs(pole) < _RADII) & (0.3 * clearance > _RADII)]
    points = pole + radii[:, None] * _CIRCLE
    with np.errstate(all="ignore"):
        modes = np.fft.fft(function.evaluate(points), axis=1) / _SAMPLES
        rounding = _EPS * function._magnitude(points).max(axis=1) * (1 + abs(pole) / radii)
        noise = np.maximum(rounding, np.abs(modes[:, _SAMPLES // 2 : -order]).max(axis=1))
    usable = np.isfinite(noise) & (noise > 0)
    if not usable.any() or order >= _SAMPLES // 4:
        return order, None
    radii, modes, noise = radii[usable], modes[usable], noise[usable]
    genuine = (np.abs(modes[:, : -order - 1 : -1]) > _GENUINE * noise[:, None]).any(axis=0)
    if genuine.any():
        return int(np.flatnonzero(genuine)[-1]) + 1, None
    best = np.flatnonzero(noise <= 3 * noise.min())[-1]
    coefficients = modes[best, : _SAMPLES // 2]
    real = not pole.imag and np.abs(coefficients.imag).max() <= 10 * noise[best]
    return 0, _Series(pole, float(radii[best]), coefficients.real if real else coefficients, float(noise[best]))


class Continued(Function):
    """A function with its removable singularities filled in, since near them its formula is mostly noise."""

    def __init__(self, function: Function, series: list[_Series], singularities: Singularities) -> None:
        self._function = function
        self._series = series
        self._known = singularities

    def evaluate(self, z: np.ndarray) -> Any:
        values = np.array(self._function.evaluate(z), complex)
        for series in self._series:
            near = series.reaches(z)
            w = (z[near] - series.center) / series.radius
            values[near] = np.polynomial.polynomial.polyval(w, series.coefficients)
        return values

    def _magnitude(self, z: np.ndarray) -> np.ndarray:
        sizes = np.array(self._function._magnitude(z), float)
        for series in self._series:
            sizes[series.reaches(z)] = series.noise / _EPS
        return sizes

    def derivative(self) -> Function:
        return Continued(self._function.derivative(), [series.derivative() for series in self._series], self._known)

    def _singularities(self) -> Singularities:
        return self._known

    def __repr__(self) -> str:
        return repr(self._function)


def continued(function: Function) -> Function:
    """The function with only its true poles. A ratio of polynomials has no others, and a user's is not probed."""
    if function._ratio() is not None or not is_built_in(function):
        return function
    known = function._singularities()
    poles: list[complex] = []
    patches = []
    for pole in dict.fromkeys(known.poles):
        others = [point for point in (*known.poles, *known.points.tolist()) if point != pole]
        clearance = min((abs(point - pole) for point in others), default=np.inf)
        order, series = _laurent(function, pole, known.poles.count(pole), clearance)
        poles += [pole] * order
        patches += [] if series is None else [series]
    if len(poles) == len(known.poles):
        return function
    return Continued(function, patches, replace(known, poles=tuple(poles)))
