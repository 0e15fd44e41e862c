"""`Result`: the eigenpairs, how good they are, and what can be done with them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpunep.backends import Array, Communicator, select_backend
from gpunep.backends.agreement import agreeing
from gpunep.backends.base import host_array
from gpunep.backends.communicator import SERIAL
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space
from gpunep.distributed.vectors import as_given, local_vector
from gpunep.errors import ArgumentError, check_number
from gpunep.hints import (
    BackendArray,
    BackendName,
    ComplexArray,
    FilePath,
    MPIComm,
    Vector,
)
from gpunep.linear.direct.orderings import Orderings
from gpunep.problems.split import Terms, split_form
from gpunep.regions.extent import described
from gpunep.results.derivatives import derivatives_of
from gpunep.results.gradient import gradient_of, read_weights
from gpunep.results.plotting import plot_record
from gpunep.results.record import Record, accounts_of_old
from gpunep.results.storage import on_backend, opened, packed, read_record, save_records, unpacked
from gpunep.storage.pickles import is_versioned, shallow_copy, versioned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The table of a result shows at most so many unsearched places.
_MOST_PRINTED = 8


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """The eigenpairs that `solve` has found, best first, and how far they can be trusted.

    ``len(result)`` is their number, and ``print(result)`` gives a table. Any rank may read the attributes alone.

    Attributes
    ----------
    eigenvalues : ndarray of complex
        The same on all ranks. Each is listed as often as its algebraic multiplicity.
    eigenvectors : array
        A unit column for each eigenvalue: this rank's rows, as a NumPy or CuPy array. Real if all columns are.
    left_eigenvectors : array or None
        Likewise, scaled to yᴴT′(λ)x = 1. None unless `two_sided` was set.
    backward_errors : ndarray of float
        ‖T(λ)x‖ / Σ abs(fᵢ(λ)) ‖Aᵢ‖∞ on the true T. Each is at most `tol`.
    error_estimates : ndarray of float
        Of the absolute error of each eigenvalue, rounding included.
    near_boundary : ndarray of bool
        True for an eigenvalue that is within its error of the region's boundary, and so may lie outside.
    defective : ndarray of bool
        True for an eigenvalue with fewer eigenvectors than its multiplicity. Its vectors then repeat.
    converged : bool
        False if the solver gave up. The pairs that it returns are good all the same.
    complete : bool or None
        True if the list is all of the region, or its `nev` best, apart from the discs that rounding hides. False if a
        wider place was not searched, or an eigenvalue is `near_boundary`. None if no such place is known, but the
        search was not verified; see `verify` in `solve`.
    status : Status
        Why the solve ended.
    reason : str
        The same for people, with why the list is not complete if it is not.
    unsearched : tuple
        The places where a wanted eigenvalue could be and was not sought, gravest first. Each has a ``region`` and a
        ``reason``. The tiny disc round a pole is among them, and leaves the list complete.
    stats : mapping
        What the solve cost this rank, by attribute or by key: ``method``, ``backend``, ``linear_solver``,
        ``transport``, ``ranks``, ``arithmetic``, ``iterations``, ``linear_solves`` (right-hand sides), ``solve_calls``,
        ``factorizations``, ``degree``, ``cells``, ``seconds``, ``times`` by phase, and diagnostic ``counters``.

    Examples
    --------
    >>> import gpunep
    >>> result = gpunep.solve(gpunep.gallery.loaded_string(100), region=gpunep.Interval(4, 100))
    >>> result
    <Result: 3 eigenvalues, converged=True, complete=True>
    >>> result.eigenvalues.real.round(2)
    array([63.72, 24.22,  4.48])
    """

    # Checks whether nev cuts through a multiple eigenvalue. It holds the problem, and is neither saved nor pickled.
    _is_cut_short: Callable[[], bool] | None = None
    # The orderings of its factorizations, for the next problem of the same pattern. They are not stored either.
    _orderings: Orderings | None = None

    def __getstate__(self) -> dict[str, Any]:
        space = self._space
        space.comm.require_serial()
        with space.backend.active():
            data, vectors = packed(self)
            vectors = list(map(host_array, vectors))
        return versioned(data=data, vectors=vectors, order=space.size, backend=space.backend.name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if is_versioned(state):
            space = Space(Layout.even(state["order"], SERIAL), select_backend(state["backend"], SERIAL))
            with space.backend.active():
                state = unpacked(state["data"], list(map(space.backend.to_device, state["vectors"])), space)
        elif "status" not in state:
            state = state | accounts_of_old(state["converged"], state["reason"], state["_trace"].region)
        vars(self).update(state, _is_cut_short=None)

    __copy__ = shallow_copy

    def __bool__(self) -> bool:
        """An empty region is a normal answer, so a result is never false."""
        return True

    @property
    def row_range(self) -> range:
        """The rows of the vectors that this rank holds."""
        return range(self._space.layout.start, self._space.layout.stop)

    def gather_eigenvectors(self) -> BackendArray:
        """Collect the eigenvectors on the host of every rank. Collective.

        Returns
        -------
        ndarray
            Of shape (n, k).

        Examples
        --------
        >>> import numpy as np
        >>> import gpunep
        >>> problem = gpunep.SplitProblem([(np.diag([1.0, 2.0, 3.0]), 1), (np.eye(3), -gpunep.z)])
        >>> result = gpunep.solve(problem, nev=2, two_sided=True)
        >>> result.gather_eigenvectors().shape
        (3, 2)
        """
        return self._space.gather(self.eigenvectors)

    def gather_left_eigenvectors(self) -> BackendArray:
        """Collect the left eigenvectors on the host of every rank. Collective.

        Returns
        -------
        ndarray
            Of shape (n, k), scaled to yᴴT′(λ)x = 1.

        Raises
        ------
        GpunepError
            If the solve was not `two_sided`.

        Examples
        --------
        >>> import numpy as np
        >>> import gpunep
        >>> problem = gpunep.SplitProblem([(np.diag([1.0, 2.0, 3.0]), 1), (np.eye(3), -gpunep.z)])
        >>> result = gpunep.solve(problem, nev=2, two_sided=True)
        >>> result.gather_left_eigenvectors().shape
        (3, 2)
        """
        return self._space.gather(self._left())

    def _left(self) -> Array:
        if self.left_eigenvectors is None:
            raise ArgumentError("this result has no left eigenvectors; solve with two_sided=True")
        return self.left_eigenvectors

    def resolvent(self, z: complex, v: Vector) -> BackendArray:
        """Apply the part of T(z)⁻¹ that these eigenvalues contribute, Σ xᵢ yᵢᴴ/(z − λᵢ). Collective.

        It leaves out all other modes, the poles and cuts of T, and the static part of T⁻¹. Away from a sharp resonance
        those are often the larger part. `response` gives T(z)⁻¹ itself.

        Parameters
        ----------
        z : complex
            Any point but an eigenvalue.
        v : array
            A whole vector or this rank's rows, on the host or on the backend.

        Returns
        -------
        array
            Of the same kind as `v`.

        Raises
        ------
        GpunepError
            If the solve was not `two_sided`, or an eigenvalue is defective.

        Examples
        --------
        >>> import numpy as np
        >>> import gpunep
        >>> problem = gpunep.SplitProblem([(np.diag([1.0, 2.0, 3.0]), 1), (np.eye(3), -gpunep.z)])
        >>> result = gpunep.solve(problem, nev=2, two_sided=True)
        >>> result.resolvent(0, np.ones(3)).real[:2].round(6)
        array([1. , 0.5])
        """
        space, left, gaps = self._space, self._left(), check_number("z", z) - self.eigenvalues
        if self.defective.any():
            raise ArgumentError(
                f"the eigenvalue {self.eigenvalues[self.defective][0]:.6g} is defective, so it is no simple pole"
            )
        if not gaps.all():
            raise ArgumentError(f"z = {z} is an eigenvalue, where the resolvent is infinite")
        with space.backend.active():
            local, whole = local_vector(space, "v", v)
            image = space.combine(self.eigenvectors, space.inner(left, local) / gaps)
            return as_given(space, image, v, whole)

    def derivatives(self, terms: Terms) -> ComplexArray:
        """Compute dλ/dp for each eigenvalue, by first-order perturbation theory. Collective.

        Parameters
        ----------
        terms : iterable of (matrix, function)
            ∂T/∂p, as `SplitProblem` takes T.

        Returns
        -------
        ndarray of complex
            A semisimple eigenvalue gets the derivatives of the branches into which it splits, in ascending order.

        Raises
        ------
        GpunepError
            If the solve was not `two_sided`, an eigenvalue is defective, or `nev` cuts through a multiple eigenvalue.

        Examples
        --------
        >>> import numpy as np
        >>> import gpunep
        >>> problem = gpunep.SplitProblem([(np.diag([1.0, 2.0, 3.0]), 1), (np.eye(3), -gpunep.z)])
        >>> result = gpunep.solve(problem, nev=2, two_sided=True)
        >>> result.derivatives([(np.diag([5.0, 7.0, 9.0]), 1)]).real.round(6)
        array([5., 7.])
        """
        self._require_derivatives(np.ones(len(self), bool))
        with self._space.backend.active(), agreeing(self._space.comm):
            return derivatives_of(self, split_form(terms, self._space), self._space)

    def _require_derivatives(self, used: np.ndarray) -> None:
        if self.left_eigenvectors is None:
            raise ArgumentError(
                "derivatives need left eigenvectors, and this result has none; solve with two_sided=True"
            )
        for mode in np.flatnonzero(used & np.isnan(self.eigenvalues)):
            raise ArgumentError(f"mode {mode} was lost, so it has no derivative")
        for value in self.eigenvalues[used & self.defective]:
            raise ArgumentError(
                f"the eigenvalue {value:.6g} is defective, so it moves like a root and has no derivative"
            )
        if used[-1:].any() and (self._trace.last_is_cut or (self._is_cut_short is not None and self._is_cut_short())):
            value = self.eigenvalues[-1]
            raise ArgumentError(f"nev leaves out copies of {value:.6g}, and its derivatives need them all; change nev")

    def gradient(self, terms: Terms, weights: Vector | None = None) -> list[Any]:
        """Compute the derivatives of Σ wⱼλⱼ by all entries of some matrices, in one pass. Collective.

        Parameters
        ----------
        terms : iterable of (matrix, function)
            The terms of T whose entries vary. Only the pattern of a matrix counts, with its stored zeros.
        weights : array_like, optional
            The complex wⱼ, by default ones. For a real objective J(λ), take ∂J/∂Re λ − i ∂J/∂Im λ, and then the real
            part of the result.

        Returns
        -------
        list of matrix
            For each term, a complex matrix of the same kind and pattern.

        Raises
        ------
        GpunepError
            As `derivatives` does, for the eigenvalues whose weights are not zero; or if the copies of a multiple
            eigenvalue have different weights.

        Examples
        --------
        >>> import numpy as np
        >>> import gpunep
        >>> problem = gpunep.SplitProblem([(np.diag([1.0, 2.0, 3.0]), 1), (np.eye(3), -gpunep.z)])
        >>> result = gpunep.solve(problem, nev=2, two_sided=True)
        >>> result.gradient([(np.eye(3), 1)], weights=[1, 10])[0].diagonal().real.round(6)
        array([ 1., 10.,  0.])
        """
        with self._space.comm.guard():
            factors = read_weights(self, weights)
        factors = self._space.comm.agree(factors)
        self._require_derivatives(factors != 0)
        with self._space.backend.active():
            return gradient_of(self, terms, factors, self._space)

    def save(self, path: FilePath) -> None:
        """Write one .npz file, atomically, that `load_result` reads on any number of ranks. Collective.

        Parameters
        ----------
        path : str or Path
            Rank 0 writes it. An ending that names another format, such as .mat, causes a warning.

        Raises
        ------
        GpunepError
            If it cannot be written. An earlier file then stays as it was.

        Examples
        --------
        >>> import numpy as np
        >>> import gpunep
        >>> problem = gpunep.SplitProblem([(np.diag([1.0, 2.0, 3.0]), 1), (np.eye(3), -gpunep.z)])
        >>> result = gpunep.solve(problem, nev=2, two_sided=True)
        >>> result.save("modes.npz")
        """
        save_records({"": self}, {}, path)

    def plot(self, path: FilePath | None = None, *, axes: Axes | Iterable[Axes] | None = None) -> Figure:
        """Draw the spectrum and the convergence. Any rank may do so alone.

        The first panel has the region, the target, the eigenvalues with their multiplicities, the interpolation nodes,
        the poles of T and of its interpolant, and the places that are `unsearched`.

        Parameters
        ----------
        path : str or Path, optional
            Where to write the figure.
        axes : Axes or pair of Axes, optional
            Where to draw the spectrum and, if there is a second, the convergence.

        Returns
        -------
        matplotlib.figure.Figure
            It needs the extra ``plot``.

        Examples
        --------
        >>> import numpy as np
        >>> import gpunep
        >>> problem = gpunep.SplitProblem([(np.diag([1.0, 2.0, 3.0]), 1), (np.eye(3), -gpunep.z)])
        >>> result = gpunep.solve(problem, nev=2, two_sided=True)
        >>> figure = result.plot("spectrum.png")
        """
        return plot_record(self, self._trace, path, axes)

    def __str__(self) -> str:
        lines = [f"{'#':>3}  {'eigenvalue':<42}  backward error  error estimate"] * bool(len(self))
        for i, z in enumerate(self.eigenvalues):
            value = f"{z.real: .12g}" + (f" {'-' if z.imag < 0 else '+'} {abs(z.imag):.12g}i" if z.imag else "")
            notes = "  near the boundary" * bool(self.near_boundary[i]) + "  defective" * bool(self.defective[i])
            lines.append(
                f"{i + 1:>3}  {value:<42}  {self.backward_errors[i]:>14.1e}  {self.error_estimates[i]:>14.1e}{notes}"
            )
        places = [f"unsearched: {described(place.region)}" for place in self.unsearched[:_MOST_PRINTED]]
        if len(self.unsearched) > _MOST_PRINTED:
            places.append(f"unsearched: {len(self.unsearched) - _MOST_PRINTED} more places")
        stats = self.stats
        return "\n".join(
            [
                *lines,
                *places,
                self.reason if self.converged else f"NOT CONVERGED: {self.reason}",
                f"{stats.method} on {stats.backend}, {stats.ranks} rank{'s' * (stats.ranks > 1)}, "
                f"{stats.linear_solver}; factorizations {stats.factorizations}, solves {stats.linear_solves}, "
                f"{stats.seconds:.2f} s",
            ]
        )

    def __repr__(self) -> str:
        return f"<Result: {len(self)} eigenvalues, converged={self.converged}, complete={self.complete}>"


def space_of(result: Result) -> Space:
    return result._space


def load_result(path: FilePath, *, backend: BackendName = "auto", comm: MPIComm | None = None) -> Result:
    """Read what `Result.save` has written, in this or any earlier release. Collective.

    Parameters
    ----------
    path : str or Path
        The .npz file.
    backend : {"auto", "cpu", "cuda"}
        Where the eigenvectors are put.
    comm : mpi4py communicator, optional
        The ranks over which their rows are split evenly. By default all.

    Returns
    -------
    Result
        As it was saved.

    Raises
    ------
    GpunepError
        If the file is missing, damaged, or from a later release.

    Examples
    --------
    >>> import numpy as np
    >>> import gpunep
    >>> problem = gpunep.SplitProblem([(np.diag([1.0, 2.0, 3.0]), 1), (np.eye(3), -gpunep.z)])
    >>> result = gpunep.solve(problem, nev=2, two_sided=True)
    >>> result.save("modes.npz")
    >>> len(gpunep.load_result("modes.npz"))
    2
    """
    group = Communicator.of(comm)
    with opened(path, group, "result") as archive:
        fields = read_record(archive, "", group)
    return Result(**on_backend(fields, backend, group))
