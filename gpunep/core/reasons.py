"""Why a part of the plane is left unresolved."""

from __future__ import annotations

from enum import Enum


class Reason(Enum):
    """Each value ends a sentence about a cell."""

    # From the approximation of T.
    RANGE = "T spans too many orders of magnitude"
    DEGREE = "no approximation within max_degree resolves T"
    NOT_FINITE = "T is NaN or Inf in it"
    NOISE = "rounding errors in the functions of T are nearly as large as their values"
    CUT = "a branch cut runs through it"
    BRANCH_POINT = "a branch point is too near"
    # From the rule for a list.
    SLOW = "the iteration is slow"
    CROWDED = "it holds more eigenvalues than the basis has room for"
    RESOLUTION = "what is wanted lies within its rounding error"
    ROUNDING = "rounding errors hide its eigenvalues at this scale"
    SINGULAR = "T is singular to working precision all over it"
    POLE = "an eigenvalue may hide beside a pole"
    # From the rule for a pair.
    CLUSTER = "eigenvalues lie close together for its size"
    SPURIOUS = "the approximation has eigenvalues that T has not"
    # From the contour method.
    QUADRATURE = "the quadrature does not converge"
    COUNT = "the moments and a second count disagree"

    @property
    def of_approximation(self) -> bool:
        """Whether T could not even be approximated in the cell."""
        return self.name in ("RANGE", "DEGREE", "NOT_FINITE", "NOISE", "CUT", "BRANCH_POINT")


class BranchPointFound(Exception):
    """T has a branch point on an interval, which none of its functions has declared."""

    def __init__(self, point: float) -> None:
        super().__init__(point)
        self.point = point


class CellFailure(Exception):
    """One approximation of T cannot cover the cell.

    `vertical` says whether the line between its halves should be so, if anything is known of that.
    """

    def __init__(self, reason: Reason, vertical: bool | None = None) -> None:
        super().__init__(reason, vertical)
        self.reason = reason
        self.vertical = vertical
