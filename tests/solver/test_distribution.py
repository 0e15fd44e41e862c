"""Row blocks, halos, products and the tall basis, on even, uneven and empty splits."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gpunep
from gpunep import DistributedMatrix, Interval, SplitProblem, gallery, solve, z
from gpunep.backends.meter import counted, metering
from gpunep.distributed.basis import TallBasis
from gpunep.problems.shifted import ShiftedSolver
from gpunep.terms.stacked import StackedTerms
from tests import reference

pytestmark = pytest.mark.core
N = 23
SPLITS = {
    "even": lambda ranks: np.linspace(0, N, ranks + 1).astype(int),
    "uneven": lambda ranks: np.r_[np.arange(ranks), N],
    "first empty": lambda ranks: np.r_[0, np.linspace(0, N, ranks).astype(int)] if ranks > 1 else [0, N],
    "middle and last empty": lambda ranks: np.r_[0, np.full(ranks, N)],
}


@pytest.fixture(params=SPLITS)
def own(request, comm):
    return slice(*SPLITS[request.param](comm.size)[comm.rank : comm.rank + 2])


def random_matrix(seed, dtype):
    return sp.random_array((N, N), density=0.15, dtype=dtype, random_state=seed, format="csr")


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.transport
def test_products_and_their_adjoints(own, dtype):
    matrices = [
        random_matrix(0, dtype),
        random_matrix(1, float),
        sp.diags_array(np.arange(N, dtype=float), format="csr"),
        sp.csr_array(([2.0, 3.0], ([0, N - 1], [N - 2, 5])), (N, N)),
    ]
    problem = SplitProblem([(DistributedMatrix.from_local_rows(A[own]), z**k) for k, A in enumerate(matrices)])
    space, X = problem._space, np.exp(1j * np.arange(4 * N).reshape(N, 4) ** 2)
    T = sum((2 - 1j) ** k * A.toarray() for k, A in enumerate(matrices))
    assert problem.row_range == range(N)[own]
    for adjoint in (False, True):
        found = space.gather(problem.at(2 - 1j).apply(space.own_rows(X[:, 0]), adjoint))
        np.testing.assert_allclose(found, (T.conj().T if adjoint else T) @ X[:, 0], atol=1e-12)
        stacked = StackedTerms(problem._function.terms.terms, space, transpose=adjoint)
        expected = sum((A.T if adjoint else A) @ x for A, x in zip(matrices, X.T, strict=True))
        np.testing.assert_allclose(
            space.gather(stacked.apply(space.own_rows(X), np.eye(4)[:, stacked.order])), expected, atol=1e-12
        )
    np.testing.assert_allclose(problem.at(2 - 1j).local_rows().toarray(), T[own], atol=1e-13)


def assert_orthonormal(basis, U, atol, unmeasured=1):
    """Unless the basis is explicit, U is nearly so, and its triangle makes it so."""
    np.testing.assert_allclose(U.conj().T @ U, np.eye(basis.rank), atol=atol if basis.explicit else 1e-4)
    Q = U[:, : len(basis._R)] @ basis._R
    assert Q.shape[1] >= basis.rank - unmeasured
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(Q.shape[1]), atol=atol)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.transport
def test_a_block_joins_the_tall_basis_in_one_reduction_unless_it_is_nearly_dependent(own, dtype):
    space = SplitProblem([(DistributedMatrix.from_local_rows(random_matrix(0, float)[own]), z)])._space
    random = np.random.default_rng(1)
    vectors = random.standard_normal((N, 13)) + (1j * random.standard_normal((N, 13)) if dtype is complex else 0)
    vectors[:, 4:7] = vectors[:, :3] + 1e-7 * vectors[:, 4:7]
    vectors[:, 8] = vectors[:, 7] - vectors[:, 0]
    basis = TallBasis(space, 2, dtype)
    coordinates, reductions = [basis.append(space.own_rows(vectors[:, 0]))], []
    with metering():
        for j in (1, 4, 7, 10):
            coordinates += list(basis.append_each(space.own_rows(vectors[:, j : j + 3])).T)
            reductions.append(counted("reductions") - sum(reductions))
    U = space.gather(basis.combine(np.eye(basis.rank)))
    assert reductions == [1, 2, 6, 1] and basis.rank >= 12
    assert_orthonormal(basis, U, 1e-12, unmeasured=3)
    for vector, h in zip(vectors.T, coordinates, strict=True):
        np.testing.assert_allclose(U[:, : len(h)] @ h, vector, atol=1e-13)


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.transport
def test_starts_side_by_side_share_their_solves_and_miss_no_copy(monkeypatch, copies):
    monkeypatch.setattr(ShiftedSolver, "best_block", 3)
    n = 150
    K, M = (sp.diags_array([b, a, b], offsets=[-1, 0, 1], shape=(n, n)) for a, b in ((2.0, -1.0), (4.0, 1.0)))
    cosines = np.cos(np.arange(1, 6) * np.pi / (n + 1))
    exact = np.sqrt((2 - 2 * cosines) / (4 + 2 * cosines))
    problem = SplitProblem([(sp.block_diag([K] * copies), 1), (sp.block_diag([M] * copies), -(z**2))])
    result = solve(problem, region=gpunep.Interval(0.5 * exact[0], 1.1 * exact[-1]), linear_solver="dense")
    reference.assert_same(result.eigenvalues, np.repeat(exact, copies), rtol=1e-9)
    assert result.complete and result.stats.solve_calls < result.stats.linear_solves - 5


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("explicit", [True, False])
@pytest.mark.transport
def test_the_tall_basis_is_orthonormal_and_stops_at_full_rank(own, dtype, explicit):
    space = SplitProblem([(DistributedMatrix.from_local_rows(random_matrix(0, float)[own]), z)])._space
    # Columns of a Vandermonde matrix are nearly dependent, and the last ones are to rounding.
    vectors = np.c_[
        np.vander(np.linspace(0, 1, N), 20, increasing=True), np.random.default_rng(0).standard_normal((N, 9))
    ]
    vectors = vectors * (np.exp(1j * np.arange(N))[:, None] if dtype is complex else 1)
    basis = TallBasis(space, 4, dtype, explicit=explicit)
    coordinates = [basis.append(space.own_rows(vector)) for vector in vectors.T]
    U = space.gather(basis.combine(np.eye(basis.rank)))
    assert basis.rank == N
    assert_orthonormal(basis, U, 1e-13)
    for vector, h in zip(vectors.T, coordinates, strict=True):
        np.testing.assert_allclose(U[:, : len(h)] @ h, vector, atol=1e-13)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.transport
def test_late_projections_keep_exact_coordinates_and_their_errors_do_not_grow(seed):
    """Each vector is mostly in the span, by a random factor on either side of where a second projection begins."""
    n, random, dtype = 400, np.random.default_rng(seed), (float, complex)[seed % 2]
    space = SplitProblem([(sp.eye_array(n), z)])._space

    def draw(*shape):
        return random.standard_normal(shape) + (1j * random.standard_normal(shape) if dtype is complex else 0)

    basis, U, product = TallBasis(space, 8, dtype), np.zeros((n, 0)), space.zeros(dtype, 2)
    for step in range(90):
        vector = U @ draw(U.shape[1]) + 10 ** random.uniform(-7, -2) * draw(n)
        h, c = basis.append(space.own_rows(vector)), draw(basis.rank, 2)
        basis.combine_into(c, product)
        U = space.gather(basis.columns)
        np.testing.assert_allclose(U @ h, vector, atol=1e-14 * np.linalg.norm(vector), rtol=0)
        np.testing.assert_allclose(space.gather(product), U @ c, atol=1e-14, rtol=0)
        if step % 30 == 29:
            basis.rotate(np.linalg.qr(draw(basis.rank, 20))[0])
            U, c = space.gather(basis.columns), draw(20, 3)
            assert_orthonormal(basis, U, 1e-13)
            np.testing.assert_allclose(basis.lengths(c), np.linalg.norm(U @ c, axis=0), rtol=1e-13)


@pytest.mark.parametrize(
    "method, solver", [("nleigs", "auto"), ("rii", "auto"), ("nleigs", gpunep.linear.GMRES("block-lu"))]
)
@pytest.mark.transport
def test_solving_with_local_rows_beside_whole_matrices(own, method, solver):
    terms, exact = reference.commuting_delay(N, skew=2)
    terms[0] = DistributedMatrix.from_local_rows(terms[0][0][own]), 1
    result = solve(
        SplitProblem(terms),
        2,
        target=12,
        region=Interval(0, 25),
        method=method,
        linear_solver=solver,
        two_sided=True,
    )
    reference.assert_same(result.eigenvalues, reference.nearest(exact, 12, 2), rtol=1e-8)
    np.testing.assert_array_equal(reference.on_host(result.eigenvectors), result.gather_eigenvectors()[own])


def test_matrices_that_are_split_differently_and_operators_on_rows(own, comm):
    terms, exact = reference.commuting_delay(N)
    other = slice(*SPLITS["uneven"](comm.size)[comm.rank : comm.rank + 2])
    terms[0] = DistributedMatrix.from_local_rows(terms[0][0][other]), 1
    terms[1] = DistributedMatrix.from_local_rows(aslinearoperator(terms[1][0][own])), -z
    result = solve(SplitProblem(terms), 2, target=12, region=Interval(0, 25))
    reference.assert_same(result.eigenvalues, reference.nearest(exact, 12, 2), rtol=1e-8)


def test_the_halo_involves_neighbours_only(comm):
    halo = gallery.delay(10, 2)._function.terms.terms[0].matrix.halo
    assert halo.neighbours == [rank for rank in (comm.rank - 1, comm.rank + 1) if 0 <= rank < comm.size]
    assert len(halo.ghosts) == 10 * len(halo.neighbours)


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        sp.coo_matrix,
        sp.csc_array,
        sp.dia_array,
        sp.lil_array,
        sp.dok_array,
        sp.bsr_array,
    ],
)
@pytest.mark.parametrize("dtype", [np.int8, np.float32, np.complex64])
def test_every_kind_of_matrix_is_promoted(convert, dtype):
    A = (50 * reference.laplacian(4).toarray()).astype(dtype)
    result = solve(SplitProblem([(convert(A), 1), (np.eye(4, dtype=bool), "-z")]), 1, region=Interval(0, 50))
    reference.assert_same(result.eigenvalues, [100 - 100 * np.cos(np.pi / 5)], rtol=1e-12)


def test_the_callers_arrays_are_neither_changed_nor_kept():
    unsorted = sp.csr_array((np.array([1.0, 2, 3, 4]), np.array([1, 0, 0, 1]), np.array([0, 3, 4])), shape=(2, 2))
    repeated = sp.coo_array((np.array([100, 100, 1], np.int8), ([0, 0, 1], [0, 0, 1])))
    problem = SplitProblem([(unsorted, 1), (repeated, -z)])
    assert unsorted.data.tolist() == [1, 2, 3, 4] and unsorted.indices.tolist() == [1, 0, 0, 1] and repeated.nnz == 3
    unsorted.data[:] = 0
    reference.assert_same(solve(problem, region=Interval(-1, 9)).eigenvalues, [5 / 200, 4], rtol=1e-10)


def test_device_matrices(backend):
    if backend != "cuda":
        pytest.skip("needs the CUDA backend")
    import cupy
    import cupyx.scipy.sparse.linalg

    terms, exact = reference.commuting_delay(N)
    scaled = cupyx.scipy.sparse.linalg.LinearOperator((N, N), lambda x: -1.5 * x, dtype=float)
    matrices = cupyx.scipy.sparse.csr_matrix(sp.csr_matrix(terms[0][0])), cupy.asarray(np.eye(N)), scaled
    result = solve(
        SplitProblem(zip(matrices, [f for _, f in terms], strict=True)), 2, target=12, region=Interval(0, 25)
    )
    reference.assert_same(result.eigenvalues, reference.nearest(exact, 12, 2), rtol=1e-8)


def test_the_gallery_builds_the_stated_matrices(comm):
    def whole(problem, value):
        return sp.vstack(comm.allgather(problem.at(value).local_rows())).toarray()

    np.testing.assert_allclose(
        whole(gallery.loaded_string(7), 3.0), reference.evaluate(reference.string(7)[0], 3.0)[0], atol=1e-13
    )
    result = solve(gallery.delay(7, 2), region=Interval(0, 20))
    reference.assert_same(result.eigenvalues, reference.delay_on_grid(7, 2, 0), rtol=1e-9)
    dimer = gallery.dimer(150)
    T, poles = whole(dimer, 2 - 0.1j), gallery.scattering.gold().poles()
    assert np.array_equal(T, T.T) and len(poles) == 12
    # Poles from the paper's figure, whose conversion from eV agrees with ours to five digits.
    assert np.abs(poles[:, None] - [0, -0.0268586j, 2.08757 - 0.631936j, 6.72676 - 0.560989j]).min(axis=0).max() < 2e-4
