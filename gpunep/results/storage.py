"""Results on disk: a versioned .npz file with no pickles. docs/reference.md describes the format.

Vectors pass column by column, so that no rank ever holds more than one of them whole.
"""

from __future__ import annotations

import dataclasses
import zipfile
import zlib
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from gpunep import regions
from gpunep.backends import Array, Communicator, select_backend
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space
from gpunep.errors import ArgumentError, BackendError, GpunepError
from gpunep.results.record import Record, Trace
from gpunep.results.stats import Stats
from gpunep.storage.files import as_path, replacing
from gpunep.storage.text import from_json, to_json

FORMAT_VERSION = 1
_PER_PAIR = ("eigenvalues", "backward_errors", "error_estimates", "near_boundary", "defective")
_VERDICT = ("converged", "complete", "reason")
_TRACE = ("nodes", "poles", "history")
_VECTORS = ("eigenvectors", "left_eigenvectors")


def _metadata(result: Record) -> dict[str, Any]:
    trace, region = result._trace, result._trace.region
    return {
        "converged": result.converged, "complete": result.complete, "reason": result.reason,
        "stats": dict(result.stats), "target": complex(trace.target),
        "region": None if region is None else {"kind": type(region).__name__, **dataclasses.asdict(region)},  # type: ignore[call-overload]
        "known_poles": trace.known_poles, "last_is_cut": trace.last_is_cut,
    }  # fmt: skip


def _small_arrays(result: Record) -> dict[str, np.ndarray]:
    return {name: getattr(result, name) for name in _PER_PAIR} | {name: getattr(result._trace, name) for name in _TRACE}


def _small_fields(metadata: dict[str, Any], array: Callable[[str], np.ndarray]) -> dict[str, Any]:
    if (region := metadata["region"]) is not None:
        shape = {name: getattr(regions, name) for name in regions.__all__}[region["kind"]]
        region = shape(**{name: value for name, value in region.items() if name != "kind"})
    optional: dict[str, Any] = {name: array(name) for name in _TRACE}
    optional |= {name: metadata[name] for name in ("known_poles", "last_is_cut") if name in metadata}
    trace = Trace(region=region, target=metadata["target"], **optional)
    fields = {name: array(name) for name in _PER_PAIR} | {name: metadata[name] for name in _VERDICT}
    return fields | {"stats": Stats(**metadata["stats"]), "_trace": trace}


def packed(result: Record) -> tuple[dict[str, Any], list[Array]]:
    """Plain data and vectors, for a checkpoint or for other ranks."""
    blocks = [block for name in _VECTORS if (block := getattr(result, name)) is not None]
    arrays = {name: [array.dtype.str, array.shape, array.tolist()] for name, array in _small_arrays(result).items()}
    data = {"metadata": _metadata(result), "arrays": arrays, "two_sided": len(blocks) == 2}
    return data, [block[:, j] for block in blocks for j in range(len(result))]


def unpacked(data: dict[str, Any], vectors: list[Array], space: Space) -> dict[str, Any]:
    """The fields of the record."""
    arrays = {name: np.array(values, dtype).reshape(shape) for name, (dtype, shape, values) in data["arrays"].items()}
    count = len(arrays["eigenvalues"])
    right, left = space.stack(vectors[:count]), space.stack(vectors[count:]) if data["two_sided"] else None
    fields = {"eigenvectors": right, "left_eigenvectors": left, "_space": space}
    return fields | _small_fields(data["metadata"], arrays.__getitem__)


def _write(result: Record, path: Any, columns: Iterator[list[np.ndarray]]) -> None:
    small = {"format_version": np.array(FORMAT_VERSION), "metadata": np.array(to_json(_metadata(result)))}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in (small | _small_arrays(result)).items():
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, array, allow_pickle=False)
        for name in (name for name in _VECTORS if getattr(result, name) is not None):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                shape, dtype = (result._space.size, len(result)), getattr(result, name).dtype
                npy.write_array_header_1_0(member, {"descr": dtype.str, "fortran_order": True, "shape": shape})
                for parts in islice(columns, len(result)):
                    member.writelines(part.tobytes() for part in parts)


def save_record(result: Record, path: Any) -> None:
    """The ranks gather every column even after a failed write, so that there is one error, at the end."""
    space = result._space
    columns = (space.comm.gather(space.backend.to_host(column)) for column in packed(result)[1])
    with space.backend.active(), space.comm.guard():
        try:
            if space.comm.rank == 0:
                _write(result, path, columns)
        finally:
            for _ in columns:
                pass


def _read_rows(archive: zipfile.ZipFile, name: str, count: int, comm: Communicator) -> tuple[np.ndarray, int]:
    with archive.open(f"{name}.npy") as member:
        version = npy.read_magic(member)
        shape, fortran, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(member)
        if len(shape) != 2 or shape[1] != count or dtype.kind not in "fc":
            raise ValueError(f"{name} has the shape {shape} and the type {dtype}")
        if shape[0] * count * dtype.itemsize > archive.getinfo(f"{name}.npy").file_size:
            raise ValueError(f"{name} is shorter than its header says")
        layout = Layout.even(shape[0], comm)
        if not fortran:  # rewritten by NumPy
            return np.frombuffer(member.read(), dtype).reshape(shape)[layout.start : layout.stop].copy(), shape[0]
        rows = np.empty((layout.local, count), dtype.newbyteorder("="), order="F")
        for j in range(count):
            rows[:, j] = np.frombuffer(member.read(shape[0] * dtype.itemsize), dtype)[layout.start : layout.stop]
        return rows, shape[0]


def _read(path: Path, comm: Communicator) -> tuple[dict[str, Any], int]:
    with zipfile.ZipFile(path) as archive:

        def array(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as member:
                return npy.read_array(member, allow_pickle=False)

        if "format_version.npy" not in archive.namelist():
            raise ArgumentError(f"{path} is not a result that gpunep saved")
        if (version := int(array("format_version"))) != FORMAT_VERSION:
            raise ArgumentError(
                f"{path} has format version {version}, and this gpunep reads {FORMAT_VERSION}; upgrade gpunep"
            )
        fields = _small_fields(from_json(str(array("metadata"))), array)
        count = len(fields["eigenvalues"])
        if any(fields[name].shape != (count,) for name in _PER_PAIR):
            raise ValueError("its arrays differ in length")
        fields["eigenvectors"], size = _read_rows(archive, "eigenvectors", count, comm)
        has_left = "left_eigenvectors.npy" in archive.namelist()
        fields["left_eigenvectors"] = _read_rows(archive, "left_eigenvectors", count, comm)[0] if has_left else None
        return fields, size


def load_fields(path: Any, backend: str, comm: Any) -> dict[str, Any]:
    """The fields of the record in a file."""
    group = Communicator.of(comm)
    with group.guard():
        try:
            fields, size = _read(as_path(path), group)
        except GpunepError:
            raise
        except OSError as error:
            raise ArgumentError(f"cannot read {path}: {error.strerror or error}") from error
        except MemoryError as error:
            raise BackendError(f"out of host memory while reading {path}; use more ranks") from error
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            ValueError,
            TypeError,
            RuntimeError,
        ) as error:
            raise ArgumentError(f"{path} is truncated, damaged or not a saved result: {error}") from error
    space = Space(Layout.even(size, group), select_backend(backend, group))
    for name in _VECTORS:
        vectors: Array = fields[name]
        fields[name] = None if vectors is None else space.backend.to_device(vectors)
    return fields | {"_space": space}
