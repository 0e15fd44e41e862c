"""Matrix Market files.

SciPy's reader stops at the `D` of a Fortran exponent and at a decimal comma, and returns the digits before
it. So `clean.py` checks what it reads, and NumPy, which refuses what it does not understand,
reads the others.
"""

from __future__ import annotations

import io
import os
import re
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import scipy.sparse

from gpunep.errors import ArgumentError, filtering, suggestion
from gpunep.io.clean import read_clean
from gpunep.io.limits import check_size

_FORMATS = ("coordinate", "array")
_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_LONGEST_HEADER = 1 << 20
_PIECE = 1 << 22  # bytes
_TYPED = str.maketrans({"D": "e", "d": "e", "−": "-", "\u00a0": " ", "\u202f": " "})


def _banner(line: str) -> tuple[str, str, str]:
    words = line.lower().split()[1:]
    if len(words) != 4 or words[0] != "matrix":
        raise ArgumentError("its first line must read '%%MatrixMarket matrix FORMAT FIELD SYMMETRY'")
    for word, choices in zip(words[1:], (_FORMATS, _FIELDS, _SYMMETRIES), strict=True):
        if word not in choices:
            raise ArgumentError(f"unknown word {word!r} in its first line; {suggestion(word, choices)}")
    if words[1:3] == ["array", "pattern"]:
        raise ArgumentError("an array cannot have the field 'pattern'")
    return words[1], words[2], words[3]


def _explain(body: str, first_line: int, width: int) -> ArgumentError:
    for number, line in enumerate(body.split("\n"), first_line):
        words = line.split("%")[0].split()
        for word in words:
            if "," in word:
                return ArgumentError(
                    f"line {number}: the comma in {word!r} is ambiguous; "
                    "write decimals with a point, and separate with spaces"
                )
            try:
                float(word.translate(_TYPED).replace("_", "?"))
            except ValueError:
                return ArgumentError(f"line {number}: {word!r} is not a number")
        if words and len(words) != width:
            return ArgumentError(
                f"line {number} has {len(words)} numbers where {width} are expected; is the file truncated?"
            )
    return ArgumentError("its entries cannot be read as numbers")


def _table(body: str, first_line: int, count: int, width: int) -> np.ndarray:
    with filtering("ignore", UserWarning, message="(loadtxt|Input line)"):  # about a file without entries
        # Fortran drops the letter from an exponent of three digits.
        for repair in (lambda text: text, lambda text: re.sub(r"(\.\d*)([+-]\d{3})\b", r"\1e\2", text)):
            try:
                table = np.loadtxt(io.StringIO(repair(body.translate(_TYPED))), comments="%", ndmin=2)
                break
            except ValueError:
                continue
        else:
            raise _explain(body, first_line, width)
    if len(table) and table.shape[1] != width:
        raise _explain(body, first_line, width)
    if len(table) != count:
        raise ArgumentError(
            f"its header promises {count} entries, but it holds {len(table)}"
            + "; it is truncated" * (len(table) < count)
        )
    return table.reshape(count, width)


def _mirror(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, symmetry: str, n: int) -> tuple[np.ndarray, ...]:
    off = rows != columns
    if (rows > columns).any() and (rows < columns).any():
        twice = np.intersect1d(rows[off] * np.int64(n) + columns[off], columns[off] * np.int64(n) + rows[off])
        if len(twice):
            i, j = divmod(int(twice[0]), n)
            raise ArgumentError(
                f"it is marked {symmetry}, but holds both ({i + 1}, {j + 1}) and ({j + 1}, {i + 1}), which is "
                "ambiguous; mark it general, or keep one triangle"
            )
    mirrored = {"symmetric": values, "skew-symmetric": -values, "hermitian": values.conj()}[symmetry]
    if symmetry == "skew-symmetric" and values[~off].any():
        raise ArgumentError("it is marked skew-symmetric, but its diagonal is not zero")
    return np.r_[rows, columns[off]], np.r_[columns, rows[off]], np.r_[values, mirrored[off]]


@dataclass(frozen=True, kw_only=True)
class _Header:
    shape: tuple[int, int]
    count: int
    indices: int  # on each line
    field: str
    symmetry: str
    text: str  # up to the end of the size line


