"""T(z) from a function that returns a matrix."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpunep.backends import Array, Communicator, select_backend
from gpunep.backends.meter import count
from gpunep.distributed.layout import Layout
from gpunep.distributed.matrix import DistributedMatrix, distribute
from gpunep.distributed.space import Space
from gpunep.errors import ArgumentError, ArgumentTypeError, GpunepError, NotFiniteError, check_integer, user_code
from gpunep.functions import Function
from gpunep.functions.function import declared_cuts, declares_cut
from gpunep.functions.singularities import BranchCut, Singularities
from gpunep.hints import (
    BackendName,
    Matrix,
    MPIComm,
)
from gpunep.linear.matrix import ShiftedMatrix, TermSet
from gpunep.problems.base import MatrixFunction, Problem
from gpunep.terms.base import Term
from gpunep.terms.intake import make_term

# The matrices that are remembered: at least enough for a value and the four of its numerical derivative; at most
# those of a few cells; and between them as many as fit in this share of the free memory.
_LEAST_KEPT, _MOST_KEPT, _SHARE_OF_MEMORY = 6, 400, 0.25
# A complex value and its column, and a copy of the value for the sparse product.
_BYTES_AN_ENTRY = 36
# The step of that derivative, in lengths over which T is smooth: about the fifth root of rounding.
_STEP = 1e-3
# Where the function is first called, to learn how its rows are split. The points mean nothing.
_FIRST_POINTS = (0.7390851 + 0.4170220j, 317.5 - 41.3j)


_BETWEEN_CALLS: ContextVar[Callable[[], None]] = ContextVar("gpunep_between_calls", default=lambda: None)


@contextmanager
def between_calls(action: Callable[[], None]) -> Iterator[None]:
    """Within this block, the action precedes each call of a user's function for T."""
    token = _BETWEEN_CALLS.set(action)
    try:
        yield
    finally:
        _BETWEEN_CALLS.reset(token)


def _is_function(source: Any) -> bool:
    return callable(source) and not hasattr(source, "shape")


def _read_cuts(given: Any) -> tuple[Any, ...]:
    cuts = (given,) if isinstance(given, Function | BranchCut) or not isinstance(given, Iterable) else tuple(given)
    for cut in cuts:
        if not declares_cut(cut):
            raise ArgumentTypeError(
                f"each of the branch_cuts must be a rational function of z that is negative on the cut, as z - 150 is "
                f"for sqrt(z - 150), or one of the branch_cuts() of a function; not {cut!r}"
            )
    return cuts


class Callback(MatrixFunction):
    costly = True
    declared: tuple[Any, ...] = ()  # the cuts, as they were given

    def __init__(self, sources: dict[str, Any], space: Space) -> None:
        self._sources = sources
        self.space = space
        self._change: Callable[[Term], Term] | None = None
        self.forget()
        if space.comm.size > 1:
            self.space = Space(self._first_layout(), space.backend)

    @cached_property
    def singularities(self) -> Singularities:
        return self.space.comm.decide(lambda: Singularities(cuts=declared_cuts("T", self.declared), complete=False))

    def forget(self) -> None:
        self._recent: dict[tuple[str, complex], TermSet] = {}
        self._room = 0  # for matrices, once that is known
        self.products: dict[complex, Array] = {}  # T(z) times one vector, which `samples.py` keeps here

    def known_points(self) -> np.ndarray:
        return np.array([z for source, z in self.original._recent if source == "function"], complex)

    def _room_for(self, term: Term) -> int:
        """How many matrices like this are remembered. An operator may hold as much as a dense matrix."""
        space = self.space
        if self._change is not None:  # a scaled copy is soon made again
            return _LEAST_KEPT
        entries = term.band[2] if term.assembled else self.n * (self.n if term.matrix_free else 2 * term.band[2])
        free = -space.comm.max(-space.backend.free_memory() / space.comm.ranks_on_node) * space.comm.size
        return int(np.clip(_SHARE_OF_MEMORY * free / (_BYTES_AN_ENTRY * max(1, entries)), _LEAST_KEPT, _MOST_KEPT))

    def _first_layout(self) -> Layout:
        for point in _FIRST_POINTS:
            with suppress(GpunepError):  # outside the function's domain, or a fault that the solve will report
                return self._call("function", point)._layout
        return self.space.layout

    def _call(self, source: str, z: complex) -> DistributedMatrix:
        given, comm = self._sources[source], self.space.comm
        name = f"the matrix from the callback `{source}` at z = {z}"
        _BETWEEN_CALLS.get()()
        count("callback_calls")
        with comm.guard(), user_code(f"the callback `{source}` at z = {z}"), np.errstate(all="ignore"):
            try:
                matrix = given(complex(z)) if _is_function(given) else given
            except (ZeroDivisionError, OverflowError) as error:
                raise NotFiniteError(f"{name} is not finite: {error}") from error
        spread = distribute(matrix, comm, name, self.space.backend)[0]
        if spread.shape[0] != self.n:
            raise ArgumentError(f"{name} has shape {spread.shape}, but n is {self.n}")
        return spread

    def _evaluate(self, source: str, z: complex) -> TermSet:
        # Ranks that differed in the last bit of z would differ in what they remember, and so in their calls.
        z = self.space.comm.agree(complex(z)) if _is_function(self._sources[source]) else 0j
        terms = self._recent.pop((source, z), None)
        if terms is None and self._change is not None:
            terms = TermSet([self._change(self.original._evaluate(source, z).terms[0])], self.space)
        elif terms is None:
            name = f"the operator from the callback `{source}`"
            like = next((known.terms[0] for key, known in reversed(self._recent.items()) if key[0] == source), None)
            terms = TermSet([make_term(self._call(source, z), self.space, name, like)], self.space)
        self._recent[source, z] = terms
        if len(self._recent) > _LEAST_KEPT and not self._room:
            self._room = min(self._room_for(known.terms[0]) for known in self._recent.values())
        if len(self._recent) > (self._room or _LEAST_KEPT):
            del self._recent[next(iter(self._recent))]
        return terms

    def _combined(self, source: str, stencil: list[tuple[float, complex]]) -> ShiftedMatrix:
        """The weighted sum of the source's values."""
        stencil = [(weight * share, node) for weight, z in stencil for share, node in self._stencil(z)]
        sets = [self._evaluate(source, node) for _, node in stencil]
        terms = sets[0] if len(sets) == 1 else TermSet([each.terms[0] for each in sets], self.space)
        return ShiftedMatrix(terms, [weight for weight, _ in stencil])

    def at_each(self, points: Iterable[complex]) -> Iterator[ShiftedMatrix]:
        return (self._combined("function", [(1, z)]) for z in points)

    def preconditioner(self, z: complex) -> ShiftedMatrix | None:
        if self._sources["preconditioner"] is None:
            return None
        return ShiftedMatrix(self._evaluate("preconditioner", z), [1])

    def derivative(self, z: complex, length: float) -> ShiftedMatrix:
        if self._sources["derivative"] is not None:
            return self._combined("derivative", [(1, z)])
        # Fourth order, and along the real direction so that real problems stay real.
        h = _STEP * length
        return self._combined("function", [(c / (12 * h), z + k * h) for k, c in ((-2, 1), (-1, -8), (1, 8), (2, -1))])

    def typical(self, points: np.ndarray) -> ShiftedMatrix | None:
        terms: list[Term] = []
        for z in points:
            if len(terms) < 2:  # at one point alone an entry may vanish
                with suppress(NotFiniteError):
                    terms += self._evaluate("function", z).terms
        return ShiftedMatrix(TermSet(terms, self.space), np.ones(len(terms)) / len(terms)) if terms else None

    def _transform(self, change: Callable[[Term], Term]) -> None:
        self._change = change
        self.forget()

    def moved(self, space: Space) -> Self:
        if any(isinstance(source, DistributedMatrix) for source in self._sources.values()):
            raise ArgumentError("groups of ranks need a preconditioner that is given as a whole matrix")
        moved = copy.copy(self)
        moved.space = space
        moved.forget()
        return moved


