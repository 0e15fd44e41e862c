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
from gpunep.distributed.space import Space, is_complex, narrow
from gpunep.distributed.span import extended_basis
from gpunep.krylov.iteration import Invariant
from gpunep.linear.batches import column_products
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


def _values(pairs: list[SmallPair]) -> np.ndarray:
    return np.array([value for value, _ in pairs], complex)


@dataclass(frozen=True, kw_only=True)
class _Projected:
    """Vᴴ R(z) V for the interpolant R."""

    fit: Interpolant
    terms: np.ndarray  # Vᴴ Aᵢ V

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = np.concatenate(self.fit.at(points)[1:]) @ self.terms.reshape(len(self.terms), -1)
        matrices, derivatives = sums.reshape(2, len(points), *self.terms.shape[1:])
        return matrices, derivatives

    def padded(self, pairs: list[SmallPair]) -> list[SmallPair]:
        """Pairs of a smaller V in the coordinates of this one."""
        return [(value, np.concatenate([y, np.zeros(self.terms.shape[1] - len(y))])) for value, y in pairs]

    def refined(self, starts: list[SmallPair]) -> list[SmallPair]:
        """The pairs to which Newton's method converges."""
        if not starts:
            return []
        # The values are corrected first, or inverse iteration might converge to a neighbouring eigenvector.
        Y = np.array([y for _, y in starts])
        forms = np.vecdot(Y, Y @ self.terms.transpose(0, 2, 1)).T
        _, rows, derivatives = self.fit.at(_values(starts))
        steps = (rows * forms).sum(axis=1) / (derivatives * forms).sum(axis=1)
        moved = [
            (z - step, y) for (z, y), step in zip(starts, steps.tolist(), strict=True) if abs(step) < self.fit.radius
        ]
        return [pair for pair, converged in newton(self, moved, self.fit.radius) if converged]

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
    coefficients: np.ndarray  # of the terms in R(λ)
    allowed: np.ndarray  # the largest ‖T(σ)⁻¹R(λ)x‖ at which each may be locked

    def only(self, chosen: list[int]) -> _Candidates:
        pairs = [self.pairs[j] for j in chosen]
        return _Candidates(pairs=pairs, coefficients=self.coefficients[chosen], allowed=self.allowed[chosen])


@decision
def _relevant(values: np.ndarray, total: int, wanted: WantedSet) -> list[int]:
    near = wanted.cell.distance(values) <= _SEED_NEAR * wanted.cell.radius if len(values) else np.ones(total, bool)
    return np.flatnonzero(near)[:_MOST_VECTORS].tolist()


def _best(pairs: list[SmallPair], wanted: WantedSet, margin: float) -> list[SmallPair]:
    values = _values(pairs)
    keys, near = wanted.request.key(values), wanted.cell.distance(values) <= margin * wanted.cell.radius
    return [pairs[i] for i in np.argsort(keys) if near[i] and keys[i] >= wanted.above]


@decision
def _first_pairs(small: _Projected, old: list[SmallPair], wanted: WantedSet, shift: complex) -> list[SmallPair]:
    """From the old pairs and, if some of those are lost, from those of the tangent that the others do not span."""
    with np.errstate(all="ignore"):
        found = small.distinct(small.refined(old)) if small.fit.degree > 1 else []
        if found and len(found) == len(old):
            return found
        (matrix,), (derivative,) = small(np.array([shift]))
        tangent = _best(tangent_pairs(matrix, derivative, shift, small.fit.radius), wanted, _SEED_NEAR)
        if small.fit.degree == 1:
            return tangent
        span = np.linalg.qr(np.array([y for _, y in found]).reshape(-1, small.terms.shape[1]).T)[0]
        new = [(value, y) for value, y in tangent if np.linalg.norm(span.conj().T @ y) < 0.9]
        return found + small.refined(new[: len(old) or None])


