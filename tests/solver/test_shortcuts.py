"""Each shortcut round the two rules is broken on purpose, and the exit or the accounting catches it."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpunep
from gpunep import (
    NLEIGS,
    ConvergenceWarning,
    Disk,
    GpunepError,
    HalfPlane,
    Interval,
    SplitProblem,
    Status,
    exp,
    solve,
    z,
)
from gpunep.accuracy import residuals
from gpunep.approximation import rational
from gpunep.bounds.enclosure import Bounds
from gpunep.bounds.form import NoBound
from gpunep.search import dispatch, division
from tests.reference import assert_same, lambert_roots

DATA = Path(__file__).parents[1] / "data"
AGAIN = "pairs measured at the exit"


def loop(gain, tau=40.0):
    return SplitProblem([(np.eye(1), -0.1 - z + gain * exp(-tau * z))])


def line(shift=0.0):
    return SplitProblem([(np.diag([1.0, 2, 3]) + shift * np.eye(3), 1), (np.eye(3), -z)])


def test_only_the_mirrored_pairs_are_measured_at_the_exit():
    result = solve(loop(-0.5), region=HalfPlane())
    assert result.complete and result.stats.counters[AGAIN] == len(result) / 2
    assert AGAIN not in solve(line(), 2).stats.counters


@pytest.mark.core
def test_a_false_mirror(monkeypatch):
    monkeypatch.setattr(Bounds, "real", True)
    with pytest.warns(ConvergenceWarning, match="no eigenvalue of T as it was given"):
        result = solve(loop(0.5j), region=HalfPlane())
    exact = lambert_roots(-0.1, 0.5j, 40)
    assert len(result) and np.abs(result.eigenvalues[:, None] - exact).min(axis=1).max() < 1e-9
    assert result.complete is False and result.unsearched[0].region == HalfPlane()


def test_a_kept_fit_of_other_functions(monkeypatch):
    fits = []

    def first_for_all(data, make):
        fits.append(fits[0] if len(fits) == 1 else make())
        return fits[-1]

    monkeypatch.setattr(rational, "kept_fit", first_for_all)
    for tau in (1.0, 1.3):
        result = solve(loop(-2, tau), region=Disk(0, 4))
        exact = lambert_roots(-0.1, -2, tau)
        assert_same(result.eigenvalues, exact[np.abs(exact) < 4], rtol=1e-8)
    assert result.stats.cells > 1


def test_a_resumed_cell_with_a_wrong_pair(shared_path, monkeypatch):
    solve(line(), region=Interval(0, 5), checkpoint=shared_path / "cells")
    again = solve(line(), region=Interval(0, 5), checkpoint=shared_path / "cells")
    assert again.complete and again.stats.counters[AGAIN] == 3
    unpacked = dispatch.unpacked

    def moved(*arguments):
        report = unpacked(*arguments)
        return dataclasses.replace(report, pairs=[dataclasses.replace(p, value=p.value + 0.1) for p in report.pairs])

    monkeypatch.setattr(dispatch, "unpacked", moved)
    with pytest.raises(GpunepError, match="not those of this T"):
        solve(line(), region=Interval(0, 5), checkpoint=shared_path / "cells")


@pytest.mark.parametrize("name", ["checkpoint-pole-v2", "checkpoint-pole-v2-cells-v2"])
def test_a_resumed_cell_keeps_its_places(name, shared_path, comm):
    comm.agree(comm.rank or str(shutil.copy(DATA / name, shared_path / "cells")))
    problem = SplitProblem([(np.eye(1), 1), (np.eye(1), -1 / (z - 2))])
    result = solve(problem, region=Interval(0, 5), checkpoint=shared_path / "cells")
    assert_same(result.eigenvalues, [3], rtol=1e-12)
    assert result.complete and result.stats.linear_solves == 0 and result.unsearched[0].region.contains(2)


def test_a_bound_that_fails_excludes_nothing(monkeypatch):
    def fail(self, left):
        raise NoBound("it was broken")

    monkeypatch.setattr(Bounds, "_boxes", fail)
    with pytest.warns(ConvergenceWarning, match="it was broken"):
        result = solve(loop(-0.5), region=HalfPlane())
    assert result.status is Status.NO_BOUND and result.unsearched[0].region == HalfPlane()


def test_a_cell_that_is_given_up_is_unsearched(monkeypatch):
    monkeypatch.setattr(division, "failures_allowed", lambda fruitless: 0)
    with pytest.warns(ConvergenceWarning):
        result = solve(loop(-0.5), region=Disk(0, 3), method=NLEIGS(max_degree=5))
    assert result.status is Status.GAVE_UP and result.unsearched[0].region == Disk(0, 3)


@pytest.mark.parametrize("more", [{}, {"two_sided": True}, {"convergence": "absolute"}])
def test_a_value_that_fails_in_the_small_rows_may_have_displaced_any_other(more, monkeypatch):
    measure = residuals._backward_error

    def large_if_balanced(near, T, pair, *rest):
        return (1.0, False) if T.scales is not None and abs(pair.value - 1) < 0.1 else measure(near, T, pair, *rest)

    monkeypatch.setattr(residuals, "_backward_error", large_if_balanced)
    rows = np.diag([1.0, 1, 1, 1e6])
    problem = SplitProblem([(rows @ np.diag([1.0, 2, 3, 4]), 1), (rows, -z)])
    with pytest.warns(ConvergenceWarning, match="small rows"):
        result = solve(problem, 2, region=Interval(0, 5), target=0, method="nleigs", **more)
    assert_same(result.eigenvalues, [2], rtol=1e-12)
    assert any(place.region.contains(3) for place in result.unsearched)


def test_a_method_that_passes_on_another_problem():
    class Other:
        def run(self, problem, request):
            return NLEIGS().run(line(0.25), request)

    with pytest.warns(ConvergenceWarning, match="no eigenvalue of T as it was given"):
        result = solve(line(), region=Interval(0, 5), method=Other())
    assert len(result) == 0 and result.complete is False


def test_a_method_that_passes_on_a_smaller_region():
    class Smaller:
        def run(self, problem, request):
            return NLEIGS().run(problem, dataclasses.replace(request, region=Interval(0, 1.5)))

    result = solve(line(), region=Interval(0, 5), method=Smaller())
    assert len(result) == 1 and result.complete is False and result.status is gpunep.Status.UNVERIFIED
