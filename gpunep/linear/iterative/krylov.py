"""Distributed GMRES and BiCGStab, preconditioned on the right."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.linalg

from gpunep.backends import Array
from gpunep.backends.meter import count
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import Space, is_complex
from gpunep.errors import LinearSolveError, check_choice, check_fraction, check_integer
from gpunep.hints import (
    BackendArray,
    Matrix,
)
from gpunep.linear.direct.choice import Direct
from gpunep.linear.iterative.amg import AMG
from gpunep.linear.iterative.preconditioners import BlockJacobi, Given, Identity, Jacobi
from gpunep.linear.matrix import ShiftedMatrix
from gpunep.linear.protocol import Factorization, LinearSolver, solve_any_dtype

Operator = Callable[[Array], Array]

PRECONDITIONERS: dict[str, LinearSolver] = {
    "none": Identity(),
    "jacobi": Jacobi(),
    "ilu": BlockJacobi("ilu"),
    "block-lu": BlockJacobi("lu"),
    "amg": AMG(),
    "lu": Direct(),
}


def _preconditioner_matrix(matrix: ShiftedMatrix) -> ShiftedMatrix:
    """The user's stand-in for T(σ), or the assembled terms of T(σ) if they are the larger part."""
    if matrix.preconditioner is not None:
        return matrix.preconditioner
    if matrix.assembled or not any(term.assembled for term in matrix.terms):
        return matrix
    part = matrix.only(lambda term: term.assembled)
    return part if part.norm > 0.5 * matrix.norm else matrix


class _Iteration:
    inexact = True

    def __init__(self, options: Any) -> None:
        self._options = options
        self._factors: Factorization | None = None
        self.tolerance = 1e-12  # the eigensolver sets this, unless the options have their own

    @property
    def name(self) -> str:
        return f"{type(self._options).__name__.lower()} with {getattr(self._factors, 'name', 'a preconditioner')}"

    def _choose(self, source: ShiftedMatrix) -> LinearSolver:
        choice = self._options.preconditioner
        if not isinstance(choice, str):
            return Identity() if choice is None else choice if hasattr(choice, "analyse") else Given(choice)
        if choice != "auto":
            return PRECONDITIONERS[choice]
        if not source.assembled:
            return Identity()
        if source is not self._matrix:
            return Direct()
        return AMG() if source.space.comm.all(find_spec("pyamg")) else BlockJacobi()

    def factorize(self, matrix: ShiftedMatrix) -> None:
        self.release()
        self._matrix, source = matrix, _preconditioner_matrix(matrix)
        self._dtype, self._floor = source.dtype, 0.0
        self._factors = self._choose(source).analyse(source)
        self._factors.factorize(source)

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        matrix, options, space, factors = self._matrix, self._options, self._matrix.space, self._factors
        assert factors is not None

        def precondition(v: Array) -> Array:
            w = solve_any_dtype(factors, self._dtype, v, adjoint)
            return w if is_complex(v) else w.real

        length = space.norm(b)
        goal = (options.tolerance or self.tolerance) * length
        x, residual, remaining, steps, floor = space.zeros(b.dtype), b, length, 0, 0.0
        # The true residual decides. It cannot fall below the rounding errors of the product.
        while not space.comm.agree(remaining <= 2 * goal + floor):
            if steps >= options.max_iterations or not math.isfinite(remaining):
                raise LinearSolveError(
                    f"{self.name} reached a relative residual of {remaining / length:.1e}, not {goal / length:.1e}, in "
                    f"{steps} iterations; use a stronger preconditioner, more max_iterations or a direct solver"
                )
            budget = options.max_iterations - steps
            # Iterating far below the floor, which the last solve has shown, would gain nothing.
            aim = space.comm.agree(max(goal, 0.003 * self._floor * length))
            update, used = options._cycle(
                space, lambda v: matrix.apply(v, adjoint), precondition, residual, aim, budget
            )
            x += update
            steps += used
            count("inner_iterations", used)
            residual = b - matrix.apply(x, adjoint)
            remaining = space.norm(residual)
            floor = 1e-15 * space.norm(matrix.magnitude(abs(x), adjoint))
            self._floor = min(floor / length, 1e-3)
        return x

    def release(self) -> None:
        if self._factors is not None:
            self._factors.release()


Preconditioner: TypeAlias = (
    Literal["auto", "jacobi", "ilu", "block-lu", "amg", "lu", "none"]
    | LinearSolver
    | Matrix
    | Callable[[BackendArray], BackendArray]
)


@dataclass(frozen=True)
class _KrylovSolver(LinearSolver):
    _needs_only_products = True
    preconditioner: Preconditioner = "auto"
    tolerance: float | None = None
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        if isinstance(self.preconditioner, str):
            check_choice("preconditioner", self.preconditioner, ["auto", *PRECONDITIONERS])
        if self.tolerance is not None:
            check_fraction("the linear solver's tolerance", self.tolerance)
        check_integer("the linear solver's max_iterations", self.max_iterations)

    def analyse(self, matrix: ShiftedMatrix) -> _Iteration:
        return _Iteration(self)


