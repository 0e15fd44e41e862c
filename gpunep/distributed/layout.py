"""A contiguous split of rows over the ranks."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate

from gpunep.backends import Communicator


@dataclass(frozen=True)
class Layout:
    """Rank r holds the rows from offsets[r] up to offsets[r + 1], which may be none."""

    offsets: tuple[int, ...]
    comm: Communicator

    @staticmethod
    def even(size: int, comm: Communicator) -> Layout:
        return Layout(tuple(size * rank // comm.size for rank in range(comm.size + 1)), comm)

    @staticmethod
    def from_local(rows: int, comm: Communicator) -> Layout:
        return Layout(tuple(accumulate(comm.allgather(int(rows)), initial=0)), comm)

    @property
    def size(self) -> int:
        return self.offsets[-1]

    @property
    def start(self) -> int:
        return self.offsets[self.comm.rank]

    @property
    def stop(self) -> int:
        return self.offsets[self.comm.rank + 1]

    @property
    def local(self) -> int:
        return self.stop - self.start

    def blocks(self) -> list[tuple[int, int, int]]:
        """(rank, start, stop) of every rank."""
        return [(rank, *self.offsets[rank : rank + 2]) for rank in range(self.comm.size)]  # type: ignore[misc]
