"""`Sweep`: the results along a path of parameters, their picture, and their file."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpunep.backends import Communicator
from gpunep.hints import (
    BackendName,
    ComplexArray,
    FilePath,
    MPIComm,
)
from gpunep.results.plotting import drawing
from gpunep.results.result import Result
from gpunep.results.storage import on_backend, opened, read_array, read_record, require_version, save_records
from gpunep.storage.parameters import plain, revived
from gpunep.storage.text import from_json, to_json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep:
    """What `sweep` returns: a result for each parameter, and the branches that the eigenvalues follow.

    Attributes
    ----------
    parameters : list or ndarray
        As they were given.
    results : list of Result
        One for each parameter.
    branches : ndarray of complex
        A row for each parameter and a column for each eigenvalue that is followed; NaN where it is absent.

    Notes
    -----
    Eigenvalues are joined if their eigenvectors are alike and they lie where the branch was predicted to go. So
    branches pass through crossings. Where the steps are too long for that, one ends and another begins.

    Examples
    --------
    >>> import gpunep
    >>> path = gpunep.sweep(lambda m: gpunep.gallery.loaded_string(50, mass=m), [1, 2, 3], nev=2, target=20)
    >>> path
    <Sweep: 3 points, 2 branches>
    """

    parameters: list[Any] | np.ndarray
    results: list[Result]
    branches: ComplexArray

    def save(self, path: FilePath) -> None:
        """Write one .npz file, atomically, that `load_sweep` reads on any number of ranks.

        Parameters
        ----------
        path : str or Path
            Under MPI every rank makes the call, and rank 0 writes.

        Notes
        -----
        Numbers, strings, arrays and containers of them come back as they were. Any other parameter is saved as its
        repr, with a warning.

        Examples
        --------
        >>> import gpunep
        >>> path = gpunep.sweep(lambda m: gpunep.gallery.loaded_string(50, mass=m), [1, 2, 3], nev=2, target=20)
        >>> path.save("path.npz")
        """
        others = {"sweep_version": FORMAT_VERSION, "parameters": to_json(plain(self.parameters))}
        results = {f"{point}/": result for point, result in enumerate(self.results)}
        save_records(dict(results), others | {"branches": self.branches}, path)

    def plot(self, path: FilePath | None = None, *, axes: Axes | Iterable[Axes] | None = None) -> Figure:
        """Draw the branches' real parts and, unless they are noise, their imaginary parts.

        Parameters
        ----------
        path : str or Path, optional
            Where to write the figure.
        axes : Axes or pair of Axes, optional
            Where to draw the real parts and, if there is a second, the imaginary parts.

        Returns
        -------
        matplotlib.figure.Figure
            It needs the extra ``plot``. Any rank may draw it alone.

        Examples
        --------
        >>> import gpunep
        >>> path = gpunep.sweep(lambda m: gpunep.gallery.loaded_string(50, mass=m), [1, 2, 3], nev=2, target=20)
        >>> figure = path.plot("branches.png")
        """
        numeric = all(isinstance(parameter, numbers.Real) for parameter in self.parameters)
        x = np.array(self.parameters, float) if numeric else np.arange(len(self.results))
        real = all((np.abs(r.eigenvalues.imag) <= 10 * r.error_estimates).all() for r in self.results)
        parts = {"Re λ": self.branches.real, "Im λ": self.branches.imag}
        with drawing(path, axes, (5,) if real else (5, 5)) as panels:
            for panel, (name, values) in zip(panels, parts.items(), strict=False):
                panel.plot(x, values, ".-")
                panel.set(xlabel="parameter" if numeric else "point", ylabel=name)
        return panels[0].figure

    def __repr__(self) -> str:
        return f"<Sweep: {len(self.results)} points, {self.branches.shape[1]} branches>"


def load_sweep(path: FilePath, *, backend: BackendName = "auto", comm: MPIComm | None = None) -> Sweep:
    """Read what `Sweep.save` has written. Collective.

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
    Sweep
        With its results and branches.

    Raises
    ------
    GpunepError
        If the file is missing, damaged, or from a later release.

    Examples
    --------
    >>> import gpunep
    >>> path = gpunep.sweep(lambda m: gpunep.gallery.loaded_string(50, mass=m), [1, 2, 3], nev=2, target=20)
    >>> path.save("path.npz")
    >>> gpunep.load_sweep("path.npz").parameters
    [1, 2, 3]
    """
    group = Communicator.of(comm)
    with opened(path, group, "sweep") as archive:
        require_version(archive, "sweep_version", FORMAT_VERSION, "sweep")
        parameters = revived(from_json(str(read_array(archive, "parameters"))))
        branches = read_array(archive, "branches")
        records = [read_record(archive, f"{point}/", group) for point in range(len(branches))]
    results = []
    while records:
        results.append(Result(**on_backend(records.pop(0), backend, group)))
        results[-1]._park()
    return Sweep(parameters=parameters, results=results, branches=branches)
