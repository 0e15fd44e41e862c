"""`response`: cᴴT(z)⁻¹b at many points."""

from __future__ import annotations

import warnings
from contextlib import closing
from typing import Any

import numpy as np
import numpy.typing as npt

from gpunep.backends import Array
from gpunep.backends.base import host_array
from gpunep.backends.cpu import free_host_memory
from gpunep.backends.meter import counted, metering
from gpunep.core.job import Job
from gpunep.core.request import Request
from gpunep.distributed.space import Space, narrow
from gpunep.distributed.vectors import local_vector
from gpunep.driver import arguments
from gpunep.driver.assemble import stats_of
from gpunep.driver.options import SolverChoice
from gpunep.driver.progress import Bar
from gpunep.driver.running import running
from gpunep.errors import (
    ArgumentError,
    ArgumentTypeError,
    BackendError,
    ConvergenceWarning,
    check_flag,
    check_fraction,
    check_integer,
)
from gpunep.hints import Matrix, Vector
from gpunep.linear.selection import select_solver
from gpunep.problems import Problem, matrix_function
from gpunep.results.response import Response
from gpunep.transfer.ports import Ports
from gpunep.transfer.windows import LARGEST, Sink, Windows

# The fields may take this share of the free memory. The factors and the model need the rest.
_SHARE_OF_MEMORY = 0.7


def _read_points(given: Any) -> np.ndarray:
    try:
        points = np.array(host_array(given), complex, ndmin=1)
    except (TypeError, ValueError):
        raise ArgumentTypeError("points must be a sequence of numbers") from None
    if points.ndim != 1 or not len(points):
        raise ArgumentError(f"points must be a vector with at least one entry, not shape {points.shape}")
    if not np.isfinite(points).all():
        raise ArgumentError("points holds NaN or Inf")
    return points


def _read_block(space: Space, name: str, given: Any) -> tuple[Array, tuple[int, ...], bool]:
    """This rank's rows as columns; the axis that they add to a value; and whether they were given whole."""
    with space.comm.guard():
        try:
            block = np.asarray(host_array(given.toarray() if hasattr(given, "toarray") else given))
        except (TypeError, ValueError):
            raise ArgumentTypeError(f"{name} must be a vector or a block of columns") from None
        if block.ndim not in (1, 2) or 0 in block.shape[1:]:
            raise ArgumentError(f"{name} must be a vector or a block of columns, not shape {block.shape}")
    space.comm.require_same(block.shape[1:], f"the number of columns of {name}")
    name = name if block.ndim == 1 else f"each column of {name}"
    columns = [local_vector(space, name, column) for column in (block.T if block.ndim == 2 else [block])]
    return space.stack([column for column, _ in columns]), block.shape[1:], columns[0][1]


def _along_a_curve(points: np.ndarray) -> np.ndarray:
    """The order in which they were given, or along an axis if that makes a shorter path."""
    axis = points.real if np.ptp(points.real) >= np.ptp(points.imag) else points.imag
    orders = np.arange(len(points)), np.argsort(axis, kind="stable")
    return min(orders, key=lambda order: np.abs(np.diff(points[order])).sum())


class _Values:
    """Holds the outputs, or the fields in the form in which the user gave the loads."""

    def __init__(self, ports: Ports, order: np.ndarray, whole: bool, on_backend: bool) -> None:
        space = self._space = ports.space
        self._order = order
        self._whole = whole and space.is_split
        self._on_backend = on_backend and ports.outputs is None
        loads = ports.inputs.shape[1]
        self.norms = np.full((len(order), loads), np.nan) if ports.outputs is None else None
        rows = (space.size if whole else space.local) if ports.outputs is None else ports.outputs.shape[1]
        needed = len(order) * rows * loads * np.dtype(complex).itemsize
        free = space.backend.free_memory() if self._on_backend else free_host_memory()
        if space.comm.any(needed * space.comm.ranks_on_node > _SHARE_OF_MEMORY * free):
            raise BackendError(
                f"the fields at {len(order)} points need {needed / 2**30:.1f} GiB a rank, which is more than there is "
                "room for; give c, or fewer points at a time"
            )
        self.array = (space.xp if self._on_backend else np).full((len(order), rows, loads), complex(np.nan, np.nan))

    def outputs(self, points: np.ndarray, values: np.ndarray) -> None:
        self.array[self._order[points]] = self._space.comm.agree(values)

    def fields(self, points: np.ndarray, block: Array) -> None:
        space = self._space
        assert self.norms is not None
        self.norms[self._order[points]] = np.sqrt(space.dots([(block, block)]).real).reshape(len(points), -1)
        block = space.gather(block) if self._whole else block
        block = space.backend.to_device(block) if self._on_backend else host_array(block)
        loads = self.array.shape[2]
        for j, point in enumerate(self._order[points].tolist()):
            self.array[point] = block[:, j * loads : (j + 1) * loads]


