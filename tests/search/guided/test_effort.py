from functools import partial

import pytest

from mpp_dist.problem import Problem
from mpp_dist.search.guided.effort import HIGH, NORMAL, effort_for
from mpp_dist.surrogate import fitting
from tests.search.driving import Case, Driver, make_problem
from tests.search.guided.solving import cube
from tests.search.guided.test_promises import GENERATIONAL, GUIDED, counted

LARGE = Problem(cube(200), {"f": "minimize"}, {f"g{n}": {"max": 0} for n in range(200)})


def paced(case, seconds):
    driver = Driver(case)
    driver.search.ask = partial(driver.search.ask, seconds)
    return driver


@pytest.mark.parametrize("problem", [make_problem(), LARGE], ids=["small", "large"])
def test_auto_thinks_more_the_more_time_it_has(problem):
    efforts = [effort_for(problem, "auto", 300, 10.0**power) for power in range(-4, 3)]
    work = [(effort.steps, -effort.batch) for effort in efforts]
    assert work == sorted(work)
    assert (efforts[0].polishes, efforts[-1]) == (0, HIGH)


def test_a_named_effort_ignores_the_time_and_auto_without_one_is_normal():
    chosen = [effort_for(LARGE, *given) for given in [("high", 99, 0), ("normal", 99, 0), ("auto", 99, None)]]
    assert chosen == [HIGH, NORMAL, NORMAL]


def test_generational_ignores_the_time():
    case = Case(budget=16, settings=GENERATIONAL)
    assert paced(case, 0.0).run().by_id == Driver(case).run().by_id


@pytest.mark.slow
def test_with_little_time_refits_are_spread_over_many_proposals(monkeypatch):
    fits = counted(monkeypatch, "GaussianProcess")
    driver = paced(Case(budget=200, settings=GUIDED), 0.002).run(slots=16)
    assert 5 < len(fits) < 30
    assert driver.search.model_error is None
    assert driver.replayed().snapshot() == driver.search.snapshot()


def test_a_time_that_swings_does_not_repeat_a_tuning(monkeypatch):
    tunings, driver = counted(monkeypatch, "tune"), Driver(Case(budget=24, objectives=1, settings=GUIDED))
    while not driver.search.done:
        if trial := driver.search.ask(0.0 if driver.search.count % 2 else None).trial:
            driver.search.tell(driver.evaluate(trial))
    sizes = [len(values) for _, _, values in tunings]
    assert 1 < len(sizes) == len(set(sizes))
    assert max(sizes) <= fitting.TUNING_SIZE
