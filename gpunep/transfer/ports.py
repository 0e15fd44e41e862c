"""The inputs and outputs of a response, and the norm in which its error is measured."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpunep.backends import Array
from gpunep.distributed.space import Space


@dataclass(frozen=True)
class Sizes:
    """One over the lengths of the outputs times those of the inputs."""

    weights: np.ndarray

    def relative(self, errors: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each pair of matrices, in the Frobenius norm: as they are or for ports of length one, whichever is more.

        The second keeps a port in small units from being ignored.
        """
        with np.errstate(all="ignore"):
            ratios = []
            for weights in (np.ones(1), self.weights):
                unit = np.abs(weights * values).max(axis=(1, 2), keepdims=True).clip(1e-300)
                error, value = (np.linalg.norm(weights * each / unit, axis=(1, 2)) for each in (errors, values))
                ratios.append(np.where(error == 0, 0.0, error / value))
        return np.asarray(np.maximum(*ratios))


@dataclass(frozen=True, kw_only=True)
class Ports:
    """The columns of b and of c. Without c, the field is the output."""

    space: Space
    inputs: Array
    outputs: Array | None

    def _weights(self, block: Array | None) -> np.ndarray:
        lengths = np.ones(1) if block is None else np.sqrt(self.space.dots([(block, block)]).real)
        return 1 / np.where(lengths > 0, lengths, 1)

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(np.outer(self._weights(self.outputs), self._weights(self.inputs)))
