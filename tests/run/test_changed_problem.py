"""Runs with formulas and a baseline, and resumes under a changed problem."""

import json

import pytest

import mpp_dist as mpp
from mpp_dist.evaluation import Outcome
from mpp_dist.results.export import to_csv, to_json
from mpp_dist.run.proposals.search_loop import restore_search
from mpp_dist.warm_start import read_start
from tests.run.inline import Notices, run_inline

X, M = {"min": 0, "max": 1}, {"choices": [1, 2]}
TUBE = {
    "variables": {"x": X, "y": X | {"step": 0.05}, "m": M},
    "formulas": {"wall": "x - y", "ratio": "g / max(loads)"},
    "objectives": {"f": "minimize", "ratio": "maximize"},
    "constraints": {"wall": {"min": 0.1}, "g": {"max": 2}},
}
BASELINE = {"x": 0.8, "y": 0.3, "m": 2}


def tube(design):
    x, y, m = design.values()
    return Outcome("ok", {"f": (x - 1.5) ** 2 + y / m, "g": x + y, "loads": [1.0, 1.0 + m], "extra": y})


def run(directory, budget, **table):
    ended, simulated = run_inline(directory, budget=budget, **{"outcome": tube} | TUBE | table)
    assert ended.error is None
    result = mpp.load(directory)
    assert result.evaluations == ended.result.evaluations
    assert restore_search(result.history, None).count == result.spent
    return result, simulated


