"""Seeded random problems with known spectra, in random regions. GPUNEP_TEST_SEEDS sets how many."""

import os

import numpy as np
import pytest

import gpunep
from gpunep import Disk, Ellipse, Polygon, Rectangle, Ring, SplitProblem, exp, solve, z
from tests import reference

SEEDS = range(int(os.environ.get("GPUNEP_TEST_SEEDS", "8")))


def similarity(random, n, complex_entries):
    """Far from orthogonal, so that T is not normal."""
    S = np.eye(n) + np.triu(random.uniform(-1, 1, (n, n)) + 1j * complex_entries * random.uniform(-1, 1, (n, n)), 1)
    S = np.linalg.qr(random.standard_normal((n, n)))[0] @ (S if complex_entries else S.real)
    return lambda diagonal: S @ np.diag(diagonal) @ np.linalg.inv(S)


def commuting_delays(random, seed):
    n, tau = (1, 2, 5)[seed % 3], random.uniform(0.5, 2)
    a, b = random.uniform(-2, 1, n), random.uniform(0.5, 3, n) * random.choice([-1, 1], n)
    if seed % 4 == 3:
        a = a + 1j * random.uniform(-1, 1, n)
    mixed = similarity(random, n, seed % 4 == 3)
    # Every other seed has coefficient norms 1e12 apart, which the functions make up for.
    big, small = (1e6, 1e-6) if seed % 2 else (1, 1)
    terms = [(big * mixed(a), 1 / big), (np.eye(n), -z), (small * mixed(b), exp(-tau * z) / small)]
    return terms, reference.lambert_roots(a, b, tau), [], 7.0


def rational(random, seed):
    """T = A − zI + Σ uvᵀ/(z − pole): the Schur complement of one larger matrix."""
    n, count = (1, 4, 12)[seed % 3], 3
    draw = (
        (lambda *shape: random.standard_normal(shape) + 1j * random.standard_normal(shape))
        if seed % 2
        else lambda *shape: random.standard_normal(shape)
    )
    A, U, V, poles = draw(n, n), draw(n, count), draw(count, n), 1.5 * draw(count)
    terms = [(A, 1), (np.eye(n), -z)]
    terms += [(10.0 ** (6 * j) * np.outer(U[:, j], V[j]), 10.0 ** (-6 * j) / (z - poles[j])) for j in range(count)]
    return terms, np.linalg.eigvals(np.block([[A, U], [V, np.diag(poles)]])), poles, 3.0


def random_region(random, seed, eigenvalues, poles, size):
    while True:
        center = size / 4 * complex(random.uniform(-1, 1), random.uniform(-1, 1) * (seed % 2))
        a, b = size * random.uniform(0.3, 1, 2)
        if len(poles) and seed % 4 == 0:
            a = abs(poles[0] - center) * (1 - 1e-3)  # a pole just outside
        angles = 2 * np.pi * (np.arange(5) + random.uniform(0, 0.8, 5)) / 5
        region = [
            Disk(center, a),
            Rectangle(center.real - a / 2, center.real + a / 2, center.imag - b, center.imag + b),
            Ellipse(center, a / 2, b),
            Polygon(center + size * random.uniform(0.4, 1, 5) * np.exp(1j * angles)),
            Disk(center, a),
            Ring(center, 0.3 * a, a, angles=(angles[0], angles[3]) if seed % 12 == 5 else None),
        ][seed % 6]
        if region._margin(np.r_[eigenvalues, poles]).min() > 1e-4 * size:
            return region


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", [commuting_delays, rational])
@pytest.mark.parametrize("method", ["nleigs", "contour"])
def test_every_eigenvalue_is_found(method, family, seed):
    random = np.random.default_rng(seed)
    terms, exact, poles, size = family(random, seed)
    region = random_region(random, seed, exact, poles, size)
    exact, problem = exact[region.contains(exact)], SplitProblem(terms)
    result = solve(problem, region=region, tol=1e-10, seed=seed, method=method)
    reference.assert_same(result.eigenvalues, exact, atol=1e-10, rtol=1e-8)
    assert result.complete, result.reason
    assert (reference.backward_errors(terms, result.eigenvalues, result.gather_eigenvectors()) <= 1e-10).all()
    if method == "nleigs":
        assert gpunep.count_eigenvalues(problem, region) == len(exact)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", [commuting_delays, rational])
def test_the_nearest_eigenvalues_are_found(family, seed):
    random = np.random.default_rng(1000 + seed)
    terms, exact, _, size = family(random, seed)
    target, method = (
        size / 4 * complex(*random.uniform(-1, 1, 2)),
        ("nleigs", "slp", "rii", "narnoldi")[(seed + seed // 4) % 4],
    )
    result = solve(SplitProblem(terms), 3, target=target, seed=seed, method=method)
    np.testing.assert_allclose(result.eigenvalues, reference.nearest(exact, target, 3), rtol=1e-7, atol=1e-9)


# In each of the last six, the short look for copies once moved one out of its sight.
@pytest.mark.parametrize("seed", [*SEEDS, 50, 136, 166, 378, 436, 756])
def test_copies_are_found_far_from_normality(seed):
    """A damped ring, whose modes are double, in a region so large that its linearization is ill conditioned."""
    random = np.random.default_rng(seed)
    n = int(random.integers(4, 30))
    K = reference.dense(reference.laplacian(n)) + 0.3 * np.eye(n)
    K[0, -1] = K[-1, 0] = -1
    exact = np.concatenate([np.roots([1, 0.05 + 0.1 * k, k]) for k in np.linalg.eigvalsh(K)])
    S = np.eye(n) + random.choice([0, 0.3, 1]) * random.standard_normal((n, n)) / n**0.5
    nev = int(random.integers(3, 8))
    target = random.uniform(-0.5, 0.5) + 1j * random.uniform(0, 1) * (random.random() < 0.3)
    problem = SplitProblem([(S @ K @ np.linalg.inv(S), 1 + 0.1 * z), (np.eye(n), z**2 + 0.05 * z)])
    result = solve(problem, nev, target=target, region=Disk(target, 10 ** random.uniform(0.6, 2.5)), seed=seed)
    np.testing.assert_allclose(np.abs(result.eigenvalues - target), np.sort(np.abs(exact - target))[:nev], atol=1e-6)
