"""Resonances of two gold-coated disks.

This is a problem of the kind of Campos and Roman's `dimer`, not theirs: those matrices are not published.
Lengths are in units of 100 nm. The gold data are from Rakić et al., Appl. Opt. 37 (1998).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpunep.errors import check_integer
from gpunep.functions import Function, z
from gpunep.gallery.stencil import Rows
from gpunep.hints import (
    BackendName,
    MPIComm,
    RealArray,
)
from gpunep.problems import SplitProblem

_EV = 1.97327  # ħc / 100 nm
PLASMA = 9.03 / _EV
STRENGTHS = (0.760, 0.024, 0.010, 0.071, 0.601, 4.384)
RESONANCES = tuple(energy / _EV for energy in (0, 0.415, 0.830, 2.969, 4.304, 13.32))
DAMPINGS = tuple(energy / _EV for energy in (0.053, 0.241, 0.345, 0.870, 2.494, 2.214))

_HALF_WIDTH, _HALF_HEIGHT, _LAYER = 3.3, 2.2, 0.8
_CENTER, _CORE, _SHELL, _GLASS = 1.1, 0.8, 1.0, 2.0


def dimer_grid(n: int = 20_000) -> tuple[RealArray, RealArray]:
    """The coordinates of the unknowns of `dimer`.

    Parameters
    ----------
    n : int
        As given to `dimer`.

    Returns
    -------
    x : ndarray
        Of the columns of the grid.
    y : ndarray
        Of its rows. An eigenvector reshapes to ``(len(y), len(x))``.

    Examples
    --------
    >>> import gpunep
    >>> x, y = gpunep.gallery.dimer_grid(600)
    >>> len(x), len(y)
    (30, 20)
    """
    rows = max(2, round((check_integer("n", n) * _HALF_HEIGHT / _HALF_WIDTH) ** 0.5))
    columns = max(2, round(n / rows))
    return np.linspace(-_HALF_WIDTH, _HALF_WIDTH, columns + 2)[1:-1], np.linspace(
        -_HALF_HEIGHT, _HALF_HEIGHT, rows + 2
    )[1:-1]


def gold() -> Function:
    """The Drude–Lorentz permittivity."""
    oscillators = zip(STRENGTHS, RESONANCES, DAMPINGS, strict=True)
    return 1 + sum(f * PLASMA**2 / (w**2 - z**2 - 1j * damping * z) for f, w, damping in oscillators)  # type: ignore[return-value]


def dimer_terms(n: int, comm: Any) -> list[tuple[Any, Any]]:
    xs, ys = dimer_grid(n)
    rows, hx, hy = Rows(len(xs) * len(ys), comm), xs[1] - xs[0], ys[1] - ys[0]
    j, i = np.divmod(rows.numbers, len(xs))
    x, y = xs[i], ys[j]

    def stretch(index: np.ndarray, grid: np.ndarray, half: float) -> np.ndarray:
        """The absorbing layer. Indices are exact, so both rows that share an edge get the same value."""
        position = grid[0] + index * (grid[1] - grid[0])
        return 1 + 3j * (np.maximum(np.abs(position) - half + _LAYER, 0) / _LAYER) ** 2

    def covered(radius: float) -> np.ndarray:
        return np.clip(0.5 + (radius - np.hypot(np.abs(x) - _CENTER, y)) / hx, 0, 1)

    sx, sy = stretch(i, xs, _HALF_WIDTH), stretch(j, ys, _HALF_HEIGHT)
    west, east = (sy / stretch(i + side, xs, _HALF_WIDTH) / hx**2 for side in (-0.5, 0.5))
    south, north = (sx / stretch(j + side, ys, _HALF_HEIGHT) / hy**2 for side in (-0.5, 0.5))
    stencil = {-len(xs): -south, -1: -west * (i > 0), 1: -east * (i < len(xs) - 1), len(xs): -north}
    A0 = rows.matrix(stencil | {0: west + east + south + north})
    A1 = rows.matrix({0: sx * sy * (1 - covered(_SHELL) + _GLASS * covered(_CORE))})
    return [(A0, 1), (A1, -(z**2)), (rows.matrix({0: covered(_SHELL) - covered(_CORE)}), -(z**2) * gold())]


def dimer(n: int = 20_000, *, backend: BackendName = "auto", comm: MPIComm | None = None) -> SplitProblem:
    """The resonances of two gold-coated disks, T = A₀ − ω²A₁ − ω²ε(ω)A₂. Collective.

    It is the Helmholtz equation by finite differences, with an absorbing layer. Campos and Roman's matrices of this
    name are not published, so this is a problem of the same kind, with other eigenvalues.

    Parameters
    ----------
    n : int
        About so many unknowns.
    backend : {"auto", "cpu", "cuda"}
        Where the matrices and vectors are kept. "auto" takes CUDA if there is a usable GPU, or what the variable
        ``GPUNEP_BACKEND`` says.
    comm : mpi4py communicator, optional
        The ranks that share the rows. By default all of them, if the program runs under MPI.

    Returns
    -------
    SplitProblem
        Complex symmetric and rational. Lengths are in units of 100 nm.

    References
    ----------
    The gold data are from Rakić et al., Appl. Opt. 37 (1998).

    Examples
    --------
    >>> import gpunep
    >>> gpunep.gallery.dimer(600).n
    600
    """
    return SplitProblem(dimer_terms(n, comm), backend=backend, comm=comm)
