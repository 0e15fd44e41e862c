"""A disc about zero that holds every finite eigenvalue, from the reversed problem S(w) = Σ wᵏ Sₖ with a regular S₀.

Without delays the recurrence S₀xₘ = −Σ Sₖxₘ₋ₖ grows as the m-th power of the largest eigenvalue.
With them, no eigenvalue lies where Σ e^(−τ Re z) |z|⁻ᵏ ‖S₀⁻¹Sₖ‖ < 1, over all but S₀ itself.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from gpunep.backends.agreement import decision
from gpunep.bounds.form import Form, NoBound
from gpunep.bounds.lanczos import IMPROBABLE, norm_of_quotient
from gpunep.core.dense import by_qz
from gpunep.core.job import Job
from gpunep.errors import SingularMatrixError
from gpunep.functions import as_function
from gpunep.problems import SplitForm
from gpunep.problems.balance import balanced
from gpunep.problems.reversal import Series, plain_reversal, structured_reversal, whole_terms
from gpunep.problems.shifted import ShiftedSolver

# The m-th root of what an unlucky start vector may hide is a factor of about 1.3.
_STEPS = 80
# S₀ counts as singular if its solves magnify rounding errors by more.
_SINGULAR = 1e12
# The order of a linearization up to which a singular S₀ is deflated by dense algebra, in about a second.
_DENSE = 600
# There, a singular value is zero below the first of these times the order, and is not from the second on.
_ZERO, _NOT_ZERO = 1e-14, 1e-10
# Sweeps of Sinkhorn's iteration on the leading coefficient.
_SWEEPS = 30
_IN_DOUBT = (
    "the rank of the coefficient of the highest power is in doubt, so large eigenvalues cannot be told from those at "
    "infinity"
)

_NEUTRAL = (
    "a delay acts on the highest derivative, so the system is neutral or advanced, "
    "and a half-plane may hold infinitely many eigenvalues"
)


def _evenly_led(P: np.ndarray) -> np.ndarray:
    """The polynomial with each row multiplied by the power of z that gives it the full degree, and the leading
    coefficient equilibrated. That adds eigenvalues at zero only, and lets no small entry pass for a zero."""
    P = P.copy()
    for i in range(P.shape[1]):
        P[:, i] = np.roll(P[:, i], len(P) - 1 - np.flatnonzero(P[:, i].any(axis=1)).max(initial=0), axis=0)
    for axis in (1, 0) * _SWEEPS:
        sums = np.abs(P[-1]).sum(axis=axis, keepdims=True)
        P /= np.where(sums > 0, sums, 1.0)
    for j in np.flatnonzero(~P[-1].any(axis=0)):
        P[:, :, j] = np.roll(P[:, :, j], len(P) - 1 - np.flatnonzero(P[:, :, j].any(axis=1)).max(initial=0), axis=0)
        P[:, :, j] /= np.abs(P[-1, :, j]).sum() or 1.0
    return P


@decision
def largest_finite(terms: np.ndarray, table: np.ndarray) -> float:
    """Of a dense matrix polynomial, whose infinite eigenvalues are deflated one link of their chains at a time."""
    P = np.tensordot(table.T, terms, 1)
    n = P.shape[1]
    used = np.flatnonzero(P.any(axis=(1, 2)))
    if len(used) < 2:
        return 0.0
    P = _evenly_led(P[used[0] : used[-1] + 1])
    # In this unit no coefficient is larger than the leading one.
    powers = np.arange(len(P))[::-1]
    unit = float((np.abs(P[:-1]).max(axis=(1, 2)) ** (1 / powers[:-1])).max()) or 1.0
    P = P * (1 / unit) ** powers[:, None, None]
    A = np.eye(n * (len(P) - 1), k=n, dtype=complex)
    B = np.eye(n * (len(P) - 1), dtype=complex)
    A[-n:] = -np.hstack(list(P[:-1]))
    B[-n:, -n:] = P[-1]
    while len(B):
        _, singular, right = scipy.linalg.svd(B, lapack_driver="gesvd")
        rank = np.count_nonzero(singular > _ZERO * n)
        if rank and singular[rank - 1] < _NOT_ZERO:
            raise NoBound(_IN_DOUBT)
        if rank == len(B):
            # The eigenvalues of the deflated pencil are off by rounding errors in this unit.
            return unit * max(float(np.abs(by_qz(A, B)).max()), _ZERO)
        kept = right[:rank].conj().T
        images = A @ right[rank:].conj().T
        if np.linalg.svd(images, compute_uv=False)[-1] < _ZERO * n:
            raise NoBound(_IN_DOUBT)
        rows = scipy.linalg.qr(images)[0][:, len(B) - rank :].conj().T
        A, B = rows @ A @ kept, rows @ B @ kept
    return 0.0


@decision
def cauchy_radius(weights: list[float], powers: list[int]) -> float:
    """The R with Σ weight · R^(−power) = 1."""
    polynomial = np.zeros(max(powers, default=0) + 1)
    np.subtract.at(polynomial, powers, weights)
    polynomial[0] = 1
    return float(np.abs(np.roots(polynomial)).max(initial=0)) if np.isfinite(polynomial).all() else math.inf


class Radius:
    def __init__(self, job: Job, form: Form) -> None:
        self.job, self.form, self.space, self._tables = job, form, job.space, form.polynomials()
        T = balanced(job.T.original, (1 + max(map(abs, form.poles), default=0)) * np.array([1.613, 2.419, 3.227]))
        assert isinstance(T, SplitForm)
        self.T = T

    def _inverse(self, series: dict[float, Series] | None) -> ShiftedSolver | None:
        """The solver for S₀, if that is regular."""
        if series is None or (leading := series[0.0].get(0)) is None:
            return None
        constant = SplitForm(leading.term_set, list(map(as_function, leading.coefficients)))
        solver = self.job.new_solver(constant)
        try:
            # Its own scaling tells whether it is singular. The solver for the scaling of T has the same factors.
            solver.scaled_as(balanced(constant, np.zeros(1))).move_to_first([0j], "bounds")
        except SingularMatrixError:
            return None
        return solver if solver.growth < _SINGULAR else None

    def _reversed(self) -> tuple[dict[float, Series], ShiftedSolver] | None:
        series: dict[float, Series] | None = plain_reversal(self.T, self._tables)
        solver = self._inverse(series)
        if solver is None and all(term.assembled for term in self.T.terms.terms):
            solver = self._inverse(series := structured_reversal(self.T, self._tables))
        return None if series is None or solver is None else (series, solver)

    def _growth(self, series: Series, solver: ShiftedSolver, steps: int, unit: float) -> float:
        """The logarithm of what the recurrence for z/unit does to the length of a random state."""
        space, degree, total = self.space, max(series), 0.0
        state = [self.job.plane.random(61, steps, j) for j in range(degree)]  # the newest first
        squares = space.dots((x, x) for x in state).real.tolist()
        for _ in range(steps):
            x = -solver.solve(sum(matrix.apply(state[k - 1]) * unit**-k for k, matrix in series.items() if k))
            state, squares = [x, *state[:-1]], [space.norm(x) ** 2, *squares[:-1]]
            if not (length := math.sqrt(sum(squares))):
                return -math.inf
            state, squares = [x * (1 / length) for x in state], [square / length**2 for square in squares]
            total += math.log(length)
        return total

    @cached_property
    def _without_delays(self) -> float:
        if (found := self._reversed()) is None:
            if self.T.n * (self._tables[0.0].shape[1] - 1) > _DENSE:
                raise NoBound(
                    "the coefficient of the highest power is singular in a way that its pattern does not show, "
                    "so large eigenvalues cannot be told from those at infinity"
                )
            return 1.3 * largest_finite(whole_terms(self.T), self._tables[0.0])
        series, solver = found[0][0.0], found[1]
        if not (powers := [k for k in series if k]):
            return 0.0
        # A first run finds the unit in which the blocks of the state are alike. Any unit gives a valid bound.
        unit = max((series[k].norm / series[0].norm) ** (1 / k) for k in powers) or 1.0
        unit *= math.exp(self._growth(series, solver, 10 + max(powers), unit) / (10 + max(powers))) or 1.0
        steps = _STEPS + max(powers)
        radius = unit * math.exp((self._growth(series, solver, steps, unit) + math.log(IMPROBABLE)) / steps)
        solver.release()
        return radius

    @cached_property
    def _norms(self) -> dict[tuple[float, int], float]:
        if not all(term.transposable for term in self.T.terms.terms):
            raise NoBound("T is matrix-free, and a bound needs the rmatvec of every term")
        if (found := self._reversed()) is None:
            raise NoBound("the undelayed coefficient of the highest derivative is singular, so T may be neutral")
        series, solver = found
        terms = {(tau, k): matrix for tau in series for k, matrix in series[tau].items() if (tau or k) and matrix.norm}
        if any(k <= 0 for _, k in terms):
            raise NoBound(_NEUTRAL)
        start = self.job.plane.random(62)
        norms = {key: norm_of_quotient(solver, matrix, start, 1.2) for key, matrix in terms.items()}
        solver.release()
        return norms

    def beyond(self, left: float) -> float:
        """For the eigenvalues with Re λ ≥ left."""
        if not self.form.longest:
            return self._without_delays
        weights = [norm * math.exp(min(700, -tau * left)) for (tau, _), norm in self._norms.items()]
        return cauchy_radius(weights, [k for _, k in self._norms])
