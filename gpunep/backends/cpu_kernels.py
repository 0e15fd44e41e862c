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
# Processors with the small `gemm` have a megabyte of cache or more for each core. Shorter columns are read slowly.
_CACHED_BYTES, _LEAST_ROWS = 600 << 10, 512
# Inner products write nothing, so their pieces can be small enough for the nearer cache.
_INNER_PIECE_ROWS = 2048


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
        np.matmul(np.ascontiguousarray(c.T)[:, None], a.T, out=out.T[:, None])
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


def replace_last(a: np.ndarray, last: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    """A `gemv` reads memory fastest, so it brings each piece into the cache for the products that follow."""
    small = _takes_tiles(a)
    vectors = np.ascontiguousarray(last.T)[:, None]
    for rows in _slices(len(a), max(_LEAST_ROWS, _CACHED_BYTES // (a.itemsize * a.shape[1]))) if small else pieces(a):
        block = a[rows]
        block.T[-len(vectors) :] = np.matmul(vectors, block.T)[:, 0]
        if small:
            np.matmul(c.T, block.T, out=out[rows].T)
        else:
            _rows_times(block, c, out[rows])


def _adjoint_product_by_pieces(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """One call of `matmul` loops over the pieces, and within each over the columns of b."""
    b = b.conj() if b.dtype.kind == "c" else b
    count = -(-len(a) // _INNER_PIECE_ROWS)
    rows, rest = divmod(len(a), count)
    left, right = (x[rest:].T.reshape(x.shape[1], count, rows).transpose(1, 0, 2) for x in (a, b))
    products = np.empty((count, b.shape[1], a.shape[1], 1), a.dtype)
    np.matmul(left[:, None], right[..., None], out=products)
    return (products.sum(axis=0)[..., 0].T + a[:rest].T @ b[:rest]).conj()


def adjoint_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if not _is_worth_cutting(a, b.shape[1]):
        return (b.T.conj() @ a).T.conj()
    if not _has_small_gemm():
        return _adjoint_product_by_pieces(a, b)
    total = np.zeros((a.shape[1], b.shape[1]), a.dtype)
    tiles = _tile_columns(a)
    for rows in _tile_rows(a):
        left, right = a[rows].T.view(float), b[rows].T
        if a.dtype.kind == "c":  # read as real pairs, xᴴy has the parts x·y and x·(−iy)
            right = np.stack([right, -1j * right], axis=1).reshape(2 * len(right), -1)
            right = np.ascontiguousarray(right).view(float)
        for columns in tiles:
            total[columns] += (left[columns] @ right.T).view(a.dtype)
    return total


def add_scaled(y: np.ndarray, alpha: complex, x: np.ndarray, weights: np.ndarray | complex = 1.0) -> None:
    """In pieces, so that the temporaries stay in the cache."""
    if y.ndim > 1:  # a block is small
        y += alpha * weights * x
    elif isinstance(weights, np.ndarray):
        for rows in pieces(y):
            y[rows] += (weights[rows] if alpha == 1 else alpha * weights[rows]) * x[rows]
    elif alpha * weights == 1:
        y += x
    else:
        for rows in pieces(y):
            y[rows] += alpha * weights * x[rows]
