"""The data of a result, which is what is stored and drawn."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from gpunep.backends import Array
from gpunep.backends.base import host_array
from gpunep.core.status import Status
from gpunep.distributed.space import Space
from gpunep.hints import (
    BackendArray,
    ComplexArray,
    FlagArray,
    RealArray,
)
from gpunep.regions import HalfPlane, Region
from gpunep.results.stats import Stats

VECTORS = ("eigenvectors", "left_eigenvectors")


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


@dataclass(frozen=True)
class Unsearched:
    """A place where a wanted eigenvalue could be and was not sought."""

    region: Region
    reason: str


def accounts_of_old(converged: bool, reason: str, region: Region | None) -> dict[str, Any]:
    """`status` and `unsearched` for a result from before they existed. Its sentence told of a gap, but not where."""
    if converged and "may have been missed" not in reason:
        return {"status": Status.CONVERGED, "unsearched": ()}
    place = Unsearched(region or HalfPlane(-math.inf), reason)
    return {"status": Status.INCOMPLETE if converged else Status.GAVE_UP, "unsearched": (place,)}


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """`Result` describes the fields."""

    eigenvalues: ComplexArray
    eigenvectors: BackendArray
    left_eigenvectors: BackendArray | None
    backward_errors: RealArray
    error_estimates: RealArray
    near_boundary: FlagArray
    defective: FlagArray
    converged: bool
    complete: bool | None
    status: Status
    reason: str
    unsearched: tuple[Unsearched, ...]
    stats: Stats
    _space: Space
    _trace: Trace
    _parked: ClassVar[dict[str, np.ndarray]] = {}

    def _park(self) -> None:
        """Move the vectors from a device to the host, until they are asked for."""
        if self._space.backend.name != "cpu":
            with self._space.backend.active():
                vars(self)["_parked"] = {name: host_array(block) for name, block in self._blocks().items()}
            for name in self._parked:
                vars(self).pop(name, None)

    def _blocks(self) -> dict[str, Array]:
        """The vectors that it has, where they are."""
        held = {name: vars(self).get(name, self._parked.get(name)) for name in VECTORS}
        return {name: block for name, block in held.items() if block is not None}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Array:
            if name not in self._parked:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            with self._space.backend.active():
                return vars(self).setdefault(name, self._space.backend.to_device(self._parked[name]))

    def __len__(self) -> int:
        return len(self.eigenvalues)
