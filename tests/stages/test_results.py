"""The summary, the export, `pick`, the models and the report's data, for a run with stages."""

import csv
import json

import pytest

import mpp_dist
from mpp_dist.cli.summary import failure_table, headline, next_steps
from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Problem, Real
from mpp_dist.report.data import report_data
from mpp_dist.results.failures import causes
from mpp_dist.results.result import load
from mpp_dist.run.progress import Progress
from tests.run.fabricate import fabricate
from tests.stages.made_runs import DESIGNS, made_run, plate, random_designs
from tests.support import mpp


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return made_run(tmp_path_factory.mktemp("staged"))


def exported(directory, *flags):
    return list(csv.DictReader(mpp("export", directory, "--all", *flags).stdout.splitlines()))


def test_a_screened_design_is_no_failure_and_costs_a_part(run):
    result = load(run)
    facts = result.summary()
    assert [facts[key] for key in ("evaluations", "screened", "failed", "feasible")] == [6, 1, 1, 3]
    counts = "6 designs, at the cost of 5 of 5 full simulations, 1 screened, 1 failed, 3 feasible"
    assert counts in headline(result)
    assert "stage solve, point cruise: exit code 1" in failure_table(result)
    assert "screened" not in failure_table(result)


def test_a_budget_with_no_room_for_a_whole_design_is_spent(tmp_path):
    result = load(made_run(tmp_path, plate(tmp_path, budget=2), DESIGNS[:2]))
    assert "2 designs, at the cost of 1.8 of 2 full simulations" in repr(result)
    assert "--budget 4" in next_steps(result)


def test_the_summary_names_the_rule_that_ended_the_run(tmp_path):
    study = plate(tmp_path, budget=50, stop={"core_hours": 10})
    result = load(made_run(tmp_path, study, reason="stop.core_hours: 10 core-hours are used"))
    assert "finished: stop.core_hours: 10 core-hours are used" in headline(result)
    assert "once stop.core_hours is eased" in next_steps(result) and "--budget" not in next_steps(result)


@pytest.mark.parametrize(
    ("spent", "designs", "text"), [(7, 7, "7/12 done, "), (11.099999999, 14, "14 done, 11.1/12 spent, ")]
)
def test_progress_tells_designs_from_their_cost(spent, designs, text):
    assert str(Progress(spent, 12, 0, 2, 0, None, None, None, designs)).startswith(text)


def test_failures_are_told_apart_by_stage_and_counted_by_point():
    reasons = [
        "stage solve-1, point 10: bad cell 7",
        "stage solve-1, point 20: bad cell 9",
        "stage solve-1, point 20: bad cell 9",
        "stage solve-2, point 10: bad cell 7",
        "stage mesh: bad cell 7",
    ]
    failed = [Evaluation(n, {}, {}, "failed", False, reason) for n, reason in enumerate(reasons, 1)]
    assert [cause.text for cause in causes(failed)] == [
        "stage solve-1, points 20 (2), 10 (1): bad cell [7 or 9]",
        *reasons[3:],
    ]


def test_the_export_has_each_point_once_and_no_number_for_a_missing_output(run):
    rows = exported(run)
    outputs = ["mass", "worst", "stress_takeoff", "stress_cruise", "sag_takeoff", "sag_cruise"]
    assert list(rows[0]) == ["id", "status", "feasible", "h", "w", "t", *outputs, "reason"]
    assert [rows[0][name] for name in outputs] == ["20.0", "10.0", "100.0", "60.0", "10.0", "6.0"]
    assert [rows[2][name] for name in ("status", "feasible", *outputs)] == [
        "screened",
        "false",
        "50.0",
        *[""] * 5,
    ]
    assert list(load(run).to_pandas().columns) == list(rows[0])


def test_timing_counts_a_reused_task_once(run):
    rows = exported(run, "--timing")
    assert [float(row["seconds"]) for row in rows] == [1836, 1800, 36, 1836, 1836, 1836]
    hours = [float(row["core_hours"]) for row in rows]
    assert hours == pytest.approx([2.01, 2, 0.01, 2.01, 2.01, 2.01])
    assert sum(hours) == pytest.approx(load(run).summary()["core_hours"])
    assert list(load(run).to_pandas(timing=True)["core_hours"]) == hours


def test_timing_of_a_plain_study_leaves_its_own_names_alone(tmp_path):
    problem = Problem({"seconds": Real(0, 9)}, {"cost": "minimize"})
    rows = [({"seconds": 3.0}, {"cost": 1.0, "core_hours": 7.0})]
    fabricate(tmp_path, problem, rows, cluster={"cores_per_simulation": 8})
    (row,) = json.loads(mpp("export", tmp_path, "--timing", "--format", "json").stdout)
    assert (row["seconds"], row["core_hours"]) == (3, 7)
    assert (row["timing_seconds"], row["timing_core_hours"]) == pytest.approx((0.95, 8 * 0.95 / 3600))
    assert "timing_seconds" not in exported(tmp_path)[0]


