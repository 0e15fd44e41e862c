"""Groups of ranks that work on their own, and how they share out work of unknown cost."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.backends import Array, Communicator
from gpunep.backends.agreement import agreeing
from gpunep.backends.board import Board
from gpunep.backends.communicator import portable
from gpunep.distributed import rows as host
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space

_HALT = -1


@dataclass(frozen=True, kw_only=True)
class Work:
    """What came of one item: small data that can be pickled, and vectors."""

    data: Any
    vectors: list[Array]
    space: Space
    last: bool = False  # whether all groups are to take no further item


def next_item(shares: Sequence[Sequence[int]], group: int, taken: set[int]) -> int | None:
    """The group's own in their order; then the last of the share that has most left. No first one is taken away."""
    if own := [item for item in shares[group] if item not in taken]:
        return own[0]
    left = max(([item for item in share[1:] if item not in taken] for share in shares), key=len)
    return left[-1] if left else None


class Groups:
    """This rank is in group number `index` of `count`, whose ranks are `own`."""

    def __init__(self, world: Communicator, own: Communicator, index: int, count: int) -> None:
        self.world, self.own, self.index, self.count = world, own, index, count
        self.begun = 0  # the items that any group is known to have begun, in the present share-out

    def space_like(self, space: Space) -> Space:
        return space if self.count == 1 else Space(Layout.even(space.size, self.own), space.backend)

    def _work_off(
        self, shares: Sequence[Sequence[int]], compute: Callable[[int], Work], board: Board, done: dict[int, Work]
    ) -> None:
        leader = self.own.rank == 0
        while True:
            taken = {*board.read(), *done} if leader else set()
            item = self.own.agree(None if _HALT in taken else next_item(shares, self.index, taken))
            if item is None:
                return
            if leader:
                board.post(item)
            self.begun = len(taken) + 1
            with self.own.guard(), agreeing(self.own):
                done[item] = compute(item)
            if done[item].last:
                return board.post(_HALT) if leader else None

    def share_out(
        self, shares: Sequence[Sequence[int]], compute: Callable[[int], Work], space_of: Callable[[int, int], Space]
    ) -> dict[int, Work]:
        """Every item's work, in the space of all ranks that `space_of(item, length)` gives.

        Two groups may take the same item at the same moment, which only wastes time. An error is raised on all ranks
        once the other groups have finished the item that they are at.
        """
        board, done, failure = Board(self.world, self.own.rank == 0), dict[int, Work](), None
        try:
            self._work_off(shares, compute, board, done)
        except Exception as error:
            failure = error
            if self.own.rank == 0:
                board.post(_HALT)
        board.close()
        summary = {item: (work.data, len(work.vectors), work.space.size, work.last) for item, work in done.items()}
        reports = self.world.collect((self.index, summary, portable(failure)) if self.own.rank == 0 else None)
        gathered: dict[int, Work] = {}
        for group, items, other in filter(None, reports):
            if other is not None:
                raise failure or other
            for item, (data, count, length, last) in items.items():
                if item not in gathered:
                    space, work = space_of(item, length), done.pop(item) if group == self.index else None
                    vectors = [self._to_world(work, j, space) for j in range(count)]
                    gathered[item] = Work(data=data, vectors=vectors, space=space, last=last)
        return gathered

    def _to_world(self, work: Work | None, j: int, space: Space) -> Array:
        held = np.zeros(0) if work is None else space.backend.to_host(work.vectors[j])
        start, wanted = 0 if work is None else work.space.layout.start, (space.layout.start, space.layout.stop)
        return space.backend.to_device(host.move_rows(held, self.world, start, wanted))


@contextmanager
def divided(world: Communicator, count: int) -> Iterator[Groups]:
    """Into so many groups of neighbouring ranks, or into single ranks if there are too few."""
    if (count := min(count, world.size)) == 1:
        yield Groups(world, world, 0, 1)
        return
    with world.split(index := world.rank * count // world.size) as own:
        yield Groups(world, own, index, count)
