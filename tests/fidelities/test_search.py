"""Guided search with levels, driven as a coordinator would. benchmarks/fidelities/ measures its quality."""

import numpy as np
import pytest

from mpp_dist import Problem
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.search.engine import Search
from mpp_dist.search.guided import effort
from mpp_dist.search_settings import SearchSettings
from tests.search.driving import through_json
from tests.search.guided.solving import cube, valley

pytestmark = pytest.mark.slow

TWO = {"coarse": {"cost": 0.2}, "fine": {}}
COSTS = {"a": "minimize", "b": "minimize"}


@pytest.fixture(autouse=True)
def little_effort(monkeypatch):
    monkeypatch.setattr(effort, "NORMAL", effort.QUICK)


def problem_of(variables=None, objectives=COSTS, levels=TWO, **tables):
    return Problem(variables or cube(2), objectives, {"load": {"max": 1.25}}, fidelities=levels, **tables)


def meshes(x, level):
    """A coarse mesh is too stiff, so its optimum breaks the limit."""
    a, b = valley(x) + 1
    share = {"fine": 1, "medium": 0.95}.get(level, 0.8 + 0.05 * x[0])
    return {"a": share * a, "b": share * b, "load": share * (1 + x[1])}


class Run:
    """A simulation returns outputs, an outcome, or None for a failure."""

    def __init__(self, problem, simulate=meshes, *, budget, **settings):
        self.problem, self.simulate, self.budget = problem, simulate, budget
        self.fresh = lambda: Search(problem, SearchSettings(**settings), budget=budget, seed=1)
        self.search, self.trials, self.evaluations = self.fresh(), [], []

    def evaluate(self, trial, **options):
        found = self.simulate(np.hstack(list(trial.design.values()), dtype=float), trial.fidelity)
        if not isinstance(found, Outcome):
            cost = self.problem.level_cost(trial.fidelity)
            found = Outcome("ok", through_json(found), cost=cost) if found else Outcome("failed", cost=cost)
        return self.problem.evaluation(trial, found, **options)

    def finish(self, slots=1, last_first=False, resume_every=0):
        pending = []
        while not self.search.done:
            while len(pending) < slots and (step := self.search.ask()):
                pending += [step.trial] if step.trial else []
                self.trials += [step.trial] if step.trial else []
            self.evaluations.append(self.evaluate(pending.pop(-last_first)))
            self.search.tell(self.evaluations[-1])
            if self.search.model_error:
                raise self.search.model_error
            if resume_every and len(self.evaluations) % resume_every == 0:
                snapshot, self.search = through_json(self.search.snapshot()), self.fresh()
                self.search.restore(snapshot, self.trials, self.evaluations)
        assert len({(str(each.design), each.fidelity) for each in self.trials}) == len(self.trials)
        assert sum(each.cost for each in self.evaluations if not each.imported) <= self.budget + 1e-6
        return self

    def at(self, level):
        return [each for each in self.evaluations if each.fidelity == level and not each.imported]

    @property
    def front(self):
        return self.problem.front(self.evaluations)


@pytest.mark.parametrize(("budget", "slots"), [(3, 1), (5, 1), (5, 50), (10, 4)])
def test_a_small_budget_ends_on_fine_simulations_that_have_twins_and_make_a_front(budget, slots):
    run = Run(problem_of(), budget=budget).finish(slots)
    assert run.front and len(run.at("coarse")) > len(run.at("fine")) >= budget // 2
    assert run.trials[-1].fidelity == "fine"
    coarse = [each.design for each in run.at("coarse")]
    assert slots > 1 or all(each.design in coarse for each in run.at("fine"))


def test_with_more_slots_than_budget_few_fine_simulations_begin_before_the_first_pair():
    run = Run(problem_of(), budget=20)
    coarse = [step.trial for step in iter(run.search.ask, None)]
    assert {each.fidelity for each in coarse} == {"coarse"}
    for trial in coarse:
        run.search.tell(run.evaluate(trial))
    assert [step.trial.fidelity for step in iter(run.search.ask, None)] == ["fine"] * 4


def test_a_cost_may_be_a_percentage():
    assert problem_of(levels={"coarse": {"cost": "10%"}, "fine": {}}).level_cost("coarse") == 0.1


def test_a_budget_of_one_is_one_fine_simulation():
    assert [each.fidelity for each in Run(problem_of(), budget=1).finish().trials] == ["fine"]


def test_the_bias_of_a_limit_is_learnt():
    run = Run(problem_of(), budget=14).finish()
    late = [each for each in run.at("fine")[-4:] if each.feasible]
    assert len(late) >= 3 and np.median([each.outputs["load"] for each in late]) > 1.2


def test_pairs_keep_coming_while_the_correction_says_that_no_design_is_feasible():
    def simulate(x, level):
        return meshes(x, level) | {"load": (2 + x[1]) * (1 if level == "fine" else 0.8)}

    levels = "".join(each.fidelity[0] for each in Run(problem_of(), simulate, budget=40).finish().trials)
    assert levels[: levels.rindex("ccc")].count("f") >= 5


@pytest.mark.parametrize(
    "coarse",
    [lambda x: meshes(np.sin(40 * x[::-1]) ** 2, "coarse"), lambda x: None],
    ids=["misleads", "fails"],
)
def test_a_useless_level_is_given_up(coarse):
    run = Run(problem_of(), lambda x, level: meshes(x, level) if level == "fine" else coarse(x), budget=20)
    assert len(run.finish().at("fine")) >= 16 and len(run.front) >= 5


