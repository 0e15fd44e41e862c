"""Half-planes and rightmost eigenvalues of stiff, neutral and badly scaled systems."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import lambertw

from gpunep import (
    ConvergenceWarning,
    Disk,
    GpunepError,
    HalfPlane,
    Rectangle,
    SplitProblem,
    count_eigenvalues,
    critical_parameter,
    exp,
    solve,
    sweep,
    z,
)
from tests.reference import assert_same, lambert_roots, laplacian

ONE = np.eye(1)
INF = np.inf


def rod(n):
    """u_xx on (0, π), the identity, the mesh width, and the first eigenvalues."""
    h = np.pi / (n + 1)
    return -laplacian(n) / h**2, sp.eye_array(n), h, -4 / h**2 * np.sin(np.arange(1, 31) * h / 2) ** 2


def roots_of(f, sides=(-1, 8, 30)):
    """Of a scalar function, by Newton's method from a grid."""
    w = (np.linspace(*sides[:2], 19)[:, None] + 1j * np.linspace(-sides[2], sides[2], 8 * sides[2] + 1)).ravel() + 1e-3
    with np.errstate(all="ignore"):
        for _ in range(60):
            step = f(w) * 2e-6 / (f(w + 1e-6) - f(w - 1e-6))
            w = w - step
    w = w[np.abs(step) < 1e-10]
    return w[~np.tril(np.abs(w[:, None] - w) < 1e-6, -1).any(axis=1)] if len(w) < 6000 else w


def modal(modes, f):
    return np.concatenate([roots_of(lambda w, mode=mode: f(w, mode), (-0.5, 4, 12)) for mode in modes[:12]])


