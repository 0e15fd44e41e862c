"""A short run from a second start vector, which covers the small discs round the eigenvalues that have converged.

A fresh start behind the locked vectors alone would first have to learn the neighbouring eigenvalues again.
Here all Ritz vectors that are roughly right are deflated too, as if they were exact. The left eigenvector of a
copy is orthogonal to the first Krylov space but for rounding, and to such a vector within its residual over its
gap. So the copy stays an eigenvalue of the deflated operator, or is moved very little, and dominates it. Far from
normality even a small overlap moves it much; the look bounds that from its own coefficients.

That operator is too inexact to converge anything. The look only says whether a true fresh start is needed.

Where the linear solver is quick with a block, several starts go side by side. Each is a chance of its own, and has to
supply only its share of the digits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np
import scipy.linalg

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.krylov import two_steps
from gpunep.krylov.compact import CompactBasis, extend_together
from gpunep.krylov.dense import Ritz, reorder
from gpunep.krylov.policy import in_pairs
from gpunep.krylov.schur import KrylovSchur

# The most that a deflated vector may overlap a copy's left eigenvector, if that is well conditioned. If many together
# may have moved a copy, a second look deflates only the better ones.
_LEAKS = (0.1, 0.005)
# The eigenvector of a copy that was moved overlaps that left one by about one over its condition number. A look counts
# only if its vectors cannot reach this share of that.
_MOVED = 0.3
# A Ritz value with this relative residual is taken for a copy if it is within that residual of a watched disc.
# This only ends the look early: a copy keeps the filter small in any case.
_SHARP = 3e-3
# The filter vanishes beside a Ritz value, so what it lacks foretells no more than so many steps.
_MOST_UNWATCHED = 4
# It grows ever faster, so only this share of the steps that its speed so far foretells is taken without a test.
_UNWATCHED_SHARE = 0.6
_MOST_STEPS = 60  # a longer run would cost as much as a fresh start, unless that has more eigenvalues than this to lock
# Every start has first to make up for its small overlap, so a share of fewer digits saves hardly a step.
_LEAST_SHARE = 2.0
# An error of the deflated operator that is far below that of the deflation, and the radius of a watched disc.
_HARMLESS = 1e-7


@dataclass(frozen=True, kw_only=True)
class Watch:
    """Discs in the variable w of the filters, on which these have to exceed the `typical` digits by `digits`."""

    points: np.ndarray
    radii: np.ndarray
    digits: float
    typical: float
    paired: bool = False  # whether a single start may take two steps at once


@dataclass(frozen=True, kw_only=True)
class _Deflated:
    T: np.ndarray
    Q: np.ndarray
    overlaps: np.ndarray  # for each watched point: the most that yᴴQ can be, times the condition number


def _resolvents(triangle: np.ndarray, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point θ, its row times (triangle − θ)⁻¹. It is infinite if θ is an eigenvalue."""
    solved = np.zeros((len(points), len(triangle)), complex) + rows
    with np.errstate(all="ignore"):
        for j in range(len(triangle)):
            solved[:, j] = (solved[:, j] - solved[:, :j] @ triangle[:j, j]) / (triangle[j, j] - points)
    return solved


