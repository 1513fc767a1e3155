"""The engine's promises, with the real model plugged in."""

import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from mpp_dist import Optimizer, StudyError
from mpp_dist.search.guided import effort
from mpp_dist.search_settings import SearchSettings
from mpp_dist.surrogate import fitting
from tests.search.driving import Case, Driver, make_problem, outputs
from tests.search.test_promises import check_budget_and_designs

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
        Case("small", budget=45, settings=GENERATIONAL | {"predators": 3}),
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


def test_when_no_model_can_be_fitted_the_optimizer_warns_once_and_breeds_from_the_front(monkeypatch):
    def refuse(*arguments):
        raise np.linalg.LinAlgError("not positive definite")

    monkeypatch.setattr(fitting, "tune", refuse)
    optimizer = Optimizer(make_problem(), budget=80, seed=1)
    with pytest.warns(RuntimeWarning, match="the model failed.*not positive definite") as caught:
        while trial := optimizer.ask():
            optimizer.tell(trial.id, outputs(trial.design))
    assert [warning.filename for warning in caught] == [__file__]
    designs = [evaluation.design for evaluation in optimizer.evaluations]
    assert len(set(map(str, designs))) == 80
    # The front runs from x = 0 to 0.5, and half of all designs lie within 0.75 of its middle.
    assert np.median([abs(design["x"] - 0.25) for design in designs[40:]]) < 0.5


@pytest.mark.filterwarnings("error")
def test_a_warning_that_is_made_an_error_loses_no_trial(monkeypatch):
    monkeypatch.setattr(fitting, "tune", None)
    optimizer = Optimizer(make_problem(), budget=12, seed=1)

    def run():
        while trial := optimizer.ask():
            optimizer.tell(trial.id, outputs(trial.design))

    with pytest.raises(RuntimeWarning):
        run()
    run()
    assert (len(optimizer.evaluations), optimizer.done) == (12, True)


def test_the_models_do_not_hide_an_error_in_valid():
    driver = Driver(Case(settings=GUIDED), valid=lambda design: len(driver.trials) < 8 or 1 / 0)
    with pytest.raises(StudyError, match="`valid` raised ZeroDivisionError"):
        driver.run()


def test_a_round_waits_for_the_one_before_and_is_as_wide_as_predators():
    driver = Driver(Case(settings=GENERATIONAL | {"predators": 2}))
    widths = []
    for _ in range(3):
        limit = driver.search.parallelism
        driver.fill(50)
        widths.append((limit, len(driver.pending)))
        while driver.pending:
            assert driver.search.ask() is None
            driver.finish()
    assert widths == [(6, 6), (2, 2), (2, 2)]


def test_a_budget_that_moves_the_rounds_changes_no_design_across_a_resume():
    steady, resumed = (Driver(Case(budget=12, settings=GENERATIONAL | {"predators": 7})).run() for _ in "ab")
    resumed.search = resumed.restored()
    for driver in (steady, resumed):
        driver.call("set_budget", 18)
    assert steady.run().evaluations == resumed.run().evaluations


def test_the_start_is_a_latin_hypercube_and_a_guided_run_imports_no_lattice():
    code = """if True:
        import sys, mpp_dist as mpp
        problem = mpp.Problem({"x": {"min": 0, "max": 1, "count": 5}}, {"a": "minimize", "b": "minimize"})
        optimizer = mpp.Optimizer(problem, budget=30, seed=1)
        for number in range(12):
            x = (trial := optimizer.ask()).design["x"]
            optimizer.tell(trial.id, {"a": x[0], "b": sum(x[1:]) - x[0]})
            assert ("scipy" in sys.modules) == (number >= 10)
        assert sorted(int(10 * e.design["x"][3]) for e in optimizer.evaluations[:10]) == list(range(10))
        assert not [name for name in sys.modules if ".paper" in name or name == "scipy.stats"]
        assert optimizer.archive == optimizer.front
        print(*sorted(name.split(".")[-1] for name in sys.modules if ".paper." in name))
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "dominance",
        "elitism",
    ]


def test_a_finite_space_is_used_up_without_a_repeat():
    driver = Driver(Case("small", budget=500, settings=GUIDED)).run(slots=3)
    assert len(set(driver.designs)) == len(driver.designs) == 8 * 5 * 3
    assert "used up" in driver.search.stop_reason


@pytest.mark.parametrize("kind", ["real", "mixed", "small", "tiny"])
def test_the_budget_is_exact_and_every_design_is_new_and_valid(kind):
    case = Case(kind, constrained=True, budget=36, failing=0.2, invalid=0.3, settings={"method": "guided"})
    check_budget_and_designs(case, slots=5, shuffle=1)
