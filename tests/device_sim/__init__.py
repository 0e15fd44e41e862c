"""Real CuPy on host memory, on which the unchanged CUDA backend runs. It shows logic, and nothing about speed.

`install()` replaces what lies below CuPy: the CUDA runtime, the driver and the libraries' arithmetic. It has to come
before the first `import cupy`. cuDSS and NCCL are reached through their real bindings.
"""

import functools
import os
import sys

from tests.device_sim import entry_points, kernels, libraries, math_libraries
from tests.device_sim.state import machine


def _watch_mpi():
    from gpunep.backends import Communicator

    agree, exchange = Communicator.agree, Communicator.exchange

    def bootstrap(self, value):
        """Real NCCL finds its peers from the identifier. The stand-in learns them from its broadcast."""
        value = agree(self, value)
        if isinstance(value, bytes) and value.startswith(b"simulate"):
            libraries.nccl.bootstrap = self.mpi
        return value

    def checked(self, sends, receives):
        if any(hasattr(buffer, "get") for _, buffer in sends + receives):
            assert machine.cuda_aware_mpi, "a device buffer was given to an MPI that is not CUDA-aware"
            assert not machine.busy, "MPI was given a device buffer while the stream had work"
        exchange(self, sends, receives)

    Communicator.agree, Communicator.exchange = bootstrap, checked


@functools.cache
def install():
    assert "cupy" not in sys.modules, "CuPy has already bound the real runtime"
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB's reductions are compiled into the wheel
    libraries.load()
    entry_points.replace()
    kernels.replace_compiler()
    math_libraries.replace()
    _watch_mpi()


def summary():
    import cupy

    return f"real CuPy {cupy.__version__} on host memory, with {kernels.compiled()} kernels from NVRTC; no GPU"
