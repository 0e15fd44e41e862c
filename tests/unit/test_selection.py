"""The steps of `Selection.choose`, each on a few Ritz values."""

from dataclasses import replace

import numpy as np
import pytest

from gpunep import Disk
from gpunep.completeness.cover import Duty
from gpunep.completeness.covering import Holes
from gpunep.completeness.selection import Goals, Selection, are_entangled, are_surplus
from gpunep.completeness.unresolved import with_uncertainties
from gpunep.completeness.wanted import WantedSet
from gpunep.core.reasons import Reason
from gpunep.core.request import Request
from gpunep.core.tasks import Part
from gpunep.krylov.dense import LEAST_VALUE, ritz_pairs
from gpunep.regions.cell import Cell
from gpunep.regions.window import Window


def selection(count=None, bound=np.inf, **more):
    request = Request(nev=count, target=0j, region=None, linear_solver=None)
    within = WantedSet(request=request, cell=Cell(Disk(0, 10)), bound=bound)
    return Selection(within=within, goals=Goals(relative=1e-8), count=count, **more)


def ritz_of(values, residuals):
    """Of an operator with the shift 0 that is diagonal but for its residuals."""
    thetas = 1 / np.array(values, complex)
    return ritz_pairs(np.r_[np.diag(thetas), [thetas * residuals]], 0)


def located(values, residuals, **more):
    ritz = ritz_of(values, residuals)
    return selection(**more).locate(ritz, 1 / ritz.values, 0j, 1e-16)


def choose(values, residuals, count, **more):
    ritz = ritz_of(values, residuals)
    return selection(count, **more).choose(ritz, 1 / ritz.values, 0j, 1e-16)


def test_an_error_is_the_residual_times_the_distance_from_the_shift():
    found = located([2, 4, 1e3], [1e-3, 1e-6, 0], misfit=1e-12)
    np.testing.assert_allclose(found.errors[:2], [2e-3, 4e-6], rtol=1e-4)
    np.testing.assert_allclose(found.perturbations[:2], [2e-11, 4e-11], rtol=1e-2)
    assert found.in_reach.tolist() == [True, True, False]


def test_a_jordan_block_at_infinity_is_out_of_reach():
    """Rounding has left one of its two Ritz values exactly zero."""
    ritz = ritz_pairs(np.array([[0, 1, 0], [0, 1e-17, 0], [0, 0, 0.5], [0, 0, 0]]), 0)
    choice = selection().choose(ritz, np.array([1 / LEAST_VALUE, 1e17, 2], complex), 0j, 1e-16)
    assert choice.wanted.tolist() == [False, False, True]


def test_the_zone_of_a_pole_grows_with_its_order():
    values = located([2 + 1e-8, 2 + 1e-6, 3], [0, 0, 0])
    assert selection(poles=np.array([2 + 0j])).are_poles(values).tolist() == [True, False, False]
    assert selection(poles=np.array([2 + 0j, 2])).are_poles(values).tolist() == [True, True, False]


def test_a_value_beside_a_pole_has_to_converge_further():
    goals = selection(poles=np.array([2 + 0j])).residual_goals(located([2.01, 3], [0, 0]))
    np.testing.assert_allclose(goals, [1e-9, 1e-8])


def test_a_rough_value_has_a_small_disc():
    radii = selection().radii(located([2, 5], [1e-9, 0.5]), np.array([True, False]))
    np.testing.assert_allclose(radii, [6e-9, 0.2], rtol=1e-3)


def test_the_last_are_those_that_tie_with_the_last_place():
    keys, errors, every = np.array([1, 2, 2 + 1e-9, 3]), np.full(4, 1e-8), np.ones(4, bool)
    assert selection(2).are_last(keys, errors, every, every).tolist() == [False, True, True, False]


def test_a_value_that_is_not_wanted_excuses_no_copies():
    keys, errors, settled = np.array([1.0, 2.5]), np.ones(2), np.array([False, True])
    assert not selection(1, bound=2.0).are_last(keys, errors, settled, np.zeros(2, bool)).any()


def test_only_an_unconverged_neighbour_of_a_tied_value_is_surplus():
    values = located([2, 2 + 1e-5, 3, 2 - 1e-5], [0, 1e-4, 1e-4, 0])
    converged = np.array([True, False, False, True])
    tied = np.array([True, False, False, False])
    assert are_surplus(values, selection().radii(values, converged), converged, tied).tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize(
    ("perturbations", "wanted", "entangled"),
    [
        ([1e-7, 1e-15, 1e-15], 0, [True, True, False]),
        ([1e-7, 1e-15, 1e-15], 1, [True, True, False]),
        ([1e-15, 1e-15, 1.0], 0, [True, False, False]),
        ([1e-15, 1e-15, 1.0], 2, [False, False, True]),
    ],
)
def test_a_cluster_is_wanted_whole_but_a_vague_value_makes_none(perturbations, wanted, entangled):
    values = replace(located([2, 2 + 1e-7, 3], [0, 0, 0]), perturbations=np.array(perturbations))
    assert are_entangled(values, np.ones(3, bool), np.arange(3) == wanted, 0.2).tolist() == entangled