def _linearized(fit: Interpolant, pairs: list[SmallPair]) -> np.ndarray:
    """The unit vectors y ⊗ b(λ), as columns."""
    Y = np.array([y for _, y in pairs])
    vectors = (Y[:, :, None] * fit.at(_values(pairs))[0][:, None]).reshape(len(pairs), -1).T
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
    small: _Projected, pairs: list[SmallPair], corrected: list[int], selection: Selection, shift: complex, real: bool
) -> _Candidates:
    """V has grown by the corrections for some of the pairs, which are refined."""
    fit = small.fit
    pairs = small.padded(pairs)
    with np.errstate(all="ignore"):
        pairs = [pair for j, pair in enumerate(pairs) if j not in corrected] + small.refined(
            [pairs[j] for j in corrected]
        )
    pairs = small.distinct(_best(pairs, selection.within, _RITZ_NEAR))[: selection.count]
    pairs = small.distinct(_closed_under_conjugation(pairs, fit.radius)) if real else pairs
    if not pairs:
        return _Candidates(pairs=[], coefficients=np.zeros(0), allowed=np.zeros(0))
    values = _values(pairs)
    bases, coefficients, _ = fit.at(np.append(values, shift))
    distances = np.abs(values - shift).clip(1e-300)
    conditions = np.linalg.norm(np.linalg.pinv(_linearized(fit, pairs), rcond=1e-14), axis=1)
    lengths = np.linalg.norm(bases[:-1], axis=1) / np.linalg.norm(bases[-1])
    allowed = selection.goals.residuals(values, distances, conditions) * lengths / conditions
    candidates = _Candidates(pairs=pairs, coefficients=coefficients[:-1], allowed=allowed)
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
    Z, thetas = _linearized(fit, pairs), fit.radius / (_values(pairs) - shift)
    Q, Y = span(Z)[:, : len(pairs)], span(np.array([y for _, y in pairs]).T)
    H = (Q.conj().T @ Z * thetas) @ np.linalg.inv(Q.conj().T @ Z)
    T, rotation = scipy.linalg.schur(H.real if real else H)
    return Y, Y.conj().T @ (Q @ rotation).T.reshape(len(pairs), len(Y), fit.degree), T


def _weights(count: int, seed: int) -> np.ndarray:
    """Random weights, under which a sum of residuals is unlikely to cancel."""
    random = np.random.default_rng(seed)
    return random.choice([-1.0, 1.0], count) * random.uniform(1, 1.5, count)


class _Subspace:
    def __init__(self, space: Space, fit: Interpolant, real: bool) -> None:
        self.space = space
        self.fit = fit
        self.V = space.zeros(float if real else complex, 0)
        self._terms = TermSet(fit.terms, space)
        self._projected = ProjectedTerms(fit.terms, space)

    def extended(self, vectors: list[Array]) -> _Projected:
        if not is_complex(self.V):
            vectors = [part for x in vectors for part in ((x.real, x.imag) if is_complex(x) else (x,))]
        self.V = extended_basis(self.space, self.V, vectors)
        self._projected.update(self.V, self.V)
        return _Projected(fit=self.fit, terms=self._projected.small)

    def residuals(self, candidates: _Candidates) -> Array:
        """R(λ)x for each, in units of what is allowed."""
        X = self.space.combine(self.V, narrow(np.array([y for _, y in candidates.pairs]).T / candidates.allowed))
        return column_products(self.space, (ShiftedMatrix(self._terms, row) for row in candidates.coefficients), X)


def seeded(near: Neighbourhood, seeds: Seeds, fit: Interpolant, selection: Selection) -> Invariant | None:
    """An invariant subspace of the operator at the solver's present shift, or None if the seeds give none."""
    space, solver, shift = near.space, near.solver, near.solver.shift
    assert shift is not None
    real, chosen = fit.real and not shift.imag, _relevant(seeds.values, len(seeds.vectors), selection.within)
    vectors = [near.scaled(seeds.vectors[j]) for j in chosen]
    if not vectors:
        return None
    subspace = _Subspace(space, fit, real)
    small = subspace.extended(vectors)
    if not subspace.V.shape[1]:
        return None
    latest = space.all_normalized([x for j, x in zip(chosen, vectors, strict=True) if j < seeds.latest])
    coordinates = space.inner(subspace.V, space.stack(latest)).T if latest else []
    old = list(zip(seeds.values[chosen[: len(latest)]].tolist(), coordinates, strict=True))
    with phase("dense"):
        candidates = _candidates(small, _first_pairs(small, old, selection.within, shift), [], selection, shift, real)
    budget = len(candidates.pairs) + _SPARE_SOLVES
    for attempt in count():
        if not candidates.pairs or budget < 0:
            break
        residuals = subspace.residuals(candidates)
        together = solver.solve(space.combine(residuals, _weights(len(candidates.pairs), attempt)))
        if (excess := space.norm(together)) <= 1:
            Y, G, T = _schur_form(fit, candidates.pairs, shift, real)
            return Invariant(vectors=space.combine(subspace.V, Y), coordinates=G, T=T)
        sizes = np.sqrt(space.dots([(residuals, residuals)]).real)
        kept, lacking = corrections(2 * excess * sizes / sizes.max(), budget := budget - 1)
        if len(kept) < len(candidates.pairs):  # the dropped pairs dominated the estimate, so it is taken again
            candidates = candidates.only(kept)
            continue
        solved = solver.solve(space.stack([residuals[:, j] for j in lacking])).T if len(lacking) > 1 else [together]
        small, budget = subspace.extended(list(solved)), budget - len(lacking) * (len(lacking) > 1)
        with phase("dense"):
            candidates = _candidates(small, candidates.pairs, lacking, selection, shift, real)
    return None
