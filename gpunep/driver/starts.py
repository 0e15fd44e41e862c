"""The argument `v0`: a vector, a block of vectors, or an earlier result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.base import host_array
from gpunep.core.seeds import Seeds
from gpunep.distributed.space import Space
from gpunep.distributed.vectors import local_vector
from gpunep.errors import ArgumentError
from gpunep.results.result import Result, space_of


def columns_in(space: Space, result: Result, block: Array) -> list[Array]:
    """The columns of one of the result's blocks, for a space whose rows may be split otherwise."""
    own = space_of(result)
    columns = [block[:, j] for j in range(len(result))]
    if own.layout != space.layout or own.backend.describe() != space.backend.describe():
        return [space.own_rows(own.gather(column)) for column in columns]
    return columns


def seeds_from(results: Sequence[Result], space: Space) -> Seeds | None:
    """From the results of similar problems of the same order, the most similar first. A lost mode gives none."""
    vectors = [x for result in results for x in columns_in(space, result, result.eigenvectors)]
    values = np.concatenate([np.zeros(0, complex), *(result.eigenvalues for result in results)])
    kept = np.flatnonzero(np.isfinite(values))
    if not len(kept):
        return None
    latest = int(np.count_nonzero(kept < len(results[0])))
    return Seeds(vectors=[vectors[j] for j in kept], values=values[kept], latest=latest)


def _seeds_of(v0: Any, space: Space) -> Seeds | None:
    if isinstance(v0, Result):
        if (order := space_of(v0).size) != space.size:
            raise ArgumentError(f"v0 is the result of a problem of order {order}, and this one has {space.size}")
        return seeds_from([v0], space)
    block = host_array(v0)
    vectors = [local_vector(space, "each column of v0", block[:, j])[0] for j in range(block.shape[1])]
    return Seeds(vectors=vectors, values=np.zeros(0, complex)) if vectors else None


def start_settings(v0: Any, space: Space) -> dict[str, Any]:
    """The fields `v0` and `seeds` of a request."""
    if v0 is None or isinstance(v0, Seeds):
        return {"seeds": v0}
    shape = (0, len(v0)) if isinstance(v0, Result) else tuple(getattr(v0, "shape", ()))
    space.comm.require_same(shape[1:] if len(shape) == 2 else (), "the number of vectors in v0")
    if len(shape) != 2:
        seeds, vector = None, local_vector(space, "v0", v0)[0]
    elif (seeds := _seeds_of(v0.toarray() if hasattr(v0, "toarray") else v0, space)) is None:
        return {}
    else:  # with weights that no two columns cancel under
        vector = sum(x * (1 + 0.7390851 * j / len(seeds.vectors)) for j, x in enumerate(seeds.vectors))
    if not space.norm(vector):
        raise ArgumentError("v0 must not be zero")
    return {"v0": vector, "seeds": seeds}
