"""Open the checkpoint of a call, unless it is that of another."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpunep.backends.agreement import agreeing
from gpunep.core.request import Request
from gpunep.driver.arguments import summary
from gpunep.methods.auto import name_of
from gpunep.problems import MatrixFunction
from gpunep.problems.digest import digest
from gpunep.problems.fingerprint import are_alike, fingerprint
from gpunep.regions.extent import is_bounded, radius_of
from gpunep.storage.journal import Journal

# These decide what the answer is. The others, such as the linear solver, may change between two runs.
_DECISIVE = ("nev", "target", "region", "which", "tol", "two_sided", "verify", "convergence", "refine")
_OTHER_MATRICES = "its matrices or functions differ"


def identity_of(T: MatrixFunction, request: Request) -> dict[str, Any]:
    """The `marks`, which are equal if T is alike to rounding, and the `digest`, which is only if it is the same."""
    center = request.target
    radius = 1e-2 * (abs(request.target) or 1.0)
    if request.region is not None and is_bounded(request.region):
        center = request.region.center
        radius = radius_of(request.region)
    with T.space.backend.active(), agreeing(T.space.comm):
        marks = fingerprint(T, complex(center), radius)
        exact = digest(T, complex(center), T.space.comm.agree(float(f"{radius:.3g}")))
        if callable(request.which):
            keys = request.key(center + radius * np.array([0.3 + 0.2j, -0.4 - 0.1j]))
            marks += np.arcsinh(keys).tolist()
    T.forget()
    return {"marks": marks, "digest": exact}


def is_same_problem(journal: Journal, stored: dict[str, Any], T: MatrixFunction, request: Request) -> bool:
    """False if T is only alike to rounding. It raises if T is not even that. Version 1 has no digest to compare."""
    identity = identity_of(T, request)
    if not T.space.comm.agree(are_alike(stored["marks"], identity["marks"])):
        raise journal.refusal(_OTHER_MATRICES)
    return bool(stored.get("digest", identity["digest"]) == identity["digest"])


def open_checkpoint(path: Any, call: str, T: MatrixFunction, request: Request, method: Any) -> Journal:
    settings = {"the call": call, "method": name_of(method)}
    settings |= {name: summary(getattr(request, name)) for name in _DECISIVE}
    settings["copies"] = summary(request.multiplicities)  # under its name in the file format
    path = Path(path).absolute() if isinstance(path, str | os.PathLike) else path  # before a callback changes folder
    identity = identity_of(T, request)

    def difference(stored: dict[str, Any]) -> str:
        for name, value in stored["settings"].items():
            if value != settings.get(name):
                return f"{name} was {value}, and is {settings.get(name)}"
        return "" if are_alike(stored["marks"], identity["marks"]) else _OTHER_MATRICES

    # Each point of a sweep has a problem, and so a digest, of its own.
    owner = identity["digest"] if call == "solve" else None
    journal = Journal(path, T.space.comm, {"settings": settings, "marks": identity["marks"]}, difference, owner)
    if journal.version == 1:
        warnings.warn(
            f"the checkpoint {journal.path} has format version 1, which cannot detect a change of the matrices that is "
            "below 1e-13 of their rows, as a new growth rate on a fine mesh is; remove it if the problem has changed",
            stacklevel=3,
        )
    return journal
