"""The numbers of a clean Matrix Market file, by SciPy's fast reader.

That takes the longest number that it can from each field and skips the rest of a line, so it would misread in silence.
Here every line gets a further field, which comes back as it was written only if all before it were read to their ends.
A complex line has no room for one, and is checked character by character.
"""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.io

from gpunep.errors import filtering

_CHUNK = 1 << 18  # so that it stays in the cache
_SENTINEL = 8191
_NEWLINE, _BLANK, _PLUS, _MINUS, _POINT, _E = b"\n +-.e"
_LOWER_CASE = bytes.maketrans(b"E", b"e")


class _Stream(io.RawIOBase):
    """SciPy takes as much as each call gives."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks

    def read(self, size: int = -1) -> bytes:
        return next(self._chunks, b"")


def _lines(file: IO[bytes]) -> Iterator[bytes]:
    """Whole lines, each with its end, without the blank ones at the end of the file."""
    start, size = file.tell(), file.seek(0, os.SEEK_END)
    file.seek(start)
    while chunk := file.read(_CHUNK) + file.readline(_CHUNK):
        chunk = chunk.replace(b"\r\n", b"\n") if b"\r" in chunk else chunk
        yield chunk.rstrip() + b"\n" if file.tell() == size else chunk


def _fields(chunk: bytes) -> int:
    """SciPy needs no blank between two, and would read "3.5" as 3 and .5 where one is missing."""
    gap = np.frombuffer(chunk, np.uint8) <= _BLANK
    return int(np.count_nonzero(gap[1:] > gap[:-1]))


def _has_plain_complex_lines(chunk: bytes, indices: int) -> bool:
    """Single blanks part the fields, and those of the values are one number each."""
    text, marks = (
        np.frombuffer(b"\n" + part, np.uint8) for part in (chunk, chunk.translate(_LOWER_CASE, b"0123456789"))
    )
    gap, letter = text <= _BLANK, text > ord("9")
    sign = ~gap & (text < _POINT)
    if (sign[1:] > (gap[:-1] | letter[:-1])).any() or ((gap | sign | letter)[:-1] & gap[1:]).any():
        return False
    newline, blank, point, letter = (marks == code for code in (_NEWLINE, _BLANK, _POINT, _E))
    sign, last = (marks == _PLUS) | (marks == _MINUS), point | letter
    repeated = (point[1:] & last[:-1]).any() or (letter[1:] & letter[:-1]).any()
    in_index = indices and ((newline[:-1] > blank[1:]).any() or (newline[:-2] > blank[2:]).any())
    return bool(
        (last | sign | blank | newline).all()
        and not (repeated or in_index or (last[2:] & sign[1:-1] & letter[:-2]).any())
        and np.count_nonzero(blank) == (indices + 1) * (np.count_nonzero(newline) - 1)
    )


def read_clean(file: IO[bytes], shape: tuple[int, int], count: int, indices: int, values: int) -> list[Any] | None:
    """From the first entry on: the rows and columns if it has `indices`, and the values. None at the least doubt."""
    form, sizes = ("coordinate", f"{shape[0]} {shape[1]} {count}") if indices else ("array", f"{count} 1")
    doubts, fields = [], []

    def chunks() -> Iterator[bytes]:
        yield f"%%MatrixMarket matrix {form} {'complex' if values else 'real'} general\n{sizes}\n".encode()
        for chunk in _lines(file):
            if b"\0" in chunk or (values == 2 and not _has_plain_complex_lines(chunk, indices)):
                doubts.append(chunk)
                return
            fields.append(_fields(chunk))
            yield chunk if values == 2 else chunk.replace(b"\n", b" %d\n" % _SENTINEL)

    try:
        with filtering("ignore", DeprecationWarning, FutureWarning):  # of the class that it returns
            matrix = scipy.io.mmread(_Stream(chunks()))
    except (ValueError, OverflowError):
        return None
    *places, numbers = (matrix.row, matrix.col, matrix.data) if indices else (matrix.ravel(),)
    if doubts or len(numbers) != count or sum(fields) != count * (indices + values):
        return None
    if values < 2 and not ((numbers.imag if values else numbers) == _SENTINEL).all():
        return None
    numbers = numbers if values == 2 else numbers.real.copy() if values else np.ones(count)
    return [*places, numbers] if np.isfinite(numbers).all() else None
