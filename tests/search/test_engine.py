"""Starting, warm starts, requests, changed budgets and the ways a search ends."""

from dataclasses import replace

import pytest

from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Trial
from tests.search.driving import Case, Driver, generation

pytestmark = pytest.mark.parametrize("schedule", ["generational", "async"])


def driver_for(schedule, kind="real", settings=None, valid=None, **case):
    case = Case(kind, settings={"schedule": schedule, **(settings or {})}, **case)
    return Driver(case, valid=valid) if valid else Driver(case)


def earlier(driver, count):
    trials = Driver(replace(driver.case, seed=99, budget=count)).run().trials
    return [driver.evaluate(Trial(n, t.design), imported=True) for n, t in enumerate(trials, 1)]


def lattice(driver):
    return driver.search.snapshot()["habitat"]["lattice"]


@pytest.mark.parametrize("budget", [5, 20, 60, 100])
def test_a_small_budget_still_hunts(schedule, budget):
    driver = driver_for(schedule, budget=budget).run()
    assert 4 <= len(lattice(driver)) <= max(4, budget // 3)


def test_the_paper_s_sizes_are_the_default(schedule):
    driver = driver_for(schedule, budget=2000).run(until=101)
    assert (len(lattice(driver)), driver.search.snapshot()["schedule"]["predators"]) == (100, 10)


def test_all_start_designs_may_run_at_once_and_then_one_for_each_predator(schedule):
    driver = driver_for(schedule, budget=400, settings={"prey": 20, "predators": 3})
    at_start = driver.search.parallelism
    limits = at_start, driver.run(until=30).search.parallelism
    assert limits == ((20, 3) if schedule == "generational" else (None, None))


def test_the_start_is_stratified_and_scrambled(schedule):
    starts = [driver_for(schedule, budget=2000, seed=seed).run(until=64).trials for seed in (1, 2)]
    assert sorted(int(64 * trial.design["y"]) for trial in starts[0]) == list(range(64))
    assert not {t.design["y"] for t in starts[0]} & {t.design["y"] for t in starts[1]}


def test_failed_start_designs_are_replaced(schedule):
    driver = driver_for(schedule, budget=400, failing=0.3, settings={"prey": 20})
    while not lattice(driver):
        driver.run(until=len(driver.evaluations) + 1).fill(1)
    good = {evaluation.id for evaluation in driver.evaluations if evaluation.status == "ok"}
    assert set(lattice(driver)) == good
    assert len(good) == 20 < len(driver.evaluations)


def test_hunting_begins_even_if_most_designs_fail(schedule):
    assert generation(driver_for(schedule, budget=200, failing=0.9).run().search) > 0


def test_the_best_adopted_evaluations_are_the_first_prey(schedule):
    driver = driver_for(schedule, budget=40, objectives=1, settings={"prey": 10})
    driver.call("adopt", adopted := earlier(driver, 50))
    assert driver.search.count == 0
    driver.fill(1)
    assert set(lattice(driver)) == {e.id for e in sorted(adopted, key=lambda e: e.outputs["f0"])[:10]}
    assert min(trial.id for trial in driver.run().trials) > 50
    assert len(driver.trials) == 40


def test_adopted_designs_are_not_simulated_again(schedule):
    driver = driver_for(schedule, "tiny", failing=0.3)
    driver.call("adopt", earlier(driver, 4))
    assert len(driver.run().trials) == 2
    assert "used up" in driver.search.stop_reason


def test_a_few_adopted_evaluations_shorten_the_start(schedule):
    driver = driver_for(schedule, settings={"prey": 10})
    driver.call("adopt", earlier(driver, 7))
    driver.run(until=10).fill(1)
    assert sorted(lattice(driver)) == list(range(1, 11))


def test_adopting_is_refused_when_late_or_wrong(schedule):
    driver = driver_for(schedule)
    first, second = earlier(driver, 2)
    with pytest.raises(StudyError, match="same id"):
        driver.search.adopt([first, replace(second, id=first.id)])
    with pytest.raises(StudyError, match="x is 7, not a number from"):
        driver.search.adopt([first, replace(second, design=second.design | {"x": 7})])
    driver.fill(1)
    assert driver.pending[0].id == 1
    with pytest.raises(RunError, match="before the first trial"):
        driver.search.adopt([first])


def test_requests_come_first_and_known_ones_are_skipped(schedule):
    driver = driver_for(schedule, budget=30)
    known, *others = earlier(driver, 3)
    driver.call("adopt", [known])
    driver.call("request", [e.design for e in (others[0], known, others[1], others[0])])
    driver.fill(5)
    assert len(driver.pending) == 5
    assert [trial.design for trial in driver.pending[:2]] == [e.design for e in others]
    assert len(set(driver.run().designs)) == 30


def test_failed_designs_can_be_tried_again_and_reach_the_archive(schedule):
    driver = driver_for(schedule, "tiny", failing=0.5, objectives=1).run()
    failed = [e.design for e in driver.evaluations if e.status == "failed"]
    driver.call("request", failed)
    assert driver.search.done
    driver.call("request", [e.design for e in driver.evaluations], again=True)
    driver.case = replace(driver.case, failing=0)
    assert [trial.design for trial in driver.run().trials[6:]] == failed != []
    assert len({trial.id for trial in driver.trials}) == driver.search.count == 6 + len(failed)
    assert driver.search.archive[0].outputs["f0"] == driver.problem.front(driver.evaluations)[0].outputs["f0"]


def test_a_larger_budget_reopens_the_search_and_grows_its_lattice(schedule):
    driver = driver_for(schedule, budget=20).run()
    before = len(lattice(driver))
    driver.call("set_budget", 500)
    assert not driver.search.done
    assert len(set(driver.run(slots=3).designs)) == 500
    assert (before, len(lattice(driver)), driver.search.snapshot()["schedule"]["predators"]) == (6, 100, 10)


def test_a_smaller_budget_ends_it_sooner(schedule):
    driver = driver_for(schedule, budget=400).run(slots=4, until=150)
    with pytest.raises(StudyError, match="simulations are spent"):
        driver.search.set_budget(149)
    driver.call("set_budget", 157)
    assert len(driver.run(slots=4).evaluations) == 157


def test_a_result_is_accepted_only_once(schedule):
    driver = driver_for(schedule).run(until=1)
    with pytest.raises(StudyError, match="has its result already"):
        driver.search.tell(driver.evaluations[0])
    with pytest.raises(StudyError, match="never proposed"):
        driver.search.tell(replace(driver.evaluations[0], id=9))


def test_a_lattice_of_clones_does_not_stall(schedule):
    settings = {"prey": 4, "mutation_probability": 0, "crossover_probability": 0}
    assert len(set(driver_for(schedule, budget=40, settings=settings).run(slots=3).designs)) == 40


def test_a_sliver_of_valid_designs_is_searched(schedule):
    driver = driver_for(schedule, budget=24, valid=lambda design: abs(design["x"] - design["y"]) < 3e-4).run()
    assert len(set(driver.designs)) == 24
    assert all(abs(x - y) < 3e-4 for x, y, _ in driver.designs)


@pytest.mark.slow
def test_nothing_valid_ends_the_search_until_valid_is_mended(schedule):
    driver = driver_for(schedule, budget=10, valid=lambda design: False).run()
    assert (driver.search.count, driver.search.archive) == (0, [])
    driver.search = driver.replayed()
    assert driver.search.stop_reason.startswith("no valid design was found")
    driver.call("set_budget", 10)
    assert driver.run().search.count == 10


def test_an_error_in_valid_loses_no_transition(schedule):
    def valid(design):
        return len(driver.evaluations) < 30 or design["typo"]

    driver = driver_for(schedule, valid=valid)
    with pytest.raises(StudyError, match=r"`valid` raised KeyError\('typo'\) for \{'x'"):
        driver.run()
    assert driver.replayed().snapshot() == driver.search.snapshot()
