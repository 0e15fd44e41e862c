"""Eigenpairs of a cell from the seeds, which the Krylov iteration then takes as locked.

The eigenvectors of several similar problems span those of the next far better than any of them is one, so Rayleigh–Ritz
on their span V may leave nothing to converge. T(σ)⁻¹R(λ)x is both a pair's residual in the linearization and the vector
that V lacks. A pair is locked only by the test that Ritz pairs have to pass, and the random vector that follows has to
give the whole bound on a missed eigenvalue, as in a cold start.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count

import numpy as np
import scipy.linalg

from gpunep.approximation.interpolant import Interpolant
from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.completeness.selection import Selection
from gpunep.completeness.wanted import WantedSet
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.seeds import Seeds
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import Space, is_complex, narrow
from gpunep.krylov.iteration import Invariant
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.projection.newton import CLOSE, SmallPair, newton, tangent_pairs
from gpunep.projection.rayleigh_ritz import ProjectedTerms

# The work of the projection grows with the square of this, and would soon exceed that of the solves which it saves.
_MOST_VECTORS = 96
# In radii: how far from the cell a seed may have been, and a Ritz value may be.
_SEED_NEAR, _RITZ_NEAR = 0.3, 1e-3
# A correction gains about so many digits, as measured on band diagrams. Converging k values from a random vector
# takes some k + 12 more solves than that bound alone does, so no more are spent on corrections.
_DIGITS_A_SOLVE, _SPARE_SOLVES = 1.3, 12
# Vectors that are nearer to dependent than this belong to a defective eigenvalue, which cannot be locked so.
_MOST_CONDITION = 1e4
# Of a multiple eigenvalue, a vector is new if this much of it lies outside the span of the others.
_NEW = 1e-2


@dataclass(frozen=True, kw_only=True)
class _Projected:
    """Vᴴ R(z) V for the interpolant R."""

    fit: Interpolant
    terms: np.ndarray  # Vᴴ Aᵢ V

    def __call__(self, z: complex) -> tuple[np.ndarray, np.ndarray]:
        sums = np.array(self.fit.at(z)[1:]) @ self.terms.reshape(len(self.terms), -1)
        matrix, derivative = sums.reshape(2, *self.terms.shape[1:])
        return matrix, derivative

    def refined(self, starts: list[SmallPair]) -> list[SmallPair]:
        """The pairs to which Newton's method converges. A start vector may lack the last coordinates."""
        found = []
        for value, y in starts:
            y = np.append(y, np.zeros(self.terms.shape[1] - len(y)))
            # The value is corrected first, or inverse iteration might converge to a neighbouring eigenvector.
            matrix, derivative = self(value)
            step = complex(np.vdot(y, matrix @ y) / np.vdot(y, derivative @ y))
            if abs(step) < self.fit.radius:
                pair, converged = newton(self, value - step, y, self.fit.radius)
                found += [pair] * converged
        return found

    def distinct(self, pairs: list[SmallPair]) -> list[SmallPair]:
        """Without repeats, and with the vectors of a multiple eigenvalue orthogonal."""
        kept: list[SmallPair] = []
        for value, y in pairs:
            members = [other for there, other in kept if abs(there - value) <= CLOSE * self.fit.radius]
            rest = y - sum(other * np.vdot(other, y) for other in members)
            if np.linalg.norm(rest) > _NEW:
                kept.append((value, rest / np.linalg.norm(rest)))
        return kept


@dataclass(frozen=True, kw_only=True)
class _Candidates:
    pairs: list[SmallPair]
    coefficients: list[np.ndarray]  # of the terms in R(λ)
    allowed: np.ndarray  # the largest ‖T(σ)⁻¹R(λ)x‖ at which each may be locked

    def only(self, chosen: list[int]) -> _Candidates:
        pairs, coefficients = ([entries[j] for j in chosen] for entries in (self.pairs, self.coefficients))
        return _Candidates(pairs=pairs, coefficients=coefficients, allowed=self.allowed[chosen])  # type: ignore[arg-type]


@decision
def _relevant(values: np.ndarray, total: int, wanted: WantedSet) -> list[int]:
    near = wanted.cell.distance(values) <= _SEED_NEAR * wanted.cell.radius if len(values) else np.ones(total, bool)
    return np.flatnonzero(near)[:_MOST_VECTORS].tolist()


