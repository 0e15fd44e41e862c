"""The compact (TOAR) Krylov basis: all blocks of all vectors are combinations of one tall basis."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.linalg

from gpunep.backends import Array
from gpunep.backends.agreement import arithmetic_decision, decision
from gpunep.backends.meter import phase
from gpunep.distributed.basis import TallBasis
from gpunep.krylov.linearization import Linearization
from gpunep.krylov.schur import BREAKDOWN


def _orthogonalized(G: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The coordinates of g in the rows of G, the length of the rest or zero if that is noise, and the rest."""
    h, lengths = np.zeros(len(G), G.dtype), [np.linalg.norm(g)]
    for _ in range(2):
        correction = (G @ g.conj()).conj()
        g = g - correction @ G
        h += correction
        lengths.append(np.linalg.norm(g))
    new = lengths[2] > BREAKDOWN * lengths[0] and lengths[2] > 0.5 * lengths[1] and len(G) < len(g)
    return h, float(lengths[2] * new), g


@arithmetic_decision
def _each_orthogonalized(bases: list[np.ndarray], vectors: list[np.ndarray]) -> list[tuple[Any, ...]]:
    return [_orthogonalized(G.reshape(len(G), g.size), g.ravel()) for G, g in zip(bases, vectors, strict=True)]


@decision
def _compressed(G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The directions of U that these vectors use, and the vectors in them.

    Their number is len(G) + d − 1 at most, but for the errors of locking.
    """
    blocks = G.transpose(1, 0, 2).reshape(G.shape[1], -1)
    triangle = np.asarray(np.linalg.qr(blocks.T, mode="r")).T
    left, singular, _ = scipy.linalg.svd(triangle, full_matrices=False, lapack_driver="gesvd")
    left = left[:, : min(np.count_nonzero(singular > 1e-15 * singular[0]), len(G) + 2 * G.shape[2])]
    return left, left.conj().T @ G


class CompactBasis:
    """Vector j has the blocks U G[j], where the flattened G[j] are orthonormal.

    U is only nearly so. That changes the inner product of the iteration a little, and nothing else.
    """

    def __init__(self, operator: Linearization, capacity: int, dtype: np.dtype) -> None:
        self.operator, self.dtype, space = operator, dtype, operator.space
        self.tall = TallBasis(space, min(space.size, capacity + operator.degree + 1), dtype)
        self._G = np.zeros((0, 0, operator.degree), dtype)
        self.size = 0
        self.dimension: int | None = space.size * operator.degree

    @property
    def G(self) -> np.ndarray:
        return self._G[: self.size, : self.tall.rank]

    def _blocks(self, u: np.ndarray, b: np.ndarray, known: np.ndarray | None) -> np.ndarray:
        """The coordinates of the vector with the blocks U (known + u bᵀ)."""
        g = (u[:, None] * b).astype(self.dtype, copy=False)
        if known is not None:
            g[: len(known)] += known
        return g

    def _make_room(self) -> None:
        """For one more vector."""
        if self.size == len(self._G) or self.tall.rank > self._G.shape[1]:
            G = self.G
            self._G = np.zeros((self.size + 16, self.tall.rank + 16, G.shape[2]), self.dtype)
            self._G[: self.size, : G.shape[1]] = G

    def _append(self, u: Array, b: np.ndarray, known: np.ndarray | None) -> tuple[np.ndarray, float]:
        return self.append(self._blocks(self.tall.append(u), b, known))

    def append(self, g: np.ndarray) -> tuple[np.ndarray, float]:
        """As `extend`, for the vector with the blocks U g."""
        return _appended([self], [g])[0]

    def inject(self, vector: Array, random_part: float) -> bool:
        """The start vector has rank one, so that U grows by one column and not by d."""
        return self._append(vector, self.operator.start_blocks(self.size, random_part), None)[1] > 0

    def begin_with(self, vectors: Array, coordinates: np.ndarray) -> None:
        """Make the first vectors those with the blocks `vectors` times coordinates[j], both being orthonormal."""
        self._G = (self.tall.append_each(vectors) @ coordinates).astype(self.dtype)
        self.size = len(coordinates)

    def powers(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of S v and S² v for the last vector v. U grows for both at once."""
        last = self.G[-1]
        operator = self.operator
        operator.solve_twice(self.tall, last)
        first, second = self.tall.append_staged().T
        image = self._blocks(first, operator.b, last @ operator.K.T)
        return image, self._blocks(second, operator.b, image @ operator.K.T)

    def extend(self, index: int = -1) -> tuple[np.ndarray, float]:
        """With an index, the operator is applied to an earlier vector, as in Ruhe's band form of block Arnoldi."""
        last = self.G[index]
        operator = self.operator
        return self._append(operator.solve(self.tall, last), operator.b, last @ operator.K.T)

    def rotate(self, Q: np.ndarray, compress: bool) -> None:
        G = np.tensordot(Q.T, self.G, 1)
        if compress and not len(G):
            self.tall.truncate(0)
        elif compress:
            left, G = _compressed(G)
            self.tall.rotate(left)
        self._G[:], self.size = 0, len(G)
        self._G[: self.size, : G.shape[1]] = G

    @contextmanager
    def branches(self, Q: np.ndarray, count: int) -> Iterator[list[CompactBasis]]:
        """Bases that start as V Q and borrow U, which is as before when the block ends."""
        others, rank, G = [copy.copy(self) for _ in range(count)], self.tall.rank, self.G[: len(Q)]
        G = np.pad(np.tensordot(Q.T, G, 1), ((0, 0), (0, count), (0, 0)))
        for other in others:
            other._G, other.size = G.copy(), len(G)
        try:
            yield others
        finally:
            self.tall.truncate(rank)

    def extract(self, coordinates: np.ndarray) -> list[Array]:
        first_blocks = self.G[:, :, 0].T @ coordinates[: self.size]
        lengths = self.tall.lengths(first_blocks)
        return self.tall.extract(first_blocks / np.where(lengths > 0, lengths, 1))


def _appended(bases: list[CompactBasis], vectors: list[np.ndarray]) -> list[tuple[np.ndarray, float]]:
    """Orthogonalize each vector in its basis, which keeps it if it is new."""
    with phase("dense"):
        for basis in bases:
            basis._make_room()
        found = _each_orthogonalized([basis.G for basis in bases], vectors)
        for basis, g, (_, beta, rest) in zip(bases, vectors, found, strict=True):
            if beta:
                basis._G[basis.size, : len(g)] = rest.reshape(g.shape) / beta
                basis.size += 1
    return [(h, beta) for h, beta, _ in found]


def extend_together(bases: list[CompactBasis]) -> list[tuple[np.ndarray, float]]:
    """A block step for bases that share U: one tall product, halo exchange, solve and reduction."""
    if len(bases) == 1:
        return [bases[0].extend()]
    tall, operator = bases[0].tall, bases[0].operator
    lasts = [np.pad(basis.G[-1], ((0, tall.rank - basis.G.shape[1]), (0, 0))) for basis in bases]
    coordinates = tall.append_each(operator.solve_each(tall, lasts))
    rows = zip(bases, coordinates.T, lasts, strict=True)
    return _appended(bases, [basis._blocks(u, operator.b, last @ operator.K.T) for basis, u, last in rows])
