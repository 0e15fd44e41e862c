"""Stand-ins for CuPy's sparse matrices and cuSPARSE calls, with their traps."""

import numpy as np
import scipy.sparse

from tests.device_sim.array import computed, ndarray, unwrap
from tests.device_sim.state import machine


def unit_stride(vector):
    """What a library reads that takes a pointer and a length, and no stride."""
    return machine.memory(vector.data.ptr, vector.dtype, len(vector)) if len(vector) else unwrap(vector)


class csr_matrix:
    __module__ = "cupyx.scipy.sparse"

    def __init__(self, arg1, shape=None, dtype=None, copy=False):
        if scipy.sparse.issparse(arg1):
            host = arg1.tocsr()
            parts, shape = [part.copy() for part in (host.data, host.indices, host.indptr)], host.shape
            machine.transfer("uploads", host.data.nbytes)
        else:
            parts = [unwrap(part) for part in arg1]
            machine.synchronize()
        if parts[0].dtype.char not in "?fdFD":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self.data = ndarray(parts[0])
        self.indices, self.indptr = (ndarray(part.astype(np.int32, copy=False)) for part in parts[1:])
        self.shape, self.dtype, self.nnz = shape, self.data.dtype, len(self.data)
        self._canonical = None

    def _host(self):
        return scipy.sparse.csr_matrix((self.data._a, self.indices._a, self.indptr._a), self.shape)

    @property
    def has_canonical_format(self):
        if self._canonical is None:
            machine.synchronize()
            self._canonical = bool(self._host().has_canonical_format)
        return self._canonical

    def sum_duplicates(self):
        if not self.has_canonical_format:  # the arrays are replaced, and old pointers dangle
            host = self._host().copy()
            host.sum_duplicates()
            self.data, self.indices, self.indptr = map(computed, (host.data, host.indices, host.indptr))
            self.nnz, self._canonical = host.nnz, True

    def get(self, stream=None):
        machine.transfer("downloads", self.data.nbytes)
        return self._host().copy()

    def conj(self, copy=True):
        machine.counts["matrix copies"] += 1
        return csr_matrix((self.data.conj(), self.indices, self.indptr), self.shape)

    def __add__(self, other):
        total = self._host() + other._host()
        machine.counts["matrix copies"] += 1
        return csr_matrix(tuple(map(computed, (total.data, total.indices, total.indptr))), self.shape)

    def __matmul__(self, other):
        self.sum_duplicates()
        return spmv(self, other.copy()) if other.ndim == 1 else spmm(self, other.copy("F"))


def _multiply(a, x, y, alpha, beta, transa):
    if not a.has_canonical_format:
        raise ValueError("expected canonical format")
    matrix = a._host().T if transa else a._host()  # any true value, "H" too, is the plain transpose
    dtype = np.result_type(a.dtype, x.dtype, *([] if y is None else [y.dtype]))
    if dtype != a.dtype:
        machine.counts["matrix copies"] += 1
    if y is None:
        y = ndarray(np.zeros((matrix.shape[0], *x.shape[1:]), dtype, order="F"))
    y = y.astype(dtype, copy=False)
    machine.launch()
    target = unit_stride(y) if y.ndim == 1 else y._a
    target[...] = alpha * (matrix @ x) + (beta * target if beta else 0) if a.nnz else 0
    return y


def spmv(a, x, y=None, alpha=1, beta=0, transa=False):
    unwrap(x)
    return _multiply(a, unit_stride(x), y, alpha, beta, transa)


def spmm(a, b, c=None, alpha=1, beta=0, transa=False, transb=False):
    if not all(part is None or unwrap(part).flags.f_contiguous for part in (b, c)):
        raise ValueError("expected F-contiguous array")
    return _multiply(a, b._a.T if transb else b._a, c, alpha, beta, transa)


class SuperLU:
    """Host factors whose triangular solves run on the device."""

    __module__ = "cupyx.scipy.sparse.linalg"

    def __init__(self, obj):
        self._factors, self._dtype = obj, obj.L.dtype
        machine.transfer("uploads", obj.nnz * 8)

    def solve(self, rhs, trans="N"):
        b = unwrap(rhs)
        return computed(self._factors.solve(b.real if self._dtype.kind == "f" else b.astype(complex), trans))


class LinearOperator:
    __module__ = "cupyx.scipy.sparse.linalg"

    def __init__(self, shape, matvec, rmatvec=None, matmat=None, dtype=None, rmatmat=None):
        self.shape, self.dtype, self._forward, self._adjoint = shape, np.dtype(dtype), matvec, rmatvec

    def matvec(self, x):
        return self._forward(ndarray(unwrap(x)))

    def rmatvec(self, x):
        if self._adjoint is None:
            raise RuntimeError("rmatvec is not defined")
        return self._adjoint(ndarray(unwrap(x)))
