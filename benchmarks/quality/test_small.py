import itertools

import numpy as np
import pytest

from mpp_dist.benchmarks import BENCHMARKS, hypervolume_share
from tests.search.guided.solving import LINE, cube, designs, run, share, solve, valley

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("slots", [1, 8])
def test_sixty_simulations_beat_six_hundred_of_the_papers(slots):
    osyczka = BENCHMARKS["osyczka"]
    guided, paper = (
        hypervolume_share(osyczka.problem.costs(optimizer.front), osyczka.front())
        for optimizer in (
            run(osyczka.problem, osyczka.function, 60, slots),
            run(osyczka.problem, osyczka.function, 600, method="paper"),
        )
    )
    assert guided > max(paper, 0.9)


@pytest.mark.parametrize(
    ("factors", "offsets", "sense"),
    [([1e200, 1e-200], [0, 0], "minimize"), ([-1, -1e-3], [1e9, -273], "maximize")],
)
def test_sign_scale_and_offset_do_not_matter(factors, offsets, sense):
    assert share(solve(cube(4), lambda x: valley(x) * factors + offsets, 45, sense=sense)) > 0.93


def test_one_objective():
    optimizer = solve(cube(5), lambda x: [np.sum((np.array(x) - 0.3) ** 2 * [1, 2, 4, 8, 16]) - 5], 45, 1)
    assert designs(optimizer) == pytest.approx(0.3, abs=0.01)


def test_six_objectives_each_get_near_their_best():
    optimizer = solve(cube(7), lambda x: ((0.1 + 0.7 * np.eye(7)[:6] - x) ** 2).sum(axis=1), 70, 6)
    assert optimizer.problem.costs(optimizer.front).min(axis=0).max() < 0.2
    assert np.median(designs(optimizer)[:, 6]) == pytest.approx(0.1, abs=0.05)


def test_thirty_variables():
    optimizer = solve(cube(30), valley, 100)
    assert np.median(np.abs(designs(optimizer)[:, 1:] - 0.3)) < 0.05


def test_integer_log_and_choice_variables():
    variables = {
        "x": {"min": 0, "max": 1},
        "ribs": {"min": 0, "max": 12, "type": "integer"},
        "damping": {"min": 1e-8, "max": 1, "scale": "log"},
        "material": {"choices": ["steel", "oak", "ash", "glass", "lead"]},
    }

    def function(values):
        x, ribs, damping, material = values
        return valley([x, ribs / 10, np.log10(damping) / -20]) + 0.2 * (material != "ash")

    front = [evaluation.design for evaluation in solve(variables, function, 60).front]
    best = [d for d in front if (d["ribs"], d["material"]) == (3, "ash") and 3e-7 < d["damping"] < 3e-6]
    assert len(best) >= 15


def test_a_curved_equality_is_met_to_its_default_tolerance():
    optimizer = solve(
        cube(4), lambda x: [*valley(x), x[1] ** 2 + np.sin(3 * x[2]) * x[3]], 70, limits=[{"equals": 0.6}]
    )
    assert len(optimizer.front) >= 10


def test_a_feasible_region_of_a_millionth_of_the_box_is_found():
    optimizer = solve(
        cube(8), lambda x: [*x[:2], np.linalg.norm(np.array(x) - 0.7)], 60, limits=[{"max": 0.15}]
    )
    assert not any(evaluation.feasible for evaluation in optimizer.evaluations[:10])
    assert len(optimizer.front) >= 5


def test_the_limit_that_binds_is_found_among_more_than_are_modelled():
    optimizer = solve(
        cube(3), lambda x: [*valley(x), *(x[1] + np.arange(40.0)[::-1])], 30, limits=[{"min": 0.5}] * 40
    )
    assert np.median(designs(optimizer)[:, 1]) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda costs, rng: costs + 0.03 * rng.standard_normal(2),
        lambda costs, rng: costs if rng.random() > 0.1 else [1e30, 1e30],
        lambda costs, rng: costs if rng.random() > 0.25 else None,
    ],
    ids=["noisy", "penalty values", "flaky"],
)
def test_spoilt_outputs(spoil):
    rng = np.random.default_rng(0)
    assert share(solve(cube(5), lambda x: spoil(valley(x), rng), 60)) > 0.9


def test_every_step_of_a_stepped_front_is_found():
    optimizer = solve(cube(5), lambda x: valley(x).round(1), 60)
    found = {tuple(costs) for costs in optimizer.problem.costs(optimizer.front)}
    assert found == {tuple(costs) for costs in LINE.round(1)}


def test_constant_outputs_leave_the_search_to_the_others():
    optimizer = solve(cube(3), lambda x: [3, np.sum((np.array(x) - 0.3) ** 2), 0], 30, limits=[{"max": 1}])
    assert designs(optimizer) == pytest.approx(0.3, abs=0.02)


def test_with_nothing_to_learn_it_explores():
    optimizer = solve(cube(3), lambda x: [0, 0, 2], 30, limits=[{"max": 1}])
    late = np.array([list(evaluation.design.values()) for evaluation in optimizer.evaluations[15:]])
    assert np.ptp(late, axis=0).min() > 0.5


@pytest.mark.parametrize("fails", [lambda x: x[1] < 1 / 3, lambda x: x[0] > 2 / 3], ids=["beside", "across"])
def test_a_failing_third_of_the_box_is_avoided(fails):
    optimizer = solve(cube(4), lambda x: None if fails(x) else valley(x), 100)
    assert sum(evaluation.status != "ok" for evaluation in optimizer.evaluations[50:]) < 0.15 * 50
    assert share(optimizer) > 0.8


def test_a_failing_region_that_holds_the_best_designs_is_skirted():
    def simulate(x):
        return None if np.linalg.norm(np.array(x) - [0.5, 0.4, 0.4, 0.4]) < 0.5 else valley(x)

    # One run's share lies anywhere from 6% to 19%.
    runs = [solve(cube(4), simulate, 160, repeat=n) for n in range(5)]
    assert np.mean([e.status != "ok" for optimizer in runs for e in optimizer.evaluations[80:]]) < 0.15
    assert min(len(optimizer.front) for optimizer in runs) >= 25


def test_results_that_begin_after_many_failures_are_used():
    calls = itertools.count()
    assert share(solve(cube(3), lambda x: valley(x) if next(calls) >= 42 else None, 85)) > 0.8


def test_a_violation_that_is_clipped_at_zero():
    optimizer = solve(cube(4), lambda x: [*valley(x), max(0, 0.4 - x[1])], 60, limits=[{"max": 0}])
    assert share(optimizer) > 0.9


def test_the_search_presses_against_what_valid_rules_out():
    optimizer = solve(cube(4), valley, 40, valid=lambda design: design["x1"] > 0.5)
    assert 0.5 < np.median(designs(optimizer)[:, 1]) < 0.53


def test_a_short_piece_of_the_front_seldom_hides_a_distant_one():
    def ends(x):
        return *valley(x), 0.45 - abs(x[0] - 0.5)

    runs = [solve(cube(2), ends, 30, limits=[{"max": 0}], repeat=n) for n in range(8)]
    assert sum(np.ptp(designs(optimizer)[:, 0]) > 0.9 for optimizer in runs) >= 4
