"""The routines of cuBLAS, cuSOLVER and cuSPARSE that gpunep reaches, on raw pointers whose bounds are checked.

Sparse descriptors are made by the real cuSPARSE, which needs no device for that, and are read back from it.
"""

import ctypes
import functools

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

from tests.device_sim.state import machine

_SCALARS, _INDICES = {1: float, 5: complex}, {2: np.int32, 3: np.int64}  # by CUDA's enumerations
_WORKSPACE = 64  # bytes that every routine asks for


def _scalar(address, dtype):
    return np.frombuffer(ctypes.string_at(address, np.dtype(dtype).itemsize), dtype)[0]


def _matrix(address, dtype, rows, columns, ld):
    assert rows > 0 and columns > 0 and ld >= rows, f"a {rows} × {columns} matrix with leading dimension {ld}"
    flat = machine.memory(address, dtype, ld * (columns - 1) + rows)
    return np.lib.stride_tricks.as_strided(flat, (rows, columns), (flat.itemsize, ld * flat.itemsize))


def _operated(operation, matrix):
    return matrix if not operation else matrix.T if operation == 1 else matrix.conj().T


def _operand(operation, address, dtype, rows, columns, ld):
    """op(A), which has this shape."""
    return _operated(operation, _matrix(address, dtype, *((columns, rows) if operation else (rows, columns)), ld))


def _update(out, alpha, left, right, beta):
    inputs = [right] if sp.issparse(left) else [left, right]
    assert not any(np.may_share_memory(out, given) for given in inputs), "the output overlaps an input"
    product = _scalar(alpha, out.dtype) * (left @ right)
    out[...] = product + _scalar(beta, out.dtype) * out if _scalar(beta, out.dtype) else product


def gemv(dtype, operation, m, n, alpha, a, lda, x, x_step, beta, y, y_step):
    assert x_step == y_step == 1
    A = _operated(operation, _matrix(a, dtype, m, n, lda))
    _update(machine.memory(y, dtype, A.shape[0]), alpha, A, machine.memory(x, dtype, A.shape[1]), beta)


