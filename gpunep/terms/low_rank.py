"""U Wᵀ for tall U and W, which is never formed."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from gpunep.backends import Array
from gpunep.backends.base import Kernel
from gpunep.backends.meter import phase
from gpunep.distributed import rows as host
from gpunep.distributed.space import Space, is_complex
from gpunep.terms.base import Term


def _kernel(factor: Any, space: Space) -> Kernel:
    backend = space.backend
    if scipy.sparse.issparse(factor):
        values, columns, starts = map(backend.to_device, (factor.data, factor.indices, factor.indptr))
        return backend.sparse(values, columns, starts, factor.shape)
    return backend.dense(backend.to_device(factor))


def _beside(*factors: Any) -> Any:
    return host.canonical(scipy.sparse.hstack(factors)) if scipy.sparse.issparse(factors[0]) else np.hstack(factors)


class LowRankTerm(Term):
    """`factors` are this rank's rows of U and W on the host, each dense or CSR. |U| |W|ᵀ stands in for |A|."""

    def __init__(self, U: Any, W: Any, space: Space) -> None:
        self.factors, self.space, self.rank = (U, W), space, int(U.shape[1])
        self.real = not (is_complex(U) or is_complex(W))

    @cached_property
    def kernels(self) -> list[Kernel]:
        return [_kernel(factor, self.space) for factor in self.factors]

    @cached_property
    def _absolute(self) -> list[Kernel]:
        return [_kernel(abs(factor), self.space) for factor in self.factors]

    def _through(self, outer: Kernel, inner: Kernel, x: Array) -> Array:
        with phase("sparse product"):
            return outer.apply(self.space.backend.to_device(self.space.reduce(inner.apply_transpose(x))))

    def apply(self, x: Array) -> Array:
        return self._through(self.kernels[0], self.kernels[1], x)

    def apply_transpose(self, x: Array) -> Array:
        return self._through(self.kernels[1], self.kernels[0], x)

    def magnitude(self, x: Array, transpose: bool = False) -> Array:
        return self._through(self._absolute[transpose], self._absolute[not transpose], x)

    @cached_property
    def row_sums(self) -> Array:  # type: ignore[override]
        return self.magnitude(self.space.xp.ones(self.space.local))

    def part(self, imaginary: bool) -> Term:
        U, W = self.factors
        right = (W.imag, W.real) if imaginary else (W.real, -W.imag)
        return LowRankTerm(_beside(U.real, U.imag), _beside(*right), self.space)

    def scaled(self, rows: Array, columns: Array) -> Term:
        scales = (scipy.sparse.diags_array(self.space.backend.to_host(scale)) for scale in (rows, columns))
        U, W = (scale @ factor for scale, factor in zip(scales, self.factors, strict=True))
        return LowRankTerm(U, W, self.space)

    def adjoint(self) -> Term:
        return LowRankTerm(self.factors[1].conj(), self.factors[0].conj(), self.space)

    def moved(self, space: Space) -> Term:
        U, W = (host.for_group(host.canonical(factor), self.space.layout, space.layout) for factor in self.factors)
        return LowRankTerm(U, W, space)

    def _own_band(self) -> tuple[int, int, int]:
        """No entry is stored; the rank bounds what a pole of this term can hide."""
        return 0, 0, self.rank * (self.space.comm.rank == 0)
