"""Promise 8: the answer does not depend on how the problem is written. GPUNEP_TEST_SEEDS sets how many are tried."""

import os

import pytest

from gpunep import solve
from tests.disguises import assert_nothing_missing, assert_nothing_wrong, disguised

SEEDS = range(3 * int(os.environ.get("GPUNEP_TEST_SEEDS", "8")))
# Each of these once showed a fault: a fit that was blind between its samples, a pole under a penalty row, a twin.
HARD = [47, 50, 118]


def solved(seed, **options):
    case = disguised(seed)
    result = solve(case.problem, progress=False, **case.settings, **options)
    assert_nothing_wrong(case, result)
    return case, result


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.large] * (seed >= 6)) for seed in sorted({*SEEDS, *HARD})]
)
def test_the_whole_list_in_any_disguise(seed):
    case, result = solved(seed)
    assert_nothing_missing(case, result)
    assert result.converged and result.complete is (None if case.settings["nev"] else True), result.reason


@pytest.mark.filterwarnings("ignore::gpunep.ConvergenceWarning")
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.large] * (seed >= 1004)) for seed in (1000 + s for s in SEEDS[::2])]
)
def test_a_result_that_gave_up_holds_nothing_wrong(seed):
    case, result = solved(seed, stop=lambda progress: progress.linear_solves > 8 + seed % 50)
    if result.converged:
        assert_nothing_missing(case, result)
    else:
        assert not result.complete