def gemm(dtype, on_a, on_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    A, B = _operand(on_a, a, dtype, m, k, lda), _operand(on_b, b, dtype, k, n, ldb)
    _update(_matrix(c, dtype, m, n, ldc), alpha, A, B, beta)


def geam(dtype, on_a, on_b, m, n, alpha, a, lda, beta, b, ldb, c, ldc):
    """CuPy changes the order of a matrix with it."""
    assert not _scalar(beta, dtype)
    _matrix(c, dtype, m, n, ldc)[...] = _scalar(alpha, dtype) * _operand(on_a, a, dtype, m, n, lda)


def getrf(dtype, m, n, a, lda, workspace, pivots, status):
    A = _matrix(a, dtype, m, n, lda)
    A[...], rows, machine.memory(status, np.intc, 1)[:] = scipy.linalg.get_lapack_funcs("getrf", dtype=dtype)(A)
    machine.memory(pivots, np.intc, n)[:] = rows + 1


def getrs(dtype, operation, n, columns, a, lda, pivots, b, ldb, status):
    rows, B = machine.memory(pivots, np.intc, n) - 1, _matrix(b, dtype, n, columns, ldb)
    assert rows.min() >= 0 and rows.max() < n, "pivots count from one"
    B[...] = scipy.linalg.lu_solve((_matrix(a, dtype, n, n, lda), rows), B, operation, check_finite=False)


def gtsv2(dtype, n, columns, below, diagonal, above, b, ldb, workspace):
    """It reports nothing of a singular matrix."""
    dl, d, du = (machine.memory(address, dtype, n) for address in (below, diagonal, above))
    assert n >= 3 and dl[0] == 0 and du[-1] == 0 and len(machine.memory(workspace, np.int8, _WORKSPACE))
    B = _matrix(b, dtype, n, columns, ldb)
    *_, solution, status = scipy.linalg.get_lapack_funcs("gtsv", dtype=dtype)(dl[1:], d, du[:-1], B)
    B[...] = np.nan if status else solution


class Sparse:
    """cuSPARSE's generic interface."""

    def __init__(self, cusparse):
        self.cusparse, self.analysed, self.attributes = cusparse, {}, {}

    def csr(self, descriptor):
        A = self.cusparse.csrGet(descriptor)
        offsets = machine.memory(A.rowOffsets, _INDICES[A.rowOffsetType], A.rows + 1)
        columns = machine.memory(A.colIdx, _INDICES[A.colIdxType], A.nnz)
        assert offsets[0] == 0 and offsets[-1] == A.nnz > 0 and 0 <= columns.min() <= columns.max() < A.cols
        return sp.csr_array(
            (machine.memory(A.values, _SCALARS[A.valueType], A.nnz), columns, offsets), (A.rows, A.cols)
        )

    def vector(self, descriptor, kind):
        x = self.cusparse.dnVecGet(descriptor)
        assert x.valueType == kind
        return machine.memory(x.values, _SCALARS[kind], x.size)

    def block(self, descriptor, kind):
        X = self.cusparse.dnMatGet(descriptor)
        assert X.valueType == kind
        return _matrix(X.values, _SCALARS[kind], X.rows, X.cols, X.ld)

    def spMV(self, operation, alpha, a, x, beta, y, kind, algorithm, workspace):
        machine.counts["transposed products"] += bool(operation)
        A = _operated(operation, self.csr(a))
        assert A.dtype in (float, _SCALARS[kind]) and len(machine.memory(workspace, np.int8, _WORKSPACE))
        _update(self.vector(y, kind), alpha, A, self.vector(x, kind), beta)

    def spSM_analysis(self, on_a, on_b, alpha, a, b, c, kind, algorithm, analysis, workspace):
        machine.counts["triangular analyses"] += 1
        self.analysed[analysis] = (on_a, a, b, c), workspace

    def spSM_solve(self, on_a, on_b, alpha, a, b, c, kind, algorithm, analysis, workspace=0):
        operands, workspace = self.analysed[analysis]
        assert operands == (on_a, a, b, c) and len(machine.memory(workspace, np.int8, _WORKSPACE))
        lower = self.attributes[a, self.cusparse.CUSPARSE_SPMAT_FILL_MODE] == self.cusparse.CUSPARSE_FILL_MODE_LOWER
        A = _operated(on_a, (sp.tril if lower else sp.triu)(self.csr(a))).tocsr()
        B = _scalar(alpha, A.dtype) * _operated(on_b, self.block(b, kind))
        self.block(c, kind)[...] = scipy.sparse.linalg.spsolve_triangular(A, B, lower=lower != bool(on_a))


def _routine(function):
    """A handle is the number of its device, plus one."""

    @machine.timed
    def run(handle, *arguments):
        assert handle == machine.current_device + 1, "the handle is another device's"
        machine.launch()
        machine.counts[getattr(function, "func", function).__name__] += 1
        with np.errstate(all="ignore"):
            function(*arguments)

    return run


def _after(module, name, note):
    real = getattr(module, name)

    def call(*arguments):
        note(*arguments)
        return real(*arguments)

    setattr(module, name, call)


def replace():
    from cupy_backends.cuda.libs import cublas, cusolver, cusparse

    for module, functions in ((cublas, (gemv, gemm, geam)), (cusolver, (getrf, getrs)), (cusparse, (gtsv2,))):
        module.create, module.destroy = lambda: machine.current_device + 1, lambda handle: None
        for function in functions:
            for letter, dtype in (("d", float), ("z", complex)):
                assert hasattr(module, letter + function.__name__)
                setattr(module, letter + function.__name__, _routine(functools.partial(function, dtype)))
    cusolver.dgetrf_bufferSize = cusolver.zgetrf_bufferSize = lambda handle, m, n, a, lda: _WORKSPACE
    cusparse.dgtsv2_bufferSizeExt = cusparse.zgtsv2_bufferSizeExt = lambda h, m, n, dl, d, du, b, ldb: _WORKSPACE
    cusparse.spMV_bufferSize = lambda handle, operation, alpha, a, x, beta, y, kind, algorithm: _WORKSPACE
    cusparse.spSM_bufferSize = lambda handle, on_a, on_b, alpha, a, b, c, kind, algorithm, analysis: _WORKSPACE
    cusparse.getVersion = lambda handle: cusparse.get_build_version()
    cublas.getPointerMode, cublas.setPointerMode = lambda handle: 0, lambda handle, mode: None
    sparse = Sparse(cusparse)
    for name in ("spMV", "spSM_analysis", "spSM_solve"):
        setattr(cusparse, name, _routine(getattr(sparse, name)))
    for name in ("createCsr", "createDnVec", "createDnMat"):
        _after(cusparse, name, lambda *arguments: machine.counts.update(["descriptors"]))
    _after(cusparse, "spMatSetAttribute", lambda a, attribute, value: sparse.attributes.update({(a, attribute): value}))
