"""What a matrix of the user's holds, checked and copied: rows on the host or a device, two factors, or an action."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Array, Backend, Communicator
from gpunep.backends.base import host_array, on_device
from gpunep.distributed.layout import Layout
from gpunep.distributed.ngsolve import as_scipy, is_from_ngsolve
from gpunep.errors import ArgumentError, ArgumentTypeError, NotFiniteError
from gpunep.hints import Matrix, MPIComm


@dataclass(frozen=True)
class Action:
    """A matrix that is known only by its products."""

    matvec: Callable[[Any], Any]
    rmatvec: Callable[[Any], Any] | None
    dtype: np.dtype
    reach: str  # "whole": all entries in and out; "rows": all in, this rank's out; "local": this rank's in and out
    on_host: bool


@dataclass(frozen=True)
class DeviceRows:
    """Canonical CSR arrays on a device."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]

    def get(self) -> Any:
        return scipy.sparse.csr_array(tuple(map(host_array, (self.data, self.indices, self.indptr))), self.shape)

    def __getitem__(self, rows: slice) -> DeviceRows:
        indptr = self.indptr[rows.start : rows.stop + 1]
        own = slice(int(indptr[0]), int(indptr[-1]))
        return DeviceRows(
            self.data[own].copy(), self.indices[own].copy(), indptr - own.start, (len(indptr) - 1, self.shape[1])
        )


def _factor(given: Any, name: str, first_row: int = 0) -> Any:
    factor = host_array(given)
    factor = np.asarray(factor) if isinstance(factor, list | tuple) else factor
    factor = read(factor.reshape((-1, 1)) if getattr(factor, "ndim", 2) == 1 else factor, name)
    if hasattr(factor, "matvec") or isinstance(factor, LowRank):
        raise ArgumentTypeError(f"{name} must be a sparse or dense matrix, not an operator")
    return own_copy(factor, name, first_row)


