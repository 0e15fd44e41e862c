"""Solves to double precision from single-precision factors, by iterative refinement."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.meter import count
from gpunep.linear.matrix import ShiftedMatrix

# A solve is refined to the backward error of double-precision factors, in at most so many passes.
_ROUNDING, _MOST_PASSES = 8 * np.finfo(float).eps, 12


def single_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float32 if dtype.kind == "f" else np.complex64)


@dataclass(kw_only=True)
class Refinement:
    """For one side of one factorization.

    How fast the error falls is a property of the factors. So the first solve measures it after each pass, and the later
    ones only from the pass at which that one had ended. On a device, each measurement makes the host wait.
    """

    matrix: ShiftedMatrix
    factors: Any
    adjoint: bool
    scales: tuple[Array, Array] | None  # by which the factors' right-hand sides and solutions are multiplied
    size_of_rows: float  # in the matrix that is factorized
    units: Array | float  # the natural size of each unknown
    sums: Array  # and of each row for such unknowns
    _passes: int = 0
    _floor: float = _ROUNDING  # the error that refinement can reach

    def _correct(self, x: Array, residual: Array, sizes: np.ndarray) -> None:
        """The residual is divided by the sizes, which brings it into the range of single precision."""
        count("single_precision_passes")
        backend = self.matrix.space.backend
        scales = [scale[:, None] if x.ndim == 2 else scale for scale in self.scales or ()]
        before, after = scales or (1.0, 1.0)
        size = float(sizes[0]) if x.ndim == 1 else 1.0
        if x.ndim == 2:
            row = backend.to_device(sizes[None, :])
            before, after = before / row, after * row
        dtype = single_dtype(x.dtype) if getattr(self.factors, "takes_single", False) else x.dtype
        correction = self.factors.solve(backend.scaled(residual, 1 / size, before, dtype), self.adjoint)
        backend.add_scaled(x, size, correction, after)

    def solve(self, b: Array) -> tuple[Array, float]:
        """The solution and its backward error, which is that of rounding or has stopped falling."""
        space = self.matrix.space
        x = space.xp.zeros_like(b)
        residual = b
        # Later residuals are at most 1e16 times smaller, which the range of single precision allows for.
        (sizes,) = space.largest_ratios((b, self.sums))
        sizes = np.where(sizes > 0, sizes, 1.0) * self.size_of_rows
        errors = [np.inf]
        for passes in range(1, _MOST_PASSES + 1):
            with np.errstate(all="ignore"):
                self._correct(x, residual, sizes)
                residual = self.matrix.residual(b, x, self.adjoint)
                if passes < self._passes:
                    continue
                misfits, lengths = space.largest_ratios((residual, self.sums), (x, self.units))
                errors.append(float(np.max(misfits / lengths.clip(1e-300))))
            if not self._floor < errors[-1] < errors[-2] / 2:
                break
        if not self._passes and np.isfinite(errors[-1]):
            self._floor = max(_ROUNDING, 2 * min(errors))
            self._passes = next(number for number, error in enumerate(errors) if error <= self._floor)
        return x, errors[-1]
