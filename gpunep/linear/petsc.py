"""Any KSP and preconditioner of an installed petsc4py. A real build solves a complex system at twice the order."""

from __future__ import annotations

import itertools
import re
import shlex
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Array
from gpunep.backends.meter import count
from gpunep.distributed import rows as host
from gpunep.distributed.pattern import Pattern
from gpunep.distributed.space import conjugate
from gpunep.errors import ArgumentError, ArgumentTypeError, BackendError, LinearSolveError, SingularMatrixError
from gpunep.linear.direct.checked import Checked, Strategy
from gpunep.linear.direct.superlu import PIVOTING
from gpunep.linear.matrix import RowMatrix, ShiftedMatrix
from gpunep.linear.protocol import Factorization, LinearSolver

_PREFIXES = (f"gpunep{number}_" for number in itertools.count())
_OUT_OF_MEMORY, _UNKNOWN_TYPE, _NO_SUCH_SOLVER = 55, 86, 92  # PETSc's error codes
_ZERO_PIVOTS, _FACTORS_OUT_OF_MEMORY = (1, 2), 3  # its reasons for which a preconditioner fails
# PETSc may measure a preconditioned residual, so the true one is checked, and solved for again so often.
_MOST_REFINEMENTS = 3
# No residual gets below this times |T||x|.
_ROUNDING = 1e-14


def _parsed(options: Any) -> dict[str, str | None]:
    if isinstance(options, Mapping):
        return {str(key).lstrip("-"): None if value is None else str(value) for key, value in options.items()}
    if not isinstance(options, str):
        raise ArgumentTypeError(f"PETSc's options must be a string or a dictionary, not {options!r}")
    parsed: dict[str, str | None] = {}
    key = ""
    for word in shlex.split(options):
        if re.match("-+[A-Za-z]", word):
            parsed[key := word.lstrip("-")] = None
        elif key and parsed[key] is None:
            parsed[key] = word
        else:
            raise ArgumentError(f"{word!r} in PETSc's options follows no name such as -pc_type")
    return parsed


