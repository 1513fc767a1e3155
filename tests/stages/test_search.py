"""The four methods, when some designs are screened and designs cost less than a full simulation."""

import math
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.problem import Problem
from mpp_dist.search import Search
from mpp_dist.search.guided.model_search import ModelSearch
from mpp_dist.search.paper.dominance import Prey, dominates, normalized_scales, raw_scales
from mpp_dist.search.paper.elitism import best
from mpp_dist.search.paper.qualification import qualifies
from mpp_dist.search.strategy import TrialTable
from mpp_dist.search_settings import SearchSettings
from mpp_dist.surrogate.fitting import is_large
from tests.search.driving import Case, Driver, luck, sensitive_choice


def cube(count):
    return {f"x{n}": {"min": 0, "max": 1} for n in range(count)}


def solve(problem, first, later, budget, **settings):
    """Return the evaluations of a study whose `first` stage costs a tenth, and screens on all its outputs."""
    search, evaluations = Search(problem, SearchSettings(**settings), budget=budget, seed=1), []
    while step := search.ask():
        if step.trial is not None:
            x = list(step.trial.design.values())
            result = problem.evaluation(step.trial, Outcome("screened", first(x), cost=0.1))
            if not problem.breaks_a_limit(result.outputs):
                result = problem.evaluation(step.trial, Outcome("ok", first(x) | later(x)))
            evaluations.append(result)
            search.tell(result)
    assert search.model_error is None
    assert math.fsum(each.cost for each in evaluations) <= budget + 1e-9
    return search, evaluations


def screened(evaluations):
    return [each.status == "screened" for each in evaluations]


def bowl(x):
    return {"loss": (x[0] - 0.2) ** 2 + (x[1] - 0.3) ** 2}


@pytest.mark.parametrize(
    ("constraints", "formulas", "first"),
    [
        ({"mass": {"max": 1}}, {}, lambda x: {"mass": x[0] + x[1]}),
        ({"mass": {"max": 2}}, {"mass": "2 * volume"}, lambda x: {"volume": x[0] + x[1]}),
        ({"gap": {"max": 0.7, "count": 2}}, {}, lambda x: {"gap": x}),
    ],
    ids=["output", "formula", "list"],
)
def test_guided_soon_stops_proposing_screened_designs(constraints, formulas, first):
    problem = Problem(cube(2), {"loss": "minimize"}, constraints, formulas=formulas)
    evaluations = solve(problem, first, bowl, 12)[1]
    assert any(screened(evaluations[:4])) and sum(screened(evaluations[-8:])) <= 1
    assert problem.front(evaluations)[0].outputs["loss"] < 0.005


def test_guided_finds_its_way_through_a_screen_that_no_random_design_passes():
    problem = Problem(cube(4), {"loss": "minimize"}, {"mass": {"max": 0.25}})  # 1 design in 6,000 passes.
    evaluations = solve(problem, lambda x: {"mass": sum(x)}, bowl, 12)[1]
    assert all(screened(evaluations[:4])) and sum(screened(evaluations)) < 25
    assert sum(each.feasible for each in evaluations) >= 9


def test_guided_spends_its_budget_if_every_design_is_screened():
    problem = Problem(cube(2), {"loss": "minimize"}, {"mass": {"max": -1}})
    search, evaluations = solve(problem, lambda x: {"mass": sum(x)}, bowl, 2)
    assert screened(evaluations) == [True] * 11
    assert (search.stop_reason, search.archive) == ("the budget is spent", [])


def test_the_large_search_learns_a_screen_and_the_later_outputs():
    limits = {"mass": {"max": 5}, "use": {"max": 1, "count": 8}}
    problem = Problem(cube(13), {"loss": "minimize"}, limits)
    assert is_large(problem.flat)

    def later(x):
        return bowl(x) | {"use": [1.1 - each for each in x[:8]]}

    evaluations = solve(problem, lambda x: {"mass": sum(x)}, later, 20)[1]
    assert sum(screened(evaluations[:10])) >= 5 and sum(screened(evaluations[-10:])) <= 3
    assert problem.front(evaluations)[0].outputs["loss"] < 0.02


PLATE = Problem(cube(1), {"loss": "minimize"}, {"mass": {"max": 1}, "gap": {"max": 1}, "stress": {"max": 1}})


def as_prey(*outputs):
    table = TrialTable(PLATE, None)
    for number, each in enumerate(outputs, 1):
        outcome = Outcome("ok" if "stress" in each else "screened", each)
        table.adopt(PLATE.evaluation(Trial(number, {"x0": number / 10}), outcome))
    return [Prey.of(table, number) for number in table.keys if table.is_good(number)]


