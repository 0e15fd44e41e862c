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
from gpunep.linear.direct.cuda.cudss_setup import BlockLayout, Pivoting, Setup, multi_node_obstacle
from gpunep.linear.direct.orderings import Ordering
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
    takes_single = True  # right-hand sides in the precision of the factors
    best_block = BLOCK

    def __init__(self, pivoting: Pivoting, hybrid: bool | None, precision: Precision, matrix: RowMatrix) -> None:
        self._space = matrix.space
        self._needs = matrix.needs
        self._hybrid = hybrid
        self._precision = "double" if matrix.needs.double else precision
        structured = "SYMMETRIC" if matrix.symmetric else "HERMITIAN" if matrix.hermitian else "GENERAL"
        kind = "GENERAL" if pivoting in ("matching", "global") else structured
        self._setup = Setup(kind=kind, pivoting=pivoting, single=self._precision == "single", hybrid=bool(hybrid))
        self._planned = False
        self._transposes = pivoting != "global"
        self._layout: BlockLayout = "local" if matrix.space.comm.size == 1 else "trial"
        self.cost = 0.0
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

    def _bytes_of_global_block(self, width: int) -> int:
        """Of its two buffers."""
        return 2 * ((width - 1) * self._space.size + self._space.local) * self._matrix.dtype.itemsize

    def _replanned(self, estimate: int) -> bool:
        """From the bytes that the analysis foresees: if the basis would find no room on some rank, all change course.

        Single precision costs a few passes in each solve, and hybrid memory mode the transfer of the factors.
        """
        self._planned = True
        trial = self._bytes_of_global_block(2) if self._layout == "trial" else 0
        free = self._space.backend.free_memory() - self._needs.room - trial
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

    def _analysed(self, transposed: bool, pattern: Pattern, values: Array) -> Any:
        """A new handle. It takes the pattern's ordering if that is known, and otherwise leaves its own there."""
        from gpunep.linear.direct.cuda.cudss_handle import Handle

        ordering = self._needs.ordering if self._setup.pivoting in ("local", "diagonal") else Ordering(refused=True)
        handle = self._handles[transposed] = Handle(pattern, values, self._setup, self._needs.room)
        try:
            handle.analyse(values, ordering.permutation)
        except LinearSolveError as refusal:
            if ordering.permutation is None:
                raise
            fall_back("to a new ordering for each analysis", refusal)
            ordering.permutation = None
            ordering.refused = True
            self._handles.pop(transposed).release()
            return self._analysed(transposed, pattern, values)
        if ordering.permutation is None:
            count("analyses", ordering.withheld)
            ordering.withheld = True
            ordering.permutation = None if ordering.refused else handle.ordering()
        return handle

    def _analyse(self, transposed: bool, pattern: Pattern, values: Array) -> None:
        while True:
            handle = self._analysed(transposed, pattern, values)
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
            self.cost = self.cost or self._handles[transposed].cost()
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
        layout = self._layout
        if not adjoint or self._matrix.hermitian:
            return self._factorized(False).solve(b, layout=layout)
        if self._matrix.symmetric:
            return conjugate(self._factorized(False).solve(conjugate(b), layout=layout))
        if self._transposes:
            handle = self._factorized(False)
            try:
                return conjugate(handle.solve(conjugate(b), transposed=True, layout=layout))
            except LinearSolveError as refusal:
                self._transposes = False
                fall_back("to a second factorization, of the transpose", refusal)
        return conjugate(self._factorized(True).solve(conjugate(b), layout=layout))

    def _settle_layout(self, dtype: np.dtype) -> None:
        """The leading dimension of a distributed block is not documented, so each is tried against a single column.

        The global one needs buffers of the global length on every rank, and is taken only if they fit.
        """
        space = self._space
        b = space.stack([space.random(6, j) for j in range(2)]).astype(dtype)
        last = self.solve(b[:, -1])
        spare = space.backend.free_memory() - self._needs.room
        fits = not space.comm.any(self._bytes_of_global_block(BLOCK) > spare)
        cause: object = "cuDSS reads a distributed block otherwise than gpunep writes it"
        layouts: tuple[BlockLayout, ...] = ("trial", "global") if fits else ("trial",)
        for layout in layouts:
            try:
                x = self._factorized(False).solve(b, layout=layout)
            except LinearSolveError as refusal:
                cause = refusal
                continue
            if space.largest(x[:, -1] - last) <= _SAME_COLUMN * space.largest(last):
                self._layout = "local" if layout == "trial" else layout
                return
        fall_back("to one right-hand side at a time", cause)
        self._layout = "local"
        self.takes_blocks = False
        self.best_block = 1

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        width = 1 if b.ndim == 1 else b.shape[1]
        if width > 1 and self._layout == "trial":
            self._settle_layout(b.dtype)
        most = 1 if not self.takes_blocks else BLOCK if self._layout == "global" else width
        if width <= most:
            return self._with_memory(partial(self._solved, b, adjoint))
        x = self._space.xp.empty_like(b, order="F")
        for first in range(0, width, most):
            x[:, first : first + most] = self.solve(b[:, first : first + most], adjoint)
        return x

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
        # The diagonal of the factors lacks the other entries of a 2 × 2 pivot, so it gives no determinant then.
        first_pivots: Pivoting = "diagonal" if symmetric and matrix.needs.determinant is not None else "local"
        plain = strategy("", first_pivots, orders="once", pivots="signed" if symmetric else "unsigned")
        matched = strategy(" with matching", "matching")
        # cuDSS matches symmetrically on one process only.
        gathered = [plain, *[strategy(" with symmetric matching", "symmetric matching")] * symmetric, matched]
        gathered += [strategy(" with global pivoting", "global")] * (not self.hybrid_memory)
        gathered += [PIVOTING] * (matrix.needs.determinant is not None)
        if matrix.space.comm.size == 1 or self.multi_node is False:
            return Checked(matrix, [*first, *gathered])
        if obstacle := multi_node_obstacle(matrix.space):
            if self.multi_node:
                raise BackendError(f"cuDSS cannot run in multi-node mode: {obstacle}")
            return Checked(matrix, [*first, *gathered], f"cuDSS cannot run in multi-node mode: {obstacle}")
        shared = [
            replace(s, name=s.name.replace("cudss", "cudss multi-node"), distributed=True, pivots=None)
            for s in (plain, matched)
        ]
        return Checked(matrix, [*first, *shared, *gathered], "the factors over all ranks failed their check")

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        require_cuda(matrix, "cudss")
        return self._checked(matrix)
