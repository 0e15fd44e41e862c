"""Nonlinear Arnoldi."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import phase
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import narrow
from gpunep.errors import check_integer
from gpunep.job.job import Job
from gpunep.methods.newton import NewtonMethod
from gpunep.newton.convergence import Iterate, linear_error
from gpunep.newton.deflation import Deflation
from gpunep.newton.shift import LaggedShift
from gpunep.problems.projection import Projection, project

SmallProblem = Callable[[complex, bool], np.ndarray]


@decision
def _tangent_step(matrix: np.ndarray, slope: np.ndarray, length: float) -> tuple[complex, np.ndarray]:
    rows = np.abs(matrix).max(axis=1, keepdims=True) + length * np.abs(slope).max(axis=1, keepdims=True) + 1e-300
    with np.errstate(all="ignore"):
        steps, vectors = scipy.linalg.eig(matrix / rows, length * slope / rows)
    best = np.nan_to_num(np.abs(steps), nan=np.inf).argmin()
    return (complex(length * steps[best]) if np.isfinite(steps[best]) else 0j), narrow(vectors[:, best])


def dense_slp(problem: SmallProblem, value: complex, length: float) -> tuple[complex, np.ndarray]:
    """The eigenpair near the value of a small problem(z, derivative), by successive linear problems."""
    last = np.inf
    for _ in range(20):
        matrices = problem(value, False), problem(value, True)
        with phase("dense"):
            step, y = _tangent_step(*matrices, length)
        if abs(step) >= last:
            break
        value, last = value - step, abs(step)
        if last <= 1e-8 * length:
            break
    return value, y


def _extended(projection: Projection, deflation: Deflation) -> SmallProblem:
    """The deflated problem on the vectors (V y, t)."""
    if not deflation.size:
        return projection.at
    border = deflation.projected(projection.right)

    def problem(z: complex, slope: bool) -> np.ndarray:
        U, A, B = border(z, slope)
        return np.block([[projection.at(z, slope), U], [A, B]])

    return problem


@dataclass(frozen=True, kw_only=True)
class NArnoldi(NewtonMethod):
    """Projects T on the corrections of residual inverse iteration. It restarts at `ncv` vectors, or at 12.

    lag: steps between new shifts; 0 keeps the target, and None moves the shift when convergence is slow.
    """

    lag: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lag is not None:
            check_integer("lag", self.lag, 0)

    def _iterates(self, job: Job, deflation: Deflation, value: complex, u: Array) -> Iterator[Iterate]:
        space, capacity = job.space, job.request.ncv or 12
        shift = LaggedShift(job, deflation, self.lag)
        basis = projection = None
        while True:
            correction = shift.solver_for(value)(deflation.apply(value, u))[: space.local]
            if basis is None or basis.rank >= capacity or basis.dtype != np.result_type(basis.dtype, correction.dtype):
                basis, projection = TallBasis(space, capacity, correction.dtype, explicit=True), None
                basis.append(u[: space.local])
            basis.append(correction)
            if not basis.rank:  # the eigenvector lies in the span of X
                basis.append(job.start_vector(44))
            V = basis.columns
            if projection is None:
                projection = project(job.T, V, V, deflation.length, capacity)
            elif basis.rank > projection.right.shape[1]:
                projection.update(V, V)
            previous = value
            value, y = dense_slp(_extended(projection, deflation), value, deflation.length)
            u = space.normalized(space.append_small(space.combine(V, y[: basis.rank]), y[basis.rank :]))
            shift.changes.append(abs(value - previous))
            yield value, u, linear_error(shift.changes)
