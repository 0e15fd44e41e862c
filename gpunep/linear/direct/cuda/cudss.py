"""cuDSS: the sparse direct solver of the CUDA backend, on one GPU or many."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.meter import count, fall_back, phase
from gpunep.distributed import rows as host
from gpunep.distributed.pattern import Pattern
from gpunep.distributed.space import conjugate
from gpunep.errors import (
    ArgumentError,
    BackendError,
    LinearSolveError,
    OutOfDeviceMemoryError,
    check_choice,
    check_flag,
)
from gpunep.linear.direct.checked import PRECISIONS, Checked, Precision, Strategy
from gpunep.linear.direct.cuda.cudss_setup import Pivoting, Setup, multi_node_obstacle
from gpunep.linear.direct.superlu import PIVOTING
from gpunep.linear.matrix import RowMatrix, ShiftedMatrix
from gpunep.linear.protocol import BLOCK, LinearSolver

# A column of a block and the same column alone differ by rounding, and by the order of sums. A wrong stride does more.
_SAME_COLUMN = 1e-2


def require_cuda(matrix: RowMatrix, solver: str) -> None:
    if matrix.space.backend.name != "cuda":
        raise ArgumentError(f"the linear solver {solver} needs the CUDA backend, but the problem is on the CPU")


class _Factors:
    """The factors of T and, only where cuDSS refuses transposed solves, those of Tᵀ."""

    takes_blocks = True
    best_block = BLOCK

    def __init__(self, pivoting: Pivoting, hybrid: bool | None, precision: Precision, matrix: RowMatrix) -> None:
        self._space = matrix.space
        self._needs = matrix.needs
        self._hybrid = hybrid
        self._precision = "double" if matrix.needs.double else precision
        # Matching and global pivoting permute rows apart from columns, which gives up symmetry.
        structured = "SYMMETRIC" if matrix.symmetric else "HERMITIAN" if matrix.hermitian else "GENERAL"
        kind = structured if pivoting in ("local", "blocks") else "GENERAL"
        self._setup = Setup(kind=kind, pivoting=pivoting, single=self._precision == "single", hybrid=bool(hybrid))
        self._planned = False
        self._transposes = pivoting != "global"
        self._blocks_checked = matrix.space.comm.size == 1
        self._handles: dict[bool, Any] = {}
        self._current: set[bool] = set()  # the sides whose factors are those of the present matrix

    @property
    def single(self) -> bool:
        return self._setup.single

    @property
    def _may_go_hybrid(self) -> bool:
        """cuDSS refuses the orderings of global pivoting in hybrid memory mode."""
        return self._hybrid is None and not self._setup.hybrid and self._setup.pivoting != "global"

    def _go_hybrid(self) -> None:
        self._setup = replace(self._setup, hybrid=True)
        count("hybrid_memory")
        fall_back("to hybrid memory", "the factors of T(σ) and the basis do not fit the device")

    def _operands(self, transposed: bool) -> tuple[Pattern, Array]:
        matrix = self._matrix
        if not transposed:
            return matrix.pattern, matrix.values()
        count("factorizations")
        count("factorizations for the transpose")
        pattern, space = matrix.pattern, matrix.space
        if space.comm.size > 1:
            rows = host.transpose(matrix.local_rows(), space.layout)
            return Pattern(rows.indptr, rows.indices, space), space.backend.to_device(np.asarray(rows.data))
        places = host.transpose(pattern.with_values(np.arange(pattern.entries)), space.layout)
        return Pattern(places.indptr, places.indices, space), matrix.values()[space.backend.to_device(places.data)]

    def _replanned(self, estimate: int) -> bool:
        """From the bytes that the analysis foresees: if the basis would find no room on some rank, all change course.

        Single precision costs a few passes in each solve, and hybrid memory mode the transfer of the factors.
        """
        self._planned = True
        free = self._space.backend.free_memory() - self._needs.room
        fits, half_fits = np.all(self._space.comm.allgather((estimate <= free, estimate <= 2 * free)), axis=0)
        if fits or self._setup.hybrid:
            return False
        if self._precision == "auto" and not self.single and half_fits:
            # Indices do not shrink, so the new estimate is checked in its turn.
            self._setup = replace(self._setup, single=True)
            self._planned = False
            return True
        if not self._may_go_hybrid:
            return False
        self._setup = replace(self._setup, single=self._precision == "single")
        self._go_hybrid()
        return True

    def _analyse(self, transposed: bool, pattern: Pattern, values: Array) -> None:
        from gpunep.linear.direct.cuda.cudss_handle import Handle

        while True:
            handle = self._handles[transposed] = Handle(pattern, values, self._setup, self._needs.room)
            handle.analyse(values, self._needs.ordering)
            if self._planned or not self._replanned(handle.peak_memory()):
                break
            self._handles.pop(transposed).release()
        if self.single and self._precision == "auto":
            fall_back("to single-precision factors", "those in double precision would leave no room for the basis")

    def _factorized(self, transposed: bool) -> Any:
        if transposed not in self._current:
            pattern, values = self._operands(transposed)
            if transposed not in self._handles:
                with phase("analyse"):
                    self._analyse(transposed, pattern, values)
            with phase("factorize"):
                self._handles[transposed].factorize(values)
            self._current.add(transposed)
        return self._handles[transposed]

    def _with_memory(self, work: Callable[[], Any]) -> Any:
        """If the device runs out in spite of the plan, in whichever phase, start again in hybrid memory mode."""
        try:
            return work()
        except BaseException as error:
            self.release()
            if not (isinstance(error, OutOfDeviceMemoryError) and self._may_go_hybrid):
                raise
            self._go_hybrid()
        return self._with_memory(work)

    def factorize(self, matrix: RowMatrix) -> None:
        self._matrix = matrix
        self._current = set()
        self.perturbed_pivots = self._with_memory(lambda: self._factorized(False).perturbed_pivots)

    def _solved(self, b: Array, adjoint: bool) -> Array:
        if not adjoint or self._matrix.hermitian:
            return self._factorized(False).solve(b)
        if self._matrix.symmetric:
            return conjugate(self._factorized(False).solve(conjugate(b)))
        if self._transposes:
            handle = self._factorized(False)
            try:
                return conjugate(handle.solve(conjugate(b), transposed=True))
            except LinearSolveError as refusal:
                self._transposes = False
                fall_back("to a second factorization, of the transpose", refusal)
        return conjugate(self._factorized(True).solve(conjugate(b)))

    def _first_block(self, b: Array, adjoint: bool) -> Array:
        """The stride of a distributed block is not documented, so its last column is solved alone too."""
        space = self._space
        self._blocks_checked = True
        last = self.solve(b[:, -1], adjoint)
        try:
            x = self.solve(b, adjoint)
            if space.largest(x[:, -1] - last) <= _SAME_COLUMN * space.largest(last):
                return x
            cause: object = "cuDSS reads a distributed block otherwise than gpunep writes it"
        except LinearSolveError as refusal:
            cause = refusal
        fall_back("to one right-hand side at a time", cause)
        self.takes_blocks = False
        self.best_block = 1
        return self.solve(b, adjoint)

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        if b.ndim == 2 and b.shape[1] > 1 and not self._blocks_checked:
            return self._first_block(b, adjoint)
        if b.ndim == 2 and not self.takes_blocks:
            return self._space.stack([self.solve(b[:, j], adjoint) for j in range(b.shape[1])])
        return self._with_memory(partial(self._solved, b, adjoint))

    def pivots(self) -> np.ndarray:
        return self._factorized(False).diagonal()

    def release(self) -> None:
        self._current.clear()
        while self._handles:
            self._handles.popitem()[1].release()


@dataclass(frozen=True)
class CuDSS(LinearSolver):
    """NVIDIA's sparse LU, LDLᵀ or LDLᴴ, on one GPU or over all ranks.

    Parameters
    ----------
    multi_node : bool, optional
        Whether to factorize over all ranks, or to gather T(σ) to one. By default, over all where that is possible.
    hybrid_memory : bool, optional
        Whether to keep the factors in host memory. By default only if they and the basis do not fit the device.
    precision : {"auto", "double", "single"}
        Of the factors alone. Single ones take half the memory, and each solve is refined to double precision. Where
        that fails they are replaced by double ones. "auto" takes single ones if only they leave room for the basis.

    Notes
    -----
    It needs the CUDA backend and cuDSS 1.0. Under an MPI other than Open MPI, the multi-node mode needs a
    communication layer that the variable ``CUDSS_COMM_LIB`` names.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.linear.CuDSS(precision="single")
    CuDSS(multi_node=None, hybrid_memory=None, precision='single')
    """

    multi_node: bool | None = None
    hybrid_memory: bool | None = None
    precision: Precision = "auto"
    _gives_pivots = True

    def __post_init__(self) -> None:
        for name in ("multi_node", "hybrid_memory"):
            if getattr(self, name) is not None:
                check_flag(name, getattr(self, name))
        check_choice("precision", self.precision, PRECISIONS)

    def _checked(self, matrix: ShiftedMatrix, *first: Strategy) -> Checked:
        """With these strategies before its own."""

        def strategy(variant: str, pivoting: Pivoting, **traits: Any) -> Strategy:
            analyse = partial(_Factors, pivoting, self.hybrid_memory, self.precision)
            return Strategy(f"cudss{variant}", analyse, replaces_pivots=True, on_device=True, **traits)

        symmetric = matrix.assembled and (matrix.symmetric or matrix.hermitian)
        own = [strategy("", "local", orders="once", pivots="signed" if symmetric else "unsigned")]
        own += [strategy(" with 2 × 2 pivots", "blocks")] * symmetric
        own += [strategy(" with matching", "matching")]
        gathered = own + [strategy(" with global pivoting", "global")] * (not self.hybrid_memory)
        gathered += [PIVOTING] * (matrix.needs.determinant is not None)
        if matrix.space.comm.size == 1 or self.multi_node is False:
            return Checked(matrix, [*first, *gathered])
        if obstacle := multi_node_obstacle(matrix.space):
            if self.multi_node:
                raise BackendError(f"cuDSS cannot run in multi-node mode: {obstacle}")
            return Checked(matrix, [*first, *gathered], f"cuDSS cannot run in multi-node mode: {obstacle}")
        shared = [
            replace(s, name=s.name.replace("cudss", "cudss multi-node"), distributed=True, orders="always", pivots=None)
            for s in own
        ]
        return Checked(matrix, [*first, *shared, *gathered], "the factors over all ranks failed their check")

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        require_cuda(matrix, "cudss")
        return self._checked(matrix)
