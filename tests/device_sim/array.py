"""A strict stand-in for cupy.ndarray. It is never more permissive than CuPy, and often less."""

import operator
from types import SimpleNamespace

import numpy as np

from tests.device_sim.state import machine


def unwrap(value):
    """The content of a device array; a scalar as it is; and an error for anything from the host."""
    if isinstance(value, ndarray):
        return value._a
    if isinstance(value, int | float | complex | np.generic):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def computed(value):
    """The result of a kernel. It is 0-d rather than a scalar, and has lost any Fortran order."""
    machine.launch()
    return ndarray(np.asarray(value, order="C"))


def _key(key, shape):
    parts = key if isinstance(key, tuple) else (key,)
    plain, gathers = [], False
    for part, length in zip(parts, [*shape, 1, 1], strict=False):
        if isinstance(part, ndarray):
            if part.dtype.kind == "b":
                machine.synchronize()
            # Indices out of range wrap around without a word.
            plain.append(part._a if part.dtype.kind == "b" else part._a % max(length, 1))
            gathers = True
        elif part is None or part is ... or isinstance(part, int | np.integer | slice):
            plain.append(part)
        else:
            raise TypeError(f"an index of type {type(part)} would be copied to the device")
    return (*plain, ...) if ... not in [part for part in plain if part is ...] else tuple(plain), gathers


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None

    def __init__(self, content):
        self._a = content

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    @property
    def __cuda_array_interface__(self):
        if not machine.cuda_aware_mpi:
            raise RuntimeError("device memory was given to an MPI that is not CUDA-aware")
        if machine.busy:
            raise RuntimeError("device memory was given to MPI while the stream was still working")
        assert self._a.flags.c_contiguous
        return {
            "shape": self.shape,
            "typestr": self.dtype.str,
            "data": (self._a.ctypes.data, False),
            "version": 3,
        }

    shape, dtype, size, ndim, nbytes, flags = (
        property(operator.attrgetter(f"_a.{name}")) for name in ("shape", "dtype", "size", "ndim", "nbytes", "flags")
    )
    T, real = (property(lambda self, name=name: ndarray(getattr(self._a, name))) for name in ("T", "real"))

    @property
    def imag(self):
        return ndarray(self._a.imag) if self.dtype.kind == "c" else computed(np.zeros_like(self._a))

    @property
    def data(self):
        return SimpleNamespace(ptr=machine.expose(self._a))

    def __len__(self):
        return len(self._a)

    def __iter__(self):
        raise TypeError("iterating over a device array launches a kernel for each entry")

    def __getitem__(self, key):
        key, gathers = _key(key, self.shape)
        return computed(self._a[key]) if gathers else ndarray(self._a[key])

    def __setitem__(self, key, value):
        (key, gathers), value = _key(key, self.shape), unwrap(value)
        if np.iscomplexobj(value) and self.dtype.kind != "c":
            raise TypeError("the assignment would discard an imaginary part")
        machine.launch()
        self._a[key] = value
        if gathers and key[0].dtype.kind != "b":  # which of several values lands is undefined
            self._a[np.flatnonzero(np.bincount(key[0], minlength=len(self._a)) > 1)] = np.nan

    def get(self, stream=None, order="C", out=None, blocking=True):
        machine.transfer("downloads", self.nbytes)
        if out is None:
            return np.array(self._a, order=order)
        if (out.dtype, out.shape) != (self.dtype, self.shape):
            raise TypeError("out must have the array's dtype and shape")
        out[...] = self._a
        return out

    def set(self, arr, stream=None):
        if not isinstance(arr, np.ndarray) or (arr.dtype, arr.shape) != (self.dtype, self.shape):
            raise TypeError("set needs a NumPy array of the same dtype and shape")
        if not (self.flags.c_contiguous or self.flags.f_contiguous):
            raise RuntimeError("Cannot set to non-contiguous array")
        machine.transfer("uploads", self.nbytes)
        self._a[...] = arr

    def astype(self, dtype, order="K", *, copy=True):
        if not copy and np.dtype(dtype) == self.dtype:
            return self
        if self.dtype.kind == "c" and np.dtype(dtype).kind != "c":
            raise TypeError("the cast would discard an imaginary part")
        machine.launch()
        return ndarray(self._a.astype(dtype, order=order))

    def copy(self, order="C"):
        machine.launch()
        return ndarray(self._a.copy(order))

    def _view_or_copy(self, content):
        if content.size and not np.may_share_memory(content, self._a):
            machine.launch()
        return ndarray(content)

    def reshape(self, *shape, order="C"):
        return self._view_or_copy(self._a.reshape(*shape, order=order))

    def ravel(self, order="C"):
        return self._view_or_copy(self._a.ravel(order))

    def diagonal(self):
        return ndarray(self._a.diagonal())

    def nonzero(self):
        machine.synchronize()
        return tuple(map(computed, self._a.nonzero()))


def _scalar(convert):
    def method(self):
        machine.transfer("downloads", self.nbytes)
        return convert(self._a[()])

    return method


def _arithmetic(function, swapped=False):
    def method(self, other):
        operands = (self._a, unwrap(other))
        with np.errstate(all="ignore"):
            return computed(function(*(operands[::-1] if swapped else operands)))

    return method


def _in_place(function):
    def method(self, other):
        machine.launch()
        with np.errstate(all="ignore"):
            function(self._a, unwrap(other))
        return self

    return method


for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(ndarray, f"__{_name}__", _arithmetic(getattr(operator, _name)))
    setattr(ndarray, f"__r{_name}__", _arithmetic(getattr(operator, _name), swapped=True))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"i{_name}")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _arithmetic(getattr(operator, _name)))
for _name in ("__abs__", "__neg__", "conj", "max", "min", "sum", "all", "any"):
    setattr(ndarray, _name, lambda self, name=_name: computed(np.array(getattr(self._a, name)())))
for _convert in (bool, float, complex, int):
    setattr(ndarray, f"__{_convert.__name__}__", _scalar(_convert))
