"""Newton's method on the true T, for one eigenvalue or for a cluster of them at once.

Each sweep factorizes T at the cluster, finds both invariant subspaces by inverse iteration, and solves the
problem that is projected on them. The job's radius is the distance within which the cluster is alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.certify.cluster import CIRCLE, Root, roots_in_disc
from gpunep.certify.residuals import placed, with_residuals
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import conjugate, narrow
from gpunep.errors import NotFiniteError, SingularMatrixError
from gpunep.job.job import Job
from gpunep.job.pairs import EPS, Pair, errors_of, groups, overlapping, values_of
from gpunep.problems.projection import Projection, project

_SWEEPS = 10
# Lengths below are relative to the job's.
_OFFSETS = (0, 1e-13, 1e-10, 1e-7)  # of the shift, until T is not exactly singular
_INEXACT_OFFSETS = (1e-7, 1e-5)  # an iterative solver needs some distance, and pays for it with a further step
_LAST_STEP = 1e-7  # after a step this short, the next would be below rounding
_FIRST_DISC = 1e-2  # in which a cluster is solved: wide enough for a rough one, narrow enough for 24 samples
_NEGLIGIBLE = 1e-13  # an error for which a cluster is not looked at more closely
_USELESS = 0.05  # an error at which T is singular all around, and the value says nothing


def _columns(matrix: Array) -> list[Array]:
    return [matrix[:, j] for j in range(matrix.shape[1])]


def _orthonormal(job: Job, vectors: list[Array], width: int, label: int) -> Array:
    """`width` orthonormal columns: the span of the vectors, filled up at random."""
    basis = TallBasis(job.space, width, np.result_type(*(v.dtype for v in vectors)), explicit=True)
    for j in range(len(vectors) + 2 * width):
        if basis.rank < width:
            basis.append(vectors[j] if j < len(vectors) else job.start_vector(20, label, j))
    return basis.columns


def _subspaces(job: Job, cluster: list[Pair], shift: complex, length: float) -> tuple[Array, Array]:
    """Bases for the right and the left vectors of the eigenvalues nearest the shift."""
    space, solver, width = job.space, job.solver, len(cluster)
    if width >= job.T.n:
        identity = space.own_rows(np.eye(job.T.n))
        return identity, identity
    right = _orthonormal(job, [pair.vector for pair in cluster], width, 2)
    noise = 1e-2 / job.T.n**0.5  # since the conjugate of a right vector may be orthogonal to what is sought
    lefts = [
        conjugate(p.vector) + noise * job.start_vector(21, j) if p.left is None else p.left
        for j, p in enumerate(cluster)
    ]
    left = _orthonormal(job, lefts, width, 3)
    offsets = _INEXACT_OFFSETS if solver.inexact else _OFFSETS
    shift = solver.move_to_first((shift + offset * length for offset in offsets), "polishing", regular=False)
    matrix, slope = solver.matrix, job.T.slope(shift, length)
    transposable = all(term.transposable for term in matrix.terms + slope.terms)
    for _ in range(2 + solver.inexact):
        right = _orthonormal(
            job, _columns(solver.solve(space.stack([slope.apply(x) for x in _columns(right)]))), width, 0
        )
        if matrix.symmetric and slope.symmetric:
            left = conjugate(right)
        elif transposable:
            left = _orthonormal(
                job, _columns(solver.solve(space.stack([slope.apply(y, True) for y in _columns(left)]), True)), width, 1
            )
        else:
            left = _orthonormal(job, [slope.apply(x) for x in _columns(right)], width, 1)
    return right, left


def _scalar_root(projection: Projection, value: complex, reach: float) -> tuple[complex, float, float]:
    """Newton's method on yᴴT(z)x = 0, until its steps are noise: the root, the last step, and the slope."""
    start, last, step, slope = value, np.inf, 0j, 0j
    for _ in range(30):
        slope = complex(projection.at(value, slope=True)[0, 0])
        step = complex(projection.at(value)[0, 0]) / slope if slope else 0j
        if not abs(step) < 0.9 * last or last <= _LAST_STEP**2 * projection.length or abs(value - start) > reach:
            break
        value, last = value - step, abs(step)
    return value, abs(step), abs(slope)


def _finished(job: Job, pairs: list[Pair]) -> list[Pair]:
    """Polished pairs have no error but that of rounding."""
    done = []
    for pair in pairs:
        error, value = pair.error + 4 * EPS * (abs(pair.value) + _FIRST_DISC * job.length(pair.value)), pair.value
        if value.imag and abs(value.imag) <= error and job.T.at(value.real).dtype.kind == "f":
            value = complex(value.real)
        done.append(replace(pair, value=value, error=error, floor=error, doubtful=False))
    return with_residuals(job, placed(job, done))


def _single(job: Job, pair: Pair) -> list[Pair]:
    first = pair.value
    for sweep in range(_SWEEPS):
        length = job.length(pair.value)
        center = complex(pair.value.real) if abs(pair.value.imag) <= 4 * EPS * length else pair.value
        right, left = _subspaces(job, [pair], center, length)
        root, step, slope = _scalar_root(project(job.T, right, left, length), center, job.radius)
        if not slope or not abs(root - first) <= job.radius:
            return []
        x, y = right[:, 0], left[:, 0]
        error = EPS * job.T.at(root).rounding_form(x, y) / slope + step
        if not error < _USELESS * length:
            return []
        (pair,) = _finished(job, [Pair(value=root, vector=x, error=error, left=y)])
        still = abs(root - center) <= 10 * pair.error
        if (pair.passes and (still or abs(root - center) <= _LAST_STEP * length)) or (still and sweep):
            return [pair]
    return []


