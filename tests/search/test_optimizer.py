import doctest
import math
import subprocess
import sys

import numpy as np
import pytest

from mpp_dist.errors import StudyError
from mpp_dist.problem import Problem
from mpp_dist.search import Optimizer
from mpp_dist.search import optimizer as module
from mpp_dist.search_settings import SearchSettings
from tests.search.driving import make_problem, outputs, through_json

both_schedules = pytest.mark.parametrize("schedule", ["generational", "async"])


def solve(problem, function=outputs, **options):
    optimizer = Optimizer(problem, **{"seed": 1, "method": "paper", **options})
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(trial.id, function(trial.design))
    return optimizer


def test_the_example_in_its_docstring():
    assert doctest.testmod(module) == (0, 4)


def test_a_seed_repeats_a_run_and_a_drawn_one_is_kept():
    drawn = solve(make_problem(), budget=60, seed=None)
    assert solve(make_problem(), budget=60, seed=drawn.seed).evaluations == drawn.evaluations
    assert solve(make_problem(), budget=60, seed=drawn.seed + 1).evaluations != drawn.evaluations


def test_the_front_is_every_feasible_non_dominated_evaluation():
    optimizer = solve(make_problem(constrained=True), budget=300, archive_size=5)
    feasible = [
        (e.outputs["f0"], -e.outputs["f1"], e.id) for e in optimizer.evaluations if e.outputs["load"] >= 1.5
    ]
    best = {
        a[2] for a in feasible if not any(b[0] <= a[0] and b[1] <= a[1] and b[:2] != a[:2] for b in feasible)
    }
    assert {member.id for member in optimizer.front} == best
    assert len(best) > len(optimizer.archive) == 5


@pytest.mark.parametrize(
    ("told", "reason"),
    [
        ({"f0": 1}, "'f1' is missing"),
        ({"f0": 1, "f1": math.nan}, "not a finite number"),
        ({"f0": "1", "f1": 1}, "not a number"),
        (None, "expected a dict"),
    ],
)
def test_unusable_outputs_are_a_failed_evaluation(told, reason):
    optimizer = solve(make_problem(), lambda design: told, budget=9)
    assert [(e.status, e.feasible) for e in optimizer.evaluations] == [("failed", False)] * 9
    assert reason in optimizer.evaluations[0].reason
    assert optimizer.front == optimizer.archive == []


def test_each_trial_is_told_once_by_its_id():
    optimizer = Optimizer(make_problem(), budget=2, method="paper")
    first, second = optimizer.ask(), optimizer.ask()
    assert (optimizer.ask(), optimizer.done) == (None, False)
    optimizer.fail(np.int64(first.id), "no licence")
    for wrong, message in (
        (first.id, "has its result already"),
        (99, "never proposed"),
        (second, "pass trial.id"),
    ):
        with pytest.raises(StudyError, match=message):
            optimizer.tell(wrong, outputs(second.design))
    optimizer.tell(second.id, outputs(second.design))
    assert [e.reason for e in optimizer.evaluations] == ["no licence", None]
    assert (optimizer.done, optimizer.ask()) == (True, None)


def test_changing_what_it_returns_does_not_reach_the_search():
    vandalised = Optimizer(make_problem(), budget=60, seed=1, method="paper")
    while not vandalised.done:
        trial = vandalised.ask()
        vandalised.tell(trial.id, told := outputs(trial.design))
        for held in (*vandalised.front, *vandalised.archive, vandalised.evaluations[-1]):
            held.design.clear()
            held.outputs.clear()
        trial.design.clear()
        told.clear()
    assert vandalised.evaluations == solve(make_problem(), budget=60).evaluations


@both_schedules
def test_the_plain_loop_ends_when_valid_leaves_nothing(schedule):
    optimizer = solve(
        make_problem("tiny"), budget=50, schedule=schedule, valid=lambda design: design["x"] == 1
    )
    assert len(optimizer.evaluations) == 2
    assert "used up" in optimizer.stop_reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget: expected a whole number of at least 1, got 0"),
        ({"budget": 2.5}, "budget"),
        ({"budget": True}, "budget"),
        ({"seed": -1}, "seed"),
        ({"valid": 3}, "valid: expected a function"),
        ({"method": "papr"}, "did you mean 'paper'"),
        ({"schedule": "asynch"}, "did you mean 'async'"),
        ({"preditors": 3}, "did you mean 'predators'"),
        ({"mutation_probability": 5}, "mutation_probability"),
        ({"normalize": "no"}, "normalize"),
        ({"sections": 4}, "3 objectives need a multiple of 3, got 4; try 3"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(StudyError, match=message):
        Optimizer(make_problem(objectives=3), **{"budget": 10, **options})


@pytest.mark.parametrize(("method", "schedule"), [("paper", "generational"), ("guided", "async")])
def test_settings_resolve_their_method_s_schedule_and_survive_json(method, schedule):
    settings = SearchSettings(method=method, prey=30)
    assert settings.schedule == schedule
    assert SearchSettings(**through_json(settings.as_table())) == settings


@pytest.mark.slow
@both_schedules
@pytest.mark.parametrize("sign", [1, -1])
def test_an_equality_holds_whichever_way_the_objectives_pull(schedule, sign):
    def simulate(design):
        return {"a": sign * design["x"], "b": sign * design["y"], "sum": design["x"] + design["y"]}

    box = {"min": 0, "max": 1}
    limits = {"sum": {"equals": 1, "tolerance": 0.005}}
    problem = Problem({"x": box, "y": box}, {"a": "minimize", "b": "minimize"}, limits)
    optimizer = solve(problem, simulate, budget=1500, schedule=schedule)
    sides = {
        (e.outputs["sum"] > 1.005) - (e.outputs["sum"] < 0.995)
        for e in optimizer.evaluations
        if not e.feasible
    }
    assert sides == {-1, 1}
    for members in (optimizer.front, optimizer.archive):
        assert all(0.995 <= member.design["x"] + member.design["y"] <= 1.005 for member in members)
        assert len(members) >= 10
        assert np.ptp([member.design["x"] for member in members]) > 0.5


@both_schedules
def test_one_objective_converges_on_mixed_variables(schedule):
    def simulate(design):
        return {"f0": -((design["x"] - 0.7) ** 2) - abs(design["n"] - 12) - (design["material"] != "oak")}

    problem = Problem(make_problem("mixed").variables, {"f0": "maximize"})
    (best,) = solve(problem, simulate, budget=800, schedule=schedule).front
    assert best.design == {"x": pytest.approx(0.7, abs=0.02), "n": 12, "material": "oak"}


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("size", [0.0, 5e-324, 1.7e308])
def test_constant_tiny_and_huge_outputs(size, normalize):
    def simulate(design):
        return {name: size * math.sin(9 * value) for name, value in outputs(design).items()}

    problem = make_problem(objectives=6, constrained=True)
    assert len(solve(problem, simulate, budget=80, normalize=normalize).evaluations) == 80


def test_the_search_loads_neither_dask_nor_scipy_until_it_samples():
    code = "import sys, mpp_dist.search; print([m for m in ('dask', 'scipy') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
