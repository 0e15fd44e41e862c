"""The constant matrices of a problem, each kept in the cheapest form: diagonal, sparse or an operator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Array
from gpunep.backends.cpu import CpuBackend
from gpunep.backends.meter import phase
from gpunep.distributed import rows as host
from gpunep.distributed.halo import Halo, HaloMatrix
from gpunep.distributed.matrix import Action, DistributedMatrix, host_array
from gpunep.distributed.space import Space, conjugate, is_complex
from gpunep.errors import ArgumentError, NotFiniteError, user_code

_EPS = np.finfo(float).eps


class Term(ABC):
    """A matrix A. Its products return new vectors. Cached properties are collective on first use."""

    space: Space
    real: bool
    assembled = True

    @abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abstractmethod
    def apply_transpose(self, x: Array) -> Array: ...

    @abstractmethod
    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        """|A| x, entry by entry."""

    @abstractmethod
    def rows(self) -> Any:
        """This rank's rows on the host."""

    def part(self, imaginary: bool) -> Term:
        """The real or the imaginary part."""
        rows = self.rows()
        values = np.ascontiguousarray(rows.data.imag if imaginary else rows.data.real)
        return from_rows(scipy.sparse.csr_array((values, rows.indices, rows.indptr), rows.shape), self.space)

    def diagonal(self, offset: int) -> Any:
        """A diagonal of the matrix on one rank, on the host; a number if it is constant."""
        return self.rows().diagonal(offset)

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
            extremes = (float(sums.min()), float(sums.max())) if len(sums) else (np.inf, 0.0)
        return np.array(self.space.comm.allgather((*extremes, *self._own_band())))

    def _own_band(self) -> tuple[int, int, int]:
        return 0, 0, self.space.local

    @property
    def norm(self) -> float:
        """The ∞-norm."""
        return float(self._survey[:, 1].max())

    @property
    def evenly_scaled(self) -> bool:
        """Whether the norm is a fair measure of every row."""
        return bool(self._survey[:, 0].min() >= self.norm / 3)

    @property
    def band(self) -> tuple[int, int, int]:
        """The lower and the upper bandwidth, and the number of entries."""
        return int(self._survey[:, 2].max()), int(self._survey[:, 3].max()), int(self._survey[:, 4].sum())

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> Term:
        """diag(rows) A diag(columns), for this rank's entries of both on the host."""
        block = self.rows()
        halo = Halo(block.indices, self.space.layout, CpuBackend())
        factors = np.repeat(rows, np.diff(block.indptr)) * halo.extend(columns)[halo.renumber(block.indices)]
        return from_rows(
            scipy.sparse.csr_array((block.data * factors, block.indices, block.indptr), block.shape), self.space
        )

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


class SparseTerm(Term):
    def __init__(self, rows: Any, space: Space) -> None:
        self._rows, self.space, self.real = rows, space, rows.dtype.kind == "f"

    @cached_property
    def matrix(self) -> HaloMatrix:
        return HaloMatrix(self._rows, self.space.layout, self.space.backend)

    @cached_property
    def row_sums(self) -> Array:  # type: ignore[override]
        rows = self._rows
        absolute = scipy.sparse.csr_array(
            (np.abs(rows.data), np.zeros_like(rows.indices), rows.indptr), (rows.shape[0], 1)
        )
        return self.space.backend.to_device(absolute @ np.ones(1))

    @cached_property
    def _absolute(self) -> HaloMatrix:
        rows = self._rows
        absolute = scipy.sparse.csr_array((np.abs(rows.data), rows.indices, rows.indptr), rows.shape)
        return HaloMatrix(absolute, self.space.layout, self.space.backend, self.matrix.halo)

    def apply(self, x: Array) -> Array:
        return self.matrix.apply(x)

    def apply_transpose(self, x: Array) -> Array:
        return self.matrix.apply_transpose(x)

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        return self._absolute.apply_transpose(x) if transpose else self._absolute.apply(x)

    def rows(self) -> Any:
        return self._rows

    def _own_band(self) -> tuple[int, int, int]:
        rows, start = self._rows, self.space.layout.start
        filled = np.flatnonzero(np.diff(rows.indptr))
        whole = len(filled) == rows.shape[0]
        first, last = (rows.indptr[:-1], rows.indptr[1:]) if whole else (rows.indptr[filled], rows.indptr[filled + 1])
        lower = (filled - rows.indices[first]).max(initial=-start) + start
        upper = (rows.indices[last - 1] - filled).max(initial=start) - start
        return int(lower), int(upper), rows.nnz


class DiagonalTerm(Term):
    """A diagonal matrix. `entries` is a number for a multiple of the identity."""

    def __init__(self, values: np.ndarray, space: Space) -> None:
        self.space, self.real = space, values.dtype.kind == "f"
        constant = len(values) > 0 and bool((values == values[0]).all())
        self._values = values[0].item() if constant else values
        self.is_identity = constant and self._values == 1
        self.entries = self._values if constant else space.backend.to_device(values)
        self._symmetries = True, self.real

    def apply(self, x: Array) -> Array:
        return self.entries * x

    def apply_transpose(self, x: Array) -> Array:
        return self.entries * x

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        return abs(self.entries) * x

    @property
    def row_sums(self) -> Array:
        return abs(self.entries)

    def diagonal(self, offset: int) -> Any:
        return 0.0 if offset else self._values

    def rows(self) -> Any:
        return host.diagonal_rows(self._values * np.ones(self.space.local), self.space.layout)


