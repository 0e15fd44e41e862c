"""Problems beyond the small compositions: large ones, cuts, notches, complex gains, crossings and clusters."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.signal
import scipy.sparse as sp

import gpunep
from gpunep import HalfPlane, Rectangle, SplitProblem, exp, z
from tests.generated import blocks
from tests.generated.compose import Case, question
from tests.reference import lambert_roots

EPS = blocks.EPS
NO_POLES = np.zeros(0)


def _rod(n, peclet):
    """Convection and diffusion on a length of four, with its eigenvalues in descending order."""
    scale = (n / 4) ** 2
    below, above = scale * (1 + peclet / n), scale * (1 - peclet / n)
    A = sp.diags_array([below, -2 * scale, above], offsets=[-1, 0, 1], shape=(n, n))
    mean = np.sqrt(below * above)
    sines = np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2))
    return A, 2 * (mean - scale) - 4 * mean * sines**2


def large(seed):
    """A rod or a plate of 500 to 5,000 unknowns, with a delay, a damping or a pole that acts on all of its modes."""
    random = np.random.default_rng(seed)
    peclet = random.choice([0, 3]) * random.random()
    if random.integers(2):
        A, modes = _rod(int(random.integers(500, 5000)), peclet)
    else:
        side, modes = _rod(int(random.integers(23, 60)), peclet)
        A, modes = sp.kronsum(side, side), np.sort(np.add.outer(modes, modes).ravel())[::-1]
    identity, growth = sp.eye_array(len(modes)), random.uniform(-1, 3)
    slack, modes = 1e3 * EPS * abs(modes[-1]), modes + growth
    unit = 2.0 ** random.integers(-20, 21)
    w, poles = z / unit, NO_POLES
    kind = random.choice(["delay", "damping", "pole"])
    if kind == "delay":
        gain, tau = random.uniform(0.3, 3) * random.choice([-1, 1]), random.uniform(0.3, 1)
        f, roots = gain * exp(-tau * w) - w, lambert_roots(modes[modes > -600], gain, tau, 8)
    elif kind == "damping":
        damping = random.uniform(0.05, 1)
        spread = np.sqrt(damping**2 / 4 + modes + 0j)
        f, roots = -w * (w + damping), -damping / 2 + np.r_[spread, -spread]
    else:
        # The roots of all high modes gather at the pole, so it lies beyond what is asked.
        pole, residue = -40.0, random.uniform(1, 30)
        spread = np.sqrt((modes - pole) ** 2 / 4 + residue)
        f, roots, poles = residue / (w - pole) - w, np.tile(modes + pole, 2) / 2 + np.r_[spread, -spread], [pole]
    problem = SplitProblem([(A + growth * identity, 1), (identity, f)])
    arguments = question(random, [unit], unit, bounds_known=kind == "delay")
    if "nev" in arguments and random.integers(2):
        arguments["verify"] = True
    name = f"a large {kind}, n = {problem.n}"
    return Case(
        name, problem, arguments, unit * (roots + 0j), np.full(len(roots), unit * slack), unit * np.array(poles)
    )


def cuts(seed):
    """A well with an outgoing end, H − k² − ikE with k = sqrt(±(z − threshold)). Its bound states lie on the cut."""
    random = np.random.default_rng(seed)
    m, copies = int(random.integers(3, 25)), int(random.choice([1, 1, 2]))
    H = (m / 4) ** 2 * blocks.second_difference(m) - np.diag(random.uniform(0, 12, m))
    E = np.diag(np.arange(m) == m - 1) * m / 4 + random.choice([0, 0.3]) * np.eye(m)
    loss = random.choice([0, 0, 1e-10, -1e-6, 1e-2])
    H = H + 1j * loss * np.eye(m) if loss else H
    # With k = iκ the problem is H + κE + κ² = 0, and the principal root has Im κ < 0, or a real κ ≥ 0.
    kappa, slack = blocks.eigenvalues(np.block([[0 * H, np.eye(m)], [-H, -E]]))
    principal = (kappa.imag < 0) | ((kappa.imag == 0) & (kappa.real > 0))
    if loss and np.abs(kappa.imag).min() < 100 * slack.max():
        return cuts(seed + 10**6)  # the reference cannot tell the side of the cut
    side, unit = random.choice([1, -1]), 2.0 ** random.integers(-10, 11)
    threshold = unit * random.choice([0, 1.3, -2.7])
    roots = np.tile(threshold - side * unit * kappa[principal] ** 2, copies)
    slack = np.tile(unit * (10 * (slack * np.abs(kappa))[principal] + 30 * EPS), copies)
    H, E, identity = (np.kron(np.eye(copies), A) for A in (H, E, np.eye(m)))

    def square(w):
        return side * (w - threshold) / unit

    def root(w):
        return np.sqrt(square(w) + 0j)

    form = random.choice(["terms", "terms", "callables", "callback"])
    if form == "callback":
        problem = gpunep.CallbackProblem(len(H), lambda w: H - square(w) * identity - 1j * root(w) * E)
    else:
        k = gpunep.sqrt(square(z)) if form == "terms" else root
        problem = SplitProblem([(H, 1), (-identity, square(z)), (-1j * E, k)])
    target = threshold + side * unit * complex(random.uniform(-10, -3), random.choice([0, 0.5, -0.5]))
    arguments = {"nev": int(random.integers(1, 4)), "target": target, "verify": bool(random.integers(2))}
    arguments["verify"] = arguments["verify"] or None
    if random.random() < 0.25 and form == "terms":
        across, up = sorted(threshold - side * unit * np.array([0.5, 12])), sorted([0, side * unit])
        arguments = {"region": Rectangle(*across, *up)}
    return Case(f"a well as {form}, n = {len(H)}", problem, arguments, roots + 0j, slack, NO_POLES)


def complex_gains(seed):
    """A long delay with a complex gain, whose term underflows round a strongly unstable mode."""
    random = np.random.default_rng(seed)
    tau = 10 ** random.uniform(1, 2.3)
    modes = np.r_[random.uniform(0.5, 2), -random.uniform(0.02, 0.2, random.integers(1, 3))]
    gain = random.uniform(0.05, 0.25) * np.exp(1j * random.choice([0, 1e-6, 0.7, 2.5]))
    n = len(modes)
    A = np.diag(modes) + np.triu(random.normal(size=(n, n)), 1) * random.integers(2)
    delayed = [(gain * np.eye(n), exp(-tau * z)), (np.eye(n), gain * exp(-tau * z))][random.integers(2)]
    problem = SplitProblem([(A, 1), (np.eye(n), -z), delayed])
    roots = lambert_roots(modes, gain, tau, 40)
    roots = roots[np.isfinite(roots)]
    arguments = {"region": HalfPlane()}
    if random.integers(2):
        arguments = {"nev": int(random.integers(1, 6)), "which": "largest_real", "verify": True}
    return Case(
        f"the gain {gain:.3g} with τ = {tau:.3g}", problem, arguments, roots, np.full(len(roots), 1e-13), NO_POLES
    )


def _loop_roots(zeros, poles, gain, height):
    """Of 1 + L(s) e^(−s), by Newton's method from a grid. The winding number confirms those on the right."""

    def loop(s):
        return gain * np.prod(s[:, None] - zeros, axis=1) / np.prod(s[:, None] - poles, axis=1) * np.exp(-s)

    s = np.add.outer([0.01, 0.7, 2], 1j * np.arange(-height, height, 0.5) + 0.1j).ravel()
    with np.errstate(all="ignore"):
        for _ in range(60):
            rate = (1 / (s[:, None] - zeros)).sum(axis=1) - (1 / (s[:, None] - poles)).sum(axis=1) - 1
            s = s - np.log(-loop(s)) / rate
        s = s[(np.abs(1 + loop(s)) < 1e-10) & (s.real > -1)]
    roots = s[~np.tril(np.abs(s[:, None] - s) < 1e-7, -1).any(axis=1)]
    edge = 1j * np.linspace(height, -height, 200 * int(height))
    winding = np.diff(np.unwrap(np.angle(1 + loop(edge)))[[0, -1]])[0] / (2 * np.pi)
    return roots if round(winding) == np.count_nonzero(roots.real > 0) else None