def _reason(points: np.ndarray, errors: np.ndarray, on_poles: np.ndarray, tol: float) -> str:
    failed = np.flatnonzero(errors > tol)
    if not len(failed):
        return f"the response is within tol = {tol:g} at {len(points)} point{'s' * (len(points) > 1)}"
    worst = failed[errors[failed].argmax()]
    cause = f"rounding leaves an error of {errors[worst]:.0e}, as beside an eigenvalue or a zero of the response"
    if not errors[worst] < np.inf:
        cause = "T is not finite" if on_poles[worst] else "T is singular, or the response is zero"
    return f"{len(failed)} of {len(points)} points miss tol = {tol:g}; at z = {narrow(points[worst]):.8g}, {cause}"


def response(
    problem: Problem,
    points: npt.ArrayLike,
    b: Vector | Matrix,
    c: Vector | Matrix | None = None,
    *,
    tol: float = 1e-6,
    linear_solver: SolverChoice = "auto",
    seed: int = 0,
    progress: bool | None = None,
) -> Response:
    """Compute cᴴT(z)⁻¹b at many points: a transmission, a Purcell factor or a Bode plot.

    One factorization serves a band with some dozens of resonances, and further shifts are added as they are needed.

    Parameters
    ----------
    problem : SplitProblem or CallbackProblem
        The matrix function T. A callback is called about once at each point.
    points : array_like
        Real or complex, on any curve and over any number of decades. They may cross poles, resonances and cuts of T.
    b : array
        The load, or a block with a column for each. Whole or this rank's rows, on the host or the backend.
    c : array, optional
        The output, or a block of them, likewise. Without it the values are the fields T(z)⁻¹b.
    tol : float
        The relative error that is allowed at each point.
    linear_solver : str or object
        As in `solve`.
    seed : int
        Of the random vectors.
    progress : bool, optional
        Whether to report on standard error. By default only a long run does.

    Returns
    -------
    Response
        The values, with an estimate of the error of each.

    Raises
    ------
    GpunepError
        For a bad argument, fields that do not fit in memory, a failed linear solve, or an exception in one of your
        functions. It is raised on every rank.

    Warns
    -----
    ConvergenceWarning
        If a point cannot reach `tol`, as on an eigenvalue. It is marked in `Response.unconverged`.

    Notes
    -----
    Collective: under MPI every rank makes the call.

    References
    ----------
    Benner, Gugercin and Willcox, SIAM Rev. 57 (2015), doi:10.1137/130932715.

    Examples
    --------
    A damped oscillator, below, at and above its resonance:

    >>> import numpy as np
    >>> import gpunep
    >>> problem = gpunep.SplitProblem([(np.eye(1), gpunep.z**2 + 0.1 * gpunep.z + 1)])
    >>> abs(gpunep.response(problem, [0, 1j, 10j], [1], [1]).values).round(4)
    array([ 1.    , 10.    ,  0.0101])
    """
    T = matrix_function(arguments.check_problem(problem))
    space = T.space
    comm = space.comm
    with comm.guard():
        points = _read_points(points)
        solver = select_solver(linear_solver)
        settings = dict[str, Any](tol=check_fraction("tol", tol), seed=check_integer("seed", seed, 0))
        progress = None if progress is None else check_flag("progress", progress)
    shared = {
        "the number of points": len(points),
        "giving c": c is not None,
        "linear_solver": arguments.summary(solver),
    }
    comm.require_all_same(settings | shared)
    given, points = points, comm.agree(points)
    if comm.any((np.abs(given - points) > 1e-12 * np.abs(points)).any()):
        raise ArgumentError("points differs between ranks")
    order = comm.agree(_along_a_curve(points))
    with metering() as meter, space.backend.active(), closing(Bar(comm, progress)) as bar:
        inputs, input_axis, whole = _read_block(space, "b", b)
        outputs, output_axis, _ = (None, (-1,), True) if c is None else _read_block(space, "c", c)
        ports = Ports(space=space, inputs=inputs, outputs=outputs)
        values = _Values(ports, order, whole, isinstance(b, space.xp.ndarray))

        def show(done: int) -> None:
            bar.show(done / len(points), f"{done}/{len(points)} points, {counted('linear_solves')} solves")

        job = Job.begin(Request(nev=None, target=0j, region=None, linear_solver=solver, **settings), T)
        job.plane.solver.leave_room_for(2 * LARGEST + 4 * inputs.shape[1])
        with running(job):
            windows = Windows(
                job, points[order], ports, Sink(outputs=values.outputs, fields=values.fields, progress=show)
            )
            windows.run()
        stats = stats_of(job, "response", meter)
    back = np.argsort(order)
    errors = windows.errors[back]
    rows = values.array.shape[1:2] if c is None else output_axis
    found = Response(
        points=points,
        values=values.array.reshape(len(points), *rows, *input_axis),
        error_estimates=errors,
        unconverged=errors > tol,
        converged=bool((errors <= tol).all()),
        reason=_reason(points, errors, windows.on_poles[back], tol),
        stats=stats,
        _norms=values.norms,
    )
    if not found.converged:
        warnings.warn(found.reason, ConvergenceWarning, stacklevel=2)
    return found
