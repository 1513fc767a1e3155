"""The report's answers, against plain oracles."""

import json

import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.journal import history
from mpp_dist.journal.file import Journal
from mpp_dist.journal.lock import locked
from mpp_dist.journal.queues import Request
from mpp_dist.journal.records import (
    add_record,
    begin_record,
    end_record,
    outcome_record,
    slots_record,
    step_record,
)
from mpp_dist.problem import Problem
from mpp_dist.report import data, report_json, revision
from mpp_dist.report.binding import binding_bounds, binding_constraints
from mpp_dist.report.failure_regions import FailureRegions
from mpp_dist.report.progress import REFERENCE, hypervolumes, progress, timeline
from mpp_dist.results.result import load
from mpp_dist.study import Study
from tests.report.runs import beam, beam_problem, beams, bracket, extended
from tests.run.fabricate import fabricate

UNIT = {"min": 0, "max": 1}


def evaluate(problem, rows, imported=0):
    return [
        problem.evaluation(
            Trial(id, design),
            Outcome("ok", outputs) if outputs else Outcome("failed"),
            imported=id <= imported,
        )
        for id, (design, outputs) in enumerate(rows, 1)
    ]


def progress_of(problem, outputs, imported=0):
    evaluations = evaluate(problem, [({"x": 0.0}, row) for row in outputs], imported)
    return progress(problem, evaluations, evaluations, problem.front(evaluations))


@pytest.mark.parametrize(("objectives", "tolerance"), [(2, 1e-12), (3, 1e-12), (4, 0.02), (6, 0.03)])
def test_the_hypervolume_curve_matches_the_exact_one(objectives, tolerance):
    random = np.random.default_rng(objectives)
    rays = np.abs(random.normal(size=(300, objectives)))
    points = rays / np.linalg.norm(rays, axis=1, keepdims=True) * np.linspace(1.8, 1, 300)[:, None]
    sizes = np.array([1, 1, 30, 100, 200, 270, 300])
    exact = np.array([moocore.hypervolume(points[:size], ref=[REFERENCE] * objectives) for size in sizes])
    curve = hypervolumes(points, sizes)
    assert curve / curve[-1] == pytest.approx(exact / exact[-1], abs=tolerance)
    assert (np.diff(curve) >= 0).all()


def test_progress_respects_direction_failures_and_the_warm_start():
    problem = Problem({"x": UNIT}, {"lift": "maximize"})
    lifts = [{"lift": 5.0}, None, {"lift": 4.0}, {"lift": 8.0}, {"lift": 6.0}, {"lift": 10.0}]
    curve = progress_of(problem, lifts, imported=1)
    assert (curve["simulations"], curve["values"]) == ([0, 1, 2, 3, 4, 5], [5, 5, 5, 8, 8, 10])
    assert (curve["recent"], curve["gain"]) == (1, pytest.approx(0.2))


def test_without_a_front_progress_is_the_least_violation():
    problem = Problem({"x": UNIT}, {"f": "minimize"}, {"stress": {"max": 100}})
    curve = progress_of(problem, [{"f": 0.0, "stress": stress} for stress in (300.0, 400.0, 150.0)])
    assert (curve["measure"], curve["values"]) == ("violation", [2, 2, 0.5])


def test_bounds_bind_on_their_own_scale():
    variables = {
        "linear": {"min": 0, "max": 100},
        "log": {"min": 1e-6, "max": 1, "scale": "log"},
        "whole": {"min": 0, "max": 1000, "type": "integer"},
        "kind": {"choices": ["a", "b"]},
    }
    problem = Problem(variables, {"f": "minimize"})
    designs = [(0.5, 1e-4, 1, "b"), (2.0, 0.9, 0, "b"), (50.0, 1e-3, 5, "b"), (100.0, 0.5, 999, "a")]
    front = evaluate(problem, [(dict(zip(variables, design, strict=True)), {"f": 0.0}) for design in designs])
    *ranges, kind = binding_bounds(problem, front)
    assert [(row["low"], row["high"]) for row in ranges] == [(0.25, 0.25), (0, 0.25), (0.25, 0)]
    assert kind["shares"] == [[1, 0.75], [0, 0.25]]


