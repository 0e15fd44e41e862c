"""Problems whose matrices come from the NLEVP collection (Betcke, Higham, Mehrmann, Schröder, Tisseur)."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from gpunep.backends import Communicator
from gpunep.functions import sqrt, z
from gpunep.hints import (
    BackendName,
    FilePath,
    MPIComm,
)
from gpunep.io import read_matrix
from gpunep.problems import SplitProblem


def gun_terms(path: FilePath) -> list[tuple[Any, Any]]:
    file = Path(path) / "gun.mat" if os.path.isdir(path) else path
    functions = {"K": 1, "M": -z, "W1": 1j * sqrt(z), "W2": 1j * sqrt(z - 108.8774**2)}
    return [(read_matrix(file, name), function) for name, function in functions.items()]


def gun(path: FilePath, *, backend: BackendName = "auto", comm: MPIComm | None = None) -> SplitProblem:
    """A radio-frequency cavity with two ports, T = K − λM + i√λ W₁ + i√(λ − 108.8774²) W₂. Collective.

    Parameters
    ----------
    path : str or Path
        The file gun.mat of the NLEVP collection, or its folder. It does not come with gpunep.
    backend : {"auto", "cpu", "cuda"}
        Where the matrices and vectors are kept. "auto" takes CUDA if there is a usable GPU, or what the variable
        ``GPUNEP_BACKEND`` says.
    comm : mpi4py communicator, optional
        The ranks that share the rows. By default all of them, if the program runs under MPI.

    Returns
    -------
    SplitProblem
        Complex symmetric, of order 9,956.

    Raises
    ------
    GpunepError
        If the file cannot be read.

    References
    ----------
    Betcke, Higham, Mehrmann, Schröder and Tisseur, ACM Trans. Math. Softw., doi:10.1145/2427023.2427024.

    Examples
    --------
    >>> import gpunep
    >>> import os
    >>> if "GPUNEP_DATA" in os.environ:
    ...     problem = gpunep.gallery.gun(os.environ["GPUNEP_DATA"])
    ...     result = gpunep.solve(problem, **gpunep.gallery.settings("gun"))
    """
    with Communicator.of(comm).guard():
        terms = gun_terms(path)
    return SplitProblem(terms, backend=backend, comm=comm)
