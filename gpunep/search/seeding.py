"""Eigenpairs of a cell from the seeds, which the Krylov iteration then takes as locked.

The eigenvectors of several similar problems span those of the next far better than any of them is one, so Rayleigh–Ritz
on their span V may leave nothing to converge. T(σ)⁻¹R(λ)x is both a pair's residual in the linearization and the vector
that V lacks. A pair is locked only by the test that Ritz pairs have to pass, and the random vector that follows has to
give all the evidence, as in a cold start.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count

import numpy as np
import scipy.linalg

from gpunep.approximation.interpolant import Interpolant
from gpunep.approximation.ritz import Projected, SmallPair
from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import is_complex, narrow
from gpunep.job.domain import Domain
from gpunep.job.job import Job
from gpunep.job.seeds import Seeds
from gpunep.krylov.iteration import Invariant
from gpunep.krylov.selection import Selection
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.problems.balance import carried

# The work of the projection grows with the square of this, and would soon exceed that of the solves which it saves.
_MOST_VECTORS = 96
# In radii: how far from the cell a seed may have been, and a Ritz value may be.
_SEED_NEAR, _RITZ_NEAR = 0.3, 1e-3
# A correction gains about so many digits, as measured on band diagrams. Converging k values from a random vector
# takes some k + 12 more solves than the evidence alone does, so no more are spent on corrections.
_DIGITS_A_SOLVE, _SPARE_SOLVES = 1.3, 12
# Vectors that are nearer to dependent than this belong to a defective eigenvalue, which cannot be locked so.
_MOST_CONDITION = 1e4


@dataclass(frozen=True, kw_only=True)
class _Candidates:
    pairs: list[SmallPair]
    coefficients: list[np.ndarray]  # of the terms in R(λ)
    allowed: np.ndarray  # the largest ‖T(σ)⁻¹R(λ)x‖ at which each may be locked

    def only(self, chosen: list[int]) -> _Candidates:
        pairs, coefficients = ([entries[j] for j in chosen] for entries in (self.pairs, self.coefficients))
        return _Candidates(pairs=pairs, coefficients=coefficients, allowed=self.allowed[chosen])  # type: ignore[arg-type]


@decision
def _relevant(values: np.ndarray, total: int, domain: Domain) -> list[int]:
    near = domain.cell.distance(values) <= _SEED_NEAR * domain.cell.radius if len(values) else np.ones(total, bool)
    return np.flatnonzero(near)[:_MOST_VECTORS].tolist()


def _best(pairs: list[SmallPair], domain: Domain, margin: float) -> list[SmallPair]:
    values = np.array([value for value, _ in pairs], complex)
    keys, near = domain.request.key(values), domain.cell.distance(values) <= margin * domain.cell.radius
    return [pairs[i] for i in np.argsort(keys) if near[i] and keys[i] >= domain.above]


@decision
def _first_pairs(small: Projected, old: list[SmallPair], domain: Domain, shift: complex) -> list[SmallPair]:
    """From the old pairs, and from those of the tangent that these do not account for."""
    with np.errstate(all="ignore"):
        tangent = _best(small.tangent_pairs(shift), domain, _SEED_NEAR)
        if small.fit.degree == 1:
            return tangent
        found = small.distinct([pair for start in old if (pair := small.refined(*start)) is not None])
        span = np.linalg.qr(np.array([y for _, y in found]).reshape(-1, small.terms.shape[1]).T)[0]
        new = [(value, y) for value, y in tangent if np.linalg.norm(span.conj().T @ y) < 0.9]
        return found + [pair for start in new[: len(old) or None] if (pair := small.refined(*start)) is not None]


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
    small: Projected, pairs: list[SmallPair], refine: bool, selection: Selection, shift: complex, real: bool
) -> _Candidates:
    fit = small.fit
    with np.errstate(all="ignore"):
        pairs = [pair for start in pairs if (pair := small.refined(*start)) is not None] if refine else pairs
    pairs = small.distinct(_best(pairs, selection.domain, _RITZ_NEAR))[: selection.count]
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
    """Under which residuals are unlikely to cancel."""
    random = np.random.default_rng(seed)
    return random.choice([-1.0, 1.0], count) * random.uniform(1, 1.5, count)


class _Subspace:
    def __init__(self, job: Job, fit: Interpolant, real: bool, capacity: int) -> None:
        self.space, self.fit, self._real = job.space, fit, real
        self._basis = TallBasis(job.space, capacity, float if real else complex, explicit=True)
        self._terms, self._small = TermSet(fit.terms, job.space), np.zeros((len(fit.terms), 0, 0), complex)

    @property
    def V(self) -> Array:
        return self._basis.columns

    def extended(self, vectors: list[Array]) -> Projected:
        space, old = self.space, self._basis.rank
        for x in vectors:
            for part in (x.real, x.imag) if self._real and is_complex(x) else (x,):
                self._basis.append(part)
        V, added = self.V, self._basis.rank - old
        small = self._small = np.pad(self._small, ((0, 0), (0, added), (0, added)))
        for i, term in enumerate(self.fit.terms if added else []):
            small[i, :, old:] = space.inner(V, space.stack([term.apply(v) for v in V.T[old:]]))
            if old and term.transposable:
                images = space.stack([term.apply_transpose(v.conj()).conj() for v in V.T[old:]])
                small[i, old:, :old] = space.inner(images, V[:, :old])
            elif old:
                small[i, old:, :old] = space.inner(V[:, old:], space.stack([term.apply(v) for v in V.T[:old]]))
        return Projected(fit=self.fit, terms=small)

    def residuals(self, candidates: _Candidates) -> Array:
        """R(λ)x for each, in units of what is allowed."""
        rows = zip(candidates.pairs, candidates.coefficients, candidates.allowed.tolist(), strict=True)
        return self.space.stack(
            [
                ShiftedMatrix(self._terms, row).apply(self.space.combine(self.V, narrow(y / allowed)))
                for (_, y), row, allowed in rows
            ]
        )


def seeded(job: Job, seeds: Seeds, fit: Interpolant, selection: Selection) -> Invariant | None:
    """For the shift at which the job's solver stands."""
    space, solver, shift = job.space, job.solver, job.solver.shift
    assert shift is not None
    real, chosen = fit.real and not shift.imag, _relevant(seeds.values, len(seeds.vectors), selection.domain)
    vectors = [carried(seeds.vectors[j], job.T.original, job.T) for j in chosen]
    subspace = _Subspace(job, fit, real, len(vectors))
    small = subspace.extended(vectors)
    if not subspace.V.shape[1]:
        return None
    latest = space.all_normalized([x for j, x in zip(chosen, vectors, strict=True) if j < seeds.latest])
    coordinates = space.inner(subspace.V, space.stack(latest)).T if latest else []
    old = list(zip(seeds.values[chosen[: len(latest)]].tolist(), coordinates, strict=True))
    with phase("dense"):
        candidates = _candidates(
            small, _first_pairs(small, old, selection.domain, shift), False, selection, shift, real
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
        if len(kept) < len(candidates.pairs):  # the others were in the way of a fair estimate
            candidates = candidates.only(kept)
            continue
        solved = solver.solve(space.stack([residuals[:, j] for j in lacking])).T if len(lacking) > 1 else [together]
        small, budget = subspace.extended(list(solved)), budget - len(lacking) * (len(lacking) > 1)
        with phase("dense"):
            candidates = _candidates(small, candidates.pairs, True, selection, shift, real)
    return None
