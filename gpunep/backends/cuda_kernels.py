"""Products and triangular solves on the device. cuSPARSE's descriptors and analyses are kept between calls."""

from __future__ import annotations

import weakref
from typing import Any

import cupy
import cupy.cublas
import cupyx.scipy.sparse
import numpy as np
from cupy.cuda import cublas, cusparse
from cupyx.cusparse import DnMatDescriptor, DnVecDescriptor, SpMatDescriptor

from gpunep.backends import cuda_elementwise as elementwise
from gpunep.backends.base import Array

_CUDA_TYPES = {"f": cupy.cuda.runtime.CUDA_R_64F, "c": cupy.cuda.runtime.CUDA_C_64F}
_INDEX_TYPES = {4: cusparse.CUSPARSE_INDEX_32I, 8: cusparse.CUSPARSE_INDEX_64I}  # by bytes
_PLAIN, _TRANSPOSE = cusparse.CUSPARSE_OPERATION_NON_TRANSPOSE, cusparse.CUSPARSE_OPERATION_TRANSPOSE
_GEMV = {"f": cublas.dgemv, "c": cublas.zgemv}
_OPERATIONS = {"N": cublas.CUBLAS_OP_N, "H": cublas.CUBLAS_OP_C}
# Read as real numbers, these begin with one and with zero too.
_ONE_AND_ZERO = np.array([1, 0], complex)
_ONE, _ZERO = _ONE_AND_ZERO.ctypes.data, _ONE_AND_ZERO[1:].ctypes.data


def gemv_each(operation: str, a: Array, b: Array, out: Array) -> None:
    """out = a b or aᴴ b, by a `gemv` for each column. CuPy's wrapper would take longer than a short product."""
    assert a.dtype == b.dtype == out.dtype and a.flags.f_contiguous and b.flags.f_contiguous and out.flags.f_contiguous
    left = cupy.cuda.device.get_cublas_handle(), _OPERATIONS[operation], *a.shape, _ONE, a.data.ptr, len(a)
    for j in range(b.shape[1]):
        x, y = (block.data.ptr + j * len(block) * block.itemsize for block in (b, out))
        _GEMV[a.dtype.kind](*left, x, 1, _ZERO, y, 1)


def _csr(values: Array, columns: Array, starts: Array, shape: tuple[int, int]) -> Any:
    """It shares the arrays, unless it can narrow the indices."""
    matrix = cupyx.scipy.sparse.csr_matrix((values, columns, starts), shape=shape)
    matrix.has_canonical_format = True  # the check would wait for the device
    return matrix


class _Product:
    """y += alpha A x, or with Aᵀ, where a real A may meet a complex x.

    From call to call only the addresses change, and in an iteration not even those.
    """

    def __init__(self, matrix: SpMatDescriptor, transpose: bool, values: Array, x: Array, y: Array) -> None:
        self._scalars = np.ones(2, x.dtype)
        self._descriptors = A, source, target = matrix, *map(DnVecDescriptor.create, (x, y))
        self._addresses = values.data.ptr, x.data.ptr, y.data.ptr
        self._arguments = (
            _TRANSPOSE if transpose else _PLAIN, self._scalars.ctypes.data, A.desc, source.desc,
            self._scalars[1:].ctypes.data, target.desc, _CUDA_TYPES[x.dtype.kind], cusparse.CUSPARSE_MV_ALG_DEFAULT,
        )  # fmt: skip
        size = cusparse.spMV_bufferSize(cupy.cuda.device.get_cusparse_handle(), *self._arguments)
        self._workspace = cupy.empty(size, np.int8)

    def __call__(self, y: Array, alpha: complex, values: Array, x: Array) -> None:
        self._scalars[0] = alpha
        addresses = values.data.ptr, x.data.ptr, y.data.ptr
        if addresses != self._addresses:
            self._addresses = addresses
            A, source, target = self._descriptors
            cusparse.spMatSetValues(A.desc, values.data.ptr)
            cusparse.dnVecSetValues(source.desc, x.data.ptr)
            cusparse.dnVecSetValues(target.desc, y.data.ptr)
        cusparse.spMV(cupy.cuda.device.get_cusparse_handle(), *self._arguments, self._workspace.data.ptr)


