"""Whether the direct route is open and cheaper than a search, and its outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunep.accuracy.residuals import places, with_residuals
from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.backends.meter import count, log, phase
from gpunep.core import poles
from gpunep.core.gaps import Gap
from gpunep.core.job import Job
from gpunep.core.pairs import Outcome, Pair, ranking
from gpunep.core.request import Request
from gpunep.distributed.space import Space
from gpunep.problems import SplitForm
from gpunep.problems.reversal import whole_terms
from gpunep.qz.deflation import Doubt
from gpunep.qz.discs import discs_of
from gpunep.qz.fractions import Fractions, fractions_of
from gpunep.qz.pencil import pencil_of, spectrum_of
from gpunep.regions.extent import is_bounded, nearest_in

# A dense pencil of this order takes minutes and a gigabyte.
_LARGEST = 3000
# Seconds on one core, from profiling/versus_scripts.py: of the direct route for the cube of its order; of any search;
# and of a search for each eigenvalue, if the degree is low.
_A_CUBE, _A_SEARCH, _AN_EIGENVALUE = 5e-9, 1e-2, 2e-3
# A search takes twice as long for each eigenvalue with so many powers and poles.
_DOUBLING_DEGREE = 10
# The eigenvalues that a bounded region is taken to hold.
_IN_A_REGION = 32


@decision
def _worthwhile(request: Request, T: SplitForm, ranks: list[int]) -> Fractions | None:
    """The functions as fractions, if they are rational and the route pays. `ranks` bound those of the terms."""
    with np.errstate(all="ignore"):
        fractions = fractions_of(T.functions)
    if fractions is None:
        return None
    states = sum(len(table) * min(T.n, int(np.dot(table.any(axis=0), ranks))) for table in fractions.principal.values())
    order = T.n * fractions.degree + states
    degree = fractions.degree + sum(map(len, fractions.principal.values()))
    if request.nev is None and not is_bounded(request.region):
        return fractions if order <= _LARGEST else None
    # A pencil is its own linearization, which the search takes as a dense matrix when that pays.
    if degree == 1:
        return None
    wanted = request.nev or _IN_A_REGION
    if request.focus is None and not is_bounded(request.region):  # the search begins with a bound on all of them
        wanted += order // 4
    search = _A_SEARCH + _AN_EIGENVALUE * min(wanted, order) * (1 + degree / _DOUBLING_DEGREE)
    return fractions if order <= _LARGEST and _A_CUBE * order**3 <= search else None


@dataclass(frozen=True, kw_only=True)
class _Answer:
    fields: list[dict[str, Any]]  # of the pairs that may be wanted
    right: np.ndarray
    left: np.ndarray
    gaps: list[Gap]
    values: np.ndarray  # all of them
    radius: float
    real: bool  # whether the pencil is


def _gaps_at_poles(request: Request, known: np.ndarray, unit: float) -> list[Gap]:
    """The rounding errors of a residue have eigenvalues of their own, which its realization leaves out."""
    radii = np.array([poles.resolution(pole, unit) for pole in known.tolist()])
    meeting = np.ones(len(known), bool)
    if request.region is not None and len(known):
        meeting = np.abs(nearest_in(request.region, known) - known) <= radii
    return [poles.gap_at_pole(request, complex(known[j]), float(radii[j])) for j in np.flatnonzero(meeting)]


@decision
def _answer(request: Request, T: SplitForm, fractions: Fractions, terms: np.ndarray) -> _Answer | str:
    """The eigenpairs, or what is in doubt."""
    known = np.array(list(fractions.principal), complex)
    try:
        with np.errstate(all="ignore"):
            pencil = pencil_of(fractions, terms)
            spectrum = spectrum_of(pencil)
            discs = discs_of(T, pencil, spectrum, known, request.tol)
    except (Doubt, np.linalg.LinAlgError) as doubt:
        return str(doubt)
    fields = places(request, known, discs.values, discs.errors, discs.floors)
    inside = np.flatnonzero([place["inside"] for place in fields])
    gaps = _gaps_at_poles(request, known, pencil.unit)
    if request.nev is not None and len(inside) > request.nev:
        inside = inside[ranking(request, discs.values[inside], discs.errors[inside])]
        last = discs.values[inside[request.nev - 1]]
        # All copies of the last eigenvalue go on, so that the exit can tell whether `nev` cuts through them.
        inside = inside[(np.arange(len(inside)) < request.nev) | (discs.values[inside] == last)]
        gaps = [gap for gap in gaps if gap.best < request.key([last])[0]]
    defective = (discs.values == 0) & (spectrum.zeros > spectrum.nullity)
    right = pencil.columns[:, None] * discs.right[:, inside]
    left = pencil.rows[:, None] * discs.left[:, inside]
    for own in discs.clusters:
        copies = np.flatnonzero(np.isin(inside, own))
        if len(copies) and not defective[own[0]]:
            right[:, copies] = np.linalg.qr(right[:, copies])[0]
    lengths = np.minimum(pencil.unit, 10 * np.abs(discs.values[:, None] - known).min(axis=1, initial=np.inf))
    columns = {"error": discs.errors, "floor": discs.floors, "defective": defective, "length": lengths}
    rows = zip(inside.tolist(), *(column[inside].tolist() for column in columns.values()), strict=True)
    return _Answer(
        fields=[fields[j] | dict(zip(columns, row, strict=True)) for j, *row in rows],
        right=right / np.linalg.norm(right, axis=0),
        left=left / np.linalg.norm(left, axis=0),
        gaps=gaps,
        values=discs.values,
        radius=pencil.unit,
        real=pencil.A.dtype.kind == "f",
    )


def _columns(space: Space, whole: np.ndarray) -> list[Array]:
    """This rank's rows of each column, real if the column is."""
    block = space.own_rows(whole)
    return [x if is_complex else x.real for x, is_complex in zip(block.T, np.any(whole.imag, axis=0), strict=True)]


def find_directly(job: Job) -> Outcome | None:
    """None if the search has to answer: T is not small and rational, or something is in doubt."""
    T = job.T
    request = job.request
    if not isinstance(T, SplitForm) or T.n > _LARGEST or any(term.matrix_free for term in T.terms.terms):
        return None
    if T.near is not None:
        return None
    fractions = _worthwhile(request, T, [term.band[2] for term in T.terms.terms])
    if fractions is None or job.monitor.ask_stop():
        return None
    with phase("dense"):
        answer = _answer(request, T, fractions, whole_terms(T))
    if isinstance(answer, str):
        log.info("the direct route is left, since %s", answer)
        count("direct routes in doubt")
        return None
    right = _columns(job.space, answer.right)
    left = _columns(job.space, answer.left) if request.two_sided else [None] * len(right)
    rows = zip(answer.fields, right, left, strict=True)
    pairs = [Pair(vector=x, left=y, doubtful=False, **own) for own, x, y in rows]
    with phase("check"):
        pairs = with_residuals(replace(job.plane, radius=answer.radius), request, pairs)
    if not all(pair.passes for pair in pairs):
        count("direct routes in doubt")
        return None
    job.monitor.degree = fractions.degree
    job.monitor.beside += answer.values.tolist()
    job.monitor.poles += fractions.principal
    job.monitor.direct = "real" if answer.real else "complex"
    return Outcome(pairs=pairs, gaps=answer.gaps)
