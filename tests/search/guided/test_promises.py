"""The engine's promises, with the real model plugged in."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from mpp_dist.search.guided import effort
from mpp_dist.search_settings import SearchSettings
from mpp_dist.surrogate import fitting
from tests.search.driving import Case, Driver

pytestmark = pytest.mark.slow

GUIDED = {"method": "guided"}
GENERATIONAL = GUIDED | {"schedule": "generational"}


def counted(monkeypatch, name):
    calls, original = [], getattr(fitting, name)
    monkeypatch.setattr(fitting, name, lambda *arguments: calls.append(arguments) or original(*arguments))
    return calls


def test_guided_and_async_are_the_defaults():
    assert (SearchSettings().method, SearchSettings().schedule) == ("guided", "async")


@pytest.mark.parametrize(
    "case",
    [
        Case("real", constrained=True, budget=45, settings=GENERATIONAL),
        Case("mixed", objectives=3, budget=45, failing=0.2, invalid=0.2, settings=GENERATIONAL),
        Case("small", budget=45, settings=GENERATIONAL | {"hunt_trials": 10}),
    ],
    ids=lambda case: case.kind,
)
def test_generational_is_identical_for_any_slots_order_resumes_and_threads(case):
    alone = Driver(case).run()
    with threadpool_limits(2):
        crowded = Driver(case).run(slots=7, shuffle=1, resumes=0.1)
    assert [e.id for e in crowded.evaluations] != [e.id for e in alone.evaluations]
    assert crowded.by_id == alone.by_id


@pytest.mark.parametrize("settings", [GUIDED, GENERATIONAL], ids=["async", "generational"])
def test_a_resume_changes_nothing_once_samples_are_bounded_and_fits_are_batched(monkeypatch, settings):
    monkeypatch.setattr(effort, "LATE", 16)
    monkeypatch.setattr(fitting, "FIT_SIZE", 24)
    monkeypatch.setattr(fitting, "TUNING_SIZE", 18)
    case = Case(budget=80, failing=0.1, settings=settings)
    resumed = Driver(case)
    for until in (21, 38, 55, 71):
        resumed.run(until=until)
        resumed.search = resumed.restored()
    assert resumed.run().evaluations == Driver(case).run().evaluations


def test_filling_many_slots_shares_one_fit_and_spreads_the_trials(monkeypatch):
    driver = Driver(Case(budget=200, settings=GUIDED)).run(until=30)
    fits = counted(monkeypatch, "GaussianProcess")
    driver.fill(24)
    assert len(fits) == 1
    # The front runs from x = 0 to 0.5.
    assert len({round(trial.design["x"] * 20) for trial in driver.pending}) >= 8


def test_a_fit_does_not_grow_with_the_run(monkeypatch):
    earlier = Driver(Case(budget=3000, settings={"schedule": "async"})).run()
    driver = Driver(Case(budget=5, settings=GUIDED))
    driver.call("adopt", earlier.evaluations)
    fits, tunings = counted(monkeypatch, "GaussianProcess"), counted(monkeypatch, "tune")
    driver.run()
    assert {len(points) for _, _, points, _ in fits} == {fitting.FIT_SIZE}
    assert [len(values) for _, _, values in tunings] == [fitting.TUNING_SIZE] * 2


def test_the_run_goes_on_unguided_when_no_model_can_be_fitted(monkeypatch):
    def refuse(*arguments):
        raise np.linalg.LinAlgError("not positive definite")

    monkeypatch.setattr(fitting, "tune", refuse)
    driver = Driver(Case(budget=40, settings=GUIDED))
    while not driver.search.done:
        driver.fill(1)
        driver.finish()
    assert len(set(driver.designs)) == 40
    assert driver.search.guide_failures == 40 - 2 * len(driver.problem.variables)


def test_a_finite_space_is_used_up_without_a_repeat():
    driver = Driver(Case("small", budget=500, settings=GUIDED)).run(slots=3)
    assert len(set(driver.designs)) == len(driver.designs) == 8 * 5 * 3
    assert "used up" in driver.search.stop_reason
