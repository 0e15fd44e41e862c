"""Fifteen problems of the NLEVP collection, with only a region and a tolerance."""

import numpy as np
import pytest

import gpunep
from tests import reference

SMALL = [
    "bent_beam",
    "buckling_plate",
    "loaded_string",
    "nep2",
    "nep3",
    "sandwich_beam",
    "railtrack_rep",
    "butterfly",
]
SLOW = [
    "canyon_particle",
    "pdde_symmetric",
    "photonic_crystal",
    "time_delay",
    "time_delay3",
    "orr_sommerfeld",
]


def cases(quick, slow):
    return [*quick, *(pytest.param(name, marks=pytest.mark.large) for name in slow)]


def check(nlevp, name, method):
    problem, region, exact, rtol, radius = reference.nlevp_case(nlevp, name)
    result = gpunep.solve(problem, region=region, tol=1e-10, method=method)
    reference.assert_same(result.eigenvalues, exact, atol=rtol * 1e-3 * radius, rtol=rtol)
    gaps = np.abs(result.eigenvalues[:, None] - exact)
    assert (gaps.min(axis=0) <= rtol * np.maximum(np.abs(exact), 1e-3 * radius)).all()
    assert result.complete and result.backward_errors.max() <= 1e-10


@pytest.mark.parametrize("name", cases(SMALL, [*SLOW, "gun"]))
def test_nleigs(nlevp, name):
    check(nlevp, name, "auto")


@pytest.mark.parametrize("name", cases(SMALL[:2], SMALL[2:] + SLOW))
def test_contour(nlevp, name):
    check(nlevp, name, "contour")


@pytest.mark.parametrize("name", cases(SMALL[:2], SMALL[2:] + SLOW))
def test_count(nlevp, name):
    problem, region, exact, _, _ = reference.nlevp_case(nlevp, name)
    assert gpunep.count_eigenvalues(problem, region) == len(exact)