@dataclass(frozen=True)
class GMRES(_KrylovSolver):
    """Restarted GMRES on the distributed matrix, with a right preconditioner.

    Parameters
    ----------
    preconditioner : str, object, matrix or callable
        "auto", "jacobi", "ilu", "block-lu", "amg", "lu" or "none"; a `Jacobi`, `BlockJacobi`, `AMG` or any linear
        solver; or your approximate inverse, as a matrix, an operator or a function of this rank's rows.
    tolerance : float, optional
        For the true relative residual. By default a hundredth of the solve's `tol`, kept between 1e-13 and 1e-9.
    max_iterations : int
        Of one solve. If they do not suffice, it raises.
    restart : int, optional
        The steps between restarts. By default 40, or more if the vectors are short.

    Examples
    --------
    >>> import gpunep
    >>> solver = gpunep.linear.GMRES("ilu", restart=30)
    >>> len(gpunep.solve(gpunep.gallery.delay(12, dim=2), nev=2, linear_solver=solver))
    2
    """

    restart: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.restart is not None:
            check_integer("restart", self.restart)

    def _cycle(
        self, space: Space, apply: Operator, precondition: Operator, b: Array, goal: float, budget: int
    ) -> tuple[Array, int]:
        limit = min(budget, space.size, self.restart or min(1000, max(40, 10**7 // space.size)))
        basis = TallBasis(space, limit + 1, b.dtype, explicit=True)
        right = basis.append(b).tolist()
        rotation = scipy.linalg.get_lapack_funcs("lartg", dtype=b.dtype)
        triangle = np.zeros((limit, limit), b.dtype)
        rotations: list[tuple[float, complex]] = []
        for j in range(limit):
            h = [*basis.append(apply(precondition(basis.columns[:, j]))).tolist(), 0.0]
            for i, (c, s) in enumerate(rotations):
                h[i], h[i + 1] = c * h[i] + s * h[i + 1], c * h[i + 1] - s.conjugate() * h[i]
            c, s, h[j] = rotation(h[j], h[j + 1])
            rotations.append((c, s))
            triangle[: j + 1, j] = h[: j + 1]
            right[j:] = [c * right[j], -s.conjugate() * right[j]]
            if space.comm.agree(abs(right[-1]) <= goal) or basis.rank == j + 1:
                break
        if not triangle[j, j]:
            raise LinearSolveError("GMRES broke down: T(σ) or the preconditioner is singular")
        y = space.comm.agree(scipy.linalg.solve_triangular(triangle[: j + 1, : j + 1], right[:-1]))
        return precondition(space.combine(basis.columns[:, : j + 1], y)), j + 1


@dataclass(frozen=True)
class BiCGStab(_KrylovSolver):
    """BiCGStab on the distributed matrix, which needs few vectors.

    After a breakdown it starts again from the true residual.

    Parameters
    ----------
    preconditioner : str, object, matrix or callable
        "auto", "jacobi", "ilu", "block-lu", "amg", "lu" or "none"; a `Jacobi`, `BlockJacobi`, `AMG` or any linear
        solver; or your approximate inverse, as a matrix, an operator or a function of this rank's rows.
    tolerance : float, optional
        For the true relative residual. By default a hundredth of the solve's `tol`, kept between 1e-13 and 1e-9.
    max_iterations : int
        Of one solve. If they do not suffice, it raises.

    Examples
    --------
    >>> import gpunep
    >>> solver = gpunep.linear.BiCGStab("ilu")
    >>> len(gpunep.solve(gpunep.gallery.delay(12, dim=2), nev=2, linear_solver=solver))
    2
    """

    def _cycle(
        self, space: Space, apply: Operator, precondition: Operator, b: Array, goal: float, budget: int
    ) -> tuple[Array, int]:
        def dot(u: Array, v: Array) -> Any:
            return space.inner(u, v).item()

        add = space.backend.add_scaled
        x, residual, direction, rho = space.zeros(b.dtype), b.copy(), b.copy(), dot(b, b)
        for step in range(1, budget + 1):
            update = precondition(direction)
            image = apply(update)
            if not (overlap := dot(b, image)):
                return x, step
            alpha = rho / overlap
            add(x, alpha, update)
            add(residual, -alpha, image)
            if not goal < space.norm(residual) < math.inf:
                return x, step
            update = precondition(residual)
            second = apply(update)
            omega = dot(second, residual) / (dot(second, second) or 1.0)
            add(x, omega, update)
            add(residual, -omega, second)
            previous, rho = rho, dot(b, residual)
            if not (omega and rho and goal < space.norm(residual) < math.inf):
                return x, step
            add(direction, -omega, image)
            direction *= rho / previous * alpha / omega
            direction += residual
        return x, budget
