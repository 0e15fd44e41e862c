"""Three ways to move device arrays between ranks, best first: NCCL, CUDA-aware MPI, pinned staging."""

from __future__ import annotations

import ctypes
import os
import warnings
from typing import Any

import cupy
import cupyx
import numpy as np

from gpunep.backends.base import Array, Messages, Transport
from gpunep.backends.communicator import Communicator
from gpunep.backends.cpu import HostTransport
from gpunep.errors import BackendError, GpunepError, check_choice


def _stream() -> Any:
    return cupy.cuda.get_current_stream()


def doubles(array: Array) -> int:
    """NCCL has no complex type, so a complex number counts as two doubles."""
    return int(array.nbytes // 8)


class NcclTransport:
    """Reductions and halos are queued on the compute stream; the host waits only for a reduced value."""

    name, fallback = "nccl", ""

    def __init__(self, comm: Communicator) -> None:
        from cupy.cuda import nccl

        self._nccl = nccl
        self.communicator: Any = None
        try:
            with comm.guard():
                identifier = nccl.get_unique_id() if comm.rank == 0 else None
            identifier = comm.agree(identifier)
            with comm.guard():
                self.communicator = nccl.NcclCommunicator(comm.size, identifier, comm.rank)
        except (nccl.NcclError, GpunepError) as error:
            if self.communicator is not None:
                self.communicator.abort()
            raise BackendError(f"NCCL failed to start ({error})") from error

    def sum_to_host(self, values: Array) -> np.ndarray:
        nccl, address = self._nccl, values.data.ptr
        if values.size:
            self.communicator.allReduce(
                address, address, doubles(values), nccl.NCCL_FLOAT64, nccl.NCCL_SUM, _stream().ptr
            )
        return values.get(order="F")

    def exchange(self, outgoing: Messages, incoming: Messages) -> None:
        self._nccl.groupStart()
        for call, (data, parts) in ((self.communicator.send, outgoing), (self.communicator.recv, incoming)):
            for peer, start, stop in parts:
                part = data[start:stop]
                call(part.data.ptr, doubles(part), self._nccl.NCCL_FLOAT64, peer, _stream().ptr)
        self._nccl.groupEnd()

    def release(self) -> None:
        self.communicator.destroy()


class CudaAwareTransport(HostTransport):
    """MPI reads and writes device buffers itself. It knows no streams, so the stream is drained first."""

    def __init__(self, comm: Communicator) -> None:
        self.comm, self.name = comm, "cuda-aware-mpi"

    def sum_to_host(self, values: Array) -> np.ndarray:
        # The sum is wanted on the host in any case.
        return self.comm.sum(values.get(order="F"))

    def exchange(self, outgoing: Messages, incoming: Messages) -> None:
        _stream().synchronize()
        super().exchange(outgoing, incoming)


class StagedTransport(HostTransport):
    """Messages pass through pinned host memory, which works with every MPI."""

    def __init__(self, comm: Communicator) -> None:
        self.comm, self.name = comm, "staged" if comm.size > 1 else "none"
        self._pinned = [np.empty(0), np.empty(0)]

    def sum_to_host(self, values: Array) -> np.ndarray:
        return self.comm.sum(values.get(order="F"))

    def _buffer(self, slot: int, like: Array) -> np.ndarray:
        if len(self._pinned[slot]) < doubles(like):
            _stream().synchronize()  # an upload may still be reading the buffer that is replaced
            self._pinned[slot] = cupyx.empty_pinned(doubles(like), np.float64)
        return self._pinned[slot][: doubles(like)].view(like.dtype)

    def exchange(self, outgoing: Messages, incoming: Messages) -> None:
        sent, received = self._buffer(0, outgoing[0]), self._buffer(1, incoming[0])
        # Either call also ends the last upload from `received`, before MPI writes there again.
        if outgoing[1]:
            outgoing[0].get(out=sent)
        else:
            _stream().synchronize()
        super().exchange((sent, outgoing[1]), (received, incoming[1]))
        for _, start, stop in incoming[1]:
            incoming[0][start:stop].set(received[start:stop])


def nccl_is_available() -> bool:
    try:
        from cupy.cuda import nccl

        return bool(nccl.available and nccl.get_version())
    except (ImportError, RuntimeError):
        return False


def mpi_is_cuda_aware() -> bool:
    """Ask Open MPI or MPICH. Other libraries cannot be asked, and need GPUNEP_TRANSPORT."""
    from mpi4py import MPI

    library = ctypes.CDLL(MPI.__file__)
    return hasattr(library, "MPIX_Query_cuda_support") and bool(library.MPIX_Query_cuda_support())


def connect(comm: Communicator, device: tuple[str, str]) -> Transport:
    """The best transport that every rank can use, or the one that GPUNEP_TRANSPORT names."""
    if comm.size == 1:
        return StagedTransport(comm)
    wanted = comm.agree(os.environ.get("GPUNEP_TRANSPORT") or "auto")
    check_choice("GPUNEP_TRANSPORT", wanted, ("auto", "nccl", "cuda-aware-mpi", "staged"))
    failure = ""
    if wanted in ("auto", "nccl"):
        shared = len(set(comm.allgather(device))) < comm.size
        cause = "some ranks share a GPU" if shared else "NCCL could not be loaded"
        if not shared and comm.all(nccl_is_available()):
            try:
                return NcclTransport(comm)
            except BackendError as error:
                cause = str(error)
        if wanted == "nccl":
            raise BackendError(f"GPUNEP_TRANSPORT asks for NCCL, but {cause}")
        failure = "" if shared else cause  # sharing has had its own warning
    aware = wanted == "cuda-aware-mpi" or (wanted == "auto" and comm.all(mpi_is_cuda_aware()))
    transport = (CudaAwareTransport if aware else StagedTransport)(comm)
    if failure:
        transport.fallback = f"from NCCL to {transport.name}"
        warnings.warn(f"gpunep falls back {transport.fallback}: {failure}", RuntimeWarning, stacklevel=1)
    return transport