def _best(pairs: list[SmallPair], wanted: WantedSet, margin: float) -> list[SmallPair]:
    values = np.array([value for value, _ in pairs], complex)
    keys, near = wanted.request.key(values), wanted.cell.distance(values) <= margin * wanted.cell.radius
    return [pairs[i] for i in np.argsort(keys) if near[i] and keys[i] >= wanted.above]


@decision
def _first_pairs(small: _Projected, old: list[SmallPair], wanted: WantedSet, shift: complex) -> list[SmallPair]:
    """From the old pairs and, if some of those are lost, from those of the tangent that the others do not span."""
    with np.errstate(all="ignore"):
        found = small.distinct(small.refined(old)) if small.fit.degree > 1 else []
        if found and len(found) == len(old):
            return found
        tangent = _best(tangent_pairs(*small(shift), shift, small.fit.radius), wanted, _SEED_NEAR)
        if small.fit.degree == 1:
            return tangent
        span = np.linalg.qr(np.array([y for _, y in found]).reshape(-1, small.terms.shape[1]).T)[0]
        new = [(value, y) for value, y in tangent if np.linalg.norm(span.conj().T @ y) < 0.9]
        return found + small.refined(new[: len(old) or None])


def _linearized(fit: Interpolant, pairs: list[SmallPair]) -> np.ndarray:
    """The unit vectors y ⊗ b(λ), as columns."""
    vectors = np.array([np.outer(y, fit.at(value)[0]).ravel() for value, y in pairs]).T
    return vectors / np.linalg.norm(vectors, axis=0)


def _closed_under_conjugation(pairs: list[SmallPair], radius: float) -> list[SmallPair]:
    closed: list[SmallPair] = []
    for value, y in pairs:
        if abs(value.imag) <= 1e-9 * radius:
            y = (y * np.exp(-1j * np.angle(y[np.abs(y).argmax()]))).real
            closed.append((complex(value.real), y / np.linalg.norm(y)))
        else:
            closed += [(value, y), (value.conjugate(), y.conj())]
    return closed


@decision
def _candidates(
    small: _Projected, pairs: list[SmallPair], refine: bool, selection: Selection, shift: complex, real: bool
) -> _Candidates:
    fit = small.fit
    with np.errstate(all="ignore"):
        pairs = small.refined(pairs) if refine else pairs
    pairs = small.distinct(_best(pairs, selection.within, _RITZ_NEAR))[: selection.count]
    pairs = small.distinct(_closed_under_conjugation(pairs, fit.radius)) if real else pairs
    if not pairs:
        return _Candidates(pairs=[], coefficients=[], allowed=np.zeros(0))
    values, bases = np.array([value for value, _ in pairs]), [fit.at(value) for value, _ in pairs]
    distances = np.abs(values - shift).clip(1e-300)
    conditions = np.linalg.norm(np.linalg.pinv(_linearized(fit, pairs), rcond=1e-14), axis=1)
    lengths = np.array([np.linalg.norm(b) for b, *_ in bases]) / np.linalg.norm(fit.at(shift)[0])
    allowed = selection.goals.residuals(values, distances, conditions) * lengths / conditions
    candidates = _Candidates(pairs=pairs, coefficients=[row for _, row, _ in bases], allowed=allowed)
    return candidates.only(np.flatnonzero((conditions < _MOST_CONDITION) & (allowed > 0)).tolist())


@decision
def corrections(excess: np.ndarray, budget: int) -> tuple[list[int], list[int]]:
    """The pairs to keep, and those of them to correct, when their residuals are so many times too large.

    If some are beyond the budget, the iteration has work in any case, and only those that cost nothing are kept.
    """
    costs = np.ceil(np.log10(excess.clip(1)) / _DIGITS_A_SOLVE)
    order = np.argsort(costs, kind="stable")
    kept = order[np.cumsum(costs[order]) <= budget]
    kept = np.sort(kept if 4 * len(kept) >= 3 * len(order) else kept[costs[kept] == 0])
    return kept.tolist(), np.flatnonzero(costs[kept] > 0).tolist()


