"""Guided search on one objective that is a sum of squares."""

import json

import numpy as np
import pytest

from mpp_dist import Optimizer, Problem
from mpp_dist.evaluation import Outcome
from mpp_dist.search.engine import Search, Step
from mpp_dist.search.guided.least_squares import local_fit, notes
from mpp_dist.search.guided.least_squares.model import ResidualModel
from mpp_dist.search_settings import SearchSettings
from tests.search.guided.solving import run

PLANE = {"x": {"min": -2, "max": 3}, "y": {"min": -2, "max": 3}}
START = {"x": -1.2, "y": 1}
TIMES = np.linspace(0, 1, 30)


def problem_of(variables=PLANE, constraints=None, **formulas):
    return Problem(variables, {"f": "minimize"}, constraints, formulas={"f": "sum(r**2)"} | formulas)


def valley(design):
    """Rosenbrock's residuals, which vanish at (1, 1)."""
    x, y = design["x"], design["y"]
    return {"r": [10 * (y - x * x), 1 - x], "radius": x * x + y * y}


def best(optimizer):
    return optimizer.front[0].design


def test_the_model_learns_a_quadratic_and_its_slopes_match_its_values():
    rng = np.random.default_rng(1)
    offsets, mix = rng.uniform(-0.1, 0.1, (14, 3)), rng.normal(size=(4, 50))

    def residuals(points):
        return 1 + np.column_stack([points, 9 * points[:, 0] * points[:, 1]]) @ mix

    model = ResidualModel(offsets, residuals(np.vstack([np.zeros(3), offsets])), np.zeros((15, 0)))
    place = np.array([0.08, 0.07, -0.02])
    values, slopes = model.linearised(place)
    assert model.count == 15
    assert values @ values == pytest.approx((residuals(place[None]) ** 2).sum(), rel=1e-3)
    differences = (model.values(place + 1e-4 * np.eye(3)) - model.values(place - 1e-4 * np.eye(3))) / 2e-4
    assert slopes == pytest.approx(differences.T, abs=1e-3)


@pytest.mark.parametrize(("slots", "budget"), [(1, 30), (6, 72)])
def test_a_fit_from_the_baseline_gets_the_last_digits(slots, budget):
    optimizer = run(problem_of(), valley, budget, slots, baseline=START)
    assert optimizer.evaluations[1].design == pytest.approx(START, abs=0.1)
    assert best(optimizer) == pytest.approx({"x": 1, "y": 1}, abs=1e-6)


def test_a_curve_is_fitted_on_a_log_scale_with_no_guess():
    measured = {"x": TIMES.tolist(), "y": (2 * np.exp(-7 * TIMES)).tolist()}
    variables = {"size": {"min": 0, "max": 5}, "rate": {"min": 0.01, "max": 100, "scale": "log"}}
    problem = Problem(variables, {"f": "minimize"}, curves={"f": {"x": "t", "y": "v", "measured": measured}})
    optimizer = run(problem, lambda d: {"t": TIMES, "v": d["size"] * np.exp(-d["rate"] * TIMES)}, 25)
    assert best(optimizer) == pytest.approx({"size": 2, "rate": 7}, rel=1e-6)


def test_a_fit_ends_on_a_bound():
    optimizer = run(problem_of(PLANE | {"x": {"min": -2, "max": 0.5}}), valley, 25, baseline=START)
    assert best(optimizer) == pytest.approx({"x": 0.5, "y": 0.25}, abs=1e-4)


@pytest.mark.parametrize("limit", ["output", "exact", "equality", "valid", "failure"])
def test_a_fit_follows_the_edge_of_what_is_allowed(limit):
    """On the unit disc, the least sum is 0.04567."""

    def is_inside(design):
        return valley(design)["radius"] <= 1

    problem = {
        "output": problem_of(constraints={"radius": {"max": 1}}),
        "exact": problem_of(constraints={"disc": {"max": 1}}, disc="x**2 + y**2"),
        "equality": problem_of(constraints={"disc": {"equals": 1}}, disc="x**2 + y**2"),
    }.get(limit, problem_of())
    optimizer = run(
        problem,
        lambda design: valley(design) if limit != "failure" or is_inside(design) else None,
        30,
        baseline={"x": 1, "y": 0} if limit == "equality" else {"x": 0, "y": 0.5},
        valid=is_inside if limit == "valid" else None,
    )
    assert optimizer.front[0].outputs["f"] == pytest.approx(0.04567, rel=0.1 if limit == "failure" else 0.01)
    assert limit in ("output", "failure") or all(each.feasible for each in optimizer.evaluations)
    assert limit != "valid" or all(is_inside(each.design) for each in optimizer.evaluations)


