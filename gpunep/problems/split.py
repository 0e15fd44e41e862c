"""T(z) = Σ fᵢ(z) Aᵢ."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, reduce
from itertools import chain
from typing import Any, Self, TypeAlias

import numpy as np

from gpunep.backends import Backend, Communicator, select_backend
from gpunep.distributed import petsc
from gpunep.distributed.content import Action
from gpunep.distributed.matrix import DistributedMatrix, distribute
from gpunep.distributed.space import Space
from gpunep.errors import ArgumentError, ArgumentTypeError, GpunepError, NotFiniteError, user_code
from gpunep.functions import Function, as_function
from gpunep.functions.function import Operand
from gpunep.functions.removable import continued
from gpunep.functions.singularities import Singularities
from gpunep.functions.tree import is_built_in
from gpunep.hints import (
    BackendName,
    Matrix,
    MPIComm,
)
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.problems.base import MatrixFunction, Problem
from gpunep.terms.base import Term
from gpunep.terms.intake import as_given, make_term

Terms: TypeAlias = Iterable[tuple[Matrix, Operand | str]]


def read_terms(terms: Any) -> tuple[list[Any], list[Function]]:
    if not isinstance(terms, Iterable) or isinstance(terms, str):
        raise ArgumentTypeError(f"terms must be a sequence of (matrix, function), not {type(terms).__name__}")
    matrices, functions = [], []
    for number, term in enumerate(terms, 1):
        if not isinstance(term, tuple | list) or len(term) != 2:
            raise ArgumentTypeError(f"term {number} must be a pair (matrix, function)")
        try:
            if len(getattr(term[1], "shape", ())) == 2:
                raise ArgumentTypeError("it is a matrix; the order is (matrix, function)")
            functions.append(as_function(term[1]))
        except GpunepError as error:
            raise type(error)(f"the function of term {number}: {error}") from None
        matrices.append(term[0])
    if not matrices:
        raise ArgumentError("terms is empty; a problem needs at least one (matrix, function)")
    return matrices, functions


def _term_set(matrices: list[Any], group: Communicator, chosen: Backend, space: Space | None = None) -> TermSet:
    names = [f"the matrix of term {number}" for number in range(1, len(matrices) + 1)]
    spread = [distribute(matrix, group, name, chosen) for matrix, name in zip(matrices, names, strict=True)]
    for (matrix, _), name in zip(spread, names, strict=True):
        if matrix.shape != spread[0][0].shape:
            raise ArgumentError(f"{name} has shape {matrix.shape}, but that of term 1 has {spread[0][0].shape}")

    def claim(entry: tuple[DistributedMatrix, bool]) -> tuple[bool, bool]:
        """The caller's split of rows is kept, and first of all one that cannot be changed."""
        return entry[1], entry[1] and isinstance(entry[0]._content, Action)

    space = space or Space(max(spread, key=claim)[0]._layout, chosen)
    if spread[0][0].shape[0] != space.size:
        raise ArgumentError(f"{names[0]} has shape {spread[0][0].shape}, but the problem has order {space.size}")
    made: list[Term] = []
    for (matrix, _), name in zip(spread, names, strict=True):
        made.append(make_term(matrix, space, name, made[-1] if made else None))
    return TermSet(made, space)