def test_the_baseline_is_first_and_the_journal_has_no_formulas_values(tmp_path):
    (tmp_path / "start.csv").write_text("x,y,m\n0.9,0.1,1\n0.3,0.25,1\n0.8,0.3,2\n0.9,0.11,1\n")
    result, _ = run(tmp_path / "run", 12, baseline=BASELINE, start={"from": "start.csv"})
    first, second = result.evaluations[:2]
    assert (first.design, second.design) == (BASELINE, {"x": 0.9, "y": 0.1, "m": 1})
    assert result.study.baseline_among(result.evaluations) == first
    assert (first.outputs["wall"], first.outputs["ratio"]) == (0.5, 1.1 / 3)
    assert min(e.design["x"] - e.design["y"] for e in result.evaluations) > 0.1 - 1e-15
    assert "row 3 (wall is 0.05, below its min of 0.1)" in str(result.warnings)
    assert "row 5 (y: 0.11 is not on its steps" in str(result.warnings)
    records = map(json.loads, (tmp_path / "run/journal.jsonl").read_text().splitlines())
    assert {name for each in records for name in each.get("outputs", ())} == {"f", "g", "loads", "extra"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"baseline": BASELINE | {"y": 0.75}}, "baseline: wall is 0.05, below its min"),
        ({"baseline": BASELINE, "valid": lambda design: design["m"] == 1}, "baseline: `valid` refuses it"),
        ({"search": {"method": "grid"}}, "budget: is 9, but the grid has 92 points"),
        ({"outputs": {"wall": {"regex": "(.)"}}}, "outputs.wall: is also a formula"),
        ({"outputs": {"loads": {"optional": True}}}, "outputs.loads.optional: .* remove optional"),
    ],
)
def test_a_study_is_refused_before_anything_is_recorded(tmp_path, change, message):
    with pytest.raises(mpp.StudyError, match=message):
        run(tmp_path / "run", 9, **change)
    assert not any(path.stat().st_size for path in tmp_path.glob("run/journal.jsonl"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["paper", "guided"])
def test_a_resume_judges_everything_again_and_searches_the_changed_problem(tmp_path, method):
    table = {"search": {"method": method}, "baseline": BASELINE}
    before, _ = run(tmp_path / "run", 14, **table)
    changed = {
        "variables": {"m": {"choices": [4, 2, 1]}, "x": {"min": 0, "max": 2}, "y": X | {"step": 0.025}},
        "formulas": TUBE["formulas"] | {"twice": "2 * extra"},
        "constraints": {"twice": {"max": 0.5}, "wall": {"min": 0.6}},
    }
    notices = Notices()
    after, simulated = run(tmp_path / "run", 40, display=notices, **table | changed)
    assert "constraints.wall.min: was 0.1, now 0.6" in str(notices.texts)
    old, new = after.evaluations[:14], after.evaluations[14:]
    assert ([e.design for e in old], len(simulated)) == ([e.design for e in before.evaluations], 26)
    met = [e.design["x"] - e.design["y"] > 0.6 - 1e-15 and e.design["y"] <= 0.25 for e in after.evaluations]
    assert (
        [e.feasible for e in after.evaluations] == met != [e.feasible for e in before.evaluations] + met[14:]
    )
    assert all(e.outputs["twice"] == 2 * e.design["y"] for e in old)
    assert min(e.design["x"] - e.design["y"] for e in new) > 0.6 - 1e-15
    assert max(e.design["x"] for e in new) > 1 and after.warnings == []
    assert len({tuple(e.design.values()) for e in after.evaluations}) == 40
    assert run(tmp_path / "run", 43, **table | changed)[0].evaluations[:40] == after.evaluations


@pytest.mark.slow
def test_a_corrected_formula_recovers_its_failures_without_simulating(tmp_path):
    wrong = TUBE["formulas"] | {"ratio": "g / (m - 1)"}
    before, _ = run(tmp_path / "run", 12, formulas=wrong)
    assert [e.status == "failed" for e in before.evaluations] == [
        e.design["m"] == 1 for e in before.evaluations
    ]
    assert "formula 'ratio' can't be computed: division by zero" in before.summary()["failures"][0]["reason"]
    after, simulated = run(tmp_path / "run", 12)
    assert (simulated, {e.status for e in after.evaluations}) == ([], {"ok"})


def test_formulas_that_keep_failing_stop_the_run_only_if_an_output_is_missing(tmp_path):
    table = {"budget": 9, "outcome": tube, "simulation": {"max_consecutive_failures": 3}} | TUBE
    for name, ratio, state in (("a", "g / (m - m)", "finished"), ("b", "gg", "failed")):
        ended, _ = run_inline(tmp_path / name, **table | {"formulas": TUBE["formulas"] | {"ratio": ratio}})
        assert (ended.result.state, {e.status for e in ended.result.evaluations}) == (state, {"failed"})


def test_a_baseline_that_is_added_later_goes_next(tmp_path):
    run(tmp_path / "run", 6)
    assert run(tmp_path / "run", 9, baseline=BASELINE)[0].evaluations[6].design == BASELINE


@pytest.mark.parametrize("objectives", [TUBE["objectives"], {}])
@pytest.mark.slow
def test_exports_and_the_run_itself_start_another_exactly(tmp_path, objectives):
    table = {"objectives": objectives, "search": {"method": "sample"}}
    table |= {} if objectives else {"formulas": {"wall": "x - y"}, "constraints": {"wall": {"min": 0.1}}}
    result, _ = run(tmp_path / "run", 8, **table)
    assert (result.state, result.warnings, bool(result.front)) == ("finished", [], bool(objectives))
    (tmp_path / "all.csv").write_text(to_csv(result.problem, result.evaluations))
    (tmp_path / "all.json").write_text(to_json(result.problem, result.evaluations))
    for name in ("all.csv", "all.json", "run"):
        start = read_start(tmp_path / name, result.problem)
        assert [e.outputs for e in start.evaluations] == [e.outputs for e in result.evaluations]
        assert start.warnings == {}
    second, _ = run(tmp_path / "second", 3, start={"from": "run"}, **table)
    assert [e.outputs for e in second.evaluations[:8]] == [e.outputs for e in result.evaluations]


@pytest.mark.slow
def test_a_sample_grows_as_if_it_had_been_larger_and_a_grid_fills_in(tmp_path):
    sample = {"search": {"method": "sample"}, "objectives": {}}
    run(tmp_path / "a", 5, **sample)
    assert (
        run(tmp_path / "a", 11, **sample)[0].evaluations == run(tmp_path / "b", 11, **sample)[0].evaluations
    )

    def grid(**step):
        variables = {"x": {"choices": [1]}, "y": {"min": 0, "max": 1} | step, "m": M}
        result, simulated = run(tmp_path / "c", 20, search={"method": "grid"}, variables=variables)
        return sorted(e.design["y"] for e in result.evaluations), len(simulated)

    assert grid(step=0.5) == ([0, 0, 0.5, 0.5], 4)
    assert grid(step=0.25) == ([0, 0, 0.25, 0.25, 0.5, 0.5, 0.75, 0.75], 4)