@decision
def _schur_form(
    fit: Interpolant, pairs: list[SmallPair], shift: complex, real: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Y, G and T, for which the vectors with the blocks V Y G[j] are orthonormal and S maps them by T."""

    def span(matrix: np.ndarray) -> np.ndarray:
        left, singular, _ = np.linalg.svd(np.c_[matrix.real, matrix.imag] if real else matrix, full_matrices=False)
        return left[:, singular > 1e-14 * singular[0]]

    if real:  # a conjugate may have been dropped on the way, and is as good as its partner
        pairs = pairs + [(v.conjugate(), y.conj()) for v, y in pairs if all(w != v.conjugate() for w, _ in pairs)]
    Z, thetas = _linearized(fit, pairs), fit.radius / (np.array([value for value, _ in pairs]) - shift)
    Q, Y = span(Z)[:, : len(pairs)], span(np.array([y for _, y in pairs]).T)
    H = (Q.conj().T @ Z * thetas) @ np.linalg.inv(Q.conj().T @ Z)
    T, rotation = scipy.linalg.schur(H.real if real else H)
    return Y, Y.conj().T @ (Q @ rotation).T.reshape(len(pairs), len(Y), fit.degree), T


def _weights(count: int, seed: int) -> np.ndarray:
    """Random weights, under which a sum of residuals is unlikely to cancel."""
    random = np.random.default_rng(seed)
    return random.choice([-1.0, 1.0], count) * random.uniform(1, 1.5, count)


class _Subspace:
    def __init__(self, space: Space, fit: Interpolant, real: bool, capacity: int) -> None:
        self.space = space
        self.fit = fit
        self._real = real
        self._basis = TallBasis(space, capacity, float if real else complex, explicit=True)
        self._terms = TermSet(fit.terms, space)
        self._projected = ProjectedTerms(fit.terms, space)

    @property
    def V(self) -> Array:
        return self._basis.columns

    def extended(self, vectors: list[Array]) -> _Projected:
        for x in vectors:
            for part in (x.real, x.imag) if self._real and is_complex(x) else (x,):
                self._basis.append(part)
        self._projected.update(self.V, self.V)
        return _Projected(fit=self.fit, terms=self._projected.small)

    def residuals(self, candidates: _Candidates) -> Array:
        """R(λ)x for each, in units of what is allowed."""
        rows = zip(candidates.pairs, candidates.coefficients, candidates.allowed.tolist(), strict=True)
        return self.space.stack(
            [
                ShiftedMatrix(self._terms, row).apply(self.space.combine(self.V, narrow(y / allowed)))
                for (_, y), row, allowed in rows
            ]
        )


def seeded(near: Neighbourhood, seeds: Seeds, fit: Interpolant, selection: Selection) -> Invariant | None:
    """An invariant subspace of the operator at the solver's present shift, or None if the seeds give none."""
    space, solver, shift = near.space, near.solver, near.solver.shift
    assert shift is not None
    real, chosen = fit.real and not shift.imag, _relevant(seeds.values, len(seeds.vectors), selection.within)
    vectors = [near.scaled(seeds.vectors[j]) for j in chosen]
    subspace = _Subspace(space, fit, real, len(vectors))
    small = subspace.extended(vectors)
    if not subspace.V.shape[1]:
        return None
    latest = space.all_normalized([x for j, x in zip(chosen, vectors, strict=True) if j < seeds.latest])
    coordinates = space.inner(subspace.V, space.stack(latest)).T if latest else []
    old = list(zip(seeds.values[chosen[: len(latest)]].tolist(), coordinates, strict=True))
    with phase("dense"):
        candidates = _candidates(
            small, _first_pairs(small, old, selection.within, shift), False, selection, shift, real
        )
    budget = len(candidates.pairs) + _SPARE_SOLVES
    for attempt in count():
        if not candidates.pairs or budget < 0:
            break
        residuals = subspace.residuals(candidates)
        together = solver.solve(space.combine(residuals, _weights(len(candidates.pairs), attempt)))
        if (excess := space.norm(together)) <= 1:
            Y, G, T = _schur_form(fit, candidates.pairs, shift, real)
            return Invariant(vectors=space.combine(subspace.V, Y), coordinates=G, T=T)
        sizes = np.sqrt(space.dots((r, r) for r in residuals.T).real)
        kept, lacking = corrections(2 * excess * sizes / sizes.max(), budget := budget - 1)
        if len(kept) < len(candidates.pairs):  # the dropped pairs dominated the estimate, so it is taken again
            candidates = candidates.only(kept)
            continue
        solved = solver.solve(space.stack([residuals[:, j] for j in lacking])).T if len(lacking) > 1 else [together]
        small, budget = subspace.extended(list(solved)), budget - len(lacking) * (len(lacking) > 1)
        with phase("dense"):
            candidates = _candidates(small, candidates.pairs, True, selection, shift, real)
    return None
