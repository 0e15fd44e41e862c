"""Small systems whose eigenvalues come from a closed form or an explicit state matrix.

Each works in its own unit of time. A function is written as f(w, exp), so that it serves as a tree and as a callable.
"""

from dataclasses import dataclass, field

import mpmath
import numpy as np
import scipy.linalg

from tests.reference import lambert_roots

EPS = np.finfo(float).eps
# Lambert's W gives so many roots on either side, which reach |Im w| = 370/τ.
BRANCHES = 60


@dataclass
class Block:
    terms: list  # (matrix, f), where a matrix (U, V) stands for U Vᵀ
    roots: np.ndarray
    slack: np.ndarray  # the error of the reference
    delayed: bool = False
    poles: list = field(default_factory=list)

    @property
    def n(self):
        first = self.terms[0][0]
        return len(first[0] if isinstance(first, tuple) else first)


def one(w, exp):
    return 1 + 0 * w


def minus(w, exp):
    return -w


def eigenvalues(A):
    """With the bound that perturbation theory gives for each."""
    values, left, right = scipy.linalg.eig(A, left=True)
    return values, 30 * EPS * np.linalg.norm(A) / np.abs((left.conj() * right).sum(axis=0))


def second_difference(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def convection(random):
    n = int(random.integers(2, 40))
    peclet = random.choice([0, 1, 6]) * random.random() / n
    growth = random.uniform(-1, 3)
    scale = (n / 4) ** 2
    below, above = scale * (1 + min(peclet, 0.8)), scale * (1 - min(peclet, 0.8))
    diagonal = growth - 2 * scale
    A = diagonal * np.eye(n) + below * np.eye(n, k=-1) + above * np.eye(n, k=1)
    modes = diagonal + 2 * np.sqrt(below * above) * np.cos(np.arange(1, n + 1) * np.pi / (n + 1))
    return Block([(A, one), (np.eye(n), minus)], modes + 0j, np.full(n, 10 * EPS * (scale + 3)))


def delayed_convection(random):
    plain = convection(random)
    gain = random.uniform(0.3, 3) * random.choice([-1, -1, 1])
    tau = random.uniform(0.3, 1)
    roots = lambert_roots(plain.roots.real, gain, tau, BRANCHES)
    terms = [*plain.terms, (gain * np.eye(plain.n), lambda w, exp: exp(-tau * w))]
    rates = np.abs(1 + gain * tau * np.exp(-tau * roots))
    return Block(terms, roots, (plain.slack[0] + 30 * EPS * (1 + np.abs(roots))) / np.minimum(1, rates), True)


def flutter(random):
    """A damped string under a circulatory load. Its ends may be held by a penalty, with or without their mass."""
    n = 2 * int(random.integers(1, 10))
    load = random.uniform(0, 2) * random.integers(2)
    damping = random.uniform(0.02, 0.5)
    K = 10 * second_difference(n) + load * np.fliplr(np.diag(np.repeat([-1, 1], n // 2)))
    squares, slack = eigenvalues(K)
    M = np.eye(n)
    if random.random() < 0.5:
        penalty = random.choice([1e20, 1e24, 1e30])
        K, M = np.pad(K, 1), np.pad(M, 1)
        K[0, 0], K[-1, -1] = penalty, 2 * penalty
        K[0, 1] = K[1, 0] = K[-1, -2] = K[-2, -1] = -10
        if penalty < 1e25 and random.random() < 0.3:
            M[0, 0] = M[-1, -1] = 1
            squares, slack = np.r_[squares, penalty, 2 * penalty], np.r_[slack, [10 * EPS * penalty] * 2]
    frequencies = np.sqrt(damping**2 / 4 - squares + 0j)
    roots = -damping / 2 + np.r_[frequencies, -frequencies]
    slack = np.tile(slack / np.abs(frequencies), 2) + 10 * EPS * np.abs(roots)
    return Block([(K, one), (M, lambda w, exp: w * w + damping * w)], roots, slack)


def constrained(random):
    """x′ = Ax + Bᵀp with Bx = 0."""
    n = int(random.integers(3, 12))
    count = int(random.integers(1, 3))
    A = random.normal(size=(n, n)) - np.eye(n)
    B = random.normal(size=(count, n))
    free = scipy.linalg.null_space(B)
    roots, slack = eigenvalues(free.T @ A @ free)
    K = np.block([[A, B.T], [B, np.zeros((count, count))]])
    return Block([(K, one), (np.diag(np.r_[np.ones(n), np.zeros(count)]), minus)], roots, 10 * slack + 100 * EPS)


def controlled(random):
    """A rod with controllers of first or second order, each a term of rank one over its pole."""
    n = int(random.integers(3, 25))
    A = -random.uniform(1, 10) * second_difference(n)
    terms, state, poles = [(A, one), (np.eye(n), minus)], A, []
    for pole in random.permutation([-0.5, -2.0, -6.0, 0.0, 0.75])[: random.integers(1, 4)].tolist():
        order = int(random.integers(1, 3))
        u, v = random.normal(size=(2, n, 1))
        u *= 10 ** random.uniform(-3, 0.5)
        terms.append(((u, v) if random.integers(2) else u @ v.T, lambda w, exp, p=pole, m=order: 1 / (w - p) ** m))
        first, state = len(state), scipy.linalg.block_diag(state, pole * np.eye(order) + np.eye(order, k=1))
        state[:n, first], state[-1, :n] = u[:, 0], v[:, 0]
        poles.append(pole)
    return Block(terms, *eigenvalues(state), poles=poles)


def removable(random):
    """h₁h₂/w, where both hⱼ = w + μⱼ(1 − e^(−w)) vanish at zero, or h₁(w − a)/w."""
    first, second = random.uniform(0.3, 1.5), random.uniform(2, 4)
    a = random.uniform(-1, 1)

    def others(mu):
        roots = lambert_roots(-mu, mu, 1.0, BRANCHES)
        return roots[np.abs(roots) > 1e-9]

    def product(w, exp):
        return (w + first * (1 - exp(-w))) * (1 + second * (1 - exp(-w)) / w)

    def quotient(w, exp):
        return (1 + first * (1 - exp(-w)) / w) * (w - a)

    f, roots = (product, np.r_[0, others(second)]) if random.integers(2) else (quotient, [a])
    roots = np.r_[roots, others(first)]
    return Block([(np.eye(1), f)], roots, 100 * EPS * np.abs(roots), True)


def critically_damped(random):
    """w + k e^(−1−w), with a double root at −1 for k = 1."""
    k = 1 + random.choice([-1, 0, 1]) * 10 ** random.uniform(-13, -2)
    roots = lambert_roots(0.0, -k / np.e, 1.0, BRANCHES)
    with mpmath.workdps(60):
        roots[BRANCHES - 1 : BRANCHES + 1] = [complex(mpmath.lambertw(-mpmath.mpf(k) / mpmath.e, j)) for j in (-1, 0)]
    whole = [(np.eye(1), lambda w, exp: w + k * exp(-1 - w))]
    apart = [(-np.eye(1), minus), (k * np.eye(1), lambda w, exp: exp(-1 - w))]
    return Block(whole if random.integers(2) else apart, roots, 100 * EPS * np.abs(roots), True)


def multiple(random):
    """A triangular matrix with equal or nearly equal entries, under a similarity that commits no rounding."""
    n = int(random.integers(3, 9))
    size = int(random.integers(2, min(n, 4) + 1))
    diagonal = random.permutation(np.arange(-24, 9))[:n] / 8 + 1 / 16
    diagonal[:size] = diagonal[0] + random.integers(2) * 2.0 ** -random.integers(8, 36) * np.arange(size)
    J = np.diag(diagonal) + np.diag(np.r_[random.integers(2, size=size - 1), np.zeros(n - size)], 1)
    S = np.eye(n) + np.diag(random.integers(-1, 2, size=n - 1), -1)
    return Block([(S @ J @ np.rint(np.linalg.inv(S)), one), (np.eye(n), minus)], diagonal + 0j, np.zeros(n))


def rational(random):
    """A scalar in one piece, with a pole, and maybe a double or a complex root."""
    roots = random.uniform(-3, 1, 3) + 1j * random.uniform(-2, 2, 3) * (random.random(3) < 0.3)
    roots[1] = roots[0] + random.choice([0, 1e-6, 1e-3, 0.7])
    pole, order = random.uniform(-3, 1), int(random.integers(1, 3))
    a, b, c = roots.tolist()
    terms = [(np.eye(1), lambda w, exp: (w - a) * (w - b) * (w - c) / (w - pole) ** order)]
    return Block(terms, roots, np.full(3, 30 * EPS), poles=[pole])


def neutral(random):
    """(I + e^(−τw) H)(wI − A), whose chains of roots lie at Re w ≤ −1.5."""
    n = int(random.integers(1, 6))
    tau = random.uniform(0.3, 1)
    A, H = random.normal(size=(2, n, n))
    H *= np.exp(-1.5 * tau) * random.uniform(0.3, 1) / np.linalg.norm(H, 2)
    terms = [(np.eye(n), lambda w, exp: w), (-A, one)]
    terms += [(H, lambda w, exp: w * exp(-tau * w)), (-H @ A, lambda w, exp: exp(-tau * w))]
    roots, slack = eigenvalues(A)
    return Block(terms, roots, 10 * slack + 100 * EPS, True)


UNDELAYED = [convection, flutter, constrained, controlled, multiple, rational]
ALL = [*UNDELAYED, delayed_convection, removable, critically_damped]
