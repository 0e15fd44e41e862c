"""Callbacks each of whose entries has a relative error far below `tol`: white, smooth or in steps."""

from dataclasses import replace

import numpy as np

import gpunep
from tests.generated import blocks
from tests.generated.compose import _case, _parts, _terms, _whole, question

_AROUND = np.exp(2j * np.pi * (np.arange(4) + 0.3) / 4)
# Of a pole. Each order brings up to n roots.
_MOST_ORDER = 3


def _is_safe(exact, z, level):
    """Whether T(z) stays regular under every such error: level ρ(|T⁻¹||T|) < 1/2, by Bauer and Skeel."""
    T = exact(z)
    try:
        gains = np.abs(np.linalg.inv(T)) @ np.abs(T)
    except np.linalg.LinAlgError:
        return False
    x = np.ones(len(T))
    for _ in range(6):
        x = gains @ (x / x.max())
    return level * x.max() < 0.5


def _reach(exact, point, scale, level):
    """The radius of a circle that no such error lets an eigenvalue cross. By Rouché's theorem it keeps its count."""
    low, high = -15.0, -1.0
    with np.errstate(all="ignore"):
        for _ in range(5):
            middle = (low + high) / 2
            safe = all(_is_safe(exact, z, level) for z in point + scale * 10**middle * _AROUND)
            low, high = (low, middle) if safe else (middle, high)
    return scale * 10**high


def _biased(case, exact, level, unit):
    """An error that is smooth round a root is part of T there, so the reference is known only within its reach.

    It may split a multiple root off the axis. It also raises the rank of a residue, which puts roots beside the pole.
    """
    poles = np.unique(case.poles)
    points, own = np.unique(np.r_[case.roots, np.repeat(poles, _MOST_ORDER * case.problem.n)], return_inverse=True)
    reaches = np.array([_reach(exact, point, abs(point) or unit, level) for point in points])[own]
    roots = points[own] + 0j
    slack = reaches + np.r_[case.slack, np.zeros(len(roots) - len(case.roots))]
    multiple = (np.abs(roots[:, None] - roots) <= slack).sum(axis=0) > 1
    return replace(case, roots=roots + 1e-3j * slack * multiple, slack=slack)


def noisy(seed):
    """White noise shows in any sample, so the error estimates have to cover it without any slack."""
    random = np.random.default_rng(seed)
    name, parts, units = _parts(random, blocks.ALL)
    terms = _terms(random, parts, units)
    arguments = question(random, units, units[0] if parts[0].delayed else None, False)
    arguments = {name: str(value) if isinstance(value, str) else value for name, value in arguments.items()}
    matrices = [_whole(matrix) for matrix, _ in terms]
    n = len(matrices[0])
    level, tol = [(1e-7, 1e-4), (1e-9, 1e-6), (1e-11, 1e-8)][random.integers(3)]
    kind = random.choice(["white", "smooth", "steps"])
    phases = random.uniform(0, 2 * np.pi, (n, n))

    def exact(z):
        return sum(A * f(np.complex128(z), np.exp) for A, (_, f) in zip(matrices, terms, strict=True))

    def function(z):
        if kind == "white":
            return exact(z) * (1 + level * np.random.default_rng(abs(hash(z))).uniform(-1, 1, (n, n)))
        wave = np.sin(phases + np.log(abs(z) + 1e-300) + z.real / (abs(z) or 1.0))
        return exact(z) * (1 + level * (wave if kind == "smooth" else np.sign(wave)))

    problem = gpunep.CallbackProblem(n, function)
    case = _case(f"{name} with {kind} noise of {level}", problem, arguments | {"tol": tol}, parts, units)
    case = replace(case, blur=10 * tol)
    return case if kind == "white" else _biased(case, exact, level, min(units))
