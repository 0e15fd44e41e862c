"""Generated problems that each show one way to go wrong."""

import itertools

import pytest

from tests.generated import families
from tests.generated.__main__ import verdict
from tests.generated.compose import generated
from tests.generated.judge import fault, solved
from tests.generated.noise import noisy


@pytest.fixture(autouse=True)
def _no_time_limit(monkeypatch):
    """A verdict here must not depend on the machine's speed."""
    monkeypatch.setattr("tests.generated.__main__.PATIENCE", 300)


ONCE_WRONG = {
    "one copy of a double eigenvalue beside a cut is counted, and the other is not": (58, families.cuts),
    "a callback has a pole that no sample feels": (7311, generated),
    "such a pole puts real roots off the interval": (10897, generated),
    "a value that is not wanted stands for better ones": (7569, generated),
    "three of four close eigenvalues are refined to another three": (5619, generated),
    "a cluster that has nearly converged is taken for copies of the last": (16708, generated),
    "two keys differ by twenty roundings": pytest.param(9357, generated, marks=pytest.mark.exhaustive),
    "a tiny cell does not see the neighbour that makes its eigenvalue sensitive": (21428, generated),
    "a vast wedge takes the modes of the undelayed part for one cluster": (34490, generated),
    "the only sign of a small scale lies just off the interval": (35266, generated),
    "a double pole just outside a strip rules the eigenvalues within it": (37289, generated),
    "a copy that fills the last place is dropped as a surplus of it": (47230, generated),
    "a wide cluster is balanced at a thousand times its width": (56885, generated),
    "the second look at a cluster is joined to the window of a pole": (23929, generated),
    "noise spreads a triple eigenvalue so far that its copies are counted one by one": (88, noisy),
    "the two halves of a nearly double root have changed places": (81640, generated),
    "the residuals of the two halves of a double root cancel in their sum": (81844, generated),
    "the noise of a solve moves two real roots off the interval": (73436, generated),
    "a sharp value in the wide disc of the last is taken for its copy": (100773, generated),
    "noise makes the Ritz residual of half a double root vanish": (104489, generated),
    "two Ritz values stand for three close eigenvalues in the last place": (216302, generated),
    "one sweep mixes the vectors of two close eigenvalues": (216402, generated),
    "the last value is refined to a worse neighbour, and the next search skips its hole": (228050, generated),
    "the only signs of a small scale lie just beyond the blur": (111253, generated),
    "inverse iteration goes to and fro midway between two eigenvalues": (124819, generated),
    "a part of a fourfold eigenvalue has no invariant subspace": (122436, generated),
    "three copies of a fourfold eigenvalue have no vector that passes": (146416, generated),
    "two Ritz values stand for four eigenvalues that are a few times `tol` apart": (152288, generated),
    "four keys differ by a few roundings each": (243367, generated),
    "a closer look is narrower than rounding moves a Jordan block": (80, families.clusters),
    "the real QZ algorithm stalls": (116, families.clusters),
    "one copy is refined to a worse neighbour, and the count stays the same": (1322, families.clusters),
    "a further copy has converged before its condition number has grown": (2264, families.clusters),
}


@pytest.mark.parametrize(("seed", "family"), ONCE_WRONG.values(), ids=ONCE_WRONG)
def test_what_was_wrong_is_right(seed, family):
    _, kind, text, _ = verdict(seed, family)
    assert kind == "right", text


ONCE_ENDLESS = {
    "a tight cluster appears as a ring of values that cannot be locked": 102142,
    "an infinite eigenvalue has the Ritz value zero": 102487,
    "the rest of a cell defers the cluster again that a closer look has settled": 107736,
    "T is exactly singular all over the error of a nearly defective eigenvalue": 121699,
    "values within the resolution of a fitted double pole are refined": 120546,
    "a poor estimate lets the discs only double across a gap of 1e11": 120171,
}


@pytest.mark.parametrize("seed", ONCE_ENDLESS.values(), ids=ONCE_ENDLESS)
def test_what_was_endless_takes_few_solves(seed):
    _, kind, text, solves = verdict(seed)
    assert kind == "right" and solves < 2000, text


# These have a pole round which rounding decides whether the disc that is listed warns.
ONCE_WRONG_BESIDE_A_POLE = {
    "noise hides a pole just beyond the closer look": (72, noisy),
    "a Newton step trusts a left vector that is mostly noise": (54289, generated),
    "the fit of a double pole moves the best eigenvalue out of the list": (196854, generated),
    "one fast Newton step is followed by slow ones, towards a Jordan block": (71869, generated),
}


@pytest.mark.parametrize(("seed", "family"), ONCE_WRONG_BESIDE_A_POLE.values(), ids=ONCE_WRONG_BESIDE_A_POLE)
def test_what_was_wrong_lacks_nothing(seed, family):
    _, kind, text, _ = verdict(seed, family)
    assert kind in ("right", "right, with a warning"), text


@pytest.mark.parametrize("seed", [1442, 5598, 9234])
def test_eigenvalues_that_a_pole_swamps_are_found_or_in_a_place_that_warns(seed):
    _, kind, text, _ = verdict(seed)
    assert kind in ("gave up", "right, with a warning") and "may have been missed" in text


@pytest.mark.parametrize(("seed", "patience"), [(20110, 0), (20923, 8)])
def test_factors_that_are_unstable_in_one_place_leave_it_unsearched(seed, patience):
    asked = itertools.count()
    case = generated(seed)
    result = solved(case, stop=lambda progress: next(asked) >= patience)
    assert result.unsearched and not fault(case, result)


@pytest.mark.parametrize(
    ("seed", "family"),
    [(339, noisy), (46102, generated), (143809, generated), (157693, generated), (2865, families.clusters)],
)
def test_an_eigenvalue_that_noise_or_overflow_hides_is_found_or_unsearched(seed, family):
    _, kind, text, _ = verdict(seed, family)
    assert kind in ("right", "gave up"), text


@pytest.mark.parametrize("seed", [97549, 106210])
def test_roots_of_rounding_that_take_the_places_leave_all_unsearched(seed):
    case = generated(seed)
    assert not fault(case, solved(case))


def test_a_left_vector_that_is_poor_though_clearly_its_own_loses_no_eigenvalue():
    """The scales round its double pole span more than is supported, so some processors leave a place unsearched."""
    case = generated(170953)
    assert not fault(case, solved(case))


@pytest.mark.exhaustive
def test_a_value_from_an_iteration_that_rounding_has_spoilt_is_counted():
    case = generated(96647)
    assert not fault(case, solved(case, stop=lambda progress: progress.linear_solves > 400))
