"""A warm start from a run with stages, and from its export."""

import pytest

from mpp_dist.errors import StudyError
from mpp_dist.results.result import load
from mpp_dist.warm_start import read_study_start
from tests.stages.made_runs import DESIGNS, POINTS, made_run, plate
from tests.support import mpp


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("start")
    made_run(folder / "run")
    for form in ("csv", "json"):
        text = mpp("export", folder / "run", "--all", "--timing", "--format", form).stdout
        (folder / f"all.{form}").write_text(text)
    return folder


@pytest.fixture(params=["run", "all.csv", "all.json"])
def start(folder, request):
    return lambda **keys: read_study_start(plate(folder, start={"from": request.param}, **keys))


def test_the_same_study_gets_the_same_results(folder, start):
    def facts(evaluations):
        return [(e.design, e.status, e.feasible, e.outputs) for e in evaluations]

    found = start()
    assert facts(found.evaluations) == facts(load(folder / "run").evaluations)
    assert (found.designs, found.warnings) == ([], {})


def test_a_screened_design_that_breaks_no_limit_any_more_is_simulated(start):
    found = start(mass=60)
    assert found.designs == [DESIGNS[2]] and len(found.evaluations) == 5
    assert list(found.warnings) == ["start rows no longer screened"]


def test_a_screened_design_is_judged_by_a_formula_of_what_it_has(start):
    formulas = {"worst": "max(sag)", "price": "2 * mass"}
    found = start(formulas=formulas, constraints={"price": {"max": 90}}, mesh={"screen": ["price"]})
    heavy = found.evaluations[2]
    assert (heavy.status, heavy.reason) == (
        "screened",
        "screened before this run: price is 100, 10 past its limit",
    )


def test_a_screened_design_with_all_that_is_needed_now_is_a_result(start):
    found = start(objectives={"mass": "maximize"}, constraints={}, formulas={}, mesh={"screen": []})
    assert found.evaluations[2].feasible and found.evaluations[2].outputs["mass"] == 50


def test_a_formula_gets_the_points_of_the_new_study_in_its_order(start):
    assert start(points={"cruise": POINTS["cruise"]}).evaluations[0].outputs["worst"] == 6
    swapped = dict(reversed(POINTS.items()))
    assert start(points=swapped).evaluations[0].outputs["sag"] == [6, 10]


def test_results_that_lack_a_new_point_are_not_imported(folder):
    def start(source):
        points, limits = POINTS | {"landing": {"load": 3000}}, {"mass": {"max": 40}}
        return read_study_start(plate(folder, start={"from": source}, points=points, constraints=limits))

    found = start("run")
    assert [e.status for e in found.evaluations] == ["screened", "failed"]
    assert found.designs == [DESIGNS[1], DESIGNS[5]]
    assert "'sag_landing'" in found.warnings["start run lacks an output"]
    with pytest.raises(StudyError, match="has no column for the output 'sag_landing'"):
        start("all.csv")


def test_one_number_is_not_taken_for_the_values_at_all_points(tmp_path):
    (tmp_path / "old.csv").write_text("h,w,t,mass,sag\n4,5,1,20,6\n")
    with pytest.raises(StudyError, match="has no column for the output 'sag_takeoff'"):
        read_study_start(plate(tmp_path, start={"from": "old.csv"}, constraints={"mass": {"max": 40}}))


def test_the_outputs_of_a_function_at_points_are_found_by_their_columns(folder):
    study = plate(folder).as_table()
    study["stages"] = {
        "mesh": {"function": "model:mesh", "screen": ["mass"]},
        "solve": {"function": "model:solve", "needs": ["mesh"], "for_each": POINTS},
    }
    found = read_study_start(plate(folder, stages=study["stages"], start={"from": "all.csv"}))
    assert found.evaluations[0].outputs["worst"] == 10


def test_the_plausible_ranges_of_stages_apply(start):
    mass = {"mass": {"regex": r"mass (\S+)", "plausible": {"max": 45}}}
    sag = {"stress": {"regex": r"stress (\S+)"}, "sag": {"regex": r"sag (\S+)", "plausible": {"min": 2.5}}}
    found = start(mesh={"outputs": mass}, solve={"outputs": sag})
    assert [e.id for e in found.evaluations if "implausible" in (e.reason or "")] == [3, 6]
    assert list(found.warnings) == ["start rows implausible"]


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"points": POINTS | {"cruise": {"load": 1300}}}, "stages.solve.for_each.cruise.load"),
        ({"mesh": {"outputs": {"mass": {"regex": r"m=(\S+)"}}}}, "stages.mesh.outputs.mass.regex"),
    ],
)
def test_a_changed_stage_makes_the_results_suspect(folder, change, key):
    found = read_study_start(plate(folder, start={"from": "run"}, **change))
    assert key in found.warnings["start run has another simulation"]


def test_a_full_result_beats_a_screened_row_of_its_design(tmp_path):
    header = "h,w,t,status,mass,stress_takeoff,stress_cruise,sag_takeoff,sag_cruise\n"
    (tmp_path / "old.csv").write_text(
        header + "10,5,1,failed,,,,,\n10,5,1,screened,50,,,,\n10,5,1,ok,50,4,3,2,1\n"
    )
    (only,) = read_study_start(plate(tmp_path, start={"from": "old.csv"})).evaluations
    assert (only.status, only.outputs["worst"]) == ("ok", 2)
