"""What holds for every problem, setting, order of arrival and resume."""

import itertools
import random
from dataclasses import replace
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpp_dist.evaluation import Trial, round_real
from mpp_dist.problem.space import Space
from mpp_dist.search.guided.model_search import ModelSearch
from tests.search.driving import VARIABLES, Case, Driver, sensitive_choice, through_json

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def quick_models():
    """tests/search/guided/ holds the real models to the same promises, on fewer cases."""
    with patch.object(ModelSearch, "choose", sensitive_choice):
        yield


def random_case(number, schedule=None):
    """Hypothesis draws only the number: left to itself, it prefers runs too short to reach the hunts."""
    pick = random.Random(number).choice
    objectives = pick([1, 2, 2, 3])
    return Case(
        kind=pick(["real", "real", "mixed", "small", "small", "tiny"]),
        objectives=objectives,
        constrained=pick([False, True]),
        budget=pick([1, 2, 5, 13, 47, 80, 80, 130, 130]),
        seed=number,
        failing=pick([0, 0, 0.3, 0.8, 1]),
        invalid=pick([0, 0, 0.5, 0.9]),
        settings={
            "method": pick(["paper", "paper", "guided"]),
            "schedule": schedule or pick(["generational", "async"]),
            "prey": pick([None, 4, 7, 12]),
            "predators": pick([None, 1, 3, 10]),
            "fill": pick(["clones", "new"]),
            "hunt_trials": pick([1, 3, 10]),
            "archive_size": pick([1, 5, 40]),
            "sections": pick([0, 3]) if objectives > 1 else 0,
            "mutation_probability": pick([0, 0.05, 0.5]),
            "bounds": pick(["clip", "reflect"]),
            "normalize": pick([False, True]),
            "controlled_killing": pick([False, True]),
            "prey_relocation": pick([False, True]),
        },
    )


numbers = st.integers(0, 10**6)
slots = st.sampled_from([2, 3, 7, 50])


def check_identical(case, slots, shuffle):
    alone = Driver(case).run()
    crowded = Driver(case).run(slots, shuffle, resumes=0.04)
    assert crowded.by_id == alone.by_id
    assert crowded.search.stop_reason == alone.search.stop_reason
    if "used up" not in alone.search.stop_reason:
        assert crowded.search.snapshot() == alone.search.snapshot()
        assert crowded.search.archive == alone.search.archive


@settings(max_examples=80)
@given(numbers, slots, numbers)
def test_generational_is_identical_for_any_slots_order_and_resumes(number, slots, shuffle):
    check_identical(random_case(number, "generational"), slots, shuffle)


@settings(max_examples=40)
@given(numbers, slots, numbers)
def test_a_resume_changes_nothing_under_async(number, slots, shuffle):
    steady, crashing = Driver(case := random_case(number, "async")), Driver(case)
    chance = random.Random(shuffle)
    while not steady.search.done:
        for driver in (steady, crashing):
            driver.fill(slots)
        assert crashing.pending == steady.pending
        if chance.random() < 0.1:
            crashing.search = crashing.restored()
        if steady.pending:
            index = chance.randrange(len(steady.pending))
            steady.finish(index)
            crashing.finish(index)
    assert crashing.search.snapshot() == steady.search.snapshot()


def expected_trials(case):
    """Return the budget, or the number of valid designs if there are fewer, counted one by one."""
    if case.kind in ("real", "mixed"):
        return case.budget
    variables = VARIABLES[case.kind]
    values = (v.get("choices") or range(v["min"], v["max"] + 1) for v in variables.values())
    designs = (dict(zip(variables, row, strict=True)) for row in itertools.product(*values))
    return min(case.budget, sum(map(case.is_valid, designs)))


def check_budget_and_designs(case, slots, shuffle):
    driver = Driver(case).run(slots, shuffle)
    space, expected = Space(driver.problem), expected_trials(case)
    assert len(driver.evaluations) == driver.search.count == expected
    if expected < case.budget:
        assert ("used up" if expected else "no valid design") in driver.search.stop_reason
    assert len(set(driver.designs)) == len({trial.id for trial in driver.trials}) == expected
    assert driver.search.ask() is None
    for trial in driver.trials:
        assert trial.id > 0
        assert list(trial.design) == list(VARIABLES[case.kind])
        assert space.fault(trial.design) is None
        assert case.is_valid(trial.design)
        assert all(round_real(value) == value for value in trial.design.values() if isinstance(value, float))
    archive = driver.search.archive
    assert len(archive) <= case.settings.get("archive_size", 40)
    assert bool(archive) == any(evaluation.status == "ok" for evaluation in driver.evaluations)
    assert all(member.status == "ok" for member in archive)


@settings(max_examples=100)
@given(numbers, slots, numbers)
def test_the_budget_is_exact_and_every_design_is_new_and_valid(number, slots, shuffle):
    check_budget_and_designs(random_case(number), slots, shuffle)


@settings(max_examples=50)
@given(numbers, slots, numbers)
def test_a_snapshot_and_the_calls_after_it_equal_a_full_replay(number, slots, shuffle):
    case = random_case(number)
    driver, chance = Driver(case), random.Random(shuffle)
    donors = Driver(replace(case, seed=case.seed + 1, budget=12)).run().trials
    driver.call(
        "adopt", [driver.evaluate(Trial(n + 1, t.design), imported=True) for n, t in enumerate(donors[:4])]
    )
    driver.call("request", [trial.design for trial in donors[2:7]])
    checkpoints = []
    for _ in range(6):
        driver.run(slots, shuffle, until=len(driver.evaluations) + chance.randrange(1, 30))
        state = through_json(driver.search.snapshot()), list(driver.trials), list(driver.evaluations)
        checkpoints.append((len(driver.calls), state))
        if chance.random() < 0.4:
            driver.call("set_budget", max(1, driver.search.count + chance.choice([0, 3, 60])))
        if chance.random() < 0.3:
            driver.call("request", [e.design for e in driver.evaluations if e.status != "ok"][:3], again=True)
    driver.run(slots, shuffle)

    def forbidden(design):
        raise AssertionError("a replay called `valid`")

    assert driver.replayed(case.search(valid=forbidden)[1]).snapshot() == driver.search.snapshot()
    for position, state in checkpoints:
        search = case.search(valid=forbidden)[1]
        search.restore(*state)
        assert search.snapshot() == state[0]
        driver.replayed(search, start=position)
        assert search.snapshot() == driver.search.snapshot()
        assert (search.archive, search.stop_reason) == (driver.search.archive, driver.search.stop_reason)


@settings(max_examples=30)
@given(numbers, numbers)
def test_a_journal_from_a_release_that_searched_otherwise_still_resumes(number, other):
    old = random_case(number)
    driver = Driver(old).run(slots=4, until=old.budget // 2)
    driver.case = replace(
        old, seed=other, settings=random_case(other, old.settings["schedule"]).settings | {"sections": 0}
    )
    driver.search = driver.replayed()
    assert driver.search.count == len(driver.trials)
    driver.run(slots=4)
    assert len(set(driver.designs)) == len({trial.id for trial in driver.trials}) == len(driver.trials)
    assert driver.search.count == expected_trials(old)


@pytest.mark.parametrize("schedule", ["generational", "async"])
def test_a_snapshot_does_not_grow_with_the_run(schedule):
    driver = Driver(Case(budget=3000, settings={"schedule": schedule, "prey": 20, "archive_size": 10}))
    early = len(str(driver.run(until=300).search.snapshot()))
    assert len(str(driver.run(until=2900).search.snapshot())) < 1.5 * early
