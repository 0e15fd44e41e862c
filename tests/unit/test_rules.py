"""The parts of the two rules, each against a closed form."""

import numpy as np
import pytest
import scipy.special

from gpunep import Disk, Interval, Rectangle, SplitProblem, besselj, cos, exp, sin, z
from gpunep.accuracy.count import CIRCLE, count_in_disc
from gpunep.accuracy.merge import merged, swallowed
from gpunep.approximation.noise import noise_in
from gpunep.completeness.covering import uncovered
from gpunep.completeness.wanted import WantedSet
from gpunep.core.pairs import Pair
from gpunep.core.request import Request
from gpunep.functions.removable import continued
from gpunep.krylov.filter import Rational
from gpunep.krylov.schur import KrylovSchur
from gpunep.problems import matrix_function
from gpunep.problems.samples import sample
from gpunep.regions.cell import Cell


class DenseBasis:
    """Arnoldi on a matrix."""

    dtype = np.dtype(complex)

    def __init__(self, S):
        self.S = S
        self.V = np.zeros((len(S), 0), complex)

    def _append(self, w):
        h = 0
        for _ in range(2):
            step = self.V.conj().T @ w
            w, h = w - self.V @ step, h + step
        self.V = np.c_[self.V, w / np.linalg.norm(w)]
        return h, np.linalg.norm(w)

    def inject(self, vector, random_part):
        return self._append(vector)[1] > 0

    def extend(self):
        return self._append(self.S @ self.V[:, -1])

    def rotate(self, Q, compress):
        self.V = self.V @ Q


@pytest.mark.parametrize("step", [0, 0.1 + 0.05j])
def test_the_filter_is_the_factor_on_an_overlooked_eigenvector(step):
    """Across restarts, locking and a change of shift."""
    random = np.random.default_rng(0)
    values = np.r_[0.05, 0.07j, 3 + 2 * random.random(58) * np.exp(2j * np.pi * random.random(58))]
    X = np.eye(60) + 0.05 * random.standard_normal((60, 60))
    inverse = np.linalg.inv(X)
    basis = DenseBasis(X / values @ inverse)
    krylov = KrylovSchur(basis)
    krylov.start(random.standard_normal(60) + 0j)
    before = np.abs(inverse @ basis.V[:, 0])
    for _ in range(3):
        while krylov.size < 10:
            krylov.expand()
        ritz = krylov.ritz()
        keep = np.abs(ritz.values) >= np.sort(np.abs(ritz.values))[-5]
        krylov.shrink(ritz, keep, ritz.residuals < 1e-14, 1e-13)
    krylov.change_shift(step)
    basis.S = X / (values - step) @ inverse
    krylov.expand()
    digits = krylov.filter.function(krylov.ritz().values, krylov.shift).on_discs(values, np.zeros(60))[0]
    assert krylov.locked == 2
    np.testing.assert_allclose((before * 10**digits)[2:], np.abs(inverse @ basis.V[:, -1])[2:], rtol=1e-5, atol=1e-12)


def random_filter(random, count=12):
    roots, poles = (random.standard_normal(count) + 1j * random.standard_normal(count) for _ in range(2))
    return Rational(digits=0.0, roots=3 * roots, poles=poles, holes=np.zeros(count))


@pytest.mark.parametrize("seed", range(10))
def test_the_lower_bound_holds_all_over_a_disc(seed):
    random = np.random.default_rng(seed)
    function = random_filter(random)
    centers, radii = 5 * random.standard_normal(50) + 1j * random.standard_normal(50), 10 ** random.uniform(-3, 1, 50)
    points = centers[:, None] + radii[:, None] * random.random(200) * np.exp(2j * np.pi * random.random(200))
    inside = function.on_discs(points.ravel(), np.zeros(points.size))[0].reshape(points.shape)
    assert (function.on_discs(centers, radii)[1] <= inside.min(axis=1) + 1e-12).all()


def wanted_set(region, which="nearest", **more):
    request = Request(nev=1, target=0j, region=region, linear_solver=None, which=which)
    return WantedSet(request=request, cell=Cell(region), **more)


