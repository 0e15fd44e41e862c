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
from gpunep.backends.agreement import decision
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import conjugate, narrow
from gpunep.krylov.dense import LEAST_VALUE
from gpunep.problems.shifted import ShiftedSolver
from gpunep.terms.stacked import StackedTerms


class Linearization:
    """With `transpose` it is that of Tᵀ, whose eigenvectors are the conjugates of the left ones of T."""

    def __init__(self, interpolant: Interpolant, solver: ShiftedSolver, transpose: bool = False) -> None:
        self.interpolant, self.transpose, self.space = interpolant, transpose, solver.T.space
        self.degree = interpolant.degree
        varying = np.flatnonzero(interpolant.Q.any(axis=1) | interpolant.P[:, 1:].any(axis=1))
        self._stacked = StackedTerms([interpolant.terms[i] for i in varying], self.space, transpose)
        self._rows = varying[self._stacked.order]
        self._set_shift(solver)

    def _set_shift(self, solver: ShiftedSolver) -> None:
        assert solver.shift is not None
        self.solver, self.shift = solver, solver.shift
        self.b, self.K, self.E = self._small_matrices()
        self.dtype = np.result_type(self.b, self.E)

    @decision
    def _small_matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        fit = self.interpolant
        w = narrow((self.shift - fit.center) / fit.radius)
        small = fit.M - w * fit.N
        solved = np.linalg.solve(small[:, 1:], np.c_[-small[:, 0], fit.N])
        K = np.r_[np.zeros((1, self.degree)), solved[:, 1:]]
        return np.r_[1, solved[:, 0]], K, (fit.Q - (fit.P - w * fit.Q) @ K)[self._rows] * fit.factor(self.shift)

    def at(self, solver: ShiftedSolver) -> Linearization:
        """The operator for another shift, which shares the stacked matrix."""
        other = copy.copy(self)
        other._set_shift(solver)
        return other

    @decision
    def start_blocks(self, label: int, random_part: float) -> np.ndarray:
        """The g of a start vector g ⊗ v: b(σ), as if S had been applied once, and a random part.

        With b(σ) alone, the overlap with every eigenvector would be as small as T′(σ) is beside T′ elsewhere.
        """
        random = np.random.default_rng(label).choice([-1.0, 1.0], self.degree) * np.linspace(0.6, 0.9, self.degree)
        return self.b / np.linalg.norm(self.b) + random_part * random / np.sqrt(self.degree)

    def solve(self, W: Array | TallBasis, blocks: np.ndarray) -> Array:
        """u for the vector with the blocks X = W `blocks`."""
        return self._solved(self._stacked.apply(W, blocks @ self.E.T))

    def solve_twice(self, basis: TallBasis, blocks: np.ndarray) -> None:
        """Stage u for this vector and for its image under S, from one pass over the basis and with no reduction."""
        ahead = np.r_[blocks @ self.K.T, self.b[None]] @ self.E.T
        first = self._solved(self._stacked.apply(basis, blocks @ self.E.T, ahead[:-1]))
        second = self._solved(self._stacked.apply_ahead(basis.stage(first[:, None]), ahead))
        basis.stage(second[:, None])

    def solve_each(self, W: TallBasis, blocks: list[np.ndarray]) -> Array:
        """A column u for each of several vectors, in one call of the linear solver."""
        return self._solved(self._stacked.apply_each(W, [each @ self.E.T for each in blocks]))

    def _solved(self, right: Array) -> Array:
        u = conjugate(self.solver.solve(conjugate(right), adjoint=True)) if self.transpose else self.solver.solve(right)
        # A real T(σ) may have been evaluated with imaginary parts of the size of rounding errors.
        return u if right.dtype.kind == "c" else u.real

    def dense_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """T(σ)⁻¹ and the Aᵢ that belong to the rows of E, whole and on the host of every rank."""
        space = self.space
        units = space.own_rows(np.eye(space.size, dtype=self.dtype))
        terms = [self.interpolant.terms[i] for i in self._rows]
        products = [term.apply_transpose if self.transpose else term.apply for term in terms]
        dense = [space.gather(space.stack([product(units[:, j]) for j in range(space.size)])) for product in products]
        return space.gather(self._solved(units)), np.array(dense).reshape(-1, space.size, space.size)

    def eigenvalues(self, ritz_values: np.ndarray) -> np.ndarray:
        nonzero = np.where(np.abs(ritz_values) < LEAST_VALUE, LEAST_VALUE, ritz_values)
        return self.shift + self.interpolant.radius / nonzero
