"""The reduced model of T(z)x = b round one shift σ, and the errors of its solutions.

U is the tall basis of a compact Krylov space that starts from T(σ)⁻¹b. Then x = Uy with VᴴT(z)U y = Vᴴb, where V is the
conjugate of U if T is symmetric, and otherwise spans T(σ)U. That projection is far more accurate than the Arnoldi
relation, and holds wherever T is finite.

The error is T(z)⁻¹r for the residual r on T itself. The norm of r comes from a few random rows. The size of T(z)⁻¹ on
such residuals is read off the model's answers to its own last columns of V.

A mode that the loads hardly excite could be missing from U, and still rule T(z)⁻¹ at its resonance. So a random load is
solved too, until its residual is far below its overlap with any one mode.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.approximation.interpolant import Interpolant
from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import EPS
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import conjugate, narrow
from gpunep.krylov.compact import CompactBasis
from gpunep.krylov.linearization import Linearization
from gpunep.linear.batches import term_times
from gpunep.projection.newton import solved_each
from gpunep.projection.rayleigh_ritz import border_rows
from gpunep.transfer.ports import Ports, Sizes
from gpunep.transfer.table import Table

# So many random rows give a norm within a factor of two, but for a chance of a few in a thousand.
_ROWS = 12
# The size of T⁻¹ is the largest on so many directions, times the second number.
_DIRECTIONS, _SAFETY = 6, 3.0
# Rounding errors may gather in a few rows, and then do so many times more harm than a random vector of their size.
_UNEVEN = 15.0
# The residual of the random load has to fall to this share of its typical overlap with a mode.
_OVERLAP = 1e-2
# A residual within this factor of its rounding errors cannot be lowered.
_AT_ROUNDING = 4.0
# The small matrices of several points are solved in one call, up to so many entries.
_BATCH_ENTRIES = 2**19


@dataclass(frozen=True, kw_only=True)
class Solutions:
    """With an entry for each of some points."""

    coordinates: np.ndarray  # in U, with a column for each load
    errors: np.ndarray  # relative
    lacking: np.ndarray  # for the loads and for the random one, the digits that a larger model has to gain


@dataclass
class _Small:
    """The terms, the loads and the outputs as U and V see them."""

    terms: np.ndarray  # VᴴAᵢU
    sketched: np.ndarray  # SᵀAᵢU for the random rows S
    loads: np.ndarray  # Vᴴb, with the random load last
    sketched_loads: np.ndarray
    outputs: np.ndarray  # cᴴU; without c, random rows of U as the user has scaled it
    norms: np.ndarray  # of the terms
    output_norms: np.ndarray
    probe_norm: float
    order: int


def _norms(blocks: np.ndarray) -> np.ndarray:
    """Of the columns of each matrix."""
    return np.asarray(np.linalg.norm(blocks, axis=1))


def _solutions(small: _Small, rows: np.ndarray, precisions: np.ndarray, ports: Sizes, tol: float) -> Solutions:
    size, loads = small.loads.shape
    right = np.c_[small.loads, np.eye(size)[:, -_DIRECTIONS:]]
    Y = solved_each(np.tensordot(rows, small.terms, 1), np.broadcast_to(right, (len(rows), *right.shape)))
    images = np.tensordot(rows, small.sketched, 1) @ Y
    outputs = np.abs(small.outputs @ Y)
    residuals = _norms(small.sketched_loads - images[..., :loads])
    lengths = _norms(Y[..., :loads])
    noise = (precisions * (np.abs(rows) @ small.norms))[:, None] * lengths
    excess = np.maximum(residuals - _AT_ROUNDING * noise, 0)

    # For each output: what T⁻¹ makes of a residual, and of rounding errors, which point in a random direction.
    gains = outputs / _norms(images)[:, None].clip(1e-300)
    gain = _SAFETY * gains[..., loads:].max(axis=2)
    random_gain = _UNEVEN * np.maximum(gains[..., loads - 1], gains.max(axis=2) / np.sqrt(small.order))
    truncation = gain[..., None] * excess[:, None, :-1]
    rounding = random_gain[..., None] * np.maximum(noise, residuals - excess)[:, None, :-1]
    rounding += 4 * EPS * small.output_norms[:, None] * lengths[:, None, :-1]

    sizes = outputs[..., : loads - 1]
    errors = ports.relative(truncation + rounding, sizes)
    goals = np.maximum(tol - ports.relative(rounding, sizes), 0.1 * tol)
    overlap = _OVERLAP * small.probe_norm / np.sqrt(small.order)
    over = np.c_[ports.relative(truncation, sizes) / goals, excess[:, -1] / overlap]
    lacking = np.log10(np.nan_to_num(over, nan=np.inf).clip(1, 1 / EPS))
    return Solutions(coordinates=Y[..., : loads - 1], errors=np.nan_to_num(errors, nan=np.inf), lacking=lacking)


@decision
def _all_solutions(small: _Small, rows: np.ndarray, precisions: np.ndarray, ports: Sizes, tol: float) -> Solutions:
    batches = np.array_split(np.arange(len(rows)), 1 + len(rows) * len(small.loads) ** 2 // _BATCH_ENTRIES)
    with np.errstate(all="ignore"):
        parts = [_solutions(small, rows[own], precisions[own], ports, tol) for own in batches if len(own)]
    return Solutions(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})


class Model:
    """For the neighbourhood's T, whose solver stands at the shift. `pencil` has the fields of an `Interpolant`."""

    def __init__(self, near: Neighbourhood, table: Table, ports: Ports, pencil: dict[str, Any], room: int) -> None:
        space = self._space = near.space
        scales = near.T.scales
        rows, self._columns = (scale[:, None] for scale in scales or (space.xp.ones(space.local),) * 2)
        self._solver = near.solver
        self._table = table
        self._ports = ports
        self._terms = [term.scaled(*scales) if scales else term for term in table.terms]
        self._symmetric = all(term.symmetric for term in self._terms)
        # Entries in (−1, 1) have the variance 1/3.
        self._sketch = space.stack([near.random(81, j) for j in range(_ROWS)]) * np.sqrt(3 / _ROWS)
        self._loads = space.stack([*(rows * ports.inputs).T, near.random(82)])
        self._outputs = self._columns * (self._sketch if ports.outputs is None else ports.outputs)
        operator = Linearization(Interpolant(terms=self._terms, **pencil), near.solver)
        real = all(term.real for term in self._terms) and near.solver.matrix.dtype.kind == "f"
        dtype = np.result_type(operator.dtype, self._loads.dtype, float if real else complex)
        self._krylov = CompactBasis(operator, room, dtype)
        self._V = None if self._symmetric else TallBasis(space, room, dtype)
        self._chains: list[int] = []  # for each load, its Krylov vector to which the operator is applied next
        self._has_probe = False
        self.steps = 0
        squares = space.dots([(self._outputs, self._outputs)]).real
        self._small = _Small(
            terms=np.zeros((len(self._terms), 0, 0), dtype),
            sketched=np.zeros((len(self._terms), _ROWS, 0), dtype),
            loads=np.zeros((0, self._loads.shape[1]), dtype),
            sketched_loads=space.inner(self._sketch, self._loads),
            outputs=np.zeros((self._outputs.shape[1], 0), dtype),
            norms=np.array([term.norm for term in self._terms]),
            output_norms=np.sqrt(squares / (space.size if ports.outputs is None else 1)),
            probe_norm=space.norm(self._loads[:, -1]),
            order=space.size,
        )
        for load in self._loads.T[:-1]:
            self._start(load)
        if not self._chains:  # all loads are zero
            self.grow(0, with_probe=True)
        self._project()

    @property
    def size(self) -> int:
        return len(self._small.loads)

    def _start(self, load: Array) -> None:
        self.steps += 1
        if self._krylov.inject(self._solver.solve(load.astype(self._krylov.dtype)), 0.0):
            self._chains.append(self._krylov.size - 1)

    def grow(self, steps: int, with_probe: bool) -> bool:
        """By about so many steps, of all loads in turn. False if the model has gained no vector."""
        if with_probe and not self._has_probe:
            self._has_probe = True
            self._start(self._loads[:, -1])
        for _ in range(max(steps, len(self._chains))):
            if self._chains:
                self.steps += 1
                if self._krylov.extend(self._chains.pop(0))[1]:
                    self._chains.append(self._krylov.size - 1)
        before = self.size
        self._project()
        return self.size > before

    def _test_space(self, new: Array) -> Array:
        if self._V is None:
            return conjugate(self._krylov.tall.columns)
        for j, u in enumerate(new.T, self._V.rank):
            self._V.append(self._solver.matrix.apply(u))
            if self._V.rank == j:  # T(σ) is singular to rounding on U, so any other direction does as well
                self._V.append(self._space.random(84, j).astype(self._V.dtype))
        return self._V.columns

    def _project(self) -> None:
        """Border the small matrices for the new columns of U."""
        space = self._space
        small = self._small
        old = self.size
        U = self._krylov.tall.columns
        if U.shape[1] == old:
            return
        with phase("orthogonalize"):
            V = self._test_space(U[:, old:])
            added = U.shape[1] - old
            small.terms = np.pad(small.terms, ((0, 0), (0, added), (0, added)))
            small.sketched = np.pad(small.sketched, ((0, 0), (0, 0), (0, added)))
            for own, sketched, term in zip(small.terms, small.sketched, self._terms, strict=True):
                images = term_times(term, U[:, old:])
                own[:, old:] = space.inner(V, images)
                sketched[:, old:] = space.inner(self._sketch, images)
                own[old:, :old] = own[:old, old:].T if self._symmetric else border_rows(term, V[:, old:], U[:, :old])
            small.loads = np.r_[small.loads, space.inner(V[:, old:], self._loads)]
            small.outputs = np.c_[small.outputs, space.inner(self._outputs, U[:, old:])]

    def solutions(self, points: np.ndarray, tol: float) -> Solutions:
        """At the points with these indices."""
        rows = narrow(self._table.coefficients[points])
        with phase("check"):
            return _all_solutions(self._small, rows, self._table.precisions[points], self._ports.sizes, tol)

    def outputs(self, coordinates: np.ndarray) -> np.ndarray:
        return self._small.outputs @ coordinates

    def fields(self, coordinates: np.ndarray) -> Array:
        """Of T as the user gave it, with a column for each of the coordinates' columns."""
        return self._columns * self._krylov.tall.combine(narrow(coordinates))
