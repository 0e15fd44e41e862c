"""Vectors from which a solve starts warm: the user's block, or the eigenpairs of similar problems."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision


@dataclass(frozen=True, kw_only=True, eq=False)
class Seeds:
    vectors: list[Array]
    values: np.ndarray  # the eigenvalue that each had; empty for a plain block
    latest: int = 0  # so many of the first belong to the most similar problem

    @decision
    def reach(self, target: complex, count: int) -> float:
        """The distance of the count-th nearest value, or zero if that says nothing of the scale."""
        distances = np.sort(np.abs(self.values[: self.latest] - target))
        telling = len(distances) >= count and distances[count - 1] > 2 * distances[0]
        return float(distances[count - 1]) if telling else 0.0
