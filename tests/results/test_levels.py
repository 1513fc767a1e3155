"""A coarse result is marked wherever it is shown and decides nothing, and gradients stay out of tables."""

import json

import pytest

from mpp_dist import Problem, load
from mpp_dist.evaluation import Outcome
from mpp_dist.results.levels import level_pairs, level_usage
from tests.results.runs import run_of
from tests.stages.made_runs import made_run, plate
from tests.support import mpp

X = {"x": {"min": 0, "max": 9}}
LEVELS = Problem(X, {"f": "minimize"}, {"g": {"max": 0}}, fidelities={"rough": {"cost": 0.1}, "fine": {}})
ROUGH, FINE = {"fidelity": "rough"}, {"fidelity": "fine"}


def test_a_coarse_result_is_marked_wherever_it_is_shown(tmp_path):
    rows = [
        ({"x": 1}, {"f": 0.5, "g": -1.0}, ROUGH),
        ({"x": 2}, Outcome("failed", reason="no mesh"), ROUGH),
        ({"x": 1}, {"f": 1.0, "g": -2.0}, FINE),
    ]
    run = run_of(tmp_path, LEVELS, rows)
    assert mpp("export", run, "--all").stdout.splitlines()[:2] == [
        "id,status,feasible,fidelity,coarse,x,f,g,reason",
        "1,ok,false,rough,true,1.0,0.5,-1.0,",
    ]
    status, shown = mpp("status", run).stdout, mpp("show", run, 1).stdout
    assert "by fidelity: 2 rough (1 failed), 1 fine" in status and "fidelity rough: no mesh" in status
    assert "trial 1: ok, coarse" in shown and "coarse value" in shown and "is also 3 (fine)" in shown
    ((coarse, fine),) = level_pairs(LEVELS, load(run).evaluations)["rough"]
    assert (coarse.id, fine.id) == (1, 3)
    assert repr(coarse).endswith("fidelity='rough', coarse=True)") and repr(fine).endswith("reason=None)")


def test_a_coarse_result_is_no_baseline_no_nearest_design_and_no_outlier(tmp_path):
    rows = [({"x": x / 2}, {"f": 1.0 + x, "g": 5.0 + x}, FINE) for x in range(2, 17)]
    coarse = ({"x": 0}, {"f": 1e12, "g": 0.01}, ROUGH)
    result = load(run_of(tmp_path, LEVELS, [coarse, *rows], baseline={"x": 0}))
    (warning,) = result.warnings
    assert result.baseline is None and "The nearest is 2, where g is 7" in warning


def test_an_empty_front_says_that_all_results_are_coarse(tmp_path):
    run = run_of(tmp_path, LEVELS, [({"x": 1}, {"f": 0.5, "g": -1.0}, ROUGH)])
    assert "only coarse results so far" in mpp("pick", run, expect=1).stderr


@pytest.mark.parametrize(("seconds", "warns"), [(15, False), (50, True), (1, True)])
def test_a_declared_cost_that_is_far_from_the_measured_one_gets_a_warning(tmp_path, seconds, warns):
    rows = [
        ({"x": x}, Outcome("ok", {"f": 1.0 + x, "g": -1.0 - x}, started=0, finished=taken), level)
        for x in range(3)
        for taken, level in ((seconds, ROUGH), (100, FINE))
    ]
    result = load(run_of(tmp_path, LEVELS, rows))
    assert [level.measured_cost for level in level_usage(result.history)] == [seconds / 100, 1]
    assert [f"fidelities.rough.cost = {seconds / 100}" in each for each in result.warnings] == [True] * warns


def test_a_task_that_designs_share_counts_in_the_time_of_each(tmp_path):
    study = plate(tmp_path, fidelities={"rough": {"cost": 0.1}, "fine": {}})
    run = made_run(tmp_path / "run", study, [{"h": 4.0, "w": 5.0, "t": t} for t in (1.0, 1.5, 2.0)])
    assert level_usage(load(run).history)[-1].core_seconds == 36 + 2 * 4 * 900


def test_gradients_are_in_the_json_export_alone(tmp_path):
    variables = {"x": {"min": 0, "max": 9, "count": 300}}
    problem = Problem(variables, {"f": "minimize"}, gradients={"f": "slope"})
    run = run_of(tmp_path, problem, [({"x": [1] * 300}, {"f": 1.0, "slope": [0.5] * 300})])
    for command in (["export"], ["pick", "--json"], ["show", 1]):
        assert "slope" not in mpp(command[0], run, *command[1:]).stdout
    assert json.loads(mpp("export", run, "--format", "json").stdout)[0]["slope"] == [0.5] * 300


def test_gradients_that_disagree_with_the_results_get_one_warning(tmp_path):
    problem = Problem(X, {"f": "minimize"}, gradients={"f": "slope"})
    rows = [({"x": x / 4}, {"f": x / 2, "slope": [-2.0]}) for x in range(30)]
    (warning,) = load(run_of(tmp_path, problem, rows)).warnings
    assert warning.startswith("gradients disagree")
