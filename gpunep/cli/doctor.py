"""`gpunep doctor`: what is installed and in use, and whether it gives the right answers."""

from __future__ import annotations

import argparse
import os
import platform
import re
import socket
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from gpunep.backends import Communicator, select_backend
from gpunep.backends.launch import unconnected_tasks
from gpunep.driver.solve import solve
from gpunep.errors import GpunepError
from gpunep.functions import z
from gpunep.linear.selection import select_solver
from gpunep.problems import SplitProblem, matrix_function
from gpunep.problems.shifted import ShiftedSolver
from gpunep.regions import Disk
from gpunep.version import __version__

_PACKAGES = (
    r"numpy|scipy|mpi4py|openmpi|mpich|nvtx|cupy.*|nvmath-python|nvidia-(cudss|nccl).*|mkl|petsc4py|pymumps|pyamg"
)
_VARIABLES = r"GPUNEP_.*|CUDA_VISIBLE_DEVICES|CUPY_CACHE_DIR|NCCL_.*|(OMP|MKL|OPENBLAS)_NUM_THREADS"
_SIZE, _SHIFT = 150, 40.3


def _matrices() -> Iterator[tuple[str, Any]]:
    random = np.random.default_rng(0)
    offsets = (-20, -1, 1, 20)
    real, imaginary = (
        scipy.sparse.diags_array([random.uniform(-0.3, 0.3, _SIZE - abs(k)) for k in offsets], offsets=offsets)
        for _ in range(2)
    )
    diagonal, general = scipy.sparse.diags_array(np.arange(float(_SIZE))), real + 1j * imaginary
    yield "real symmetric", diagonal + real + real.T
    yield "real general", diagonal + real
    yield "complex symmetric", diagonal + general + general.T
    yield "Hermitian", diagonal + general + general.conj().T
    yield "complex general", diagonal + general
    yield "real dense", scipy.sparse.csr_array(diagonal + random.uniform(-0.05, 0.05, (_SIZE, _SIZE)))
    yield "complex dense", scipy.sparse.csr_array(diagonal + 1j * random.uniform(-0.05, 0.05, (_SIZE, _SIZE)))


def _check(matrix: Any, backend: Any, comm: Communicator) -> tuple[str, list[float]]:
    """The solver in use, and the errors of a solve, an adjoint solve and eigenvalues against LAPACK on the CPU."""
    problem = SplitProblem([(matrix, 1), (scipy.sparse.eye_array(_SIZE), -z)], backend=backend, comm=comm)
    space, dense = matrix_function(problem).space, matrix.toarray() - _SHIFT * np.eye(_SIZE)
    b = np.exp(1j * np.arange(_SIZE))
    solver, errors = ShiftedSolver(matrix_function(problem), select_solver("auto"), 1e-12), []
    try:
        solver.move(_SHIFT)
        for adjoint in (False, True):
            expected = np.linalg.solve(dense.conj().T if adjoint else dense, b)
            errors.append(float(np.abs(space.gather(solver.solve(space.own_rows(b), adjoint)) - expected).max()))
    finally:
        solver.release()
    found = solve(problem, 3, region=Disk(_SHIFT, 5), progress=False).eigenvalues
    expected = scipy.linalg.eigvals(dense)
    expected = _SHIFT + expected[np.argsort(np.abs(expected))[:3]]
    errors.append(float(np.abs(found[:, None] - expected).min(axis=0, initial=np.inf).max() / _SHIFT))
    return solver.name, errors


def run_doctor(options: argparse.Namespace, comm: Communicator) -> int:
    installed = {
        (package.name or "").lower().replace("_", "-"): package.version for package in metadata.distributions()
    }
    print(f"gpunep {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(
        "packages:",
        ", ".join(f"{name} {installed[name]}" for name in sorted(installed) if re.fullmatch(_PACKAGES, name)),
    )
    print(
        "environment:",
        " ".join(f"{key}={value}" for key, value in sorted(os.environ.items()) if re.fullmatch(_VARIABLES, key)) or "-",
    )
    if comm.size > 1:
        from mpi4py import MPI

        print(f"MPI: {MPI.Get_library_version().split(',')[0].splitlines()[0]}, {comm.size} ranks")
    else:
        print("MPI: not in use, 1 rank")
    backend = select_backend(options.backend, comm)
    print(f"backend: {backend.name}")
    if backend.name != "cuda":
        try:
            print(f"  CUDA is available but not selected: {select_backend('cuda', comm).describe()}")
        except GpunepError as error:
            print(f"  CUDA is not in use: {error}")
    for rank, line in enumerate(comm.allgather(f"{socket.gethostname()}, {backend.describe()}")):
        print(f"  rank {rank}: {line}")
    print(f"transport: {backend.transport(comm).name}", flush=True)
    print(f"{'matrix':<19}{'solve':<9}{'adjoint':<9}{'eigenvalues':<13}{'':<8}linear solver")
    failures = 0
    if comm.size == 1 and (unconnected := unconnected_tasks()):
        failures += 1
        print(f"{'launcher':<19}FAILED: {unconnected}")
    for name, matrix in _matrices():
        try:
            solver, errors = _check(matrix, backend.name, comm)
            good = comm.all(np.max(errors) < 1e-8)
            line = f"{errors[0]:<9.0e}{errors[1]:<9.0e}{errors[2]:<13.0e}{'ok' if good else 'WRONG':<8}{solver}"
        except GpunepError as error:
            good, line = False, f"FAILED: {error}"
        failures += not good
        print(f"{name:<19}{line}", flush=True)
    print(f"{failures} checks failed" if failures else "all checks passed")
    return int(failures > 0)
