"""A whole run whose gradients come from several tasks."""

import numpy as np
import pytest

from mpp_dist import load
from mpp_dist.evaluation import Outcome
from mpp_dist.outputs import clean_outputs
from mpp_dist.problem.tables.gradients import read_gradients
from tests.gradients.solving import BOWL, CENTRE
from tests.run.inline import run_inline

pytestmark = pytest.mark.slow


def test_a_run_uses_the_gradients_of_each_operating_point(tmp_path):
    """The limit holds the first item at 0.1 under the greater load, and the others end between the points."""
    variables = {"ribs": {"min": 0, "max": 1, "type": "integer"}, **BOWL.as_table()["variables"]}
    variables["gauge"] = {"min": 0.1, "max": 30, "scale": "log"}

    def outcome(given):
        away, size = np.array(given["x"]) - CENTRE + given["shift"], np.log(given["gauge"])
        drag = {"drag": away @ away + size**2, "d_drag": [*2 * away, 2 * size / given["gauge"]]}
        stress = {
            "stress": given["load"] * np.array(given["x"][:2]),
            "d_stress": given["load"] * np.eye(2, 21),
        }
        return Outcome("ok", clean_outputs(drag | stress, ["drag"]))

    ended, _ = run_inline(
        tmp_path / "run",
        slots=1,
        outcome=outcome,
        budget=10,
        search={"method": "guided", "effort": "normal"},
        variables=variables,
        objectives={"total": "minimize"},
        constraints={"stress": {"max": [0.2, 2]}},
        formulas={"total": "sum(drag) + ribs"},
        gradients={"drag": "d_drag", "stress": "d_stress"},
        simulation={"for_each": {"up": {"shift": 0.1, "load": 1}, "down": {"shift": -0.1, "load": 2}}},
    )
    assert (ended.error, ended.result.warnings) == (None, [])
    assert ended.result.front[0].outputs["total"] == pytest.approx(2 * 20 * 0.1**2 + 2 * 0.1**2, abs=0.02)


def test_large_gradients_of_operating_points_stay_out_of_the_journals_lines(tmp_path):
    def outcome(given):
        slopes = given["load"] * np.full((20, 20), 0.123)
        return Outcome("ok", {"f": 1.0, "g": given["x"], "d_g": slopes.tolist()})

    ended, _ = run_inline(
        tmp_path,
        outcome=outcome,
        budget=1,
        search={"method": "sample"},
        variables=BOWL.variables,
        objectives={"f_up": "minimize"},
        constraints={"g": {"max": 1, "count": 20}},
        gradients={"g": "d_g"},
        simulation={"for_each": {"up": {"load": 1}, "down": {"load": -1}}},
    )
    assert "0.123," not in (tmp_path / "journal.jsonl").read_text()
    assert "d_g" not in (tmp_path / "front.csv").read_text()
    for run in (ended.result, load(tmp_path)):
        found = read_gradients(run.problem, run.evaluations[0]).found
        assert {name: set(each.flat) for name, each in found.items()} == {"g_up": {0.123}, "g_down": {-0.123}}
