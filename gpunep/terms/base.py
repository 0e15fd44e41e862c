"""What every constant matrix of a problem can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.distributed.space import Space

_EPS = np.finfo(float).eps


class Term(ABC):
    """A matrix A. Its products return new vectors. Cached properties are collective on first use."""

    space: Space
    real: bool
    assembled = False  # whether it has a pattern and values
    matrix_free = False  # whether nothing but its products is known
    is_identity = False  # in this rank's rows

    @abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abstractmethod
    def apply_transpose(self, x: Array) -> Array: ...

    @abstractmethod
    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        """|A| x, entry by entry."""

    def add_product(self, total: Array, c: complex, x: Array) -> None:
        """total += c A x."""
        self.space.backend.add_scaled(total, c, self.apply(x))

    def apply_block(self, block: Array, absolute: bool = False) -> Array:
        """A or |A| times each column. The result may be in either order."""
        return self.space.stack([self.magnitude(x) if absolute else self.apply(x) for x in block.T])

    @abstractmethod
    def part(self, imaginary: bool) -> Term:
        """The real or the imaginary part."""

    @abstractmethod
    def scaled(self, rows: Array, columns: Array) -> Term:
        """diag(rows) A diag(columns)."""

    @abstractmethod
    def adjoint(self) -> Term:
        """Aᴴ."""

    @abstractmethod
    def moved(self, space: Space) -> Term:
        """The same matrix in a space over some of the ranks. All ranks call this, each with its own space."""

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which may hold a library's handles."""
        kind = type(self)
        return {
            key: value for key, value in vars(self).items() if not isinstance(getattr(kind, key, 0), cached_property)
        }

    @cached_property
    def transposable(self) -> bool:
        return True

    @property
    def row_sums(self) -> Array:
        """Of |A|; a number if all are alike."""
        return self.norm

    @cached_property
    def _survey(self) -> np.ndarray:
        """A row for each rank: its least and largest row sum, its two bandwidths, and its entries."""
        sums = self.row_sums
        if isinstance(sums, float):
            extremes = sums, sums
        else:
            extremes = (
                tuple(self.space.backend.extremes((sums[:, None], None))[0][:, 0].tolist())
                if len(sums)
                else (np.inf, 0.0)
            )
        return np.array(self.space.comm.allgather((*extremes, *self._own_band())))

    def _own_band(self) -> tuple[int, int, int]:
        return 0, 0, self.space.local

    @cached_property
    def norm(self) -> float:
        """The ∞-norm."""
        return float(self._survey[:, 1].max())

    @property
    def evenly_scaled(self) -> bool:
        """Whether the norm is a fair measure of every row."""
        return bool(self._survey[:, 0].min() >= self.norm / 3)

    @cached_property
    def band(self) -> tuple[int, int, int]:
        """The lower and the upper bandwidth, and the number of entries."""
        return int(self._survey[:, 2].max()), int(self._survey[:, 3].max()), int(self._survey[:, 4].sum())

    @cached_property
    def _symmetries(self) -> tuple[bool, bool]:
        """Whether Aᵀ is A, and whether it is conj(A): row by row, to rounding, on a random vector."""
        if not self.transposable:
            return False, False
        x = self.space.random(1)
        forward, backward = self.apply(x), self.apply_transpose(x)
        slack = self.row_sums * (8 * _EPS)
        others = [backward] if self.real else [backward, backward.conj()]
        equal = np.all(
            self.space.comm.allgather([bool((abs(forward - other) <= slack).all()) for other in others]), axis=0
        )
        return bool(equal[0]), bool(equal[-1])

    @property
    def symmetric(self) -> bool:
        return self._symmetries[0]

    @property
    def hermitian(self) -> bool:
        return self._symmetries[1]
