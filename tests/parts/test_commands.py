"""Takes a study with a catalogue, a `when` and lists of bounds and limits through the commands."""

import csv
import io
import json
import tomllib

import pytest

from mpp_dist import StudyError, load
from mpp_dist.insight.easing import Easing
from mpp_dist.report.binding import binding_bounds, binding_constraints
from mpp_dist.report.columns import output_columns
from mpp_dist.results.pick import side_by_side
from mpp_dist.run.resuming import due_baseline
from mpp_dist.simulation.packaging.packing import pack, pack_study
from mpp_dist.simulation.packaging.study_warnings import study_warnings
from mpp_dist.study import load_study
from mpp_dist.warm_start.start import read_start
from tests.service.test_curves import packed
from tests.support import mpp

PARTS = [
    "name,area,inertia,steel",
    *(f"S {n},{10 + n},{(10 + n) ** 2 + 40 * (n % 3)},S235" for n in range(12)),
]
MODEL = """
def simulate(d):
    stiffness = d["section_inertia"] * (1 + (d["doubler"] == "plate") * d["plate_t"] / 10)
    return {"sag": 1000 / stiffness, "shift": [d["bump"][0] + 10, 100 * d["bump"][1]]}

def valid(d):
    return d["section_area"] > 10
"""
STUDY = """
budget = 14
seed = 1
[variables]
section = { catalogue = "parts.csv", key = "name" }
doubler = { choices = ["none", "plate"] }
plate_t = { min = 3, max = 15, when = { doubler = "plate" } }
bump = { min = [0, -2], max = [1, -1] }
[formulas]
mass = "section_area + plate_t - sum(bump)"
[objectives]
mass = "minimize"
sag = "minimize"
[constraints]
shift = { max = [10.8, -120] }
[search]
method = "sample"
[baseline]
section = "S 5"
doubler = "none"
bump = [0.5, -1.5]
[simulation]
function = "model.py:simulate"
valid = "model.py:valid"
"""


def write(folder, study=STUDY, parts=PARTS):
    (folder / "parts.csv").write_text("\n".join(parts))
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    study, run = write(folder), folder / "run"
    mpp("run", study, "--dir", run)
    mpp(
        "add",
        run,
        "--set",
        "section=S 7",
        "--set",
        "doubler=none",
        "--set",
        "bump_1=0.8",
        "--set",
        "bump_2=-1.2",
    )
    # Sorting the catalogue changes nothing, but a changed property does.
    write(folder, parts=[PARTS[0], "S 0,99,100,S235", *PARTS[2:]])
    assert "section.parts.S 0.area: was 10, now 99" in mpp("run", study, "--dir", run, expect=2).stderr
    write(folder, STUDY.replace("14", "16"), [PARTS[0], *reversed(PARTS[1:])])
    mpp("run", study, "--dir", run)
    return run


@pytest.mark.slow
def test_each_result_has_its_parts_properties_and_each_items_own_limit(run):
    result = load(run)
    assert len(result.evaluations) == 16 and result.history.begin["format"] == 3
    assert {"section": "S 7", "doubler": "none", "plate_t": 3, "bump": [0.8, -1.2]} in [
        each.design for each in result.evaluations
    ]
    for each in result.evaluations:
        design, (first, second) = each.design, each.outputs["shift"]
        area = 10 + int(design["section"][2:])
        assert area > 10 and each.outputs["mass"] == pytest.approx(
            area + design["plate_t"] - sum(design["bump"])
        )
        assert each.feasible == (first <= 10.8 and second <= -120)


