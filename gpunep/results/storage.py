"""Results on disk: a versioned .npz file with no pickles. docs/formats.md describes the format.

Vectors pass piece by piece, so that no rank ever holds one whole.
"""

from __future__ import annotations

import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
from numpy.lib import format as npy

from gpunep.backends import Array, Communicator, select_backend
from gpunep.backends.base import host_array
from gpunep.core.status import Status
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space
from gpunep.errors import ArgumentError, BackendError, GpunepError
from gpunep.regions import Region
from gpunep.regions.extent import region_data, region_from
from gpunep.results.record import VECTORS, Record, Trace, Unsearched, accounts_of_old
from gpunep.results.stats import Stats
from gpunep.storage.files import as_path, replacing
from gpunep.storage.text import from_json, to_json

FORMAT_VERSION = 1
# Endings that promise another format. Such a file is written all the same, since `load_result` has always read it.
_OTHER_FORMATS = (".csv", ".h5", ".hdf", ".hdf5", ".json", ".mat", ".mtx", ".nc", ".pickle", ".pkl", ".txt", ".xlsx")
_PER_PAIR = ("eigenvalues", "backward_errors", "error_estimates", "near_boundary", "defective")
_VERDICT = ("converged", "complete", "reason")
_TRACE = ("nodes", "poles", "history")


def places_data(result: Record) -> list[dict[str, Any]]:
    return [{"region": region_data(place.region), "reason": place.reason} for place in result.unsearched]


def _metadata(result: Record) -> dict[str, Any]:
    trace = result._trace
    return {
        "converged": result.converged,
        "complete": result.complete,
        "status": result.status.value,
        "reason": result.reason,
        "unsearched": places_data(result),
        "stats": dict(result.stats),
        "target": complex(trace.target),
        "region": trace.region and region_data(trace.region),
        "known_poles": trace.known_poles,
        "last_is_cut": trace.last_is_cut,
    }


def _accounts(metadata: dict[str, Any], region: Region | None) -> dict[str, Any]:
    if "status" not in metadata:
        return accounts_of_old(metadata["converged"], metadata["reason"], region)
    places = tuple(Unsearched(region_from(place["region"]), place["reason"]) for place in metadata["unsearched"])
    return {"status": Status(metadata["status"]), "unsearched": places}


def _small_arrays(result: Record) -> dict[str, np.ndarray]:
    return {name: getattr(result, name) for name in _PER_PAIR} | {name: getattr(result._trace, name) for name in _TRACE}


def _small_fields(metadata: dict[str, Any], array: Callable[[str], np.ndarray]) -> dict[str, Any]:
    region = metadata["region"] and region_from(metadata["region"])
    optional: dict[str, Any] = {name: array(name) for name in _TRACE}
    optional |= {name: metadata[name] for name in ("known_poles", "last_is_cut") if name in metadata}
    trace = Trace(region=region, target=metadata["target"], **optional)
    fields = {name: array(name) for name in _PER_PAIR} | {name: metadata[name] for name in _VERDICT}
    return fields | _accounts(metadata, region) | {"stats": Stats(**metadata["stats"]), "_trace": trace}


def packed(result: Record) -> tuple[dict[str, Any], list[Array]]:
    """Plain data and vectors, for a checkpoint or for other ranks."""
    blocks = list(result._blocks().values())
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


def write_arrays(archive: zipfile.ZipFile, arrays: dict[str, Any]) -> None:
    for name, array in arrays.items():
        with archive.open(f"{name}.npy", "w") as member:
            npy.write_array(member, np.asarray(array), allow_pickle=False)


def _write(archive: zipfile.ZipFile, prefix: str, result: Record, pieces: Iterator[np.ndarray]) -> None:
    small = {"format_version": FORMAT_VERSION, "metadata": to_json(_metadata(result))} | _small_arrays(result)
    write_arrays(archive, {prefix + name: array for name, array in small.items()})
    for name, block in result._blocks().items():
        with archive.open(f"{prefix}{name}.npy", "w", force_zip64=True) as member:
            shape = result._space.size, len(result)
            npy.write_array_header_1_0(member, {"descr": block.dtype.str, "fortran_order": True, "shape": shape})
            member.writelines(piece.tobytes() for piece in islice(pieces, len(result) * result._space.comm.size))