def test_paper_ranks_screened_designs_last_by_how_far_they_got_and_then_by_their_violation():
    ranked = as_prey(
        {"mass": 1.0, "gap": 1.0, "stress": 1.0, "loss": 50.0},
        {"mass": 1.0, "gap": 1.0, "stress": 900.0, "loss": 60.0},
        {"mass": 1.0, "gap": 7.0},
        {"mass": 1.5},
        {"mass": 2.0},
    )
    assert [prey.violations for prey in ranked[2:]] == [(0, 6, 0), (0.5, 0, 0), (1, 0, 0)]
    assert normalized_scales(PLATE, ranked).origins == (50,)
    scales = raw_scales(PLATE)
    assert best(ranked[::-1], 5, scales) == ranked
    for one in ranked:
        for other in ranked:
            assert dominates(one, other, scales) == (one.id < other.id)
            assert qualifies(one, other, [], (1.0,), scales, 0.01) == (one.id < other.id)


def test_a_screened_design_is_no_prey_once_its_limit_has_been_eased():
    assert as_prey({"mass": 0.5}) == []


@pytest.mark.parametrize("schedule", ["generational", "async"])
def test_paper_follows_the_known_violation_through_a_screen_that_no_random_design_passes(schedule):
    problem = Problem(cube(4), {"loss": "minimize"}, {"mass": {"max": 0.25}})
    settings = {"method": "paper", "schedule": schedule, "prey": 20, "predators": 4}
    search, evaluations = solve(problem, lambda x: {"mass": sum(x)}, bowl, 100, **settings)
    assert all(screened(evaluations[:20])) and sum(each.feasible for each in evaluations) > 30
    assert search.archive and all(each.feasible for each in search.archive)


SURVEYED = Problem(cube(2), {}, {"mass": {"max": 0.5}})


def test_a_sample_continues_its_sequence_until_the_cost_is_spent():
    search, cheap = solve(SURVEYED, lambda x: {"mass": x[0]}, bowl, 40, method="sample")
    full = solve(SURVEYED, lambda x: {"mass": 0.0}, bowl, len(cheap), method="sample")[1]
    assert 39 < search.budget.spent <= 40 and len(cheap) > 64
    assert [each.design for each in cheap] == [each.design for each in full]
    points = np.array([list(each.design.values()) for each in cheap[:64]])
    assert (np.histogram2d(*points.T, bins=8, range=[(0, 1)] * 2)[0] == 1).all()


def test_a_grid_stays_its_grid_and_leaves_what_the_screen_saved():
    search, evaluations = solve(SURVEYED, lambda x: {"mass": x[0]}, bowl, 25, method="grid")
    assert [tuple(each.design.values()) for each in evaluations] == [
        (a / 4, b / 4) for a in range(5) for b in range(5)
    ]
    assert (search.stop_reason, search.budget.spent) == ("the grid is complete", pytest.approx(16))


class StagedDriver(Driver):
    """Screens on the load. The costs are such that their sum in floating point depends on their order."""

    def evaluate(self, trial, **options):
        result = super().evaluate(trial, **options)
        if result.status == "ok" and not result.feasible:
            outcome = Outcome("screened", {"load": result.outputs["load"]}, cost=0.142857143)
            return self.problem.evaluation(trial, outcome, **options)
        return replace(result, cost=0.7 if luck(trial.design, "reused") < 0.3 else 1)

    def fill(self, slots):
        super().fill(slots)
        assert sum(each.cost for each in self.evaluations) + len(self.pending) <= self.case.budget + 1e-6


def check_repeatable(case):
    alone, crowded = StagedDriver(case).run(), StagedDriver(case).run(7, shuffle=case.seed, resumes=0.1)
    assert any(screened(alone.evaluations)) and crowded.by_id == alone.by_id
    assert crowded.search.snapshot() == alone.search.snapshot() == crowded.replayed().snapshot()
    assert crowded.search.budget == alone.search.budget == crowded.restored().budget
    assert case.budget - 1 < alone.search.budget.spent <= case.budget


@pytest.mark.parametrize("method", ["paper", "guided", "sample"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_generational_is_identical_for_any_slots_order_and_resumes(method, seed):
    settings = {"method": method, "schedule": "generational", "prey": 8, "predators": 4, "sections": seed - 1}
    with patch.object(ModelSearch, "choose", sensitive_choice):
        check_repeatable(Case(constrained=True, budget=45, seed=seed, failing=0.1, settings=settings))


def test_the_real_models_choose_the_same_designs_after_a_resume():
    settings = {"method": "guided", "schedule": "generational", "predators": 3}
    check_repeatable(Case(constrained=True, budget=12, failing=0.1, settings=settings))


@pytest.mark.parametrize("method", ["paper", "guided"])
def test_a_resume_under_async_replays_to_the_same_state(method):
    case = Case(constrained=True, budget=45, failing=0.1, settings={"method": method, "schedule": "async"})
    with patch.object(ModelSearch, "choose", sensitive_choice):
        driver = StagedDriver(case).run(5, until=30)
        for search in (driver.replayed(), driver.restored()):
            assert (search.snapshot(), search.budget) == (driver.search.snapshot(), driver.search.budget)
        assert 44 < driver.run(5, resumes=0.2).search.budget.spent <= 45
