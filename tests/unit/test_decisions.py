"""The decisions of a solve, each on small data of its own."""

from dataclasses import replace

import numpy as np
import pytest

from gpunep import Disk, Interval, Rectangle
from gpunep.accuracy.resolve import crowds, left_vectors_pay
from gpunep.completeness.unresolved import joined, round_lost
from gpunep.completeness.wanted import WantedSet
from gpunep.core.pairs import Pair, key_of_last, key_to_beat, ranking
from gpunep.core.reasons import Reason
from gpunep.core.reports import Covered, Failed
from gpunep.core.request import Request
from gpunep.core.shifts import shifts_near
from gpunep.core.tasks import Part
from gpunep.krylov import policy
from gpunep.krylov.dense import ritz_pairs
from gpunep.newton.convergence import Step, has_converged, is_stuck
from gpunep.newton.shift import needs_new_shift
from gpunep.projection.newton import newton, point_by_point
from gpunep.regions.cell import Cell
from gpunep.regions.window import Line, Window
from gpunep.search import division, outward, scale
from gpunep.search.search import root_task
from tests.unit.test_selection import choose


def request(nev=None, **more):
    return Request(nev=nev, target=0j, region=None, linear_solver=None, **more)


def pairs(*entries):
    return [Pair(value=value, vector=None, error=error) for value, error in entries]


def marks(shortfalls, pending=3, wanted=5):
    return [
        policy.Mark(steps=5 * i, started=0, wanted=wanted, pending=pending, shortfall=s)
        for i, s in enumerate(shortfalls)
    ]


def test_of_a_tie_the_upper_and_then_the_left_value_is_first():
    values = np.array([1 - 1e-12, -1j, 0.5, -1, 1j])
    assert ranking(request(), values, np.full(5, 1e-10)) == [2, 4, 3, 0, 1]
    found = pairs((3.0, 0.1), (1.0, 0), (7.0, 0))
    assert (key_of_last(request(2), found), key_to_beat(request(2), found)) == (3.0, 2.8)
    assert key_of_last(request(4), found) == key_to_beat(request(4), found) == np.inf


def test_an_uncertain_value_displaces_no_certain_one():
    assert ranking(request(), np.array([1.0, 2.0]), np.array([10, 1e-9])) == [1, 0]
    assert ranking(request(), np.array([1.0, 1.0, 2.0]), np.array([1, 1, 1e-9])) == [0, 1, 2]


def test_a_crowd_is_many_values_that_rounding_does_not_explain():
    ring = np.r_[1e-3 * np.exp(1j * np.arange(8)), 0.7]
    assert [group for group, *_ in crowds(ring, np.full(9, 1e-15), 1.0)] == [list(range(8))]
    assert not crowds(ring, np.full(9, 1e-3), 1.0) and not crowds(ring[:3], np.zeros(3), 1.0)
    assert not crowds(ring, np.r_[1e-3, np.full(8, 1e-15)], 1.0)


def test_a_chain_of_ties_does_not_put_the_worst_value_first():
    values = np.array([-1.0, -1.003, -1.006, -1.009], complex)
    assert ranking(replace(request(), target=0j), values, np.full(4, 1e-3)) == [1, 0, 3, 2]


def test_shifts_keep_clear_of_poles_and_stay_real():
    shifts = shifts_near(Cell(Disk(0, 2)), 0j, np.array([0j, 0j]))
    assert shifts and all(2e-3 < abs(shift) < 2 and not shift.imag for shift in shifts)
    assert shifts_near(Cell(Interval(0, 1)), 0.25 + 0j, np.zeros(0))[0] == 0.25


def test_shifts_keep_clear_of_a_double_pole_that_a_fit_has_split():
    cell = Cell(Disk(0, 1))
    split = 2e-3 + np.array([1e-5j, -1e-5j])
    assert shifts_near(cell, 0j, split)[0] == 0
    assert np.abs(shifts_near(cell, 0j, split, undeclared=True)).min() > 0.03
    assert shifts_near(cell, 0j, split[:1], undeclared=True)[0] == 0