@contextmanager
def streamed(records: Iterable[Record], space: Space) -> Iterator[Iterator[np.ndarray]]:
    """Each rank's rows of one vector after the other, on rank 0. All are sent even if that fails to write them."""
    vectors = (vector for record in records for vector in packed(record)[1])
    pieces = (piece for vector in vectors for piece in space.comm.one_by_one(host_array(vector)))
    with space.backend.active(), space.comm.guard():
        try:
            yield pieces
        finally:
            for _ in pieces:
                pass


def save_records(results: dict[str, Record], others: dict[str, Any], path: Any) -> None:
    """Each under its prefix."""
    space = next(iter(results.values()))._space
    with streamed(results.values(), space) as pieces:
        if space.comm.rank == 0:
            with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
                write_arrays(archive, others)
                for prefix, result in results.items():
                    _write(archive, prefix, result, pieces)
    if (ending := as_path(path).suffix.lower()) in _OTHER_FORMATS:
        warnings.warn(
            f"{path} has been written as a NumPy .npz archive, which only its name calls {ending}. Name it .npz. "
            "The command line's --output writes .mat, .h5 and .csv, and --json prints JSON",
            stacklevel=3,
        )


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
            # All is read, since only then is the archive's checksum tested.
            for rank, start, stop in layout.blocks():
                piece = member.read((stop - start) * dtype.itemsize)
                if rank == comm.rank:
                    rows[:, j] = np.frombuffer(piece, dtype)
        return rows, shape[0]


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        return npy.read_array(member, allow_pickle=False)


def require_version(archive: zipfile.ZipFile, name: str, known: int, kind: str) -> None:
    names = archive.namelist()
    if f"{name}.npy" not in names:
        hint = "; use load_sweep" * ("sweep_version.npy" in names) + "; use load_result" * ("metadata.npy" in names)
        raise ArgumentError(f"{archive.filename} is not a {kind} that gpunep saved{hint}")
    if (version := int(read_array(archive, name))) != known:
        raise ArgumentError(
            f"{archive.filename} has format version {version}, and this gpunep reads {known}; upgrade gpunep"
        )


def read_record(archive: zipfile.ZipFile, prefix: str, comm: Communicator) -> dict[str, Any]:
    """The fields, with this rank's rows on the host, and with the order in place of the space."""

    def array(name: str) -> np.ndarray:
        return read_array(archive, prefix + name)

    require_version(archive, prefix + "format_version", FORMAT_VERSION, "result")
    fields = _small_fields(from_json(str(array("metadata"))), array)
    count = len(fields["eigenvalues"])
    if any(fields[name].shape != (count,) for name in _PER_PAIR):
        raise ValueError("its arrays differ in length")
    fields["eigenvectors"], fields["_space"] = _read_rows(archive, prefix + "eigenvectors", count, comm)
    left = prefix + "left_eigenvectors"
    fields["left_eigenvectors"] = (
        _read_rows(archive, left, count, comm)[0] if f"{left}.npy" in archive.namelist() else None
    )
    return fields


@contextmanager
def opened(path: Any, comm: Communicator, kind: str) -> Iterator[zipfile.ZipFile]:
    """Whatever goes wrong in reading it is an error on every rank that names the file."""
    with comm.guard():
        try:
            with zipfile.ZipFile(as_path(path)) as archive:
                yield archive
        except GpunepError:
            raise
        except OSError as error:
            raise ArgumentError(f"cannot read {path}: {error.strerror or error}") from error
        except MemoryError as error:
            raise BackendError(f"out of host memory while reading {path}; use more ranks") from error
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise ArgumentError(f"{path} is truncated, damaged or not a saved {kind}: {error}") from error


def on_backend(fields: dict[str, Any], backend: str, comm: Communicator) -> dict[str, Any]:
    """The fields of a record, from those that `read_record` gives."""
    space = Space(Layout.even(fields["_space"], comm), select_backend(backend, comm))
    moved = {name: space.backend.to_device(fields[name]) for name in VECTORS if fields[name] is not None}
    return fields | moved | {"_space": space}