def test_failures_do_not_end_a_fit_even_if_the_baseline_is_one():
    calls = iter(range(100))
    optimizer = run(problem_of(), lambda d: valley(d) if next(calls) % 4 else None, 50, baseline=START)
    assert best(optimizer) == pytest.approx({"x": 1, "y": 1}, abs=1e-2)


def test_a_fit_holds_integers_and_choices_fixed():
    variables = PLANE | {"n": {"min": 1, "max": 9, "type": "integer"}, "kind": {"choices": ["a", "b"]}}
    optimizer = run(problem_of(variables), valley, 10, baseline=START | {"n": 4, "kind": "b"})
    assert {(each.design["n"], each.design["kind"]) for each in optimizer.evaluations} == {(4, "b")}


def test_noisy_residuals_are_fitted_to_within_their_noise():
    rng = np.random.default_rng(1)

    def simulate(design):
        return {"r": np.exp(design["x"] * TIMES) + design["y"] - np.exp(TIMES) + rng.normal(0, 0.02, 30)}

    assert best(run(problem_of(), simulate, 30, baseline=START)) == pytest.approx({"x": 1, "y": 0}, abs=0.05)


def test_the_search_leaves_a_local_minimum():
    def simulate(design):
        return {"r": [design["x"] ** 2 - 1, 0.3 * (design["x"] - 1), design["y"]]}

    optimizer = run(problem_of(), simulate, 50, baseline=START)
    assert min(each.outputs["f"] for each in optimizer.evaluations[:7]) == pytest.approx(0.35, abs=0.02)
    assert best(optimizer) == pytest.approx({"x": 1, "y": 0}, abs=1e-5)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda design: {"r": [1.0, 2.0]},
        lambda design: {"r": [0.0]},
        lambda design: {"r": [design["x"]] * (2 + (design["y"] > 1))},
        lambda design: {"r": [1e140 if design["x"] > -1.19 else design["x"], design["y"]]},
    ],
    ids=["flat", "zero", "lengths differ", "huge"],
)
def test_awkward_residuals_raise_no_error(simulate):
    assert run(problem_of(), simulate, 12, baseline=START).front


def test_an_error_in_a_fit_is_reported_and_the_run_goes_on(monkeypatch):
    monkeypatch.setattr(local_fit, "best_step", lambda *_: 1 / 0)
    optimizer = Optimizer(problem_of(), budget=6, seed=1, baseline=START)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        while trial := optimizer.ask():
            optimizer.tell(trial.id, valley(trial.design))
    assert len(optimizer.evaluations) == 6


def test_a_replay_and_a_snapshot_go_on_as_the_search_itself_does(monkeypatch):
    monkeypatch.setattr(notes, "REMEMBERED", 6)
    problem = problem_of()
    first, replayed, restored = (Search(problem, SearchSettings(), budget=40, seed=1) for _ in range(3))
    trials, evaluations = [], []
    for _ in range(14):
        step = first.ask()
        replayed.replay(Step(step.trial, json.loads(json.dumps(step.notes))))
        trials.append(step.trial)
        evaluations.append(problem.evaluation(step.trial, Outcome("ok", valley(step.trial.design))))
        first.tell(evaluations[-1])
        replayed.tell(evaluations[-1])
    snapshot = json.loads(json.dumps(first.snapshot()))
    restored.restore(snapshot, trials, evaluations)
    assert len(snapshot["fits"][0]) == 6
    assert first.ask() == replayed.ask() == restored.ask()


def test_in_rounds_the_order_of_arrival_changes_nothing():
    def designs(order):
        optimizer = Optimizer(problem_of(), budget=20, seed=1, schedule="generational", predators=4)
        while not optimizer.done:
            for trial in list(iter(optimizer.ask, None))[::order]:
                optimizer.tell(trial.id, valley(trial.design))
        return [each.design for each in optimizer.evaluations]

    assert designs(1) == designs(-1)
