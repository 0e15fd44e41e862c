"""A few numbers that tell one T from another, whatever the backend and the number of ranks."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from gpunep.errors import NotFiniteError
from gpunep.problems.base import MatrixFunction
from gpunep.problems.split import SplitForm
from gpunep.terms.base import Term

# Matrices that are assembled on other numbers of ranks differ in their last bits.
_ROUNDING = 1e-13


def _of_term(term: Term) -> list[complex]:
    """Means over the rows, each of which is taken relative to its own size."""
    space, xp = term.space, term.space.xp
    numbers = np.arange(space.layout.start, space.layout.stop)
    u, v = (space.backend.to_device(1 + numbers * step % 1009 / 1009) for step in (389, 624))
    sizes = term.magnitude(v) if not term.matrix_free else xp.full(space.local, space.largest(term.apply(v)))
    sizes = xp.where(sizes > 0, sizes, 1.0)
    return (space.dots([(u, term.apply(v) / sizes), (u, xp.log(sizes) / 100)]) / space.size).tolist()


def fingerprint(T: MatrixFunction, center: complex, radius: float) -> list[complex]:
    """T is looked at within this disc."""
    points, marks = center + radius * np.array([0.137, -0.291]), [complex(T.n)]
    if isinstance(T, SplitForm):
        values = np.nan_to_num(T.values(points), posinf=0, neginf=0).ravel()
        marks += np.r_[np.log(np.abs(values) + 1e-300) / 100, values / (np.abs(values) + 1e-300)].tolist()
        return marks + [mark for term in T.terms.terms for mark in _of_term(term)]
    for z in points:
        with suppress(NotFiniteError):
            marks += _of_term(T.at(z).terms[0])
    return marks


def are_alike(first: list[complex], second: list[complex]) -> bool:
    return len(first) == len(second) and all(abs(a - b) <= _ROUNDING for a, b in zip(first, second, strict=True))
