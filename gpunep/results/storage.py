"""Results on disk: a versioned .npz file with no pickles. docs/reference.md describes the format.

Vectors pass column by column, so that no rank ever holds more than one of them whole.
"""

from __future__ import annotations

import dataclasses
import json
import zipfile
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from gpunep import regions
from gpunep.backends import Array, Communicator, select_backend
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space
from gpunep.errors import ArgumentError, GpunepError
from gpunep.results.files import as_path, replacing
from gpunep.results.record import Record, Trace
from gpunep.results.stats import Stats

FORMAT_VERSION = 1
_PER_PAIR = ("eigenvalues", "backward_errors", "error_estimates", "near_boundary", "defective")
_TRACE = ("nodes", "poles", "history")
_VECTORS = ("eigenvectors", "left_eigenvectors")


def _plain(value: Any) -> Any:
    if isinstance(value, complex):
        return {"re": value.real, "im": value.imag}
    raise TypeError(f"cannot store {value!r}")


def _revive(entry: dict[str, Any]) -> Any:
    return complex(entry["re"], entry["im"]) if set(entry) == {"re", "im"} else entry


def save_record(result: Record, space: Space, trace: Trace, path: Any) -> None:
    comm, region = space.comm, trace.region
    metadata = {
        "converged": result.converged, "complete": result.complete, "reason": result.reason,
        "stats": dict(result.stats), "target": complex(trace.target),
        "region": None if region is None else {"kind": type(region).__name__, **dataclasses.asdict(region)},  # type: ignore[call-overload]
    }  # fmt: skip
    small = {
        "format_version": np.array(FORMAT_VERSION),
        "metadata": np.array(json.dumps(metadata, default=_plain)),
    }
    small |= {name: getattr(result, name) for name in _PER_PAIR} | {name: getattr(trace, name) for name in _TRACE}
    with comm.guard(), ExitStack() as files:
        with comm.guard():
            if comm.rank == 0:
                archive = files.enter_context(zipfile.ZipFile(files.enter_context(replacing(path)), "w"))
                for name, array in small.items():
                    with archive.open(f"{name}.npy", "w") as member:
                        npy.write_array(member, array, allow_pickle=False)
        for name in _VECTORS:
            if (vectors := getattr(result, name)) is None:
                continue
            with ExitStack() as opened:
                if comm.rank == 0:
                    member = opened.enter_context(archive.open(f"{name}.npy", "w", force_zip64=True))
                    header = {
                        "descr": vectors.dtype.str,
                        "fortran_order": True,
                        "shape": (space.size, len(result)),
                    }
                    npy.write_array_header_1_0(member, header)
                for j in range(len(result)):
                    parts = comm.gather(space.backend.to_host(vectors[:, j]))
                    with comm.guard():
                        for part in parts:
                            member.write(part.tobytes())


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
        metadata = json.loads(str(array("metadata")), object_hook=_revive)
        fields: dict[str, Any] = {name: array(name) for name in _PER_PAIR}
        count = len(fields["eigenvalues"])
        if any(values.shape != (count,) for values in fields.values()):
            raise ValueError("its arrays differ in length")
        fields["eigenvectors"], size = _read_rows(archive, "eigenvectors", count, comm)
        has_left = "left_eigenvectors.npy" in archive.namelist()
        fields["left_eigenvectors"] = _read_rows(archive, "left_eigenvectors", count, comm)[0] if has_left else None
        region = metadata["region"]
        if region is not None:
            region = {name: getattr(regions, name) for name in regions.__all__}[region.pop("kind")](**region)
        fields["_trace"] = Trace(region=region, target=metadata["target"], **{name: array(name) for name in _TRACE})
        fields |= {name: metadata[name] for name in ("converged", "complete", "reason")}
        return fields | {"stats": Stats(**metadata["stats"])}, size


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
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            ValueError,
            TypeError,
            RuntimeError,
            MemoryError,
        ) as error:
            raise ArgumentError(f"{path} is truncated, damaged or not a saved result: {error}") from error
    space = Space(Layout.even(size, group), select_backend(backend, group))
    for name in _VECTORS:
        vectors: Array = fields[name]
        fields[name] = None if vectors is None else space.backend.to_device(vectors)
    return fields | {"_space": space}