class CallbackProblem(Problem):
    """The eigenvalue problem for a T(z) that a function assembles.

    Parameters
    ----------
    n : int
        The order of T.
    function : callable
        Takes a complex z, and returns T(z) as any matrix that `SplitProblem` takes. It must be analytic in the region
        but for poles.
    derivative : callable, optional
        Returns T′(z). Without it, a derivative takes four more calls of `function`.
    preconditioner : matrix or callable, optional
        A matrix near T, or a function of z that returns one. The linear systems are then solved by GMRES.
    branch_cuts : sequence, optional
        The cuts of T, as `Function.branch_cuts` declares them: rational functions of `z` that are negative on a cut,
        such as ``z - 150`` for ``sqrt(z - 150)``, or the cuts of other functions. That saves the calls to find them.
    backend : {"auto", "cpu", "cuda"}
        Where the matrices and vectors are kept. "auto" takes CUDA if there is a usable GPU, or what the variable
        ``GPUNEP_BACKEND`` says.
    comm : mpi4py communicator, optional
        The ranks that share the rows. By default all of them, if the program runs under MPI.

    Raises
    ------
    GpunepError
        If `n` is not a positive integer, or a function is not callable. Its own errors show during the solve.

    Notes
    -----
    Collective: under MPI every rank makes the call. They also call `function` together.

    Examples
    --------
    >>> import numpy as np
    >>> import gpunep
    >>> problem = gpunep.CallbackProblem(2, lambda z: np.array([[z - 1, 1], [0, np.exp(z) - 2]]))
    >>> gpunep.solve(problem, region=gpunep.Interval(0, 1.5)).eigenvalues.real.round(6)
    array([0.693147, 1.      ])
    """

    _function: Callback

    def __init__(
        self,
        n: int,
        function: Callable[[complex], Matrix],
        derivative: Callable[[complex], Matrix] | None = None,
        *,
        preconditioner: Matrix | Callable[[complex], Matrix] | None = None,
        branch_cuts: Function | Iterable[Function | BranchCut] = (),
        backend: BackendName = "auto",
        comm: MPIComm | None = None,
    ) -> None:
        with (group := Communicator.of(comm)).guard():
            n = check_integer("n", n)
            for name, value in (("function", function), ("derivative", derivative or function)):
                if not _is_function(value):
                    raise ArgumentTypeError(f"{name} must be a function of z that returns a matrix")
            declared = _read_cuts(branch_cuts)
        group.require_all_same({"n": n, "branch_cuts": len(declared)})
        sources = {"function": function, "derivative": derivative, "preconditioner": preconditioner}
        with (chosen := select_backend(backend, group)).active():
            self._function = Callback(sources, Space(Layout.even(n, group), chosen))
        self._function.declared = declared

    def _construct(self, **arguments: Any) -> None:
        CallbackProblem.__init__(self, **arguments)

    def _arguments(self) -> dict[str, Any]:
        cuts = {"branch_cuts": self._function.declared} if self._function.declared else {}
        return {"n": self.n, **self._function._sources, **cuts}

    def __repr__(self) -> str:
        return f"<CallbackProblem n={self.n} on {self.backend}>"
