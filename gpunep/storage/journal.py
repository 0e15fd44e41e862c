"""A checkpoint: records that are only ever appended, each with a checksum. docs/reference.md describes the format.

A record that a kill has cut short fails its check, and is dropped when the file is next opened. Vectors are stored
whole, so any number of ranks can read them. Groups of ranks append on their own, under a lock.
"""

from __future__ import annotations

import os
import struct
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

import numpy as np

from gpunep.backends import Array, Communicator
from gpunep.distributed.space import Space, is_complex
from gpunep.errors import ArgumentError
from gpunep.storage.files import as_path
from gpunep.storage.text import from_json, to_json

FORMAT_VERSION = 1
_NAME = b"gpunep checkpoint "
_FIRST_LINE = _NAME + b"%d\n" % FORMAT_VERSION
_LENGTHS, _CHECKSUM = struct.Struct("<QQ"), struct.Struct("<I")
_CHUNK = 1 << 24


def _records(file: IO[bytes], size: int) -> Iterator[tuple[dict[str, Any], int, int]]:
    """Each whole record: its text, where its vectors start, and where it ends."""
    while len(head := file.read(_LENGTHS.size)) == _LENGTHS.size:
        text_length, vectors_length = _LENGTHS.unpack(head)
        if file.tell() + text_length + vectors_length + _CHECKSUM.size > size:
            return
        text = file.read(text_length)
        start, checksum = file.tell(), zlib.crc32(head + text)
        for offset in range(0, vectors_length, _CHUNK):
            checksum = zlib.crc32(file.read(min(_CHUNK, vectors_length - offset)), checksum)
        if file.read(_CHECKSUM.size) != _CHECKSUM.pack(checksum):
            return
        yield from_json(text), start, file.tell()


def _lock(file: IO[bytes]) -> None:
    with suppress(ImportError, OSError):  # without locks, records that collide fail their check and are done again
        import fcntl

        fcntl.lockf(file, fcntl.LOCK_EX)


class Journal:
    """It opens the file, or begins it with `header`. `difference(stored header)` names what makes it another's."""

    def __init__(self, path: Any, comm: Communicator, header: Any, difference: Callable[[Any], str]) -> None:
        self._index: dict[str, tuple[dict[str, Any], int]] = {}
        self._broken = False
        with comm.guard():
            self.path = as_path(path)
            try:
                if comm.rank == 0:
                    self._open(header, difference)
            except OSError as error:
                raise ArgumentError(f"cannot use the checkpoint {path}: {error.strerror or error}") from error
        self._index = comm.broadcast(self._index)

    def refusal(self, difference: str) -> ArgumentError:
        return ArgumentError(
            f"the checkpoint {self.path} belongs to another problem or call: {difference}; remove it, or name another"
        )

    def _open(self, header: Any, difference: Callable[[Any], str]) -> None:
        if self.path.exists() and not self.path.is_file():
            raise ArgumentError(f"cannot use the checkpoint {self.path}: it is not a regular file")
        with open(self.path, "a+b") as file:
            size, end = file.seek(0, os.SEEK_END), 0
            file.seek(0)
            if not _FIRST_LINE.startswith(line := file.readline(64)):
                if not line.startswith(_NAME):
                    raise ArgumentError(f"{self.path} is not a checkpoint of gpunep, and is left as it is")
                version = line[len(_NAME) :].decode(errors="replace").strip()
                raise ArgumentError(
                    f"{self.path} has format version {version}, and this gpunep reads {FORMAT_VERSION}; upgrade gpunep"
                )
            for record, start, end in _records(file, size):  # noqa: B007
                self._index[record["key"]] = record, start
            if "header" in self._index and (other := difference(self._index["header"][0]["data"])):
                raise self.refusal(other)
            file.truncate(end)
            file.write(b"" if end else _FIRST_LINE)
        if not end:
            self._append({"key": "header", "data": header, "vectors": []}, 0, [])

    def __contains__(self, key: str) -> bool:
        return key in self._index

    def __iter__(self) -> Iterator[str]:
        return iter(self._index)

    def data(self, key: str) -> Any:
        return self._index[key][0]["data"]

    def vectors(self, key: str, space: Space) -> list[Array]:
        (record, start), vectors = self._index[key], []
        with space.comm.guard():
            try:
                for dtype in map(np.dtype, record["vectors"]):
                    own = np.fromfile(self.path, dtype, space.local, offset=start + space.layout.start * dtype.itemsize)
                    vectors.append(space.backend.to_device(own))
                    start += space.size * dtype.itemsize
            except OSError as error:
                raise ArgumentError(f"cannot read the checkpoint {self.path}: {error.strerror or error}") from error
        return vectors

    def _append(self, record: dict[str, Any], length: int, parts: Iterable[bytes]) -> None:
        text = to_json(record).encode()
        with open(self.path, "r+b") as file:
            _lock(file)
            file.seek(0, os.SEEK_END)
            file.write(head := _LENGTHS.pack(len(text), length) + text)
            checksum = zlib.crc32(head)
            for part in parts:
                file.write(part)
                checksum = zlib.crc32(part, checksum)
            file.write(_CHECKSUM.pack(checksum))
            file.flush()
            os.fsync(file.fileno())

    def put(self, key: str, data: Any, vectors: Sequence[Array], space: Space) -> None:
        """By the ranks of the space. A full disk ends the keeping of records, and not the solve."""
        dtypes = ["<c16" if is_complex(vector) else "<f8" for vector in vectors]
        parts = (
            part.astype(dtype, copy=False).tobytes()
            for vector, dtype in zip(vectors, dtypes, strict=True)
            for part in space.comm.gather(space.backend.to_host(vector))
        )
        try:
            if space.comm.rank == 0 and not self._broken:
                length = space.size * sum(np.dtype(dtype).itemsize for dtype in dtypes)
                self._append({"key": key, "data": data, "vectors": dtypes}, length, parts)
        except OSError as error:
            self._broken = True
            warnings.warn(f"gpunep goes on without its checkpoint {self.path}: {error.strerror or error}", stacklevel=1)
        finally:
            for _ in parts:  # the other ranks send theirs in any case
                pass
