"""A script with type annotations, which `make lint` checks with mypy in strict mode.

Each line that ends in `type: ignore` is a mistake that the checker must find: strict mode refuses needless ones.
"""

from typing import TYPE_CHECKING, assert_type

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

import gpunep
from gpunep import exp, linear, z


def loop(tau: float) -> gpunep.SplitProblem:
    feedback: gpunep.Function = exp(-tau * z)
    return gpunep.SplitProblem([(sp.diags_array([0.0, 3.0]), 1), (np.eye(2), z + feedback)])


def growth_rate(result: gpunep.Result) -> float:
    values: npt.NDArray[np.complex128] = result.eigenvalues
    return float(values.real.max())


result = gpunep.solve(
    loop(1.0),
    nev=2,
    which="largest_real",
    method=gpunep.NLEIGS(max_degree=40),
    linear_solver=linear.SuperLU(),
    stop=lambda progress: progress.linear_solves > 1000,
)
path = gpunep.sweep(loop, [1.0, 1.1], region=gpunep.HalfPlane(-0.5), v0=result, method="nleigs")
crossing = gpunep.critical_parameter(loop, (1.0, 2.0), tol=1e-6)
print(
    f"growth rate {growth_rate(result):.4f}, {path.branches.shape[1]} branches, delay margin {crossing.parameter:.4f}"
)

if TYPE_CHECKING:
    assert_type(result.complete, bool | None)
    assert_type(gpunep.Disk(0, 1).contains(0.5j), bool)
    assert_type(exp(z)(1j), complex)
    gpunep.solve(loop(1.0), method="arnoldi")  # type: ignore[arg-type]
    gpunep.solve(loop(1.0), which="rightmost")  # type: ignore[arg-type]
    gpunep.solve(loop(1.0), linear_solver=linear.SuperLU)  # type: ignore[arg-type]
    gpunep.solve(loop(1.0), v0=3.0)  # type: ignore[arg-type]
    gpunep.sweep(loop, [1.0], tolerance=1e-6)  # type: ignore[call-arg]
    linear.Pardiso(precision="half")  # type: ignore[arg-type]