class SparseKernel:
    """It keeps no copy of the values: neither a complex one, nor their moduli."""

    def __init__(self, values: Array, columns: Array, starts: Array, shape: tuple[int, int]) -> None:
        self._values = cupy.ascontiguousarray(values)
        index = np.int32 if max(len(values), *shape) < 2**31 else np.int64
        self._columns = cupy.ascontiguousarray(columns, index)
        self._starts = cupy.ascontiguousarray(starts, index)
        self._shape = shape
        self._products: dict[tuple[np.dtype, np.dtype, bool], _Product] = {}

    def diagonal(self, offset: int) -> Array:
        return _csr(self._values, self._columns, self._starts, self._shape).diagonal(offset)

    def _descriptor(self, values: Array) -> SpMatDescriptor:
        index = _INDEX_TYPES[self._columns.itemsize]
        arrays = (array.data.ptr for array in (self._starts, self._columns, values))
        types = index, index, cusparse.CUSPARSE_INDEX_BASE_ZERO, _CUDA_TYPES[values.dtype.kind]
        return SpMatDescriptor(
            cusparse.createCsr(*self._shape, len(values), *arrays, *types), None, cusparse.destroySpMat
        )

    def _add(self, y: Array, alpha: complex, values: Array, x: Array, transpose: bool) -> None:
        if values.size:
            x = cupy.ascontiguousarray(x, y.dtype)  # a descriptor has no stride
            key = values.dtype, y.dtype, transpose
            if key not in self._products:
                self._products[key] = _Product(self._descriptor(values), transpose, values, x, y)
            self._products[key](y, alpha, values, x)

    def _times(self, values: Array, x: Array, transpose: bool) -> Array:
        y = cupy.zeros(self._shape[transpose], np.promote_types(values.dtype, x.dtype))
        self._add(y, 1, values, x, transpose)
        return y

    def apply(self, x: Array) -> Array:
        return self._times(self._values, x, False)

    def apply_transpose(self, x: Array) -> Array:
        return self._times(self._values, x, True)

    def add_product(self, y: Array, alpha: complex, x: Array) -> None:
        self._add(y, alpha, self._values, x, False)

    def apply_block(self, x: Array, absolute: bool = False) -> Array:
        dtype = x.dtype if absolute else np.result_type(self._values.dtype, x.dtype)
        shape = self._shape[0], x.shape[1]
        if not (self._values.size and x.size):
            return cupy.zeros(shape, dtype)
        kernel = elementwise.block_magnitude if absolute else elementwise.block_product
        arrays = self._values, self._columns, self._starts, cupy.ascontiguousarray(x)
        return kernel(*arrays, x.shape[1], cupy.empty(shape, dtype))

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        return self._times(abs(self._values), x, transpose)


class DenseKernel:
    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def diagonal(self, offset: int) -> Array:
        return self._matrix.diagonal(offset).copy()

    @staticmethod
    def _times(a: Array, x: Array) -> Array:
        if a.dtype.kind == "f" and x.dtype.kind == "c":
            return DenseKernel._times(a, x.real) + 1j * DenseKernel._times(a, x.imag)
        y = cupy.zeros(len(a), a.dtype)
        if a.size:
            operation, stored = ("N", a) if a.flags.f_contiguous else ("T", a.T)
            cupy.cublas.gemv(operation, 1.0, stored, cupy.ascontiguousarray(x, a.dtype), 0.0, y)
        return y

    def apply(self, x: Array) -> Array:
        return self._times(self._matrix, x)

    def apply_transpose(self, x: Array) -> Array:
        return self._times(self._matrix.T, x)

    def add_product(self, y: Array, alpha: complex, x: Array) -> None:
        elementwise.add_scaled(y.dtype.type(alpha), self.apply(x), y)

    def apply_block(self, x: Array, absolute: bool = False) -> Array:
        matrix = abs(self._matrix) if absolute else self._matrix
        if matrix.dtype.kind == "f" and x.dtype.kind == "c":
            return self.apply_block(cupy.ascontiguousarray(x).view(float), absolute).view(complex)
        y = cupy.zeros((len(matrix), x.shape[1]), matrix.dtype)
        if matrix.size and x.size:
            cupy.cublas.gemm("N", "N", matrix, cupy.ascontiguousarray(x, matrix.dtype), out=y)
        return y

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        moduli = abs(self._matrix)
        return self._times(moduli.T if transpose else moduli, x)


