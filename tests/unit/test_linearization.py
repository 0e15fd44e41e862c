"""Interpolants against the functions, and the Krylov bases against the pencil formed in full."""

import numpy as np
import pytest
import scipy.linalg

from gpunep import Disk, Interval, Rectangle, SplitProblem, exp, sqrt, z
from gpunep.approximation.aaa import aaa
from gpunep.approximation.chebyshev import chebyshev_interpolant
from gpunep.approximation.leja import LejaBagby
from gpunep.approximation.rational import rational_interpolant
from gpunep.krylov import two_steps
from gpunep.krylov.compact import CompactBasis
from gpunep.krylov.dense import ritz_pairs
from gpunep.krylov.full import BlockBasis
from gpunep.krylov.linearization import Linearization
from gpunep.krylov.schur import KrylovSchur
from gpunep.linear import Dense
from gpunep.problems import matrix_function
from gpunep.problems.shifted import ShiftedSolver
from gpunep.regions.cell import Cell

FUNCTIONS = [1 + 0 * z, -z, exp(-z / 2), 1 / z + 1 / (z**2 + 9), sqrt(z + 1)]


def approximation(seed):
    """Real and complex, rational and Chebyshev, with n above and below the degree."""
    random, n, real = np.random.default_rng(seed), (1, 3, 30)[seed % 3], seed % 2 == 0
    matrices = random.standard_normal((5, n, n)) + (0 if real else 1j * random.standard_normal((5, n, n)))
    problem = SplitProblem(zip(matrices, FUNCTIONS, strict=True), backend="cpu")
    if seed % 4 == 2:
        return (
            problem,
            matrices,
            chebyshev_interpolant(matrix_function(problem), Cell(Interval(1, 3)), real, None, 1e-14, 60),
        )
    region = Disk(2, 1.5) if seed < 6 else Rectangle(1, 3, -0.2, 1)
    return (
        problem,
        matrices,
        rational_interpolant(
            matrix_function(problem), Cell(region), real, "aaa" if seed % 5 == 4 else None, 1e-14, 60, 1e-8
        ),
    )


@pytest.mark.parametrize("seed", range(10))
def test_each_function_is_resolved_to_near_rounding(seed):
    fit = approximation(seed)[2]
    for point in (1.3, 2.0, 2.9):
        w = (point - fit.center) / fit.radius
        b = np.linalg.svd(fit.M - w * fit.N)[2][-1].conj()
        np.testing.assert_allclose((fit.P - w * fit.Q) @ b / b[0], [f(point) for f in FUNCTIONS], atol=3e-13)
    assert fit.real == (seed % 2 == 0) and not fit.Q[0].any() and not fit.P[0, 1:].any()


@pytest.mark.parametrize("seed", range(10))
def test_every_block_of_the_linearization_matters_alike(seed):
    """Unscaled, the last coefficients would be 1e-14 of the first."""
    fit = approximation(seed)[2]
    weights = (np.abs(fit.P) + np.abs(fit.Q)).max(axis=0)
    assert weights[-4:].max() > 1e-4 and weights.max() < 1e3


def blocks_of(basis):
    U = basis.tall.combine(np.eye(basis.tall.rank))
    return U if isinstance(basis, BlockBasis) else np.column_stack([(U @ G).ravel("F") for G in basis.G])


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("kind", "paired"), [(CompactBasis, False), (CompactBasis, True), (BlockBasis, False)])
@pytest.mark.parametrize("transpose", [False, True])
def test_the_krylov_relation_holds_for_the_explicit_pencil(seed, kind, paired, transpose):
    problem, matrices, fit = approximation(seed)
    matrices, identity = matrices.transpose(0, 2, 1) if transpose else matrices, np.eye(problem.n)
    A, B = (
        np.vstack(
            [
                sum(np.kron(row[None], matrix) for row, matrix in zip(top, matrices, strict=True)),
                np.kron(rest, identity),
            ]
        )
        for top, rest in ((fit.P, fit.M), (fit.Q, fit.N))
    )
    solvers = [ShiftedSolver(matrix_function(problem), Dense(), 0) for _ in range(2)]
    solvers[0].move(1.7)
    solvers[1].move(2.4)
    operator = Linearization(fit, solvers[0], transpose)
    krylov = KrylovSchur(kind(operator, 8, operator.dtype))
    krylov.start(problem._space.random(seed))

    def expand_and_check(steps):
        while paired and steps > 1:
            steps -= two_steps.expand_twice(krylov, 1e-12)
        for _ in range(steps):
            krylov.expand()
        V, w = blocks_of(krylov.basis), (krylov.basis.operator.shift - fit.center) / fit.radius
        # The compact basis is orthonormal in its coordinates, and the tall one nearly.
        coordinates = V if kind is BlockBasis else krylov.basis.G.reshape(V.shape[1], -1).T
        np.testing.assert_allclose(coordinates.conj().T @ coordinates, np.eye(V.shape[1]), atol=1e-13)
        np.testing.assert_allclose(V.conj().T @ V, np.eye(V.shape[1]), atol=1e-4)
        image = np.linalg.solve(A - w * B, B @ V[:, :-1])
        np.testing.assert_allclose(V @ krylov.H, image, atol=1e-11 * np.abs(image).max())

    expand_and_check(7)
    ritz = krylov.ritz()
    krylov.shrink(ritz, np.abs(ritz.values) >= np.median(np.abs(ritz.values)), np.zeros(7, bool), 0)
    expand_and_check(2)
    krylov.change_shift(0.7 / fit.radius)
    krylov.basis.operator = operator.at(solvers[1])
    expand_and_check(1)


