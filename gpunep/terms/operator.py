"""A matrix that is known only by its products."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.base import host_array
from gpunep.backends.meter import phase
from gpunep.distributed.content import Action
from gpunep.distributed.space import Space, conjugate, is_complex
from gpunep.errors import ArgumentError, NotFiniteError, user_code
from gpunep.terms.base import Term


class OperatorTerm(Term):
    """A matrix-free operator. Its norm is estimated, and stands in for its entries."""

    matrix_free = True

    def __init__(self, action: Action, space: Space, name: str) -> None:
        self.action, self.space, self.name, self.real = action, space, name, action.dtype.kind == "f"

    def _call(self, adjoint: bool, x: Array) -> Array:
        action, space = self.action, self.space
        if self.real and is_complex(x):
            return self._call(adjoint, x.real) + 1j * self._call(adjoint, x.imag)
        takes_whole = action.reach == "whole" or (action.reach == "rows" and not adjoint)
        gives_whole = action.reach == "whole" or (action.reach == "rows" and adjoint)
        x = x.astype(action.dtype)  # a copy, which the operator may overwrite
        if action.on_host or (takes_whole and space.comm.size > 1):
            x = space.gather(x) if takes_whole else space.backend.to_host(x)
            x = x if action.on_host else space.backend.to_device(x)
        with phase("sparse product"), space.comm.guard(), user_code(self.name):
            y = (action.rmatvec if adjoint else action.matvec)(x)  # type: ignore[misc]
            length = space.size if gives_whole else space.local
            if getattr(y, "size", None) != length:
                raise ArgumentError(f"{self.name} returned shape {getattr(y, 'shape', None)}, not ({length},)")
            if self.real and is_complex(y):
                raise ArgumentError(f"{self.name} has a real dtype, but returned complex values")
            y = y.reshape(length).astype(action.dtype)
            if not (abs(y) < np.inf).all() and (abs(x) < np.inf).all():
                raise NotFiniteError(f"{self.name} returned NaN or Inf")
        if action.reach == "rows" and adjoint:
            return space.own_rows(space.comm.sum(host_array(y)))
        y = y[space.layout.start : space.layout.stop] if gives_whole else y
        return space.backend.to_device(np.asarray(y)) if action.on_host else y

    def apply(self, x: Array) -> Array:
        return self._call(False, x)

    def apply_transpose(self, x: Array) -> Array:
        if not self.transposable:
            raise ArgumentError(f"{self.name} defines no rmatvec, which left eigenvectors and adjoint solves need")
        return conjugate(self._call(True, conjugate(x)))

    @cached_property
    def transposable(self) -> bool:
        action, length = self.action, self.space.size if self.action.reach == "whole" else self.space.local
        defined = action.rmatvec is not None
        if action.rmatvec is not None and action.reach != "local":
            try:
                action.rmatvec((np if action.on_host else self.space.xp).zeros(length, action.dtype))
            except (RuntimeError, TypeError):  # how SciPy's and CuPy's operators say that it is missing
                defined = False
        return self.space.comm.all(defined)

    @cached_property
    def norm(self) -> float:
        """A lower bound from vectors of signs, so that backward errors are never understated."""
        signs = (self.space.xp.sign(self.space.random(2, trial)) for trial in range(3))
        return max(self.space.largest(self.apply(x)) for x in signs)

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        return self.norm * x

    def _derived(self, product: Callable[[Array], Array], adjoint: Callable[[Array], Array], dtype: Any) -> Term:
        action = Action(product, adjoint if self.transposable else None, np.dtype(dtype), "local", False)
        return OperatorTerm(action, self.space, self.name)

    def part(self, imaginary: bool) -> Term:
        part = attrgetter("imag" if imaginary else "real")
        return self._derived(lambda x: part(self.apply(x)), lambda x: part(self.apply_transpose(x)), float)

    def scaled(self, rows: Array, columns: Array) -> Term:
        return self._derived(
            lambda x: rows * self.apply(columns * x), lambda x: columns * self._call(True, rows * x), self.action.dtype
        )

    def adjoint(self) -> Term:
        return self._derived(lambda x: conjugate(self.apply_transpose(conjugate(x))), self.apply, self.action.dtype)

    def moved(self, space: Space) -> Term:
        if self.action.reach != "whole":
            raise ArgumentError(f"{self.name} is matrix-free and distributed, so groups of ranks cannot have copies")
        return OperatorTerm(self.action, space, self.name)
