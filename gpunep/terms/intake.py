"""From a distributed matrix to the term that suits its content."""

from __future__ import annotations

from gpunep.backends.base import host_array
from gpunep.distributed import rows as host
from gpunep.distributed.content import Action, LowRank
from gpunep.distributed.matrix import DistributedMatrix
from gpunep.distributed.space import Space
from gpunep.errors import ArgumentError
from gpunep.terms.base import Term
from gpunep.terms.low_rank import LowRankTerm
from gpunep.terms.operator import OperatorTerm
from gpunep.terms.stored import from_dense, from_rows


def make_term(matrix: DistributedMatrix, space: Space, name: str, like: Term | None = None) -> Term:
    """The matrix as a term in the space, whose split of rows it takes on. It may share the pattern of `like`."""
    content, moved = matrix._content, matrix._layout != space.layout
    if isinstance(content, Action):
        if moved and content.reach != "whole":
            raise ArgumentError(f"{name} is matrix-free, and its rows are split differently from the problem's")
        return OperatorTerm(content, space, name)
    if isinstance(content, LowRank):
        U, V = (factor[space.layout.start : space.layout.stop] for factor in content._factors)
        return LowRankTerm(U.copy(), V.conj().copy(), space)
    if moved:
        wanted = [block[1:] for block in space.layout.blocks()]
        content = host.redistribute(host.canonical(host_array(content)), matrix._layout, wanted)
    sparse = space.comm.any(hasattr(content, "indptr"))
    if sparse and not hasattr(content, "indptr"):  # other ranks gave their rows as sparse ones
        content = host.canonical(host_array(content))
    return (from_rows if sparse else from_dense)(content, space, like)
