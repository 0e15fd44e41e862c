"""Blocks joined into one problem, and a question about it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

import gpunep
from gpunep import Disk, Ellipse, HalfPlane, Interval, Polygon, Rectangle, Ring
from tests.generated import blocks

KEYS = {
    "largest_real": lambda z: -z.real,
    "smallest_real": lambda z: z.real,
    "largest_imag": lambda z: -z.imag,
    "smallest_imag": lambda z: z.imag,
    "largest_magnitude": lambda z: -abs(z),
    "smallest_magnitude": abs,
}


@dataclass
class Case:
    name: str
    problem: object
    arguments: dict
    roots: np.ndarray
    slack: np.ndarray
    poles: np.ndarray
    # A root within this share of its size of the boundary, or of the last key, may be on either side.
    blur: float = 1e-7

    def key(self, values):
        which = self.arguments.get("which", "nearest")
        if which == "nearest":
            return np.abs(values - self.arguments.get("target", 0))
        return KEYS.get(which, which)(values)


def _embedded(matrix, rows, columns):
    """The block's matrix within the whole, where its rows and columns are shuffled and scaled."""
    if isinstance(matrix, tuple):
        return rows @ matrix[0], columns @ matrix[1]
    return rows @ matrix @ columns.T


def _terms(random, parts, units):
    """Block triangular with a constant coupling, so that the spectrum is the union of those of the blocks."""
    n = sum(part.n for part in parts)
    spread = random.choice([0, 0, 3, 20])
    rows, columns = (np.diag(2.0 ** random.integers(-spread, spread + 1, n)) for _ in range(2))
    if random.integers(2):
        columns = rows
    order = random.permutation(n) if random.integers(2) else np.arange(n)
    rows, columns = rows[order], columns[order]
    terms, start = [], 0
    for part, unit in zip(parts, units, strict=True):
        own = slice(start, start + part.n)
        for matrix, f in part.terms:
            terms.append((_embedded(matrix, rows[:, own], columns[:, own]), lambda z, exp, f=f, u=unit: f(z / u, exp)))
        if start and random.integers(2):
            coupling = np.outer(rows[:, random.integers(start)], columns[:, start + random.integers(part.n)])
            terms.append((coupling, blocks.one))
        start += part.n
    return terms


def _whole(matrix):
    return matrix[0] @ matrix[1].T if isinstance(matrix, tuple) else matrix


def _problem(random, terms, form):
    n = len(_whole(terms[0][0]))
    if form == "callback":
        matrices = [_whole(matrix) for matrix, _ in terms]
        return gpunep.CallbackProblem(
            n, lambda z: sum(A * f(np.complex128(z), np.exp) for A, (_, f) in zip(matrices, terms, strict=True))
        )
    store = sp.csr_array if random.integers(2) else np.asarray
    written = []
    for matrix, f in terms:
        function = f(gpunep.z, gpunep.exp) if form == "terms" else lambda z, f=f: f(np.complex128(z), np.exp)
        written.append((gpunep.LowRank(*matrix) if isinstance(matrix, tuple) else store(matrix), function))
    return gpunep.SplitProblem(written)


def _bounded_region(random, center, radius):
    x, y = center.real, center.imag
    up, down = radius * random.uniform(0.2, 1.5, 2)
    corners = center + radius * random.uniform(0.5, 1.3, 5) * np.exp(2j * np.pi * (np.arange(5) + random.random()) / 5)
    return [
        Disk(center, radius),
        Rectangle(x - radius, x + radius, y - down, y + up),
        Rectangle(x - radius, x + radius, -up, up),
        Interval(x - radius, x + radius),
        Ellipse(center, radius, up),
        Polygon(corners),
        Ring(center, 0.3 * radius, radius, None if random.integers(2) else (-0.5, 2.5)),
    ][random.integers(7)]


