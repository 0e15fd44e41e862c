"""Small problems with known spectra, written in ways that must not change the answer."""

from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
import scipy.sparse as sp

import gpunep
from gpunep import Disk, Rectangle, exp, z
from tests import reference


def draw(random, complex_entries, *shape):
    return random.standard_normal(shape) + (1j * random.standard_normal(shape) if complex_entries else 0)


def polynomial(random):
    n, degree, complex_entries = random.choice([1, 2, 4, 7]), random.integers(1, 5), random.random() < 0.3
    coefficients = list(draw(random, complex_entries, degree + 1, n, n))
    if random.random() < 0.3:
        coefficients = [A + A.T for A in coefficients]
    exact = reference.polynomial_eigenvalues(coefficients)
    if random.random() < 0.25:  # every eigenvalue twice
        coefficients, exact = [np.kron(np.eye(2), A) for A in coefficients], np.r_[exact, exact]
    return [(A, z**k) for k, A in enumerate(coefficients)], exact


def chain(random):
    """Masses and springs with proportional damping, on a line or in a ring, where most modes are double."""
    n, ring = random.integers(3, 12), random.random() < 0.5
    K = reference.dense(reference.laplacian(n)) + 0.3 * np.eye(n)
    K[0, -1] = K[-1, 0] = -1.0 * ring
    exact = np.concatenate([np.roots([1, 0.05 + 0.1 * k, k]) for k in np.linalg.eigvalsh(K)])
    return [(K, 1 + 0.1 * z), (np.eye(n), z**2 + 0.05 * z)], exact


def rational(random):
    n, count, complex_entries = random.choice([1, 3, 8]), random.integers(1, 4), random.random() < 0.5
    A, U, V, poles = (draw(random, complex_entries, *shape) for shape in ((n, n), (n, count), (count, n), (count,)))
    terms = [(A, 1 + 0 * z), (np.eye(n), -z)] + [(np.outer(U[:, j], V[j]), 1 / (z - poles[j])) for j in range(count)]
    return terms, np.linalg.eigvals(np.block([[A, U], [V, np.diag(poles)]]))


def delay(random):
    n, tau = random.choice([1, 2, 4]), random.uniform(0.5, 2)
    a, b = random.uniform(-2, 1, n), random.uniform(0.5, 3, n) * random.choice([-1, 1], n)
    S = np.eye(n) + 0.3 * random.standard_normal((n, n)) / n**0.5
    A, B = (S @ np.diag(d) @ np.linalg.inv(S) for d in (a, b))
    return [(A, 1 + 0 * z), (np.eye(n), -z), (B, exp(-tau * z))], reference.lambert_roots(a, b, tau)


FAMILIES = [polynomial, chain, rational, delay]


def with_penalty_row(random, terms):
    """One more unknown, which every term couples to and 1e30 on the diagonal holds at zero."""
    n = len(terms[0][0]) + 1
    bordered = [(np.pad(A, (0, 1)) + 0.3 * np.eye(n)[-1] + 0.3 * np.eye(n)[:, -1:], f) for A, f in terms]
    return [*bordered, (1e30 * np.diag(np.eye(n)[-1]), 1 + 0 * z)]


def with_constant_rows(terms, rows):
    n = terms[0][0].shape[0]
    padded = [(sp.block_diag([A, sp.csr_array((rows, rows))], "csr"), f) for A, f in terms]
    constant = reference.laplacian(rows) + sp.eye_array(rows)
    return [*padded, (sp.block_diag([sp.csr_array((n, n)), constant], "csr"), 1 + 0 * z)]


@dataclass
class Case:
    problem: object
    settings: dict
    exact: np.ndarray  # best first; all of it is expected unless nev is given
    allowed: np.ndarray  # the error of each
    description: list = field(default_factory=list)


def question(random, family, exact, description):
    """The arguments of `solve` in the problem's own units, with a region as (class, centre, half sizes)."""
    target = 0.5 * complex(*random.uniform(-1, 1, 2)) * (random.random() < 0.7)
    target = target.real if random.random() < 0.5 else target
    kind = random.choice(["region", "huge region", "nearest", "nearest in a huge region"])
    description.append(str(kind))
    nev = int(random.integers(1, min(len(exact), 6) + 1)) if "nearest" in kind else None
    factor = 10 ** random.uniform(1, 6) if "huge" in kind else 1.0
    if kind == "nearest":
        return nev, target, None
    if family is delay:  # which has no eigenvalues far to the right
        return nev, target, (Rectangle, 2.5 * factor - 2.1, (2.5 * factor, 7.3))
    radius = random.uniform(0.7, 2.5) if factor == 1 else np.abs(exact).max() * factor
    return nev, target, (Disk, target + radius * random.choice([0, 0.3]), (radius,))


def disguised(seed):
    random = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    (terms, exact), description = family(random), [family.__name__]

    def happens(name, chance=0.4):
        chosen = random.random() < chance
        description.extend([name] * chosen)
        return chosen

    nev, target, shape = question(random, family, exact, description)
    unit = 10 ** random.uniform(-9, 9) if happens("unit", 0.7) else 1.0
    shift = unit * random.choice([-1, 1]) * 10 ** random.uniform(0, 3) if happens("shift") else 0.0
    if happens("penalty", 0.3):
        terms = with_penalty_row(random, terms)
    if happens("padded", 0.3):
        terms = with_constant_rows(terms, 2000)
    if happens("scaled"):
        rows, columns = (sp.diags_array(10 ** random.uniform(-6, 6, terms[0][0].shape[0])) for _ in range(2))
        terms = [(rows @ A @ columns, f) for A, f in terms]
    terms = [(A, f((z - shift) / unit)) for A, f in terms]
    if happens("callback"):
        problem = gpunep.CallbackProblem(terms[0][0].shape[0], lambda w: sum(f(w) * A for A, f in terms))
    else:
        problem = gpunep.SplitProblem(terms)

    exact = exact[np.argsort(np.abs(exact - target))]
    allowed = 1e-7 * unit * np.maximum(np.abs(exact + shift / unit), 1e-2)
    exact, settings = shift + unit * exact, {"nev": nev, "target": shift + unit * target}
    if shape is not None:
        kind, center, sizes = shape[0], shift + unit * shape[1], unit * np.array(shape[2])
        bounds = (center, *sizes) if kind is Disk else (center - sizes[0], center + sizes[0], -sizes[1], sizes[1])
        settings["region"] = region = kind(*bounds)
        exact, allowed = exact[region.contains(exact)], allowed[region.contains(exact)]
    return Case(problem, settings, exact, allowed, description)


def assert_nothing_wrong(case, result):
    """Each value that was returned is an eigenvalue, and comes no more often than it should."""
    gaps = np.abs(result.eigenvalues[:, None] - case.exact) / case.allowed
    i, j = scipy.optimize.linear_sum_assignment(gaps > 1)
    assert len(i) == len(result) and (gaps[i, j] <= 1).all(), (
        f"wrong values: {result.eigenvalues}, not {case.exact[:30]}"
    )


def assert_nothing_missing(case, result):
    """Of eigenvalues that tie for the last place, any will do."""
    nev, target = case.settings["nev"], case.settings["target"]
    expected = np.abs(case.exact - target)[:nev]
    assert len(result) == len(expected), f"{len(result)} values, not {len(expected)}: {result.reason}"
    found = np.sort(np.abs(result.eigenvalues - target))
    assert (np.abs(found - expected) <= 2 * case.allowed[:nev]).all(), f"not the best: {result.eigenvalues}"
