from datetime import UTC, datetime

import pytest

from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.run.stop_rules import front_gain
from tests.run.inline import run_inline
from tests.stages.virtual import EPOCH, VirtualRun, staged_study

PLAIN = {"stages": None, "formulas": {}, "constraints": {}}
DESIGN_CORE_SECONDS = {"staged": 49, "plain": 1}


def study_of(kind, **stop):
    return staged_study(budget=1000, stop=stop, **(PLAIN if kind == "plain" else {}))


@pytest.mark.parametrize("kind", DESIGN_CORE_SECONDS)
def test_core_hours_end_the_run_within_one_design_and_more_of_them_let_it_go_on(kind):
    each = DESIGN_CORE_SECONDS[kind]
    run = VirtualRun(study_of(kind, core_hours=30.5 * each / 3600)).run()
    assert (len(run.history.evaluations), run.history.pending) == (31, {})
    assert run.coordinator.finished.startswith("stop.core_hours: ")
    run.begin(study_of(kind, core_hours=40.5 * each / 3600))
    assert len(run.run().history.evaluations) == 41


@pytest.mark.parametrize("kind", DESIGN_CORE_SECONDS)
def test_nothing_starts_that_would_end_after_the_deadline(kind):
    run = VirtualRun(study_of(kind, deadline=datetime.fromtimestamp(EPOCH + 60.5, UTC))).run()
    assert 50 <= run.now <= 60.5
    assert run.coordinator.finished.startswith("stop.deadline: ")


def test_a_deadline_that_has_passed_starts_nothing():
    run = VirtualRun(study_of("staged", deadline=datetime.fromtimestamp(EPOCH - 1, UTC))).run()
    assert (run.started, run.has_cluster, run.coordinator.finished[:13]) == ([], False, "stop.deadline")


@pytest.mark.parametrize("kind", DESIGN_CORE_SECONDS)
def test_a_front_that_no_longer_grows_ends_the_run(kind):
    run = VirtualRun(study_of(kind, stalled={"simulations": 30, "gain": 0.01})).run()
    assert 30 < len(run.history.evaluations) < 300
    assert run.coordinator.finished.startswith("stop.stalled: the last 30 simulations")


def test_a_run_that_has_found_nothing_feasible_has_not_stalled():
    study = staged_study(budget=30, stop={"stalled": {"simulations": 5}}, constraints={"mass": {"max": 0}})
    assert len(VirtualRun(study).run().history.evaluations) == 30


def test_the_gain_is_the_share_of_the_hypervolume_that_is_new():
    study = study_of("plain")

    def evaluations(*points):
        outcomes = (Outcome("ok", {"mass": mass, "worst": worst}) for mass, worst in points)
        return [study.problem.evaluation(Trial(1, {"n": 1, "x": 0.0}), each) for each in outcomes]

    ends = evaluations((0.0, 1.0), (1.0, 0.0))
    assert front_gain(study.problem, ends, evaluations((0.5, 0.5))) == pytest.approx(0.25 / 0.46)
    assert front_gain(study.problem, ends, evaluations((1.0, 1.0))) == 0


@pytest.mark.parametrize("method", ["guided", "paper", "sample"])
def test_the_run_says_which_rule_ended_it(tmp_path, method):
    stop = {"stalled": {"simulations": 5, "gain": 0.9}}
    ended, simulated = run_inline(tmp_path / "run", budget=200, stop=stop, search={"method": method})
    assert (ended.error, ended.result.state) == (None, "finished")
    assert ended.result.history.reason.startswith("stop.stalled")
    assert len(simulated) == len(ended.result.evaluations) < 200