@decision
def _circle(center: complex, radius: float) -> list[complex]:
    return (center + radius * CIRCLE).tolist()


@decision
def _roots(samples: np.ndarray, guesses: np.ndarray, noise: float, on_axis: bool) -> list[Root]:
    real = on_axis and np.abs(samples[1:] - samples[:0:-1].conj()).max() <= 1e-13 * np.abs(samples).max()
    return roots_in_disc(samples, guesses, noise, bool(real))


@decision
def _extent(values: np.ndarray, errors: np.ndarray) -> tuple[complex, float]:
    """The centre of a cluster, on the real axis if it may be, and its radius."""
    center = complex(values.mean())
    radius = float((np.abs(values - center) + errors).max())
    return complex(center.real) if abs(center.imag) <= 0.1 * radius else center, radius


def _in_disc(job: Job, cluster: list[Pair], center: complex, spread: float, radius: float) -> tuple[list[Pair], bool]:
    """As many eigenpairs as the cluster has members, and whether a smaller disc would show them better."""
    local, space = job.around(center, radius), job.space
    # Right at a defective eigenvalue, inverse iteration would lose all of a Jordan chain but its eigenvector.
    right, left = _subspaces(local, local.adopt(cluster, job), center + min(spread, radius), job.length(center))
    projection = project(local.T, right, left, radius)
    samples = np.array([projection.at(z) for z in _circle(center, radius)], complex)
    at_center = local.T.at(center)
    sizes = space.stack([at_center.rounding(abs(x)) for x in _columns(right)])
    roots = _roots(
        samples,
        (values_of(cluster) - center) / radius,
        EPS * float(space.inner(abs(left), sizes).max()),
        not center.imag,
    )
    found = [
        Pair(
            value=center + radius * root.value,
            vector=space.combine(right, narrow(root.right)),
            left=space.combine(left, narrow(root.left)),
            error=radius * root.error,
            defective=root.defective,
        )
        for root in roots
    ]
    return job.adopt(found, local), any(root.blurred for root in roots)


def _several(job: Job, cluster: list[Pair]) -> list[Pair]:
    """The disc shrinks as long as that sharpens the cluster, which falls apart if its members differ."""
    center, spread = _extent(values_of(cluster), errors_of(cluster).clip(0, _FIRST_DISC * job.radius))
    length = job.length(center)
    radius, failures = min(max(4 * spread, _FIRST_DISC * length), 0.2 * job.clearance(center)), 0
    for sweep in range(_SWEEPS):
        found, blurred = _in_disc(job, cluster, center, spread, radius)
        parts = groups(found)
        if len(parts) != 1 or len(found) < len(cluster):
            return _each_alone(job, found, parts)
        change, before = abs(found[0].value - center), spread
        center, spread, cluster = found[0].value, found[0].error, found
        sharper = blurred and 30 * spread < radius and spread > max(_NEGLIGIBLE * length, 30 * EPS * abs(center))
        if sharper and sweep < _SWEEPS - 2:
            radius = 10 * spread + (change if change > before else 0)
            continue
        if not spread < _USELESS * length:
            return []
        finished = _finished(job, found)
        failures += not all(pair.passes for pair in finished)
        if change <= 10 * spread + _LAST_STEP * radius and (all(pair.passes for pair in finished) or failures > 2):
            return finished
    return []


@decision
def room_around(values: np.ndarray, parts: list[list[int]], radius: float) -> list[float]:
    """For each part, a radius for its job: a step of that length may reach the neighbours but not cross the cell."""
    gaps = [np.abs(values[part, None] - np.delete(values, part)).min(initial=np.inf) for part in parts]
    return [float(min(radius, 10 * gap)) or radius for gap in gaps]


def _each_alone(job: Job, pairs: list[Pair], parts: list[list[int]]) -> list[Pair]:
    rooms = room_around(values_of(pairs), parts, job.radius)
    polished = [
        polish(replace(job, radius=room), [pairs[i] for i in part]) for part, room in zip(parts, rooms, strict=True)
    ]
    return without_repeats(polished)


def without_repeats(lists: list[list[Pair]]) -> list[Pair]:
    """Each eigenvalue from the one list that has most copies of it."""
    pairs = [pair for found in lists for pair in found]
    origins = [origin for origin, found in enumerate(lists) for _ in found]
    kept = []
    for group in overlapping(values_of(pairs), errors_of(pairs)):
        own = [origins[i] for i in group]
        kept += [pairs[i] for i in group if origins[i] == max(own, key=own.count)]
    return kept


def polish(job: Job, cluster: list[Pair]) -> list[Pair]:
    """The eigenpairs to which these converge: fewer if some are spurious or repeat each other."""
    try:
        return _single(job, cluster[0]) if len(cluster) == 1 else _several(job, cluster)
    except (SingularMatrixError, NotFiniteError):  # on a pole, or where T is singular all around
        return []
