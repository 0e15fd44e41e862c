"""Groups of ranks that each hold a whole copy of T, and so can work on their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from gpunep.backends import Array
from gpunep.distributed import rows as host
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space
from gpunep.problems.base import MatrixFunction


class Replica:
    """This rank's group: number `index` of `count`, with the copy `T`."""

    def __init__(self, T: MatrixFunction, space: Space, index: int, count: int) -> None:
        self._world, self.space, self.index, self.count = T.space, space, index, count
        self.T = T if count == 1 else T.moved(space)

    def vector(self, x: Array) -> Array:
        """A vector of all ranks as one of this group."""
        if self.count == 1:
            return x
        backend, world, own = self.space.backend, self._world.layout, self.space.layout
        return backend.to_device(host.move_rows(backend.to_host(x), world.comm, world.start, (own.start, own.stop)))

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