def boundary_feedback(n):
    """u(0, t) = −20 u(π/2, t − 1)."""
    A, identity, h, _ = rod(n)
    B = sp.csr_array(([-20 / h**2], ([0], [n // 2])), shape=(n, n))
    exact = roots_of(lambda w: np.cosh(np.sqrt(w) * np.pi / 2) + 10 * np.exp(-w))
    return [(A, 1), (identity, -z), (B, exp(-z))], exact, 100 * h**2


def velocity_feedback(n):
    A, identity, _, modes = rod(n)
    exact = modal(modes, lambda w, mode: w * w + w - mode + (0.5 * w + 3) * np.exp(-w))
    return [(-A, 1), (identity, z * z + z), (identity, (0.5 * z + 3) * exp(-z))], exact, 1e-6


def viscoelastic(n):
    A, identity, _, modes = rod(n)
    exact = modal(modes, lambda w, mode: w * w - mode * (1 + 0.1 * w) + 2 * w * np.exp(-w))
    return [(-A, 1 + 0.1 * z), (identity, z * z), (identity, 2 * z * exp(-z))], exact, 1e-6


def delayed_diffusion(n):
    A, identity, _, modes = rod(n)
    exact = modal(modes, lambda w, mode: mode * (1 + 0.6 * np.exp(-w)) - w + 2 - 4 * np.exp(-w))
    return [(A, 1 + 0.6 * exp(-z)), (identity, 2 - z - 4 * exp(-z))], exact, 1e-6


def penalty_rows(n):
    A, identity, h, modes = rod(n)
    wide = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n + 2, n + 2))
    K = sp.diags_array(np.r_[1e30, np.zeros(n), 1e30]) - wide / h**2
    exact = lambert_roots(modes[:9] / (1 + h**2 * modes[:9] / 6), -6, 1)
    return [(K, 1), (sp.eye_array(n + 2) + wide / 6, z + 6 * exp(-z))], exact, 1e-6


def convection(n):
    A, identity, h, _ = rod(n)
    A = A + 25 * identity + sp.diags_array([5 / h, -5 / h], offsets=[-1, 1], shape=(n, n))
    modes = 25 - 2 / h**2 + 2 * np.sqrt(1 / h**4 - 25 / h**2) * np.cos(np.arange(1, 9) * h)
    return [(A, 1), (identity, -z - 3 * exp(-z))], lambert_roots(modes, -3, 1), 1e-3


STIFF = [boundary_feedback, velocity_feedback, viscoelastic, delayed_diffusion, penalty_rows, convection]


def unstable(make, n):
    terms, exact, atol = make(n)
    result = solve(SplitProblem(terms), region=HalfPlane())
    assert_same(result.eigenvalues, exact[exact.real > 0], atol=max(atol, 1e-5))
    assert result.complete and len(result)
    return result


@pytest.mark.large
@pytest.mark.parametrize("make", STIFF)
def test_the_cost_of_a_half_plane_does_not_follow_the_mesh(make):
    assert unstable(make, 9999).stats.linear_solves <= 2 * unstable(make, 99).stats.linear_solves


@pytest.mark.core
@pytest.mark.parametrize("make", [boundary_feedback, velocity_feedback, penalty_rows])
def test_a_stiff_half_plane(make):
    assert unstable(make, 99).stats.cells < 5


@pytest.mark.large
@pytest.mark.parametrize("make", STIFF)
def test_the_rightmost_cost_little_more_than_their_half_plane(make):
    terms, exact, atol = make(299)
    rightmost = solve(SplitProblem(terms), 4, which="largest_real")
    np.testing.assert_allclose(rightmost.eigenvalues.real, np.sort(exact.real)[:-5:-1], atol=atol)
    half_plane = solve(SplitProblem(terms), region=HalfPlane(rightmost.eigenvalues.real.min() - 0.01))
    assert rightmost.stats.linear_solves <= 3 * half_plane.stats.linear_solves


@pytest.mark.large
def test_a_half_plane_takes_one_ordering_for_each_pattern():
    side = 30
    line, identity, h, _ = rod(side)
    A = (
        sp.kron(line, identity)
        + sp.kron(identity, line)
        + sp.kron(sp.diags_array([2 / h, -2 / h], offsets=[-1, 1], shape=(side, side)), identity)
    )
    M = sp.kron(identity + h * h * line / 6, identity + h * h * line / 6)
    problem = SplitProblem([(A, 1), (M, -z - 12 * exp(-z))])
    disc = solve(problem, region=Disk(0, 2))
    assert solve(problem, region=HalfPlane()).stats.counters["analyses"] <= 1 + disc.stats.counters["analyses"]


@pytest.mark.core
@pytest.mark.parametrize("small", [1e-12, 1e-14])
def test_a_fast_eigenvalue_is_not_taken_for_infinity(small):
    """An RC ladder with a floating capacitor, and a negative conductance on a very small one."""
    G = 1e-4 * laplacian(12).toarray()
    C = np.diag([4.7e-3, *[1e-6] * 10, small])
    C[4:6, 4:6] = 1e-6 * np.array([[1, -1], [-1, 1]])
    G[-1, -1] -= 1e-2
    result = solve(SplitProblem([(G, 1), (C, z)]), region=HalfPlane())
    assert_same(result.eigenvalues, [-G[-1, -1] / small], rtol=1e-6)
    assert result.complete


def test_a_rank_that_is_in_doubt_is_said_to_be():
    C = np.array([[1, 1], [1, 1 + 2e-13]])
    with pytest.warns(ConvergenceWarning, match="in doubt"):
        assert not solve(SplitProblem([(np.diag([1.0, 2]), 1), (C, z)]), region=HalfPlane()).complete


@pytest.mark.core
def test_a_control_law_in_a_row_of_its_own():
    terms = [(np.array([[-1.0, 1], [0, 1]]), 1), (np.diag([1.0, 0]), -z), (np.array([[0, 0], [3.0, 0]]), exp(-z))]
    result = solve(SplitProblem(terms), 2, which="largest_real")
    assert_same(result.eigenvalues, lambertw(-3 * np.e, [0, -1]) - 1, rtol=1e-8)


@pytest.mark.parametrize("speed", [1e3, 1e6, 1e9])
def test_an_empty_part_of_a_large_box_costs_little(speed):
    """A slow delayed loop beside a fast oscillator, and a fast unstable mode."""
    A = sp.block_diag([[[0.0]], speed * np.array([[-0.1, 1], [-1, -0.1]]), [[2 * speed]]])
    problem = SplitProblem([(A, 1), (sp.eye_array(4), -z), (sp.diags_array([-2.0, 0, 0, 0]), exp(-z))])
    result = solve(problem, region=HalfPlane())
    assert_same(result.eigenvalues, [*lambertw(-2, [0, -1]), 2 * speed], rtol=1e-8)
    assert result.complete and result.stats.cells < 5 and count_eigenvalues(problem, HalfPlane()) == 3


def pid(proportional, derivative, lag=0.0):
    def loop(w, exp=np.exp):
        return 1 + (proportional + 0.4 / w + derivative * w / (lag * w + 1)) * 2 / (5 * w + 1) * exp(-2 * w)

    return SplitProblem([(ONE, loop(z, exp))]), roots_of(loop)


@pytest.mark.parametrize("gains", [(2, 1.2, 0.05), (2, 1.2), (4, 1.2)])
def test_pid_loops_with_dead_time(gains):
    problem, exact = pid(*gains)
    result = solve(problem, region=HalfPlane(-0.02))
    assert_same(result.eigenvalues, exact[exact.real > -0.02], atol=1e-7)
    rightmost = solve(problem, 2, which="largest_real")
    np.testing.assert_allclose(rightmost.eigenvalues.real, np.sort(exact.real)[:-3:-1], atol=1e-7)
    assert result.complete and rightmost.stats.cells < 12


def test_chains_close_to_the_left_of_the_edge():
    problem, exact = pid(1, 2.3)
    assert solve(problem, region=HalfPlane()).complete and exact.real.max() < 0
    with pytest.warns(ConvergenceWarning, match="infinitely many.*-0.04169"):
        solve(problem, 2, which="largest_real")


def test_chains_to_the_right_of_the_edge_are_infinitely_many():
    problem, exact = pid(2, 3)
    with pytest.warns(ConvergenceWarning, match="infinitely many"):
        result = solve(problem, region=HalfPlane())
    assert result.complete is False and len(result) >= 8
    assert (np.abs(result.eigenvalues[:, None] - exact).min(axis=1)[np.abs(result.eigenvalues) < 25] < 1e-7).all()


@pytest.mark.parametrize("seed", range(6))
def test_neutral_systems_with_two_delays(seed):
    random = np.random.default_rng(seed)
    A, B, H, G = random.normal(size=(4, 2, 2))
    H, G = 0.35 * H / np.linalg.norm(H, 2), 0.3 * G / np.linalg.norm(G, 2)
    terms = [(A, 1), (np.eye(2), -z), (B, exp(-0.7 * z)), (H, -z * exp(-z)), (G, -z * exp(-0.6 * z))]

    def determinant(w):
        w = w[:, None, None]
        return np.linalg.det(A + B * np.exp(-0.7 * w) - w * (np.eye(2) + H * np.exp(-w) + G * np.exp(-0.6 * w)))

    exact = roots_of(determinant)
    result = solve(SplitProblem(terms), region=HalfPlane(-0.15))
    assert_same(result.eigenvalues, exact[exact.real > -0.15], atol=1e-7)
    assert result.complete


DIRECTIONS = [
    (1, "largest_real", HalfPlane(0.1)),
    (1j, "largest_imag", Rectangle(-INF, INF, 0.1, INF)),
    (-1, "smallest_real", Rectangle(-INF, -0.1, -INF, INF)),
    (-1j, "smallest_imag", Rectangle(-INF, INF, -INF, -0.1)),
]


@pytest.mark.core
@pytest.mark.parametrize("turn, which, region", DIRECTIONS)
def test_half_planes_in_four_directions(turn, which, region):
    A, identity, _, modes = rod(40)
    w = z / turn
    problem = SplitProblem([(A, 1), (identity, -w - 6 * exp(-w))])
    exact = lambert_roots(modes[:9], -6, 1)
    result = solve(problem, region=region)
    assert_same(result.eigenvalues, turn * exact[exact.real > 0.1], rtol=1e-7)
    assert result.complete
    assert_same(solve(problem, 2, which=which).eigenvalues, turn * exact[np.argsort(-exact.real)[:2]], rtol=1e-7)


def test_a_branch_that_leaves_is_not_joined_to_one_that_enters():
    A, identity, h, _ = rod(60)
    A = A + sp.diags_array([1 / h, -1 / h], offsets=[-1, 1], shape=A.shape)
    shifts = np.linspace(0, 14, 29)
    path = sweep(lambda p: SplitProblem([(A + p * identity, 1), (identity, -z)]), shifts, nev=2, target=0.0)
    modes = (path.branches - shifts[:, None]).real
    assert modes.shape[1] == 4 and (np.nanmax(modes, axis=0) - np.nanmin(modes, axis=0) < 1e-6).all()


def delay_margin(decay, gain):
    """Of u′ = −decay · u − gain · u(t − τ)."""
    omega = np.sqrt(gain**2 - decay**2)
    return (np.pi - np.arctan(omega / decay)) / omega


@pytest.mark.parametrize("n", [pytest.param(50, marks=pytest.mark.core), pytest.param(20_000, marks=pytest.mark.large)])
def test_the_delay_margin_of_the_heat_equation(n):
    A, identity, _, modes = rod(n)
    made = []

    def heat(tau):
        made.append(tau)
        return SplitProblem([(A, 1), (identity, -z - 3 * exp(-tau * z))])

    crossing = critical_parameter(heat, (0.1, 2))
    error = abs(crossing.parameter - delay_margin(-modes[0], 3))
    assert error <= min(1e-6, 100 * crossing.error) and len(made) <= 12
    assert crossing.result.complete and abs(crossing.result.eigenvalues[0].real) < 1e-5


@pytest.mark.parametrize("bracket", [(0, 3), (3, 0)])
@pytest.mark.parametrize("turn, which, region", DIRECTIONS[:2])
def test_the_mode_that_crosses_is_the_rightmost_at_neither_end(bracket, turn, which, region):
    def modes(p):
        return SplitProblem(
            [(turn * np.diag([-0.01 + 0 * p, np.tanh(p - 1) + 5j, 4 * (p - 2) + 9j, -3]), 1), (np.eye(4), -z)]
        )

    assert critical_parameter(modes, bracket, region=region).parameter == pytest.approx(1 + np.arctanh(0.1), rel=1e-7)


def test_flutter_by_the_coalescence_of_two_modes():
    def wing(load):
        return SplitProblem([(np.array([[1, load], [-load, 3]]), 1), (np.eye(2), z * z + 0.1 * z)])

    assert critical_parameter(wing, (0, 2)).parameter == pytest.approx(np.sqrt(1 + 0.02), rel=1e-7)


def test_a_mode_that_stays_on_the_edge_is_no_crossing():
    crossing = critical_parameter(lambda p: SplitProblem([(np.diag([0, p**3 - 2, -1]), 1), (np.eye(3), -z)]), (0, 2))
    assert crossing.parameter == pytest.approx(2 ** (1 / 3), rel=1e-7)


@pytest.mark.parametrize(
    "bracket, arguments, message",
    [
        ((0.1, 1), {}, "both ends.*are stable"),
        ((2, 3), {}, "both ends.*are unstable"),
        ((1, 1), {}, "must differ"),
        (1, {}, "two parameters"),
        ((1, 2), {"region": Disk(0, 1)}, "half-plane"),
        ((1, 2), {"which": "nearest"}, "no argument 'which'"),
        ((1, 2), {"toll": 1}, "no argument 'toll'"),
    ],
)
def test_a_bad_question_about_a_critical_parameter(bracket, arguments, message):
    with pytest.raises(GpunepError, match=message):
        critical_parameter(lambda tau: SplitProblem([(ONE, z + exp(-tau * z))]), bracket, **arguments)


@pytest.mark.parametrize("seed", range(4))
def test_neutral_systems_agree_with_tdcpy(seed):
    """x′(t) + H x′(t − 1) = A₀ x(t) + A₁ x(t − 1), with chains of roots at Re λ ≤ ln 0.4."""
    tdcpy = pytest.importorskip("tdcpy")
    n = 2 + seed
    A0, A1, H = np.random.default_rng(seed).normal(size=(3, n, n))
    H *= 0.4 / np.linalg.norm(H, 2)
    system = tdcpy.NDDE(A=np.stack([A0, A1], axis=2), hA=np.array([0.0, 1.0]), H=H[..., None], hH=np.array([1.0]))
    expected = tdcpy.roots(system, r=-0.5, max_size_evp=1500)[0]
    problem = SplitProblem([(np.eye(n), z), (H, z * exp(-z)), (A0, -1), (A1, -exp(-z))])
    result = solve(problem, region=HalfPlane(-0.5))
    assert result.complete and len(expected)
    assert_same(result.eigenvalues, expected, rtol=1e-6)


@pytest.mark.parametrize("unit", [2.0**-50, 2.0**50])
def test_the_norms_of_a_bound_neither_overflow_nor_underflow(unit):
    """Over the common denominator, they reach the seventh power of the unit."""
    w = z / unit
    terms = [(np.diag([1.0, 0]), w + 2 * exp(-w)), (np.diag([0, 1.0]), w + 1 + 1 / (w + 3) ** 6), (np.eye(2, k=1), 1)]
    terms.append((np.eye(2, k=1), w))
    result = solve(SplitProblem(terms), region=HalfPlane())
    assert_same(result.eigenvalues / unit, lambertw(-2, [0, -1]), rtol=1e-8)
    assert result.complete
