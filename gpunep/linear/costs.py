"""What a factorization costs in Krylov steps, which decides between iterating on and factorizing again."""

from __future__ import annotations

from dataclasses import dataclass

# For a solver that gives no counts. On a CPU, PARDISO factorizes gun and delay 500² in the time of 10 to 20 solves.
USUAL_COST = 20.0
# Beyond this, the basis of so many further steps would cost more than the model knows of.
_MOST = 1000.0


@dataclass(frozen=True, kw_only=True)
class Rates:
    flops: float  # a second, in a factorization
    entries: float  # of the factors, a second, in a solve
    step_seconds: float  # what a step takes besides its solve


# These are estimates, and no measurements of ours. They are what MKL reaches on a server, 5e11 and 2e9, times the
# ratios of 5.9 and 151 that NVIDIA gives for cuDSS 1.0. `profiling/first_gpu.py` measures them.
CUDSS = Rates(flops=3e12, entries=3e11, step_seconds=3e-4)


def cost_in_steps(flops: int, entries: int, rates: Rates) -> float:
    """From the solver's own counts. A new shift has other costs too, so it is never below the usual one."""
    step = entries / rates.entries + rates.step_seconds
    return min(max(flops / rates.flops / step, USUAL_COST), _MOST)