def test_a_constraint_binds_by_its_spread_when_that_is_small_beside_its_limit():
    problem = Problem({"x": UNIT}, {"f": "minimize"}, {"kelvin": {"max": 300}, "gap": {"min": 0}})
    values = [(299.95, 0.001), (297.0, 0.002), (290.0, 5.0), (310.0, 9.0)]
    evaluations = evaluate(problem, [({"x": 0.0}, {"f": 0.0, "kelvin": k, "gap": g}) for k, g in values])
    rows = binding_constraints(problem, evaluations, evaluations[:2])
    assert [(row["binds"], row["broken"], row["closest"]) for row in rows] == [
        (0.5, 0.25, 299.95),
        (1, 0, 0.001),
    ]


def region(fails, seed=0, count=300):
    problem = Problem(dict.fromkeys("wxyz", UNIT) | {"mesh": {"choices": ["hex", "tet"]}}, {"f": "minimize"})
    random = np.random.default_rng(seed)
    designs = [
        dict(zip("wxyz", random.random(4), strict=True)) | {"mesh": ["hex", "tet"][random.integers(2)]}
        for _ in range(count)
    ]
    evaluations = evaluate(problem, [(d, None if fails(d, random) else {"f": 0.0}) for d in designs])
    return FailureRegions(problem, evaluations).around([e for e in evaluations if e.status != "ok"])


def boxes(found):
    return sorted(
        sorted((each["name"], each["sign"], round(each["value"], 1)) for each in box["conditions"])
        for box in found["boxes"]
    )


def test_failures_in_a_corner_are_located():
    found = region(lambda design, _: design["y"] < 0.3 and design["mesh"] == "tet")
    assert boxes(found) == [[("mesh", "=", 1), ("y", "≤", 0.3)]]
    assert (found["boxes"][0]["inside"], found["outside"]) == (1, 0)


