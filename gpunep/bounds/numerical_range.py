"""Bounds from the numerical range, which stay small however stiff T is.

Write T = P₀ + zP₁ + z²P₂ + Σ gᵢ(z)Aᵢ with |gᵢ| ≤ γᵢ in the half-plane. The last sum adds at most xᴴEx to xᴴT(λ)x = 0,
where E holds ±γᵢAᵢ for Hermitian terms, and on its diagonal the means of the row and column sums of the other γᵢ|Aᵢ|.

First order, T = zM − A: for every angle, Re(e^(−iθ)λ) is at most the top eigenvalue of Herm(e^(−iθ)A) + E over M.
Second order with Hermitian M, C and K: λ = x + iy has |y|(2x + c) ≤ e and x² + cx + k ≤ y² + e, where c, k and e
are the quadratic forms of C, K and E over that of M. Delayed velocity feedback takes its worst share from c.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.backends.agreement import decision
from gpunep.bounds.form import Form, values_of
from gpunep.bounds.hermitian import Mass
from gpunep.core.job import Job
from gpunep.distributed import rows as host
from gpunep.functions.delays import Factor
from gpunep.functions.ratio import Ratio, monic
from gpunep.problems import SplitForm
from gpunep.regions.boxes import Sides
from gpunep.terms.stored import StoredTerm, from_rows

# Support lines for the imaginary part: for an oscillator; and for diffusion, with weak and with strong convection.
_ANGLES = (math.pi / 2, 1.2, 0.3)
# A bound may be too large by this share, since the cost of a search is at most in proportion to it.
_SLACK = 0.25
# One cell follows e^(−τz) over so many lengths 1/τ with ease, so no bound needs to be sharper.
_EASY = 5.0
# Sweeps that balance rows against columns. Each halves the logarithm of a local imbalance.
_SWEEPS = 20
# So many Hermitian terms enter with their signs. Each may double the work.
_MOST_SIGNED = 2
# Points that show the largest value of a rational function along a line, in distances from each of its poles. Their
# steps are 5% of that distance. Between two of them a function of degree 100 rises by less than `_BETWEEN`.
_ALONG = np.r_[0, np.linspace(0.05, 0.95, 19), np.logspace(0, 8, 379)] * np.array([[1], [-1]])
_BETWEEN = 1.1
# The same for a circle at twice the size of the poles.
_AROUND = np.exp(2j * np.pi * np.arange(256) / 256)


@dataclass(frozen=True)
class _Rest:
    """A factor without its polynomial part, which leaves the ratio."""

    factor: Factor
    polynomial: np.ndarray
    ratio: Ratio

    def largest(self, points: np.ndarray) -> float:
        """Among the poles the monomials of the ratio cancel, and far from them the factor and its polynomial do."""
        poles = np.array(self.ratio.poles, complex)
        among = np.abs(points) <= 3 * np.abs(poles).max(initial=0)
        near = values_of(self.factor, points[among]) - np.polyval(self.polynomial, points[among])
        w = 1 / np.where(points[~among] == 0, 1, points[~among])
        numerator = np.r_[np.zeros(len(poles) + 1), self.ratio.numerator][-len(poles) - 1 :]
        far = np.polyval(numerator[::-1], w) / np.prod(1 - w[:, None] * poles, axis=1)
        return float(np.abs(np.r_[near, far]).max()) * (_BETWEEN if len(poles) else 1)


@dataclass(frozen=True, kw_only=True)
class _Parts:
    polynomial: np.ndarray  # a row for each term: its coefficients of 1, z and z²
    rests: list[dict[float, _Rest]]  # for each term, gᵢ
    velocities: list[dict[float, float]]  # for each term and delay, the size of its coefficient of z e^(−τz)


@decision
def _parts(form: Form, assembled: list[bool]) -> _Parts | None:
    """A term without entries has to fit into the gᵢ."""
    polynomial = np.zeros((len(assembled), 3), complex)
    rests = []
    velocities: list[dict[float, float]] = [{} for _ in assembled]
    for i, delays in enumerate(form.delays):
        rest = {}
        for tau, factor in delays.items():
            numerator, poles = factor.ratio.numerator, factor.ratio.poles
            quotient = np.zeros(1)
            if assembled[i] and not tau:
                quotient = np.polydiv(numerator, monic(poles))[0]
                if len(quotient) > 3:
                    return None
                polynomial[i, : len(quotient)] = quotient[::-1]
                kept = len(poles)
            elif len(numerator) > len(poles) + 2:
                return None
            else:
                kept = len(poles) + 1
                if len(numerator) > kept:
                    velocities[i][tau] = abs(numerator[0])
                    quotient = np.array([numerator[0], 0])
            if kept:
                remainder = np.polysub(numerator, np.convolve(quotient, monic(poles)))[-kept:]
                rest[tau] = _Rest(factor, quotient, Ratio(remainder, poles))
        rests.append(rest)
    order = 2 if any(velocities) else 1
    return _Parts(polynomial=polynomial, rests=rests, velocities=velocities) if polynomial[:, order:].any() else None


@decision
def _gains(rests: list[dict[float, _Rest]], poles: np.ndarray, left: float, unit: float) -> tuple[np.ndarray, float]:
    """The γᵢ for Re z ≥ left and |z| ≥ a radius that takes in the poles there, and that radius."""
    near = poles[poles.real >= left - 0.1 * (np.abs(poles) + unit)]
    radius = (2 * float(np.abs(near).max() + unit) or 1.0) if len(near) else 0.0
    line = left + 1j * np.r_[0, (poles.imag[:, None] + np.abs(poles.real - left)[:, None] * _ALONG.ravel()).ravel()]
    circle = radius * _AROUND
    edge = np.r_[line[np.abs(line) >= radius], circle[(circle.real >= left - 0.1 * radius) & (radius > 0)]]
    with np.errstate(all="ignore"):
        gains = [sum(np.exp(-tau * left) * part.largest(edge) for tau, part in rest.items()) for rest in rests]
    return np.array(gains, float), radius


@decision
def rightmost(left: float, with_delays: float, without: float, shortest: float) -> float:
    """The delayed terms fade to the right of `left`, and the top eigenvalue is convex in their weight."""
    low, high = left, with_delays
    for _ in range(40):
        middle = (low + high) / 2
        beyond = without + (with_delays - without) * math.exp(-shortest * (middle - left)) < middle
        low, high = (low, middle) if beyond else (middle, high)
    return high


class NumericalRange:
    def __init__(self, job: Job, form: Form, T: SplitForm, parts: _Parts) -> None:
        self.job, self.space, self.form, self.parts, self.terms = job, job.space, form, parts, T.terms.terms
        self.order = 2 if parts.polynomial[:, 2].any() else 1
        self._unit = 1 / form.longest if form.longest else 0.0
        leading = self._coefficient(self.order).diagonal(self.space.layout.start)
        self._free = leading != 0  # the other unknowns have to be fixed at zero by their own rows
        self._scale(np.where(self._free, leading.conj() / np.abs(leading + ~self._free), 0), 1.0 * self._free)
        self.mass = self._mass() if self._only_fixed_rows_lack_mass() else None
        if self.mass is not None and self.order == 1 and self.mass.term.band[:2] == (0, 0):
            self._balance()

    @staticmethod
    def of(job: Job, form: Form) -> NumericalRange | None:
        T = job.T.original
        assert isinstance(T, SplitForm)
        parts = _parts(form, [term.assembled for term in T.terms.terms])
        if parts is None or any(term.matrix_free for term in T.terms.terms):
            return None
        return found if (found := NumericalRange(job, form, T, parts)).mass is not None else None

    def _coefficient(self, power: int) -> Any:
        total = host.diagonal_rows(np.zeros(self.space.local), self.space.layout)
        for c, term in zip(self.parts.polynomial[:, power].tolist(), self.terms, strict=True):
            if c and isinstance(term, StoredTerm):
                total = total + (c if c.imag else c.real) * term.rows()
        return host.canonical(total)

    def _nowhere(self, flags: np.ndarray) -> bool:
        return not self.space.extremes(1.0 * flags)[0, 1]

    def _scale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        self._given = self.terms
        if not self._nowhere((rows != 1) | (columns != 1)):
            scales = rows.real if self._nowhere(rows.imag != 0) else rows, columns
            self.terms = [term.scaled(*map(self.space.backend.to_device, scales)) for term in self.terms]

    def _only_fixed_rows_lack_mass(self) -> bool:
        """Such a row, of a Dirichlet condition, is a constant on the diagonal and nothing else."""
        if self._nowhere(~self._free):
            return True
        scaled, self.terms = self.terms, self._given
        constant, ones = self._coefficient(0), np.ones(self.space.local)
        others = self._sums([float(bool(rest)) for rest in self.parts.rests])[0]
        others += sum(abs(self._coefficient(power)).sum(axis=1) for power in (1, 2))
        diagonal, self.terms = np.abs(constant.diagonal(self.space.layout.start)), scaled
        fixed = (others == 0) & (diagonal > 0) & (abs(constant).sum(axis=1) * ones == diagonal)
        return self._nowhere(~self._free & ~fixed)

    def _on_fixed_rows(self, value: float) -> Any:
        return host.diagonal_rows(value * ~self._free, self.space.layout)

    def _mass(self) -> Mass | None:
        rows = host.canonical(self._coefficient(self.order) + self._on_fixed_rows(1.0))
        return Mass.if_definite(self.job, rows)

    def _sums(self, gains: Any) -> list[np.ndarray]:
        """The row and the column sums of Σ γᵢ|Aᵢ|."""
        space, ones = self.space, self.space.xp.ones(self.space.local)
        weighted = [(float(gain), term) for gain, term in zip(gains, self.terms, strict=True) if gain]
        return [
            space.backend.to_host(sum((gain * term.magnitude(ones, side) for gain, term in weighted), 0 * ones))
            for side in (False, True)
        ]

    def _balance(self) -> None:
        """Osborne's similarity, if it halves the skew part: an oscillator in the unknowns u and u′ needs it."""
        space, backend, mass, xp = self.space, self.space.backend, self.mass, self.space.xp
        assert mass is not None
        rows = self._coefficient(0)
        sizes = abs(rows - host.diagonal_rows(rows.diagonal(space.layout.start), space.layout))
        coupling, scales = from_rows(host.canonical(sizes), space), xp.ones(space.local)
        for _ in range(_SWEEPS):
            across, down = coupling.apply(scales) / scales, coupling.apply_transpose(1 / scales) * scales
            both = (across > 0) & (down > 0)
            scales = scales * (xp.where(both, across, 1.0) / xp.where(both, down, 1.0)) ** 0.25
        before = mass.gershgorin(self._hermitian_parts()[1])
        self._scale(1 / backend.to_host(scales), backend.to_host(scales))
        if not mass.gershgorin(self._hermitian_parts()[1]) < before / 2:
            self.terms = self._given

    def _hermitian_parts(self, power: int = 0) -> tuple[Any, Any]:
        """H and S in −P = H + iS."""
        rows = -self._coefficient(power)
        adjoint = host.transpose(rows, self.space.layout).conj()
        return (rows + adjoint) / 2, (rows - adjoint) / 2j

    def _top(self, rows: Any, origin: float, useless: float = math.inf) -> float:
        """A bound on the largest eigenvalue, sharp relative to its size. It is not refined above `useless`."""
        assert self.mass is not None
        # Fixed rows get an eigenvalue that is below that of some other row.
        diagonal = rows.diagonal(self.space.layout.start).real / self.mass.diagonal
        rows = rows + self._on_fixed_rows(float(self.space.extremes(diagonal)[0, 0]))

        def enough(lower: float, upper: float) -> bool:
            sharp = upper - lower <= _SLACK * abs(upper - origin) or upper - origin <= _EASY * self._unit > 0
            return sharp or lower > useless

        return self.mass.top(host.canonical(rows), enough)

    def _height(self, H: Any, S: Any, E: list[Any], left: float) -> float:
        """The largest Im λ, from the best support line."""
        assert self.mass is not None
        best = math.inf
        for angle in _ANGLES:
            cos, sin = (0.0, 1.0) if angle == _ANGLES[0] else (math.cos(angle), math.sin(angle))
            origin = cos * left
            if best > _EASY * self._unit:
                top = self._top_with(cos * H + sin * S, E, origin, origin + sin * best / (1 + _SLACK))
                best = min(best, (top - origin) / sin)
        return best

    def _is_real(self) -> bool:
        """Then the numerical range of a system of first order is its own mirror image."""
        return self._nowhere(np.array([self._coefficient(power).imag.count_nonzero() for power in (0, 1)]) > 0)

    def _first_order(self, E: list[Any], left: float) -> Sides:
        H, S = self._hermitian_parts()
        right = self._top_with(H, E, left)
        if right < left:
            return left, right, 0.0, 0.0
        shortest = min((tau for rest in self.parts.rests for tau in rest), default=0.0)
        if shortest * (right - left) > 1:
            right = rightmost(left, right, min(right, self._top(H, right)), shortest)
        high = self._height(H, S, E, left)
        return left, right, -high if self._is_real() else -self._height(H, -S, E, left), high

    def _dominating(self, gains: Any) -> list[Any]:
        """Matrices E, one of which has xᴴEx ≥ Σ γᵢ |xᴴAᵢx| for each x.

        A Hermitian term enters with its sign, since its row sums would be far too large on smooth vectors.
        """
        coupled = [i for i, term in enumerate(self.terms) if gains[i] and term.assembled and any(term.band[:2])]
        hermitian = [i for i in coupled if self.terms[i].hermitian]
        signed = sorted(hermitian, key=lambda i: -gains[i] * self.terms[i].norm)[:_MOST_SIGNED]
        others = [gain * (i not in signed) for i, gain in enumerate(gains)]
        matrices = [host.diagonal_rows(np.mean(self._sums(others), axis=0), self.space.layout)]
        for i in signed:
            term = self.terms[i]
            assert isinstance(term, StoredTerm)
            rows = float(gains[i]) * term.rows()
            # A matrix that is diagonally dominant is semidefinite, and needs one sign only.
            diagonal = rows.diagonal(self.space.layout.start).real
            slack = (1 - 1e-13) * abs(rows).sum(axis=1)
            signs = [sign for sign in (1, -1) if self._nowhere(2 * sign * diagonal < slack)][:1] or [1, -1]
            matrices = [matrix + sign * rows for matrix in matrices for sign in signs]
        return matrices

    def _top_with(self, rows: Any, E: list[Any], origin: float, useless: float = math.inf) -> float:
        return max(self._top(rows + matrix, origin, useless) for matrix in E)

    def _is_hermitian(self) -> bool:
        return all(from_rows(self._coefficient(power), self.space).hermitian for power in (0, 1))

    def size(self) -> float:
        """For a T that is its polynomial part: no eigenvalue is larger."""
        assert self.mass is not None
        sizes = [sum(map(self.mass.size, self._hermitian_parts(power))) for power in range(self.order)]
        return sizes[0] if self.order == 1 else sizes[1] + math.sqrt(sizes[0])

    def in_wedge(self, apex: float) -> float:
        """For a T that is its polynomial part: how far from the apex an eigenvalue with Re λ ≥ apex − |Im λ| can be."""
        assert self.mass is not None
        if self.order == 1:
            H, S = self._hermitian_parts()
            cos, sin = math.cos(_ANGLES[1]), math.sin(_ANGLES[1])
            signs = (1,) if self._is_real() else (1, -1)
            top = max(self._top(cos * H + sign * sin * S, cos * apex) for sign in signs)
            return max(0.0, top - cos * apex) / min(cos, sin - cos)
        K, C = self._coefficient(0), self._coefficient(1)
        if not (self._is_hermitian() and self.mass.size(K) and self.mass.size(C)):
            return math.inf
        # A complex eigenvalue has |λ|² = k and −2 Re λ = c, and damping that grows with the stiffness has c ≥ βk − δ.
        beta = 0.5 * self.mass.size(C) / self.mass.size(K)
        delta = max(0.0, self._top(beta * K - C, 0.0)) + 2 * abs(apex)
        real = max(0.0, self._top(-C, 0.0)) + math.sqrt(max(0.0, self._top(-K, 0.0)))
        return abs(apex) + max(real, (1 + math.sqrt(1 + beta * delta)) / beta)

    def _second_order(self, E: list[Any], left: float) -> Sides | None:
        if not self._is_hermitian():
            return None
        unit, self._unit = self._unit, 0.0  # these are no lengths in the plane
        gains = [sum(size * math.exp(min(700, -tau * left)) for tau, size in v.items()) for v in self.parts.velocities]
        feedback = self._dominating(gains)
        damping = -self._top_with(-self._coefficient(1), feedback, 2 * left)
        if 2 * left + damping > 0:
            velocity = max(self._top(matrix, 0.0) for matrix in feedback) if any(gains) else 0.0
            gain = max(self._top(matrix, 0.0) for matrix in E)
            excess = self._top_with(-self._coefficient(0), E, 0.0)
        self._unit = unit
        if not 2 * left + damping > 0:
            return None
        high = gain / (2 * left + damping)
        if velocity:
            # For x ≥ 0, the real part of xᴴT(λ)x/λ bounds |λ| itself.
            radius = max(gain, excess, 0.0) / (damping + max(left, 0.0))
            high = max(radius, (gain - velocity * left) / (2 * left + damping) if left < 0 else 0.0)
            return left, radius, -high, high
        # As 2x + c > 0, x is at most the larger root; and x² + cx is least for the least c unless x is negative.
        right = max(0.0, -damping / 2 + math.sqrt(max(0.0, damping**2 / 4 + high**2 + excess)))
        return left, right, -high, high

    def sides(self, left: float) -> Sides | None:
        """Of a box that holds every eigenvalue with Re λ ≥ left. It is empty if its right side is below that."""
        gains, radius = _gains(self.parts.rests, np.array(self.form.poles, complex), left, self._unit)
        if not np.isfinite(gains).all():
            return None
        E = self._dominating(gains)
        sides = self._first_order(E, left) if self.order == 1 else self._second_order(E, left)
        if sides is None or not radius:
            return sides
        return left, max(sides[1], radius), min(sides[2], -radius), max(sides[3], radius)
