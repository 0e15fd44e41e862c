"""What a function's tree shows of the places where it is not holomorphic."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpunep.functions.ratio import Ratio, union


@dataclass(frozen=True)
class BranchCut:
    """The points at which `argument` is real and not positive."""

    name: str
    argument: Ratio

    @property
    def branch_points(self) -> np.ndarray:
        """The finite ends of the cut."""
        return np.array(self.argument.zeros() + self.argument.poles, dtype=complex)

    def points(self, center: complex = 0, radius: float = 1) -> np.ndarray:
        """Points along the cut, graded from its ends to suit a region of this centre and radius."""
        circle = center + radius * np.exp(2j * np.pi * (np.arange(16) + 0.3) / 16)
        with np.errstate(all="ignore"):
            values = np.abs(self.value(circle))
            count = 1200 if self.argument.degree == 1 else 400
            levels = -np.median(values) * np.logspace(-7, 7, count)
            return np.r_[self.branch_points, self.argument.level_set(levels)]

    def value(self, z: np.ndarray) -> np.ndarray:
        """The argument of the root, logarithm or power."""
        poles = np.array(self.argument.poles, dtype=complex)
        return np.polyval(self.argument.numerator, z) / np.prod(z[:, None] - poles, axis=1)


@dataclass(frozen=True)
class Singularities:
    """Poles, repeated by their order; cuts; other singular points; and whether that is all."""

    poles: tuple[complex, ...] = ()
    cuts: tuple[BranchCut, ...] = ()
    essential: tuple[complex, ...] = ()
    complete: bool = True

    @cached_property
    def points(self) -> np.ndarray:
        """The branch points and the essential singularities."""
        return np.concatenate([np.array(self.essential, complex), *(cut.branch_points for cut in self.cuts)])

    def merge(self, other: Singularities, *, product: bool = False) -> Singularities:
        """The singularities of a sum, or of a product, in which the orders of poles add up."""
        names = {cut.name for cut in self.cuts}
        return Singularities(
            self.poles + other.poles if product else union(self.poles, other.poles),
            self.cuts + tuple(cut for cut in other.cuts if cut.name not in names),
            union(self.essential, other.essential),
            self.complete and other.complete,
        )

    def under_entire_function(self) -> Singularities:
        return Singularities((), self.cuts, union(self.essential, self.poles), self.complete)

    def incomplete(self) -> Singularities:
        return Singularities(self.poles, self.cuts, self.essential, False)
