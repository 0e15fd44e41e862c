"""Where the interesting eigenvalues of the gallery's problems are."""

from __future__ import annotations

from typing import Any, Literal

from gpunep.errors import check_choice
from gpunep.regions import Interval, Polygon, Rectangle

SETTINGS: dict[str, dict[str, Any]] = {
    "delay": {"nev": 5, "target": 1.0, "region": Interval(-100, 50), "tol": 1e-6},
    "loaded_string": {"nev": 9, "target": 10.0, "region": Interval(4, 800), "tol": 1e-8},
    "gun": {
        "nev": 10,
        "target": 65000 + 500j,
        "region": Polygon([12500 - 1j, 120500 - 1j, 120500 + 30000j, 70000 + 30000j]),
        "tol": 1e-8,
    },
    "dimer": {"nev": 20, "target": 5.3 - 0.25j, "region": Rectangle(-1, 20, -2, 0), "tol": 1e-8},
}


def settings(name: Literal["delay", "loaded_string", "gun", "dimer"]) -> dict[str, Any]:
    """The arguments of `~gpunep.solve` that Campos and Roman use for a problem of the gallery.

    Parameters
    ----------
    name : {"delay", "loaded_string", "gun", "dimer"}
        The problem.

    Returns
    -------
    dict
        With ``nev``, ``target``, ``region`` and ``tol``.

    References
    ----------
    Campos and Roman, ACM Trans. Math. Softw. 47 (2021), doi:10.1145/3447544.

    Examples
    --------
    >>> import gpunep
    >>> len(gpunep.solve(gpunep.gallery.delay(), **gpunep.gallery.settings("delay")))
    5
    """
    return dict(SETTINGS[check_choice("gallery problem", name, SETTINGS)])
