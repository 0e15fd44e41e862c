"""A result in the formats of other programs. These files are for them, and `load_result` does not read them."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from importlib.util import find_spec
from typing import IO, Any

import numpy as np
import scipy.io

from gpunep.errors import ArgumentError, BackendError
from gpunep.results.result import Result, space_of
from gpunep.results.storage import places_data, streamed
from gpunep.storage.files import as_path, replacing
from gpunep.storage.text import to_json

FORMAT_VERSION = 1
_PER_PAIR = ("backward_errors", "error_estimates", "near_boundary", "defective")
# MATLAB's version 5 holds no larger variable, in bytes.
LARGEST_IN_MAT = 2**31 - 2**10
# HDF5 stores the vectors in pieces of so many rows, so that one can be written or read without the others.
_CHUNK_ROWS = 2**16


def _write_csv(file: IO[bytes], content: dict[str, Any], result: Result, pieces: Iterator[np.ndarray]) -> None:
    text = io.StringIO()
    values = content["eigenvalues"]
    columns = [values.real.tolist(), values.imag.tolist(), *(content[name].tolist() for name in _PER_PAIR)]
    heading = ["real", "imag", "backward_error", "error_estimate", "near_boundary", "defective"]
    csv.writer(text, lineterminator="\n").writerows([heading, *zip(*columns, strict=True)])
    file.write(text.getvalue().encode())


def _fill(block: Any, result: Result, pieces: Iterator[np.ndarray]) -> Any:
    for j in range(len(result)):
        for _, start, stop in space_of(result).layout.blocks():
            block[start:stop, j] = next(pieces)
    return block


def _write_mat(file: IO[bytes], content: dict[str, Any], result: Result, pieces: Iterator[np.ndarray]) -> None:
    shape = space_of(result).size, len(result)
    blocks = {name: np.empty(shape, block.dtype, order="F") for name, block in result._blocks().items()}
    vectors = {name: _fill(block, result, pieces) for name, block in blocks.items()}
    scipy.io.savemat(file, content | vectors, oned_as="column")


def _write_hdf5(file: IO[bytes], content: dict[str, Any], result: Result, pieces: Iterator[np.ndarray]) -> None:
    import h5py

    shape = space_of(result).size, len(result)
    chunks = (min(shape[0], _CHUNK_ROWS), 1) if len(result) else None
    # HDF5 reads what it has written, so it opens the file itself.
    # Nobody else knows the temporary file, and locks fail on some file systems of clusters.
    with h5py.File(file.name, "w", locking=False) as store:
        for name, value in content.items():
            store[name] = value
        for name, block in result._blocks().items():
            _fill(store.create_dataset(name, shape, block.dtype, chunks=chunks), result, pieces)


_WRITERS = {".csv": _write_csv, ".mat": _write_mat, ".h5": _write_hdf5, ".hdf5": _write_hdf5, ".hdf": _write_hdf5}


def check_writer(path: Any) -> None:
    if _WRITERS.get(as_path(path).suffix.lower()) is _write_hdf5 and not find_spec("h5py"):
        raise BackendError(f"writing {path} needs h5py; install gpunep[hdf5]")


def write_result(result: Result, path: Any) -> None:
    """As the ending says: MAT, HDF5, CSV for the table alone, and otherwise as `Result.save` does. It is collective."""
    space = space_of(result)
    writer = _WRITERS.get(as_path(path).suffix.lower())
    if writer is None:
        return result.save(path)
    if writer is _write_mat and result.eigenvectors.dtype.itemsize * space.size * len(result) > LARGEST_IN_MAT:
        result.save(instead := as_path(path).with_suffix(".mat.npz"))
        raise ArgumentError(f"the eigenvectors are too large for a MAT file, and are in {instead}; use .h5 for MATLAB")
    content = {name: getattr(result, name) for name in ("eigenvalues", *_PER_PAIR, "converged", "reason")}
    content |= {"complete": np.nan if result.complete is None else float(result.complete)}
    content |= {"status": result.status.value, "unsearched": to_json(places_data(result))}
    content |= {"format_version": FORMAT_VERSION}
    with streamed([result], space) as pieces:
        if space.comm.rank == 0:
            with replacing(path) as file:
                writer(file, content, result, pieces)