@pytest.mark.parametrize("gap", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize(
    "wanted, edge, outward",
    [
        (wanted_set(Rectangle(-1, 1, -1e3, 1e3)), 1 + 0.123j, 1),
        (wanted_set(Rectangle(-1, 1, -1e3, 1e3), "largest_real", bound=-0.5), 0.5 + 7j, -1),
        (wanted_set(Disk(0, 5), bound=2.0), 2j, 1j),
        (wanted_set(Disk(0, 5), lambda w: abs(abs(w) - 1), bound=1e-3), 1.001, 1),
        (wanted_set(Interval(-2, 2)), 0.321, 1j),
    ],
)
def test_a_dip_is_found_however_narrow(wanted, edge, outward, gap):
    """One root lies just outside the set, with its pole far away, so the filter is least at the nearest point."""
    root = edge + gap * outward
    function = Rational(digits=5.0, roots=np.array([root + 0j]), poles=np.array([1e5 + 0j]), holes=np.zeros(1))
    least = np.log10(gap)
    lacking, points = uncovered(function, wanted, wanted.tiles(), least + 1)
    assert 0.6 < lacking < 1.2 and np.abs(points - root).max() < 20 * gap
    assert uncovered(function, wanted, wanted.tiles(), least - 0.3)[0] == 0


def counted(function, guesses, radius=1.0, noise=0.0):
    random = np.random.default_rng(0)
    samples = np.array([np.atleast_2d(function(radius * w)) for w in CIRCLE], complex)
    return count_in_disc(samples + noise * random.standard_normal(samples.shape), np.array(guesses), 0.0, False)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
@pytest.mark.parametrize("noise", [1e-14, 1e-9])
def test_a_count_finds_the_multiplicity_and_the_radius_that_noise_leaves(order, noise):
    count = counted(lambda w: (w - 0.1) ** order * np.exp(w / 5), [0.1], noise=noise)
    assert count.clear and len(count.roots) == order and count.roots[0].defective == (order > 1)
    assert abs(count.roots[0].value - 0.1) < count.roots[0].error < 30 * noise ** (1 / order)


def test_a_count_tells_semisimple_from_defective_and_a_pole_from_noise():
    assert [root.defective for root in counted(lambda w: w * np.eye(2), [0, 0]).roots] == [False] * 2
    assert [root.defective for root in counted(lambda w: [[w, 1], [0, w]], [0, 0]).roots] == [True] * 2
    assert len(counted(lambda w: w - 0.2, [0.2, 0.21]).roots) == 1
    assert counted(lambda w: w + 1e-4 / (w - 0.1), [0]).holds_pole
    assert not counted(lambda w: w, [0], radius=1e-12, noise=1e-12).clear
    assert counted(lambda w: w - 3, [0]).beyond == pytest.approx(3)


def test_two_lists_are_joined_by_errors_and_by_vectors():
    space = matrix_function(SplitProblem([(np.eye(2), z)])).space

    def pair(value, error, axis=0, **more):
        return Pair(value=value, vector=np.eye(2)[axis], error=error, **more)

    def values(old, new):
        return sorted(found.value for found in merged(space, old, new))

    old, new = [pair(1e-9, 1e-20), pair(5.0, 1e-3)], [pair(2e-9, 1e-20), pair(5.001, 1e-9), pair(5.001, 1e-9, 1)]
    assert values(old, new) == [1e-9, 2e-9, 5.001, 5.001]
    assert values([pair(1, 1e-9)], [pair(1 + 5e-8, 1e-12)]) == [1 + 5e-8]
    assert len(values([pair(1, 1e-9)], [pair(1 + 5e-8, 1e-12, 1)])) == 2
    assert len(values([pair(1, 1e-9, counted=True)], [pair(1 + 5e-8, 1e-12, counted=True)])) == 2
    good, sharp = pair(1, 1e-6, passes=True), pair(1, 1e-8)
    assert merged(space, [good], [sharp])[0] is good and merged(space, [sharp], [good])[0] is good


def test_a_sharp_pair_that_a_blurred_neighbour_swallows_is_noticed():
    space = matrix_function(SplitProblem([(np.eye(2), z)])).space
    double = [Pair(value=1.0, vector=np.eye(2)[0], error=1e-5, passes=True, defective=True)] * 2
    copy, other = (Pair(value=1 + 3e-5, vector=x, error=1e-15, passes=True) for x in np.eye(2))
    assert len(merged(space, double, [other])) == 2
    assert [pair is other for pair in swallowed(space, [copy, other], double)] == [True]
    assert not swallowed(space, [other], [*double, other])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    "make, place, order, exact",
    [
        (lambda w: (1 - exp(-w)) / w, 0, 0, lambda w: -np.expm1(-w) / w),
        (lambda w: 1 / w - exp(-w) / w, 0, 0, lambda w: -np.expm1(-w) / w),
        (lambda w: (1 - cos(w)) / w**2, 0, 0, lambda w: 2 * (np.sin(w / 2) / w) ** 2),
        (lambda w: besselj(1, w) / w, 0, 0, lambda w: scipy.special.j1(w) / w),
        (lambda w: sin(w) / (w - np.pi), np.pi, 0, lambda w: -np.sinc((w - np.pi) / np.pi)),
        (lambda w: sin(w) / w**2, 0, 1, None),
        (lambda w: exp(w) + 1e-12 / w, 0, 1, None),
        (lambda w: (1 + 1e-10 - exp(-w)) / w, 0, 1, None),
    ],
)
def test_only_true_poles_remain(make, place, order, exact, unit):
    function = continued(make(z / unit))
    assert len(function._singularities().poles) == order
    if exact is not None:
        points = place + 10.0 ** np.arange(-14, 1)
        np.testing.assert_allclose(function(unit * points), exact(points), rtol=1e-12)


@pytest.mark.parametrize("size", [1e3, 1e6, 1e9])
def test_the_noise_of_a_function_is_measured(size):
    T = matrix_function(SplitProblem([(np.eye(1), lambda w: (size + np.sin(w)) - size), (np.eye(1), exp(z))]))
    noisy, clean = noise_in(sample(T, np.zeros(1)), Cell(Disk(0, 1)), costly=False)
    assert 1e-17 * size < noisy < 3e-16 * size and clean < 1e-15
