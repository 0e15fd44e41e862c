"""Chebyshev interpolation on an interval, with the degree found from the decay of the coefficients."""

from __future__ import annotations

import numpy as np
import scipy.fft

from gpunep.approximation.accuracy import goals, plateau, sizes, spans_too_much
from gpunep.approximation.cuts import refuse_jumps
from gpunep.approximation.interpolant import Fit, Interpolant, Unserved
from gpunep.problems import Problem
from gpunep.regions.cell import Cell


def _nodes(count: int) -> np.ndarray:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def _coefficients(values: np.ndarray) -> np.ndarray:
    coefficients = scipy.fft.dct(values, axis=0) / len(values)
    coefficients[0] /= 2
    return coefficients


def _needed_degrees(values: np.ndarray, tolerance: float) -> np.ndarray:
    """For each function, the degree beyond which its coefficients are negligible or mere noise."""
    normalized = values / sizes(values)
    tails = np.maximum.accumulate(np.abs(_coefficients(normalized))[::-1], axis=0)[::-1][1:]
    degrees = []
    for tail, goal in zip(tails.T, goals(normalized, tolerance), strict=True):
        settled = (d if tail[d] <= goal else plateau(tail[: d + 1].tolist()) for d in range(len(tail) - 8))
        degrees.append(next((d for d in settled if d is not None), len(tail)))
    return np.array(degrees)


def chebyshev_interpolant(
    problem: Problem, cell: Cell, real: bool, degree: int | None, tolerance: float, max_degree: int
) -> Interpolant:
    comm, center, radius = problem._space.comm, cell.center, cell.radius

    def sample(count: int) -> tuple[np.ndarray, np.ndarray]:
        points = comm.agree(center + radius * _nodes(count))
        values = problem._sample(points)
        if not np.isfinite(values).all():
            if not np.isfinite(values).all(axis=1).any():
                problem._at(complex(points[0]))  # raises, and names the term
            raise Unserved("T is NaN or Inf at a Chebyshev node")
        return points, values.real if real else values

    degrees = np.array([degree])
    if degree is None:
        points, values = sample(2 * max_degree + 16)
        if not problem._singularities.complete:
            refuse_jumps(problem, cell.curves[0], (1 + _nodes(len(points))[::-1]) / 2, values[::-1])
        degrees = comm.agree(_needed_degrees(values, tolerance))
        if degrees.max() > max_degree or comm.agree(spans_too_much(points, values, problem._weights(), radius)):
            raise Unserved(f"no polynomial of degree {max_degree} resolves T")
    d = max(1, int(degrees.max()))
    points, values = sample(d + 1)
    coefficients = _coefficients(values) * (np.arange(d + 1)[:, None] <= degrees)
    # w T₀ = T₁, and w Tⱼ = (Tⱼ₋₁ + Tⱼ₊₁)/2.
    M = (np.eye(d, d + 1, 1) + np.eye(d, d + 1, -1)) / 2
    M[0, 1] = 1
    basis = np.polynomial.chebyshev.chebvander(_nodes(d + 1), d)
    fit = Fit(M, np.eye(d, d + 1), coefficients.T, basis, _nodes(d + 1), np.zeros(0, complex), tolerance)
    return Interpolant.of(problem, comm.agree(fit), points, center, radius)
