"""Notices between ranks that work at their own pace. Nobody waits for one, so one may be read late."""

from __future__ import annotations

from typing import Any

from gpunep.backends.communicator import Communicator

_TAG = 77
# A probe lets MPI make some progress, so a message that has arrived may show only after a few.
_PROBES = 4


class Board:
    """Every rank makes it and closes it. In between the communicator must be left alone."""

    def __init__(self, comm: Communicator, member: bool) -> None:
        self._comm, self._member = comm, member
        self._peers = [rank for rank, flag in enumerate(comm.allgather(member)) if flag and rank != comm.rank]
        self._sent: list[Any] = []
        self._heard: list[int] = []
        self._posted = 0

    def post(self, notice: int) -> None:
        self._sent += [self._comm.mpi.isend(notice, peer, _TAG) for peer in self._peers]
        self._posted += 1

    def read(self) -> list[int]:
        """All that the others have posted, as far as it has arrived."""
        while self._peers and any(self._comm.mpi.iprobe(tag=_TAG) for _ in range(_PROBES)):
            self._heard.append(self._comm.mpi.recv(tag=_TAG))
        return self._heard

    def close(self) -> None:
        expected = (sum(self._comm.allgather(self._posted)) - self._posted) * self._member
        for _ in range(expected - len(self._heard)):
            self._comm.mpi.recv(tag=_TAG)
        for request in self._sent:
            request.wait()