def notches(seed):
    """A delayed loop with notches, whose gain peaks near one. It is a scalar, a state space, or part of a large rod."""
    random = np.random.default_rng(seed)
    frequencies = 10 ** random.uniform(0, 1.7, random.integers(1, 4))
    zeros = np.r_[[0] * random.integers(2), np.outer([1j, -1j], frequencies).ravel()] + 0j
    zeros -= random.choice([0, 0.01]) * np.abs(zeros)
    poles = -random.uniform(10, 50) * (1 + 0.3 * np.arange(len(zeros) + 2) * random.integers(2))
    axis = 1j * np.linspace(0, 1000, 10_000)[:, None]
    peak = np.abs(np.prod(axis - zeros, axis=1) / np.prod(axis - poles, axis=1)).max()
    gain = random.choice([0.97, 1.03, 1.3]) / peak
    if (roots := _loop_roots(zeros, poles, gain, 600)) is None:
        return notches(seed + 10**6)
    form = random.choice(["a scalar", "a state space", "a large state space"])
    if form == "a scalar":
        loop = gain * math.prod(z - zero for zero in zeros.tolist()) / math.prod(z - pole for pole in poles.tolist())
        problem = SplitProblem([(np.eye(1), 1), (np.eye(1), loop * exp(-z))])
    else:
        unit = abs(poles[0])
        A, b, c, _ = scipy.signal.zpk2ss(zeros / unit, poles / unit, gain / unit**2)
        A, B = unit * A.real, unit * (b @ c).real
        if form == "a large state space":
            rod = _rod(200, 1.0)[0] - 2 * sp.eye_array(200)
            A, B = sp.block_diag([A, rod]), sp.block_diag([B, 0 * rod])
        problem = SplitProblem([(A, 1), (sp.eye_array(A.shape[0]), -z), (B, -exp(-z))])
    name = f"{len(frequencies)} notches in {form}"
    return Case(name, problem, {"region": HalfPlane()}, roots, np.full(len(roots), 1e-9), NO_POLES)


