"""A sample of the generated problems. `python -m tests.generated 0 8000` tries more."""

import pytest

from tests.generated.compose import generated, stability
from tests.generated.judge import fault, gave_up, solved
from tests.generated.planted import KINDS, is_missed

BATCH = 25


BATCHES = [(generated, first) for first in range(0, 100, BATCH)] + [(stability, 0)]
FURTHER = [(generated, first) for first in range(100, 250, BATCH)] + [(stability, BATCH)]
BATCHES += [pytest.param(*batch, marks=pytest.mark.exhaustive) for batch in FURTHER]


@pytest.mark.parametrize(("family", "first"), BATCHES)
def test_none_is_wrong_and_few_give_up(family, first):
    failures = 0
    for seed in range(first, first + BATCH):
        case = family(seed)
        result = solved(case)
        assert result is None or not fault(case, result), f"seed {seed}: {case.name}"
        failures += gave_up(case, result)
    assert failures <= 3


HARD = {
    "the vector of a Jordan block from its subspaces misses the tolerance": 74608,
    "a sample on a pole of a callable makes it look like a branch point": 77938,
    "a root hides behind a double root and a double pole, in a cell 1e12 times their size": 396,
    "only the plain formula of Woodbury is stable beside a pole, after the pinned one was needed": 1218,
    "a double root and a pole are hidden at the scale of the cell, beside a root that is not wanted": 3844,
    "the poles of a callback lie too close together for one fit to tell": 4195,
    "the numerical range beside a pole is 1e15 times the spectrum": 4405,
    "eleven roots and a pole look like one ninefold root at the scale of the cell": 2459,
    "a shift beside a double root makes the Krylov space end after two steps": 3048,
    "a root of one block lies where the pole of another swamps T": 3925,
    "a pole is fitted far from its place, and the true one hides two roots in a hole": 569,
    "rounding spreads thirty eigenvalues over a ring of a fiftieth of the cell": pytest.param(
        3991, marks=pytest.mark.exhaustive
    ),
    "six roots and two poles look like four roots that can hardly be told apart": 360,
    "rounding splits two Jordan blocks alike, and off the interval": 4961,
    "the copies of a double root lie just beyond their errors, and off the interval": 4987,
    "Newton's method creeps towards a double root from both sides": 3281,
    "the rows that stand for a complex callback are all real": 9498,
}


@pytest.mark.parametrize("seed", HARD.values(), ids=HARD)
def test_hard_compositions_are_solved(seed):
    case = generated(seed)
    result = solved(case)
    assert not fault(case, result) and not gave_up(case, result)


def test_a_box_in_which_the_delayed_term_is_subnormal():
    case = stability(177)
    result = solved(case)
    assert not fault(case, result) and not gave_up(case, result)


@pytest.mark.parametrize("kind", KINDS)
def test_a_planted_eigenvalue_is_missed_no_more_often_than_is_claimed(kind):
    assert sum(is_missed(kind, 1, seed) for seed in range(100)) <= 10
