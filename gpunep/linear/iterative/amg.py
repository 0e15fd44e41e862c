"""Smoothed-aggregation multigrid: PyAMG coarsens each rank's rows, and the cycle runs on the backend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Array, Backend
from gpunep.distributed import rows as host
from gpunep.distributed.halo import HaloMatrix
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space, conjugate
from gpunep.errors import BackendError, LinearSolveError, check_integer, check_real
from gpunep.linear.direct.choice import factorize_rows
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.linear.protocol import Factorization, LinearSolver


def _product(matrix: HaloMatrix, x: Array, adjoint: bool) -> Array:
    return conjugate(matrix.apply_transpose(conjugate(x))) if adjoint else matrix.apply(x)


def _tentative(rows: Any, layout: Layout, near_null: np.ndarray, strength: float) -> tuple[Any, np.ndarray]:
    """PyAMG's tentative prolongator for this rank's diagonal block, and the coarse near-null vector."""
    try:
        from pyamg.aggregation import fit_candidates, standard_aggregation
        from pyamg.strength import symmetric_strength_of_connection
    except ImportError as error:
        raise BackendError("AMG needs PyAMG; install gpunep[amg]") from error
    if layout.local:
        block = rows if layout.comm.size == 1 else rows[:, layout.start : layout.stop]
        arrays = (
            np.abs(block.data),
            block.indices.astype(np.int32, copy=False),
            block.indptr.astype(np.int32, copy=False),
        )
        graph = scipy.sparse.csr_matrix(arrays, block.shape)  # PyAMG 5.2 takes no sparse arrays
        aggregates = standard_aggregation(symmetric_strength_of_connection(graph, strength) if strength else graph)[0]
        if aggregates.nnz:
            tentative, coarse = fit_candidates(aggregates, near_null[:, None])
            return scipy.sparse.csr_array(tentative), coarse.ravel()
    return scipy.sparse.csr_array((layout.local, 0)), np.zeros(0)


class _Level:
    def __init__(self, rows: Any, layout: Layout, backend: Backend, sweeps: int) -> None:
        diagonal = rows.diagonal(layout.start)
        if layout.comm.any(not diagonal.all()):
            raise LinearSolveError("AMG met a zero on the diagonal of T(σ); use BlockJacobi or a direct solver")
        bound = layout.comm.max((abs(rows).sum(axis=1) / np.abs(diagonal)).max(initial=0))
        self.scaling = 1 / (bound * diagonal)  # the eigenvalues of the scaled matrix lie in the unit disc
        self.matrix, self._scaling = HaloMatrix.of(rows, layout, backend), backend.to_device(self.scaling)
        # Jacobi steps with these weights make up the Chebyshev polynomial that damps [1/8, 1].
        self._weights = (1 / (0.5625 + 0.4375 * np.cos(np.pi * (np.arange(sweeps) + 0.5) / sweeps))).tolist()
        self.backend = backend
        self.transfers: tuple[HaloMatrix, HaloMatrix] | None = None  # the restriction and the prolongator

    def smooth(self, b: Array, x: Array | None, adjoint: bool) -> Array:
        scaling = conjugate(self._scaling) if adjoint else self._scaling
        for weight in self._weights:
            if x is None:
                x = scaling * b
                x *= weight
            else:
                defect = self.defect(b, x, adjoint)
                defect *= scaling
                self.backend.add_scaled(x, -weight, defect)
        return x

    def defect(self, b: Array, x: Array, adjoint: bool) -> Array:
        """A x − b."""
        defect = _product(self.matrix, x, adjoint)
        defect -= b
        return defect


class _Hierarchy:
    """Aggregates stay within a rank, but smoothing and the Galerkin products couple all ranks."""

    name = "amg"

    def __init__(self, options: AMG) -> None:
        self._options = options
        self._levels: list[_Level] = []
        self._coarsest: Factorization | None = None

    def factorize(self, matrix: ShiftedMatrix) -> None:
        self.release()
        options, backend, comm = self._options, matrix.space.backend, matrix.space.comm
        rows, layout, near_null = matrix.local_rows(), matrix.space.layout, np.ones(matrix.space.local)
        while layout.size > min(options.coarse_size, max(100, matrix.shape[0] // 2)):
            with comm.guard():
                tentative, near_null = _tentative(rows, layout, near_null, options.strength)
            coarse = Layout.from_local(tentative.shape[1], comm)
            level = _Level(rows, layout, backend, options.sweeps)
            self._levels.append(level)
            if not coarse.size:  # nothing is coupled within any rank, and the smoother is all there is
                return
            arrays = (tentative.data, tentative.indices + coarse.start, tentative.indptr)
            tentative = scipy.sparse.csr_array(arrays, (layout.local, coarse.size))
            correction = host.multiply(rows, tentative, layout)
            correction.data *= np.repeat(4 / 3 * level.scaling, np.diff(correction.indptr))
            prolongator = host.canonical(tentative - correction)
            del tentative, correction
            # Restriction is by the transpose, which keeps a complex symmetric T so on every level. It is stored,
            # since a transposed product is slow on a GPU.
            restriction = host.transpose(prolongator, coarse)
            level.transfers = HaloMatrix.of(restriction, layout, backend), HaloMatrix.of(prolongator, coarse, backend)
            rows = host.multiply(restriction, host.multiply(rows, prolongator, layout), layout)
            layout = coarse
        # The coarsest level is solved exactly, which takes care of the modes that make T(σ) indefinite.
        self._coarsest = factorize_rows(rows, Space(layout, backend), matrix.dtype)

    def _cycle(self, depth: int, b: Array, adjoint: bool) -> Array:
        if depth == len(self._levels):
            assert self._coarsest is not None
            return self._coarsest.solve(b, adjoint)
        level = self._levels[depth]
        x = level.smooth(b, None, adjoint)
        if level.transfers is not None:
            (restriction, prolongator), flip = level.transfers, conjugate if adjoint else lambda vector: vector
            coarse = flip(restriction.apply(flip(level.defect(b, x, adjoint))))
            x -= flip(prolongator.apply(flip(self._cycle(depth + 1, coarse, adjoint))))
        return level.smooth(b, x, adjoint)

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        return self._cycle(0, b, adjoint)

    def release(self) -> None:
        if self._coarsest is not None:
            self._coarsest.release()
        self._levels, self._coarsest = [], None


@dataclass(frozen=True)
class AMG(LinearSolver):
    """A preconditioner: one V-cycle of smoothed aggregation multigrid.

    It suits elliptic problems with few eigenvalues beyond the shift, and needs the extra ``amg``.

    Parameters
    ----------
    sweeps : int
        The Chebyshev steps before and after each coarse correction.
    coarse_size : int
        A level with fewer rows goes to a direct solver. Only that level may be gathered to one rank.
    strength : float
        The threshold for a strong connection, as in PyAMG.

    Examples
    --------
    >>> import gpunep
    >>> solver = gpunep.linear.GMRES(gpunep.linear.AMG(coarse_size=50))
    >>> len(gpunep.solve(gpunep.gallery.delay(12, dim=2), nev=2, linear_solver=solver))
    2
    """

    sweeps: int = 2
    coarse_size: int = 10_000
    strength: float = 0.0

    def __post_init__(self) -> None:
        check_integer("sweeps", self.sweeps)
        check_integer("coarse_size", self.coarse_size)
        check_real("strength", self.strength)

    def analyse(self, matrix: ShiftedMatrix) -> _Hierarchy:
        return _Hierarchy(self)
