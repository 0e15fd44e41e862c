"""The dominant eigenpairs of a linear operator, for the linear problems inside Newton-type methods."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.distributed.space import Space
from gpunep.krylov.dense import Ritz
from gpunep.krylov.full import FullBasis
from gpunep.krylov.schur import KrylovSchur

_CAPACITY = 16
_MOST_STEPS = 80


@decision
def _by_magnitude(krylov: KrylovSchur) -> tuple[Ritz, np.ndarray]:
    ritz = krylov.ritz()
    return ritz, np.argsort(-np.abs(ritz.values), kind="stable")


def dominant_pair(
    space: Space, apply: Callable[[Array], Array], start: Array, goal: float, least: int = 1
) -> tuple[complex, Array]:
    """The eigenvalue of largest magnitude and its vector, to the relative residual `goal` if possible."""
    pending = [apply(start := space.normalized(start))]  # the first image tells whether the operator is real
    basis = FullBasis(space, lambda v: pending.pop() if pending else apply(v), len(start), _CAPACITY, pending[0].dtype)
    krylov = KrylovSchur(basis)
    krylov.start(start)
    for step in range(1, _MOST_STEPS + 1):
        krylov.expand()
        ritz, order = _by_magnitude(krylov)
        if not krylov.open or step == _MOST_STEPS or (step >= least and ritz.residuals[order[0]] <= goal):
            break
        if krylov.size == _CAPACITY:
            keep = np.isin(np.arange(_CAPACITY), order[: _CAPACITY // 2])
            krylov.shrink(ritz, keep, np.zeros(_CAPACITY, bool), 0.0)
    return complex(ritz.values[order[0]]), space.normalized(basis.extract(ritz.vectors[:, order[:1]])[0])
