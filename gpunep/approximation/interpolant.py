"""An approximation of T as a small pencil and coefficients, whatever its basis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.problems.samples import Samples
from gpunep.terms.base import Term


class Unserved(Exception):
    """One interpolant or one shift cannot serve the cell, which should be divided.

    `vertical` says whether the line between the halves should be so, if anything is known of that.
    It is `curable` if a cell that is small enough is sure to be served.
    """

    def __init__(self, cause: str, vertical: bool | None = None, curable: bool = True) -> None:
        super().__init__(cause)
        self.vertical, self.curable = vertical, curable


@dataclass(frozen=True, kw_only=True)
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


@dataclass(frozen=True, kw_only=True)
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
    stiffness: float  # the size of T over the part of it that varies

    @property
    def degree(self) -> int:
        return self.P.shape[1]

    @property
    def real(self) -> bool:
        return self.P.dtype.kind == "f"

    def at(self, z: complex) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """b, and the coefficients of the terms in R and in R′."""
        w = (z - self.center) / self.radius
        small = self.M - w * self.N
        try:
            inverse = np.linalg.inv(small[:, 1:])
        except np.linalg.LinAlgError:  # on a pole
            inverse = np.linalg.pinv(small[:, 1:])
        b = np.append(1, inverse @ -small[:, 0])
        db = np.append(0, inverse @ (self.N @ b))
        return b, (self.P - w * self.Q) @ b, ((self.P - w * self.Q) @ db - self.Q @ b) / self.radius

    @decision
    def slopes(self, points: np.ndarray) -> np.ndarray:
        """The coefficients of the terms in R′, with a row for each point."""
        return np.array([self.at(z)[2] for z in points])

    @staticmethod
    def of(samples: Samples, fit: Fit, points: np.ndarray, center: complex, radius: float) -> Interpolant:
        terms, C = samples.expand(points, fit.values, fit.coefficients)
        return Interpolant(
            terms=terms, center=center, radius=radius, **_pencil(fit, C, samples.weights, center, radius)
        )


@decision
def _pencil(fit: Fit, C: np.ndarray, weights: np.ndarray, center: complex, radius: float) -> dict[str, Any]:
    """The last relation eliminates b_d, which saves a block in the linearization."""
    last = C[:, -1:] / fit.M[-1, -1]
    sizes = weights @ np.abs(fit.coefficients)
    return {
        "stiffness": float(sizes.sum() / (sizes[1:].sum() or sizes.sum() or 1.0)),
        "P": C[:, :-1] - last * fit.M[-1, :-1],
        "Q": -last * fit.N[-1, :-1],
        "M": fit.M[:-1, :-1],
        "N": fit.N[:-1, :-1],
        "nodes": center + radius * fit.nodes,
        "poles": center + radius * fit.poles,
    }