@pytest.mark.slow
def test_the_commands_show_the_part_and_each_items_own_margin(run):
    checked = mpp("check", run.parent / "study.toml", "--set", "bump_2=-1.1").stdout
    assert "shift_2, the worst" in checked and "<= -120 for this item; 1 of 2 meet their limits" in checked
    assert "shift_2" in mpp("status", run).stdout
    shown = [line.split() for line in mpp("show", run, 1).stdout.splitlines()]
    for row in (["inertia", "305"], ["plate_t", "3.0", "(unused)"], ["shift_2", "-150.0", "30"]):
        assert row in shown
    row = next(line for line in mpp("pick", run).stdout.splitlines() if "shift, least margin of 2" in line)
    assert float(row.split()[-1]) == pytest.approx(0.3)
    explained = json.loads(mpp("explain", run, "--json").stdout)["outputs"]
    effect = explained["mass"]["main_effects"]["plate_t"]
    assert effect["means"][-1] - effect["means"][0] == pytest.approx(15 - 3)
    answers = json.loads(mpp("predict", run, "--like", 1, "--set", "section=S 9", "--json").stdout)
    assert answers["mass"]["value"] == 23
    mpp("report", run, "--output", run.parent / "report.html")
    assert "isMargin" in (run.parent / "report.html").read_text()


@pytest.mark.slow
def test_the_report_judges_each_item_by_its_own_limit(run):
    result = load(run)
    problem, flat = result.problem, [result.problem.flatten(each) for each in result.evaluations]
    columns = {each["name"]: each for each in output_columns(problem, flat, {})}
    assert [columns[name]["limits"] for name in ("shift", "shift_1", "shift_2")] == [
        [0, None],
        [None, 10.8],
        [None, -120],
    ]
    assert [margin >= 0 for margin in columns["shift"]["values"]] == [each.feasible for each in flat]
    whole, *_ = binding_constraints(problem, result.evaluations, result.front)
    assert whole["broken"] == pytest.approx(sum(not each.feasible for each in flat) / len(flat))
    rows = {row["name"]: row for row in binding_bounds(problem, flat[:1])}
    assert rows["plate_t"]["low"] == 0, "a variable that doesn't matter is at no bound"


@pytest.mark.slow
def test_a_new_run_starts_from_an_export_without_the_idle_values(run, tmp_path):
    rows = list(csv.DictReader(io.StringIO(mpp("export", run, "--all").stdout)))
    with (tmp_path / "old.csv").open("w") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(row | {"plate_t": ""} if row["doubler"] == "none" else row for row in rows)
    study = write(tmp_path, STUDY.replace("14", "1") + '[start]\nfrom = "old.csv"\n')
    mpp("run", study, "--dir", tmp_path / "run")
    imported = [(each.design, each.feasible) for each in load(tmp_path / "run").evaluations if each.imported]
    assert sorted(imported, key=repr) == sorted(
        ((e.design, e.feasible) for e in load(run).evaluations), key=repr
    )


def test_an_easing_changes_one_items_limit_and_keeps_the_rest_of_the_line(tmp_path):
    problem = load_study(write(tmp_path)).problem
    for easing, line in (
        (Easing("shift_2", "max", -110), {"shift": {"max": [10.8, -110], "count": 2}}),
        (Easing("bump_1", "min", -1), {"bump": {"min": [-1, -2], "max": [1, -1], "count": 2}}),
        (Easing("plate_t", "max", 16), {"plate_t": {"min": 3, "max": 16, "when": {"doubler": ["plate"]}}}),
    ):
        assert tomllib.loads(easing.edit(problem)) == line


STAGES = (
    STUDY[: STUDY.index("[simulation]")]
    + """
[stages.mesh]
command = "echo area = {{ section.area }} {{ section_inertia }}"
uses = ["section"]
outputs.area = { regex = 'area = (\\S+)' }
[stages.solve]
needs = ["mesh"]
command = "sh $MPP_STUDY_DIR/driver.sh"
format = "dakota"
"""
)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("section.area", "section.aera", "no column 'aera'; did you mean 'area'"),
        ("section_inertia", "section_inerta", "did you mean 'section_inertia'"),
        (
            '{{ section.area }} {{ section_inertia }}"\nuses = ["section"]',
            '{{ section_area }}"\nuses = ["bump"]',
            "reads 'section' through the column 'section_area', which is outside its `uses`",
        ),
        ('["section"]', '["section_area"]', "list its variable instead: section"),
        ("section_area +", "section_aera +", "did you mean 'section_area'"),
    ],
)
def test_a_misspelt_or_withheld_column_is_caught_before_any_simulation(tmp_path, old, new, message):
    study = write(tmp_path, STAGES.replace(old, new))
    (tmp_path / "driver.sh").touch()
    try:
        loaded = load_study(study)
        warnings = study_warnings(pack_study(loaded, ship=False), loaded.problem)
        found = " ".join(warnings.values())
    except StudyError as error:
        found = str(error)
    assert message in found


