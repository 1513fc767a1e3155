"""Hunts under both schedules, with scripted results."""

import pytest

from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.problem import Problem
from mpp_dist.search import Search, Step
from mpp_dist.search.paper.predators import Hunt
from mpp_dist.search_settings import SearchSettings
from tests.search.driving import Case, Driver, generation

PROBLEM = Problem({f"x{n}": {"min": 0, "max": 1} for n in range(8)}, {"a": "minimize", "b": "minimize"})
SQUARE = [(10, 40), (20, 30), (30, 20), (50, 50)]
HOPELESS = (99, 99)
both_schedules = pytest.mark.parametrize("schedule", ["generational", "async"])


class Script:
    """A search whose first prey have these costs. On four prey, every locality is the whole lattice."""

    def __init__(self, costs=SQUARE, budget=1000, **settings):
        settings = SearchSettings(**{"method": "paper", "prey": len(costs), "elites_returned": 0, **settings})
        self.search = Search(PROBLEM, settings, budget=budget, seed=1)
        for cost in costs:
            self.tell(self.ask(), cost)

    def ask(self):
        step = self.search.ask()
        return step and step.trial

    def tell(self, trial, cost):
        outcome = (
            Outcome("ok", dict(zip("ab", map(float, cost), strict=True))) if cost else Outcome("timeout")
        )
        self.search.tell(PROBLEM.evaluation(trial, outcome))

    @property
    def lattice(self):
        return sorted(self.search.snapshot()["habitat"]["lattice"])

    @property
    def hunts(self):
        return [Hunt(*hunt) for hunt in self.search.snapshot()["schedule"]["hunts"]]


def test_one_hunt_retries_while_another_s_first_trial_still_runs():
    script = Script(predators=2)
    slow, quick = script.ask(), script.ask()
    assert script.ask() is None
    script.tell(quick, HOPELESS)
    retry = script.ask()
    assert [hunt.children for hunt in script.hunts] == [[slow.id], [quick.id, retry.id]]


@both_schedules
@pytest.mark.parametrize("cost", [HOPELESS, None], ids=["unqualified", "failed"])
def test_after_ten_trials_the_victim_lives(schedule, cost):
    script = Script(predators=1, schedule=schedule)
    for _ in range(10):
        assert generation(script.search) == 0
        script.tell(script.ask(), cost)
    assert (generation(script.search), script.lattice) == (1, [1, 2, 3, 4])


@both_schedules
def test_a_qualified_child_replaces_the_weakest_and_reaches_the_archive(schedule):
    script = Script(predators=1, schedule=schedule)
    script.tell(child := script.ask(), (15, 25))
    assert script.lattice == [1, 2, 3, child.id]
    assert [member.id for member in script.search.archive] == [1, child.id, 3]


def test_the_parents_are_the_two_strongest():
    script = Script(
        [(50, 50), (1, 2), (60, 60), (2, 1)], predators=1, mutation_probability=0, crossover_alpha=0
    )
    first, second = (member.design for member in script.search.archive)
    for _ in range(10):
        script.tell(trial := script.ask(), HOPELESS)
        assert all(min(first[x], second[x]) <= trial.design[x] <= max(first[x], second[x]) for x in first)


def test_the_lattice_waits_for_the_generation_s_end():
    script = Script(predators=2)
    first, second = script.ask(), script.ask()
    script.tell(first, (15, 25))
    assert (script.lattice, script.ask()) == ([1, 2, 3, 4], None)
    script.tell(second, (5, 45))
    assert generation(script.search) == 1


@pytest.mark.parametrize(("cost", "survivors"), [((5, 45), {1, 2, 5, 6}), ((16, 26), {1, 2, 3, 5})])
def test_a_child_whose_victim_is_gone_is_judged_again(cost, survivors):
    # Both beat (50, 50). The second predator minds only the first objective, so its next victim is (30, 20).
    script = Script(predators=2)
    first, second = script.ask(), script.ask()
    script.tell(second, cost)
    script.tell(first, (15, 25))
    assert (generation(script.search), set(script.lattice)) == (1, survivors)


def test_async_judges_a_child_against_the_locality_as_it_stands():
    script = Script(predators=2, schedule="async")
    first, second = script.ask(), script.ask()
    script.tell(first, (15, 25))
    script.tell(second, (16, 26))
    assert script.lattice == [1, 2, 3, first.id]
    retry = script.ask()
    assert [hunt.children for hunt in script.hunts] == [[second.id, retry.id]]


def test_async_opens_hunts_on_demand_with_the_weights_in_turn():
    script = Script(predators=3, schedule="async")
    assert all(script.ask() for _ in range(7))
    assert [hunt.weights[0] for hunt in script.hunts] == [0, 0.5, 1, 0, 0.5, 1, 0]


def test_async_fills_every_slot_from_the_start_and_uses_the_late_results():
    driver = Driver(Case(budget=400, settings={"schedule": "async", "prey": 8}))
    driver.fill(64)
    late = {trial.id for trial in driver.pending[8:]}
    while len(driver.evaluations) < 64:
        driver.fill(64)
        assert len(driver.pending) == 64
        driver.finish()
    assert late & set(driver.search.snapshot()["habitat"]["lattice"])


