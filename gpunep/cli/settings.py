"""The settings that a problem file and the flags share, and the objects that they describe."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any

from gpunep import regions
from gpunep.core.request import WHICH
from gpunep.driver.arguments import CONVERGENCE_TESTS, METHODS
from gpunep.errors import ArgumentError, check_choice, check_flag, check_integer, check_number, check_real
from gpunep.functions.parser import parse_number
from gpunep.linear.iterative.krylov import PRECONDITIONERS
from gpunep.linear.selection import SOLVERS


def number(name: str, value: Any) -> complex:
    if isinstance(value, list) and len(value) == 2:
        return complex(real(name, value[0]), real(name, value[1]))
    if not isinstance(value, str):
        return check_number(name, value)
    try:
        return parse_number(value)
    except ArgumentError as error:
        raise ArgumentError(f"{name}: {error}") from None


def real(name: str, value: Any) -> float:
    return check_real(name, number(name, value))


def end(name: str, value: Any) -> float:
    """Of a region, so it may be infinite."""
    if isinstance(value, str) and (match := re.fullmatch(r"\s*([-+−]?)(inf|infinity|∞)\s*", value.lower())):
        return math.inf if match[1] in ("", "+") else -math.inf
    return value if isinstance(value, float) and math.isinf(value) else real(name, value)


def integer(name: str, value: Any) -> int:
    if isinstance(value, str | float) and real(name, value).is_integer():
        value = int(real(name, value))
    return check_integer(name, value, 0)


def count(name: str, value: Any) -> int | None:
    return None if isinstance(value, str) and value.strip().lower() == "all" else integer(name, value)


def word(name: str, value: Any) -> str:
    return text(name, value).lower()


def text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise ArgumentError(f"{name} must be a string, not {value!r}")
    return value.strip()


def numbers(name: str, value: Any) -> Any:
    if value in ("aaa", ["aaa"]):
        return "aaa"
    return [number(name, entry) for entry in (value if isinstance(value, list) else [value])]


def points(name: str, value: Any) -> str | tuple[complex, complex, int]:
    values = value if isinstance(value, list) else [value]
    if len(values) == 1:
        return text(name, values[0])
    if len(values) != 3:
        raise ArgumentError(f"{name} takes FIRST LAST COUNT or a file, not {value!r}")
    return number(name, values[0]), number(name, values[1]), check_integer(name, integer(name, values[2]))


Reader = Callable[[str, Any], Any]
Table = dict[str, tuple[Reader, str]]

SOLVE: Table = {
    "nev": (count, "how many eigenvalues, or 'all' in the region"),
    "target": (number, "where to look, such as 65000+500i"),
    "which": (word, ", ".join(WHICH)),
    "tol": (real, "the bound on the backward error (1e-8)"),
    "method": (word, ", ".join(METHODS)),
    "linear_solver": (word, ", ".join(SOLVERS)),
    "two_sided": (check_flag, "also compute left eigenvectors"),
    "verify": (check_flag, "search on until nothing was missed"),
    "ncv": (integer, "the size of the Krylov basis"),
    "max_iterations": (integer, "restarts, or Newton steps for each eigenvalue"),
    "v0": (text, "a file with the start vector, or with several as columns"),
    "seed": (integer, "of the random vectors"),
    "convergence": (word, ", ".join(CONVERGENCE_TESTS)),
    "refine": (check_flag, "refine every pair by Newton's method"),
    "groups": (integer, "groups of ranks that share out the cells, or the contour's nodes"),
    "checkpoint": (text, "a file that keeps the finished cells, and from which the same command resumes"),
    "progress": (check_flag, "report progress (by default, during long solves)"),
    "monitor": (check_flag, "print a line at every convergence test"),
    "backend": (word, "auto, cuda, cpu"),
}
METHOD: Table = {
    "full_basis": (check_flag, "nleigs: store the Krylov vectors in full"),
    "shifts": (numbers, "nleigs: shifts for rational Krylov"),
    "singularities": (numbers, "nleigs: points to take the poles from, or 'aaa'"),
    "max_projected": (integer, "nleigs: a bound on the order of the projected problem"),
    "interpolation_tol": (real, "nleigs, interpol: the relative error of each function"),
    "max_degree": (integer, "nleigs, interpol: the degree beyond which the region is split"),
    "degree": (integer, "interpol: a fixed degree"),
    "start": (word, "slp, rii, narnoldi: start values from the 'interpolant' or the 'tangent'"),
    "deflation_threshold": (real, "slp, rii, narnoldi: the backward error at which deflation ends"),
    "lag": (integer, "rii, narnoldi: steps between new shifts; 0 keeps the target"),
    "hermitian": (check_flag, "rii: use the Hermitian scalar equation"),
    "inner_tolerance": (word, "rii: constant, decreasing"),
    "block_size": (integer, "contour: the number of right-hand sides"),
    "nodes": (integer, "contour: nodes of the first rule"),
    "max_nodes": (integer, "contour: nodes of the last rule"),
}
LINEAR: Table = {
    "preconditioner": (word, "gmres, bicgstab: auto, " + ", ".join(PRECONDITIONERS)),
    "linear_tolerance": (real, "gmres, bicgstab: the relative residual"),
    "linear_max_iterations": (integer, "gmres, bicgstab: iterations of one solve"),
    "restart": (integer, "gmres: iterations between restarts"),
    "ordering": (word, "pardiso: auto, minimum_degree, nested_dissection"),
    "precision": (word, "cudss, pardiso: of the factors; auto, double, single"),
    "distributed": (check_flag, "pardiso: factorize over all ranks"),
    "linear_options": (text, "petsc: its options, as in --linear-options='-pc_type lu'"),
    "multi_node": (check_flag, "cudss: factorize over all ranks"),
    "hybrid_memory": (check_flag, "cudss: keep the factors in host memory"),
}
ALL = SOLVE | METHOD | LINEAR
RESPONSE: Table = {
    "b": (text, "a file with the load, or with several as columns"),
    "c": (text, "a file with the output vector, or with several; without it the values are the fields"),
    "points": (points, "FIRST LAST COUNT, such as 1e2i 1e6i 400; or a file with the points"),
    "log": (check_flag, "space the points logarithmically"),
    "tol": (real, "the relative error at each point (1e-6)"),
} | {name: SOLVE[name] for name in ("linear_solver", "seed", "progress", "backend")}

REGIONS = {
    "interval": "A B",
    "rectangle": "RE_MIN RE_MAX IM_MIN IM_MAX",
    "half_plane": "[RE_MIN], by default 0",
    "disk": "CENTER RADIUS",
    "ellipse": "CENTER RE_RADIUS IM_RADIUS",
    "polygon": "VERTEX VERTEX VERTEX ...",
    "ring": "CENTER INNER OUTER [FIRST_ANGLE LAST_ANGLE]",
}
_COUNTS = {"interval": (2,), "rectangle": (4,), "half_plane": (0, 1), "disk": (2,), "ellipse": (3,), "ring": (3, 5)}


def make_region(kind: str, values: Any) -> regions.Region:
    """A centre is one complex number or two real ones; the count of the values tells which."""
    counts = _COUNTS.get(kind, ())
    centered, shape = REGIONS[kind].startswith("CENTER"), getattr(regions, kind.title().replace("_", ""))
    values = [values] if kind == "half_plane" and not isinstance(values, list) else values
    if isinstance(values, list) and kind == "polygon":
        return shape([number("a vertex of the polygon", vertex) for vertex in values])
    if isinstance(values, list) and centered and len(values) - 1 in counts:
        values = [values[:2], *values[2:]]
    if not isinstance(values, list) or len(values) not in counts:
        raise ArgumentError(f"{kind} takes {REGIONS[kind]}, not {values!r}")
    parts = [(end if not centered else real if i else number)(kind, value) for i, value in enumerate(values)]
    return shape(*parts[:3], tuple(parts[3:])) if len(parts) == 5 else shape(*parts)


def configured(what: str, classes: dict[str, Any], name: str, table: Table, settings: dict[str, Any]) -> Any:
    """The method or linear solver of that name, with those of its options that the settings hold."""
    kind = classes[check_choice(what, name, classes)]
    own, options = {field.name for field in dataclasses.fields(kind)}, {}
    for key in table:
        if key in settings:
            if key.removeprefix("linear_") not in own:
                raise ArgumentError(f"{key} is an option of {table[key][1].split(':')[0]}, but the {what} is {name}")
            options[key.removeprefix("linear_")] = settings[key]
    return kind(**options)
