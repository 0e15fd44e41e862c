"""The types that public signatures share. CuPy, mpi4py and petsc4py are described by protocols, and not imported."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import numpy.typing as npt


class Shaped(Protocol):
    """An array, a sparse matrix or a linear operator of NumPy, SciPy or CuPy, a LowRank or a DistributedMatrix."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class PETScMatrix(Protocol):
    """A matrix of petsc4py."""

    def getOwnershipRange(self) -> tuple[int, int]: ...

    def getType(self) -> str: ...


class MPIComm(Protocol):
    """A communicator of mpi4py or petsc4py."""

    def Get_rank(self) -> int: ...

    def Get_size(self) -> int: ...


Matrix: TypeAlias = Shaped | PETScMatrix | Sequence[complex] | Sequence[Sequence[complex]]
Vector: TypeAlias = Shaped | Sequence[complex]
# On the CUDA backend it is a CuPy array, which has no type of its own that a checker could read, but acts like this.
BackendArray: TypeAlias = npt.NDArray[np.inexact[Any]]
ComplexArray: TypeAlias = npt.NDArray[np.complex128]
RealArray: TypeAlias = npt.NDArray[np.float64]
FlagArray: TypeAlias = npt.NDArray[np.bool_]
FilePath: TypeAlias = str | os.PathLike[str]
BackendName: TypeAlias = Literal["auto", "cpu", "cuda"]
