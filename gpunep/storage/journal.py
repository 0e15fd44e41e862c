"""A checkpoint: records that are only ever appended, each with a checksum. docs/formats.md describes the format.

Jobs and groups of ranks append under a lock, if the file system has locks. A record that a kill has cut short, or that
has collided with another, fails its check. Readers skip it and go on with the next whole record, so nothing is ever
removed. Vectors are stored whole, so any number of ranks can read them.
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
from gpunep.backends.base import host_array
from gpunep.distributed.space import Space, is_complex
from gpunep.errors import ArgumentError
from gpunep.storage.files import as_path
from gpunep.storage.text import from_json, to_json

FORMAT_VERSION = 2
_NAME = b"gpunep checkpoint "
_FIRST_LINES = {_NAME + b"%d\n" % version: version for version in range(1, FORMAT_VERSION + 1)}
_LENGTHS, _CHECKSUM = struct.Struct("<QQ"), struct.Struct("<I")
_CHUNK = 1 << 24
# The text of every record begins so.
_OPENING = b'{"key": "'


def _record_at(file: IO[bytes], position: int, size: int) -> tuple[dict[str, Any], int] | None:
    """The text of the record and where its vectors start, if it is whole. The file is then at its end."""
    file.seek(position)
    if len(head := file.read(_LENGTHS.size)) < _LENGTHS.size:
        return None
    text_length, vectors_length = _LENGTHS.unpack(head)
    if file.tell() + text_length + vectors_length + _CHECKSUM.size > size:
        return None
    text = file.read(text_length)
    start, checksum = file.tell(), zlib.crc32(head + text)
    for offset in range(0, vectors_length, _CHUNK):
        checksum = zlib.crc32(file.read(min(_CHUNK, vectors_length - offset)), checksum)
    return (from_json(text), start) if file.read(_CHECKSUM.size) == _CHECKSUM.pack(checksum) else None


def _next_candidate(file: IO[bytes], position: int, size: int) -> int:
    """The first place after this one at which a record may begin, or the size of the file."""
    for offset in range(position + 1 + _LENGTHS.size, size, _CHUNK):
        file.seek(offset)
        if (found := file.read(_CHUNK + len(_OPENING)).find(_OPENING)) >= 0:
            return offset + found - _LENGTHS.size
    return size


def _records(file: IO[bytes], size: int) -> Iterator[tuple[dict[str, Any], int]]:
    """Each whole record from the present position on."""
    position = file.tell()
    while position < size:
        if (record := _record_at(file, position, size)) is None:
            position = _next_candidate(file, position, size)
        else:
            position = file.tell()
            yield record


def _lock(file: IO[bytes]) -> None:
    with suppress(ImportError, OSError):  # without locks, records that collide fail their check and are done again
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX)


def _write(file: IO[bytes], record: dict[str, Any], length: int, parts: Iterable[bytes]) -> None:
    text = to_json(record).encode()
    file.write(head := _LENGTHS.pack(len(text), length) + text)
    checksum = zlib.crc32(head)
    for part in parts:
        file.write(part)
        checksum = zlib.crc32(part, checksum)
    file.write(_CHECKSUM.pack(checksum))
    file.flush()
    os.fsync(file.fileno())


class Journal:
    """It opens the file, or begins it with `header`. `difference(stored header)` names what makes it another's.

    Records carry the digest of their problem. Those with another `digest` are not found by their keys, and are `stale`.
    """

    def __init__(
        self, path: Any, comm: Communicator, header: Any, difference: Callable[[Any], str], digest: str | None
    ) -> None:
        self.version = FORMAT_VERSION
        self._digest = digest
        self._index: dict[tuple[str, str | None], tuple[dict[str, Any], int]] = {}
        self._broken = False
        with comm.guard():
            self.path = as_path(path).absolute()
            try:
                if comm.rank == 0:
                    self._open(header, difference)
            except OSError as error:
                raise ArgumentError(f"cannot use the checkpoint {path}: {error.strerror or error}") from error
        self._index, self.version = comm.broadcast((self._index, self.version))

    def refusal(self, difference: str) -> ArgumentError:
        return ArgumentError(
            f"the checkpoint {self.path} belongs to another problem or call: {difference}; remove it, or name another"
        )

    def _check_first_line(self, line: bytes) -> None:
        if any(known.startswith(line) for known in _FIRST_LINES):
            return
        if not line.startswith(_NAME):
            raise ArgumentError(f"{self.path} is not a checkpoint of gpunep, and is left as it is")
        version = line[len(_NAME) :].decode(errors="replace").strip()
        raise ArgumentError(
            f"{self.path} has format version {version}, and this gpunep reads up to {FORMAT_VERSION}; upgrade gpunep"
        )

    def _open(self, header: Any, difference: Callable[[Any], str]) -> None:
        if self.path.exists() and not self.path.is_file():
            raise ArgumentError(f"cannot use the checkpoint {self.path}: it is not a regular file")
        with open(self.path, "a+b") as file:
            _lock(file)
            size = file.seek(0, os.SEEK_END)
            file.seek(0)
            self._check_first_line(line := file.readline(64))
            for record, start in _records(file, size):
                self._index[record["key"], record.get("digest")] = record, start
            if ("header", None) in self._index:
                self.version = _FIRST_LINES[line]
                if other := difference(self._index["header", None][0]["data"]):
                    raise self.refusal(other)
                return
            self._index.clear()
            file.truncate(0)
            file.write(list(_FIRST_LINES)[-1])
            _write(file, {"key": "header", "data": header, "vectors": []}, 0, [])

    def __contains__(self, key: str) -> bool:
        return (key, self._digest) in self._index

    def data(self, key: str) -> Any:
        return self._index[key, self._digest][0]["data"]

    def stale(self, is_wanted: Callable[[str], bool], space: Space) -> Iterator[tuple[Any, list[Array], bool]]:
        """The data and vectors of each record whose key is wanted, and whether it is of version 1."""
        for (key, digest), (record, start) in self._index.items():
            if digest != self._digest and is_wanted(key):
                yield record["data"], self._vectors(record, start, space), digest is None

    def vectors(self, key: str, space: Space) -> list[Array]:
        return self._vectors(*self._index[key, self._digest], space)

    def _vectors(self, record: dict[str, Any], start: int, space: Space) -> list[Array]:
        vectors = []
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
        """A file that has been removed is not made again, since it would lack its header."""
        with open(os.open(self.path, os.O_WRONLY | os.O_APPEND), "ab") as file:
            _lock(file)
            _write(file, record, length, parts)

    def put(self, key: str, data: Any, vectors: Sequence[Array], space: Space) -> None:
        """By the ranks of the space. A full disk ends the keeping of records, and not the solve."""
        dtypes = ["<c16" if is_complex(vector) else "<f8" for vector in vectors]
        parts = (
            part.astype(dtype, copy=False).tobytes()
            for vector, dtype in zip(vectors, dtypes, strict=True)
            for part in space.comm.one_by_one(host_array(vector))
        )
        try:
            if space.comm.rank == 0 and not self._broken:
                length = space.size * sum(np.dtype(dtype).itemsize for dtype in dtypes)
                self._append({"key": key, "digest": self._digest, "data": data, "vectors": dtypes}, length, parts)
        except OSError as error:
            self._broken = True
            warnings.warn(f"gpunep goes on without its checkpoint {self.path}: {error.strerror or error}", stacklevel=1)
        finally:
            for _ in parts:  # the other ranks send theirs in any case
                pass
