"""`read_matrix`. The format is told from the content, so that a file's ending does not matter."""

from __future__ import annotations

import bz2
import gzip
import io
import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import scipy.sparse

from gpunep.backends import Communicator
from gpunep.distributed import petsc
from gpunep.distributed.layout import Layout
from gpunep.errors import ArgumentError, ArgumentTypeError, BackendError, GpunepError
from gpunep.hints import BackendArray, FilePath, PETScMatrix
from gpunep.io import containers
from gpunep.io.market import read_clean_market, read_clean_rows, read_market
from gpunep.io.petsc import is_petsc, read_petsc
from gpunep.io.text import decode


def _read_zip(file: IO[bytes], name: str | None, packed: bool) -> Any:
    """NumPy's archive, or one that holds a single file of another format."""
    with zipfile.ZipFile(file) as archive:
        members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX/")]
        if members and not all(member.endswith(".npy") for member in members):
            if len(members) > 1 or packed:
                raise ArgumentError(f"it is a zip archive of {', '.join(members[:5])}; unpack it, and name one file")
            return _read(io.BytesIO(archive.read(members[0])), Path(members[0]), name, packed=True)
    file.seek(0)
    return containers.read_npz(file, name)


def _read(file: IO[bytes], path: Path, name: str | None, packed: bool = False) -> Any:
    head = file.read(4096)
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    if not head:
        raise ArgumentError("it is empty")
    for magic, library in ((b"\x1f\x8b", gzip), (b"BZh", bz2)):
        if head.startswith(magic) and not packed:
            return _read(io.BytesIO(library.decompress(file.read())), path, name, packed=True)
    if head.startswith(b"MATLAB 7.3") or b"\x89HDF" in (head[:4], head[512:516]):
        return containers.read_matlab_hdf5(file, name)
    if head.startswith(b"PK"):
        return _read_zip(file, name, packed)
    if decode(head).lstrip().startswith(("# Created by Octave", "# name:", "Octave-1-")):
        raise ArgumentError("it is in Octave's own format; write it there with `save -v7`")
    market = decode(head).lstrip().lower().lstrip("% ").startswith("matrixmarket")
    if head.startswith(b"MATLAB") or (
        ".mat" in path.name.lower() and not market and not is_petsc(head) and b"\0" in head
    ):
        return containers.read_matlab(file, name)
    if not (market or is_petsc(head) or head.startswith(b"\x93NUMPY")):
        raise ArgumentError(
            "it is not a Matrix Market file (which starts with '%%MatrixMarket'), "
            "nor a MATLAB, NumPy, SciPy or PETSc binary file"
        )
    if name is not None:
        raise ArgumentError(f"it holds one matrix, which has no name such as {name!r}")
    if not market:
        return read_petsc(file.read()) if is_petsc(head) else containers.read_npy(file, size)
    if (matrix := read_clean_market(file)) is None:
        file.seek(0)
        matrix = read_market(decode(file.read()))
    return matrix


def _checked(matrix: Any) -> Any:
    sparse = scipy.sparse.issparse(matrix)
    if matrix.ndim == 1 and not sparse:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise ArgumentError(
            f"it holds an array of shape {matrix.shape} and type {matrix.dtype}, not a matrix of numbers"
        )
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    matrix = matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=False)
    matrix = scipy.sparse.csr_array(matrix) if sparse else matrix
    if not np.isfinite(matrix.data if sparse else matrix).all():
        raise ArgumentError("it holds NaN or Inf")
    return matrix


def file_and_name(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Of "file.mat:K", unless a file has that whole name."""
    stem, _, variable = str(source).rpartition(":")
    if stem and containers.VARIABLE.fullmatch(variable.strip()) and not os.path.exists(source):
        return Path(stem.rstrip()), variable.strip()
    return Path(source), None


def read_matrix(source: FilePath | PETScMatrix, name: str | None = None) -> scipy.sparse.csr_array | BackendArray:
    """Read a matrix from a file, whose format is told from its content. Any rank may do so alone.

    Parameters
    ----------
    source : str, Path or petsc4py matrix
        A Matrix Market, MATLAB, NumPy, SciPy or PETSc binary file, which may be compressed with gzip, bzip2 or zip. A
        variable's name may follow a colon, as in "gun.mat:K". A petsc4py matrix gives its local rows.
    name : str, optional
        The variable in the file. A member of a MATLAB struct or cell is named as there: "S.K", "coeffs{2}".

    Returns
    -------
    scipy.sparse.csr_array or ndarray
        In double precision, and dense if the file is. A vector is one column.

    Raises
    ------
    GpunepError
        If the file is missing, damaged or ambiguous. The message names the cause.

    Examples
    --------
    >>> import numpy as np
    >>> import gpunep
    >>> np.savez("model.npz", K=np.eye(3), M=np.ones((3, 3)))
    >>> gpunep.io.read_matrix("model.npz:K").shape
    (3, 3)
    """
    if petsc.is_matrix(source):
        petsc.checked_ranks(source, "the source")
        if not scipy.sparse.issparse(rows := petsc.local_part(source, "the source")):
            raise ArgumentError(
                f"a PETSc matrix of type {cast(PETScMatrix, source).getType()} has no rows to read; use it as a term"
            )
        return _checked(rows)
    if not isinstance(source, str | os.PathLike):
        raise ArgumentTypeError(f"read_matrix needs a path or a petsc4py matrix, not {type(source).__name__}")
    path, name = file_and_name(source) if name is None else (Path(source), name)
    try:
        with open(path, "rb") as file:
            return _checked(_read(file, path, name))
    except GpunepError as error:
        raise type(error)(f"cannot read {path}: {error}") from None
    except MemoryError as error:
        raise BackendError(f"out of host memory while reading {path}; give each rank more") from error
    except Exception as error:  # each library has its own ways of meeting a damaged file
        cause = getattr(error, "strerror", None) or f"it is truncated or damaged ({type(error).__name__}: {error})"
        raise ArgumentError(f"cannot read {path}: {cause}") from error


def read_own_rows(source: str | os.PathLike[str], comm: Communicator) -> tuple[Any, tuple[int, int]]:
    """This rank's even share of the rows, and the shape. Only a Matrix Market file need not be held whole for that."""
    if comm.size > 1:
        with suppress(OSError, GpunepError), open(source, "rb") as file:  # `read_matrix` says what is wrong
            if file.peek().startswith(b"%%MatrixMarket") and (found := read_clean_rows(file, comm.rank, comm.size)):
                return found
    matrix = read_matrix(source)
    layout = Layout.even(matrix.shape[0], comm)
    return matrix if comm.size == 1 else matrix[layout.start : layout.stop].copy(), matrix.shape
