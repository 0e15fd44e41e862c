"""Every linear solver on every kind of matrix, against LAPACK."""

import platform
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.sparse as sp

import gpunep
from gpunep import Interval, SplitProblem, gallery, linear, solve, z
from gpunep.backends.communicator import SERIAL
from gpunep.backends.meter import metering
from gpunep.distributed.layout import Layout
from gpunep.errors import BackendError, SingularMatrixError
from gpunep.linear.direct import mkl, mumps
from gpunep.linear.direct.orderings import keeping_orderings
from gpunep.linear.selection import select_solver
from gpunep.problems import matrix_function
from gpunep.problems.shifted import ShiftedSolver
from tests import reference

N = 48
NEEDS = {"mumps": "mumps", "amg": "pyamg"}
DIRECT = ["auto", "dense", "banded", "superlu", "pardiso", "mumps", "cudss", "cusolver"]
KINDS = ["real symmetric", "real general", "complex symmetric", "hermitian", "complex general"]


def require(name, backend):
    if name == "pardiso" and not mkl.library_path():
        pytest.skip("MKL is not installed")
    if name in NEEDS and not find_spec(NEEDS[name]):
        pytest.skip(f"{NEEDS[name]} is not installed")
    if name.startswith("cu") and backend != "cuda":
        pytest.skip("needs the CUDA backend")


def matrix_of(kind, offsets=(-5, -1, 1, 3)):
    random = np.random.default_rng(0)
    part = sp.diags_array([random.uniform(-1, 1, N - abs(k)) for k in offsets], offsets=offsets)
    part = part + 1j * part.power(2) if "real" not in kind else part
    part = part + {"symmetric": part.T, "hermitian": part.conj().T, "general": 0 * part}[kind.split()[-1]]
    return sp.csr_array(part + sp.diags_array(np.linspace(8, 20, N)))


def check_solves(A, solver, shifts=(0.5, 1.5), rtol=1e-9):
    problem = SplitProblem([(A, 1), (sp.eye_array(A.shape[0]), -z)])
    space, shifted = problem._space, ShiftedSolver(matrix_function(problem), select_solver(solver), 1e-12)
    with metering() as meter:
        for shift in shifts:
            shifted.move(shift)
            T = A.toarray() - shift * np.eye(A.shape[0])
            for b in (np.cos(np.arange(len(T))), np.exp(1j * np.arange(len(T)))):
                for adjoint in (False, True, False):
                    expected = np.linalg.solve(T.conj().T if adjoint else T, b)
                    found = space.gather(shifted.solve(space.own_rows(b), adjoint))
                    np.testing.assert_allclose(found, expected, rtol=0, atol=rtol * np.abs(expected).max())
    shifted.factorized = shifted.matrix
    shifted.release()
    return shifted, meter.counts


@pytest.mark.core
@pytest.mark.transport
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", DIRECT)
def test_direct_solvers(name, kind, backend):
    require(name, backend)
    shifted, counts = check_solves(matrix_of(kind), name)
    assert counts["analyses"] == 1 and not counts["escalations"]
    assert (shifted.factorized.symmetric, shifted.factorized.hermitian) == (
        "symmetric" in kind,
        kind in ("real symmetric", "hermitian"),
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sign", [1, -1])
def test_tridiagonal_matrices_definite_or_not(kind, sign):
    shifted, _ = check_solves(sign * matrix_of(kind, (-1, 1)), "banded", shifts=(0.0, sign * 9.3, sign * 14.1))
    assert shifted.name.startswith("banded")


@pytest.mark.core
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("name", DIRECT)
def test_matrices_that_need_pivoting_and_scaling(name, symmetric, backend):
    require(name, backend)
    A = matrix_of("real symmetric" if symmetric else "real general")
    check_solves(sp.csr_array(A - sp.diags_array(A.diagonal())), name, shifts=(0.0, 1e-14))
    scales = sp.diags_array(np.logspace(-12, -6, N))
    check_solves(sp.csr_array(scales @ A @ scales), name, shifts=(0.0,))


@pytest.mark.parametrize("kind", KINDS[1:3])
@pytest.mark.parametrize("krylov", [linear.GMRES, linear.BiCGStab])
@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "ilu", "block-lu", "lu", "amg"])
def test_iterative_solvers(krylov, preconditioner, kind, backend):
    require(preconditioner, backend)
    solver = krylov(linear.AMG(coarse_size=8) if preconditioner == "amg" else preconditioner)
    assert check_solves(matrix_of(kind), solver, shifts=(0.5,))[1]["inner_iterations"] > 0


def test_gmres_restarts():
    assert (
        check_solves(matrix_of("complex general"), linear.GMRES(None, restart=4), shifts=(0.5,))[1]["inner_iterations"]
        > 24
    )


def test_the_users_preconditioners():
    A = matrix_of("real general")
    assert check_solves(A, linear.GMRES(np.linalg.inv(A.toarray())), shifts=(0.0,))[1]["inner_iterations"] == 9
    result = solve(SplitProblem([(A, 1), (sp.eye_array(N), -z)]), 1, linear_solver=linear.BiCGStab(lambda x: x * 0.1))
    reference.assert_same(result.eigenvalues, reference.nearest(np.linalg.eigvals(A.toarray()), 0, 1), rtol=1e-8)


