"""PETSc's binary matrices. The file does not say how wide its integers and scalars are; its length does."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.errors import ArgumentError
from gpunep.io.limits import check_size

_MATRIX, _VECTOR, _DENSE = 1211216, 1211214, -1
_LARGEST_BLOCK = 6


def _integer_type(data: bytes) -> np.dtype | None:
    for width in (4, 8):
        if len(data) >= width and int.from_bytes(data[:width], "big") in (_MATRIX, _VECTOR):
            return np.dtype(f">i{width}")
    return None


def is_petsc(data: bytes) -> bool:
    return _integer_type(data) is not None


def _scalar_type(data: bytes, start: int, count: int) -> np.dtype:
    """Real or complex double, by where the file, or its next object, begins. Single precision is rare."""
    for scalar in (np.dtype(">c16"), np.dtype(">f8")):
        if len(data) == start + count * scalar.itemsize:
            return scalar if count else np.dtype(">f8")
    for scalar in (np.dtype(">f8"), np.dtype(">c16")):
        if is_petsc(data[start + count * scalar.itemsize :][:8]):
            raise ArgumentError("it holds several objects; save each matrix to a file of its own")
    hint = " (single precision is not supported)" * (len(data) == start + 4 * count)
    raise ArgumentError(
        f"its {count} values should take {8 * count} or {16 * count} bytes, not {len(data) - start}; "
        f"it is truncated or damaged{hint}"
    )


def _looks_like_complex_single(data: bytes, start: int, count: int) -> bool:
    """The low half of a double is zero or noise. Here it reads as a plausible single too often for that."""
    bits = np.unique(np.frombuffer(data, ">u4", 2 * min(count, 10_000), start)[1::2]).astype(np.uint32)
    bits = bits[bits << 1 != 0]
    exponents = (bits >> 23).astype(int) % 256 - 127
    chances = np.where(bits % 256 == 0, 0.2 / 256, 0.2)
    return bool((np.abs(exponents) < 27).all() and np.log10(chances).sum() < -3) and not (bits << 3 == 0).all()


def _is_one_triangle(rows: np.ndarray, columns: np.ndarray, size: int) -> bool:
    """SBAIJ keeps the upper triangle of blocks."""
    return any(
        size % block == 0 and (columns // block >= rows // block).all() and (columns // block > rows // block).any()
        for block in (range(1, _LARGEST_BLOCK + 1) if (rows - columns).max(initial=0) < _LARGEST_BLOCK else ())
        if size > 2 * block
    )


def read_petsc(data: bytes) -> Any:
    integer = _integer_type(data)
    if integer is None:
        raise ArgumentError("it does not start as a PETSc binary matrix does")
    if len(data) < 4 * integer.itemsize:
        raise ArgumentError("it is truncated within its header")
    kind, m, n, count = np.frombuffer(data, integer, 4).tolist()
    if kind == _VECTOR:
        raise ArgumentError("it holds a PETSc vector, not a matrix")
    dense = count == _DENSE
    count = m * n if dense else count
    check_size(m, n, count)
    start = integer.itemsize * (4 if dense else 4 + m + count)
    if start + count > len(data):
        raise ArgumentError(f"its header promises {count} entries, but it has only {len(data)} bytes; it is truncated")
    scalar = _scalar_type(data, start, count)
    values = np.frombuffer(data, scalar, count, start).astype(scalar.newbyteorder("="))
    if scalar.kind == "f" and _looks_like_complex_single(data, start, count):
        warnings.warn(
            "a PETSc file is read as real double precision, but looks like complex single precision, "
            "which the format does not mark; if it is that, write it from a double-precision PETSc",
            stacklevel=4,
        )
    if dense:
        return values.reshape(m, n)
    lengths, columns = np.split(np.frombuffer(data, integer, m + count, 4 * integer.itemsize).astype(np.int64), [m])
    if (lengths < 0).any() or (lengths > count).any() or lengths.sum() != count:
        raise ArgumentError(f"its row lengths do not add up to its {count} entries; it is damaged")
    if count and not 0 <= columns.min() <= columns.max() < n:
        raise ArgumentError(f"it has column numbers outside 0 to {n - 1}; it is damaged")
    if m == n and _is_one_triangle(np.repeat(np.arange(m), lengths), columns, n):
        warnings.warn(
            "a PETSc file holds only an upper triangle, and is read as that; if it was written from a symmetric "
            "SBAIJ matrix, which the format does not mark, convert that to AIJ and write it again",
            stacklevel=4,
        )
    return scipy.sparse.csr_array((values, columns, np.r_[0, np.cumsum(lengths)]), (m, n))
