import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpp_dist.cluster.events import TaskFinished
from mpp_dist.evaluation import Outcome
from mpp_dist.run.tasks import ANOTHER_TASK_DECIDED
from tests.stages.virtual import VirtualRun, simulate, staged_study

SCREENING = {"screen": ["mass"], "cost": 4 / 9}
"""With four points of weight 1, the mesher is a tenth of a design's cost."""


def starts(run, stage):
    return {task.id: time for task, time, _ in run.started if task.stage == stage}


def failing_at(point, seconds=1):
    return lambda task: (
        (seconds, Outcome("failed", reason="diverged")) if task.point == point else simulate(task)
    )


def test_the_points_of_a_design_run_side_by_side_after_its_mesh():
    run = VirtualRun(staged_study(budget=1), workers=(16,)).run()
    assert starts(run, "mesh") == {"1.mesh": 0}
    assert starts(run, "solve") == {f"1.solve.{point}": 1 for point in "abcd"}
    (evaluation,) = run.history.evaluations
    stress = [load * evaluation.design["x"] / evaluation.design["n"] for load in (1, 2, 3, 4)]
    assert [evaluation.outputs[f"stress_{point}"] for point in "abcd"] == stress
    assert (evaluation.outputs["worst"], evaluation.cost, evaluation.seconds) == (stress[3], 1, 4)
    assert run.history.core_seconds == 1 + 4 * 4 * 3


def test_a_design_that_is_under_way_goes_before_a_later_one():
    run = VirtualRun(staged_study(), workers=(8,)).run()
    order = [task.trial for task, _, _ in run.started if task.stage == "solve"]
    assert order == sorted(order)
    assert len(order) == 80


def test_narrow_tasks_do_not_starve_a_wide_one():
    def staggered(task):
        return (1 + task.trial % 7 / 3 if task.stage == "mesh" else 0.01), simulate(task)[1]

    run = VirtualRun(staged_study(budget=200), workers=(4,), simulate=staggered).run()
    meshed = {task.trial: time + staggered(task)[0] for task, time, _ in run.started if task.stage == "mesh"}
    waits = [time - meshed[task.trial] for task, time, _ in run.started if task.stage == "solve"]
    assert max(waits) < 4  # The longest mesh takes 3 s.


def test_a_failed_task_ends_its_siblings_and_keeps_the_rest_from_starting():
    run = VirtualRun(staged_study(budget=1), workers=(8,), simulate=failing_at("a")).run()
    (evaluation,) = run.history.evaluations
    assert (evaluation.status, evaluation.reason) == ("failed", "stage solve, point a: diverged")
    assert (list(starts(run, "solve")), run.ended) == (["1.solve.a", "1.solve.b"], ["1.solve.b"])
    assert evaluation.cost == pytest.approx(3 / 5)


def test_a_screened_design_keeps_its_outputs_costs_its_share_and_is_no_failure():
    study = staged_study(mesh=SCREENING, simulation={"max_consecutive_failures": 1})
    run = VirtualRun(study).run()
    screened = [each for each in run.history.evaluations if each.design["n"] > 2]
    assert screened
    for each in screened:
        assert (each.status, each.failed, each.feasible) == ("screened", False, False)
        assert (each.outputs, each.cost) == ({"mass": each.design["n"]}, pytest.approx(0.1))
    assert {task.trial for task, _, _ in run.started if task.stage == "solve"}.isdisjoint(
        e.id for e in screened
    )
    assert run.coordinator.error is None
    assert 19 < run.history.spent <= 20 + 1e-9 < len(run.history.evaluations)


def test_designs_that_agree_in_what_a_stage_uses_share_its_task_and_only_one_pays():
    run = VirtualRun(staged_study(mesh={"uses": ["n"]}), workers=(64,)).run()
    assert sorted(task.design["n"] for task, _, _ in run.started if task.stage == "mesh") == [1, 2, 3, 4]
    costs = Counter(round(each.cost, 6) for each in run.history.evaluations)
    assert (costs[1], set(costs)) == (4, {1, 0.8})


def test_a_shared_task_that_we_ended_for_one_design_does_not_fail_the_next():
    run = VirtualRun(staged_study(budget=1, mesh={"uses": ["n"]}))
    run.follow()
    ((task, _),) = run.running.values()
    del run.running[task.id]
    run.coordinator.handle(TaskFinished(task.id, Outcome("failed", reason=ANOTHER_TASK_DECIDED)), 0)
    run.follow()
    assert (list(run.running), run.history.evaluations) == ([f"{task.id}.2"], [])


