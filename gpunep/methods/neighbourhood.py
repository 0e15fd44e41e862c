"""With no region: discs about the target, which avoid the cuts and grow until they hold enough."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpunep.errors import NotFiniteError, SingularityError
from gpunep.methods.pairs import Outcome
from gpunep.methods.request import Request
from gpunep.regions import Disk

_MOST_DISCS = 24
NUDGES = (0, 1.3e-4, -3.1e-3, 0.053, -0.31)


def first_distance(request: Request) -> float:
    """Roughly how far the nearest eigenvalue is: the step over which T changes by as much as it is.

    That is measured by the power method on T(σ)⁻¹(T(σ + step) − T(σ)), which needs no derivative.
    """
    space, solver, unit = request.space, request.solver, abs(request.target) or 1.0
    shift = solver.move_to_first(request.target + nudge * unit for nudge in NUDGES)
    step, x = 1e-2 * unit, space.normalized(solver.solve(request.start_vector(30)))
    for _ in range(10):
        try:
            image = solver.solve(request.problem._at(shift + step).apply(x) - solver.matrix.apply(x))
            growth = space.norm(image)
        except NotFiniteError:
            growth = np.inf
        if 0.3 < growth < 3:
            break
        if 1e-8 < growth < 1e100:
            x = image * (1 / growth)
        step *= request.comm.agree(float(np.clip(max(growth, 1e-30) ** -0.7, 1e-2, 1e2)))
    return float(np.clip(step, 1e-6 * abs(request.target), 1e12 * unit))


def _clearance(request: Request) -> float:
    """The distance from the target to the nearest cut or essential singularity that the trees show."""
    known, target = request.problem._singularities, request.target
    distance = min((abs(point - target) for point in known.essential), default=np.inf)
    for cut in known.cuts:
        unit = abs(target) or 1.0
        distance = min(distance, np.abs(cut.points(target, unit) - target).min(initial=np.inf))
    return request.comm.agree(float(distance))


def search_near(request: Request, search: Callable[[Request], Outcome]) -> Outcome:
    assert request.nev is not None
    radius, good, blocked = 3 * request.nev * first_distance(request), 0.0, np.inf
    # The trees may show a cut that is none, as in cos(sqrt(z)); so the disc first stops short of it, then tries.
    clearance = 0.9 * _clearance(request)
    outcome, obstacle, idle = Outcome(), None, 0
    for _ in range(_MOST_DISCS):
        if good < clearance < radius and clearance > 1e-9 * radius:
            radius = clearance
        try:
            disc = Disk(request.target, radius)
            found = search(request.changed(region=disc, radius=radius))
        except SingularityError as error:
            obstacle, blocked = error, radius
            if good > 0.9 * blocked or radius < 1e-9 * abs(request.target):
                break
            radius = (good + blocked) / 2 if good else 0.3 * radius
            continue
        idle = idle + 1 if 0 < len(found.pairs) <= len(outcome.pairs) else 0
        outcome, good = found, radius
        outcome.pairs = [replace(pair, on_boundary=False) for pair in outcome.pairs]
        if len(outcome.pairs) >= request.nev or outcome.failure:
            return outcome
        if idle > 6 or good > 0.95 * blocked:
            break
        share = request.nev / max(len(outcome.pairs), 1e-9)
        radius = min(radius * min(8.0, max(2.5, 2 * share)), (good + blocked) / 2)
    if obstacle is not None and not good:
        raise SingularityError(f"no disc about the target {request.target} is free of singularities: {obstacle}")
    cause = "a larger disc meets a singularity" if obstacle else "none was gained by looking farther"
    outcome.failure = (
        f"{len(outcome.pairs)} eigenvalues lie within {good:.3g} of the target, and {cause}; give a region"
    )
    return outcome


def search_anywhere(request: Request, search: Callable[[Request], Outcome]) -> Outcome:
    return search_near(request, search) if request.region is None else search(request)
