"""What a solve cost."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Stats(Mapping[str, Any]):
    """Counts and times of this rank, as attributes or by key."""

    method: str = ""
    backend: str = ""
    linear_solver: str = ""
    transport: str = ""
    ranks: int = 1
    arithmetic: str = ""  # of the factorizations or of QZ: "real", "complex" or "real and complex"
    iterations: int = 0
    linear_solves: int = 0
    factorizations: int = 0
    degree: int = 0
    cells: int = 0
    seconds: float = 0.0
    times: dict[str, float] = field(default_factory=dict)  # seconds by phase
    counters: dict[str, int] = field(default_factory=dict)

    @property
    def solve_calls(self) -> int:
        """Calls of the linear solver, each with one right-hand side or a block. Stored among the counters."""
        return self.counters.get("solve_calls", self.linear_solves)

    def __getitem__(self, key: str) -> Any:
        return self.solve_calls if key == "solve_calls" else vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))
