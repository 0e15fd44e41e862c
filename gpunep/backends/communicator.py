"""Small host messages between ranks, and errors that reach every rank."""

from __future__ import annotations

import itertools
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from gpunep import errors
from gpunep.backends import launch
from gpunep.backends.meter import count

T = TypeVar("T")

# How long a rank that failed waits for the others to notice, before it aborts them.
_PATIENCE_SECONDS = 8.0
_IN_TURN = 78  # a tag


def _mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise errors.BackendError(
            f"this needs an MPI library, and none could be loaded ({str(error).splitlines()[0]}); "
            "install gpunep[mpi] or load the cluster's MPI module"
        ) from error
    return MPI


@cache
def _attribute_key() -> int:
    return int(_mpi().Comm.Create_keyval(delete_fn=lambda comm, key, wrapper: wrapper.free()))


_STAND_IN: ContextVar[tuple[Any, Any]] = ContextVar("gpunep_stand_in", default=(None, None))
# The errors that a guard has raised on every rank of a communicator are marked with its number.
_NUMBERS = itertools.count()


def portable(error: BaseException | None) -> BaseException | None:
    """The error in a form that is sure to be pickled."""
    if error is None or type(error).__module__.split(".")[0] in ("gpunep", "builtins", "numpy"):
        return error
    return errors.GpunepError(f"{type(error).__name__}: {error}")


