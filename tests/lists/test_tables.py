"""Lists in exports, picks, warnings and warm starts."""

import pytest

import mpp_dist as mpp
from mpp_dist.evaluation import Outcome
from mpp_dist.results.export import to_csv, to_json
from mpp_dist.results.failures import causes
from mpp_dist.results.pick import side_by_side
from mpp_dist.warm_start.start import read_start
from tests.lists.support import LISTED, SPELT_OUT, solved
from tests.run.fabricate import fabricate

ROWS = solved((2, 3, 4), (6, 6, 9), (1, 6, 6), (3, 4, 6))
FAILURE = ({"area": [9.0, 9.0, 9.0], "ribs": 1}, Outcome("failed", reason="no mesh"))


def run(tmp_path, rows=(*ROWS, FAILURE), problem=LISTED):
    return mpp.load(fabricate(tmp_path / "run", problem, rows))


def contents(evaluations):
    return [(e.design, e.outputs, e.status, e.feasible) for e in evaluations]


def test_an_export_has_the_items_and_keeps_other_lists_whole(tmp_path):
    result = run(tmp_path, [(ROWS[0][0], ROWS[0][1] | {"modes": [1, 2], "stress_1": "mine"})])
    assert to_csv(LISTED, result.evaluations).splitlines() == [
        "id,status,feasible,area_1,area_2,area_3,ribs,mass,sag,stress_1,stress_2,stress_3,modes,output_stress_1",
        '1,ok,true,2.0,3.0,4.0,0,9.0,11.5,3.0,4.0,4.5,"[1, 2]",mine',
    ]
    assert result.to_pandas()["stress_3"].tolist() == [4.5]


@pytest.mark.parametrize("write", [to_csv, to_json, None])
def test_a_run_and_its_exports_start_a_study_with_or_without_lists(tmp_path, write):
    result = run(tmp_path)
    source = tmp_path / "export" if write else result.directory
    if write:
        source.write_text(write(LISTED, result.evaluations))
    start = read_start(source, LISTED, valid=lambda design: len(design["area"]) == 3)
    assert (contents(start.evaluations), start.warnings) == (contents(result.evaluations), {})
    flat = contents(map(LISTED.flatten, result.evaluations))
    assert contents(read_start(source, SPELT_OUT).evaluations) == flat
    held = read_start(source, LISTED, plausible={"stress": (None, 5.5)}).evaluations
    assert [e.status for e in held] == ["ok", "ok", "failed", "ok", "failed"]


def test_a_run_without_lists_starts_a_study_with_them(tmp_path):
    listed = run(tmp_path / "listed").evaluations[:4]
    rows = [(e.design, e.outputs) for e in map(LISTED.flatten, listed)]
    assert contents(read_start(run(tmp_path, rows, SPELT_OUT).directory, LISTED).evaluations) == contents(
        listed
    )


def test_results_of_another_length_are_never_cut_to_fit(tmp_path):
    result = run(tmp_path)
    shorter = mpp.Problem(LISTED.variables, LISTED.objectives, {"stress": {"max": 5, "count": 2}})
    start = read_start(result.directory, shorter)
    assert [e.status for e in start.evaluations] == [
        "failed"
    ] and "start run lacks an output" in start.warnings
    (tmp_path / "all.csv").write_text(to_csv(LISTED, result.evaluations))
    with pytest.raises(mpp.StudyError, match="has a column 'stress_3', but stress has count = 2"):
        read_start(tmp_path / "all.csv", shorter)


def test_a_json_start_may_hold_lists(tmp_path):
    (tmp_path / "start.json").write_text('[{"area": [2, 3, 4], "ribs": 0}]')
    assert read_start(tmp_path / "start.json", LISTED).designs == [ROWS[0][0]]


def test_where_takes_an_item_or_a_whole_list(tmp_path):
    result = run(tmp_path)
    for where, area in [("area_3>4", [3, 4, 6]), ("stress_2<=2", [6, 6, 9]), ("stress<4", [3, 4, 6])]:
        assert result.best("mass", where).design["area"] == area
    with pytest.raises(mpp.StudyError, match="stress is a list, whose items are stress_1 to stress_3"):
        result.pick(where="stress_4<1")
    rows = side_by_side(LISTED, result.front[:1])
    assert rows[3:5] == [["stress (MPa), worst of 3", 4.5], ["area_1 (mm²)", 2]]
    assert "area_3" in result._repr_html_()


def test_warnings_name_the_item_and_come_once_for_a_list(tmp_path):
    assert "where stress_1 is 6, 1 past its limit;" in run(tmp_path / "a", ROWS[2:3]).warnings[0]
    rows = solved(*((2.1 + i / 7, 4 + i / 7, 5) for i in range(12)))
    assert run(tmp_path / "one constant item", rows).warnings == []
    rows[3][1]["stress"][:2] = [9999.0, 9999.0]
    (warning,) = run(tmp_path / "b", rows).warnings
    assert warning.startswith("outlier in output 'stress': stress_1 = 9999, in evaluation 4")
    (warning,) = run(tmp_path / "c", [(d, o | {"stress": [1.0, 2.0, 3.0]}) for d, o in rows]).warnings
    assert warning.startswith("constant output 'stress': it is the same list in all 12")


def test_failures_of_different_items_have_one_cause():
    optimizer = mpp.Optimizer(LISTED, budget=2, method="paper")
    for stress in ([None, 1, 1], [1, None, 1]):
        optimizer.tell(optimizer.ask().id, {"mass": 1, "sag": 1, "stress": stress})
    assert [len(cause.evaluations) for cause in causes(optimizer.evaluations)] == [2]
