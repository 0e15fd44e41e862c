"""`sweep`: one solve for each parameter, each started from those beside it."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from gpunep.approximation.kept_fits import keeping_fits
from gpunep.core.request import Request
from gpunep.core.status import is_alarming
from gpunep.distributed.groups import Groups, Work, divided
from gpunep.distributed.layout import Layout
from gpunep.distributed.space import Space
from gpunep.driver import arguments as checks
from gpunep.driver.checkpoint import identity_of, is_same_problem, open_checkpoint
from gpunep.driver.options import SweepOptions
from gpunep.driver.progress import Bar
from gpunep.driver.running import quietly
from gpunep.driver.solve import solve
from gpunep.driver.starts import seeds_from
from gpunep.errors import (
    ArgumentError,
    ArgumentTypeError,
    ConvergenceWarning,
    GpunepError,
    check_integer,
    suggestion,
    user_code,
)
from gpunep.linear.direct.orderings import keeping_orderings
from gpunep.problems import Problem, matrix_function
from gpunep.problems.base import is_given_whole, moved_problem
from gpunep.results.branches import follow_branches
from gpunep.results.result import Result, space_of
from gpunep.results.storage import packed, unpacked
from gpunep.results.sweep import Sweep

# The eigenvectors of so many points span the start. On band diagrams each gains two digits, until rounding is reached.
_HISTORY = 7


@contextmanager
def at_parameter(parameter: Any) -> Iterator[None]:
    try:
        yield
    except GpunepError as error:
        error.add_note(f"It was raised at the parameter {parameter!r}.")
        raise


def made(make_problem: Callable[[Any], Problem], parameter: Any) -> Problem:
    with at_parameter(parameter):
        with user_code(f"make_problem({parameter!r})"):
            problem = make_problem(parameter)
        if not isinstance(problem, Problem):
            raise ArgumentTypeError(f"make_problem must return a SplitProblem or a CallbackProblem, not {problem!r}")
    return problem


_DEFAULTS = {name: parameter.default for name, parameter in list(inspect.signature(solve).parameters.items())[1:]}


def with_defaults(arguments: dict[str, Any], caller: str) -> dict[str, Any]:
    for name in arguments.keys() - _DEFAULTS.keys():
        raise ArgumentTypeError(f"{caller} has no argument {name!r}; {suggestion(name, _DEFAULTS)}")
    return _DEFAULTS | arguments


class _Sweeper:
    def __init__(
        self, make_problem: Callable[[Any], Problem], parameters: Sequence[Any], given: dict[str, Any]
    ) -> None:
        self._make_problem, self.parameters = make_problem, parameters
        folder = Path.cwd()  # which make_problem may change
        self._first: Problem | None = made(make_problem, parameters[0])
        self.whole, T = is_given_whole(self._first), matrix_function(self._first)
        self.world, self._backend = T.space.comm, T.space.backend
        with self.world.guard():
            self._arguments = with_defaults(given, "sweep")
            self.groups = check_integer("groups", self._arguments.pop("groups"))
            self._request = Request(**checks.check_settings({name: self._arguments[name] for name in checks.SETTINGS}))
            method = checks.select_method(self._arguments["method"])
        path = self._arguments.pop("checkpoint")
        self._progress = self._arguments.pop("progress")
        shared = {"the number of parameters": len(parameters), "groups": self.groups, "checkpoint": str(path)}
        self.world.require_all_same(shared)
        path = folder / path if isinstance(path, str | os.PathLike) else path
        self._journal = None if path is None else open_checkpoint(path, "sweep", T, self._request, method)
        self.results: dict[int, Result] = {}
        self._starts: dict[int, Result] = {}  # of the checkpoint, for problems that now differ by rounding
        self._spaces: dict[int, Space] = {}

    def problem(self, point: int) -> Problem:
        """Made by all ranks."""
        first, self._first = self._first, None
        with self.world.guard():
            problem = first if first is not None and not point else made(self._make_problem, self.parameters[point])
        self._spaces[point] = matrix_function(problem).space
        return problem

    def resume(self) -> None:
        for point in range(len(self.parameters)):
            if self._journal is not None and (key := f"point {point}") in self._journal:
                T, data = matrix_function(self.problem(point)), self._journal.data(key)
                kept = self.results if is_same_problem(self._journal, data, T, self._request) else self._starts
                kept[point] = Result(**unpacked(data, self._journal.vectors(key, T.space), T.space))
                kept[point]._park()

    def solved(self, point: int, problem: Problem, known: dict[int, Result], done: int) -> Result:
        """`known` has the results that are on the same ranks."""
        self.bar.show(done / len(self.parameters), f"{done}/{len(self.parameters)} points")
        T = matrix_function(problem)
        near = [known[i] for i in sorted(known, key=lambda i: abs(i - point))[:_HISTORY] if abs(i - point) <= _HISTORY]
        if point in self._starts and T.space.comm is self.world:
            near.insert(0, self._starts.pop(point))
        with T.space.backend.active():
            seeds = seeds_from([result for result in near if space_of(result).size == T.n], T.space)
        v0 = seeds or (self._arguments["v0"] if T.space.comm is self.world and not point else None)
        arguments: dict[str, Any] = self._arguments | {"v0": v0, "progress": False}
        with at_parameter(self.parameters[point]), quietly():
            result = solve(problem, **arguments)
        if self._journal is not None and result.converged:
            data, vectors = packed(result)
            self._journal.put(f"point {point}", data | identity_of(T, self._request), vectors, T.space)
        known[point] = result
        for far in (known[i] for i in known if not point - _HISTORY < i <= point + _HISTORY + 1):
            far._park()
        return result

    def in_groups(self, groups: Groups, points: list[int]) -> None:
        """Each group has a run of neighbouring points, so that it can start them from each other."""
        shares, known = [share.tolist() for share in np.array_split(points, groups.count)], dict[int, Result]()

        def made_by_group(point: int) -> Problem:
            with groups.own.standing_in_for(self.world):
                return made(self._make_problem, self.parameters[point])

        def work(problem_at: Callable[[int], Problem], point: int) -> Work:
            result = self.solved(point, problem_at(point), known, len(self.results) + groups.begun - 1)
            data, vectors = packed(result)
            return Work(data=data, vectors=vectors, space=space_of(result))

        def space_at(point: int, order: int) -> Space:
            return self._spaces.get(point) or Space(Layout.even(order, self.world), self._backend)

        def share_out(wave: list[list[int]], problem_at: Callable[[int], Problem]) -> None:
            for point, done in groups.share_out(wave, partial(work, problem_at), space_at).items():
                self.results[point] = Result(**unpacked(done.data, done.vectors, done.space))
                self.results[point]._park()

        self._first = None
        if self.whole:
            return share_out(shares, made_by_group)
        # Local rows may come from code that needs all ranks. So all make each problem, and the groups go in step.
        for step in range(len(shares[0])):
            wave, own = [share[step : step + 1] for share in shares], dict[int, Problem]()
            for point in (point for share in wave for point in share):
                problem = self.problem(point)
                moved = moved_problem(problem, groups.space_like(matrix_function(problem).space))
                own |= {point: moved} if point in wave[groups.index] else {}
            share_out(wave, own.__getitem__)

    def run(self) -> list[Result]:
        self.bar = Bar(self.world, self._progress)
        with (
            closing(self.bar),
            keeping_orderings(),
            keeping_fits(),
            self._backend.active(),
            divided(self.world, self.groups) as groups,
        ):
            self.resume()
            points = [point for point in range(len(self.parameters)) if point not in self.results]
            if groups.count > 1 and points:
                self.in_groups(groups, points)
            else:
                for point in points:
                    self.solved(point, self.problem(point), self.results, len(self.results))
        return [self.results[point] for point in range(len(self.parameters))]


def sweep(
    make_problem: Callable[[Any], Problem], parameters: Iterable[Any], **arguments: Unpack[SweepOptions]
) -> Sweep:
    """Solve at each of a sequence of parameters, and follow the eigenvalues.

    Parameters
    ----------
    make_problem : callable
        The problem for a parameter.
    parameters : iterable
        Numbers, or anything else that `make_problem` takes. A smooth path in short steps is cheapest.
    **arguments
        Those of `solve`. Here `groups` share out the points, `checkpoint` keeps the finished ones, and `progress`
        counts them.

    Returns
    -------
    Sweep
        A result for each parameter, and the branches.

    Raises
    ------
    GpunepError
        As `solve` does, with a note that names the parameter.

    Warns
    -----
    ConvergenceWarning
        Once at the end, if any point gave up.

    See Also
    --------
    critical_parameter : Find the parameter at which stability changes.

    Notes
    -----
    The points share their orderings, and their approximations where the functions are the same. Each starts
    from the eigenvectors of up to seven neighbours.
    Collective: under MPI every rank makes the call.

    Examples
    --------
    >>> import numpy as np
    >>> import gpunep
    >>> def springs(k):
    ...     return gpunep.SplitProblem([(np.diag([k, 2.5]), 1), (np.eye(2), -gpunep.z)])
    >>> gpunep.sweep(springs, [1, 2, 3], nev=2).branches.real.round(6)
    array([[1. , 2.5],
           [2. , 2.5],
           [3. , 2.5]])
    """
    if not callable(make_problem):
        raise ArgumentTypeError(f"make_problem must be a function of the parameter, not {make_problem!r}")
    if not isinstance(parameters, Iterable) or isinstance(parameters, str) or getattr(parameters, "ndim", 1) == 0:
        raise ArgumentTypeError(f"parameters must be a sequence, not {parameters!r}")
    values: Any = parameters.copy() if isinstance(parameters, np.ndarray) else list(parameters)
    if not len(values):
        raise ArgumentError("parameters is empty; a sweep needs at least one")
    results = _Sweeper(make_problem, values, dict(arguments)).run()
    if failed := [point for point, result in enumerate(results) if is_alarming(result.status)]:
        first = f"at the parameter {values[failed[0]]!r}, {results[failed[0]].reason}"
        fate = "are incomplete" if all(result.converged for result in results) else "gave up"
        warnings.warn(f"{len(failed)} of {len(values)} points {fate}; {first}", ConvergenceWarning, stacklevel=2)
    return Sweep(parameters=values, results=results, branches=follow_branches(results, values))
