"""Two Arnoldi steps for one reduction, and for the two passes over the tall basis that one step takes.

The operator is applied to v, and at once to the result S v = V h + β v′. The image of the next vector then follows on
the host, from the images of V that H holds:

    S v′ = (S² v − S V h) / β.

In exact arithmetic these are the same two steps. But the errors in those images return, times h/β. The decomposition
keeps account of them, and steps go one by one while they would grow large.
"""

from __future__ import annotations

import math

import numpy as np

from gpunep.backends.agreement import arithmetic_decision
from gpunep.backends.meter import count, phase
from gpunep.core.pairs import EPS
from gpunep.krylov.compact import CompactBasis
from gpunep.krylov.schur import KrylovSchur

# Below this order a step costs more in calls than in passes, and rounding is what small problems are short of.
LEAST_ORDER = 4000
# The error of a second step is rarely so many times that which the step before it foretells.
_SURPRISE = 3.0
# Locking drops a residual near the tolerance. It counts as this share of the most, so it can hardly be magnified.
_OF_LOCKED = 0.3


def _most_error(krylov: KrylovSchur, harmless: float) -> float:
    """In those of a single step, which come from its sums and from its solve.

    The solve's may be above what is harmless to begin with. They are random, so they move an eigenvalue √n times less
    than rounding in T can, and may grow by that factor.
    """
    assert isinstance(krylov.basis, CompactBasis)
    operator = krylov.basis.operator
    of_sums = harmless / (EPS * float(np.linalg.norm(krylov.H, axis=0).max()))
    of_solves = harmless / (EPS * max(1.0, operator.solver.growth))
    return min(of_sums, max(of_solves, math.sqrt(operator.space.size)))


@arithmetic_decision
def _errors_of_next(krylov: KrylovSchur, harmless: float) -> tuple[np.ndarray, float]:
    """The column of `krylov.errors` for a step that is made from the last one, and its share of what is allowed."""
    h = krylov.H[:-1, -1]
    beta = float(krylov.H[-1, -1].real)
    most = _most_error(krylov, harmless)
    unknown = _OF_LOCKED * most * np.linalg.norm(h[: krylov.locked]) if krylov.dropped is None else 0.0
    known = len(krylov.errors)
    column = np.r_[-krylov.errors @ h[:known], -h[known:], math.hypot(np.linalg.norm(h), beta, unknown)] / beta
    return column, float(np.linalg.norm(column) / most)


def is_safe(krylov: KrylovSchur, harmless: float) -> bool:
    """Whether a second step is likely to leave no more than this error in H, as far as the last step tells."""
    if not (harmless and krylov.after_step):
        return bool(harmless) and krylov.dropped is not None
    return _SURPRISE * _errors_of_next(krylov, harmless)[1] <= 1


def expand_twice(krylov: KrylovSchur, harmless: float) -> int:
    """Returns the steps that were taken. The second solve is lost if its error would be too large after all."""
    basis = krylov.basis
    assert isinstance(basis, CompactBasis)
    first, second = basis.powers()
    h, beta = basis.append(first)
    krylov.record(h, beta)
    if not beta or (errors := _errors_of_next(krylov, harmless))[1] > 1:
        count("lost_solves")
        return 1
    with phase("dense"):
        second -= np.tensordot(krylov.H @ h, basis.G, 1)
        if krylov.dropped is not None:
            residuals, vector = krylov.dropped
            second[: len(vector)] -= (residuals @ h[: krylov.locked]) * vector
    krylov.record(*basis.append(second / beta))
    krylov.errors = krylov.errors_of_all()
    krylov.errors[:, -1] = errors[0]
    return 2
