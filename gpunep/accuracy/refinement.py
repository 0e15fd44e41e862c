"""Newton refinement on the true T, for one eigenvalue or for a cluster of them at once.

Each sweep factorizes T at the cluster, finds both invariant subspaces by inverse iteration, and counts the eigenvalues
of the problem that is projected on them. The neighbourhood's radius is the distance within which the cluster is alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunep.accuracy.count import CIRCLE, Count, count_in_disc
from gpunep.accuracy.merge import merged, rank_of
from gpunep.accuracy.residuals import placed, with_residuals
from gpunep.backends import Array
from gpunep.backends.agreement import decision
from gpunep.core.neighbourhood import Neighbourhood
from gpunep.core.pairs import EPS, Pair, errors_of, groups, values_of
from gpunep.core.request import Request
from gpunep.distributed.basis import TallBasis
from gpunep.distributed.space import conjugate, narrow
from gpunep.errors import LinearSolveError, NotFiniteError, SingularMatrixError
from gpunep.projection.rayleigh_ritz import Projection

# The most factorizations for one cluster. Newton's method needs two or three, and each split of a cluster as many.
_SWEEPS = 10
# The circles that one sweep may try, and the factor between one that is not clear and the next.
_CIRCLES, _WIDER = 16, 12.0
# A circle is so many times as wide as the error that it is to find, so that it shows the noise and rises above it.
_ABOVE_NOISE = 1e3
# Lengths below are relative to the neighbourhood's.
_OFFSETS = (0, 1e-13, 1e-10, 1e-7)  # of the shift, until T is not exactly singular
_INEXACT_OFFSETS = (1e-7, 1e-5)  # an iterative solver needs some distance, and pays for it with a further step
_LAST_STEP = 1e-7  # after a step this short, also beside |λ|, the next would be below rounding
# But it has to be this share of the one before, and of the gap: towards a multiple root the steps fall far more slowly.
_FAST = 1e-2
# Subspaces may turn by this share of the cosine between them, or by the angle that rounding lets one measure.
_TURN, _LEAST_TURN = 0.1, 1e-7
_FIRST_CIRCLE = 1e-2  # at most: wide enough for a rough candidate, and narrow enough for 24 samples
_BALANCED = 0.1  # of the distance over which T is balanced, if the cluster is no nearer to zero
_LEAST_ERROR = 1e-26  # at which an eigenvalue that is exactly zero is left


def _columns(matrix: Array) -> list[Array]:
    return [matrix[:, j] for j in range(matrix.shape[1])]


def _orthonormal(near: Neighbourhood, vectors: list[Array], label: int) -> Array:
    """As many orthonormal columns as there are vectors: their span, filled up at random."""
    width = len(vectors)
    basis = TallBasis(near.space, width, np.result_type(*(v.dtype for v in vectors)), explicit=True)
    for j in range(3 * width):
        if basis.rank < width:
            basis.append(vectors[j] if j < width else near.random(20, label, j))
    return basis.columns


@decision
def _least_cosine(products: np.ndarray) -> float:
    """Of the angles between orthonormal columns and some images, from the products of both with the images."""
    with_left, gram = np.split(products, 2)
    return float(np.linalg.svd(with_left, compute_uv=False)[-1] / (np.sqrt(np.trace(gram).real) or 1.0))


@decision
def _squared_sine(products: np.ndarray) -> float:
    """Of the largest angle between two sets of orthonormal columns, from their products."""
    return max(EPS, 1 - float(np.linalg.svd(products, compute_uv=False)[-1]) ** 2)


@dataclass(frozen=True, kw_only=True)
class _Subspaces:
    right: Array
    left: Array
    cosine: float  # one over the condition number of their eigenvalues
    unsettled: float  # the squared sine of the angle by which the last inverse iteration has turned `right`

    @property
    def are_partial(self) -> bool:
        """Whether that turn would change the projection of T′ notably, as it does in a part of a Jordan chain.

        Between two eigenvalues that nearly form one, inverse iteration goes to and fro, and Newton's step is tiny.
        """
        return self.unsettled > max((_TURN * self.cosine) ** 2, _LEAST_TURN**2)


def _factorize_at(near: Neighbourhood, point: complex, length: float, error: float) -> complex:
    """The shift nearest to an eigenvalue at which T is not exactly singular, as it may be anywhere within its error."""
    offsets = [share * length for share in (_INEXACT_OFFSETS if near.solver.inexact else _OFFSETS)]
    offsets += [error] * (error > offsets[-1])
    return near.solver.move_to_first((point + offset for offset in offsets), "Newton refinement", regular=False)


def _subspaces(near: Neighbourhood, cluster: list[Pair], shift: complex, length: float, error: float) -> _Subspaces:
    """Bases for the right and the left vectors of the eigenvalues nearest the shift."""
    space = near.space
    solver = near.solver
    if len(cluster) >= near.T.n:
        identity = space.own_rows(np.eye(near.T.n))
        return _Subspaces(right=identity, left=identity, cosine=1.0, unsettled=EPS)
    right = _orthonormal(near, [pair.vector for pair in cluster], 2)
    noise = 1e-2 / near.T.n**0.5  # since the conjugate of a right vector may be orthogonal to what is sought
    lefts = [
        conjugate(pair.vector) + noise * near.random(21, j) if pair.left is None else pair.left
        for j, pair in enumerate(cluster)
    ]
    left = _orthonormal(near, lefts, 3)
    shift = _factorize_at(near, shift, length, error)
    matrix = solver.matrix
    derivative = near.T.derivative(shift, length)

    def inverse_iteration(basis: Array, adjoint: bool) -> Array:
        images = space.stack([derivative.apply(x, adjoint) for x in _columns(basis)])
        return _orthonormal(near, _columns(solver.solve(images, adjoint)), int(adjoint))

    for _ in range(2 + solver.inexact):
        previous = right
        right = inverse_iteration(previous, adjoint=False)
        if matrix.symmetric and derivative.symmetric:
            left = conjugate(right)
        elif all(term.transposable for term in matrix.terms + derivative.terms):
            left = inverse_iteration(left, adjoint=True)
        else:
            left = _orthonormal(near, [derivative.apply(x) for x in _columns(right)], 1)
    images = [derivative.apply(x) for x in _columns(right)]
    cosine = _least_cosine(space.inner(space.stack(_columns(left) + images), space.stack(images)))
    return _Subspaces(right=right, left=left, cosine=cosine, unsettled=_squared_sine(space.inner(previous, right)))


@decision
def _circle(center: complex, radius: float) -> list[complex]:
    return (center + radius * CIRCLE).tolist()


@decision
def _count(samples: np.ndarray, guesses: np.ndarray, rounding: float, on_axis: bool) -> Count:
    real = on_axis and np.abs(samples[1:] - samples[:0:-1].conj()).max() <= 1e-13 * np.abs(samples).max()
    return count_in_disc(samples, guesses, rounding, bool(real))


@decision
def _extent(values: np.ndarray, errors: np.ndarray) -> tuple[complex, float]:
    """The centre of a cluster, on the real axis if it may be, and its radius."""
    center = complex(values.mean())
    radius = float((np.abs(values - center) + errors).max())
    return complex(center.real) if abs(center.imag) <= 0.1 * radius else center, radius


def _other_radii(radius: float, widest: float, narrow_first: bool) -> list[float]:
    """To try after a circle that is not clear: wider ones rise above noise, and narrower ones leave poles out."""
    wider = list(dict.fromkeys(min(radius * _WIDER**k, widest) for k in range(1, 7) if radius < widest))
    narrower = [radius / _WIDER**k for k in range(1, 5)]
    return narrower + wider if narrow_first else wider + narrower


def _on_circles(near: Neighbourhood, projection: Projection, cluster: list[Pair], radius: float) -> list[Pair]:
    """The eigenpairs of the projection, from the circle that shows them best.

    A circle that holds none moves to the nearest. One that is clear is narrowed as long as the errors fall.
    """
    space = near.space
    guesses = values_of(cluster)
    first = center = _extent(guesses, errors_of(cluster).clip(0, radius))[0]
    (matrix,) = near.T.uncancelled(np.array([center], complex)) or [near.T.at(center)]
    sizes = space.stack([matrix.rounding(abs(x)) for x in _columns(projection.right)])
    rounding = EPS * float(space.inner(abs(projection.left), sizes).max())
    best: list[Pair] = []
    others: list[float] | None = None
    for _ in range(_CIRCLES):
        # On a circle at a fifth of the distance to a singularity, the 24th Taylor coefficient is 0.2²⁴ < ε.
        widest = min(0.5 * near.radius, 0.2 * near.clearance(center))
        if not widest:  # on a pole
            break
        radius = min(radius, widest)
        try:
            samples = projection.at_each(_circle(center, radius)).astype(complex)
            count = _count(samples, (guesses - center) / radius, rounding, not center.imag)
        except NotFiniteError:
            count = Count(roots=[], clear=False, holds_pole=True)
        error = radius * max((root.error for root in count.roots), default=np.inf)
        # A narrower circle replaces the best one only if it keeps all roots and at least halves their error.
        if best and not (count.clear and len(count.roots) >= len(guesses) and error < errors_of(best).max() / 2):
            break
        if not count.clear:
            others = _other_radii(radius, widest, count.holds_pole) if others is None else others
            if not others:
                break
            radius = others.pop(0)
            continue
        if not count.roots:
            if count.beyond is None or abs(center + radius * count.beyond - first) > near.radius:
                break
            center += radius * count.beyond
            guesses = np.full(len(guesses), center)
            continue
        best = [
            Pair(
                value=center + radius * root.value,
                vector=space.combine(projection.right, narrow(root.right)),
                left=space.combine(projection.left, narrow(root.left)),
                error=radius * root.error,
                defective=root.defective,
            )
            for root in count.roots
        ]
        guesses = values_of(best)
        center, spread = _extent(guesses, errors_of(best))
        # A root is clear within 0.3 radii of the centre, so the next circle needs four times their spread.
        radius = min(radius / 4, max(4 * spread, _ABOVE_NOISE * error))
        # Narrowing lowers only the noise of truncation, and not that of rounding T or the centre.
        at_rounding = error <= 30 * EPS * abs(center) + _LEAST_ERROR * near.radius
        if not count.coarse or radius < 4 * spread or at_rounding:
            break
    return best


def _spread(near: Neighbourhood, cluster: list[Pair]) -> tuple[complex, float]:
    """The centre and the radius of a cluster, with its errors as far as a first circle could hold them."""
    return _extent(values_of(cluster), errors_of(cluster).clip(0, _FIRST_CIRCLE * near.radius))


@dataclass(frozen=True, kw_only=True)
class _Sweep:
    center: complex  # where T was factorized
    longest: float  # the longest step from there that needs no other
    pairs: list[Pair]
    partial: bool  # whether the subspaces may be too narrow for the eigenvalues there


def _widened(cluster: list[Pair]) -> list[Pair]:
    """A repeated candidate adds a dimension to the subspaces, and no eigenvalue unless the circle holds another."""
    return cluster + cluster[:2]


def _sweep(near: Neighbourhood, cluster: list[Pair]) -> _Sweep:
    """One factorization, and the count in the subspaces that it gives.

    A large condition number is the mark of a neighbour that would form a Jordan block with them. Any other close
    neighbour keeps the subspaces turning, and the square of that angle is the share of the step that may be wrong.
    """
    errors = errors_of(cluster).clip(0, _FIRST_CIRCLE * near.radius)
    center, spread = _spread(near, cluster)
    center *= abs(center) > _LEAST_ERROR * near.radius  # or else inverse iteration might overflow
    length = near.length(center)
    radius = max(_ABOVE_NOISE * float(errors.max()), _ABOVE_NOISE**-2 * abs(center)) or length
    radius = max(4 * spread, min(radius, _FIRST_CIRCLE * length))
    # Right at a defective eigenvalue, inverse iteration would lose all of a Jordan chain but its eigenvector.
    shift = center + spread * (len(cluster) > 1)
    bases = _subspaces(near, cluster, shift, length, spread)
    found = _on_circles(near, Projection(near.T, bases.right, bases.left), cluster, radius)
    error = float(errors_of(found).max(initial=4 * EPS * abs(center)))
    longest = min(_FAST * bases.cosine * length, error / bases.unsettled)
    return _Sweep(center=center, longest=longest, pairs=found, partial=bases.are_partial)


def _finished(near: Neighbourhood, request: Request, pairs: list[Pair]) -> list[Pair]:
    """Pairs that have been counted have no error but that of rounding."""
    done = []
    for pair in pairs:
        value = pair.value
        error = pair.error + 4 * EPS * abs(value) + _LEAST_ERROR * near.radius
        if value.imag and abs(value.imag) <= error and near.T.at(value.real).dtype.kind == "f":
            value = complex(value.real)
        done.append(replace(pair, value=value, error=error, floor=error, doubtful=False, counted=True))
    return with_residuals(near, request, placed(near, request, done))


def _polished(near: Neighbourhood, request: Request, copies: list[Pair]) -> list[Pair]:
    """The copies of a defective eigenvalue with better vectors, if those pass and are as many.

    The subspaces of a Jordan chain are inexact. But T at its mean maps some vector to a tiny multiple of the left one.
    """
    if all(pair.passes for pair in copies) or request.two_sided:
        return copies
    value = copies[0].value
    try:
        _factorize_at(near, value, near.length(value), copies[0].error)
        vectors = near.space.all_normalized([near.solver.solve(pair.left) for pair in copies])
    except LinearSolveError:
        return copies
    better = with_residuals(near, request, [replace(pair, vector=x) for pair, x in zip(copies, vectors, strict=True)])
    if not all(pair.passes for pair in better):
        return copies
    return better if rank_of(near.space, vectors) == rank_of(near.space, [pair.vector for pair in copies]) else copies


@decision
def room_around(values: np.ndarray, parts: list[list[int]], radius: float) -> list[float]:
    """For each part, the radius of its neighbourhood: it may reach the other parts, but not cross the cell."""
    gaps = [np.abs(values[part, None] - np.delete(values, part)).min(initial=np.inf) for part in parts]
    return [float(min(radius, 10 * gap)) or radius for gap in gaps]


def _scale_of(near: Neighbourhood, cluster: list[Pair], margin: float) -> tuple[complex, float]:
    center, spread = _extent(values_of(cluster), errors_of(cluster))
    return center, min(near.length(center), max(abs(center), margin * spread)) or near.radius


def _refined(
    near: Neighbourhood, request: Request, cluster: list[Pair], sweeps: int, margin: float = _ABOVE_NOISE
) -> list[Pair]:
    """T is balanced at the scale of the cluster, which may be far below that of the cell.

    Eigenvalues that rounding joins at one scale may come apart at their own, so they are counted again there.
    """
    center, scale = _scale_of(near, cluster, margin)
    local = replace(near.around(center, _BALANCED * scale), radius=near.radius)
    found = near.adopt(_swept(local, request, local.adopt(cluster, near), sweeps), local)
    joined = (
        len(groups(found)) == 1 and found[0].defective and found[0].error > _ABOVE_NOISE * _LEAST_ERROR * near.radius
    )
    # A wide cluster leaves no room for the usual margin, and is balanced at its own width.
    for margin, gain in ((_ABOVE_NOISE, _BALANCED**2), (1 / _BALANCED, _BALANCED)) if joined else ():
        if _scale_of(near, found, margin)[1] < gain * scale:
            return _refined(near, request, found, sweeps - 1, margin)
    return found


def _swept(near: Neighbourhood, request: Request, cluster: list[Pair], sweeps: int) -> list[Pair]:
    """What wider subspaces can neither confirm nor replace stays in doubt, so that its place is not forgotten."""
    start = cluster[0].value
    failures = 0
    before = np.inf
    unconfirmed: list[Pair] = []
    for remaining in reversed(range(sweeps)):
        spread = _spread(near, cluster)[1]
        sweep = _sweep(near, _widened(cluster) if unconfirmed else cluster)
        cluster = sweep.pairs
        if not cluster:
            break
        partial = sweep.partial and not unconfirmed
        unconfirmed = []
        parts = groups(cluster)
        # From a shift that is far away for its width, the errors of the subspaces alone may split a cluster.
        if len(parts) > 1 and remaining > 1 and _spread(near, cluster)[1] < _FAST * spread:
            continue
        if len(parts) > 1:
            rooms = room_around(values_of(cluster), parts, near.radius)
            found: list[Pair] = []
            for part, room in zip(parts, rooms, strict=True):
                members = _refined(replace(near, radius=room), request, [cluster[i] for i in part], remaining)
                found = merged(near.space, found, members)
            return found
        if abs(cluster[0].value - start) > near.radius:
            break
        finished = _finished(near, request, cluster)
        value, error = finished[0].value, finished[0].error
        step = abs(value - sweep.center)
        if step > 10 * error + min(_LAST_STEP * min(near.length(value), abs(value)), _FAST * before, sweep.longest):
            before = step
            continue
        # Noise keeps the subspaces of a whole Jordan chain turning too, but its error shows that.
        if partial and not finished[0].defective:
            unconfirmed = [replace(pair, passes=False, doubtful=True, counted=False) for pair in finished]
            continue
        failures += not all(pair.passes for pair in finished)
        if failures != 1:
            return _polished(near, request, finished) if failures and finished[0].defective else finished
    return unconfirmed


def _converged(near: Neighbourhood, request: Request, cluster: list[Pair]) -> list[Pair]:
    try:
        return _refined(near, request, cluster, _SWEEPS)
    except (SingularMatrixError, NotFiniteError):  # on a pole, or where T is singular all around
        return []
    except LinearSolveError:
        # A direct solver that has worked in the cell fails here only because T is singular in more than one direction.
        if near.solver.inexact:
            raise
        return []


def _passing(pairs: list[Pair]) -> int:
    return sum(pair.passes for pair in pairs)


def refined(near: Neighbourhood, request: Request, cluster: list[Pair]) -> list[Pair]:
    """The eigenpairs to which these converge: fewer if some are spurious or repeats, and more if noise hid some.

    A list that ends at `nev` may have only a part of a multiple eigenvalue, for which no subspace is invariant.
    So if too few of a cluster pass, it is counted again in wider subspaces.
    """
    found = _converged(near, request, cluster)
    if request.nev is None or len(cluster) == 1 or not _passing(found) < len(cluster) <= request.nev:
        return found
    wider = _converged(near, request, _widened(cluster))
    return wider if _passing(wider) >= len(cluster) else found
