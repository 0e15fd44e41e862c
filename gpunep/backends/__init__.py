"""Arrays, BLAS and transport, for the CPU and for CUDA."""

from __future__ import annotations

import glob
import os
import warnings
from functools import cache

from gpunep.backends.base import Array, Backend
from gpunep.backends.communicator import Communicator
from gpunep.backends.cpu import CpuBackend
from gpunep.errors import BackendError, check_choice

__all__ = ["Array", "Backend", "Communicator", "select_backend"]

_NAMES = ("auto", "cuda", "cpu")


@cache
def _has_device_file() -> bool:
    return bool(glob.glob("/dev/nvidia[0-9]*") or os.path.exists("/dev/dxg"))


def gpu_is_present() -> bool:
    """Whether the machine shows this process an NVIDIA GPU, usable or not."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    return not hidden and _has_device_file()


def _cuda(comm: Communicator) -> Backend:
    with comm.guard():
        try:
            from gpunep.backends.cuda import CudaBackend
        except ImportError as error:
            raise BackendError(
                f"the CUDA backend needs CuPy and nvmath-python ({error}); "
                "install gpunep[cuda12] or gpunep[cuda13], to match the driver"
            ) from error
    return CudaBackend(comm)


def select_backend(name: str, comm: Communicator) -> Backend:
    """The backend of that name, the same on every rank."""
    with comm.guard():
        if check_choice("backend", name, _NAMES) == "auto":
            name = check_choice("GPUNEP_BACKEND", os.environ.get("GPUNEP_BACKEND") or "auto", _NAMES)
    comm.require_same(name, "the backend")
    if name == "cuda":
        return _cuda(comm)
    if name == "auto" and comm.any(gpu_is_present()):
        try:
            return _cuda(comm)
        except BackendError as error:
            warnings.warn(f"gpunep sees a GPU but will use the CPU: {error}", RuntimeWarning, stacklevel=4)
    return CpuBackend()