def test_a_rational_function_gets_its_own_poles_and_no_more():
    problem = SplitProblem([(np.eye(2), 1), (np.eye(2), z), (np.eye(2), 1 / z + z / (z**2 + 4))], backend="cpu")
    fit = rational_interpolant(matrix_function(problem), Cell(Disk(0.5, 3)), True, None, 1e-14, 60, 1e-8)
    np.testing.assert_allclose(sorted(fit.poles, key=np.imag), [-2j, 0, 2j], atol=1e-14)
    assert fit.degree == 4


def test_leja_bagby_points_meet_their_definition():
    angles, candidates = 2 * np.pi * (np.arange(200) + 0.3) / 200, -1.5 - np.logspace(-3, 3, 300) + 0j
    boundary = np.cos(angles) + 0.6j * np.sin(angles) + 0.1
    points = LejaBagby(boundary, candidates, [], False)
    poles = [pole for pole, _ in zip(points, range(8), strict=False)]
    for j in range(1, 7):
        with np.errstate(divide="ignore"):
            size = [
                np.abs(np.prod(w[:, None] - points.nodes[:k], 1) / np.prod(w[:, None] - poles[:j], 1))
                for w, k in ((boundary, j), (candidates, j + 1))
            ]
        assert points.nodes[j] == boundary[size[0].argmax()] and poles[j] == candidates[size[1].argmin()]


@pytest.mark.parametrize("real", [False, True])
def test_aaa_finds_the_poles_of_all_functions(real):
    w = np.exp(2j * np.pi * (np.arange(200) + 0.3) / 200)
    found = aaa(w, np.c_[1 / (w - 1.5), 1e-9 * w / (w**2 + 0.25)], np.ones(2), real, 20)
    np.testing.assert_allclose(sorted(found.poles[found.residues > 1e-9], key=np.imag), [-0.5j, 1.5, 0.5j], atol=1e-11)


def test_a_long_jordan_chain_does_not_hide_the_condition_of_another_eigenvalue():
    """Its eigenvectors are parallel to working precision, so their matrix has no inverse."""
    H = scipy.linalg.block_diag([[1.0, 1e3], [0, 2]], np.eye(40, k=1))
    ritz = ritz_pairs(np.r_[H, np.zeros((1, 42))], 0)
    np.testing.assert_allclose(ritz.conditions[np.abs(ritz.values) > 0.5], np.hypot(1, 1e3), rtol=1e-12)


@pytest.mark.parametrize("size", [1, 63, 64, 65, 200])
def test_ritz_vectors_and_conditions_agree_with_lapack(size):
    random = np.random.default_rng(size)
    H = random.normal(size=(size + 1, size)) + 1j * random.normal(size=(size + 1, size))
    ritz = ritz_pairs(H, 0)
    values, left, right = scipy.linalg.eig(H[:-1], left=True)
    order = np.abs(ritz.values[:, None] - values).argmin(axis=1)
    np.testing.assert_allclose(ritz.conditions, 1 / np.abs(np.vecdot(left.T, right.T))[order], rtol=1e-8)
    np.testing.assert_allclose(H[:-1] @ ritz.vectors[:-1], ritz.vectors[:-1] * ritz.values, atol=1e-11)
