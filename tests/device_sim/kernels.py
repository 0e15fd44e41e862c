"""CuPy's kernels: NVRTC has to accept each, and g++ then builds the same source for the host."""

import ctypes
import fcntl
import functools
import hashlib
import os
import re
import subprocess
from pathlib import Path

from tests.device_sim.state import BUILD, machine

_PRELUDE = Path(__file__).with_name("kernel_prelude.h")
_ARCHITECTURE = "80"
_modules, _functions = [None], [None]  # by handle; zero is null
_names = [None]
_input_indexers = {}  # for each reduction, the place among its arguments of what knows the size of its input


def load_module(image):
    _modules.append(ctypes.CDLL(image.decode()))
    return len(_modules) - 1


def get_function(module, name):
    prototype = ctypes.PYFUNCTYPE(None, ctypes.c_uint, ctypes.c_uint, ctypes.c_void_p)
    _functions.append(prototype((f"launch_{name}", _modules[module])))
    _names.append((name, _modules[module]._name))
    return len(_functions) - 1


def launch(function, blocks, grid_y, grid_z, threads, block_y, block_z, shared, stream, cells, extra):
    if (grid_y, grid_z, block_y, block_z, shared) != (1, 1, 1, 1, 0):
        machine.races.append("a kernel needs a grid or shared memory that the simulation does not have")
    machine.launch()
    if (place := _input_indexers.get(_names[function][1])) is not None:
        indexer = ctypes.cast(cells, ctypes.POINTER(ctypes.POINTER(ctypes.c_int64)))[place]
        machine.reductions.append((_names[function][0], indexer[0], blocks))
    _functions[function](blocks, threads, cells)


@functools.cache
def _folder():
    import cupy

    folder = BUILD / f"cupy-{cupy.__version__}-{hashlib.sha256(_PRELUDE.read_bytes()).hexdigest()[:8]}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def compiled():
    return len(list(_folder().glob("*.so")))


def _build(target, make):
    """Once, however many processes want it."""
    if not target.exists():
        with open(target.with_suffix(".lock"), "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not target.exists():
                make(unfinished := target.with_suffix(".part"))
                os.replace(unfinished, target)
    return target


def _gxx(*arguments, source=None):
    import cupy

    headers = Path(cupy.__file__).parent / "_core" / "include"
    includes = [headers, *(headers / "cupy" / "_cccl" / name for name in ("libcudacxx", "thrust", "cub"))]
    flags = ["-std=c++17", "-O1", "-fPIC", "-w", "-fpermissive", "-fno-strict-aliasing", *(f"-I{i}" for i in includes)]
    subprocess.run(["g++", *flags, *arguments], input=source, text=True, check=True)


def _for_host(source, options, target):
    from cupy.cuda import compiler

    compiler._compile_using_nvrtc_no_warning(source, (*options, "-ftz=true"), _ARCHITECTURE, cache_in_memory=True)
    prelude = _folder() / "prelude.h"
    _build(prelude.with_suffix(".h.gch"), lambda path: _gxx("-o", path, "-x", "c++-header", _PRELUDE))
    text = re.sub(r"#include <cupy/(complex\.cuh|carray\.cuh|atomics\.cuh|math_constants\.h)>", "", source)
    for name in re.findall(r"__global__\s+void\s+(\w+)", source):
        text += f'\nextern "C" void launch_{name}(unsigned b, unsigned t, void **c) {{ launch({name}, b, t, c); }}'
    _gxx("-include", prelude, "-shared", "-o", target, "-x", "c++", "-", source=text)


def replace_compiler():
    from cupy.cuda import compiler, function

    def compile_module(source, options):
        target = _folder() / f"{hashlib.sha256(source.encode()).hexdigest()[:20]}.so"
        if "_in_ind" in source:
            arguments = re.search(r"__global__\s+void\s+\w+\((.*?)\)", source, re.DOTALL)[1]
            while "<" in arguments:
                arguments = re.sub(r"<[^<>]*>", "", arguments)
            _input_indexers[str(target)] = [part.split()[-1] for part in arguments.split(",")].index("_in_ind")
        module = function.Module()
        module.load(bytes(_build(target, functools.partial(_for_host, source, options))))
        return module

    # A real device has its kernels from the cache after the first run, so this is not the host's time either.
    timed = machine.timed(compile_module)
    compiler._compile_module_with_cache = lambda source, options=(), **settings: timed(source, options)
    compiler._get_arch = lambda: _ARCHITECTURE
