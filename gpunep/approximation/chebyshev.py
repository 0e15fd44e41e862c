"""Chebyshev interpolation on an interval, with the degree found from the decay of the coefficients."""

from __future__ import annotations

import numpy as np
import scipy.fft

from gpunep.approximation.accuracy import goals, plateau, require_finite, require_narrow_range, sizes
from gpunep.approximation.cuts import boundary_samples, refuse_jumps
from gpunep.approximation.interpolant import Fit, Interpolant
from gpunep.approximation.noise import noise_in
from gpunep.backends.agreement import decision
from gpunep.core.reasons import CellFailure, Reason
from gpunep.problems import MatrixFunction
from gpunep.problems.samples import Samples, sample
from gpunep.regions.cell import Cell
from gpunep.regions.curves import Segment

# Off the line the error grows. Up to this factor, the checks on T make up for it.
_OFF_THE_LINE = 1e5


def _nodes(count: int) -> np.ndarray:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def _coefficients(values: np.ndarray) -> np.ndarray:
    coefficients = scipy.fft.dct(values, axis=0) / len(values)
    coefficients[0] /= 2
    return coefficients


@decision
def _needed_degrees(values: np.ndarray, tolerance: float) -> np.ndarray:
    """For each function, the degree beyond which its coefficients are negligible or mere noise."""
    normalized = values / sizes(values)
    tails = np.maximum.accumulate(np.abs(_coefficients(normalized))[::-1], axis=0)[::-1][1:]
    degrees = []
    for tail, goal in zip(tails.T, goals(normalized, tolerance), strict=True):
        settled = (d if tail[d] <= goal else plateau(tail[: d + 1].tolist()) for d in range(len(tail) - 8))
        degrees.append(next((d for d in settled if d is not None), len(tail)))
    return np.array(degrees)


@decision
def _points(cell: Cell, count: int) -> np.ndarray:
    left, right, low, high = cell.bounds
    return complex(left + right, low + high) / 2 + (right - left) / 2 * _nodes(count)


@decision
def _fit(values: np.ndarray, degrees: np.ndarray, tolerance: float) -> Fit:
    d = len(values) - 1
    coefficients = _coefficients(values) * (np.arange(d + 1)[:, None] <= degrees)
    # w T₀ = T₁, and w Tⱼ = (Tⱼ₋₁ + Tⱼ₊₁)/2.
    M = (np.eye(d, d + 1, 1) + np.eye(d, d + 1, -1)) / 2
    M[0, 1] = 1
    basis = np.polynomial.chebyshev.chebvander(_nodes(d + 1), d)
    return Fit(
        M=M,
        N=np.eye(d, d + 1),
        coefficients=coefficients.T,
        values=basis,
        nodes=_nodes(d + 1),
        poles=np.zeros(0, complex),
        error=tolerance,
    )


@decision
def _require_accuracy_off_the_line(fit: Fit, w: np.ndarray, values: np.ndarray) -> None:
    errors = np.abs(np.polynomial.chebyshev.chebvander(w, fit.degree) @ fit.coefficients.T - values)
    if not (errors <= _OFF_THE_LINE * fit.error * sizes(values)).all():
        raise CellFailure(Reason.DEGREE)


def _finite_samples(T: MatrixFunction, points: np.ndarray) -> Samples:
    samples = sample(T, points)
    if not require_finite(T, samples).all():
        raise CellFailure(Reason.DEGREE)
    return samples


def chebyshev_interpolant(
    T: MatrixFunction, cell: Cell, real: bool, degree: int | None, tolerance: float, max_degree: int
) -> Interpolant:
    """On an interval, or on the middle line of a rectangle."""
    left, right, low, high = cell.bounds
    center, radius = complex(left + right, low + high) / 2, (right - left) / 2
    samples = _finite_samples(T, _points(cell, 2 * max_degree + 16 if degree is None else degree + 1))
    degrees = np.array([degree])
    if degree is None:
        if not T.singularities.complete:
            line = Segment(center - radius, center + radius)
            noise = noise_in(samples, cell, T.costly)
            refuse_jumps(samples, line, (1 + _nodes(len(samples.points))[::-1]) / 2, samples.values[::-1], noise)
        degrees = _needed_degrees(samples.values.real if real else samples.values, tolerance)
        if degrees.max() > max_degree:
            raise CellFailure(Reason.DEGREE)
        require_narrow_range(samples.points, samples.values, samples.weights, radius)
    points = _points(cell, max(1, int(degrees.max())) + 1)
    values = samples.at(points)
    fit = _fit(values.real if real else values, degrees, tolerance)
    if degree is None and not cell.flat:
        border = boundary_samples(cell, 32)[1]
        _require_accuracy_off_the_line(fit, (border - center) / radius, samples.at(border))
    return Interpolant.of(samples, fit, points, center, radius)
