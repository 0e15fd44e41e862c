"""`Result`: the eigenpairs, how good they are, and what can be done with them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.backends import Array, Communicator, select_backend
from gpunep.backends.agreement import agreeing
from gpunep.backends.base import host_array
from gpunep.backends.communicator import SERIAL
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space
from gpunep.distributed.vectors import as_given, local_vector
from gpunep.errors import ArgumentError, check_number
from gpunep.problems.split import split_form
from gpunep.results.derivatives import slopes_of
from gpunep.results.plotting import plot_record
from gpunep.results.record import Record
from gpunep.results.storage import on_backend, opened, packed, read_record, save_records, unpacked
from gpunep.storage.pickles import is_versioned, shallow_copy, versioned


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """Eigenpairs, best first. Under MPI the methods but `plot` are collective, and the vectors are this rank's rows."""

    # Looks for copies of the last eigenvalue beyond nev. It holds the problem, and is neither saved nor pickled.
    _lacks_copies: Callable[[], bool] | None = None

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
        vars(self).update(state, _lacks_copies=None)

    __copy__ = shallow_copy

    def __bool__(self) -> bool:
        """An empty region is a normal answer, so a result is never false."""
        return True

    @property
    def row_range(self) -> range:
        """The rows of the vectors that this rank holds."""
        return range(self._space.layout.start, self._space.layout.stop)

    def gather_eigenvectors(self) -> np.ndarray:
        """The n × k eigenvectors, on the host of every rank."""
        return self._space.gather(self.eigenvectors)

    def gather_left_eigenvectors(self) -> np.ndarray:
        """The n × k left eigenvectors, scaled to yᴴT′(λ)x = 1, on the host of every rank."""
        return self._space.gather(self._left())

    def _left(self) -> Array:
        if self.left_eigenvectors is None:
            raise ArgumentError("this result has no left eigenvectors; solve with two_sided=True")
        return self.left_eigenvectors

    def resolvent(self, z: complex, v: Any) -> Array:
        """Σ xᵢ (yᵢᴴv)/(z − λᵢ): the part of T(z)⁻¹v that these eigenvalues contribute.

        A whole vector gives a whole one, and this rank's rows give this rank's rows. A NumPy vector gives
        a NumPy vector, and one on the backend stays there.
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

    def derivatives(self, terms: Iterable[tuple[Any, Any]]) -> np.ndarray:
        """dλ/dp for each eigenvalue, where `terms` gives ∂T/∂p as SplitProblem takes them.

        The copies of a multiple eigenvalue get the slopes of the branches into which it splits, in ascending order.
        """
        if self.left_eigenvectors is None:
            raise ArgumentError(
                "derivatives need left eigenvectors, and this result has none; solve with two_sided=True"
            )
        if self.defective.any():
            value = self.eigenvalues[self.defective][0]
            raise ArgumentError(
                f"the eigenvalue {value:.6g} is defective, so it moves like a root and has no derivative"
            )
        if self._trace.last_is_cut or (self._lacks_copies is not None and self._lacks_copies()):
            value = self.eigenvalues[-1]
            raise ArgumentError(f"nev leaves out copies of {value:.6g}, and its derivatives need them all; change nev")
        with self._space.backend.active(), agreeing(self._space.comm):
            return slopes_of(self, split_form(terms, self._space), self._space)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically, that `load_result` reads on any number of ranks."""
        save_records({"": self}, {}, path)

    def plot(self, path: str | os.PathLike[str] | None = None, *, axes: Any = None) -> Any:
        """Draw the spectrum and the convergence.

        Parameters
        ----------
        path : str or Path, optional
            Where to write the figure. Any rank may ask, and no rank waits for another.
        axes : Axes or pair of Axes, optional
            Where to draw the spectrum and, if there is a second, the convergence.

        Returns
        -------
        matplotlib.figure.Figure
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
        stats = self.stats
        return "\n".join(
            [
                *lines,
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


def load_result(path: str | os.PathLike[str], *, backend: str = "auto", comm: Any = None) -> Result:
    """A saved result, with its vectors split evenly over the ranks."""
    group = Communicator.of(comm)
    with opened(path, group, "result") as archive:
        fields = read_record(archive, "", group)
    return Result(**on_backend(fields, backend, group))
