"""The CUDA runtime and driver, as CuPy calls them.

CuPy's Cython modules bind these functions when they are imported, from the capsules in `__pyx_capi__`. A capsule is
named by its C signature, so a Python function can take its place.
"""

import ctypes

from tests.device_sim import kernels
from tests.device_sim.state import machine

_C_TYPES = {
    "PyObject *": ctypes.py_object,
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "intptr_t": ctypes.c_ssize_t,
    "size_t": ctypes.c_size_t,
}
_NOT_READY = 600
_COMPUTE_CAPABILITY = {75: 8, 76: 0}  # by attribute

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


def _bind(module, name, function):
    signature = _name_of(module.__pyx_capi__[name])
    result, _, parameters = signature.decode().rstrip(")").partition("(")
    types = [word for word in map(str.strip, parameters.split(",")) if word != "void" and "dispatch" not in word]
    callback = ctypes.PYFUNCTYPE(_C_TYPES[result.strip()], *(_C_TYPES[word] for word in types))(function)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((signature, callback)))  # arrays are still freed at shutdown
    module.__pyx_capi__[name] = _capsule(ctypes.cast(callback, ctypes.c_void_p), signature, None)
    if hasattr(module, name):
        setattr(module, name, function)


def _runtime():
    recorded = {}  # for each event, the synchronizations before it

    def new_event(flags):
        recorded[event := max(recorded, default=0) + 1] = -1
        return event

    def record(event, stream):
        recorded[event] = machine.counts["synchronizations"]

    def fill(address, value, nbytes, stream=0):
        machine.launch()
        ctypes.memset(address, value, nbytes)

    def ignore(*arguments):
        return None

    queued = {
        "malloc": lambda nbytes: machine.device.allocate(nbytes, machine.current_device),
        "free": machine.device.free,
        "hostAlloc": lambda nbytes, flags: machine.pinned.allocate(nbytes),
        "memcpy": lambda target, source, nbytes, kind: machine.copy(target, source, nbytes, waits=True),
        "memcpyAsync": lambda target, source, nbytes, kind, stream: machine.copy(target, source, nbytes),
        "memcpyPeer": lambda target, to, source, origin, nbytes: machine.copy(target, source, nbytes),
        "memcpyPeerAsync": lambda target, to, source, origin, nbytes, stream: machine.copy(target, source, nbytes),
        "memset": fill,
        "memsetAsync": fill,
        "streamSynchronize": lambda stream: machine.synchronize(),
        "deviceSynchronize": machine.synchronize,
    }
    return {name: machine.timed(function) for name, function in queued.items()} | {
        "_ensure_context": ignore,
        "freeHost": ignore,
        "getDevice": lambda: machine.current_device,
        "setDevice": lambda device: setattr(machine, "current_device", device),
        "getDeviceCount": lambda: machine.devices,
        "getDeviceProperties": lambda device: {"name": b"simulated device", "totalGlobalMem": machine.free_memory},
        "deviceGetAttribute": lambda attribute, device: _COMPUTE_CAPABILITY.get(attribute, 0),
        "deviceGetPCIBusId": lambda device: f"0000:{device:02x}:00.0",
        "deviceCanAccessPeer": lambda device, peer: 0,
        "memGetInfo": lambda: (machine.free_memory, machine.free_memory),
        "pointerGetMemoryType": lambda address: int(machine.pinned.holds(address, 1)),
        "driverGetVersion": lambda: 13000,
        "runtimeGetVersion": lambda: 13000,
        "streamIsCapturing": lambda stream: 0,
        "eventCreateWithFlags": new_event,
        "eventRecord": record,
        "eventQuery": lambda event: _NOT_READY * (recorded[event] == machine.counts["synchronizations"]),
        "eventDestroy": lambda event: recorded.pop(event) and None,
    }


def replace():
    from cupy_backends.cuda.api import driver

    _bind(driver, "moduleLoadData", kernels.load_module)
    _bind(driver, "moduleGetFunction", kernels.get_function)
    _bind(driver, "launchKernel", machine.timed(kernels.launch))
    _bind(driver, "moduleUnload", lambda module: None)

    from cupy_backends.cuda.api import runtime

    for name, function in _runtime().items():
        _bind(runtime, name, function)

    import cupy

    def allocate(nbytes):
        """With no pool, so that the bounds of every array are exact."""
        if nbytes > machine.largest_allocation:
            raise cupy.cuda.memory.OutOfMemoryError(nbytes, 0)
        return cupy.cuda.MemoryPointer(cupy.cuda.Memory(nbytes), 0)

    cupy.cuda.set_allocator(allocate)
