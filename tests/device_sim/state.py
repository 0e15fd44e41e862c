"""The simulated machine: its settings, its counters and the addresses that are device memory."""

import ctypes
import os
import weakref
from collections import Counter

import numpy as np

STREAM = 0x57AE


class Machine:
    def __init__(self):
        self.devices = int(os.environ.get("GPUNEP_SIM_DEVICES", "8"))
        self.current_device = 0
        self.cuda_aware_mpi = os.environ.get("GPUNEP_TRANSPORT") == "cuda-aware-mpi"
        self.largest_allocation = np.inf  # bytes
        self.factors_fit = True  # without hybrid memory
        self.spoil = None  # spoil(job, x) makes cuDSS's solutions wrong
        self.counts = Counter()
        self.transfers = []  # the bytes of each
        self.busy = False  # work has been queued since the last synchronization
        self._exposed = {}

    def launch(self):
        self.counts["launches"] += 1
        self.busy = True

    def synchronize(self):
        self.counts["synchronizations"] += 1
        self.busy = False

    def transfer(self, direction, nbytes):
        self.counts[direction] += 1
        self.transfers.append(nbytes)
        if direction == "downloads":
            self.synchronize()
        else:
            self.busy = True

    def expose(self, array):
        """The address of a device array, which libraries may now be given."""
        owner = array
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        address = array.ctypes.data
        if len(self._exposed) > 4096:
            self._exposed = {key: entry for key, entry in self._exposed.items() if entry[0]() is not None}
        self._exposed[address] = weakref.ref(owner), owner.ctypes.data + owner.nbytes - address
        return address

    def memory(self, address, dtype, count):
        """What a library sees at an address. A host pointer, a freed one or an overrun is an illegal access."""
        owner, available = self._exposed.get(address, (lambda: None, 0))
        nbytes = count * np.dtype(dtype).itemsize
        if owner() is None or not 0 <= nbytes <= available:
            raise IllegalAddress(f"{nbytes} bytes at {address:#x} are not device memory")
        return np.frombuffer((ctypes.c_char * nbytes).from_address(address), dtype)


class IllegalAddress(RuntimeError):
    pass


machine = Machine()