def test_a_condition_on_an_output_with_points_holds_for_each(run):
    result = load(run)
    assert result.best("mass", where="stress_cruise<35").id == 2
    assert result.best("mass", where="stress<35").id == 6
    assert result.best("mass", where="sag<3.5").id == 6
    assert "stress" not in json.loads(mpp("pick", run, "--json").stdout)["compromise"]


def test_a_screened_baseline_is_compared_in_the_outputs_that_it_has(tmp_path):
    made_run(tmp_path, plate(tmp_path, baseline=DESIGNS[2]))
    lines = mpp("pick", tmp_path).stdout.splitlines()
    assert lines[0].endswith("baseline (screened)")
    assert [line.split()[-1] for line in lines[2:4]] == ["50", "-"]
    assert list(json.loads(mpp("pick", tmp_path, "--json").stdout)["change"]["compromise"]) == ["mass"]


def test_a_run_in_which_every_design_is_screened_names_the_nearest(tmp_path):
    result = load(made_run(tmp_path, plate(tmp_path, mass=5)))
    (warning,) = result.warnings
    assert "None has passed the screens. The nearest is 5, where mass is 8, 3 past its limit" in warning
    data = report_data(result)
    assert data["picks"][0]["id"] == 5 and data["progress"]["values"][-1] == pytest.approx(3 / 5)
    assert [row["name"] for row in data["constraints"]] == ["mass"]
    assert "The nearest is 5" in result._repr_html_()


def test_a_design_that_an_eased_limit_would_let_pass_is_pointed_out(tmp_path):
    result = load(made_run(tmp_path, resumed_as=plate(tmp_path, mass=60)))
    (warning,) = result.warnings
    assert warning.startswith("screened by an earlier limit: 1 design (3)") and "--retry-failed" in warning


def test_each_model_learns_from_the_designs_that_have_its_output(tmp_path):
    designs = random_designs(24)
    result = load(made_run(tmp_path, plate(tmp_path, constraints={"mass": {"max": 40}}), designs))
    heavy = next(each for each in result.evaluations if each.status == "screened")
    answer = mpp_dist.predict(result, heavy.design)
    assert answer["mass"]["value"] == pytest.approx(heavy.outputs["mass"], rel=0.01)
    assert f"simulated as {heavy.id}" in answer["mass"]["notes"][-1]
    notes = " ".join(answer["stress_takeoff"]["notes"])
    assert f"{heavy.id}, was screened and has no such output" in notes and "simulated as" not in notes
    assert "screened" not in " ".join(answer["mass"]["notes"])


def test_the_report_divides_the_core_hours_by_stage_point_and_use(run):
    data = report_data(load(run))
    found = [(row["stage"], row["point"], row["tasks"], row["reuses"]) for row in data["usage"]]
    assert found == [("mesh", None, 5, 1), ("solve", "takeoff", 5, 0), ("solve", "cruise", 5, 0)]
    hours = [row["core_hours"][use] for row in data["usage"] for use in ("useful", "screened", "failed")]
    assert hours == pytest.approx([0.03, 0.01, 0.01, 4, 0, 1, 4, 0, 1])
    assert data["kinds"] == "dpsfip" and data["summary"]["failed"] == 1
    assert [task[-1] for task in data["tasks"]["designs"][2]] == [1, 2, 2]
    assert data["timeline"]["busy"] == pytest.approx((5 * 36 + 10 * 4 * 900) / (4 * (5 * 36 + 10 * 900)))


def test_the_report_plots_progress_against_cost(tmp_path):
    curve = report_data(load(made_run(tmp_path, designs=[DESIGNS[2], *DESIGNS[:2]])))["progress"]
    assert (curve["simulations"][0], curve["simulations"][-1]) == (1.2, 2)


def test_designs_that_never_reached_a_stage_say_nothing_of_where_it_fails(tmp_path):
    designs = [design | {"t": 3.0} if n % 3 else design for n, design in enumerate(random_designs(90))]
    (cause,) = report_data(load(made_run(tmp_path, designs=designs)))["failures"]["causes"]
    (box,) = cause["region"]["boxes"]
    assert [each["name"] for each in box["conditions"]] == ["t"] and box["inside"] == 1


def test_a_deadline_before_the_first_result_is_not_blamed_on_valid(tmp_path):
    reason = "stop.deadline: no further simulation is likely to finish by 2020-01-01 08:00:00"
    assert load(made_run(tmp_path, designs=[], reason=reason)).warnings == []