def question(random, units, delay_unit, bounds_known):
    """With delays it stays where the reference has all roots, and e^(−τz) does not overflow."""
    unit = delay_unit or units[random.integers(len(units))]
    center = unit * complex(random.uniform(-2, 1), random.uniform(-2, 2) * random.integers(2))
    nev = int(random.integers(1, 6))
    kind = random.choice(["all", "best", "nearest", "unbounded", "extreme"][: 3 + 2 * bounds_known])
    if kind == "nearest":
        return {"nev": nev, "target": center * random.integers(2)}
    if kind == "unbounded":
        edge = unit * random.uniform(-1.2, 0.3)
        regions = [HalfPlane(edge), HalfPlane(edge), Interval(edge, np.inf), Rectangle(edge, np.inf, -unit, np.inf)]
        regions += [] if delay_unit else [HalfPlane(-np.inf), Rectangle(-np.inf, np.inf, edge, np.inf)]
        return {"region": regions[random.integers(len(regions))]}
    if kind == "extreme":
        return {"nev": nev, "which": "largest_real" if delay_unit or random.integers(2) else random.choice(list(KEYS))}
    region = _bounded_region(random, center, unit * random.uniform(0.5, 2.5 if delay_unit else 8))
    if kind == "all":
        return {"region": region}
    keys = [*KEYS, "nearest", "nearest", lambda z: abs(abs(z - center) - unit)]
    return {"nev": nev, "region": region, "target": center, "which": keys[random.integers(len(keys))]}


def _parts(random, first):
    """One block of these kinds and up to two undelayed ones, each with its unit of time."""
    makers = [first[random.integers(len(first))]]
    makers += [blocks.UNDELAYED[i] for i in random.integers(len(blocks.UNDELAYED), size=random.integers(3))]
    parts = [make(random) for make in makers]
    # Powers of two keep the references exact, and 2⁴⁰ is 1e12.
    exponents = random.integers(-20, 21) + random.integers(0, 41, len(parts)) * (random.random(len(parts)) < 0.5)
    name = " + ".join(f"{make.__name__}·2^{e}" for make, e in zip(makers, exponents, strict=True))
    return name, parts, (2.0**exponents).tolist()


def _case(name, problem, arguments, parts, units):
    roots, slack, poles = (
        np.concatenate([unit * np.asarray(getattr(part, field)) for part, unit in zip(parts, units, strict=True)])
        for field in ("roots", "slack", "poles")
    )
    return Case(f"{name}, n = {problem.n}", problem, arguments, roots, np.abs(slack), poles)


def generated(seed):
    random = np.random.default_rng(seed)
    name, parts, units = _parts(random, blocks.ALL)
    form = random.choice(["terms", "terms", "terms", "callables", "callback"])
    problem = _problem(random, _terms(random, parts, units), form)
    arguments = question(random, units, units[0] if parts[0].delayed else None, form == "terms")
    arguments = {name: str(value) if isinstance(value, str) else value for name, value in arguments.items()}
    if "nev" in arguments and random.integers(2):
        arguments["verify"] = True
    return _case(f"{name} as {form}", problem, arguments, parts, units)


def stability(seed):
    """A retarded or neutral system, turned so that its unstable half-plane opens in any of the four directions."""
    random = np.random.default_rng(seed)
    name, parts, units = _parts(random, [blocks.neutral, blocks.delayed_convection, blocks.critically_damped])
    edge, far = units[0] * random.uniform(-1.2, 0.3), np.inf
    turn, which, region = [
        (1, "largest_real", HalfPlane(edge)),
        (-1, "smallest_real", Rectangle(-far, -edge, -far, far)),
        (1j, "largest_imag", Rectangle(-far, far, edge, far)),
        (-1j, "smallest_imag", Rectangle(-far, far, -far, -edge)),
    ][random.integers(4)]
    units = [turn * unit for unit in units]
    problem = _problem(random, _terms(random, parts, units), "terms")
    arguments = {"region": region}
    if random.integers(2):
        arguments |= {"nev": int(random.integers(1, 4)), "which": which, "verify": True}
    return _case(f"{name} turned by {turn}", problem, arguments, parts, units)
