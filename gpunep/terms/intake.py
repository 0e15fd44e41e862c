"""From a distributed matrix to the term that suits its content."""

from __future__ import annotations

from typing import Any

import scipy.sparse.linalg

from gpunep.backends.base import host_array
from gpunep.distributed import rows as host
from gpunep.distributed.content import Action, LowRank
from gpunep.distributed.matrix import DistributedMatrix
from gpunep.distributed.pattern import FullPattern
from gpunep.distributed.space import Space, conjugate
from gpunep.errors import ArgumentError
from gpunep.terms.base import Term
from gpunep.terms.low_rank import LowRankTerm
from gpunep.terms.operator import OperatorTerm
from gpunep.terms.stored import StoredTerm, from_dense, from_rows


def make_term(matrix: DistributedMatrix, space: Space, name: str, like: Term | None = None) -> Term:
    """The matrix as a term in the space, whose split of rows it takes on. It may share the pattern of `like`."""
    content, moved = matrix._content, matrix._layout != space.layout
    if isinstance(content, Action):
        if moved and content.reach != "whole":
            raise ArgumentError(f"{name} is matrix-free, and its rows are split differently from the problem's")
        return OperatorTerm(content, space, name)
    wanted = [block[1:] for block in space.layout.blocks()]
    if isinstance(content, LowRank):
        U, V = content._factors
        if content._layout is None and space.comm.size > 1:
            U, V = (factor[space.layout.start : space.layout.stop].copy() for factor in (U, V))
        elif moved:
            U, V = (host.redistribute(host.canonical(factor), matrix._layout, wanted) for factor in (U, V))
        return LowRankTerm(U, conjugate(V), space)
    if moved:
        content = host.redistribute(host.canonical(host_array(content)), matrix._layout, wanted)
    sparse = space.comm.any(hasattr(content, "indptr"))
    if sparse and not hasattr(content, "indptr"):  # other ranks gave their rows as sparse ones
        content = host.canonical(host_array(content))
    return (from_rows if sparse else from_dense)(content, space, like)


def as_given(term: Term) -> Any:
    """A matrix of the user's kinds from which `make_term` makes this term again, on one rank."""
    if isinstance(term, LowRankTerm):
        return LowRank(term.factors[0], term.factors[1].conj())
    if isinstance(term, OperatorTerm):
        action = term.action
        operator = getattr(action.matvec, "__self__", None)
        shape = term.space.size, term.space.size
        return operator or scipy.sparse.linalg.LinearOperator(shape, action.matvec, action.rmatvec, dtype=action.dtype)
    assert isinstance(term, StoredTerm)
    return term.rows().toarray() if isinstance(getattr(term, "pattern", None), FullPattern) else term.rows()