def test_a_restart_keeps_the_wanted_and_locks_the_converged():
    values, residuals = [1, 12, 2, 30, 20, 40, 50, 60], np.array([0, 0.1, 1e-3, 0.1, 0.1, 0.1, 0.1, 0.1])
    thetas = 1 / np.array(values, complex)
    ritz = ritz_pairs(np.r_[np.diag(thetas), [thetas * residuals]], 0)
    choice = choose(values, residuals, None)
    masks = {name: getattr(choice, name) for name in ("wanted", "converged", "spurious", "goals")}
    keep, lock, _ = policy.restart_plan(policy.Assessment(ritz=ritz, shortfall=1.0, **masks), 0, 8, False)
    assert np.flatnonzero(keep).tolist() == [0, 1, 2, 3, 4] and np.flatnonzero(lock).tolist() == [0]


def test_a_stall_is_slowness_that_lasts():
    assert policy.is_stalled(marks(30 - 0.01 * np.arange(20)))
    assert not policy.is_stalled(marks(30 - 0.01 * np.arange(5)))  # too early to tell
    assert not policy.is_stalled(marks([*np.full(18, 30.0), 20, 8]))  # superlinear at last
    assert not policy.is_stalled(marks(20 - np.arange(19.0), pending=0))
    assert policy.is_crowded(marks([9], 50, 90)[0], None, None)
    assert not policy.is_crowded(marks([9], 2, 400)[0], None, None)


def test_tests_come_closer_towards_the_end():
    far, near = (policy.steps_to_next_test(marks([shortfall], 1), 20, 10**6) for shortfall in (40, 1))
    assert (far, near) == (4, 1) and policy.basis_size(10, 100) > policy.basis_size(10, 10**7) >= 25


def test_tests_come_farther_apart_when_they_are_dear_and_progress_is_slow():
    slow, fast = marks([6.5, 6.0], 2), marks([36.0, 6.0], 2)
    assert [policy.steps_to_next_test(history, 50, 10**5) for history in (slow, fast)] == [13, 1]
    assert policy.steps_to_next_test(slow, 50, 10**8) == 1


def test_a_residual_at_the_level_of_rounding_is_tested_for_at_every_step():
    earlier, last = marks([6.5, 6.0], 2)
    assert policy.steps_to_next_test([earlier, replace(last, goal=1e-14)], 50, 10**5) == 1


def test_newtons_method_takes_each_start_to_its_own_root_or_gives_it_up():
    def at(point):
        return np.diag([point**2 - 4, np.exp(point) - 1, 1]), np.diag([2 * point, np.exp(point), 0])

    first, second, third = np.eye(3)
    starts = [(1.7, first), (0.3, second), (1.0, third), (-2.4, first), (0.01, first)]
    found = newton(point_by_point(at), starts, 1.0)
    assert [converged for _, converged in found] == [True, True, False, True, False]
    np.testing.assert_allclose([value for (value, _), converged in found if converged], [2, 0, -2], atol=1e-12)


@pytest.mark.parametrize("region", [Disk(0, 1), Rectangle(-1, 1, -0.3, 0.2), Interval(-1, 1)])
@pytest.mark.parametrize(
    "report",
    [
        Failed(reason=Reason.RANGE),
        Failed(reason=Reason.SLOW, division=Part(window=Window.around(0.3 + 0j, 1e-3), reason=Reason.SLOW)),
        Failed(reason=Reason.CUT, division=Line(0.3 + 0j, 1j)),
    ],
)
def test_the_children_of_a_cell_cover_it(region, report):
    task = root_task(region)
    points = np.r_[task.cell.boundary_points(64), task.cell.interior_points, 0.3 + 1e-3 * np.arange(-2, 3)]
    children = division.children(request(), task, report, 1)
    assert np.min([child.cell.distance(points) for child in children], axis=0).max() < 1e-12
    assert all(child.failures == 1 and not child.root for child in children)


def test_what_lies_beyond_a_cells_bound_waits_in_the_queue():
    (rest,) = division.children(request(3), root_task(Disk(0, 5)), Covered(bound=2.0, settled=1.9), 0)
    assert (rest.best, rest.above) == (2.0, 1.9)
    assert not division.with_keys(request(3), [root_task(Disk(0, 1), above=2.0)])


