"""`Sweep`: the results along a path of parameters, and their picture."""

from __future__ import annotations

import numbers
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunep.results.plotting import drawing
from gpunep.results.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep:
    """`branches` has a row for each parameter and a column for each eigenvalue followed, NaN where it is absent."""

    parameters: Any
    results: list[Result]
    branches: np.ndarray

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of the branches' real parts and, unless they are noise, their imaginary parts."""
        numeric = all(isinstance(parameter, numbers.Real) for parameter in self.parameters)
        x = np.array(self.parameters, float) if numeric else np.arange(len(self.results))
        real = all((np.abs(r.eigenvalues.imag) <= 10 * r.error_estimates).all() for r in self.results)
        parts = {"Re λ": self.branches.real} | ({} if real else {"Im λ": self.branches.imag})
        with drawing(path, 1 + 5 * len(parts)) as figure:
            for axes, (name, values) in zip(
                figure.subplots(1, len(parts), squeeze=False)[0], parts.items(), strict=True
            ):
                axes.plot(x, values, ".-")
                axes.set(xlabel="parameter" if numeric else "point", ylabel=name)
        return figure

    def __repr__(self) -> str:
        return f"<Sweep: {len(self.results)} points, {self.branches.shape[1]} branches>"
