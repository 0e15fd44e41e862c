"""Problems of the NLEVP collection, with only a region, or a target and a number, and a tolerance."""

import json

import numpy as np
import pytest
import scipy.optimize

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
SLOW_REQUESTS = ("schrodinger_abc",)


def cases(quick, slow, slowest=()):
    marks = [pytest.mark.large, pytest.mark.exhaustive]
    return [*quick, *(pytest.param(name, marks=marks[: 1 + (name in slowest)]) for name in [*slow, *slowest])]


def check(nlevp, name, method):
    problem, region, exact, rtol, radius = reference.nlevp_case(nlevp, name)
    result = gpunep.solve(problem, region=region, tol=1e-10, method=method)
    reference.assert_same(result.eigenvalues, exact, atol=rtol * 1e-3 * radius, rtol=rtol)
    gaps = np.abs(result.eigenvalues[:, None] - exact)
    assert (gaps.min(axis=0) <= rtol * np.maximum(np.abs(exact), 1e-3 * radius)).all()
    assert result.complete and result.backward_errors.max() <= 1e-10
    return result


@pytest.mark.parametrize("name", cases(SMALL, SLOW))
def test_nleigs(nlevp, name):
    check(nlevp, name, "auto")


@pytest.mark.large
@pytest.mark.parametrize("name", ["gun", "orr_sommerfeld"])
def test_neither_a_branch_point_nor_ill_conditioning_costs_many_factorizations(nlevp, name):
    assert check(nlevp, name, "auto").stats.factorizations <= 2


@pytest.mark.parametrize("name", cases(SMALL[:2], SMALL[2:], SLOW))
def test_contour(nlevp, name):
    check(nlevp, name, "contour")


@pytest.mark.parametrize("name", cases(SMALL[:2], SMALL[2:], SLOW))
def test_count(nlevp, name):
    problem, region, exact, _, _ = reference.nlevp_case(nlevp, name)
    assert gpunep.count_eigenvalues(problem, region) == len(exact)


def requests():
    folder = reference.nlevp_folder()
    names = [entry["name"] for entry in json.loads((folder / "requests.json").read_text())] if folder else ["none"]
    slow = [name for name in names if name.startswith(SLOW_REQUESTS)]
    return cases([], [name for name in names if name not in slow], slow)


@pytest.mark.filterwarnings("ignore::gpunep.ConvergenceWarning")
@pytest.mark.parametrize("name", requests())
def test_request(nlevp, name):
    entry = next(entry for entry in json.loads((nlevp / "requests.json").read_text()) if entry["name"] == name)
    problem = gpunep.SplitProblem(
        [(gpunep.io.read_matrix(nlevp / entry["matrices"], t["matrix"]), t["function"]) for t in entry["terms"]]
    )
    if "region" in entry:
        settings = {"region": gpunep.Disk(complex(*entry["region"]["disk"][:2]), entry["region"]["disk"][2])}
    else:
        settings = {"nev": entry["nev"], "target": complex(*entry["target"])}
    result = gpunep.solve(problem, tol=entry["tol"], **settings)
    exact, zero = np.array([complex(*pair) for pair in entry["eigenvalues"]]), entry.get("zero_atol", 0)
    allowed = np.where(
        np.abs(exact) < zero, 2 * zero, entry["rtol"] * np.maximum(np.abs(exact), 1e-3 * np.abs(exact).max())
    )
    wrong = np.abs(result.eigenvalues[:, None] - exact) > allowed
    assert len(result) <= len(exact) and not wrong[scipy.optimize.linear_sum_assignment(wrong)].any()
    if result.converged or not entry.get("may_give_up"):
        assert len(result) == len(exact) and result.converged and result.complete is not False


@pytest.mark.large
@pytest.mark.exhaustive
def test_the_cost_of_all_cases(nlevp):
    costs = {}
    for case in json.loads((nlevp / "cases.json").read_text()):
        problem, region, exact, _, _ = reference.nlevp_case(nlevp, case["name"])
        result = gpunep.solve(problem, region=region, tol=1e-10)
        assert result.complete and len(result) == len(exact)
        costs[case["name"]] = result.stats.factorizations, result.stats.solve_calls
    assert (np.sum(list(costs.values()), axis=0) <= (60, 2500)).all()
