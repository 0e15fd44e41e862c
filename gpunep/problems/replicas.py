"""Groups of ranks that each hold a whole copy of T, and so can work on their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from gpunep.backends import Array
from gpunep.distributed import rows as host
from gpunep.distributed.groups import Groups, divided
from gpunep.problems.base import MatrixFunction


class Replica:
    """This rank's group, with the copy `T`."""

    def __init__(self, T: MatrixFunction, groups: Groups) -> None:
        self._world, self.groups, self.count, self.space = T.space, groups, groups.count, groups.space_like(T.space)
        self.T = T if self.count == 1 else T.moved(self.space)

    def vector(self, x: Array) -> Array:
        """A vector of all ranks as one of this group."""
        if self.count == 1:
            return x
        backend, world, own = self.space.backend, self._world.layout, self.space.layout
        return backend.to_device(host.move_rows(backend.to_host(x), world.comm, world.start, (own.start, own.stop)))

    def in_turn(self, shape: tuple[int, ...], compute: Callable[[int], np.ndarray]) -> np.ndarray:
        """The array whose entries along the first axis, all of the same cost, the groups compute in turn."""
        values = np.zeros(shape, complex)
        with self._world.comm.guard(), self.space.comm.guard():
            for i in range(self.groups.index, shape[0], self.count):
                values[i] = compute(i) * (self.space.comm.rank == 0)
        return self._world.comm.sum(values)


@contextmanager
def replicated(T: MatrixFunction, count: int) -> Iterator[Replica]:
    with divided(T.space.comm, count) as groups:
        yield Replica(T, groups)
