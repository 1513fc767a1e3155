"""A start from a run whose simulation is not this study's."""

import json

import pytest

from mpp_dist import Problem, load
from mpp_dist.report import report_json
from mpp_dist.study import Study
from mpp_dist.warm_start import read_study_start
from tests.run.fabricate import fabricate
from tests.support import mpp

CAUSE = "start run has another simulation"
PROBLEM = Problem({"x": {"min": 0, "max": 9}}, {"f": "minimize"})
SOLVE = {"command": "solve"}


@pytest.mark.parametrize(
    ("changes", "fingerprints", "named"),
    [
        ({}, {}, None),
        ({"simulation": SOLVE | {"timeout": "1h", "keep": "all", "valid": "a.py:b"}}, {}, None),
        ({"outputs": {"f": {"plausible": {"min": 0}}, "new": {"regex": "(.)"}}}, {}, None),
        ({}, {"case/mesh.inp": "1f"}, "case/mesh.inp"),
        ({"simulation": {"command": "solve --fine"}}, {}, "simulation.command"),
        ({"simulation": SOLVE | {"env": {"MESH": "fine"}}}, {}, "simulation.env.MESH"),
        ({"outputs": {"f": {"regex": "f=(.)"}}}, {}, "outputs.f.regex"),
    ],
)
def test_only_what_may_change_a_result_is_warned_of(tmp_path, changes, fingerprints, named):
    fabricate(tmp_path / "old", PROBLEM, [({"x": 1.0}, {"f": 2.0})], simulation=SOLVE)
    table = PROBLEM.as_table() | {"budget": 1, "simulation": SOLVE, "start": {"from": "old"}} | changes
    start = read_study_start(Study(folder=tmp_path, **table), None, fingerprints)
    assert list(start.warnings) == list(start.evaluations[0].warnings) == ([CAUSE] if named else [])
    assert not named or f"differs from this study's in {named}." in start.warnings[CAUSE]


@pytest.mark.slow
def test_results_of_another_model_are_warned_of_and_marked(tmp_path):
    study = 'budget = 1\nvariables.x = { min = 0, max = 9 }\nobjectives.f = "minimize"\ncluster.slots = 1\n'
    study += 'simulation = { function = "model.py:solve", timeout = "1m" }\n'
    (tmp_path / "study.toml").write_text(study)
    (tmp_path / "model.py").write_text("def solve(design):\n    return {'f': 1}\n")
    mpp("run", tmp_path, "--dir", tmp_path / "coarse")
    (tmp_path / "study.toml").write_text(study + 'start.from = "coarse"\n')
    assert CAUSE not in mpp("check", tmp_path).stderr
    (tmp_path / "model.py").write_text("def solve(design):\n    return {'f': 20}\n")
    assert CAUSE in mpp("check", tmp_path).stderr
    run = tmp_path / "fine"
    done = mpp("run", tmp_path, "--dir", run)
    assert CAUSE in done.stderr and "in model.py" in done.stderr and "imported, suspect" in done.stdout
    picked = mpp("pick", run)
    assert "imported, suspect" in picked.stdout and f"design 1 is suspect: {CAUSE}" in picked.stderr
    assert json.loads(mpp("pick", run, "--json").stdout)["imported"] == [1]
    page = json.loads(report_json(load(run)))
    assert page["imported"] == page["doubts"][0]["ids"] == [1]