class _Ksp:
    def __init__(self, options: dict[str, str | None], matrix: RowMatrix) -> None:
        self.space, self._options, self._prefix = matrix.space, options, next(_PREFIXES)
        with self.space.comm.guard():
            try:
                if find_spec("petsc4py"):
                    import_module("mpi4py.MPI")  # a wheel of PETSc expects its MPI library to be loaded
                from petsc4py import PETSc
            except (ImportError, RuntimeError) as error:
                raise BackendError(f"the linear solver PETSc needs petsc4py ({error})") from error
            except (ValueError, AttributeError) as error:
                raise BackendError(
                    f"petsc4py cannot be loaded beside NumPy {np.__version__}, as happens if it was built for NumPy 1, "
                    f"like that of Debian 12 ({error}); install a petsc4py that was built for this NumPy"
                ) from error
            if np.finfo(PETSc.ScalarType).bits != 64:
                raise BackendError("the linear solver PETSc needs a PETSc in double precision")
        self._petsc, self._doubled = PETSc, matrix.dtype.kind == "c" and np.dtype(PETSc.ScalarType).kind == "f"
        self._comm = self.space.comm.mpi or PETSc.COMM_SELF
        self._operators: list[Any] = []
        self._adjoint: _Ksp | None = None
        self.ksp, self._used = PETSc.KSP().create(self._comm), False
        self.ksp.setOptionsPrefix(self._prefix)
        for key, value in options.items():
            PETSc.Options(self._prefix)[key] = value

    def _arrays(self, matrix: RowMatrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = matrix.local_rows()
        if self._doubled:
            blocks = np.multiply.outer(rows.data, [[1, 1j], [-1j, 1]]).real
            shape = 2 * rows.shape[0], 2 * rows.shape[1]
            rows = host.canonical(scipy.sparse.bsr_array((blocks, rows.indices, rows.indptr), shape).tocsr())
        index = self._petsc.IntType
        return rows.indptr.astype(index), rows.indices.astype(index), rows.data.astype(self._petsc.ScalarType)

    def _failure(self, error: Any) -> Exception:
        cause = " ".join(re.sub(r"\[\d+\] ", "", line) for line in str(error).splitlines() if "() at " not in line)
        if error.ierr in (_UNKNOWN_TYPE, _NO_SUCH_SOLVER):
            return ArgumentError(f"PETSc does not have what its options ask for: {cause}")
        return (BackendError if error.ierr == _OUT_OF_MEMORY else LinearSolveError)(f"PETSc failed: {cause}")

    def set_up(self, matrices: list[RowMatrix], same_pattern: bool) -> None:
        """With T, and the matrix to precondition with if that is another."""
        self._matrices = matrices
        self._release_adjoint()
        sizes = tuple((1 + self._doubled) * size for size in (self.space.local, self.space.size))
        try:
            if same_pattern and self._operators:
                self._operators[0].setValuesCSR(*self._arrays(matrices[0]))
                self._operators[0].assemble()
            else:
                self._destroy_operators()
                create = partial(
                    self._petsc.Mat.createAIJ, size=(sizes, sizes), bsize=1 + self._doubled, comm=self._comm
                )
                self._operators = [create(self._petsc.Mat(), csr=self._arrays(matrix)) for matrix in matrices]
                self._operators[-1].setOptionsPrefix(self._prefix)
                self.ksp.setOperators(*self._operators)
                self.ksp.setFromOptions()
            self.ksp.setUp()
        except self._petsc.Error as error:
            raise self._failure(error) from error
        reasons = self.space.comm.allgather(int(self.ksp.getPC().getFailedReason()))
        if _FACTORS_OUT_OF_MEMORY in reasons:
            raise BackendError("out of host memory for PETSc's factors; use more nodes")
        if any(reasons):
            kind = SingularMatrixError if set(reasons) & set(_ZERO_PIVOTS) else LinearSolveError
            raise kind(f"PETSc's preconditioner failed on T(σ), for its reason {max(reasons, key=abs)}")

    def factorize(self, matrix: RowMatrix) -> None:
        self.set_up([matrix], same_pattern=True)

    def _transposed(self) -> _Ksp:
        """A solver of its own, since many packages cannot solve with the transpose."""
        if self._matrices[0].symmetric:
            return self
        if self._adjoint is None:
            count("factorizations")
            count("factorizations for the transpose")
            space, matrices = self.space, []
            for rows in (host.transpose(matrix.local_rows(), space.layout) for matrix in self._matrices):
                pattern = Pattern(rows.indptr, rows.indices, space)
                matrices.append(RowMatrix(pattern, space.backend.to_device(rows.data), False, False))
            self._adjoint = _Ksp(self._options, matrices[0])
            self._adjoint.set_up(matrices, same_pattern=False)
        return self._adjoint

    def ksp_for(self, adjoint: bool) -> Any:
        return (self._transposed() if adjoint and not self._matrices[0].hermitian else self).ksp

    def _release_adjoint(self) -> None:
        if self._adjoint is not None:
            self._adjoint.release()
        self._adjoint = None

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        if adjoint and not self._matrices[0].hermitian:
            return conjugate(self._transposed().solve(conjugate(b)))
        given = np.ascontiguousarray(self.space.backend.to_host(b))
        x, right = self._operators[0].createVecs()
        try:
            right.setArray(given.view(float) if self._doubled else given)
            self.ksp.solve(right, x)
            values = x.getArray().copy()
        except self._petsc.Error as error:
            raise self._failure(error) from error
        finally:
            x.destroy(), right.destroy()
        self._warn_of_unused()
        values = values.view(complex) if self._doubled else values if given.dtype.kind == "c" else values.real.copy()
        return self.space.backend.to_device(values)

    def _warn_of_unused(self) -> None:
        database, keys, self._used = self._petsc.Options(), [] if self._used else self._options, True
        for key in keys if hasattr(database, "used") else []:
            if not database.used(self._prefix + key):
                warnings.warn(f"PETSc has not used the option -{key}; is it misspelt?", stacklevel=1)

    def _destroy_operators(self) -> None:
        self.ksp.reset()
        while self._operators:
            self._operators.pop().destroy()

    def release(self) -> None:
        self._release_adjoint()
        if self.ksp:
            self._destroy_operators()
            self.ksp.destroy()
            for key in self._options:
                self._petsc.Options(self._prefix).delValue(key)


class _WithoutPivoting(_Ksp):
    """PETSc's own factorizations take their pivots from the diagonal, so a zero one does not make T singular."""

    def set_up(self, matrices: list[RowMatrix], same_pattern: bool) -> None:
        try:
            super().set_up(matrices, same_pattern)
        except SingularMatrixError as error:
            raise LinearSolveError(f"{error}: a zero pivot") from error

    def _transposed(self) -> _Ksp:
        try:
            return super()._transposed()
        except SingularMatrixError as error:
            raise LinearSolveError(f"{error}: a zero pivot") from error


class _Iterative:
    inexact, tolerance = True, 1e-10

    def __init__(self, name: str, options: dict[str, str | None], matrix: ShiftedMatrix) -> None:
        self.name, self._inner, self._fixed = name, _Ksp(options, matrix), options.get("ksp_rtol")

    def factorize(self, matrix: ShiftedMatrix) -> None:
        self._matrix, near = matrix, matrix.preconditioner
        if near is not None and near.dtype.kind == "c" and matrix.dtype.kind == "f":
            raise ArgumentError("the linear solver PETSc needs a real preconditioner for a real T")
        self._inner.set_up([matrix] if near is None else [matrix, near], same_pattern=False)

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        space, ksp, tolerance = self._matrix.space, self._inner.ksp_for(adjoint), float(self._fixed or self.tolerance)
        x, residual, size = 0 * b, b, space.norm(b)
        left = size
        for _ in range(_MOST_REFINEMENTS + 1):
            ksp.setTolerances(rtol=min(0.1, 0.5 * tolerance * size / (left or 1.0)))
            x = x + self._inner.solve(residual, adjoint)
            count("inner_iterations", ksp.getIterationNumber())
            left = space.norm(residual := b - self._matrix.apply(x, adjoint))
            if left <= max(tolerance * size, _ROUNDING * space.norm(self._matrix.magnitude(abs(x), adjoint))) < np.inf:
                return x
            if ksp.getConvergedReason() < 0:
                break
        raise LinearSolveError(
            f"PETSc's KSP ended for its reason {ksp.getConvergedReason()} with a relative residual of "
            f"{left / size:.1e}, above {tolerance:.1e}; choose a stronger preconditioner"
        )

    def release(self) -> None:
        self._inner.release()


@dataclass(frozen=True)
class PETSc(LinearSolver):
    """Any of PETSc's linear solvers, on the host. It needs petsc4py.

    Parameters
    ----------
    options : str or dict
        PETSc's own, as on its command line. With an LU or Cholesky factorization and no ``ksp_type`` it is a direct
        solver, and is checked as the others are. Where PETSc's own factorization fails for lack of pivoting, SuperLU
        takes over.

    Examples
    --------
    >>> import gpunep
    >>> gpunep.linear.PETSc("-ksp_type gmres -pc_type hypre").options
    {'ksp_type': 'gmres', 'pc_type': 'hypre'}
    """

    options: str | Mapping[str, object] = "-pc_type lu"

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", _parsed(self.options))

    def analyse(self, matrix: ShiftedMatrix) -> Factorization:
        options = _parsed(self.options)
        if matrix.matrix_free:
            raise ArgumentError("the linear solver PETSc needs the entries of T, which is matrix-free; use gmres")
        if options.get("pc_type") in ("lu", "cholesky"):
            options = {"ksp_type": "preonly"} | options
        words = (options.get(key) for key in ("ksp_type", "pc_type", "pc_factor_mat_solver_type"))
        name = " ".join(["petsc", *filter(None, words)])
        package = options.get("pc_factor_mat_solver_type", "petsc" if matrix.space.comm.size == 1 else None)
        if options.get("ksp_type") == "preonly" and options.get("pc_type") in ("lu", "cholesky") and package == "petsc":
            return Checked(matrix, [Strategy(name, partial(_WithoutPivoting, options), replaces_pivots=True), PIVOTING])
        if options.get("ksp_type") == "preonly":
            return Checked(matrix, [Strategy(name, partial(_Ksp, options), distributed=True)])
        return _Iterative(name, options, matrix)