class OperatorTerm(Term):
    """A matrix-free operator. Its norm is estimated, and stands in for its entries."""

    assembled = False

    def __init__(self, action: Action, space: Space, name: str) -> None:
        self.action, self.space, self.name, self.real = action, space, name, action.dtype.kind == "f"

    def _call(self, adjoint: bool, x: Array) -> Array:
        action, space = self.action, self.space
        if self.real and is_complex(x):
            return self._call(adjoint, x.real) + 1j * self._call(adjoint, x.imag)
        takes_whole = action.reach == "whole" or (action.reach == "rows" and not adjoint)
        gives_whole = action.reach == "whole" or (action.reach == "rows" and adjoint)
        x = x.astype(action.dtype)  # a copy, which the operator may overwrite
        if action.on_host or (takes_whole and space.comm.size > 1):
            x = space.gather(x) if takes_whole else space.backend.to_host(x)
            x = x if action.on_host else space.backend.to_device(x)
        with phase("sparse product"), space.comm.guard(), user_code(self.name):
            y = (action.rmatvec if adjoint else action.matvec)(x)  # type: ignore[misc]
            length = space.size if gives_whole else space.local
            if getattr(y, "size", None) != length:
                raise ArgumentError(f"{self.name} returned shape {getattr(y, 'shape', None)}, not ({length},)")
            if self.real and is_complex(y):
                raise ArgumentError(f"{self.name} has a real dtype, but returned complex values")
            y = y.reshape(length).astype(action.dtype)
            if not (abs(y) < np.inf).all() and (abs(x) < np.inf).all():
                raise NotFiniteError(f"{self.name} returned NaN or Inf")
        if action.reach == "rows" and adjoint:
            return space.own_rows(space.comm.sum(host_array(y)))
        y = y[space.layout.start : space.layout.stop] if gives_whole else y
        return space.backend.to_device(np.asarray(y)) if action.on_host else y

    def apply(self, x: Array) -> Array:
        return self._call(False, x)

    def apply_transpose(self, x: Array) -> Array:
        if not self.transposable:
            raise ArgumentError(f"{self.name} defines no rmatvec, which left eigenvectors and adjoint solves need")
        return conjugate(self._call(True, conjugate(x)))

    @cached_property
    def transposable(self) -> bool:
        action, length = self.action, self.space.size if self.action.reach == "whole" else self.space.local
        defined = action.rmatvec is not None
        if action.rmatvec is not None and action.reach != "local":
            try:
                action.rmatvec((np if action.on_host else self.space.xp).zeros(length, action.dtype))
            except (RuntimeError, TypeError):  # how SciPy's and CuPy's operators say that it is missing
                defined = False
        return self.space.comm.all(defined)

    @cached_property
    def norm(self) -> float:
        """A lower bound from vectors of signs, so that backward errors are never understated."""
        signs = (self.space.xp.sign(self.space.random(2, trial)) for trial in range(3))
        return max(self.space.largest(self.apply(x)) for x in signs)

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        return self.norm * x

    def rows(self) -> Any:
        raise ArgumentError(f"{self.name} is matrix-free, and this needs its entries")

    def part(self, imaginary: bool) -> Term:
        def product(x: Array) -> Array:
            return self.apply(x).imag if imaginary else self.apply(x).real

        def adjoint(x: Array) -> Array:
            return self.apply_transpose(x).imag if imaginary else self.apply_transpose(x).real

        action = Action(product, adjoint if self.transposable else None, np.dtype(float), "local", False)
        return OperatorTerm(action, self.space, self.name)


def from_rows(rows: Any, space: Space) -> Term:
    """The term with these rows. Every rank makes the same choice of form and of dtype."""
    numbers = space.layout.start + np.arange(space.local) if rows.nnz == space.local else None
    diagonal = rows.nnz == 0 or (
        numbers is not None and np.array_equal(rows.indices, numbers) and bool((np.diff(rows.indptr) == 1).all())
    )
    flags = np.array(space.comm.allgather((diagonal, is_complex(rows) and rows.data.imag.any())))
    values = rows.data.astype(complex, copy=False) if flags[:, 1].any() else np.ascontiguousarray(rows.data.real)
    if flags[:, 0].all():
        return DiagonalTerm(values if rows.nnz else np.zeros(space.local, values.dtype), space)
    return SparseTerm(scipy.sparse.csr_array((values, rows.indices, rows.indptr), rows.shape), space)


def make_term(matrix: DistributedMatrix, space: Space, name: str) -> Term:
    """The matrix as a term in the space, whose split of rows it takes on."""
    content, moved = matrix._content, matrix._layout != space.layout
    if isinstance(content, Action):
        if moved and content.reach != "whole":
            raise ArgumentError(f"{name} is matrix-free, and its rows are split differently from the problem's")
        return OperatorTerm(content, space, name)
    if moved:
        content = host.redistribute(content, matrix._layout, [block[1:] for block in space.layout.blocks()])
    return from_rows(content, space)
