"""Groups of ranks that each hold a whole copy of T, and so can work on their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from gpunep.backends import Array
from gpunep.distributed import rows as host
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space
from gpunep.distributed.terms import DiagonalTerm, Term, from_rows
from gpunep.problems.base import MatrixFunction


class Replica:
    """This rank's group: number `index` of `count`, with the copy `T`."""

    def __init__(self, T: MatrixFunction, space: Space, index: int, count: int) -> None:
        self._world, self.space, self.index, self.count = T.space, space, index, count
        self.T = T if count == 1 else T.moved(space, self._move)

    def _move(self, term: Term) -> Term:
        wanted = self._world.comm.allgather((self.space.layout.start, self.space.layout.stop))
        return from_rows(host.redistribute(term.rows(), self._world.layout, wanted), self.space)

    def vector(self, x: Array) -> Array:
        """A vector of all ranks as one of this group."""
        if self.count == 1:
            return x
        diagonal = self._move(DiagonalTerm(self._world.backend.to_host(x), self._world))
        return diagonal.apply(self.space.xp.ones(self.space.local))

    def share_out(self, shape: tuple[int, ...], compute: Callable[[int], np.ndarray]) -> np.ndarray:
        """The array whose entries along the first axis the groups compute in turn."""
        values = np.zeros(shape, complex)
        with self._world.comm.guard(), self.space.comm.guard():
            for i in range(self.index, shape[0], self.count):
                values[i] = compute(i) * (self.space.comm.rank == 0)
        return self._world.comm.sum(values)


@contextmanager
def replicated(T: MatrixFunction, count: int) -> Iterator[Replica]:
    comm, count = T.space.comm, min(count, T.space.comm.size)
    if count == 1:
        yield Replica(T, T.space, 0, 1)
        return
    index = comm.rank * count // comm.size
    with comm.split(index) as part:
        yield Replica(T, Space(Layout.even(T.n, part), T.space.backend), index, count)
