"""Guided search on problems that are large enough for the grouped model and the trust regions."""

from collections import Counter

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from mpp_dist import Optimizer
from mpp_dist.problem import Problem
from mpp_dist.problem.space import Space
from mpp_dist.search.guided.boxes import BoxChooser, BoxGain, corners
from mpp_dist.search.guided.context import WarpedLimits
from mpp_dist.search.guided.trust_region import Switches
from mpp_dist.surrogate.exact_outputs import ExactOutputs
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.fitting import FitEffort, GroupedFitter, is_large
from mpp_dist.surrogate.training_data import TrainingData, undominated
from tests.search import driving
from tests.search.driving import Case, Driver
from tests.search.guided.test_quality import cube, designs, share, solve, valley

pytestmark = pytest.mark.filterwarnings("error")

BARS = 24
LOADS = np.linspace(2, 9, BARS)


def solve_large(*arguments, **options):
    optimizer = solve(*arguments, **options)
    assert is_large(optimizer.problem)
    return optimizer


def test_each_corner_bounds_a_box_that_is_empty_and_cannot_grow():
    rng = np.random.default_rng(0)
    for count in (1, 2, 3, 5):
        front = rng.random((40, count))
        front = front[undominated(front)]
        for corner in corners(front, front, np.full(count, 2.0), rng.permutation(count)):
            assert not (front < corner).all(axis=1).any()
            for axis in np.flatnonzero(corner < 2):
                assert (front < corner + 1e-9 * np.eye(count)[axis]).all(axis=1).any()


def aims(costs):
    """Return the corners of many boxes, after results with these costs."""
    problem = Problem(cube(1), {"a": "minimize", "b": "minimize"})
    chooser = BoxChooser(TrainingData.empty(problem).extended(np.zeros((len(costs), 1)), np.array(costs)))
    rng, reference = np.random.default_rng(0), np.array([9.0, 9.0])
    return np.array([chooser.corner(reference, np.empty((0, 2)), rng, any_end=False) for _ in range(400)])


def test_an_end_that_advances_is_aimed_at_more_often_than_one_that_has_stalled():
    advancing, stalled = (aims([(a, 1 - a) for a in np.linspace(0, 1, 80)]) == 9).mean(axis=0)
    assert advancing > 0.2 and 0 < stalled < 0.08


def test_a_gap_in_which_results_keep_landing_in_vain_is_aimed_at_less():
    front = [(a, 1 - a) for a in np.linspace(0, 1, 5)]
    aimed = aims([*front, *[(0.26, 0.76)] * 20, *[(5, 5)] * 20])
    inner = aimed[(aimed < 9).all(axis=1), 0]
    assert (inner == 0.25).sum() < 0.75 * (inner == 1).sum()


def test_a_flat_tail_is_aimed_at_less_than_a_slope_with_gaps_as_wide():
    slope = [(a, 1 - 2 * a) for a in np.linspace(0, 0.5, 6)]
    tail = [(a, -1e-4 * a) for a in np.linspace(0.6, 1, 5)]
    aimed = aims([*slope, *tail])
    inner = aimed[(aimed < 9).all(axis=1), 0]
    assert 0 < (inner > 0.55).mean() < 0.05


def test_a_switch_changes_one_choice_and_can_favour_the_least_tried():
    variables = {"only": {"choices": ["a"]}, "wood": {"choices": ["oak", "ash", "elm"]}} | cube(1)
    problem, rng = Problem(variables, {"f": "minimize"}), np.random.default_rng(0)
    space = Space(problem)
    tried = space.encode([("a", "oak", 0.5)] * 30 + [("a", "ash", 0.5)] * 30 + [("a", "elm", 0.5)])
    switches = Switches(space, Features(problem), tried)
    anyhow, rare = (
        Counter(space.decode(switches.switched(tried[:1], rng, rare=rare))[0] for _ in range(100))
        for rare in (False, True)
    )
    assert anyhow.keys() == {("a", "ash", 0.5), ("a", "elm", 0.5)}
    assert anyhow["a", "elm", 0.5] < 70 < 90 < rare["a", "elm", 0.5]


def test_slots_that_the_random_start_leaves_free_get_even_designs_before_any_result():
    optimizer = Optimizer(
        Problem(cube(40), {"f": "minimize"}, {"g": {"max": 1}, "h": {"max": 1}}), budget=99, seed=1
    )
    points = np.array([list(optimizer.ask().design.values()) for _ in range(60)])
    even = np.abs(np.diff(points)).max(axis=1) < 0.05
    assert not even[:10].any() and 20 < even.sum() < 50


def test_the_gain_falls_as_the_predicted_cost_rises_however_the_cost_is_warped():
    problem = Problem(cube(40), {"a": "minimize"}, {"g": {"max": 9}, "h": {"max": 9}})
    points = np.random.default_rng(0).random((60, 40))
    data = TrainingData.empty(problem).extended(points, np.exp([8, 1, 1] * points[:, :3]))
    surrogates = GroupedFitter(ExactOutputs(problem)).fit(data, FitEffort())
    gain = BoxGain(surrogates.model, WarpedLimits(surrogates), data, np.array([3.0]), 0.0)
    means = surrogates.model.warps[0].forward(np.geomspace(1, 3000, 50))[None]
    for deviation in (0.01, 0.3, 3):
        assert (np.diff(gain._gain(means, np.full_like(means, deviation))[0]) < 0).all()


