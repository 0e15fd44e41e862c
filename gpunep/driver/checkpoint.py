"""Open the checkpoint of a call, unless it is that of another."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpunep.backends.agreement import agreeing
from gpunep.core.request import Request
from gpunep.driver.arguments import summary
from gpunep.problems import MatrixFunction
from gpunep.problems.fingerprint import are_alike, fingerprint
from gpunep.regions.extent import is_bounded, radius_of
from gpunep.storage.journal import Journal

# These decide what the answer is. The others, such as the linear solver, may change between two runs.
_DECISIVE = ("nev", "target", "region", "which", "tol", "two_sided", "verify", "copies", "convergence", "refine")
_OTHER_MATRICES = "its matrices or functions differ"


def marks_of(T: MatrixFunction, request: Request) -> list[complex]:
    center, radius = request.target, 1e-2 * (abs(request.target) or 1.0)
    if request.region is not None and is_bounded(request.region):
        center, radius = request.region.center, radius_of(request.region)
    with T.space.backend.active(), agreeing(T.space.comm):
        marks = fingerprint(T, complex(center), radius)
        if callable(request.which):
            keys = request.key(center + radius * np.array([0.3 + 0.2j, -0.4 - 0.1j]))
            marks += np.arcsinh(keys).tolist()
    T.forget()
    return marks


def require_same_problem(journal: Journal, stored: list[complex], T: MatrixFunction, request: Request) -> None:
    if not T.space.comm.agree(are_alike(stored, marks_of(T, request))):
        raise journal.refusal(_OTHER_MATRICES)


def open_checkpoint(path: Any, call: str, T: MatrixFunction, request: Request, method: Any) -> Journal:
    settings = {"the call": call, "method": type(method).__name__}
    settings |= {name: summary(getattr(request, name)) for name in _DECISIVE}
    marks = marks_of(T, request)

    def difference(stored: dict[str, Any]) -> str:
        for name, value in stored["settings"].items():
            if value != settings.get(name):
                return f"{name} was {value}, and is {settings.get(name)}"
        return "" if are_alike(stored["marks"], marks) else _OTHER_MATRICES

    return Journal(path, T.space.comm, {"settings": settings, "marks": marks}, difference)
