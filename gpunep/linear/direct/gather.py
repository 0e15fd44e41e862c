"""The fallback that always works on several ranks: one rank factorizes the whole matrix."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from gpunep.backends import Array
from gpunep.distributed.layout import Layout
from gpunep.distributed.pattern import FullPattern, Pattern
from gpunep.distributed.space import Space
from gpunep.linear.matrix import RowMatrix
from gpunep.linear.protocol import Factorization


class Funnel:
    """Moves vectors to and from rank 0 by the backend's transport."""

    def __init__(self, space: Space, layout: Layout) -> None:
        self.space, self.layout, self.root = space, layout, space.comm.rank == 0
        self._whole = [block for block in layout.blocks()[1:] if block[2] > block[1]] if self.root else []
        self._part = [(0, 0, layout.local)] if layout.local and not self.root else []

    def collect(self, part: Array) -> Array:
        """The whole vector or block on rank 0, and an empty one elsewhere."""
        if part.ndim == 2:
            return self.space.stack([self.collect(part[:, j]) for j in range(part.shape[1])])
        whole = self.space.xp.empty(self.layout.size if self.root else 0, part.dtype)
        if self.root:
            whole[: len(part)] = part
        self.space.transport.exchange((self.space.xp.ascontiguousarray(part), self._part), (whole, self._whole))
        return whole

    def spread(self, whole: Array) -> Array:
        if whole.ndim == 2:
            return self.space.stack(
                [self.spread(self.space.xp.ascontiguousarray(whole[:, j])) for j in range(whole.shape[1])]
            )
        part = whole[: self.layout.local].copy() if self.root else self.space.xp.empty(self.layout.local, whole.dtype)
        self.space.transport.exchange((whole, self._whole), (part, self._part))
        return part


def gathered_pattern(pattern: Pattern) -> Pattern:
    """The whole pattern on rank 0. Elsewhere it is of no use."""
    space = pattern.space
    parts = [] if isinstance(pattern, FullPattern) else space.comm.gather((np.diff(pattern.indptr), pattern.indices))
    if not parts:
        return FullPattern(space.serial(space.size))
    lengths, indices = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    index = np.int32 if len(indices) < 2**31 else np.int64
    indptr = np.r_[0, np.cumsum(lengths)].astype(index)
    return Pattern(indptr, indices.astype(index, copy=False), space.serial(space.size))


class Gathered:
    takes_blocks = True

    def __init__(self, matrix: RowMatrix, analyse: Callable[[RowMatrix], Factorization]) -> None:
        space, pattern = matrix.space, matrix.pattern
        self.comm = space.comm
        self._analyse = analyse
        self._needs = matrix.needs
        self._vectors = Funnel(space, space.layout)
        self._values = Funnel(space, Layout.from_local(pattern.entries, space.comm))
        self._factors: Factorization | None = None
        self.perturbed_pivots, self._tried = 0, set[bool]()
        self._fallible = space.backend.name == "cuda"
        self._pattern = gathered_pattern(pattern)

    def factorize(self, matrix: RowMatrix) -> None:
        values, symmetries = self._values.collect(matrix.values()), (matrix.symmetric, matrix.hermitian)
        self._tried.clear()
        with self.comm.guard():
            if self._vectors.root:
                whole = RowMatrix(self._pattern, values, *symmetries)
                whole.needs = self._needs
                self._factors = self._factors or self._analyse(whole)
                self._factors.factorize(whole)
                self.perturbed_pivots = getattr(self._factors, "perturbed_pivots", 0)
                self.best_block = getattr(self._factors, "best_block", 1)
                self.cost = getattr(self._factors, "cost", 0)
                self.single = getattr(self._factors, "single", False)

    def pivots(self) -> Array:
        return np.zeros(0) if self._factors is None else self._factors.pivots()  # type: ignore[attr-defined]

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        whole = self._vectors.collect(b)
        # The first solve of each kind may fail or factorize. On the host, later ones are spared the extra message.
        with nullcontext() if adjoint in self._tried and not self._fallible else self.comm.guard():
            x = whole if self._factors is None else self._factors.solve(whole, adjoint)
        self._tried.add(adjoint)
        return self._vectors.spread(x)

    def release(self) -> None:
        if self._factors is not None:
            self._factors.release()
        self._factors = None