def test_unknown_poles_widen_the_margin_round_the_cell():
    values, converged = located([10.0001], [0]), np.ones(1, bool)
    known, unknown = (selection(misfit=1e-14, poles_known=flag).margins(values, converged) for flag in (True, False))
    assert known < 1e-4 < unknown < 1e-3


def test_noisy_solves_widen_the_margin_for_a_nearly_double_eigenvalue():
    """The values are 10.003 ± 0.002, just outside the cell, and their vectors are nearly parallel."""
    ritz = ritz_pairs(np.array([[1 / 10.001, 0.1], [0, 1 / 10.005], [0, 0]]), 0)
    for noise, wanted in ((1e-16, False), (1e-7, True)):
        assert selection(noise=noise).choose(ritz, 1 / ritz.values, 0j, 1e-16).wanted[0] == wanted


def test_further_copies_of_the_last_value_are_not_waited_for():
    choice = choose([1, 2, 2 - 1e-5, 3], [0, 0, 1e-4, 0], 2)
    assert choice.wanted.tolist() == [True, True, False, False]
    assert choice.decisive.tolist() == [True, False, False, False]
    assert choose([1, 2, 1.5, 3], [0, 0, 1e-4, 0], 2).pending.tolist() == [False, False, True, False]


@pytest.mark.parametrize("residual, wanted", [(1e-7, True), (1e-4, False)])
def test_a_sharp_value_in_the_disc_of_an_ill_conditioned_one_is_no_copy(residual, wanted):
    """Rounding may have moved the last value by 2e-4, and the other lies 1e-4 before it."""
    ritz = replace(ritz_of([2, 2 - 1e-4], [0, residual]), conditions=np.array([1e6, 1]))
    assert selection(1, misfit=1e-11).choose(ritz, 1 / ritz.values, 0j, 1e-16).pending[1] == wanted


def test_poles_the_outside_and_rivals_are_left_out():
    choice = choose([1, 2, 3, 11], [0, 0, 0, 0], None, poles=np.array([2 + 1e-9j]))
    assert choice.wanted.tolist() == [True, False, True, False]
    assert choose([1, 2, 3], [0, 0, 0], 2, rivals=np.array([1.5])).wanted.tolist() == [True, False, False]


def test_a_later_start_vector_answers_for_the_holes_unless_the_set_has_grown():
    duty = Duty(number=1, owed=Holes(np.array([1 + 0j]), np.array([1e-3])), covered=2.5)
    holes = Holes(np.array([1 + 0j, 2]), np.full(2, 1e-3))
    same, larger = (choose([1, last], [0, 0], 2) for last in (2, 3))
    assert len(duty.own(holes, same)) == len(duty.tiles(selection(bound=same.bound).within)) == 1
    assert len(duty.own(holes, larger)) == 2 and len(duty.tiles(selection(bound=larger.bound).within)) == 256


@pytest.mark.parametrize("coupling, semisimple", [(1e-10, True), (1e-3, False)])
def test_a_coupling_below_the_residual_shows_no_jordan_block(coupling, semisimple):
    ritz = ritz_pairs(np.array([[1, coupling], [0, 1 + 1e-12], [0, 1e-8]]), 0)
    cosine = abs(np.vdot(*ritz.vectors[:-1].T))
    if semisimple:
        assert cosine < 1e-12 and ritz.conditions.max() < 2
        assert np.isclose(ritz.residuals.max(), 1e-8, atol=0)
    else:
        assert cosine > 0.999 and ritz.conditions.min() > 1e8


def test_a_window_reaches_as_far_as_its_converged_values_are_uncertain():
    values = np.array([2, 3, 5 + 0j])
    choice = selection().choose(ritz_of(values, [0, 0.5, 0]), values, 0j, 1e-16)
    choice = replace(choice, perturbations=np.array([0.75, 4, 4]))
    part = Part(window=Window.box(1.5, 3.5, -1, 1), reason=Reason.SLOW)
    assert with_uncertainties(part, choice).window.bounds == (1.25, 3.5, -1, 1)


def test_a_value_within_the_resolution_of_a_pole_is_the_pole_in_any_cell():
    values = located([5 + 2e-9, 5 + 2e-8], [0, 0])
    values = replace(values, distances=np.full(2, 1e-6))
    assert selection(poles=np.array([5 + 0j])).are_poles(values).tolist() == [True, False]


def test_a_value_need_not_converge_below_the_noise_of_the_solves_to_be_wanted_from_outside():
    values, unconverged = located([10.5, 12], [1e-6, 0.3]), np.zeros(2, bool)
    near, rough = selection(noise=0.1).margins(values, unconverged)
    assert near > 0.5 and rough < 1e-4
