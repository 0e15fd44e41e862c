"""Problems whose matrices come from the NLEVP collection (Betcke, Higham, Mehrmann, Schröder, Tisseur)."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from gpunep.backends import Communicator
from gpunep.functions import sqrt, z
from gpunep.io import read_matrix
from gpunep.problems import SplitProblem


def gun_terms(path: str | os.PathLike[str]) -> list[tuple[Any, Any]]:
    file = Path(path) / "gun.mat" if os.path.isdir(path) else path
    functions = {"K": 1, "M": -z, "W1": 1j * sqrt(z), "W2": 1j * sqrt(z - 108.8774**2)}
    return [(read_matrix(file, name), function) for name, function in functions.items()]


def gun(path: str | os.PathLike[str], *, backend: str = "auto", comm: Any = None) -> SplitProblem:
    """T = K − λM + i√λ W₁ + i√(λ − 108.8774²) W₂, a radio-frequency cavity, from NLEVP's gun.mat or its folder."""
    with Communicator.of(comm).guard():
        terms = gun_terms(path)
    return SplitProblem(terms, backend=backend, comm=comm)