def test_the_gains_slopes_match_differences():
    problem = Problem(
        cube(40), {"a": "minimize", "b": "maximize"}, {"g": {"min": 1.5, "max": 2}, "a": {"max": 4}}
    )
    points = np.random.default_rng(0).random((30, 40))
    values = np.exp(np.sin(3 * points[:, :3]) + points[:, 3:6])
    data = TrainingData.empty(problem).extended(points, values)
    surrogates = GroupedFitter(ExactOutputs(problem)).fit(data, FitEffort())
    gain = BoxGain(surrogates.model, WarpedLimits(surrogates), data, np.array([3, -4]), 0.5)
    point, encoded = np.full(40, 0.4), surrogates.model.features.encoded

    assert gain.differentiate(encoded(point[None]))[0] == pytest.approx(gain(point[None])[0])
    differences = approx_fprime(point, lambda x: gain.differentiate(encoded(x[None]), 0.1)[0], 1e-6)
    assert gain.differentiate(encoded(point[None]), 0.1)[1] == pytest.approx(differences, rel=1e-2, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("area", "lightest"),
    [
        ({"min": 1, "max": 20}, LOADS.sum()),
        ({"min": 1, "max": 20, "type": "integer"}, np.ceil(LOADS).sum()),
        ({"choices": [16, 2, 4, 20, 6, 10, 8, 12]}, 2 * np.ceil(LOADS / 2).sum()),
    ],
    ids=["real", "integer", "catalogue"],
)
def test_every_bar_is_sized_to_its_own_limit(area, lightest):
    variables = {f"x{n}": area for n in range(BARS)}
    optimizer = solve_large(variables, lambda x: [sum(x), *(LOADS / x)], 45, 1, [{"max": 1.0001}] * BARS)
    assert designs(optimizer).sum() < 1.04 * lightest


@pytest.mark.slow
def test_a_shape_in_forty_pieces_is_found_with_fewer_simulations_than_twice_that():
    shape = 0.2 + 0.5 * np.linspace(0, 1, 40) ** 2

    def simulate(x):
        return [np.mean((x - shape) ** 2) + np.mean(np.diff(x) ** 2), x[0], x[-1]]

    # One run's error lies anywhere from 0.01 to 0.06.
    runs = [solve_large(cube(40), simulate, 70, 1, [{"max": 0.9}] * 2, seed=seed) for seed in (1, 2, 3)]
    assert np.mean([np.abs(designs(optimizer)[0] - shape) for optimizer in runs]) < 0.045


def test_even_designs_are_tried_when_the_slots_outnumber_the_start():
    optimizer = solve_large(cube(40), lambda x: [sum(x), *x[:2]], 40, 1, [{"max": 1}] * 2, slots=24)
    points = np.array([list(evaluation.design.values()) for evaluation in optimizer.evaluations])
    assert (np.abs(np.diff(points)).max(axis=1) < 0.05).sum() >= 8


@pytest.mark.slow
def test_the_search_goes_on_when_valid_rules_out_every_even_design():
    def valid(design):
        return np.abs(np.diff(list(design.values()))).mean() > 0.15

    optimizer = solve_large(cube(14), lambda x: [sum(x), *x[:8]], 30, 1, [{"max": 1}] * 8, valid=valid)
    assert designs(optimizer).sum() < 3


@pytest.mark.slow
def test_pending_trials_spread_along_the_front():
    optimizer = solve_large(cube(14), lambda x: [*valley(x), *x[1:8]], 90, limits=[{"min": 0.2}] * 7, slots=8)
    assert share(optimizer) > 0.75


@pytest.mark.slow
def test_a_failing_region_that_holds_the_best_designs_is_skirted():
    def simulate(x):
        return None if x[0] < 0.3 else [sum(x), *x[1:9]]

    optimizer = solve_large(cube(14), simulate, 70, 1, [{"min": 0.2}] * 8)
    assert sum(evaluation.status != "ok" for evaluation in optimizer.evaluations[35:]) < 0.4 * 35
    assert designs(optimizer).sum() < 0.3 + 8 * 0.2 + 0.4


@pytest.mark.slow
def test_an_equality_a_constant_and_valid_are_kept_with_three_objectives():
    def simulate(x):
        return [x[0], x[1], 2 - x[0] - x[1] + np.var(x[2:]), x[2] + x[3] ** 2, 0, *x[4:8]]

    limits = [{"equals": 0.6, "tolerance": 0.01}, {"max": 1}, *[{"max": 0.9}] * 4]
    optimizer = solve_large(cube(14), simulate, 60, 3, limits, valid=lambda design: design["x9"] < 0.7)
    assert len(optimizer.front) >= 8


@pytest.mark.slow
def test_unordered_choices_alone():
    variables = {f"x{n}": {"choices": ["oak", "ash", "elm"]} for n in range(14)}
    optimizer = solve_large(variables, lambda x: [-x.count("ash"), *[0] * 8], 70, 1, [{"max": 1}] * 8)
    assert optimizer.front[0].outputs["f0"] <= -12


@pytest.mark.slow
@pytest.mark.parametrize("effort", ["auto", "high"])
def test_generational_is_identical_for_any_slots_order_and_resumes(monkeypatch, effort):
    monkeypatch.setitem(driving.VARIABLES, "large", driving.VARIABLES["mixed"] | cube(38))
    settings = {"method": "guided", "schedule": "generational", "effort": effort}
    case = Case("large", constrained=True, budget=28, failing=0.1, settings=settings)
    alone, crowded = Driver(case).run(), Driver(case).run(slots=7, shuffle=1, resumes=0.1)
    assert is_large(alone.problem)
    assert crowded.by_id == alone.by_id
    assert alone.search.model_error is None