class LowRank:
    """The matrix U Vᴴ, which is never formed.

    Parameters
    ----------
    U, V : array_like or sparse matrix
        Both n × r, or vectors of length n. They are copied. Under MPI they are whole on every rank.

    Raises
    ------
    GpunepError
        If their shapes differ, or they hold NaN or Inf.

    See Also
    --------
    LowRank.from_local_rows : For factors that no rank holds whole.

    Notes
    -----
    The rest of T is factorized, and the low-rank terms enter by the Sherman–Morrison–Woodbury formula.

    Examples
    --------
    >>> import numpy as np
    >>> import gpunep
    >>> gpunep.LowRank(np.ones(5), np.arange(5))
    <LowRank 5 x 5 of rank 1>
    """

    _layout: Layout | None = None  # of the factors, unless they are whole

    def __init__(self, U: Matrix, V: Matrix) -> None:
        self._set_factors(U, V)
        if not self.shape[0]:
            raise ArgumentError("LowRank's U and V must both be n × r and not empty, but have no rows")

    def _set_factors(self, U: Any, V: Any) -> None:
        first = _factor(U, "LowRank's U")
        self._factors = [first, first if V is U else _factor(V, "LowRank's V")]
        left, right = (factor.shape for factor in self._factors)
        if left != right or not left[1]:
            raise ArgumentError(f"LowRank's U and V must both be n × r and not empty, but are {left} and {right}")

    @classmethod
    def from_local_rows(cls, U: Matrix, V: Matrix, comm: MPIComm | None = None) -> LowRank:
        """Make it from this rank's rows of the factors. Collective.

        Parameters
        ----------
        U, V : array_like or sparse matrix
            The blocks follow each other in the order of the ranks.
        comm : mpi4py communicator, optional
            By default all ranks.

        Returns
        -------
        LowRank
            It can be a term of a problem on the same ranks.

        Examples
        --------
        >>> import numpy as np
        >>> import gpunep
        >>> gpunep.LowRank.from_local_rows(np.ones((4, 2)), np.ones((4, 2)))
        <LowRank 4 x 4 of rank 2>
        """
        group = Communicator.of(comm)
        made = object.__new__(cls)
        with group.guard():
            made._set_factors(U, V)
        group.require_same(made._factors[0].shape[1], "the rank of a LowRank")
        kinds = np.any(group.allgather([factor.dtype.kind == "c" for factor in made._factors]), axis=0)
        made._factors = [
            f.astype(complex, copy=False) if kind else f for f, kind in zip(made._factors, kinds, strict=True)
        ]
        made._layout = Layout.from_local(made._factors[0].shape[0], group)
        return made

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns of U Vᴴ."""
        n = self._factors[0].shape[0] if self._layout is None else self._layout.size
        return n, n

    def __reduce__(self) -> tuple[Any, ...]:
        if self._layout is not None:
            self._layout.comm.require_serial()
        return LowRank, tuple(self._factors)

    def __repr__(self) -> str:
        return f"<LowRank {self.shape[0]} x {self.shape[1]} of rank {self._factors[0].shape[1]}>"


def read(matrix: Any, name: str) -> Any:
    """The matrix as a sparse matrix, an array, a LowRank or a linear operator."""
    if is_from_ngsolve(matrix):
        return as_scipy(matrix, name)
    if not (
        scipy.sparse.issparse(matrix) or on_device(matrix) or isinstance(matrix, LowRank) or hasattr(matrix, "matvec")
    ):
        given = type(matrix).__name__
        try:
            matrix = np.asarray(matrix)
        except ValueError:
            raise ArgumentTypeError(f"{name} has rows of unequal length") from None
        if matrix.dtype.kind not in "biufc":
            raise ArgumentTypeError(f"{name} must be a sparse or dense matrix of numbers or an operator, not {given}")
    if len(getattr(matrix, "shape", ())) != 2:
        raise ArgumentError(f"{name} must have two dimensions, not shape {getattr(matrix, 'shape', ())}")
    return matrix


def action_of(operator: Any, reach: str) -> Action:
    dtype = np.result_type(getattr(operator, "dtype", None) or complex, float)
    return Action(operator.matvec, getattr(operator, "rmatvec", None), dtype, reach, not on_device(operator))


def _double(matrix: Any) -> type:
    return complex if matrix.dtype.kind == "c" else float


def _host_rows(matrix: Any, name: str, first_row: int) -> Any:
    # Promotion comes first: duplicates that are summed as small integers could overflow.
    dtype = _double(matrix)
    shares = getattr(matrix, "format", "") == "csr" and matrix.dtype == dtype
    if getattr(matrix, "format", "") == "coo":
        matrix = scipy.sparse.coo_array((matrix.data.astype(dtype), (matrix.row, matrix.col)), matrix.shape)
    rows = scipy.sparse.csr_array(matrix.astype(dtype, copy=False), copy=shares)
    if rows.nnz and not 0 <= rows.indices.min() <= rows.indices.max() < rows.shape[1]:
        raise ArgumentError(f"{name} has column numbers outside 0 to {rows.shape[1] - 1}")
    rows.sum_duplicates()
    if not np.isfinite(rows.data).all():
        entry = int(np.argmin(np.isfinite(rows.data)))
        row = first_row + np.searchsorted(rows.indptr, entry, "right") - 1
        raise NotFiniteError(f"{name} holds NaN or Inf, first in row {row}, column {rows.indices[entry]}")
    return rows


def _is_finite(values: Array) -> bool:
    return not values.size or bool((abs(values) < np.inf).all())


def _is_sound(rows: DeviceRows) -> bool:
    """Whether all entries are finite and within the columns. The host waits for the device once."""
    sound = (abs(rows.data) < np.inf) & (rows.indices >= 0) & (rows.indices < rows.shape[1])
    return not sound.size or bool(sound.all())


def _device_rows(matrix: Any, backend: Backend | None) -> DeviceRows | None:
    """Of a CuPy matrix, or of a host one that is bound for the device and can go there as it is."""
    if on_device(matrix):
        rows = matrix.astype(_double(matrix)).tocsr()
        rows = rows.copy() if rows is matrix else rows
        rows.sum_duplicates()
        return DeviceRows(rows.data, rows.indices, rows.indptr, rows.shape)
    if backend is None or backend.xp is np or matrix.format != "csr" or not matrix.has_canonical_format:
        return None
    data, indices, indptr = map(
        backend.to_device, (matrix.data[: matrix.nnz], matrix.indices[: matrix.nnz], matrix.indptr)
    )
    return DeviceRows(data.astype(_double(matrix), copy=False), indices, indptr, matrix.shape)


def own_copy(matrix: Any, name: str, first_row: int = 0, backend: Backend | None = None) -> Any:
    """A copy in double precision, dense or canonical CSR, with no NaN or Inf. What is on a device stays there.

    The host is left to say what is wrong with a bad one.
    """
    if not hasattr(matrix, "format"):
        dense = matrix.astype(_double(matrix), order="C")
        return dense if _is_finite(dense) else _host_rows(host_array(dense), name, first_row)
    rows = _device_rows(matrix, backend)
    return rows if rows is not None and _is_sound(rows) else _host_rows(host_array(matrix), name, first_row)


def _sums(content: Any) -> tuple[str, np.ndarray, np.ndarray]:
    """What must be equal on all ranks; numbers that agree to rounding, as on different CPUs; and their sizes."""
    if isinstance(content, DeviceRows) or on_device(content):
        sparse = isinstance(content, DeviceRows)
        values = content.data if sparse else content.ravel()
        # The root lets small entries count beside a penalty.
        parts = [values, abs(values) ** 0.1, *([content.indices * abs(values) ** 0.1] if sparse else [values[::3]])]
        sums, sizes = (np.array([complex(way(part).sum()) for part in parts]) for way in (lambda x: x, abs))
        return f"shape {content.shape} and {values.size} entries on a device", sums, sizes.real
    probe, form = np.random.default_rng(0).uniform(1, 2, content.shape[1]), f"shape {content.shape}"
    if scipy.sparse.issparse(content):
        pattern = zlib.crc32(content.indices.astype(np.int64), zlib.crc32(content.indptr.astype(np.int64)))
        form += f" and {content.nnz} entries (pattern {pattern:08x})"
    return form, content @ probe, abs(content) @ probe


def require_same_values(content: Any, name: str, comm: Communicator) -> None:
    for part in content._factors if isinstance(content, LowRank) else [content]:
        form, sums, sizes = _sums(part)
        comm.require_same(form, f"{name}, unless it is a DistributedMatrix,")
        if comm.any((np.abs(sums - comm.broadcast(sums)) > 1e-14 * sizes).any()):
            raise ArgumentError(
                f"{name} differs between ranks; a plain matrix is the whole matrix and must be the same on "
                "every rank, and local rows go through DistributedMatrix.from_local_rows"
            )
