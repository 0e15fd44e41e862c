"""Stand-ins for CuPy's array functions and its cuBLAS and cuSOLVER calls."""

import warnings

import numpy as np
import scipy.linalg

from tests.device_sim.array import computed, ndarray, unwrap
from tests.device_sim.sparse import unit_stride
from tests.device_sim.state import machine

CUSOLVER_HANDLE = 0xC501


class OutOfMemoryError(MemoryError):
    pass


def _filled(shape, dtype, order, value):
    if np.prod(shape) * np.dtype(dtype).itemsize > machine.largest_allocation:
        raise OutOfMemoryError(f"Out of memory allocating an array of shape {shape}")
    return ndarray(np.full(shape, value, dtype, order))


def empty(shape, dtype=float, order="C"):
    """Filled with NaN, so that reading it shows."""
    return _filled(shape, dtype, order, np.nan if np.dtype(dtype).kind in "fc" else -1)


def zeros(shape, dtype=float, order="C"):
    machine.launch()
    return _filled(shape, dtype, order, 0)


def ones(shape, dtype=float, order="C"):
    machine.launch()
    return _filled(shape, dtype, order, 1)


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return a.astype(dtype or a.dtype, copy=False)
    content = np.array(a, dtype, order=order or "K")
    machine.transfer("uploads", content.nbytes)
    return ndarray(content)


def _in_order(order):
    def function(a, dtype=None):
        content = np.asarray(unwrap(a), dtype, order)
        if content is not a._a:
            machine.launch()
        return ndarray(content)

    return function


def _elementwise(function):
    def kernel(*arguments):
        with np.errstate(all="ignore"):
            return computed(function(*map(unwrap, arguments)))

    return kernel


ARRAY_FUNCTIONS = {
    "ndarray": ndarray, "empty": empty, "zeros": zeros, "ones": ones, "asarray": asarray,
    "ascontiguousarray": _in_order("C"), "asfortranarray": _in_order("F"),
    "concatenate": lambda tup: computed(np.concatenate([unwrap(part) for part in tup])),
    **{name: _elementwise(getattr(np, name)) for name in ("where", "sqrt", "rint", "log2", "sign")},
}  # fmt: skip


def _operand(operation, matrix):
    content = unwrap(matrix)
    if not len(content):
        raise RuntimeError("CUBLAS_STATUS_INVALID_VALUE: the leading dimension is zero")
    if not content.flags.f_contiguous and (operation == "H" or not content.flags.c_contiguous):
        machine.counts["matrix copies"] += 1
    return {"N": content, "T": content.T, "H": content.conj().T}[operation]


def gemv(transa, alpha, a, x, beta, y):
    assert unwrap(a).dtype == unwrap(x).dtype == unwrap(y).dtype and a.ndim == 2 and x.ndim == y.ndim == 1
    machine.launch()
    target = unit_stride(y)
    target[:] = alpha * (_operand(transa, a) @ unit_stride(x)) + (beta * target if beta else 0)


def gemm(transa, transb, a, b, out=None, alpha=1.0, beta=0.0):
    assert unwrap(a).dtype == unwrap(b).dtype and a.ndim == b.ndim == 2
    machine.launch()
    product = alpha * (_operand(transa, a) @ _operand(transb, b))
    if out is None:
        return ndarray(np.asfortranarray(product))
    assert out.shape == product.shape and out.dtype == a.dtype
    out._a[...] = product + (beta * out._a if beta else 0)
    return out


def lu_factor(a, overwrite_a=False, check_finite=True):
    machine.launch()
    machine.synchronize()
    factors, pivots, info = scipy.linalg.get_lapack_funcs("getrf", dtype=a.dtype)(unwrap(a))
    if info > 0:
        warnings.warn(f"Diagonal number {info} is exactly zero. Singular matrix.", RuntimeWarning, stacklevel=2)
    return ndarray(factors), ndarray(pivots.astype(np.intc))


def lu_solve(lu_and_piv, b, trans=0, overwrite_b=False, check_finite=True):
    factors, pivots = map(unwrap, lu_and_piv)
    machine.synchronize()
    return computed(
        scipy.linalg.lu_solve((factors, pivots), unwrap(b).real if factors.dtype.kind == "f" else unwrap(b), trans)
    )


def getrs(dtype):
    def function(handle, trans, n, nrhs, A, lda, devIpiv, B, ldb, devInfo):
        pivots = machine.memory(devIpiv, np.intc, n)
        assert handle == CUSOLVER_HANDLE and lda == ldb == n and nrhs == 1 and pivots.min() >= 1
        factors, b = machine.memory(A, dtype, n * n).reshape((n, n), order="F"), machine.memory(B, dtype, n)
        machine.launch()
        b[:] = scipy.linalg.lu_solve((factors, pivots - 1), b, int(trans), check_finite=False)
        machine.memory(devInfo, np.int32, 1)[:] = 0

    return function
