"""`Status`: why a solve ended."""

from __future__ import annotations

from enum import Enum


class Status(Enum):
    """Why a solve ended, for programs. `Result.reason` says the same in a sentence.

    The members stand in the order of their gravity, and a result has the gravest that applies. From `TOLERANCE` on,
    `Result.converged` is false.

    Attributes
    ----------
    CONVERGED
        All that was asked for was found. `Result.unsearched` holds at most the discs that rounding hides, as at a pole.
    UNVERIFIED
        The method has ended well, but it has no bound on a missed eigenvalue.
    INCOMPLETE
        The pairs have converged, but a place that could hold a wanted eigenvalue was left out.
    TOLERANCE
        Rounding keeps an eigenvalue from meeting `tol`.
    GAVE_UP
        A part of the plane could not be searched, or the method did not converge.
    NO_BOUND
        An unbounded region could not be closed.
    MAX_ITERATIONS
        The limit `max_iterations` was reached.
    STOPPED
        The callback `stop`, or a signal, ended the solve.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.solve(gpunep.gallery.delay(50), nev=2).status
    <Status.CONVERGED: 'converged'>
    """

    # The values are stored in files.
    CONVERGED = "converged"
    UNVERIFIED = "unverified"
    INCOMPLETE = "incomplete"
    TOLERANCE = "tolerance"
    GAVE_UP = "gave up"
    NO_BOUND = "no bound"
    MAX_ITERATIONS = "max iterations"
    STOPPED = "stopped"


def gravity(status: Status) -> int:
    return list(Status).index(status)


def is_failure(status: Status) -> bool:
    """Whether the solver has given up."""
    return gravity(status) >= gravity(Status.TOLERANCE)


def is_alarming(status: Status) -> bool:
    """Whether the user is warned. Whoever chooses a method without a bound knows that it has none."""
    return gravity(status) >= gravity(Status.INCOMPLETE)
