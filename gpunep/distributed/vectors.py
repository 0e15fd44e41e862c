"""The intake of the user's vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpunep.backends import Array
from gpunep.backends.base import host_array
from gpunep.distributed.space import Space
from gpunep.errors import ArgumentError, ArgumentTypeError


def local_vector(space: Space, name: str, vector: Any) -> tuple[Array, bool]:
    """A vector given whole or as this rank's rows, on the backend; and whether it was whole."""
    with space.comm.guard():
        try:
            values = np.asarray(host_array(vector), dtype=complex)
        except (TypeError, ValueError):
            raise ArgumentTypeError(f"{name} must be a vector of numbers") from None
        if not np.isfinite(values).all():
            raise ArgumentError(f"{name} holds NaN or Inf")
    whole = space.comm.all(values.shape == (space.size,))
    if not whole and not space.comm.all(values.shape == (space.local,)):
        raise ArgumentError(
            f"{name} must have {space.size} entries, or on each rank those of its rows, not shape {values.shape}"
        )
    values = values if space.comm.any(values.imag.any()) else values.real
    return space.own_rows(values) if whole else space.backend.to_device(values.copy()), whole


def as_given(space: Space, image: Array, given: Any, whole: bool) -> Array:
    """A vector of the space in the form in which the user gave another: whole or not, on the backend or the host."""
    on_backend = isinstance(given, space.xp.ndarray)
    if whole and space.comm.size > 1:
        return space.backend.to_device(space.gather(image)) if on_backend else space.gather(image)
    return image if on_backend else space.backend.to_host(image)