@pytest.mark.parametrize(
    ("fails", "expected"),
    [
        (lambda x, y: x < 0.1 or x > 0.9, [[("x", "≤", 0.1)], [("x", "≥", 0.9)]]),
        (lambda x, y: x < 0.2 or y > 0.8, [[("x", "≤", 0.2)], [("y", "≥", 0.8)]]),
        (
            lambda x, y: max(x, y) < 0.3 or min(x, y) > 0.7,
            [[("x", "≤", 0.3), ("y", "≤", 0.3)], [("x", "≥", 0.7), ("y", "≥", 0.7)]],
        ),
        (
            lambda x, y: 0.2 < x < 0.3 or 0.7 < x < 0.8,
            [[("x", "≤", 0.3), ("x", "≥", 0.2)], [("x", "≤", 0.8), ("x", "≥", 0.7)]],
        ),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_cause_with_two_regions_is_given_both(fails, expected, seed):
    found = region(lambda design, _: fails(design["x"], design["y"]), seed)
    assert (boxes(found), found["outside"]) == (expected, 0)


def test_each_error_code_has_its_own_region(tmp_path):
    def outcome(x):
        code = 2014 if x < 0.2 else 9050 if x > 0.7 else None
        return Outcome("failed", reason=f"error {code} in step {100 * x:.0f}") if code else {"f": x}

    rows = [({"x": x / 100}, outcome(x / 100)) for x in range(100)]
    run = fabricate(tmp_path, Problem({"x": UNIT}, {"f": "minimize"}), rows)
    causes = json.loads(report_json(load(run)))["failures"]["causes"]
    assert [(cause["text"], boxes(cause["region"])) for cause in causes] == [
        ("error 9050 in step [71 to 99]", [[("x", "≥", 0.7)]]),
        ("error 2014 in step [0 to 19]", [[("x", "≤", 0.2)]]),
    ]


@pytest.mark.slow
def test_failures_at_random_are_seldom_given_a_region():
    assert sum(region(lambda _, random: random.random() < 0.2, seed) is not None for seed in range(100)) <= 3


def recorded(*records):
    study = Study(name="a", budget=9, variables={"x": UNIT}, objectives={"f": "minimize"}, folder="/")
    return history.History([begin_record(study, run="a", time=0), *records])


def simulated(id, started, finished, status="ok", heard=0):
    outcome = Outcome(status, {"f": 0.0} if status == "ok" else {}, started=started, finished=finished)
    return [
        step_record(Trial(id, {"x": 0.0}), None, heard=heard),
        outcome_record(id, outcome),
    ]


def test_the_timeline_counts_busy_slots_and_leaves_pauses_out():
    records = [slots_record(2, [], time=0), *simulated(1, 0, 10), *simulated(2, 0, 5, "failed")]
    records += [end_record("requested", "", time=10), slots_record(4, [], time=1000)]
    records += [*simulated(3, 1000, 1010), end_record("finished", "", time=1010)]
    found = timeline(recorded(*records), running=False)
    assert (found["seconds"], found["paused"], found["busy"]) == pytest.approx((20, 990, 25 / 60))
    quarters = {
        name: np.reshape(found[name], (4, -1)).mean(axis=1).tolist() for name in ("ok", "failed", "slots")
    }
    assert quarters == {"ok": [1, 1, 1, 1], "failed": [1, 0, 0, 0], "slots": [2, 2, 4, 4]}


def test_a_slot_with_a_pending_trial_is_not_idle():
    records = [slots_record(2, [], time=0), *simulated(1, 0, 4), *simulated(2, 0, 10)]
    records.append(step_record(Trial(3, {"x": 0.0}), None, heard=1))
    assert timeline(recorded(*records), running=True)["busy"] == pytest.approx(1)


def test_a_run_too_large_for_a_page_is_sampled_but_counted_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(data, "MAX_VALUES", 7 * 60)
    result = load(bracket(tmp_path, count=500))
    found = json.loads(report_json(result))
    assert 30 < len(found["ids"]) <= 60
    assert {e.id for e in result.front} | {found["failures"]["causes"][0]["example"]} <= set(found["ids"])
    assert found["summary"]["evaluations"] == 500


def test_the_revision_changes_with_the_journal_and_with_the_coordinator(tmp_path):
    bracket(tmp_path, count=3, state=None)
    crashed = revision(tmp_path)
    assert revision(tmp_path) == crashed
    with locked(tmp_path):
        running = revision(tmp_path)
        journal = Journal(tmp_path)
        list(journal.read())
        journal.append(slots_record(3, [], time=0))
        journal.sync()
        journal.close()
        assert len({crashed, running, revision(tmp_path)}) == 3


VALUES = st.sampled_from([0.0, 1.0, -1.0, 5e-324, 1e-300, 1e300, -1e300, 1.7e308, -1.7e308]) | st.floats(
    -9, 9
)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@given(objectives=st.integers(1, 4), table=st.lists(st.none() | st.tuples(*[VALUES] * 5), max_size=6))
def test_any_finite_outputs_give_a_report(tmp_path_factory, objectives, table):
    problem = Problem({"x": UNIT}, dict.fromkeys("abcd"[:objectives], "minimize"), {"e": {"max": 0}})
    rows = [({"x": 0.5}, dict(zip("abcde", row, strict=True)) if row else Outcome("failed")) for row in table]
    result = load(fabricate(tmp_path_factory.mktemp("run"), problem, rows))
    found = json.loads(report_json(result))
    assert found["kinds"].count("p") == len(result.front)
    assert not result.front or found["picks"][0]["id"] in {e.id for e in result.front}


def test_a_repeated_design_is_the_users_only_as_often_as_it_was_added(tmp_path):
    one, other, waiting = beams(3)
    commands = [
        add_record([], list(map(Request, designs)), 9, known=[], first_id=first)
        for first, designs in [(2, [one, other]), (4, [one]), (6, [waiting])]
    ]
    run = fabricate(tmp_path, beam_problem(noise={"sag": 0.3}), [(one, beam(one))], budget=5, state=None)
    extended(
        run, [Trial(0, each) for each in (one, other, one, one)], lambda each: beam(each.design), *commands
    )
    shown = data.report_data(load(run))
    assert (shown["added"], shown["awaited"]) == ([2, 3, 4], [6])
