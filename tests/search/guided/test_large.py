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
from tests.search.guided.solving import cube, solve_large

pytestmark = pytest.mark.filterwarnings("error")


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


def test_even_designs_are_tried_when_the_slots_outnumber_the_start():
    optimizer = solve_large(cube(40), lambda x: [sum(x), *x[:2]], 40, 1, [{"max": 1}] * 2, slots=24)
    points = np.array([list(evaluation.design.values()) for evaluation in optimizer.evaluations])
    assert (np.abs(np.diff(points)).max(axis=1) < 0.05).sum() >= 8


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
