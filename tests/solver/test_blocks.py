"""What works on several vectors at once, against dense products."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from gpunep import LowRank, SplitProblem, exp, z
from gpunep.distributed.span import extended_basis
from gpunep.linear.batches import Batch, batches, column_products, dots_by_column
from gpunep.problems import matrix_function

pytestmark = pytest.mark.core
N = 37
FUNCTIONS = [1, -z, z**2, exp(-z), 1 / (z - 9)]


def draw(random, shape, dtype):
    return random.normal(size=shape) + (1j * random.normal(size=shape) if dtype is complex else 0)


def sparse_terms(random, dtype):
    corner = sp.csr_array(([2.0], ([N - 1], [0])), (N, N))
    wide = sp.csr_array(draw(random, (N, N), dtype) * (random.random((N, N)) < 0.2))
    matrices = [wide, sp.eye_array(N), sp.diags_array(draw(random, N, dtype)), corner, sp.eye_array(N, k=2)]
    return matrices, [matrix.toarray() for matrix in matrices]


def dense_terms(random, dtype):
    matrices = [draw(random, (N, N), float if j % 2 else dtype) for j in range(len(FUNCTIONS))]
    return matrices, matrices


def terms_without_entries(random, dtype):
    matrices, dense = sparse_terms(random, dtype)
    u, v = draw(random, (2, N), float)
    return [aslinearoperator(matrices[0]), *matrices[1:-1], LowRank(u, v)], [*dense[:-1], np.outer(u, v)]


def coefficients(point):
    return np.array([1, -point, point**2, np.exp(-point), 1 / (point - 9)])


def identity_space():
    return matrix_function(SplitProblem([(sp.eye_array(N), z)])).space


@pytest.mark.parametrize("kind", [sparse_terms, dense_terms, terms_without_entries])
@pytest.mark.parametrize(("entries", "vectors"), [(float, float), (float, complex), (complex, float)])
def test_each_column_meets_its_own_matrix(kind, entries, vectors):
    random = np.random.default_rng(1)
    matrices, dense = kind(random, entries)
    T = matrix_function(SplitProblem(zip(matrices, FUNCTIONS, strict=True)))
    space = T.space
    points = draw(random, 19, vectors).astype(complex)
    X = draw(random, (N, len(points)), vectors)
    exact = np.einsum("ji,irc,cj->rj", np.array([coefficients(point) for point in points]), dense, X)
    found = column_products(space, T.at_each(points), space.own_rows(X))
    np.testing.assert_allclose(space.gather(found), exact, atol=1e-11)
    if kind is not terms_without_entries:
        exact = np.einsum("ji,irc,cj->rj", np.abs([coefficients(point) for point in points]), np.abs(dense), abs(X))
        found = Batch(T.at_each(points), len(points)).rounding(space.own_rows(abs(X)))
        np.testing.assert_allclose(space.gather(found), exact, rtol=1e-12)


def test_inner_products_come_back_in_the_order_of_the_vectors():
    space = identity_space()
    X, Y = draw(np.random.default_rng(2), (2, N, 240), complex)
    runs = batches(space, [j in (3, 4, 239) for j in range(240)])
    assert [run.start for run in runs] == [0, 3, 5, 115, 225, 239]

    def operands(run):
        x, y = (space.own_rows(block[:, run.start : run.stop]) for block in (X, Y))
        return [(x, y), (abs(y), x)]

    exact = np.c_[(X.conj() * Y).sum(axis=0), (abs(Y) * X).sum(axis=0)]
    np.testing.assert_allclose(dots_by_column(space, runs, operands), exact, atol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("width", [1, 4, 7])
@pytest.mark.parametrize("replaced", [1, 2, 4, 5])
def test_the_last_columns_are_replaced_before_they_are_used(dtype, width, replaced):
    space = identity_space()
    random = np.random.default_rng(width)
    U, last, c = (draw(random, shape, dtype) for shape in ((N, 6), (6, replaced), (6, width)))
    basis, out = space.own_rows(U), space.zeros(dtype, width)
    space.backend.replace_last(basis, last, c, out)
    U[:, -replaced:] = U @ last
    np.testing.assert_allclose(space.gather(basis), U, atol=1e-12)
    np.testing.assert_allclose(space.gather(out), U @ c, atol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_basis_takes_what_is_new_in_nearly_dependent_vectors(dtype):
    space = identity_space()
    Q = np.linalg.qr(draw(np.random.default_rng(3), (N, 6), dtype))[0].T
    vectors = [Q[0], 0 * Q[0], 1e9 * Q[2], Q[2] + 1e-5 * Q[3], Q[2] + 1e-9 * Q[4], Q[1] + 1e-14 * Q[5], Q[2]]
    V = space.gather(extended_basis(space, space.own_rows(Q[:2].T), [space.own_rows(x) for x in vectors]))
    np.testing.assert_allclose(V.conj().T @ V, np.eye(5), atol=1e-7)
    np.testing.assert_allclose(np.linalg.norm(V.conj().T @ Q.T, axis=0), [1, 1, 1, 1, 1, 0], atol=1e-4)
