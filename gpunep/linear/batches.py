"""Several matrices T(λⱼ), each applied to its own vector, with one product for each term.

Short vectors cost more in calls than in arithmetic, so they go in blocks. A long one is a batch of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import groupby, islice

import numpy as np

from gpunep.backends import Array
from gpunep.distributed.space import Space, is_complex
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.terms.base import Term

# A block has so many columns, or as many as keep it within so many entries.
_COLUMNS, _SMALL_BLOCK = 16, 4096


def is_short(space: Space) -> bool:
    return space.size <= space.backend.short_rows * space.comm.size


def batches(space: Space, kinds: Sequence[Hashable], alone: bool = False) -> list[range]:
    """Runs of vectors that are of one kind and fit in a block. All ranks get the same."""
    width = max(_COLUMNS, _SMALL_BLOCK // space.size) if is_short(space) and not alone else 1
    runs = [[j for j, _ in run] for _, run in groupby(enumerate(kinds), key=lambda entry: entry[1])]
    return [range(start, min(start + width, run[-1] + 1)) for run in runs for start in run[::width]]


def block_of(space: Space, vectors: Sequence[Array]) -> Array:
    """The matrix with these columns, which is not to be overwritten. Sparse products read it row by row."""
    return vectors[0][:, None] if len(vectors) == 1 else space.xp.ascontiguousarray(space.stack(vectors))


def dots_by_column(
    space: Space, runs: list[range], operands: Callable[[range], Iterable[tuple[Array, Array]]]
) -> Array:
    """A row for each vector, with its inner product in each of the pairs of blocks that belong to its run."""
    flat = space.dots(pair for run in runs for pair in operands(run))
    count = len(flat) // runs[-1].stop
    return np.concatenate([flat[count * run.start : count * run.stop].reshape(count, -1).T for run in runs])


class Batch:
    """The next so many of the matrices. The products take and return blocks with a column for each."""

    def __init__(self, matrices: Iterator[ShiftedMatrix], count: int) -> None:
        self.matrices = list(islice(matrices, count))
        first = self.matrices[0]
        self._space = first.space
        self._terms = first.terms
        # Low-rank terms are cheaper joined, and an operator takes one vector at a time.
        self._together = count > 1 and first.assembled and all(m.terms == first.terms for m in self.matrices)
        self.symmetric = all(matrix.symmetric for matrix in self.matrices)

    def _each(self, product: Callable[[ShiftedMatrix, Array], Array], block: Array) -> Array:
        return block_of(self._space, [product(matrix, block[:, j]) for j, matrix in enumerate(self.matrices)])

    def _sum(self, coefficients: np.ndarray, image: Callable[[Term], Array], dtype: type) -> Array:
        """Column j is the sum over the terms i of coefficients[j, i] times column j of the term's image."""
        backend = self._space.backend
        total = backend.xp.zeros((self._space.local, len(coefficients)), dtype)
        weights = backend.to_device(coefficients)
        for i in np.flatnonzero(coefficients.any(axis=0)).tolist():
            backend.add_scaled(total, 1, image(self._terms[i]), weights[None, :, i])
        return total

    def apply(self, block: Array, adjoint: bool = False) -> Array:
        if adjoint or not self._together:
            return self._each(lambda matrix, x: matrix.apply(x, adjoint), block)
        real = not is_complex(block) and all(matrix.dtype.kind == "f" for matrix in self.matrices)
        coefficients = np.array([matrix.coefficients for matrix in self.matrices])
        return self._sum(coefficients, lambda term: term.apply_block(block), float if real else complex)

    def rounding(self, sizes: Array, even: bool = False) -> Array:
        """As that of each matrix."""
        if not self._together:
            return self._each(lambda matrix, x: matrix.rounding(x, even), sizes)

        def image(term: Term) -> Array:
            return term.norm * sizes if even and term.evenly_scaled else term.apply_block(sizes, absolute=True)

        return self._sum(np.abs([matrix.coefficients for matrix in self.matrices]), image, float)


def column_products(space: Space, matrices: Iterator[ShiftedMatrix], block: Array) -> Array:
    """Each of the matrices times its column of the block, in Fortran order."""
    runs = batches(space, [None] * block.shape[1])
    parts = [Batch(matrices, len(run)).apply(block[:, run.start : run.stop]) for run in runs]
    return space.xp.asfortranarray(space.xp.concatenate(parts, axis=1))


def term_times(term: Term, block: Array) -> Array:
    """The term times each column of the block, in either order."""
    return term.apply_block(block) if is_short(term.space) else term.space.stack([term.apply(x) for x in block.T])
