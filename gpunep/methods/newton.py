"""The options that SLP, RII and nonlinear Arnoldi share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from gpunep.backends import Array
from gpunep.core.job import Job
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import Outcome
from gpunep.core.request import Request
from gpunep.errors import check_choice, check_fraction
from gpunep.methods.base import Method
from gpunep.methods.nleigs import find_by_nleigs
from gpunep.newton.convergence import Iterate
from gpunep.newton.deflation import Deflation
from gpunep.newton.sequence import one_after_another
from gpunep.newton.starts import FromTangent, Scouted


@dataclass(frozen=True, kw_only=True)
class NewtonMethod(Method):
    """Finds one pair after another, with deflation. The subclasses describe the options."""

    start: Literal["interpolant", "tangent"] = "interpolant"
    deflation_threshold: float | None = None

    def __post_init__(self) -> None:
        check_choice("start", self.start, ("interpolant", "tangent"))
        if self.deflation_threshold is not None:
            check_fraction("deflation_threshold", self.deflation_threshold)

    @abstractmethod
    def _iterates(
        self, near: Neighbourhood, request: Request, deflation: Deflation, value: complex, u: Array
    ) -> Iterator[Iterate]:
        """The method itself: ever better eigenpairs of the deflated problem."""

    def _find(self, job: Job) -> Outcome:
        starts = Scouted(job, find_by_nleigs) if self.start == "interpolant" else FromTangent(job)
        return one_after_another(job, starts, self._iterates, type(self).__name__, self.deflation_threshold or 0.0)