def test_of_three_levels_the_one_that_misleads_is_given_up():
    def simulate(x, level):
        return meshes(np.sin(40 * x[::-1]) ** 2 if level == "coarse" else x, level)

    levels = {"coarse": {"cost": 0.05}, "medium": {"cost": 0.15}, "fine": {}}
    run = Run(problem_of(levels=levels), simulate, budget=16).finish()
    assert {each.fidelity for each in run.trials[-12:]} == {"medium", "fine"} and len(run.front) >= 3


@pytest.mark.parametrize(("cost", "moves_up"), [(0.02, True), (0.15, False)])
def test_the_search_moves_up_a_level_only_with_what_the_cheapest_could_not_spend(cost, moves_up):
    levels = {"coarse": {"cost": cost}, "medium": {"cost": 2 * cost}, "fine": {}}
    run = Run(problem_of(levels=levels), budget=16).finish()
    first_levels = {str(each.design): each.fidelity for each in reversed(run.trials)}
    assert ("medium" in first_levels.values()) == moves_up


def test_the_search_keeps_out_of_where_only_the_fine_level_fails():
    run = Run(
        problem_of(), lambda x, level: None if level == "fine" and x[0] > 0.5 else meshes(x, level), budget=16
    )
    assert len(run.finish().front) >= 4


def test_a_first_fine_simulation_that_fails_does_not_end_the_promotions():
    outcomes = iter([False])

    def simulate(x, level):
        return meshes(x, level) if level != "fine" or next(outcomes, True) else None

    run = Run(problem_of(), simulate, budget=12).finish()
    assert run.at("fine")[1].id < run.at("coarse")[-10].id and len(run.front) >= 3


def test_the_front_reaches_into_where_only_the_coarse_level_fails():
    run = Run(
        problem_of(), lambda x, level: None if level != "fine" and x[0] > 0.5 else meshes(x, level), budget=16
    )
    assert max(each.design["x0"] for each in run.finish().front) > 0.6


def test_screened_results_and_formulas_of_outputs_are_corrected_too():
    def simulate(x, level):
        outputs = meshes(x, level)
        if outputs["load"] <= 1.25:
            return outputs
        return Outcome("screened", {"load": float(outputs["load"])}, cost=0.1)

    formulas = {"product": "a * a * b"}
    run = Run(
        problem_of(objectives={"product": "minimize", "b": "minimize"}, formulas=formulas),
        simulate,
        budget=10,
    )
    assert len(run.finish().front) >= 2


def test_a_large_problem_with_a_list_uses_the_same_steps():
    variables = {"x": {"min": 0, "max": 1, "count": 40}}
    assert Run(problem_of(variables), budget=5).finish(3).front


def test_a_finite_space_is_used_up_at_the_fine_level():
    whole = {"min": 0, "max": 1, "type": "integer"}
    run = Run(problem_of({"x0": whole, "x1": whole}), budget=9).finish()
    assert len(run.at("fine")) == 4


def test_a_very_cheap_level_gets_a_bounded_number_of_trials():
    run = Run(problem_of(levels={"coarse": {"cost": 1e-6}, "fine": {}}), budget=4).finish()
    assert 10 < len(run.at("coarse")) <= 40 and len(run.at("fine")) == 3


def test_imported_coarse_results_replace_the_start_and_are_promoted():
    run = Run(problem_of(), budget=3)
    designs = [{"x0": x, "x1": y} for x, y in np.random.default_rng(1).random((60, 2)).round(3).tolist()]
    run.evaluations = [
        run.evaluate(Trial(n, each, "coarse"), imported=True) for n, each in enumerate(designs, 1)
    ]
    run.search.adopt(run.evaluations)
    assert run.finish().front and run.search.snapshot()["cursor"] == 0


def test_a_baseline_gets_a_twin_at_once():
    run = Run(problem_of(), budget=4)
    run.search.request([{"x0": 0.5, "x1": 0.1}])
    first, second = run.finish().trials[:2]
    assert (first.fidelity, second.fidelity, second.design) == ("fine", "coarse", first.design)


def test_generational_gives_the_same_trials_for_any_slots_order_and_resumes():
    alone, crowded = (Run(problem_of(), budget=9, schedule="generational", predators=4) for _ in range(2))
    assert alone.finish().trials == crowded.finish(4, last_first=True, resume_every=7).trials


def test_a_resume_changes_nothing_though_pairs_revise_the_coarse_rows():
    alone, resumed = (Run(problem_of(), budget=9) for _ in range(2))
    assert alone.finish().trials == resumed.finish(resume_every=4).trials


@pytest.mark.parametrize(("slots", "budget", "stretch"), [(1, 14, 1.05), (5, 30, 1.05), (1, 30, -1)])
def test_a_curve_is_fitted_to_the_fine_level_whatever_the_coarse_one_says(slots, budget, stretch):
    times = np.linspace(0, 1, 20)

    def simulate(x, level):
        rate = 3 * x[1] * (1 if level == "fine" else stretch)
        return {"t": times.tolist(), "y": (x[0] * np.exp(-rate * times)).tolist(), "load": 0.0}

    curves = {
        "fit": {"x": "t", "y": "y", "measured": {"x": times.tolist(), "y": simulate([0.7, 0.6], "fine")["y"]}}
    }
    run = Run(problem_of(objectives={"fit": "minimize"}, curves=curves), simulate, budget=budget).finish(
        slots
    )
    assert run.at("coarse") and run.front[0].design == pytest.approx({"x0": 0.7, "x1": 0.6}, abs=1e-3)
