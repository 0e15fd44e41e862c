import numpy as np
import pytest

from gpunep import Disk, Ellipse, GpunepError, HalfPlane, Interval, Polygon, Rectangle, Ring
from gpunep.regions.cell import Cell
from gpunep.regions.window import Window

L_SHAPE = [0, 2, 2 + 1j, 1 + 1j, 1 + 2j, 2j]
CASES = [
    (Rectangle(0, 2, -1, 1), [1, 2 + 1j], [2.001, -1j - 1e-9], 4),
    (Disk(1j, 2), [0, 3j, 1j + 2 * np.exp(0.3j)], [3.0001j], 4 * np.pi),
    (Ellipse(0, 3, 1), [2.9, 1j], [2.9j, 2.5 + 0.7j], 3 * np.pi),
    (Polygon(L_SHAPE), [0.5 + 1.5j, 1 + 1j], [1.5 + 1.5j], 3),
    (Polygon([(v.real, v.imag) for v in L_SHAPE[::-1] + [2j]]), [1.5 + 0.5j], [1.5 + 1.5j], 3),
    (Ring(0, 1, 2), [1, -1.5j], [0, 2.1], 3 * np.pi),
    (Ring(0, 1, 2, angles=(3 * np.pi / 2, np.pi / 2)), [1.5, 1.5j], [-1.5], 1.5 * np.pi),
    (Ring(0, 0, 2, angles=(0, 1)), [0, 1 + 1j], [1j], 2),
]


def area(cell):
    t, w = np.polynomial.legendre.leggauss(30)
    return sum(w @ (curve.point((t + 1) / 2).conj() * curve.tangent((t + 1) / 2)).imag / 4 for curve in cell.curves)


@pytest.mark.parametrize("region, inside, outside, size", CASES)
def test_membership_and_orientation(region, inside, outside, size):
    assert region.contains(np.array(inside)).all() and not region.contains(np.array([*outside, np.nan])).any()
    assert region.contains(inside[0]) is True and region.contains(np.zeros((2, 3))).shape == (2, 3)
    assert area(Cell(region)) == pytest.approx(size)


def test_an_interval_is_real():
    assert Interval(1, 2).contains([1, 1.5, 2, 1.5 + 1e-9j, 2.1]).tolist() == [True, True, True, False, False]


@pytest.mark.parametrize("region", [case[0] for case in CASES])
def test_cells_cover_their_region_and_have_closed_boundaries(region):
    cells = [Cell(region)]
    for _ in range(4):
        cells = [half for cell in cells for half in cell.halves()]
    random = np.random.default_rng(0)
    points = random.uniform(-3, 3, 3000) + 1j * random.uniform(-3, 3, 3000)
    np.testing.assert_array_equal(np.any([cell.contains(points) for cell in cells], axis=0), region.contains(points))
    for cell in cells:
        assert abs(sum(curve.point(1.0) - curve.point(0.0) for curve in cell.curves)) < 1e-11 < area(cell)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Interval(2, 2), "degenerate.*a < b"),
        (lambda: Interval(0, np.nan), "finite"),
        (lambda: Interval(np.inf, np.inf), "a < b"),
        (lambda: HalfPlane(np.inf), "re_min < inf"),
        (lambda: Disk(0, np.inf), "finite"),
        (lambda: Interval(0, 1j), "must be real"),
        (lambda: Rectangle(0, 1, 0, 0), "use an Interval"),
        (lambda: Disk(0, -1), "positive radius"),
        (lambda: Disk("0", 1), "center must be a number"),
        (lambda: Ellipse(0, 1, 0), "positive radii"),
        (lambda: Ring(0, 2, 1), "inner < outer"),
        (lambda: Ring(0, 1, 2, (0, 90)), "radians"),
        (lambda: Polygon([0, 1, 0]), "three distinct"),
        (lambda: Polygon([0, 1, 2]), "not on one line"),
        (lambda: Polygon([0, 1 + 1j, 1, 1j]), "crosses itself: edges 0 and 2"),
        (lambda: Polygon([0, 2, 1, 1 + 1j, 1j]), "crosses itself"),
    ],
)
def test_bad_regions(make, message):
    with pytest.raises(GpunepError, match=message):
        make()


def test_unbounded_regions_contain_what_they_should():
    points = np.array([0, 1e300, -1e-3, 5 + 1e9j, 5 - 1j, np.inf])
    assert HalfPlane().contains(points).tolist() == [True, True, False, True, True, False]
    assert Interval(0, np.inf).contains(points).tolist() == [True, True, False, False, False, False]
    assert Rectangle(-np.inf, 6, 0, np.inf).contains(points).tolist() == [True, False, True, True, False, False]
    assert (HalfPlane(-2).center, Interval(-np.inf, 3).center, Rectangle(-np.inf, np.inf, 1, 3).center) == (-2, 3, 2j)


def test_a_window_far_smaller_than_rounding_still_has_sides():
    point = np.array([1e20 + 3e20j])
    assert Window.around(point, 1e-3).contains(point).all()