@dataclass
class CriticalCase:
    name: str
    make_problem: object
    bracket: tuple
    abscissa: object  # the largest real part of an eigenvalue, as a function of the parameter


def critical(seed):
    """Modes that rise, fall and form humps, in a parameter that may enter through a strongly curved function."""
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 5))
    onsets, rates = random.uniform(1, 9, count), 10 ** random.uniform(-2, 1, count)
    widths = np.where(np.arange(count) > 0, random.choice([0.5, 3, 6, np.inf], count), np.inf)
    power = random.choice([1, 1, -2, 3])
    frequencies = 3j * np.arange(count + 1) * random.integers(2)
    mixing = np.eye(count + 1) + 0.3 * np.triu(random.normal(size=(count + 1, count + 1)), 1)

    def growth(p):
        rise = onsets * ((p / onsets) ** power - 1) / power
        return np.r_[rates * rise * (1 - (p - onsets) / widths), -2]

    def make_problem(p):
        A = mixing @ np.diag(growth(p) + frequencies) @ np.linalg.inv(mixing)
        return SplitProblem([(A, 1), (np.eye(count + 1), -z)])

    bracket = (random.choice([0.5, 1e-3]), 10.0)[:: random.choice([1, -1])]
    return CriticalCase(f"{count} modes, power {power}", make_problem, bracket, lambda p: growth(p).max())


def clusters(seed):
    """Up to six equal or nearly equal eigenvalues, some in Jordan chains, and a list that ends among them."""
    random = np.random.default_rng([7, seed])
    size = int(random.integers(2, 7))
    n = size + int(random.integers(2, 25))
    diagonal = random.permutation(np.arange(-60, 20))[:n] / 16 + 1 / 32
    diagonal[:size] = diagonal[0] + random.integers(2) * 2.0 ** -random.integers(8, 40) * random.integers(0, 3, size)
    couplings = random.integers(2, size=size - 1) * 2.0 ** -random.choice([0, 0, 4, 10])
    J = np.diag(diagonal) + np.diag(np.r_[couplings, np.zeros(n - size)], 1)
    S = np.eye(n) + np.diag(random.integers(-1, 2, size=n - 1), -1)
    A = S @ J @ np.rint(np.linalg.inv(S))
    factor, more = [(1, []), (exp(-z / 4), []), (z + 9, [-9] * n)][random.integers(3)]
    target = diagonal[0] + random.uniform(-0.2, 0.2) + 1j * random.uniform(-0.3, 0.3) * random.integers(2)
    before = int(np.count_nonzero(np.abs(diagonal - target) < abs(diagonal[0] - target) - 1e-2))
    arguments = {"nev": before + int(random.integers(1, size + 1)), "target": target, "method": "nleigs"}
    arguments["verify"] = bool(random.integers(2)) or None
    problem = SplitProblem([(A, factor), (np.eye(n), -z * factor)])
    roots = np.r_[diagonal, more] + 0j
    return Case(f"a cluster of {size}, n = {n}", problem, arguments, roots, np.zeros(len(roots)), NO_POLES)
