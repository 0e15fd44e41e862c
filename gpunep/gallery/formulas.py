"""The delay equation and the loaded string."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpunep.errors import ArgumentError, check_integer, check_real
from gpunep.functions import exp, z
from gpunep.gallery.stencil import Rows
from gpunep.hints import (
    BackendName,
    MPIComm,
)
from gpunep.problems import SplitProblem


def delay_terms(n: int, dim: int, tau: float, comm: Any) -> list[tuple[Any, Any]]:
    rows, h = Rows(n**dim, comm), np.pi / (n + 1)
    stencil: dict[int, Any] = {0: 20 - 2 * dim / h**2}
    for axis in range(dim if n > 1 else 0):
        position = rows.numbers // n**axis % n
        stencil[-(n**axis)], stencil[n**axis] = (position > 0) / h**2, (position < n - 1) / h**2
    A = rows.matrix(stencil)
    del stencil
    x = (rows.numbers % n + 1) * h
    return [
        (A, 1),
        (rows.matrix({0: 1.0}), -z),
        (rows.matrix({0: -4.1 + x * (1 - np.exp(x - np.pi))}), exp(-tau * z)),
    ]


def delay(
    n: int = 1000, dim: int = 1, *, tau: float = 0.001, backend: BackendName = "auto", comm: MPIComm | None = None
) -> SplitProblem:
    """The heat equation with delayed feedback, T = A − λI + exp(−τλ)B. Collective.

    Parameters
    ----------
    n : int
        The number of finite-difference points along each side of (0, π)^dim.
    dim : {1, 2, 3}
        The dimension.
    tau : float
        The delay.
    backend : {"auto", "cpu", "cuda"}
        Where the matrices and vectors are kept. "auto" takes CUDA if there is a usable GPU, or what the variable
        ``GPUNEP_BACKEND`` says.
    comm : mpi4py communicator, optional
        The ranks that share the rows. By default all of them, if the program runs under MPI.

    Returns
    -------
    SplitProblem
        Real and symmetric, of order n^dim.

    References
    ----------
    Campos and Roman, ACM Trans. Math. Softw. 47 (2021), doi:10.1145/3447544.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.gallery.delay(10, dim=3).n
    1000
    """
    if check_integer("dim", dim) > 3:
        raise ArgumentError(f"dim must be 1, 2 or 3, not {dim}")
    return SplitProblem(
        delay_terms(check_integer("n", n), dim, check_real("tau", tau), comm), backend=backend, comm=comm
    )


def loaded_string_terms(n: int, kappa: float, mass: float, comm: Any) -> list[tuple[Any, Any]]:
    rows = Rows(n, comm)
    last = 1.0 * (rows.numbers == n - 1)
    A = rows.matrix({-1: -n, 0: (2 - last) * n, 1: -n})
    B = rows.matrix({-1: 1 / (6 * n), 0: (4 - 2 * last) / (6 * n), 1: 1 / (6 * n)})
    return [(A, 1), (B, -z), (rows.matrix({0: kappa * last}), z / (z - kappa / mass))]


def loaded_string(
    n: int = 1000, *, kappa: float = 1.0, mass: float = 1.0, backend: BackendName = "auto", comm: MPIComm | None = None
) -> SplitProblem:
    """A string whose end carries a mass on a spring, T = A − λB + λ/(λ − κ/m) C. Collective.

    Parameters
    ----------
    n : int
        The number of linear elements.
    kappa : float
        The stiffness of the spring.
    mass : float
        A positive number.
    backend : {"auto", "cpu", "cuda"}
        Where the matrices and vectors are kept. "auto" takes CUDA if there is a usable GPU, or what the variable
        ``GPUNEP_BACKEND`` says.
    comm : mpi4py communicator, optional
        The ranks that share the rows. By default all of them, if the program runs under MPI.

    Returns
    -------
    SplitProblem
        Real and symmetric, with a pole at κ/m.

    References
    ----------
    Betcke, Higham, Mehrmann, Schröder and Tisseur, ACM Trans. Math. Softw., doi:10.1145/2427023.2427024.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.solve(gpunep.gallery.loaded_string(), target=5).eigenvalues.real.round(3)
    array([4.482])
    """
    if check_real("mass", mass) <= 0:
        raise ArgumentError(f"mass must be positive, not {mass}")
    terms = loaded_string_terms(check_integer("n", n), check_real("kappa", kappa), mass, comm)
    return SplitProblem(terms, backend=backend, comm=comm)
