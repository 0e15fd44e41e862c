"""Newton's method on the true T, for one eigenvalue or for a cluster of them at once."""

from __future__ import annotations

import numpy as np

from gpunep.backends import Array
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import conjugate, narrow
from gpunep.errors import LinearSolveError, NotFiniteError
from gpunep.methods.cluster import CIRCLE, roots_in_disc
from gpunep.methods.measure import EPS, check_residuals, place, scalar_root
from gpunep.methods.pairs import Pair, groups
from gpunep.methods.request import Request
from gpunep.problems.projection import Projection, project

_SWEEPS = 8


def _orthonormal(request: Request, vectors: list[Array], width: int, label: int) -> Array:
    """`width` orthonormal columns: the span of the vectors, filled up at random."""
    basis = TallBasis(request.space, width, np.result_type(*(v.dtype for v in vectors)), explicit=True)
    for j in range(len(vectors) + 2 * width):
        if basis.rank < width:
            basis.append(vectors[j] if j < len(vectors) else request.start_vector(20, label, j))
    return basis.columns


def _columns(matrix: Array) -> list[Array]:
    return [matrix[:, j] for j in range(matrix.shape[1])]


def _inverse_iteration(
    request: Request, center: complex, right: Array, left: Array, length: float
) -> tuple[Array, Array]:
    problem, solver, width = request.problem, request.solver, right.shape[1]
    if width == problem.n:
        return right, left
    # An iterative solver needs some distance from the eigenvalue, and pays for it with a further step.
    offsets = (1e-7, 1e-5) if solver.inexact else (0, 1e-13, 1e-10, 1e-7)
    shift = solver.move_to_first((center + offset * length for offset in offsets), regular=False)
    slope = problem._slope(shift, length)
    transposable = all(term.transposable for term in solver.matrix.terms + slope.terms)
    for _ in range(2 + solver.inexact):
        right = _orthonormal(request, [solver.solve(slope.apply(x)) for x in _columns(right)], width, 0)
        if solver.matrix.symmetric and slope.symmetric:
            left = conjugate(right)
        elif transposable:
            left = _orthonormal(request, [solver.solve(slope.apply(y, True), True) for y in _columns(left)], width, 1)
        else:
            left = _orthonormal(request, [slope.apply(x) for x in _columns(right)], width, 1)
    return right, left


def _single(request: Request, projection: Projection, center: complex, reach: float) -> list[Pair]:
    x, y = projection.right[:, 0], projection.left[:, 0]
    root, slope = scalar_root(projection, center, reach)
    if not slope or abs(root - center) > reach:
        return []
    remainder = abs(projection.at(root)[0, 0])
    return [
        Pair(
            root,
            x,
            min((EPS * request.problem._at(root).rounding_form(x, y) + remainder) / slope, projection.length),
            y,
        )
    ]


def _several(request: Request, projection: Projection, center: complex, count: int, spread: float) -> list[Pair]:
    space = request.space
    obstacles = np.r_[request.poles(), request.problem._singularities.points]
    radius = min(max(4 * spread, 1e-2 * projection.length), 0.2 * np.abs(obstacles - center).min(initial=np.inf))
    points = request.comm.agree(center + radius * CIRCLE)
    samples = np.array([projection.at(z) for z in points], complex)
    right, left = projection.right, projection.left
    noise = max(
        EPS * request.problem._at(center).rounding_form(x, y)
        for x, y in zip(_columns(right), _columns(left), strict=True)
    )
    real = not center.imag and np.abs(samples[1:] - samples[:0:-1].conj()).max() <= 1e-13 * np.abs(samples).max()
    radius, roots = request.comm.agree((radius, roots_in_disc(samples, count, noise, bool(real))))
    pairs = []
    for root in roots:
        x, y = space.combine(right, narrow(root.right)), space.combine(left, narrow(root.left))
        pairs.append(Pair(center + radius * root.value, x, radius * root.error, y, defective=root.defective))
    return pairs


def polish(request: Request, cluster: list[Pair], reach: float) -> list[Pair]:
    """The eigenpairs to which these converge: fewer if some are spurious or repeat each other.

    Each sweep factorizes T at the cluster, finds both invariant subspaces by inverse iteration, and
    solves the problem that is projected on them. Nothing is returned that moves farther than `reach`.
    """
    try:
        return _polish(request, cluster, reach)
    except (LinearSolveError, NotFiniteError):
        if request.solver.inexact:
            raise
        return []  # on a pole


def _polish(request: Request, cluster: list[Pair], reach: float) -> list[Pair]:
    comm, width = request.comm, min(len(cluster), request.problem.n)
    first = center = comm.agree(complex(np.mean([pair.value for pair in cluster])))
    length = request.length(center)
    right = _orthonormal(request, [pair.vector for pair in cluster], width, 2)
    noise = 1e-2 / np.sqrt(request.problem.n)
    lefts = [
        conjugate(p.vector) + noise * request.start_vector(21, j) if p.left is None else p.left
        for j, p in enumerate(cluster)
    ]
    left = _orthonormal(request, lefts, width, 3)
    for sweep in range(_SWEEPS):
        if abs(center.imag) <= 4 * EPS * length:
            center = complex(center.real)
        right, left = _inverse_iteration(request, center, right, left, length)
        projection = project(request.problem, right, left, length)
        if len(cluster) == 1:
            found = _single(request, projection, center, reach)
        else:
            spread = max(abs(pair.value - center) + min(pair.error, 1e-2 * length) for pair in cluster)
            found = _several(request, projection, center, len(cluster), spread)
        found = [pair for pair in found if abs(pair.value - first) <= reach and pair.error < 0.05 * length]
        if not found:
            return []
        parts = groups(request, found)
        if len(parts) > 1 or len(found) < len(cluster):
            return [pair for part in parts for pair in _polish(request, [found[i] for i in part], reach)]
        change, center, cluster = abs(found[0].value - center), found[0].value, found
        for pair in found:
            pair.error = pair.floor = comm.agree(pair.error + 4 * EPS * max(abs(pair.value), length))
            if abs(pair.value.imag) <= pair.error and request.problem._at(pair.value.real).dtype.kind == "f":
                pair.value = complex(pair.value.real)
            place(request, pair)
            check_residuals(request, pair, request.problem._at(pair.value).apply(pair.vector))
        still = change <= 10 * found[0].error
        if (still or change <= 1e-7 * length) and all(pair.passes for pair in found) or (still and sweep):
            for pair in found:
                pair.doubtful = False
            return found
    return []
