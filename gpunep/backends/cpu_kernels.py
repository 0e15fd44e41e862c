"""Products of a tall matrix with a few columns, each in one pass over the tall one.

One large `gemm` first copies the tall matrix, which costs as much as the product. Where OpenBLAS has a small real
`gemm`, which does not, the matrix is taken in tiles. Elsewhere each piece of it gets a `gemv` for each column while it
is in the cache.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from threadpoolctl import threadpool_info

# A tile stays in the cache, and times a few columns it is within the 1e6 multiplications that count as small.
_BLOCK_BYTES = 1 << 20
_FEW = 4
# The columns of a tile are read side by side, and a processor prefetches only about so many streams.
_TILE_COLUMNS = 20
_PIECE_ROWS = 8192


@cache
def _has_small_gemm() -> bool:
    kernels = {str(pool.get("architecture")).lower() for pool in threadpool_info()}
    return bool(kernels & {"skylakex", "cooperlake", "sapphirerapids"})


def _slices(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]


def blocks(a: np.ndarray) -> list[slice]:
    """Of whole rows."""
    return _slices(len(a), max(1024, _BLOCK_BYTES // (a.itemsize * max(1, a.shape[1]))))


def pieces(x: np.ndarray) -> list[slice]:
    """Of so few rows that some vectors of that length stay in the cache."""
    return _slices(len(x), _PIECE_ROWS)


def _tile_rows(a: np.ndarray) -> list[slice]:
    return _slices(len(a), _BLOCK_BYTES // (a.itemsize * min(a.shape[1], _TILE_COLUMNS)))


def _takes_tiles(a: np.ndarray) -> bool:
    return a.dtype.kind == "f" and _has_small_gemm()


def _product_rows(a: np.ndarray) -> list[slice]:
    return _tile_rows(a) if _takes_tiles(a) else pieces(a)


def _tile_columns(a: np.ndarray) -> list[slice]:
    tiles = -(-a.shape[1] // _TILE_COLUMNS)
    return _slices(a.shape[1], -(-a.shape[1] // tiles))


def _is_worth_cutting(a: np.ndarray, columns: int) -> bool:
    return 1 < columns <= _FEW and a.nbytes > _BLOCK_BYTES and a.strides[0] == a.itemsize


def _rows_times(a: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    if c.shape[1] > _FEW:
        np.matmul(a, c, out=out)
    elif not _takes_tiles(a):
        for j, column in enumerate(np.ascontiguousarray(c.T)):
            np.matmul(a, column, out=out[:, j])
    else:
        first, *others = _tile_columns(a)
        total = np.matmul(c[first].T, a[:, first].T, out=out.T)
        for columns in others:
            total += c[columns].T @ a[:, columns].T


def product(a: np.ndarray, c: np.ndarray, out: np.ndarray) -> np.ndarray:
    if not _is_worth_cutting(a, c.shape[1]):
        return np.matmul(a, c, out=out)
    for rows in _product_rows(a):
        _rows_times(a[rows], c, out[rows])
    return out


def replace_last(a: np.ndarray, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    for rows in _product_rows(a):
        block = a[rows]
        both = np.empty((len(block), first.shape[1]), a.dtype, order="F")
        _rows_times(block, first, both)
        block[:, -1] = both[:, 0]
        _rows_times(both, second, out[rows])


def adjoint_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if not _is_worth_cutting(a, b.shape[1]):
        return (b.T.conj() @ a).T.conj()
    total, tiles = np.zeros((a.shape[1], b.shape[1]), a.dtype), _tile_columns(a)
    if not _has_small_gemm():
        for rows in pieces(a):
            for j in range(b.shape[1]):
                total[:, j] += b[rows, j].conj() @ a[rows]
        return total.conj()
    for rows in _tile_rows(a):
        left, right = a[rows].T.view(float), b[rows].T
        if a.dtype.kind == "c":  # read as real pairs, xᴴy has the parts x·y and x·(−iy)
            right = np.stack([right, -1j * right], axis=1).reshape(2 * len(right), -1)
            right = np.ascontiguousarray(right).view(float)
        for columns in tiles:
            total[columns] += (left[columns] @ right.T).view(a.dtype)
    return total