def test_a_stored_outcome_serves_the_task_with_its_key_whatever_its_id():
    study = staged_study(budget=1, mesh={"uses": ["n"]})
    run = VirtualRun(study)
    run.follow()
    ((task, _),) = run.running.values()
    run.running.clear()
    run.begin(study)
    run.coordinator.handle(TaskFinished(f"{task.id}.2", simulate(task)[1], task.signature), 0)
    run.follow()
    assert [each.stage for each, _ in run.running.values()] == ["solve", "solve"]


def test_a_sibling_that_succeeded_just_before_a_crash_is_kept_for_a_retry():
    study = staged_study(budget=1)
    run = VirtualRun(study, simulate=failing_at("a")).run()
    sibling = run.started[-1][0]
    run.begin(study)
    run.coordinator.handle(TaskFinished(sibling.id, simulate(sibling)[1], sibling.signature), 0)
    assert run.history.reusable[sibling.key].point == "b"


def test_a_quick_stage_beside_a_slow_one_does_not_begin_the_whole_budget_at_once():
    run = VirtualRun(staged_study(budget=100, solve={"needs": []}), workers=(4, 1))
    run.simulate = lambda task: (
        3 if task.point else 0.01,
        Outcome("ok", {"stress" if task.point else "mass": 1.0}),
    )
    run.run()
    meshed, solved = starts(run, "mesh"), starts(run, "solve")
    assert meshed["10.mesh"] > solved["5.solve.d"]


@pytest.mark.parametrize(("changed", "again"), [({}, 0), ({"solve": "mended"}, 4), ({"mesh": "finer"}, 5)])
def test_a_resume_runs_again_only_a_changed_stage_and_those_after_it(changed, again):
    study = staged_study(budget=1)
    run = VirtualRun(study, workers=(16,)).run()
    del run.records[-1]  # The coordinator died before it recorded the design's outcome.
    assert run.records[-1]["type"] == "task"
    run.begin(study, changed)
    assert len(run.run().started) == 5 + again
    assert [each.status for each in run.history.evaluations] == ["ok"]


@settings(max_examples=25, deadline=None)
@given(
    seed=st.integers(0, 10**6),
    workers=st.lists(st.integers(1, 9), max_size=3).map(lambda slots: (4, *slots)),
    mesh=st.sampled_from([{}, SCREENING, {"uses": ["n"]}, SCREENING | {"uses": ["n"]}]),
    crash_chance=st.sampled_from([0, 0.1]),
)
def test_through_failures_and_crashes_no_finished_task_is_lost_or_repeated(seed, workers, mesh, crash_chance):
    draw = random.Random(seed)

    def unreliable(task):
        fails = draw.random() < 0.05
        return draw.uniform(0.1, 4), Outcome("failed", reason="diverged") if fails else simulate(task)[1]

    run = VirtualRun(staged_study(budget=8, mesh=mesh), workers, unreliable, seed).run(crash_chance)
    history = run.history
    assert not history.pending
    assert 7 < history.spent <= 8 + 1e-6
    assert set(history.tasks) == {task.id for task, _, _ in run.started} - set(run.ended)
    successes = Counter(each.key for each in history.tasks.values() if each.outcome.status == "ok")
    assert set(successes.values()) <= {1}
    for each in history.evaluations:
        if each.status == "ok":
            assert each.outputs["worst"] == 4 * each.design["x"] / each.design["n"]


@pytest.mark.parametrize("workers", [(64,), (8,) * 8, (16,) * 4])
@pytest.mark.parametrize("spread", [0, 0.5])
def test_a_quick_narrow_stage_before_wide_points_keeps_the_cores_busy(workers, spread):
    draw, work = random.Random(1), []

    def timed(task):
        seconds, outcome = simulate(task)
        work.append((seconds * draw.lognormvariate(0, spread), 4 if task.point else 1))
        return work[-1][0], outcome

    run = VirtualRun(staged_study(budget=100), workers, timed).run()
    opens, closes = 2, run.started[-1][1]
    spans = (
        (time, time + took, cores) for (_, time, _), (took, cores) in zip(run.started, work, strict=True)
    )
    used = sum(cores * max(min(end, closes) - max(start, opens), 0) for start, end, cores in spans)
    assert used / (64 * (closes - opens)) > 0.93
