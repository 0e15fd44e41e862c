"""A simulated GPU, on which the unchanged CUDA backend runs. It shows logic, and nothing about speed.

`install()` puts strict stand-ins in the place of CuPy's modules. Each name in them is checked against the
installed CuPy, and each call against its signature. cuDSS and NCCL are reached through their real bindings.
"""

import functools
import importlib
import inspect
import sys
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.device_sim import dense, libraries, sparse
from tests.device_sim.state import STREAM, machine

real_modules = {}


class Device:
    def __init__(self, device=None):
        self.id = machine.current_device if device is None else device
        self.pci_bus_id = f"0000:{self.id:02x}:00.0"

    def use(self):
        assert 0 <= self.id < machine.devices
        machine.current_device = self.id


def _checked(real, stand_in):
    """The stand-in, refusing calls that the real function's signature refuses."""
    if not inspect.isfunction(stand_in):
        for name in vars(stand_in) if isinstance(stand_in, type) else ():
            assert name.startswith("_") or hasattr(real, name), f"CuPy's {real.__name__} has no {name}"
        return stand_in
    try:
        signature = inspect.signature(real)
    except (TypeError, ValueError):  # ufuncs and extension functions show none
        return stand_in

    @functools.cache
    def check(count, names):
        signature.bind(*range(count), **dict.fromkeys(names))

    def function(*arguments, **options):
        check(len(arguments), tuple(options))
        return stand_in(*arguments, **options)

    return function


def _contents():
    runtime, cublas = _real("cupy.cuda.runtime"), _real("cupy.cuda.cublas")
    stream = SimpleNamespace(ptr=STREAM, synchronize=machine.synchronize)
    return {
        "cupy": dense.ARRAY_FUNCTIONS
        | {"get_default_memory_pool": lambda: SimpleNamespace(free_all_blocks=lambda: None)},
        "cupy.cublas": {"gemv": dense.gemv, "gemm": dense.gemm},
        "cupy.cuda": {"Device": Device, "get_current_stream": lambda: stream},
        "cupy.cuda.cublas": {name: getattr(cublas, name) for name in ("CUBLAS_OP_N", "CUBLAS_OP_T", "CUBLAS_OP_C")},
        "cupy.cuda.cusolver": {"dgetrs": dense.getrs(float), "zgetrs": dense.getrs(complex)},
        "cupy.cuda.device": {"get_cusolver_handle": lambda: dense.CUSOLVER_HANDLE},
        "cupy.cuda.memory": {"OutOfMemoryError": dense.OutOfMemoryError},
        "cupy.cuda.runtime": {
            "CUDARuntimeError": runtime.CUDARuntimeError,
            "getDeviceCount": lambda: machine.devices,
            "getDeviceProperties": lambda device: {"name": b"simulated device", "totalGlobalMem": 0},
            "driverGetVersion": lambda: 0,
        },
        "cupyx": {"empty_pinned": lambda shape, dtype=float: np.empty(shape, dtype)},
        "cupyx.cusparse": {"spmv": sparse.spmv, "spmm": sparse.spmm},
        "cupyx.scipy": {},
        "cupyx.scipy.linalg": {"lu_factor": dense.lu_factor, "lu_solve": dense.lu_solve},
        "cupyx.scipy.sparse": {"csr_matrix": sparse.csr_matrix},
        "cupyx.scipy.sparse.linalg": {"SuperLU": sparse.SuperLU, "LinearOperator": sparse.LinearOperator},
    }


def _real(name):
    try:
        return importlib.import_module(name)
    except ImportError:  # some are attributes that CuPy loads on demand
        parent, _, child = name.rpartition(".")
        return getattr(importlib.import_module(parent), child)


def _watch_nccl_bootstrap():
    """Real NCCL finds its peers from the identifier. The stand-in learns them from its broadcast."""
    from gpunep.backends import Communicator

    agree = Communicator.agree

    def watched(self, value):
        value = agree(self, value)
        if isinstance(value, bytes) and value.startswith(b"simulate"):
            libraries.nccl.bootstrap = self.mpi
        return value

    Communicator.agree = watched


def install():
    if real_modules:
        return
    libraries.load()
    importlib.import_module("nvmath.bindings.cudss")
    contents, nccl = _contents(), importlib.import_module("cupy.cuda.nccl")
    real_modules.update({name: _real(name) for name in contents})
    modules = {name: ModuleType(name) for name in contents} | {"cupy.cuda.nccl": nccl}
    for name, members in contents.items():
        vars(modules[name]).update(
            {key: _checked(getattr(real_modules[name], key), value) for key, value in members.items()}
        )
    for name in [name for name in sys.modules if name.split(".")[0] in ("cupy", "cupyx")]:
        real_modules.setdefault(name, sys.modules.pop(name))
    for name, module in modules.items():
        parent, _, child = name.rpartition(".")
        sys.modules[name] = module
        if parent:
            setattr(modules[parent], child, module)
    _watch_nccl_bootstrap()
