"""The arguments of `solve`, checked and turned into a method and a request."""

from __future__ import annotations

from typing import Any

from gpunep.core.request import WHICH
from gpunep.distributed.space import narrow
from gpunep.errors import (
    ArgumentError,
    ArgumentTypeError,
    check_choice,
    check_flag,
    check_fraction,
    check_integer,
    check_number,
)
from gpunep.functions.parser import parse_number
from gpunep.linear.selection import select_solver
from gpunep.methods.auto import Auto
from gpunep.methods.contour import Contour
from gpunep.methods.interpol import Interpol
from gpunep.methods.narnoldi import NArnoldi
from gpunep.methods.nleigs import NLEIGS
from gpunep.methods.rii import RII
from gpunep.methods.slp import SLP
from gpunep.problems import Problem
from gpunep.regions import Region

METHODS: dict[str, Any] = {
    "auto": Auto, "nleigs": NLEIGS, "interpol": Interpol, "slp": SLP, "rii": RII, "narnoldi": NArnoldi,
    "contour": Contour,
}  # fmt: skip
# The arguments of `solve` from which a Request is made.
SETTINGS = (
    "nev", "target", "region", "which", "tol", "linear_solver", "two_sided", "verify", "ncv", "max_iterations", "seed",
    "convergence", "refine",
)  # fmt: skip
CONVERGENCE_TESTS = ("backward", "relative", "absolute")


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise ArgumentTypeError(f"problem must be a SplitProblem or a CallbackProblem, not {type(problem).__name__}")
    return problem


def check_region(region: Any) -> Region:
    if not isinstance(region, Region):
        raise ArgumentTypeError(
            f"region must be an Interval, Rectangle, HalfPlane, Disk, Ellipse, Polygon or Ring, not {region!r}"
        )
    return region


def check_callable(name: str, value: Any) -> None:
    if value is not None and not callable(value):
        raise ArgumentTypeError(f"{name} must be callable, not {value!r}")


def select_method(method: Any) -> Any:
    if isinstance(method, str):
        return METHODS[check_choice("method", method.lower(), METHODS)]()
    if isinstance(method, type) or not callable(getattr(method, "run", None)):
        raise ArgumentTypeError(f"method must be a name or an object with run(problem, request), not {method!r}")
    return method


def check_settings(given: dict[str, Any]) -> dict[str, Any]:
    """The fields of a Request, from the arguments of the same names."""
    if isinstance(given["nev"], str) and given["nev"] == "all":
        if given["region"] is None:
            raise ArgumentError('nev="all" needs a region; HalfPlane(-inf) is the whole plane')
        given = given | {"nev": None}
    settings = dict(given)
    region, which = given["region"], given["which"]
    for name, least in (("nev", 1), ("ncv", 4), ("max_iterations", 1)):
        if given[name] is not None:
            settings[name] = check_integer(name, given[name], least)
    if region is not None:
        check_region(region)
    elif given["nev"] is None:
        settings["nev"] = 1
    target = given["target"]
    if target is None:
        target = 0 if region is None else region.center
    settings["target"] = parse_number(target) if isinstance(target, str) else check_number("target", target)
    if not callable(which):
        check_choice("which", which, WHICH)
    if region is None and which == "smallest_magnitude":
        settings.update(which="nearest", target=0j)
    if settings["ncv"] is not None and settings["ncv"] < (settings["nev"] or 0) + 2:
        raise ArgumentError(f"ncv must be at least nev + 2 = {settings['nev'] + 2}, not {settings['ncv']}")
    if not callable(given["convergence"]):
        check_choice("convergence", given["convergence"], CONVERGENCE_TESTS)
    settings["verify"] = settings["nev"] is None if given["verify"] is None else check_flag("verify", given["verify"])
    settings["multiplicities"] = given["verify"] is None or settings["verify"]
    settings["tol"], settings["seed"] = (
        check_fraction("tol", given["tol"]),
        check_integer("seed", given["seed"], 0),
    )
    settings["two_sided"], settings["refine"] = (check_flag(name, given[name]) for name in ("two_sided", "refine"))
    settings["linear_solver"] = select_solver(given["linear_solver"])
    return settings


def summary(value: Any) -> str:
    """An argument in a form that is equal on all ranks if it should be."""
    text = repr(narrow(value) if isinstance(value, complex) else value)
    return type(value).__name__ if " at 0x" in text else text