def _header(text: str) -> _Header:
    header = re.match(r"\s*(%[^\n]*)\n(?:[^\S\n]*(?:%[^\n]*)?\n)*([^\n]*)", text)
    if header is None:
        raise ArgumentError("it ends after its first line; it is truncated")
    form, field, symmetry = _banner(header[1])
    sizes = header[2].split("%")[0].split()
    if len(sizes) != 2 + (form == "coordinate") or not all(re.fullmatch(r"\+?\d{1,30}", size) for size in sizes):
        expected = "rows, columns and entries" if form == "coordinate" else "rows and columns"
        raise ArgumentError(f"its size line must give the numbers of {expected}, not {header[2].strip()[:60]!r}")
    m, n, *given = map(int, sizes)
    if symmetry != "general" and m != n:
        raise ArgumentError(f"it is marked {symmetry}, but has {m} rows and {n} columns")
    skew = symmetry == "skew-symmetric"
    count = given[0] if given else m * n if symmetry == "general" else n * (n + 1 - 2 * skew) // 2
    return _Header(shape=(m, n), count=count, indices=2 * len(given), field=field, symmetry=symmetry, text=header[0])


def _assembled(header: _Header, *entries: np.ndarray) -> Any:
    """From the rows, the columns and the values; or from the values of an array."""
    (m, n), symmetry, values = header.shape, header.symmetry, entries[-1]
    if not header.indices and symmetry == "general":
        return values.reshape(n, m).T
    rows, columns = entries[:2] if header.indices else np.triu_indices(n, int(symmetry == "skew-symmetric"))[::-1]
    if symmetry != "general":
        rows, columns, values = _mirror(rows, columns, values, symmetry, n)
    matrix = scipy.sparse.coo_array((values, (rows, columns)), (m, n))
    return matrix.tocsr() if header.indices else matrix.toarray()


def _clean_header(file: IO[bytes]) -> _Header | None:
    """The file is left at its first entry."""
    try:
        header = _header(file.read(_LONGEST_HEADER).decode("latin-1"))
        check_size(*header.shape, header.count)
    except ArgumentError:
        return None
    if not 0 < header.count < file.seek(0, os.SEEK_END) or "\r" in header.text.replace("\r\n", "").rstrip("\r"):
        return None
    file.seek(len(header.text) + 1)
    return header


def read_clean_market(file: IO[bytes]) -> Any:
    """The matrix, or None if the file needs the slower reader, which also says what is wrong with it."""
    if (header := _clean_header(file)) is None:
        return None
    entries = read_clean(file, header.shape, header.count, header.indices, _FIELDS[header.field])
    return entries and _assembled(header, *entries)


def read_clean_rows(file: IO[bytes], rank: int, ranks: int) -> tuple[Any, tuple[int, int]] | None:
    """One rank's even share of the rows of a sparse matrix, and its shape. The file is read in pieces."""
    if (header := _clean_header(file)) is None or not header.indices:
        return None
    m, n = header.shape
    start, stop = m * rank // ranks, m * (rank + 1) // ranks
    kept = []
    count = 0
    while piece := (file.read(_PIECE) + file.readline()).rstrip():
        lines = piece.count(b"\n") + 1
        if (entries := read_clean(io.BytesIO(piece), (m, n), lines, 2, _FIELDS[header.field])) is None:
            return None
        # The mirror image of an entry is in the row of its column.
        places = entries[: 1 if header.symmetry == "general" else 2]
        own = np.any([(start <= place) & (place < stop) for place in places], axis=0)
        kept.append([part[own] for part in entries])
        count += lines
    if count != header.count or file.read(1):
        return None
    rows, columns, values = map(np.concatenate, zip(*kept, strict=True))
    del kept
    if header.symmetry != "general":
        rows, columns, values = _mirror(rows, columns, values, header.symmetry, n)
        own = (start <= rows) & (rows < stop)
        rows, columns, values = rows[own], columns[own], values[own]
    return scipy.sparse.coo_array((values, (rows - start, columns)), (stop - start, n)).tocsr(), (m, n)


def read_market(text: str) -> Any:
    header = _header(text)
    (m, n), count, field, body = header.shape, header.count, header.field, text[len(header.text) :]
    if count > len(body):
        raise ArgumentError(
            f"its header promises {count} entries, but only {len(body)} characters follow; it is truncated"
        )
    check_size(m, n, count)
    table = _table(body, header.text.count("\n") + 1, count, header.indices + _FIELDS[field])
    if not np.isfinite(table).all():
        raise ArgumentError(f"entry {np.argmin(np.isfinite(table).all(axis=1)) + 1} is NaN or Inf")
    values = (
        np.ones(count)
        if field == "pattern"
        else table[:, -2] + 1j * table[:, -1]
        if field == "complex"
        else table[:, -1]
    )
    if not header.indices:
        return _assembled(header, values)
    bad = ((table[:, :2] < 1) | (table[:, :2] > (m, n)) | (table[:, :2] % 1 != 0)).any(axis=1)
    if bad.any():
        i, j = table[bad.argmax(), :2]
        raise ArgumentError(
            f"entry {bad.argmax() + 1} is at ({i:g}, {j:g}), outside the {m} × {n} matrix; indices start at 1"
        )
    return _assembled(header, *(table[:, :2].T.astype(np.int64) - 1), values)