@decision
def _deflated(krylov: KrylovSchur, ritz: Ritz, found: np.ndarray, watch: Watch, leak: float) -> _Deflated | None:
    """The Schur form and vectors of what has been found, and of the Ritz values that leak little."""
    watched = 1 / (watch.points - krylov.shift)
    conditions = ritz.conditions[np.abs(watched[:, None] - ritz.values).argmin(axis=1)]

    def leaks(values: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        return residuals > leak * (np.abs(values[:, None] - watched) / conditions).min(axis=1)

    T, Q = ritz.T.copy(), ritz.Q.copy()
    rough = ~leaks(ritz.values, ritz.residuals * np.abs(ritz.values))
    firm, kept = reorder(T, Q, krylov.locked, np.where(found, 0, np.where(rough, 1, 2)))
    residuals = np.abs(krylov.H[-1] @ Q)
    if (residuals[:firm] > _LEAKS[0] ** 2 * np.abs(watched).min()).any():
        return None
    # Schur vectors may have larger residuals than the Ritz vectors. Those of a conjugate pair stay together.
    values = np.diag(T) + 1j * np.sqrt(np.abs(np.r_[0, np.diag(T, -1) * np.diag(T, 1)]))
    kept = next((j for j in range(firm, kept) if leaks(values[j : j + 1], residuals[j : j + 1])[0]), kept)
    kept -= bool(0 < kept < len(T) and T[kept, kept - 1])
    overlaps = np.zeros((len(watched), kept), complex)
    if firm < kept:
        triangle, unitary = scipy.linalg.schur(T[firm:kept, firm:kept], output="complex")
        overlaps[:, firm:] = _resolvents(triangle, krylov.H[-1] @ Q[:, firm:kept] @ unitary, watched) @ unitary.conj().T
    return _Deflated(T=T[:kept, :kept], Q=Q[:, :kept], overlaps=overlaps * conditions[:, None])


def _may_have_moved(look: KrylovSchur, watch: Watch, overlaps: np.ndarray) -> bool:
    """The overlaps η with the deflated vectors give the look's own the overlaps η H₁₂ (H₂₂ − θ)⁻¹."""
    coupling, active = np.split(look.H[:-1, look.locked :], [look.locked])
    T, Q = scipy.linalg.schur(active, output="complex")
    own = _resolvents(T, overlaps @ coupling @ Q, 1 / (watch.points - look.shift))
    return not (np.linalg.norm(own, axis=1) <= _MOVED).all()


def _lacking(look: KrylovSchur, watch: Watch, share: float) -> float | None:
    """The digits that this start has still to supply, or None if it may see a copy."""
    active = KrylovSchur(look.basis)
    active.H = look.H[look.locked :, look.locked :]
    ritz, watched = active.ritz(), 1 / (watch.points - look.shift)
    sharp = ritz.residuals <= _SHARP
    reach = ritz.residuals[sharp, None] + watch.radii * np.abs(watched)
    if (np.abs(ritz.values[sharp, None] / watched - 1) <= reach).any():
        return None
    least = look.filter.function(ritz.values, look.shift).on_discs(watch.points, watch.radii)[1].min()
    return max(0.0, watch.typical + share * watch.digits - float(least))


class _Seen(Enum):
    NOTHING = auto()
    COPY = auto()  # or something that may be one
    TOO_ROUGH = auto()  # nothing, but the deflation may have moved a copy out of sight


@decision
def _verdict(looks: list[KrylovSchur], watch: Watch, overlaps: np.ndarray) -> _Seen | int:
    """What the looks have seen or, if that is not clear yet, how many steps to take before the next test."""
    lacking = [digits for look in looks if (digits := _lacking(look, watch, 1 / len(looks))) is not None]
    if len(lacking) < len(looks) or any(digits and not look.open for digits, look in zip(lacking, looks, strict=True)):
        return _Seen.COPY
    if max(lacking) > 0:
        gained = watch.typical + watch.digits / len(looks) - max(lacking)
        foreseen = max(lacking) * (looks[0].size - looks[0].locked) / max(1.0, gained)
        steps = min(_MOST_UNWATCHED, max(1 + int(max(lacking) / 3), int(_UNWATCHED_SHARE * foreseen)))
        return in_pairs(steps, foreseen + 1) if watch.paired and len(looks) == 1 else steps
    return _Seen.TOO_ROUGH if any(_may_have_moved(look, watch, overlaps) for look in looks) else _Seen.NOTHING


def starts_for(watch: Watch, best_block: int) -> int:
    return max(1, min(best_block, int(watch.digits / _LEAST_SHARE)))


def _expand(looks: list[KrylovSchur], bases: list[CompactBasis], steps: int, harmless: float) -> None:
    while steps > 0 and (going := [j for j, look in enumerate(looks) if look.open]):
        if steps > 1 and len(looks) == 1 and two_steps.is_safe(looks[0], harmless):
            steps -= two_steps.expand_twice(looks[0], harmless)
            continue
        for j, column in zip(going, extend_together([bases[j] for j in going]), strict=True):
            looks[j].record(*column)
        steps -= 1


def _look(krylov: KrylovSchur, deflated: _Deflated, watch: Watch, start: Callable[[int], Array]) -> _Seen:
    assert isinstance(krylov.basis, CompactBasis)
    T = deflated.T
    # The deflated vectors are rough, and their residuals lie along the next vector of the iteration.
    dropped = krylov.H[-1] @ deflated.Q, krylov.basis.G[-1].copy()
    with krylov.basis.branches(deflated.Q, starts_for(watch, krylov.basis.operator.solver.best_block)) as bases:
        looks = [KrylovSchur(basis) for basis in bases]
        for look in looks:
            look.begin_with(T)
            look.shift = krylov.shift
            look.dropped = dropped
        first = 4 if watch.paired and len(looks) == 1 else 3
        verdict: _Seen | int = first if all(look.start(start(j)) for j, look in enumerate(looks)) else _Seen.COPY
        while isinstance(verdict, int):
            if max(look.size for look in looks) >= len(T) + max(_MOST_STEPS, len(T)):
                return _Seen.COPY
            _expand(looks, bases, verdict, _HARMLESS * watch.paired)
            with phase("dense"):
                verdict = _verdict(looks, watch, deflated.overlaps)
    return verdict


def confirms_multiplicities(
    krylov: KrylovSchur, ritz: Ritz, found: np.ndarray, watch: Watch, start: Callable[..., Array]
) -> bool:
    """`found` marks the Ritz values whose copies are sought. The iteration is left as it was."""
    for number, leak in enumerate(_LEAKS):
        with phase("restart"):
            deflated = _deflated(krylov, ritz, found, watch, leak)
        if deflated is None:
            return False
        seen = _look(krylov, deflated, watch, partial(start, number) if number else start)
        if seen is not _Seen.TOO_ROUGH:
            return seen is _Seen.NOTHING
    return False
