"""The shift-and-invert operator of an interpolant's linearization, which is never formed.

The pencil 𝒜 − wℬ has the block rows Σᵢ (Pᵢ − wQᵢ) ⊗ Aᵢ and (M − wN) ⊗ I, and eigenvectors b(w) ⊗ x.
For a vector with blocks X = [x₀ … x_{d−1}], S = (𝒜 − σℬ)⁻¹ℬ gives the blocks

    X Kᵀ + u b(σ)ᵀ,   where   T(σ) u = Σᵢ Aᵢ X Eᵢᵀ.

K solves the small block rows with a first row of zeros. That divides by the distance from σ to the
poles, never to the nodes, and makes Eᵢ vanish for a constant function, whose matrix drops out.
"""

from __future__ import annotations

import copy

import numpy as np

from gpunep.approximation.interpolant import Interpolant
from gpunep.backends import Array
from gpunep.distributed.space import conjugate, narrow
from gpunep.distributed.stacked import StackedTerms
from gpunep.problems.shifted import ShiftedSolver


class Linearization:
    """With `transpose` it is that of Tᵀ, whose eigenvectors are the conjugates of the left ones of T."""

    def __init__(self, interpolant: Interpolant, solver: ShiftedSolver, transpose: bool = False) -> None:
        self.interpolant, self.transpose, self.space = interpolant, transpose, solver.problem._space
        self.degree = interpolant.degree
        varying = np.flatnonzero(interpolant.Q.any(axis=1) | interpolant.P[:, 1:].any(axis=1))
        self._stacked = StackedTerms([interpolant.terms[i] for i in varying], self.space, transpose)
        self._rows = varying[self._stacked.order]
        self._set_shift(solver)

    def _set_shift(self, solver: ShiftedSolver) -> None:
        assert solver.shift is not None
        fit, self.solver, self.shift = self.interpolant, solver, solver.shift
        w = narrow((solver.shift - fit.center) / fit.radius)
        small = fit.M - w * fit.N
        solved = np.linalg.solve(small[:, 1:], np.c_[-small[:, 0], fit.N])
        b, K = np.r_[1, solved[:, 0]], np.r_[np.zeros((1, self.degree)), solved[:, 1:]]
        E = (fit.Q - (fit.P - w * fit.Q) @ K)[self._rows]
        self.b, self.K, self.E = self.space.comm.agree((b, K, E))
        self.dtype = np.result_type(b, E)

    def at(self, solver: ShiftedSolver) -> Linearization:
        """The operator for another shift, which shares the stacked matrix."""
        other = copy.copy(self)
        other._set_shift(solver)
        return other

    def solve(self, W: Array, blocks: np.ndarray) -> Array:
        """u for the vector with the blocks X = W `blocks`."""
        right = self._stacked.apply(W, blocks @ self.E.T)
        u = conjugate(self.solver.solve(conjugate(right), adjoint=True)) if self.transpose else self.solver.solve(right)
        # A real T(σ) may have been evaluated with imaginary parts of the size of rounding errors.
        return u if right.dtype.kind == "c" else u.real

    def eigenvalues(self, ritz_values: np.ndarray) -> np.ndarray:
        return self.shift + self.interpolant.radius / np.where(np.abs(ritz_values) < 1e-100, 1e-100, ritz_values)

    def ritz_values(self, points: np.ndarray) -> np.ndarray:
        offsets = (points - self.shift) / self.interpolant.radius
        return 1 / np.where(np.abs(offsets) < 1e-30, 1e-30, offsets)
