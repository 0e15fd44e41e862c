"""What was asked: the checked arguments of `solve`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.core.seeds import Seeds
from gpunep.errors import ArgumentError, user_code
from gpunep.linear.protocol import LinearSolver
from gpunep.regions import Region

_WORST = 1e300  # the key that stands for NaN and infinity, and can still be subtracted

WHICH: dict[str, Callable[[np.ndarray, complex], np.ndarray]] = {
    "nearest": lambda z, target: np.abs(z - target),
    "largest_real": lambda z, target: -z.real,
    "smallest_real": lambda z, target: z.real,
    "largest_imag": lambda z, target: -z.imag,
    "smallest_imag": lambda z, target: z.imag,
    "largest_magnitude": lambda z, target: -np.abs(z),
    "smallest_magnitude": lambda z, target: np.abs(z),
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """`nev` is None for every eigenvalue in the region."""

    nev: int | None
    target: complex
    region: Region | None
    linear_solver: LinearSolver
    which: Any = "nearest"
    tol: float = 1e-8
    two_sided: bool = False
    verify: bool = False  # whether to bound the chance of a missed eigenvalue, for `complete`
    multiplicities: bool = True  # whether each eigenvalue must be found with its full multiplicity
    ncv: int | None = None
    max_iterations: int | None = None
    v0: Array | None = None  # of a block, the sum of its columns
    seeds: Seeds | None = None
    seed: int = 0
    convergence: Any = "backward"
    refine: bool = False

    @property
    def focus(self) -> complex | None:
        """The point from which the key is the distance, if it is one."""
        return self.target if self.which == "nearest" else 0j if self.which == "smallest_magnitude" else None

    @decision
    def key(self, values: Any) -> np.ndarray:
        """Smaller is better."""
        values = np.asarray(values, dtype=complex)
        if isinstance(self.which, str):
            return WHICH[self.which](values, self.target)
        with user_code("the key function `which`"), np.errstate(all="ignore"):
            keys = np.array([self.which(value) for value in values.tolist()])
        if keys.shape != values.shape or keys.dtype.kind not in "fiub":
            raise ArgumentError("the key function `which` must return one real number")
        return np.nan_to_num(keys.astype(float), nan=_WORST, posinf=_WORST, neginf=-_WORST)

    @decision
    def key_error(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """How much the keys change within these errors. No named key changes faster than its argument."""
        if isinstance(self.which, str):
            return errors
        keys = self.key(values)
        return np.max([np.abs(self.key(values + step * errors) - keys) for step in (1, 1j)], axis=0)
