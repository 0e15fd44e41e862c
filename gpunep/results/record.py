"""The data of a result, which is what is stored and drawn."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.backends import Array
from gpunep.distributed.space import Space
from gpunep.regions import Region
from gpunep.results.stats import Stats


@dataclass(frozen=True, kw_only=True)
class Trace:
    """What the picture and the derivatives of a result need besides its pairs."""

    region: Region | None
    target: complex
    nodes: np.ndarray
    poles: np.ndarray
    history: np.ndarray  # rows of (linear solves, converged pairs, largest wanted residual)
    known_poles: list[complex] | None = None  # those of T itself, unless an earlier release saved the result
    last_is_cut: bool = False  # whether nev leaves out copies of the last eigenvalue


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    eigenvalues: np.ndarray
    eigenvectors: Array
    left_eigenvectors: Array | None
    backward_errors: np.ndarray
    error_estimates: np.ndarray
    near_boundary: np.ndarray  # True for an eigenvalue that may lie just outside the region
    defective: np.ndarray  # True for the copies of an eigenvalue that has fewer eigenvectors
    converged: bool
    complete: bool | None
    reason: str
    stats: Stats
    _space: Space
    _trace: Trace

    def __len__(self) -> int:
        return len(self.eigenvalues)