@pytest.mark.core
@pytest.mark.parametrize("krylov", [linear.GMRES, linear.BiCGStab])
def test_amg_needs_few_iterations_on_an_indefinite_problem(krylov, backend):
    require("amg", backend)
    result = solve(
        gallery.delay(4000),
        2,
        target=0,
        region=Interval(-100, 50),
        linear_solver=krylov(linear.AMG(coarse_size=200)),
    )
    reference.assert_same(result.eigenvalues, reference.nearest(reference.DELAY, 0, 2), atol=1e-4)
    assert result.stats.counters["inner_iterations"] < 20 * result.stats.linear_solves


@pytest.mark.core
@pytest.mark.parametrize("krylov", [linear.GMRES, linear.BiCGStab])
def test_a_failed_inner_solve_is_an_error(krylov):
    with pytest.raises(gpunep.GpunepError, match="reached a relative residual of .* in 5 iterations"):
        solve(gallery.delay(200), 1, region=Interval(-5, 5), linear_solver=krylov("jacobi", max_iterations=5))


def test_a_users_solver_is_analysed_once_and_released(comm):
    calls = []

    class Mine:
        def analyse(self, matrix):
            calls.append("analyse")
            return self

        def factorize(self, matrix):
            self.T, self.rows = sp.vstack(comm.allgather(matrix.local_rows())).toarray(), matrix.row_range

        def solve(self, b, adjoint=False):
            x = b.copy()
            solution = np.linalg.solve(
                self.T.conj().T if adjoint else self.T, np.concatenate(comm.allgather(reference.on_host(b)))
            )
            (x.set if hasattr(x, "set") else lambda values: np.copyto(x, values))(solution[self.rows])
            return x

        def release(self):
            calls.append("release")

    terms, exact = reference.commuting_delay(20)
    result = solve(SplitProblem(terms), 2, target=12, region=Interval(0, 25), method="slp", linear_solver=Mine())
    reference.assert_same(result.eigenvalues, reference.nearest(exact, 12, 2), rtol=1e-8)
    assert calls == ["analyse", "release"]


def test_the_solver_is_chosen_by_structure(backend, comm):
    full = SplitProblem([(np.diag(np.arange(120.0)) + 0.01, 1), (np.eye(120), -z)])
    problems = gallery.delay(3000), full, gallery.delay(25, 2), gallery.delay(50, 2)
    names = [
        solve(problem, 1, region=Interval(-2.5, 2.5)).stats.linear_solver.split(",")[0].split()[0]
        for problem in problems
    ]
    large = "pardiso" if mkl.library_path() else "mumps" if comm.size > 1 and find_spec("mumps") else "superlu"
    assert names == (
        ["banded", "dense", "superlu", large] if backend == "cpu" else ["gtsv2", "cusolver", "cudss", "cudss"]
    )


@pytest.mark.core
@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("name", ["superlu", "pardiso", "mumps", "dense", "banded"])
def test_one_ordering_serves_both_dtypes_and_one_factorization_the_adjoint(name, kind, backend):
    require(name, backend)
    with keeping_orderings():
        counts = check_solves(matrix_of(kind), name, shifts=(0.5, 1 + 1j, 1.5, 2j))[1]
    assert (counts["analyses"], counts["factorizations"]) == (1, 4)


def test_mumps_takes_the_ordering_that_it_gave(monkeypatch, backend):
    require("mumps", backend)
    given, run = [], mumps._Factors._run

    def recording(factors, job):
        run(factors, job)
        given.extend([factors._context.get_infog(7) == 1] * (job == 1))

    monkeypatch.setattr(mumps._Factors, "_run", recording)
    with keeping_orderings():
        check_solves(matrix_of("real general"), "mumps", shifts=(0.5, 1 + 1j, 1.5))
    assert given == [False, True, True]


@pytest.mark.core
@pytest.mark.parametrize("kind", KINDS[1:3])
@pytest.mark.parametrize("name", DIRECT)
def test_a_block_of_right_hand_sides(name, kind, backend, comm):
    require(name, backend)
    A, B = matrix_of(kind), np.exp(1j * np.arange(3 * N).reshape(N, 3) ** 2)
    T = matrix_function(SplitProblem([(A, 1)]))
    solver = ShiftedSolver(T, select_solver(name), 1e-12)
    with metering() as meter:
        solver.move(0.0)
        for adjoint in (False, True):
            found = T.space.gather(solver.solve(T.space.own_rows(B), adjoint))
            np.testing.assert_allclose((A.conj().T if adjoint else A) @ found, B, atol=1e-11)
    solver.release()
    assert (meter.counts["linear_solves"], meter.counts["solve_calls"]) == (6, 2)


@pytest.mark.parametrize(
    "code, kind, message", [(-2, BackendError, "out of host memory"), (-4, SingularMatrixError, "error -4")]
)
def test_the_errors_of_pardiso_are_recognized(monkeypatch, backend, code, kind, message):
    require("pardiso", backend)
    handle = mkl.Handle(11, np.arange(3), np.arange(2), {}, Layout((0, 2), SERIAL))
    monkeypatch.setattr(mkl, "_run", lambda *arguments: code)
    with pytest.raises(kind, match=message):
        handle.run(mkl.FACTORIZE)


@pytest.mark.large
def test_a_large_problem_that_falls_to_superlu_says_so(monkeypatch, backend, comm):
    if backend != "cpu" or comm.size > 1 or platform.machine() != "x86_64":
        pytest.skip("is about one x86-64 rank")
    monkeypatch.setattr(mkl, "library_path", lambda: None)
    with pytest.warns(UserWarning, match=r"gpunep\[pardiso\]"):
        assert solve(gallery.delay(150, 2), 1, region=Interval(0, 20)).stats.linear_solver == "superlu"
