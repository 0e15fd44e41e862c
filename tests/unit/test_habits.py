"""What people try first, because it works in NumPy, SciPy or SLEPc."""

import math

import numpy as np
import pytest
import scipy.special

import gpunep
from gpunep import GpunepError, Interval, SplitProblem, solve, z

PROBLEM = SplitProblem([(np.array([[1.0, 1], [0, 2]]), 1), (np.eye(2), -z)])


@pytest.mark.parametrize(
    "f",
    [
        *(np.exp, np.sqrt, np.log, np.sin, np.cos, np.tan, np.sinh, np.cosh, np.tanh, np.square, np.reciprocal),
        lambda w: np.float64(2) * w - np.power(w, 3) / np.add(w, 1),
        lambda w: np.float64(2) ** w,
        lambda w: scipy.special.hankel1(1, w) * scipy.special.jv(0, w),
    ],
)
def test_a_ufunc_of_z_is_a_function_of_z(f):
    function, point = f(2 - z), 0.4 + 0.3j
    assert isinstance(function, gpunep.Function)
    np.testing.assert_allclose(function(point), f(2 - point), rtol=1e-14)


@pytest.mark.parametrize("f", [math.exp, np.abs, np.arctan, complex])
def test_any_other_function_names_the_way(f):
    with pytest.raises(TypeError, match="gpunep.exp"):
        f(-z)


def test_nev_all():
    np.testing.assert_allclose(solve(PROBLEM, "all", region=Interval(0, 3), target=0).eigenvalues, [1, 2])
    with pytest.raises(ValueError, match="needs a region"):
        solve(PROBLEM, nev="all")


def test_t_at_a_point_multiplies_vectors_and_blocks():
    T = np.array([[1 - 1j, 1], [0, 2 - 1j]])
    for x in ([1, 2], np.array([1j, 2]), np.arange(6.0).reshape(2, 3)):
        np.testing.assert_allclose(PROBLEM.at(1j) @ x, T @ x)
    with pytest.raises(ValueError, match="the vector"):
        PROBLEM.at(1j) @ np.ones(3)


@pytest.mark.parametrize(
    "arguments, answer",
    [
        ({"which": "target_magnitude"}, "mean 'nearest'"),
        ({"which": "NEP_LARGEST_IMAGINARY"}, "mean 'largest_imag'"),
        ({"which": "SM"}, "mean 'smallest_magnitude'"),
        ({"which": "LR"}, "mean 'largest_real'"),
        ({"which": "target_real"}, "give a function"),
        ({"method": "ciss"}, "mean 'contour'"),
        ({"linear_solver": "mkl_pardiso"}, "mean 'pardiso'"),
    ],
)
def test_the_words_of_slepc_and_scipy_are_known(arguments, answer):
    with pytest.raises(GpunepError, match=answer):
        solve(PROBLEM, 1, **arguments)


def test_gpu_means_cuda():
    with pytest.raises(GpunepError, match="mean 'cuda'"):
        gpunep.gallery.delay(5, backend="gpu")


def test_a_callable_is_given_arrays_only_if_it_treats_them_as_single_points():
    calls = []
    points = np.linspace(1, 2, 50) + 1j

    def elementwise(w):
        calls.append(np.size(w))
        return np.exp(w)

    np.testing.assert_allclose((z**0 * elementwise)(points), np.exp(points), rtol=1e-14)
    assert len(calls) < 10
    for scalar in (lambda w: np.sum(w**2), lambda w: w**2 if w.real > 0 else 0, lambda w: w * np.max(w)):
        np.testing.assert_allclose((z**0 * scalar)(points), points**2, rtol=1e-14)


def test_the_named_functions_take_arrays():
    points = np.array([0.5, 2.0])
    np.testing.assert_allclose(gpunep.phi(1, points), np.expm1(points) / points, rtol=1e-14)
