"""The simulated machine: its settings, its counters, its memory and its one stream."""

import bisect
import ctypes
import functools
import os
import time
from collections import Counter
from pathlib import Path

import numpy as np

BUILD = Path(__file__).parents[2] / "build" / "device_sim"
STREAM = 0  # CuPy's default

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype, _libc.aligned_alloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2
_libc.free.argtypes = [ctypes.c_void_p]


class IllegalAddress(RuntimeError):
    pass


class Heap:
    """Blocks that hold NaN when they are new and after they are freed."""

    def __init__(self):
        self._starts, self._blocks = [], {}
        self.held = self.peak = 0  # bytes

    def allocate(self, nbytes, owner=None):
        start = _libc.aligned_alloc(512, (nbytes // 512 + 1) * 512)
        ctypes.memset(start, 0xFF, nbytes)
        bisect.insort(self._starts, start)
        self._blocks[start] = nbytes, owner
        self.held += nbytes
        self.peak = max(self.peak, self.held)
        return start

    def free(self, start):
        del self._starts[bisect.bisect_left(self._starts, start)]
        self.held -= self._blocks[start][0]
        ctypes.memset(start, 0xFF, self._blocks.pop(start)[0])
        _libc.free(start)

    def holds(self, address, nbytes, owner=None):
        index = bisect.bisect_right(self._starts, address) - 1
        if index < 0:
            return False
        size, held_by = self._blocks[self._starts[index]]
        return address + nbytes <= self._starts[index] + size and owner in (None, held_by)


class Machine:
    def __init__(self):
        self.devices = int(os.environ.get("GPUNEP_SIM_DEVICES", "8"))
        self.current_device = 0
        self.cuda_aware_mpi = os.environ.get("GPUNEP_TRANSPORT") == "cuda-aware-mpi"
        self.free_memory = 16 << 30  # as the runtime reports it
        self.largest_allocation = np.inf  # bytes
        self.factors_fit = True  # without hybrid memory
        self.factor_bytes = 1 << 20  # cuDSS's estimate for double precision
        self.factor_counts = None  # its entries and flops, in place of the true ones
        self.block_stride = "as told"  # or "local" or "global", if cuDSS ignores the leading dimension of a block
        self.reductions = []  # for each launch of one of CuPy's reductions: its name, entries and thread blocks
        self.corrupt = None  # corrupt(job, x) makes cuDSS's solutions wrong
        self.refuse = None  # refuse(job) gives a status with which cuDSS fails, or 0
        self.nccl_starts = True
        self.has_libgomp = True
        self.counts = Counter()
        self.transfers = []  # the bytes of each
        self.races = []  # what was noticed below CuPy, where nothing can be raised
        self.seconds = 0.0  # spent on what a device would do
        self.busy = False  # work has been queued since the last synchronization
        self.device, self.pinned = Heap(), Heap()
        self._uploads, self._downloads, self._timing = [], [], False

    def launch(self):
        self.counts["launches"] += 1
        self.busy = True

    def synchronize(self):
        self.counts["synchronizations"] += 1
        self.busy = False
        for address, content in self._uploads:
            if ctypes.string_at(address, len(content)) != content:
                self.races.append("pinned memory was changed while an upload could still be reading it")
        for address, content in self._downloads:
            ctypes.memmove(address, content, len(content))
        self._uploads, self._downloads = [], []

    def copy(self, target, source, nbytes, waits=False):
        """A copy with pinned memory at one end is complete only at the next synchronization."""
        to_device, from_device = (self.device.holds(address, nbytes) for address in (target, source))
        if to_device and from_device:
            self.launch()
        elif to_device or from_device:
            self.counts["uploads" if to_device else "downloads"] += 1
            self.counts["bytes up" if to_device else "bytes down"] += nbytes
            self.transfers.append(nbytes)
            self.busy = True
        elif nbytes:
            self.races.append(f"a copy of {nbytes} bytes has device memory at neither end")
        if not waits and self.pinned.holds(target, nbytes):
            self._downloads.append((target, ctypes.string_at(source, nbytes)))
            ctypes.memset(target, 0xFF, nbytes)
            return
        if not waits and self.pinned.holds(source, nbytes):
            self._uploads.append((source, ctypes.string_at(source, nbytes)))
        ctypes.memmove(target, source, nbytes)
        if waits and not to_device:
            self.synchronize()

    def memory(self, address, dtype, count):
        """What a library sees at an address. A host pointer, another device's, a freed one or an overrun is illegal."""
        size = np.dtype(dtype).itemsize
        if count < 0 or address % size or not self.device.holds(address, count * size, self.current_device):
            raise IllegalAddress(f"{count * size} bytes at {address:#x} are not memory of the current device")
        return np.frombuffer((ctypes.c_char * (count * size)).from_address(address), dtype)

    def timed(self, function):
        """The function, with its time counted as the device's."""

        @functools.wraps(function)
        def run(*arguments):
            if self._timing:
                return function(*arguments)
            start, self._timing = time.perf_counter(), True
            try:
                return function(*arguments)
            finally:
                self._timing = False
                self.seconds += time.perf_counter() - start

        return run


machine = Machine()