class _Triangle:
    """Solves with one triangular host matrix, between two buffers that its analysis is tied to."""

    def __init__(self, triangle: Any, lower: bool) -> None:
        rows = triangle.tocsr()
        rows.sum_duplicates()
        self._matrix = _csr(*map(cupy.asarray, (rows.data, rows.indices, rows.indptr)), rows.shape)  # type: ignore[call-arg]
        self._b, self._x = (cupy.zeros((rows.shape[0], 1), rows.dtype, order="F") for _ in range(2))
        self._descriptors = SpMatDescriptor.create(self._matrix), *map(DnMatDescriptor.create, (self._b, self._x))
        fill = cusparse.CUSPARSE_FILL_MODE_LOWER if lower else cusparse.CUSPARSE_FILL_MODE_UPPER
        self._descriptors[0].set_attribute(cusparse.CUSPARSE_SPMAT_FILL_MODE, fill)
        self._descriptors[0].set_attribute(cusparse.CUSPARSE_SPMAT_DIAG_TYPE, cusparse.CUSPARSE_DIAG_TYPE_NON_UNIT)
        self._one, analysis = np.ones(1, rows.dtype), cusparse.spSM_createDescr()
        weakref.finalize(self, cusparse.spSM_destroyDescr, analysis)
        self._arguments = (
            _PLAIN, _PLAIN, self._one.ctypes.data, *(descriptor.desc for descriptor in self._descriptors),
            _CUDA_TYPES[rows.dtype.kind], cusparse.CUSPARSE_SPSM_ALG_DEFAULT, analysis,
        )  # fmt: skip
        handle = cupy.cuda.device.get_cusparse_handle()
        self._workspace = cupy.empty(cusparse.spSM_bufferSize(handle, *self._arguments), np.int8)
        cusparse.spSM_analysis(handle, *self._arguments, self._workspace.data.ptr)

    def solve(self, b: Array) -> Array:
        """The result is overwritten by the next call."""
        self._b[:, 0], self._x[...] = b, 0  # cuSPARSE needs the solution to start as zero
        cusparse.spSM_solve(cupy.cuda.device.get_cusparse_handle(), *self._arguments, self._workspace.data.ptr)
        return self._x[:, 0]


class TriangularFactors:
    """SciPy's SuperLU object on the device: A[argsort(perm_r)][:, argsort(perm_c)] = L U."""

    def __init__(self, factors: Any) -> None:
        self._factors = factors
        self._stages: dict[str, tuple[Array, _Triangle, _Triangle, Array]] = {}

    def solve(self, b: Array, trans: str = "N") -> Array:
        if trans not in self._stages:
            lu = self._factors
            first, lower, upper, last = (
                (lu.perm_r, lu.L, lu.U, lu.perm_c)
                if trans == "N"
                else (lu.perm_c, lu.U.conj().T, lu.L.conj().T, lu.perm_r)
            )
            self._stages[trans] = (
                cupy.asarray(np.argsort(first)),
                _Triangle(lower, True),
                _Triangle(upper, False),
                cupy.asarray(last),
            )
        before, forward, backward, after = self._stages[trans]
        return backward.solve(forward.solve(b[before]))[after]
