"""The parameters of a sweep as JSON data, in which every container says what it is. See docs/formats.md."""

from __future__ import annotations

import ast
import datetime
import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

# The types of NumPy whose values are no plain numbers or strings of Python: times, bytes and extended precision.
_NOT_PLAIN = "mMSVgG"
# What the reprs call that stand for such values in older files.
_CONSTRUCTORS: dict[str, Any] = {
    "datetime.timedelta": datetime.timedelta,
    "datetime.date": datetime.date,
    "datetime.datetime": datetime.datetime,
    "np.longdouble": np.longdouble,
    "np.clongdouble": np.clongdouble,
}


def _plain_array(array: np.ndarray) -> dict[str, Any]:
    if array.dtype.names is not None:
        return {"fields": [[name, _plain_array(array[name])] for name in array.dtype.names], "shape": array.shape}
    described = {"shape": array.shape, "dtype": "T" if array.dtype.kind == "T" else array.dtype.str}
    if array.dtype.char in "gG":  # whose bytes differ between processors
        return {"digits": [[str(part) for part in (x.real, x.imag)] for x in array.ravel()]} | described
    if array.dtype.char in _NOT_PLAIN:
        return {"bytes": array.tobytes().hex()} | described
    return {"array": list(map(plain, array.ravel().tolist()))} | described


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        kind = {"class": type(value).__name__} if isinstance(value, np.matrix | np.recarray) else {}
        return _plain_array(np.asarray(value)) | kind
    if isinstance(value, np.generic) and value.dtype.char in _NOT_PLAIN:
        return _plain_array(np.asarray(value)) | {"class": "scalar"}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": list(map(plain, value))}
    if isinstance(value, dict):
        return {"dict": [[plain(key), plain(entry)] for key, entry in value.items()]}
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, int | float | complex | str):
        return value
    warnings.warn(f"a parameter of type {type(value).__name__} is saved as its repr", stacklevel=1)
    return repr(value)


def _from_repr(entry: Any) -> Any:
    """Nothing is evaluated but literals, and the known constructors of them."""
    if not isinstance(entry, str):
        return entry
    with suppress(SyntaxError, ValueError, KeyError, TypeError):
        node = ast.parse(entry, mode="eval").body
        if not isinstance(node, ast.Call):
            return ast.literal_eval(node)
        keywords = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in node.keywords}
        return _CONSTRUCTORS[ast.unparse(node.func)](*map(ast.literal_eval, node.args), **keywords)
    return entry


def _from_entries(entries: list[Any], name: str, shape: list[int]) -> np.ndarray:
    """Older files have this form for every array. They lack the names of fields, and hold reprs for some types."""
    if len(entries) != math.prod(shape) or (name != "|O" and entries and isinstance(entries[0], list)):
        entries = [entry for row in entries for entry in row]  # of an np.matrix
    with suppress(TypeError, ValueError):
        dtype = np.dtype("T" if name.startswith("StringDType") else name)
        if dtype.char == "V" and entries and isinstance(entries[0], tuple):
            fields = [(f"f{j}", np.array(field)) for j, field in enumerate(zip(*entries, strict=True))]
            return _from_fields(fields, 1).reshape(shape)
        values = list(map(_from_repr, entries)) if dtype.char in _NOT_PLAIN else entries
        return (np.fromiter(values, dtype) if dtype.kind == "O" else np.array(values, dtype)).reshape(shape)
    return np.fromiter(entries, object).reshape(shape)


def _from_fields(fields: list[tuple[str, np.ndarray]], dimensions: int) -> np.ndarray:
    dtype = [(name, field.dtype, field.shape[dimensions:]) for name, field in fields]
    array = np.empty(fields[0][1].shape[:dimensions], dtype)
    for name, field in fields:
        array[name] = field
    return array


def _revived_array(data: dict[str, Any]) -> np.ndarray:
    shape = data["shape"]
    if "fields" in data:
        return _from_fields([(name, _revived_array(field)) for name, field in data["fields"]], len(shape))
    if "bytes" in data:
        return np.frombuffer(bytes.fromhex(data["bytes"]), data["dtype"]).reshape(shape).copy()
    if "digits" in data:
        parts = np.array(data["digits"], np.longdouble).reshape(*shape, 2)
        return parts.view(np.clongdouble)[..., 0] if "c" in data["dtype"] else parts[..., 0].copy()
    return _from_entries(list(map(revived, data["array"])), data["dtype"], shape)


def revived(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    if "dict" in data:
        return {revived(key): revived(entry) for key, entry in data["dict"]}
    if "shape" not in data:
        return tuple(map(revived, data["tuple"])) if "tuple" in data else list(map(revived, data["list"]))
    array = _revived_array(data)
    if data.get("class") == "scalar":
        return array[()]
    return array.view({"matrix": np.matrix, "recarray": np.recarray}.get(data.get("class", ""), np.ndarray))
