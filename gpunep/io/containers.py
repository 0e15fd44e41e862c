"""Files that hold named arrays: MATLAB's and NumPy's."""

from __future__ import annotations

import math
import re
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

_STEP = r"\.\w+|\{[\d, ]+\}|\([\d, ]+\)"
VARIABLE = re.compile(rf"[^\W\d]\w*(?:{_STEP})*")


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


def _steps(name: str | None) -> tuple[str | None, list[str]]:
    """The variable, and the ways from it to a member: ".K", "{2}", "(1,2)"."""
    if name is None or not VARIABLE.fullmatch(name):
        return name, []
    steps = re.findall(_STEP, name)
    return name[: len(name) - len("".join(steps))], steps


def _element(array: np.ndarray, step: str, name: str) -> Any:
    """MATLAB counts from one, and down the columns."""
    index = [int(number) - 1 for number in re.findall(r"\d+", step)]
    array = array.ravel("F") if len(index) == 1 else array
    if len(index) != array.ndim or not all(0 <= i < size for i, size in zip(index, array.shape, strict=True)):
        raise ArgumentError(f"{name} has no element {step}: it has {array.size}, counted from 1")
    return array[tuple(index)]


def _not_a_matrix(name: str, fields: Sequence[str] | None) -> ArgumentError:
    kind, member = ("a cell", "{1}") if fields is None else (f"a struct of {', '.join(fields)}", f".{[*fields, ''][0]}")
    return ArgumentError(f"{name} is {kind}, not a matrix of numbers; name a member, as in 'file:{name}{member}'")


def read_matlab(file: IO[bytes], name: str | None) -> Any:
    name, steps = _steps(name)
    name = _pick([entry[0] for entry in scipy.io.whosmat(file)], name)
    file.seek(0)
    item = scipy.io.loadmat(file, variable_names=[name])[name]
    for step in steps:
        fields = item.dtype.names
        if step[0] == "." and fields and item.size == 1:
            item = np.ravel(item)[0][_pick(fields, step[1:])]
        elif step[0] != "." and (fields or item.dtype.hasobject):
            item = _element(item, step, name)
        else:
            hint = f"; name an element, as in {name}(1){step}" * bool(fields)
            raise ArgumentError(f"{name} has no member {step}{hint}")
        name += step
    if item.dtype.hasobject:
        raise _not_a_matrix(name, item.dtype.names)
    return item


def _numbers(dataset: Any) -> np.ndarray:
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def read_matlab_hdf5(file: IO[bytes], name: str | None) -> Any:
    try:
        import h5py
    except ImportError as error:
        raise BackendError("MATLAB v7.3 files need h5py; install gpunep[hdf5], or save with -v7") from error
    with h5py.File(file, "r") as store:
        name, steps = _steps(name)
        name = _pick([key for key in store if not key.startswith("#")], name)
        item, waiting = store[name], ""
        for step in steps:
            is_struct = isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs
            if is_struct and step[0] == "(":  # a struct array keeps its elements within each field
                waiting = step
            elif is_struct and step[0] == ".":
                item = item[_pick(list(item), step[1:])]
                if waiting and getattr(item, "dtype", None) == h5py.ref_dtype and "MATLAB_class" not in item.attrs:
                    item = store[_element(item[()].T, waiting, name)]
                elif waiting:
                    _element(np.zeros((1, 1)), waiting, name)
                waiting = ""
            elif step[0] != "." and getattr(item, "dtype", None) == h5py.ref_dtype:
                item = store[_element(item[()].T, step, name)]
            else:
                raise ArgumentError(f"{name} has no member {step}")
            name += step
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            values, rows = (_numbers(item["data"]), item["ir"][()]) if "data" in item else (np.zeros(0), np.zeros(0))
            check_size(*shape, len(values))
            return scipy.sparse.csc_array((values, rows.astype(np.int64), item["jc"][()].astype(np.int64)), shape)
        if isinstance(item, h5py.Group) or item.dtype == h5py.ref_dtype:
            raise _not_a_matrix(name, list(item) if isinstance(item, h5py.Group) else None)
        if item.attrs.get("MATLAB_class") in (b"char", b"cell"):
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
