"""Bad input raises on every rank, and names its cause."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gpunep
from gpunep import (
    CallbackProblem,
    Disk,
    DistributedMatrix,
    GpunepError,
    Interval,
    SplitProblem,
    gallery,
    solve,
    z,
)

pytestmark = pytest.mark.core
I, D = np.eye(4), np.diag([1.0, 2, 3, 4])


@pytest.mark.parametrize(
    "terms, kind, message",
    [
        ([(I, 1), (D * np.nan, z)], ValueError, "matrix of term 2 holds NaN or Inf"),
        ([(sp.diags_array([1, 1, np.inf, 1]), 1)], ValueError, "term 1 holds NaN or Inf, first in row 2"),
        ([(I, 1), (np.eye(5), z)], ValueError, r"term 2 has shape \(5, 5\)"),
        ([(np.ones((2, 3)), 1)], ValueError, "term 1 must be square"),
        ([(np.ones(3), 1)], ValueError, "two dimensions"),
        ([(np.zeros((0, 0)), 1)], ValueError, "not empty"),
        ([("K.mtx", 1)], TypeError, "term 1 must be a sparse or dense matrix"),
        ([(z, I)], TypeError, r"the order is \(matrix, function\)"),
        ([(I, None)], TypeError, "function of term 1"),
        ([(I, np.nan)], ValueError, "function of term 1.*finite"),
        ([(I, 1), (I, "exp(x)")], ValueError, "term 2.*unknown name 'x'"),
        ([I], TypeError, "term 1 must be a pair"),
        ([], ValueError, "empty"),
        (3, TypeError, "terms must be a sequence"),
    ],
)
def test_bad_terms(terms, kind, message):
    with pytest.raises(kind, match=message) as caught:
        SplitProblem(terms)
    assert isinstance(caught.value, GpunepError)


@pytest.mark.parametrize(
    "arguments, kind, message",
    [
        ({"nev": 0}, ValueError, "nev must be at least 1"),
        ({"nev": 2.5}, TypeError, "nev must be an integer"),
        ({"nev": True}, TypeError, "nev must be an integer"),
        ({"target": np.inf}, ValueError, "target must be finite"),
        ({"target": [1]}, TypeError, "target must be a number"),
        ({"tol": 0}, ValueError, "tol must lie between"),
        ({"region": (0, 1)}, TypeError, "region must be"),
        ({"method": "nleig"}, ValueError, "did you mean 'nleigs'"),
        ({"method": gpunep.SLP}, TypeError, "method must be a name or an object"),
        ({"linear_solver": "superl"}, ValueError, "did you mean 'superlu'"),
        ({"which": "largest"}, ValueError, "unknown which"),
        ({"groups": 0}, ValueError, "groups must be at least 1"),
        ({"checkpoint": 3}, TypeError, "a path must be"),
        ({"v0": np.ones((7, 2))}, ValueError, "each column of v0 must have 4 entries"),
        ({"which": lambda w: w, "region": Disk(0, 5)}, ValueError, "one real number"),
        ({"nev": 5, "ncv": 5}, ValueError, "ncv must be at least"),
        ({"v0": np.ones(7)}, ValueError, "v0 must have 4 entries"),
        ({"v0": np.zeros(4)}, ValueError, "v0 must not be zero"),
        ({"v0": np.full(4, np.nan)}, ValueError, "v0 holds NaN"),
        ({"seed": -1}, ValueError, "seed"),
        ({"monitor": 3}, TypeError, "monitor must be callable"),
        ({"two_sided": "yes"}, TypeError, "two_sided must be True or False"),
    ],
)
def test_bad_arguments(arguments, kind, message):
    with pytest.raises(kind, match=message) as caught:
        solve(SplitProblem([(D, 1), (I, -z)]), **arguments)
    assert isinstance(caught.value, GpunepError)


@pytest.mark.parametrize("method", ["nleigs", "slp", "contour"])
@pytest.mark.parametrize("kind", ["zero row", "common null vector", "large"])
def test_a_problem_that_is_singular_everywhere(kind, method):
    A, B = np.random.default_rng(0).standard_normal((2, 6, 6))
    P = np.diag([1.0, 1, 1, 1, 1, 0]) if kind == "zero row" else np.eye(6) - 1 / 6
    terms = [(P @ A, 1), (P @ B, z)]
    if kind == "large":
        L = sp.diags_array([-1.0, np.r_[1, np.full(298, 2.0), 1], -1.0], offsets=[-1, 0, 1], shape=(300, 300))
        terms = [(L, 1.3), (L @ L, z)]
    with pytest.raises(ValueError, match="singular everywhere"):
        solve(SplitProblem(terms), 2, region=Disk(1, 1), method=method)


@pytest.mark.parametrize("region", [Interval(0, 5), None])
def test_a_function_that_is_nan(region):
    with pytest.raises(ValueError, match="function of term 2.*NaN or Inf"):
        solve(SplitProblem([(D, 1), (I, lambda w: np.nan)]), 1, region=region)


def test_bad_callbacks():
    for function, message in (
        (lambda w: np.eye(3), r"shape \(3, 3\), but n is 4"),
        (lambda w: I * np.nan, "NaN or Inf"),
        (lambda w: None, "must be a sparse"),
    ):
        with pytest.raises(GpunepError, match=f"callback `function`.*{message}"):
            solve(CallbackProblem(4, function), 1, region=Disk(0, 1))


def test_an_error_on_one_rank_reaches_all(comm):
    def fail(value):
        if comm.rank == comm.size - 1:
            raise KeyError("only here")
        return value

    own = np.array_split(np.arange(4), comm.size)[comm.rank]
    attempts = [
        lambda: solve(SplitProblem([(D, 1), (I, fail)]), 1, region=Disk(0, 5)),
        lambda: solve(CallbackProblem(4, lambda w: D - fail(w) * I), 1, region=Disk(0, 5)),
        lambda: solve(CallbackProblem(4, lambda w: DistributedMatrix.from_local_rows((D - fail(w) * I)[own])), 1),
        lambda: solve(gallery.delay(20), 1, monitor=fail),
        lambda: solve(gallery.delay(20), 1, region=Disk(0, 5), which=lambda w: abs(fail(w))),
    ]
    for attempt in attempts:
        with pytest.raises(GpunepError, match="raised KeyError: 'only here'"):
            attempt()
    with pytest.raises(ValueError, match="NaN or Inf"):
        DistributedMatrix.from_local_rows(D[own] * (np.nan if comm.rank == 0 else 1))
    assert solve(SplitProblem([(D, 1), (I, -z)]), 1).eigenvalues[0] == pytest.approx(1)


def test_ranks_that_disagree(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    attempts = {
        "term 1 differs between ranks": lambda: SplitProblem([(D * (1 + comm.rank), 1)]),
        "must be the same on every rank": lambda: SplitProblem([(np.triu(np.ones((4, 4)), comm.rank), 1)]),
        "function of term 1 must be the same": lambda: SplitProblem([(D, z - comm.rank)]),
        "number of terms": lambda: SplitProblem([(D, 1)] * (1 + comm.rank)),
        "nev must be the same": lambda: solve(gallery.delay(20), 1 + comm.rank),
        "ranks hold": lambda: DistributedMatrix.from_local_rows(D),
    }
    for message, attempt in attempts.items():
        with pytest.raises(ValueError, match=message):
            attempt()


@pytest.mark.parametrize(
    "terms, region, message",
    [
        ([(D, 1), (I, -z)], Disk(0, 2), "boundary"),
        ([(D, 1), (aslinearoperator(I), -z)], Disk(0, 2.5), "matrix-free"),
        ([(D, 1), (I, np.tan)], Disk(1.5, 1), "no function declares a pole"),
    ],
)
def test_counting_says_when_it_cannot(terms, region, message):
    with pytest.raises(GpunepError, match=f"cannot count.*{message}"):
        gpunep.count_eigenvalues(SplitProblem(terms), region)
