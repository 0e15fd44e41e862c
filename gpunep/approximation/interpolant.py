"""An approximation of T as a small pencil and coefficients, whatever its basis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.distributed.terms import Term
from gpunep.problems import Problem


class Unserved(Exception):
    """One interpolant or one shift cannot serve the cell, which should be split. Says why."""


@dataclass(frozen=True)
class Fit:
    """Sampled functions as `coefficients` times b(w), for a basis b₀ = 1, …, b_d with (M − wN) b(w) = 0.

    The variable is w = (z − center)/radius. The last relation raises the degree without a pole.
    """

    M: np.ndarray
    N: np.ndarray
    coefficients: np.ndarray
    values: np.ndarray  # of the basis at the sample points
    nodes: np.ndarray
    poles: np.ndarray
    error: float

    @property
    def degree(self) -> int:
        return len(self.M)


@dataclass(frozen=True)
class Interpolant:
    """R(z) = Σᵢ Aᵢ (Pᵢ − wQᵢ) b(w), where b has d entries, b₀ = 1 and (M − wN) b(w) = 0."""

    terms: list[Term]
    P: np.ndarray
    Q: np.ndarray
    M: np.ndarray
    N: np.ndarray
    center: complex
    radius: float
    nodes: np.ndarray
    poles: np.ndarray

    @property
    def degree(self) -> int:
        return self.P.shape[1]

    @property
    def real(self) -> bool:
        return self.P.dtype.kind == "f"

    @staticmethod
    def of(problem: Problem, fit: Fit, points: np.ndarray, center: complex, radius: float) -> Interpolant:
        """The last relation eliminates b_d, which saves a block in the linearization."""
        terms, C = problem._expand(points, fit.values, fit.coefficients)
        last = C[:, -1:] / fit.M[-1, -1]
        P, Q = C[:, :-1] - last * fit.M[-1, :-1], -last * fit.N[-1, :-1]
        nodes, poles = center + radius * fit.nodes, center + radius * fit.poles
        return Interpolant(terms, P, Q, fit.M[:-1, :-1], fit.N[:-1, :-1], center, radius, nodes, poles)