class SplitForm(MatrixFunction):
    near: SplitForm | None = None  # the preconditioner

    def __init__(self, terms: TermSet, functions: list[Function]) -> None:
        self.space = terms.space
        self.terms = terms
        self.functions = functions

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release has pickled what it had worked out of the functions, and that is worked out anew."""
        derived = () if "_continued" in state else ("_derivatives", "term_singularities", "singularities")
        vars(self).update({name: value for name, value in state.items() if name not in derived})

    @cached_property
    def _continued(self) -> list[Function]:
        return list(map(continued, self.functions))

    @cached_property
    def _derivatives(self) -> list[Function]:
        with user_code("the derivative of a function"):
            return [as_function(function.derivative()) for function in self._continued]

    @cached_property
    def term_singularities(self) -> list[Singularities]:
        return self.space.comm.decide(lambda: [function._singularities() for function in self._continued])

    @cached_property
    def singularities(self) -> Singularities:
        return reduce(Singularities.merge, self.term_singularities)

    @property
    def has_matrix_functions(self) -> bool:
        return self.space.comm.decide(lambda: all(function._has_matrix() for function in self._continued))

    def rank_at(self, pole: complex) -> int:
        terms = zip(self.terms.terms, self.term_singularities, strict=True)
        return min(self.n, sum(term.band[2] for term, known in terms if pole in known.poles or not known.complete))

    def matrix_functions(self, H: np.ndarray) -> np.ndarray:
        """fᵢ(H) for each term, on this rank."""
        with user_code("a matrix function"):
            return np.array([function._matrix(H) for function in self.functions])

    def values(self, points: np.ndarray, derivative: bool = False) -> np.ndarray:
        """fᵢ or fᵢ′, with a row for each point. Not all need be finite."""
        if not self._cuts or not len(points):
            return self._values(points, derivative)
        stencils = [self._stencil(z) for z in points.tolist()]
        weights, nodes = map(np.array, zip(*chain.from_iterable(stencils), strict=True))
        starts = np.cumsum([0, *map(len, stencils[:-1])])
        return np.add.reduceat(weights[:, None] * self._values(nodes, derivative), starts)

    def _values(self, points: np.ndarray, derivative: bool) -> np.ndarray:
        def evaluate() -> np.ndarray:
            values = np.empty((len(points), len(self.functions)), complex)
            for i, function in enumerate(self._derivatives if derivative else self._continued):
                with user_code(f"the function of term {i + 1}"), np.errstate(all="ignore"):
                    values[:, i] = function.evaluate(points)
            return values

        return self.space.comm.decide(evaluate)

    def coefficients(self, points: Iterable[complex], derivative: bool = False) -> np.ndarray:
        """The values, which must be finite."""
        z = np.array(list(points), complex)
        values = self.values(z, derivative)
        for j, i in np.argwhere(~np.isfinite(values))[:1]:
            what = "the derivative of " * derivative
            raise NotFiniteError(
                f"{what}the function of term {i + 1}, {self.functions[i]!r}, is NaN or Inf at z = {z[j]}"
            )
        return values

    def at_each(self, points: Iterable[complex]) -> Iterator[ShiftedMatrix]:
        return (ShiftedMatrix(self.terms, row) for row in self.coefficients(points))

    def preconditioner(self, z: complex) -> ShiftedMatrix | None:
        return None if self.near is None else self.near.at(z)

    def derivative(self, z: complex, length: float) -> ShiftedMatrix:
        return next(self.derivative_at_each([z], [length]))

    def derivative_at_each(self, points: Iterable[complex], lengths: Iterable[float]) -> Iterator[ShiftedMatrix]:
        return (ShiftedMatrix(self.terms, row) for row in self.coefficients(points, derivative=True))

    def magnitudes(self, points: np.ndarray) -> np.ndarray:
        """What the |fᵢ| would be if nothing cancelled in them, with a row for each point."""

        def evaluate() -> np.ndarray:
            with user_code("the function of a term"), np.errstate(all="ignore"):
                return np.array([f._magnitude(points) + np.zeros(len(points)) for f in self._continued]).T

        return np.nan_to_num(self.space.comm.decide(evaluate), posinf=0)

    def uncancelled(self, points: np.ndarray) -> list[ShiftedMatrix]:
        return [ShiftedMatrix(self.terms, row) for row in self.magnitudes(points)]

    def typical(self, points: np.ndarray) -> ShiftedMatrix | None:
        sizes = np.abs(self.values(points))
        sizes = sizes[np.isfinite(sizes).all(axis=1)]
        # The median lets a point beside a pole or a zero pass.
        return ShiftedMatrix(self.terms, np.median(sizes, axis=0)) if len(sizes) else None

    def _transform(self, change: Callable[[Term], Term]) -> None:
        self.terms = TermSet([change(term) for term in self.terms.terms], self.space)

    def moved(self, space: Space) -> Self:
        moved = copy.copy(self)
        moved.space = space
        moved._transform(lambda term: term.moved(space))
        moved.near = self.near and self.near.moved(space)
        return moved


def split_form(terms: Any, space: Space) -> SplitForm:
    """From terms as SplitProblem takes them, in a space that exists."""
    with space.comm.guard():
        matrices, functions = read_terms(terms)
    space.comm.require_same(len(matrices), "the number of terms")
    return SplitForm(_term_set(matrices, space.comm, space.backend, space), functions)


def _preconditioner(terms: Any, space: Space) -> SplitForm:
    try:
        return split_form(terms, space)
    except GpunepError as error:
        raise type(error)(f"the preconditioner: {error}") from None


def _as_given(T: SplitForm) -> list[tuple[Any, Function]]:
    return list(zip(map(as_given, T.terms.terms), T.functions, strict=True))


class SplitProblem(Problem):
    """The eigenvalue problem for T(z) = Σ fᵢ(z) Aᵢ.

    Prefer it to `CallbackProblem`: it is faster, its singularities can be seen, and it allows unbounded regions.

    Parameters
    ----------
    terms : iterable of (matrix, function)
        A matrix is sparse or dense, from SciPy, NumPy, CuPy or petsc4py; a linear operator; a `LowRank`; or a
        `DistributedMatrix`. Its entries are copied. A function is a number, a `Function`, a string such as
        ``"exp(-2*z)"``, or any callable of one complex number.
    preconditioner : iterable of (matrix, function), optional
        Terms whose sum is near T, as in SLEPc's split preconditioner. The linear systems are then solved by GMRES.
    backend : {"auto", "cpu", "cuda"}
        Where the matrices and vectors are kept. "auto" takes CUDA if there is a usable GPU, or what the variable
        ``GPUNEP_BACKEND`` says.
    comm : mpi4py communicator, optional
        The ranks that share the rows. By default all of them, if the program runs under MPI.

    Raises
    ------
    GpunepError
        If a matrix is not square, holds NaN or Inf, or differs in shape from the others or between ranks. Messages
        count the terms from one.

    Notes
    -----
    Collective: under MPI every rank makes the call. A plain matrix is then the whole matrix on every rank, and a
    `DistributedMatrix` is this rank's rows.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from gpunep import SplitProblem, exp, z
    >>> A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(100, 100))
    >>> I = sp.eye_array(100)
    >>> SplitProblem([(A, 1), (I, -z), (I, 0.5 * exp(-z))]).n
    100
    """

    _function: SplitForm

    def __init__(
        self,
        terms: Terms,
        *,
        preconditioner: Terms | None = None,
        backend: BackendName = "auto",
        comm: MPIComm | None = None,
    ) -> None:
        with (group := Communicator.of(comm)).guard():
            matrices, functions = read_terms(terms)
        if group.size > 1:
            shown = {
                f"the function of term {number}": repr(function) if is_built_in(function) else "a callable"
                for number, function in enumerate(functions, 1)
            }
            shown["giving a preconditioner"] = str(preconditioner is not None)
            group.require_all_same({"the number of terms": len(matrices)} | shown)
        with (chosen := select_backend(backend, group)).active():
            self._function = SplitForm(_term_set(matrices, group, chosen), functions)
            if preconditioner is not None:
                self._function.near = _preconditioner(preconditioner, self._function.space)
        self._split_by_caller = any(getattr(m, "_layout", None) is not None or petsc.is_matrix(m) for m in matrices)

    def _construct(self, **arguments: Any) -> None:
        SplitProblem.__init__(self, **arguments)

    def _arguments(self) -> dict[str, Any]:
        near = self._function.near
        return {"terms": _as_given(self._function)} | ({} if near is None else {"preconditioner": _as_given(near)})

    def __repr__(self) -> str:
        return f"<SplitProblem n={self.n} on {self.backend}: {', '.join(map(repr, self._function.functions))}>"
