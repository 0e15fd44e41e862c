"""Lets MKL's cluster solver work on a communicator of gpunep's own under Open MPI.

MKL keeps a communicator in 32 bits. Open MPI's are pointers, so it crashes on any but the world, for which it has a
constant. On the world its messages would meet those of the user's script.

MKL makes every call of MPI through the table that `MKLMPI_Get_wrappers` returns. Here the entries that take a
communicator are replaced. They give MKL a small number for each of our communicators, and turn it back into the
pointer for each call. All other communicators pass unchanged, so other users of MKL notice nothing.
"""

from __future__ import annotations

import ctypes
import mmap
from collections.abc import Callable
from functools import cache
from typing import Any

# For each function, the places of the communicators among its arguments, as in the MPI standard.
_PLACES = {
    "Abort": [0], "Allgather": [6], "Allgatherv": [7], "Allreduce": [5], "Alltoall": [6], "Alltoallv": [8],
    "Barrier": [0], "Bcast": [4], "Cart_create": [0], "Comm_c2f": [0], "Comm_compare": [0, 1], "Comm_create": [0],
    "Comm_dup": [0], "Comm_get_attr": [0], "Comm_group": [0], "Comm_rank": [0], "Comm_size": [0], "Comm_split": [0],
    "Gatherv": [8], "Iprobe": [2], "Irecv": [5], "Isend": [5], "Pack": [6], "Pack_size": [2], "Recv": [5],
    "Reduce": [6], "Rsend": [5], "Scatterv": [8], "Send": [5], "Sendrecv": [10], "Unpack": [6],
}  # fmt: skip
# All arguments are integers or pointers, and none of the functions has more than twelve. MKL runs on x86-64 only,
# where a function that has fewer ignores the rest.
_Wrapper = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 12)
# The table of MKL 2026 has 65 entries. It is searched no farther than this.
_MOST_ENTRIES = 128
# These two make MKL's communicator of a Fortran handle.
_SOURCES = ("Comm_f2c", "Comm_wrap_f")
# Our numbers begin here. MKL's own constants are near 1e8.
_FIRST_NUMBER = 0x70000000

_numbers: dict[int, int] = {}  # by pointer
_pointers: dict[int, int] = {}  # by number


def _translating(original: Callable[..., int], places: list[int]) -> Callable[..., int]:
    def call(*given: int) -> int:
        arguments = list(given)
        for place in places:
            arguments[place] = _pointers.get(arguments[place], arguments[place])
        return original(*arguments)

    return call


def _numbering(original: Callable[..., int]) -> Callable[..., int]:
    def call(*arguments: int) -> int:
        pointer = original(*arguments)
        return _numbers.get(pointer, pointer)

    return call


def _make_writable(start: int, length: int) -> None:
    first = start - start % mmap.PAGESIZE
    mprotect = ctypes.CDLL(None, use_errno=True).mprotect
    if mprotect(ctypes.c_void_p(first), ctypes.c_size_t(start + length - first), mmap.PROT_READ | mmap.PROT_WRITE):
        raise OSError(ctypes.get_errno(), "MKL's table of MPI functions cannot be written")


@cache
def hook(library_handle: int) -> list[Any]:
    """Replace the entries in the table of this layer, and return what has to stay alive. Raises OSError if it cannot.

    Entries are found by the addresses of the exported functions, so their order is not assumed.
    """
    layer = ctypes.CDLL(None, handle=library_handle)
    try:
        layer.MKLMPI_Get_wrappers.restype = ctypes.POINTER(ctypes.c_void_p)
        table = layer.MKLMPI_Get_wrappers()
        missing = {
            ctypes.cast(getattr(layer, f"MKLMPI_{name}"), ctypes.c_void_p).value: name for name in (*_PLACES, *_SOURCES)
        }
    except AttributeError as error:
        raise OSError(f"this MKL lacks a function of MPI: {error}") from error
    wrappers = {}
    for index in range(_MOST_ENTRIES):
        if (name := missing.pop(table[index], None)) is not None:
            original = _Wrapper(table[index])
            wrappers[index] = _Wrapper(
                _translating(original, _PLACES[name]) if name in _PLACES else _numbering(original)
            )
        if not missing:
            break
    else:
        raise OSError("MKL's table of MPI functions is not as expected")
    _make_writable(ctypes.addressof(table.contents), (max(wrappers) + 1) * ctypes.sizeof(ctypes.c_void_p))
    for index, wrapper in wrappers.items():
        table[index] = ctypes.cast(wrapper, ctypes.c_void_p)
    return list(wrappers.values())


def register(comm: Any) -> None:
    """From now on MKL gets a number for this communicator of mpi4py."""
    _pointers[_numbers.setdefault(comm.handle, _FIRST_NUMBER + len(_numbers))] = comm.handle
