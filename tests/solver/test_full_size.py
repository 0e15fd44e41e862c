"""The problems of Campos and Roman's table, at their sizes and settings."""

import numpy as np
import pytest

from gpunep import NLEIGS, gallery, solve
from tests import reference
from tests.reference import assert_same, nearest

pytestmark = pytest.mark.large
DEFAULT = [pytest.param({}, id="default", marks=pytest.mark.headline)]
VARIANTS = [
    *(pytest.param({"method": name}, id=name) for name in ("slp", "rii", "narnoldi")),
    pytest.param({"method": NLEIGS(full_basis=True)}, id="full-basis", marks=pytest.mark.exhaustive),
    pytest.param({"two_sided": True}, id="two-sided"),
]
INTERPOL = [pytest.param({"method": "interpol"}, id="interpol", marks=pytest.mark.exhaustive)]


@pytest.mark.parametrize("options", DEFAULT + VARIANTS + INTERPOL)
def test_delay(options):
    result = solve(gallery.delay(100_000), **gallery.settings("delay"), **options)
    np.testing.assert_allclose(result.eigenvalues, nearest(reference.DELAY, 1, 5), rtol=0, atol=1e-5)


@pytest.mark.parametrize("options", DEFAULT + VARIANTS + INTERPOL)
def test_loaded_string(options):
    result = solve(gallery.loaded_string(200_000), **gallery.settings("loaded_string"), **options)
    np.testing.assert_allclose(result.eigenvalues, reference.STRING, rtol=0, atol=1e-4)


@pytest.mark.parametrize("options", [*DEFAULT, pytest.param({"nev": 24}, id="24"), *VARIANTS])
def test_gun(nlevp, options):
    settings = gallery.settings("gun") | options
    exact = reference.nlevp_case(nlevp, "gun")[2]
    result = solve(gallery.gun(nlevp / "gun.mat"), **settings)
    assert_same(result.eigenvalues, nearest(exact, settings["target"], settings["nev"]), atol=2e-3)


@pytest.mark.headline
def test_dimer():
    problem = gallery.dimer(170_000)
    result = solve(problem, **gallery.settings("dimer"))
    assert abs(problem.n - 170_000) < 500 and len(result) == 20 and result.backward_errors.max() <= 1e-8
    assert gallery.settings("dimer")["region"].contains(result.eigenvalues).all()
