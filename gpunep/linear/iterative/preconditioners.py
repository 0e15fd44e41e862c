"""Jacobi, block Jacobi and the user's own preconditioners. They follow the protocol of a linear solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import scipy.sparse.linalg

from gpunep.backends import Array
from gpunep.distributed import rows as host
from gpunep.distributed.matrix import DistributedMatrix, distribute
from gpunep.distributed.space import conjugate
from gpunep.errors import LinearSolveError, check_choice, check_fraction, check_real
from gpunep.linear.direct.choice import factorize_rows
from gpunep.linear.direct.superlu import superlu
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.linear.protocol import LinearSolver
from gpunep.terms.intake import make_term


class Identity:
    """No preconditioner."""

    name = "none"

    def analyse(self, matrix: ShiftedMatrix) -> Identity:
        return self

    def factorize(self, matrix: ShiftedMatrix) -> None:
        """There is nothing to compute."""

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        return b.copy()

    def release(self) -> None:
        """There is nothing to free."""


class _Diagonal(Identity):
    name = "jacobi"

    def factorize(self, matrix: ShiftedMatrix) -> None:
        diagonal = matrix.local_rows().diagonal(matrix.row_range.start)
        if matrix.space.comm.any(not diagonal.all()):
            raise LinearSolveError("the Jacobi preconditioner met a zero on the diagonal; use BlockJacobi")
        self._inverse = matrix.space.backend.to_device(1 / diagonal)

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        return (conjugate(self._inverse) if adjoint else self._inverse) * b


@dataclass(frozen=True)
class Jacobi(LinearSolver):
    """A preconditioner: the inverse of the diagonal.

    Examples
    --------
    >>> import gpunep
    >>> solver = gpunep.linear.GMRES(gpunep.linear.Jacobi())
    >>> len(gpunep.solve(gpunep.gallery.delay(12, dim=2), nev=2, linear_solver=solver))
    2
    """

    def analyse(self, matrix: ShiftedMatrix) -> _Diagonal:
        return _Diagonal()


class _Blocks:
    def __init__(self, options: BlockJacobi) -> None:
        self._options, self.name = options, f"block jacobi ({options.factorization})"
        self._factors: Any = None

    def factorize(self, matrix: ShiftedMatrix) -> None:
        space, options = matrix.space, self._options
        block = host.canonical(matrix.local_rows()[:, space.layout.start : space.layout.stop])
        with space.comm.guard():
            if space.local and options.factorization == "ilu":
                settings = {"drop_tol": options.drop_tolerance, "fill_factor": options.fill_factor}
                factors = superlu(block, bool(block.diagonal().all()), scipy.sparse.linalg.spilu, **settings)
                self._factors = space.backend.triangular_factors(factors)
            elif space.local:
                self.release()
                self._factors = factorize_rows(block, space.serial(space.local), matrix.dtype)

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        if self._factors is None:
            return b.copy()
        return self._factors.solve(b, ("H" if adjoint else "N") if self._options.factorization == "ilu" else adjoint)

    def release(self) -> None:
        if hasattr(self._factors, "release"):
            self._factors.release()
        self._factors = None


@dataclass(frozen=True)
class BlockJacobi(LinearSolver):
    """A preconditioner: factors of each rank's diagonal block.

    Parameters
    ----------
    factorization : {"ilu", "lu"}
        Incomplete factors, which are computed on the host, or complete ones.
    drop_tolerance : float
        Of the incomplete factors, as in SciPy's ``spilu``.
    fill_factor : float
        A bound on their entries over those of the block.

    Examples
    --------
    >>> import gpunep
    >>> solver = gpunep.linear.GMRES(gpunep.linear.BlockJacobi("lu"))
    >>> len(gpunep.solve(gpunep.gallery.delay(12, dim=2), nev=2, linear_solver=solver))
    2
    """

    factorization: Literal["ilu", "lu"] = "ilu"
    drop_tolerance: float = 1e-4
    fill_factor: float = 10.0

    def __post_init__(self) -> None:
        check_choice("block factorization", self.factorization, ("ilu", "lu"))
        check_fraction("drop_tolerance", self.drop_tolerance)
        check_real("fill_factor", self.fill_factor)

    def analyse(self, matrix: ShiftedMatrix) -> _Blocks:
        return _Blocks(self)


class Given(Identity):
    """The user's approximate inverse: a matrix of any kind, or a function of this rank's rows."""

    name = "the user's preconditioner"

    def __init__(self, inverse: Any) -> None:
        self._inverse = inverse

    def analyse(self, matrix: ShiftedMatrix) -> Given:
        space, inverse = matrix.space, self._inverse
        if callable(inverse) and not hasattr(inverse, "shape"):
            inverse = DistributedMatrix.from_local_action(space.local, inverse, dtype=matrix.dtype, comm=space.comm)
        state = Given(inverse)
        term = make_term(distribute(inverse, space.comm, self.name, space.backend)[0], space, self.name)
        state._inverse = ShiftedMatrix(TermSet([term], space), [1])
        return state

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        return self._inverse.apply(b, adjoint)
