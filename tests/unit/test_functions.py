import cmath

import mpmath
import numpy as np
import pytest
import scipy.special

import gpunep
from gpunep import Function, cos, cosh, exp, log, phi, rational, sin, sinh, sqrt, z

# Each is written once, for gpunep and for mpmath.
FORMULAS = [
    lambda m, w: 3 - w + 2j * w**3,
    lambda m, w: (w + 1) / (w**2 - 4) - 1 / w,
    lambda m, w: m.exp(-0.3 * w) * m.sqrt(w + 2),
    lambda m, w: m.log(w + 3) / m.cosh(w) + m.sinh(m.sin(w)) - m.cos(w) ** -2,
    lambda m, w: (1j * w + 5) ** 0.675 + 2**w + (w + 4) ** w,
]
POINTS = np.array([0.7 + 0.2j, -0.4 - 1.1j, 1.3])


@pytest.mark.parametrize("formula", FORMULAS)
def test_values_and_derivatives(formula):
    f = formula(gpunep, z)
    for order, g in enumerate([f, f.derivative(), f.derivative().derivative()]):
        expected = [complex(mpmath.diff(lambda w: formula(mpmath, w), mpmath.mpc(w), order)) for w in POINTS]
        np.testing.assert_allclose(g(POINTS), expected, rtol=1e-12)
        assert g(POINTS[0]) == pytest.approx(expected[0], rel=1e-12) and np.ndim(g(POINTS[0])) == 0


@pytest.mark.parametrize("f", [*(formula(gpunep, z) for formula in FORMULAS), phi(2, -3 * z)], ids=repr)
def test_matrix_functions(f):
    S = np.eye(3) + 0.4 * np.random.default_rng(0).standard_normal((3, 3))
    inverse, w = np.linalg.inv(S), POINTS[0]
    np.testing.assert_allclose(f.matrix(S @ np.diag(POINTS) @ inverse), S @ np.diag(f(POINTS)) @ inverse, atol=1e-11)
    np.testing.assert_allclose(f.matrix([[w, 1], [0, w]]), [[f(w), f.derivative()(w)], [0, f(w)]], atol=1e-11)


@pytest.mark.parametrize("k", [0, 1, 2, 5, 20])
def test_phi_does_not_cancel(k):
    points = np.array([0, 1e-9, -0.5j, 2.5, -7, 19 + 3j, -40])
    with mpmath.workdps(40):
        expected, rates = (
            [complex(mpmath.hyp1f1(1 + d, k + 1 + d, w) / mpmath.factorial(k + d)) for w in points] for d in (0, 1)
        )
    np.testing.assert_allclose(phi(k, z)(points), expected, rtol=1e-12)
    np.testing.assert_allclose(phi(k, z).derivative()(points), rates, rtol=1e-11)


def test_real_arguments_give_real_values_where_they_can():
    assert isinstance(exp(z)(1.0), float) and exp(z).matrix(np.eye(2)).dtype == float
    assert sqrt(z)(-4.0) == sqrt(-z)(4.0) == 2j and log(-z)(1.0) == 1j * np.pi
    assert (np.float64(2) * z)(3) == 6 and exp(z)(np.zeros((2, 3))).shape == (2, 3)


def test_composition():
    f = (sin(z) + 1 / (z - 1))(z**2)
    assert f(0.5j) == pytest.approx(cmath.sin(-0.25) - 0.8)
    np.testing.assert_allclose(np.sort(f.poles()), [-1, 1])


@pytest.mark.parametrize(
    "f, poles",
    [
        (z / (z - 1), [1]),
        (1 / (z - 1) + 2 / (z - 1), [1]),
        (exp(z) / (z - 2) ** 3, [2, 2, 2]),
        (z**2 / (z * (z + 1j)), [-1j]),
        (rational([1, 0], [1, 0, 4]), [-2j, 2j]),
        (1 / (1 + 1 / z), [-1]),
        (cos(z) * cosh(z) + sinh(z), []),
    ],
)
def test_poles(f, poles):
    np.testing.assert_allclose(sorted(f.poles(), key=lambda p: p.imag), poles, atol=1e-14)


def test_branch_cuts():
    (cut,) = (1j * sqrt(z - 3) + sqrt(z - 3) * z).branch_cuts()
    assert cut.branch_points == [3] and (cut.points().real <= 3).all() and not cut.points().imag.any()
    (cut,) = ((2j * z) ** 0.5).branch_cuts()
    assert (cut.points().imag >= 0).all() and not cut.points().real.any()
    assert exp(z).branch_cuts() == ()


@pytest.mark.parametrize("name", ["evaluate", "__call__"])
def test_a_subclass_needs_only_its_values(name):
    bessel = type("Bessel", (Function,), {name: lambda self, w: scipy.special.jv(0, w)})()
    f = 2 * bessel(3 * z)
    np.testing.assert_allclose(f.derivative()(POINTS), -6 * scipy.special.jv(1, 3 * POINTS), rtol=1e-9)
    np.testing.assert_allclose(f.matrix(np.diag(POINTS)), np.diag(f(POINTS)), atol=1e-14)
    result = gpunep.solve(gpunep.SplitProblem([(np.eye(1), bessel)]), region=gpunep.Interval(1, 9))
    np.testing.assert_allclose(np.sort(result.eigenvalues), scipy.special.jn_zeros(0, 3), rtol=1e-9)


def test_a_subclass_may_declare_its_poles():
    class Tangent(Function):
        def evaluate(self, w):
            return np.tan(w)

        def poles(self):
            return np.pi * (np.arange(-2, 2) + 0.5)

    problem = gpunep.SplitProblem([(np.eye(1), Tangent()), (np.eye(1), -1)])
    assert gpunep.count_eigenvalues(problem, gpunep.Disk(2, 2.5)) == 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: z / 0,
        lambda: z + "1",
        lambda: phi(-1, z),
        lambda: rational([], [1]),
        lambda: rational([1], [0]),
        lambda: log(0),
        lambda: z.matrix([1, 2]),
        lambda: (1 / z).matrix([[0]]),
    ],
)
def test_bad_functions(make):
    with pytest.raises(gpunep.GpunepError):
        make()


@pytest.mark.parametrize("name", ["besselj", "bessely", "besseli", "besselk", "hankel1", "hankel2"])
@pytest.mark.parametrize("order", [0, 1.5])
def test_bessel_functions(name, order):
    f, exact, point = getattr(gpunep, name)(order, 2 * z + 1), getattr(mpmath, name), 0.3 - 0.8j
    assert f(point) == pytest.approx(complex(exact(order, 2 * point + 1)), rel=1e-12)
    assert f.derivative()(point) == pytest.approx(complex(mpmath.diff(lambda w: exact(order, 2 * w + 1), point)))
    assert f(-2.0) == pytest.approx(complex(exact(order, mpmath.mpc(-3, 1e-30))))
    entire = name in ("besselj", "besseli") and not order
    assert [cut.branch_points.tolist() for cut in f.branch_cuts()] == ([] if entire else [[-0.5]])
    assert gpunep.functions.parse(repr(f))(point) == f(point)
