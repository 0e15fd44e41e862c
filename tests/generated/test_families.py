"""A few seeds of each further family. `python -m tests.generated 0 300 cuts` tries more."""

import pytest

from tests.generated import families
from tests.generated.__main__ import verdict
from tests.generated.noise import noisy


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["large", "cuts", "complex_gains", "notches", "critical"])
def test_it_is_right(name, seed):
    _, kind, text, _ = verdict(seed, getattr(families, name))
    assert kind == "right", text


def test_a_list_that_ends_in_a_cluster_is_never_wrong_and_mostly_whole():
    kinds = [verdict(seed, families.clusters)[1] for seed in range(30)]
    assert not {"wrong", "raised"} & set(kinds) and kinds.count("right") >= 27


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 25, 66])
def test_a_callback_with_noise_is_not_wrong(seed):
    _, kind, text, _ = verdict(seed, noisy)
    assert kind == "right", text