def test_the_rest_of_a_cell_leaves_out_the_windows_that_have_tasks_of_their_own():
    window = Window.around(2 + 0j, 0.1)
    report = Covered(bound=2.0, parts=[Part(window=window, reason=Reason.CLUSTER)])
    closer, rest = division.children(request(3), root_task(Disk(0, 5)), report, 1)
    assert closer.cell.contains(np.array([2.09 + 0.09j])).all() and not closer.elsewhere
    wanted = WantedSet.of(request(3), rest, np.inf)
    assert wanted.meets(np.array([2.05, 2.05, 2.2 + 0j]), np.array([0.01, 0.1, 0.01]))[0].tolist() == [
        False,
        True,
        True,
    ]
    again = Covered(parts=[Part(window=Window.around(2 + 0j, 0.05), reason=Reason.POLE)])
    assert not division.children(request(3), rest, again, 2)


def test_division_is_given_up_sooner_once_much_has_failed():
    assert division.failures_allowed(0) > division.failures_allowed(100) > division.failures_allowed(1000) == 0
    assert division.weight([Reason.DEGREE]) < division.weight([Reason.SLOW]) < division.weight([Reason.SPURIOUS])


def test_accumulation_is_told_from_an_even_spectrum():
    pole, cell = np.array([4 + 0j]), Cell(Disk(4, 1e-3))
    assert division.accumulation(pole, cell, 4 - 10 / np.arange(1, 100) ** 2)[0] == 4
    assert division.accumulation(pole, cell, 4 + np.linspace(1e-3, 0.1, 5000)) is None


def test_overlapping_windows_become_one():
    parts = joined([Part(window=Window.around(c, r), reason=Reason.SLOW) for c, r in ((0.9, 0.2), (0, 1), (5, 1))])
    assert [part.window.bounds[:2] for part in parts] == [(-1, 1.1), (4, 6)]


def test_the_disc_grows_by_what_the_ritz_values_show():
    assert [outward.next_radius(1.0, estimate) for estimate in (0.5, 10, np.inf)] == [2, 20, 300]
    assert [outward.next_radius(1.0, 0.5, idle) for idle in (1, 3, 11)] == [2, 8, 300]
    assert outward.smaller_radius(1.0, 100.0) == 10 and outward.smaller_radius(1.0, 2.0) is None


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_step_finds_any_unit(unit, power):
    step = 1.0
    for _ in range(15):
        step = scale.next_step(step, (step / unit) ** power) or step
    assert 0.3 < step / unit < 3


def test_a_newton_iteration_ends_on_both_errors():
    good = Step(backward_error=1e-12, error=1e-10)
    assert has_converged(good, 1.0, 1e-8) and not has_converged(Step(backward_error=1e-12, error=1e-3), 1.0, 1e-8)
    assert is_stuck(good, good, 1.0) and not is_stuck(good, Step(backward_error=1e-9, error=1e-7), 1.0)
    assert needs_new_shift([1e-2, 5e-3], 2, None, 1.0) and not needs_new_shift([1e-2, 1e-5], 2, None, 1.0)
    assert needs_new_shift([1.0], 3, 3, 1.0) and not needs_new_shift([1.0], 3, 0, 1.0)


def test_left_vectors_are_sought_only_where_they_cost_less_than_refinement():
    def pairs(values, **traits):
        return [Pair(value=value, vector=None, error=1e-9, passes=True, **traits) for value in values]

    assert left_vectors_pay(pairs(range(5)), 100) and not left_vectors_pay(pairs(range(3)), 100)
    assert not left_vectors_pay(pairs([1] * 5), 100) and not left_vectors_pay(pairs(range(5), doubtful=False), 100)


def test_the_window_of_a_lost_candidate_reaches_as_far_as_noise_may_have_moved_it():
    task, lost = root_task(Disk(0, 10)), np.array([1 + 0j])
    assert [round_lost(task, lost, moved)[0].window.bounds[1] for moved in (0.0, 1.0)] == pytest.approx([1.5, 4])
    assert round_lost(task, lost, 2.0) is None