class Communicator:
    """A private duplicate of an MPI communicator, or a single process that never loads MPI."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi: Any = None if mpi is None else mpi.Dup()
        # Error flags travel apart, so they cannot be mistaken for a message that another rank awaits.
        self._control: Any = None if mpi is None else mpi.Dup()
        self.rank: int = 0 if mpi is None else mpi.rank
        self.size: int = 1 if mpi is None else mpi.size
        self.transports: dict[Any, Any] = {}
        self._deciding, self._number = False, next(_NUMBERS)

    def __reduce__(self) -> Any:
        self.require_serial()
        return "SERIAL"

    def require_serial(self) -> None:
        if self.mpi is not None:
            raise errors.ArgumentTypeError(
                f"this is spread over {self.size} MPI ranks, and cannot be pickled or deep-copied; "
                "use Result.save or Sweep.save, or make the problem with comm=MPI.COMM_SELF"
            )

    @contextmanager
    def standing_in_for(self, whole: Communicator) -> Iterator[None]:
        """Within this block, a problem that would be made on those ranks is made on these."""
        token = _STAND_IN.set((whole, self))
        try:
            yield
        finally:
            _STAND_IN.reset(token)

    @staticmethod
    def of(comm: Any) -> Communicator:
        """The wrapper of the user's communicator. There is one for each, made on first use."""
        if isinstance(comm, Communicator):
            return comm
        wrapper, (whole, part) = Communicator._wrapping(comm), _STAND_IN.get()
        return part if wrapper is whole else wrapper

    @staticmethod
    def _wrapping(comm: Any) -> Communicator:
        if comm is None:
            if not launch.wants_mpi():
                return SERIAL
            ours = "mpi4py.MPI" not in sys.modules
            comm = launch.started(_mpi()).COMM_WORLD
            launch.check_world(comm.size)
            if ours and comm.size > 1:
                launch.abort_on_uncaught_error(comm.Dup())
        comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
        if not hasattr(comm, "Get_attr") or not comm:
            raise errors.ArgumentTypeError(f"comm must be an mpi4py communicator, not {comm!r}")
        launch.started(_mpi())
        if comm.size == 1:
            return SERIAL
        if comm.Get_attr(_attribute_key()) is None:
            comm.Set_attr(_attribute_key(), Communicator(comm))
        return comm.Get_attr(_attribute_key())

    def free(self) -> None:
        for transport in self.transports.values():
            transport.release()
        self.transports.clear()
        if self.mpi is not None and not _mpi().Is_finalized():
            self.mpi.Free()
            self._control.Free()

    @contextmanager
    def split(self, colour: int) -> Iterator[Communicator]:
        """The ranks that give the same colour."""
        if self.mpi is None:
            yield self
            return
        part = self.mpi.Split(colour, self.rank)
        yield Communicator.of(part)
        part.Free()  # not after an error, which may have left a library with a handle on it

    @cached_property
    def _node(self) -> tuple[int, int]:
        if self.mpi is None:
            return 0, 1
        node = self.mpi.Split_type(_mpi().COMM_TYPE_SHARED)
        place = node.rank, node.size
        node.Free()
        return place

    @property
    def ranks_on_node(self) -> int:
        return self._node[1]

    @property
    def local_rank(self) -> int:
        """This process's number on its node, among all that the launcher started if it says so."""
        within = self._node[0]
        for name in ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID"):
            if os.environ.get(name, "").isdigit():
                return int(os.environ[name])
        return within

    def share_cores(self) -> AbstractContextManager[Any]:
        """Keep the BLAS threads of a node's ranks within its cores, unless the user set a number."""
        ranks = self.ranks_on_node
        if ranks == 1 or any(f"{library}_NUM_THREADS" in os.environ for library in ("OMP", "OPENBLAS", "MKL")):
            return nullcontext()
        from threadpoolctl import threadpool_limits

        cores = os.cpu_count() or 1
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
        return threadpool_limits(max(1, min(allowed, cores // ranks)))

    # These two make it an `MPIComm`, so that it can be passed to the public functions.
    def Get_rank(self) -> int:
        return self.rank

    def Get_size(self) -> int:
        return self.size

    def agree(self, value: T) -> T:
        """Rank 0's copy of what every rank computed, so that different CPUs cannot drift apart."""
        if self.mpi is None or self._deciding:
            return value
        count("host_broadcasts")
        return self.mpi.bcast(value)

    def decide(self, compute: Callable[[], T]) -> T:
        """Compute on every rank, with no communication, and take what came of it on rank 0: value or error.

        An error in the user's own code counts on whichever rank it is raised.
        """
        if self.mpi is None or self._deciding:
            return compute()
        value, failure, self._deciding = None, None, True
        try:
            value = compute()
        except BaseException as error:
            if self.rank == 0 or isinstance(error, errors.UserCodeError) or not isinstance(error, Exception):
                failure = error
        finally:
            self._deciding = False
        outcomes = self.allgather((None if self.rank else value, portable(failure)))
        for rank, (_, report) in enumerate(outcomes):
            if report is not None:
                raise failure if failure is not None and rank == self.rank else report
        return value if self.rank == 0 else outcomes[0][0]  # type: ignore[return-value]

    def allgather(self, value: T) -> list[T]:
        if self.mpi is None:
            return [value]
        count("host_allgathers")
        return self.mpi.allgather(value)

    @cached_property
    def _bulk(self) -> Any:
        """For messages of any size; mpi4py's own pickling ends at 2 GiB."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.mpi)

    def broadcast(self, value: T, root: int = 0) -> T:
        """One rank's value, of any size."""
        return value if self.mpi is None else self._bulk.bcast(value, root)

    def collect(self, value: T) -> list[T]:
        """Every rank's value, of any size."""
        return [self.broadcast(value, root) for root in range(self.size)]

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and an empty list elsewhere."""
        return [value] if self.mpi is None else self._bulk.gather(value) or []

    def one_by_one(self, value: T) -> Iterator[T]:
        """Every rank's value on rank 0, which need not hold two at once. Every rank has to run it to its end."""
        if self.rank:
            self._bulk.ssend(value, 0, _IN_TURN)
            return
        yield value
        for source in range(1, self.size):
            yield self._bulk.recv(None, source, _IN_TURN)

    def alltoall(self, values: list[T]) -> list[T]:
        return values if self.mpi is None else self._bulk.alltoall(values)

    def sum(self, values: np.ndarray) -> np.ndarray:
        if self.mpi is None:
            return values
        total = np.array(values, order="C")
        self.mpi.Allreduce(_mpi().IN_PLACE, total)
        return total

    def max(self, value: float) -> float:
        """The largest value, or NaN if any rank has that."""
        return float(np.max(self.allgather(float(value))))

    def any(self, flag: Any) -> bool:
        return any(self.allgather(bool(flag)))

    def all(self, flag: Any) -> bool:
        return all(self.allgather(bool(flag)))

    def require_same(self, value: Any, what: str) -> None:
        self.require_all_same({what: value})

    def require_all_same(self, values: dict[str, Any]) -> None:
        tables = self.allgather(values)
        for what, first in tables[0].items():
            for rank, table in enumerate(tables):
                if (other := table.get(what)) != first:
                    raise errors.ArgumentError(
                        f"{what} must be the same on every rank: rank 0 has {first}, rank {rank} has {other}"
                    )

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Run code that may fail on some ranks only, and raise on all of them if it does."""
        if self.mpi is None or self._deciding:
            yield
            return
        try:
            yield
        except BaseException as error:
            if not self._has_shared(error):
                self._share(error)
            raise
        self._share(None)

    def _has_shared(self, error: BaseException | None) -> bool:
        """Also if the error only rewords one that was shared, as may happen on some ranks alone."""
        while error is not None and getattr(error, "_shared_in", None) != self._number:
            error = error.__cause__ or (error.__context__ if error.__suppress_context__ else None)
        return error is not None

    def _share(self, error: BaseException | None) -> None:
        MPI = _mpi()
        count("host_reductions")
        first = np.array([self.size if error is None else self.rank])
        request = self._control.Iallreduce(MPI.IN_PLACE, first, op=MPI.MIN)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while error is not None and not request.Test():
            if time.monotonic() > deadline:
                # The others wait for this rank in some other call, and nothing else can release them.
                print(
                    f"gpunep: error on rank {self.rank}: {error or type(error).__name__}",
                    file=sys.stderr,
                    flush=True,
                )
                self._control.Abort(1)
            time.sleep(0.001)
        request.Wait()
        if first[0] == self.size:
            return
        kind, message = self._control.bcast((type(error).__name__, str(error)), root=int(first[0]))
        if error is not None:
            vars(error)["_shared_in"] = self._number
            return
        if kind == "KeyboardInterrupt":
            echo: BaseException = KeyboardInterrupt()
        elif hasattr(errors, kind):
            echo = getattr(errors, kind)(f"{message} (on rank {first[0]})")
        else:
            echo = errors.GpunepError(f"{kind}: {message} (on rank {first[0]})")
        vars(echo)["_shared_in"] = self._number
        raise echo

    def exchange(self, sends: list[tuple[int, Any]], receives: list[tuple[int, Any]]) -> None:
        """Send and receive contiguous buffers, each paired with the rank at its other end."""
        if self.mpi is not None:
            requests = [self.mpi.Irecv(buffer, source=peer) for peer, buffer in receives]
            requests += [self.mpi.Isend(buffer, dest=peer) for peer, buffer in sends]
            _mpi().Request.Waitall(requests)


SERIAL = Communicator()
