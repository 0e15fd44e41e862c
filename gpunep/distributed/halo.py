"""The halo exchange, and the sparse matrix that uses it."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpunep.backends import Array, Backend
from gpunep.backends.base import Kernel
from gpunep.backends.meter import count, phase
from gpunep.distributed.layout import Layout


class Halo:
    """The entries of other ranks that some columns refer to, planned once.

    The extended vector is [lower ghosts, own entries, upper ghosts]. That keeps the global order, so
    renumbered rows stay sorted, and one sparse product serves own and ghost columns alike.
    """

    def __init__(self, columns: np.ndarray, layout: Layout, backend: Backend) -> None:
        self.layout, self.backend = layout, backend
        self.transport = backend.transport(layout.comm)
        self.ghosts = np.zeros(0, int)
        if layout.comm.size > 1:
            self.ghosts = np.unique(columns[(columns < layout.start) | (columns >= layout.stop)])
        bounds = np.searchsorted(self.ghosts, layout.offsets)
        lower = int(bounds[layout.comm.rank])
        self.own = slice(lower, lower + layout.local)
        self.size = layout.local + len(self.ghosts)
        self._incoming = [
            (peer, int(a) + skip, int(b) + skip)
            for peer, (a, b) in enumerate(zip(bounds[:-1], bounds[1:], strict=True))
            for skip in [layout.local if peer > layout.comm.rank else 0]
            if b > a
        ]
        self.requests = layout.comm.alltoall(np.split(self.ghosts, bounds[1:-1]))
        ends = np.cumsum([0, *map(len, self.requests)]).tolist()
        self._outgoing = [(peer, ends[peer], ends[peer + 1]) for peer, r in enumerate(self.requests) if len(r)]
        self._sent = backend.to_device(np.concatenate(self.requests) - layout.start) if self._outgoing else None

    @property
    def neighbours(self) -> list[int]:
        return sorted({peer for peer, _, _ in self._incoming + self._outgoing})

    def renumber(self, columns: np.ndarray) -> np.ndarray:
        """Global column numbers as positions in the extended vector."""
        if self.layout.comm.size == 1:
            return columns
        start, stop = self.layout.start, self.layout.stop
        positions = columns + (self.own.start - start)
        remote = np.flatnonzero((columns < start) | (columns >= stop))
        positions[remote] = np.searchsorted(self.ghosts, columns[remote]) + self.layout.local * (
            columns[remote] >= stop
        )
        return positions

    def extend(self, x: Array) -> Array:
        """Of a vector, or of the columns of a matrix, whose rows then travel together."""
        if not self._incoming and not self._outgoing:
            return x
        with phase("halo"):
            xp, width = self.backend.xp, 1 if x.ndim == 1 else x.shape[1]
            extended = xp.empty((self.size, *x.shape[1:]), x.dtype)
            extended[self.own] = x
            packed = xp.ascontiguousarray(x[self._sent] if self._outgoing else extended[:0])
            sides = (packed, self._outgoing), (extended, self._incoming)
            self.transport.exchange(
                *((data.ravel(), [(peer, a * width, b * width) for peer, a, b in parts]) for data, parts in sides)
            )
            count("halo_exchanges")
            count("halo_bytes", packed.nbytes)
        return extended

    def fold(self, extended: Array) -> Array:
        """The transpose of `extend`: ghost entries are added to their owners'."""
        own = extended[self.own]
        if self._incoming or self._outgoing:
            with phase("halo"):
                received = self.backend.xp.empty(self._outgoing[-1][2] if self._outgoing else 0, extended.dtype)
                self.transport.exchange((extended, self._incoming), (received, self._outgoing))
                # Peer by peer, since an index that is repeated in one assignment is added only once.
                for _, start, stop in self._outgoing:
                    own[self._sent[start:stop]] += received[start:stop]  # type: ignore[index]
        return own


class HaloMatrix:
    """This rank's rows of a matrix, as a kernel on the vector that the halo extends."""

    def __init__(self, halo: Halo, kernel: Kernel) -> None:
        self.halo, self.kernel = halo, kernel

    @staticmethod
    def of(rows: Any, columns: Layout, backend: Backend, values: Array = None) -> HaloMatrix:
        """From host CSR rows whose columns are split by `columns`. Values on the backend may replace theirs."""
        halo = Halo(rows.indices, columns, backend)
        with backend.allocating(f"a sparse matrix with {rows.nnz} entries on this rank", "use more ranks"):
            arrays = (rows.data if values is None else values, halo.renumber(rows.indices), rows.indptr)
            data, indices, indptr = map(backend.to_device, arrays)
        return HaloMatrix(halo, backend.sparse(data, indices, indptr, (rows.shape[0], halo.size)))

    def apply(self, x: Array) -> Array:
        with phase("sparse product"):
            return self.kernel.apply(self.halo.extend(x))

    def add_product(self, y: Array, alpha: complex, x: Array) -> None:
        with phase("sparse product"):
            self.kernel.add_product(y, alpha, self.halo.extend(x))

    def apply_block(self, block: Array, absolute: bool = False) -> Array:
        """With one halo exchange for all the columns."""
        with phase("sparse product"):
            return self.kernel.apply_block(self.halo.extend(block), absolute)

    def magnitude(self, x: Array, transpose: bool) -> Array:
        with phase("sparse product"):
            if transpose:
                return self.halo.fold(self.kernel.magnitude(x, transpose=True))
            return self.kernel.magnitude(self.halo.extend(x))

    def apply_transpose(self, x: Array) -> Array:
        with phase("sparse product"):
            return self.halo.fold(self.kernel.apply_transpose(x))