@pytest.mark.slow
def test_designs_with_one_part_share_a_stage_and_a_dakota_driver_gets_the_properties(tmp_path):
    study = write(tmp_path, STAGES.replace("14", "6"), [PARTS[0], *PARTS[5:7]])
    driver = """awk '$2 == "section_inertia" { print $1; print 0; print -130 }' $1 > $2"""
    (tmp_path / "driver.sh").write_text(driver)
    mpp("run", study, "--dir", tmp_path / "run")
    result = load(tmp_path / "run")
    found = {
        (each.design["section"], each.outputs["area"], each.outputs["sag"]) for each in result.evaluations
    }
    assert found == {("S 4", 14, 236), ("S 5", 15, 305)}
    assert sum(task.stage == "mesh" for task in result.history.tasks.values()) == 2


def test_an_upload_has_the_catalogue(tmp_path):
    assert f"{tmp_path.name}/parts.csv" in packed(write(tmp_path).parent)


@pytest.mark.slow
def test_a_start_leaves_out_the_results_of_a_part_that_has_changed(run, tmp_path):
    parts = [row.replace("S 5,15", "S 5,16") for row in PARTS]
    study = load_study(write(tmp_path, parts=parts))
    start = read_start(run, study.problem)
    assert "S 5" in start.warnings["start rows of changed parts"]
    kept = [each.design for each in load(run).evaluations if each.design["section"] != "S 5"]
    assert [each.design for each in start.evaluations] == kept


@pytest.mark.slow
def test_a_start_keeps_the_results_in_which_a_narrowed_or_new_variable_is_idle(run, tmp_path):
    changed = STUDY.replace("min = 3, max = 15", "min = 14.9, max = 15").replace(
        '"plate"]', '"plate", "rib"]'
    )
    changed = changed.replace(
        "bump = {", 'rib_t = { min = 1, max = 2, when = { doubler = "rib" } }\nbump = {'
    )
    start = read_start(run, load_study(write(tmp_path, changed)).problem)
    idle = {"plate_t": 14.9, "rib_t": 1}
    kept = [each.design | idle for each in load(run).evaluations if each.design["doubler"] == "none"]
    assert kept and [each.design for each in start.evaluations] == kept


def test_a_row_with_an_unknown_choice_is_left_out_though_it_has_no_idle_value(tmp_path):
    (table := tmp_path / "old.csv").write_text("section,doubler,plate_t,bump_1,bump_2\nS 1,rib,,0,-1\n")
    assert "start rows out of bounds" in read_start(table, load_study(write(tmp_path)).problem).warnings


@pytest.mark.slow
def test_a_recommendation_has_no_value_for_an_idle_variable_and_names_have_no_order(run):
    result = load(run)
    assert ["plate_t", None] in side_by_side(result.problem, [result.baseline])
    with pytest.raises(StudyError, match=r"the choices of section are text.*make a formula"):
        result.pick(where="section>3")


def test_a_dakota_drivers_simulation_changes_with_the_order_of_the_columns(tmp_path):
    study = STUDY.replace('function = "model.py:simulate"', 'command = "true"\nformat = "dakota"')
    swapped = [",".join(row.split(",")[place] for place in (0, 2, 1)) for row in PARTS]
    before, after = (pack(load_study(write(tmp_path, study, each)), ship=False) for each in (PARTS, swapped))
    assert before.fingerprints != after.fingerprints


@pytest.mark.slow
def test_the_baseline_keeps_its_result_when_the_min_of_its_idle_variable_is_lowered(run, tmp_path):
    result, study = load(run), load_study(write(tmp_path, STUDY.replace("min = 3,", "min = 2,")))
    assert study.baseline_among(result.evaluations).id == result.baseline.id
    assert due_baseline(result.history, study, None) == []
