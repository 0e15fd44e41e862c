"""Intel MKL's PARDISO, on one rank or over all, on as many threads as NumPy's BLAS has."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.sparse.csgraph

from gpunep.backends.cpu import free_host_memory
from gpunep.backends.meter import fall_back, phase
from gpunep.distributed.pattern import Pattern
from gpunep.distributed.rows import row_numbers
from gpunep.errors import BackendError, check_choice, check_flag
from gpunep.linear.direct import mkl
from gpunep.linear.direct.checked import PRECISIONS, Checked, HostFactors, Precision, Strategy
from gpunep.linear.direct.gather import gathered_pattern
from gpunep.linear.direct.single import single_dtype
from gpunep.linear.direct.superlu import PIVOTING
from gpunep.linear.matrix import RowMatrix, ShiftedMatrix
from gpunep.linear.protocol import LinearSolver

# Indices into iparm, counted from zero.
_ORDERING, _PERMUTATION, _PIVOT_EXPONENT, _SCALING = 1, 4, 9, 10
_TRANSPOSE, _MATCHING, _PERTURBED, _FACTOR_KILOBYTES = 11, 12, 13, 16
_BUNCH_KAUFMAN, _FACTORIZATION, _SINGLE, _KEEP_DIAGONAL = 20, 23, 27, 55
_TWO_LEVELS = 10  # an LU whose solves take a block three times as fast
_GIVEN, _RETURNED = 1, 2  # the permutation
# The factors of a mesh without large separators and of up to so many entries take less than a gigabyte.
_MOST_GATHERED = 4_000_000

Pivots = Literal["diagonal", "blocks", "matching"]


def has_large_separators(pattern: Pattern) -> bool:
    """Whether nested dissection will repay its cost, as on 3-D meshes and the largest 2-D ones.

    A level of a breadth-first search is a separator, and factorizing it costs its size cubed.
    """
    graph = pattern.with_values(np.ones(len(pattern.indices)))
    start = int(np.diff(pattern.indptr).argmax())
    order, parents = scipy.sparse.csgraph.breadth_first_order(graph, start)
    node, depth = order[-1], 1
    while node != start:
        node, depth = parents[node], depth + 1
    return (len(order) / depth) ** 3 > 50 * graph.nnz


def gathering_pays(matrix: ShiftedMatrix) -> bool:
    """With small separators, the nested dissection that several ranks need costs more than they gain."""
    comm = matrix.space.comm
    if matrix.band[2] > _MOST_GATHERED:
        return False
    pattern = gathered_pattern(matrix.pattern)
    return comm.agree(comm.rank == 0 and not has_large_separators(pattern))


class _Factors(HostFactors):
    def __init__(self, ordering: str, pivots: Pivots, precision: Precision, matrix: RowMatrix) -> None:
        super().__init__(matrix)
        self._pivots = pivots
        self._precision = "double" if matrix.needs.double else precision
        self._symmetric = matrix.symmetric and pivots != "matching"
        self._needs = matrix.needs
        self.single = self._precision == "single"
        self.perturbed_pivots = 0
        # The cluster solver shares out the subtrees of a nested dissection.
        self._method = "nested_dissection" if matrix.space.comm.size > 1 else ordering
        self._open(matrix)

    def _open(self, matrix: RowMatrix) -> None:
        pattern = matrix.pattern
        layout = matrix.space.layout
        indptr, indices = pattern.indptr, pattern.indices
        self._upper: np.ndarray | slice = slice(None)
        if self._symmetric:
            self._upper = indices >= row_numbers(indptr, layout.start)
            indptr, indices = np.searchsorted(np.flatnonzero(self._upper), indptr), indices[self._upper]
        matching = self._pivots == "matching"
        settings = {
            _PIVOT_EXPONENT: 15,
            _SCALING: int(matching),
            _MATCHING: int(matching),
            _BUNCH_KAUFMAN: int(self._pivots != "diagonal"),
            _SINGLE: int(self.single),
            _KEEP_DIAGONAL: int(self._needs.determinant is not None),
        }
        # The cluster solver crashes on an ordering that it is given.
        self._keeps_ordering = not matching and layout.comm.size == 1
        known = self._needs.ordering.permutation if self._keeps_ordering else None
        if known is None:
            dissect = self._method == "nested_dissection" or (self._method == "auto" and has_large_separators(pattern))
            settings |= {_ORDERING: 2 * dissect, _PERMUTATION: _RETURNED * self._keeps_ordering}
        if self._keeps_ordering and not self._symmetric and self._needs.determinant is None:
            settings[_FACTORIZATION] = _TWO_LEVELS
        real = matrix.dtype.kind == "f"
        kind = (-2 if real else 6) if self._symmetric else (11 if real else 13)
        self.factors = mkl.Handle(kind, indptr, indices, settings, layout)
        if known is not None:
            self.factors.iparm[_PERMUTATION] = _GIVEN
            self.factors.permutation = known.astype(self.factors.permutation.dtype, copy=False)
        self._analysed = False

    def _set_values(self, matrix: RowMatrix) -> None:
        values = self.backend.to_host(matrix.values())[self._upper]
        if self.single:
            # The entries are brought into the range of single precision.
            self._unit = matrix.space.comm.max(np.abs(values).max())
            values = (values / self._unit).astype(single_dtype(matrix.dtype))
        self.factors.values = np.ascontiguousarray(values)
        self.factors.iparm[_TRANSPOSE] = 0

    def _analyse(self, matrix: RowMatrix) -> None:
        with phase("analyse"):
            self.factors.run(mkl.ANALYSE)
        # A matching depends on the values, so it is found anew each time.
        self._analysed = self._pivots != "matching"
        self._needs.ordering.permutation = self.factors.permutation if self._keeps_ordering else None
        if self._precision != "auto":
            return
        self._precision = "double"
        comm = matrix.space.comm
        needed = 1024 * int(self.factors.iparm[_FACTOR_KILOBYTES]) + self._needs.room
        if comm.any(needed * comm.ranks_on_node > free_host_memory()):
            fall_back("to single-precision factors", "those in double precision would leave no room for the basis")
            self.release()
            self.single = True
            self._open(matrix)
            self._set_values(matrix)
            self._analyse(matrix)

    def factorize(self, matrix: RowMatrix) -> None:
        self._set_values(matrix)
        if not self._analysed:
            self._analyse(matrix)
        self.factors.run(mkl.FACTORIZE)
        self.perturbed_pivots = int(self.factors.iparm[_PERTURBED])

    def solve_on_host(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        right = np.asfortranarray(b.conj() if adjoint else b, self.factors.values.dtype)
        x = np.empty_like(right)
        self.factors.iparm[_TRANSPOSE] = 2 * (adjoint and not self._symmetric)
        self.factors.run(mkl.SOLVE, right, x)
        if self.single:
            x = x.astype(b.dtype) / self._unit
        return x.conj() if adjoint else x

    def pivots(self) -> np.ndarray:
        return self.factors.diagonal()

    def release(self) -> None:
        if self.factors is not None:
            self.factors.release()
        self.factors = None


@dataclass(frozen=True)
class Pardiso(LinearSolver):
    """Intel MKL's supernodal LU or LDLᵀ on the host, on one rank or over all of them.

    Parameters
    ----------
    ordering : {"auto", "minimum_degree", "nested_dissection"}
        The fill-reducing ordering on one rank. Over several it is nested dissection.
    precision : {"auto", "double", "single"}
        Of the factors alone. Single ones take half the memory, and each solve is refined to double precision. Where
        that fails they are replaced by double ones. "auto" takes single ones only if double ones would not fit.
    distributed : bool, optional
        Whether to factorize over all ranks, or to gather T(σ) to one. By default it is gathered only if it is
        small and its separators are, as in two dimensions.

    Notes
    -----
    It needs the extra ``pardiso``, which exists for Linux on x86-64.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.linear.Pardiso(precision="single")
    Pardiso(ordering='auto', precision='single', distributed=None)
    """

    ordering: Literal["auto", "minimum_degree", "nested_dissection"] = "auto"
    precision: Precision = "auto"
    distributed: bool | None = None
    _gives_pivots = True

    def __post_init__(self) -> None:
        check_choice("ordering", self.ordering, ("auto", "minimum_degree", "nested_dissection"))
        check_choice("precision", self.precision, PRECISIONS)
        if self.distributed is not None:
            check_flag("distributed", self.distributed)

    def _on_one_rank(self, matrix: ShiftedMatrix) -> list[Strategy]:
        def strategy(name: str, pivoting: Pivots, **traits: Any) -> Strategy:
            return Strategy(name, partial(_Factors, self.ordering, pivoting, self.precision), **traits)

        quick = strategy("pardiso", "diagonal", orders="once", refines=False, pivots="signed")
        # The product of the diagonal is no determinant if there are 2 × 2 pivots.
        plain = strategy("pardiso", "blocks", orders="once", pivots=None if matrix.symmetric else "unsigned")
        matched = strategy("pardiso with matching", "matching")
        # Without 2 × 2 pivots a real solve takes a third less, and a complex one longer.
        suits = matrix.symmetric and (matrix.dtype.kind == "f" or matrix.needs.determinant is not None)
        return [quick] * suits + [plain, matched]

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        own = self._on_one_rank(matrix)
        gathered = [*own, PIVOTING]
        if matrix.space.comm.size == 1 or self.distributed is False or not matrix.assembled:
            return Checked(matrix, gathered)
        if self.distributed is None and gathering_pays(matrix):
            return Checked(matrix, gathered)
        if obstacle := mkl.cluster_obstacle(matrix.space.layout):
            if self.distributed:
                raise BackendError(f"PARDISO cannot factorize over all ranks: {obstacle}")
            return Checked(matrix, gathered, why_gathered=obstacle)
        traits: dict[str, Any] = {"distributed": True, "orders": "always", "pivots": None}
        shared = [replace(strategy, name=f"{strategy.name}, over all ranks", **traits) for strategy in own]
        return Checked(matrix, shared + gathered, why_gathered="the factors over all ranks failed their check")