def test_hunts_that_breed_the_same_design_share_one_evaluation():
    shared = 0
    for seed in range(10):
        driver = Driver(Case("small", budget=100, seed=seed, settings={"prey": 4, "predators": 10})).run(
            until=4
        )
        driver.fill(50)
        awaited = [
            hunt[6][-1] for hunt in driver.search.snapshot()["schedule"]["hunts"] if hunt[7] == "waiting"
        ]
        assert set(awaited) == {trial.id for trial in driver.pending}
        shared += len(awaited) - len(driver.pending)
    assert shared > 10


def test_the_last_of_the_budget_is_shared_out_by_rule():
    script = Script(predators=3, budget=4 + 7)
    script.ask()
    assert [hunt.allowance for hunt in script.hunts] == [3, 2, 2]


@pytest.mark.slow
def test_ids_stay_small():
    driver = Driver(Case(budget=2000)).run(slots=10)
    assert driver.by_id[-1].id < 5 * 2000
    assert Driver(Case(budget=200, settings={"schedule": "async"})).run(slots=10).by_id[-1].id == 200


def test_elites_replace_only_dominated_prey_and_fewer_than_half():
    costs = [(1, 2), (2, 1)] + [(10 + n, 10 + n) for n in range(8)]
    script = Script(costs, predators=1, hunt_trials=1, elites_returned=100)
    script.tell(script.ask(), HOPELESS)
    assert {1, 2} <= set(script.lattice)
    assert 2 <= 10 - len(set(script.lattice)) <= 4
    for _ in range(30):
        script.tell(script.ask(), HOPELESS)
    assert set(script.lattice) == {1, 2}


def test_elites_return_to_a_lattice_that_has_drifted_to_one_spot_of_the_front():
    huddle = [(10 + n / 1000, 10 - n / 1000) for n in range(9)]
    script = Script(
        [(1, 90), *huddle],
        predators=1,
        hunt_trials=1,
        elites_returned=4,
        archive_size=2,
        mutation_probability=1,
    )
    for _ in range(10):
        script.tell(script.ask(), HOPELESS)
    assert set(script.lattice) == {1, 10}


@pytest.mark.slow
@both_schedules
def test_sections_move_the_weights_along_the_front_across_resumes(schedule):
    driver = Driver(
        Case(budget=800, settings={"schedule": schedule, "sections": 3, "prey": 20, "predators": 2})
    )
    seen = []
    for start in (60, 260, 460, 660):
        driver.search = driver.run(until=start).restored()
        firsts = set()
        while len(driver.evaluations) < start + 100:
            driver.fill(1)
            firsts |= {round(7 * hunt[2][0], 9) for hunt in driver.search.snapshot()["schedule"]["hunts"]}
            driver.finish()
        seen.append(firsts)
    assert seen == [{0, 7}, {1, 2}, {3, 4}, {5, 6}]


def test_controlled_killing_takes_two_where_there_is_no_elite():
    script = Script([(1, 1)] + [(10 + n, 10 + n) for n in range(19)], predators=20, controlled_killing=True)
    script.ask()
    lattice = script.search.snapshot()["habitat"]["lattice"]
    row, column = divmod(lattice.index(1), 5)
    near_the_elite = {(row - up) % 4 * 5 + (column - left) % 5 for up in (0, 1) for left in (0, 1)}
    ranks = [
        [hunt.rank for hunt in script.hunts if (hunt.cell in near_the_elite) == near]
        for near in (True, False)
    ]
    assert set(ranks[0]) == {0}
    assert ranks[1] == [0, 1] * (20 - len(ranks[0])) != []


@both_schedules
def test_controlled_killing_spares_elites_for_a_generation_but_never_stalls(schedule):
    script = Script(predators=2, controlled_killing=True, schedule=schedule)
    assert script.ask()
    assert generation(script.search) == 1


@pytest.mark.parametrize("moving", [False, True])
def test_prey_relocate_every_prey_over_predators_generations(moving):
    script = Script([(n, 20 - n) for n in range(20)], predators=5, hunt_trials=1, prey_relocation=moving)
    places = []
    for _ in range(9):
        trials = list(iter(script.ask, None))
        places.append(script.search.snapshot()["habitat"]["lattice"])
        for trial in trials:
            script.tell(trial, HOPELESS)
    assert [n for n in range(1, 9) if places[n] != places[n - 1]] == ([4, 8] if moving else [])


@pytest.mark.parametrize(("fill", "distinct"), [("clones", 11), ("new", 15)])
def test_empty_places_take_clones_or_new_designs(fill, distinct):
    driver = Driver(Case(settings={"prey": 11, "fill": fill})).run(until=distinct)
    driver.fill(1)
    lattice = driver.search.snapshot()["habitat"]["lattice"]
    assert (len(lattice), len(set(lattice))) == (15, distinct)


@pytest.mark.parametrize(("normalize", "victim"), [(False, 1), (True, 4)])
def test_normalising_stops_a_large_objective_from_deciding_alone(normalize, victim):
    script = Script([(4000, 0.1), (1000, 0.4), (2000, 0.2), (3500, 0.39)], predators=1, normalize=normalize)
    script.tell(script.ask(), (1500, 0.15))
    assert set(script.lattice) == {1, 2, 3, 4, 5} - {victim}


def test_a_step_that_fits_no_hunt_still_counts():
    script = Script()
    stray = Trial(77, dict.fromkeys(PROBLEM.variables, 0.25))
    script.search.replay(Step(stray, [["unheard of", 1, 2], [12, 77]]))
    script.tell(stray, (1, 1))
    assert script.ask().id > 77
    assert (script.search.count, script.search.archive[0].id) == (6, 77)
