"""Files that hold named arrays: MATLAB's and NumPy's."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
from numpy.lib import format as npy

from gpunep.errors import ArgumentError, BackendError, suggestion
from gpunep.io.limits import check_size


def _pick(names: Sequence[str], name: str | None) -> str:
    if name is None and len(names) != 1:
        listed = (
            f"several variables ({', '.join(names)}); name one, as in 'file:{names[0]}'" if names else "no variables"
        )
        raise ArgumentError(f"it holds {listed}")
    if name is not None and name not in names:
        same = [other for other in names if other.lower() == name.lower()]
        raise ArgumentError(
            f"it has no variable {name!r}; {suggestion(name, names) if not same else f'did you mean {same[0]!r}?'}"
        )
    return name or names[0]


def read_matlab(file: IO[bytes], name: str | None) -> Any:
    name = _pick([entry[0] for entry in scipy.io.whosmat(file)], name)
    file.seek(0)
    return scipy.io.loadmat(file, variable_names=[name])[name]


def _numbers(dataset: Any) -> np.ndarray:
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def read_matlab_hdf5(file: IO[bytes], name: str | None) -> Any:
    try:
        import h5py
    except ImportError as error:
        raise BackendError("MATLAB v7.3 files need h5py; install gpunep[hdf5], or save with -v7") from error
    with h5py.File(file, "r") as store:
        name = _pick([key for key in store if not key.startswith("#")], name)
        item = store[name]
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            values, rows = (_numbers(item["data"]), item["ir"][()]) if "data" in item else (np.zeros(0), np.zeros(0))
            check_size(*shape, len(values))
            return scipy.sparse.csc_array((values, rows.astype(np.int64), item["jc"][()].astype(np.int64)), shape)
        if not isinstance(item, h5py.Dataset) or item.attrs.get("MATLAB_class") in (b"char", b"cell"):
            raise ArgumentError(f"its variable {name!r} is not a matrix of numbers")
        return _numbers(item).T  # MATLAB stores by columns


def read_npy(file: IO[bytes], size: int) -> np.ndarray:
    version = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ArgumentError(
            "it holds pickled objects, which are never loaded; save sparse matrices with scipy.sparse.save_npz"
        )
    if math.prod(shape) * dtype.itemsize > size:
        raise ArgumentError(
            f"its header promises {math.prod(shape)} entries, but it has only {size} bytes; it is truncated"
        )
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npz(file: IO[bytes], name: str | None) -> Any:
    with zipfile.ZipFile(file) as archive:
        names = [Path(member).stem for member in archive.namelist()]

        def array(key: str) -> np.ndarray:
            with archive.open(f"{key}.npy") as member:
                return read_npy(member, archive.getinfo(f"{key}.npy").file_size)

        if not {"format", "shape", "data"} <= set(names):
            return array(_pick(names, name))
        if name is not None:
            raise ArgumentError(f"it holds one sparse matrix, which has no name such as {name!r}")
        rows, columns = array("shape").tolist()
        check_size(rows, columns, array("data").size)
    file.seek(0)
    return scipy.sparse.load_npz(file)
