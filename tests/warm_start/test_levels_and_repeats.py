"""A start with levels, noise, scatter or gradients, from a table, from our export and from a run."""

import pytest

from mpp_dist import Problem, load
from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Estimate, Outcome, Trial
from mpp_dist.journal import records
from mpp_dist.journal.file import Journal
from mpp_dist.results.export import to_csv, to_json
from mpp_dist.study import Study
from mpp_dist.warm_start import read_study_start
from mpp_dist.warm_start.own_designs import complete_design, read_designs

X = {"min": 0, "max": 9}
PLAIN = {"budget": 9, "seed": 1, "variables": {"x": X}, "objectives": {"f": "minimize"}}
LEVELS = {"fidelities": {"coarse": {"cost": 0.1, "size": 8}, "fine": {"size": 2}}}
NOISE = {"noise": {"f": 0.1}}
LOAD = {"uncertain": {"load": {"mean": 100, "scatter": 5}}}
SCATTER = {"variables": {"x": X | {"scatter": 0.1}}}
AT_LEVELS = [({"x": 1.0}, {"f": 1.0}, "coarse"), ({"x": 1.0}, {"f": 2.0}, "fine")]
COPIES = [({"x": 1.0, "load": 100.0}, {"f": 1.0}, None), ({"x": 2.0, "load": 93.0}, {"f": 0.5}, None)]


def started(folder, source, tables, **keys):
    return read_study_start(Study(folder=folder, **PLAIN | tables, start={"from": source} | keys))


def from_table(folder, text, tables, **keys):
    (folder / "old.csv").write_text(text)
    return started(folder, "old.csv", tables, **keys)


def earlier(folder, form, tables, rows):
    """Write a run of (design, outputs, level), and return the name of its directory or of its export."""
    (folder / "old").mkdir()
    journal = Journal(folder / "old")
    journal.append(records.begin_record(Study(folder=folder, **PLAIN | tables), run="made", time=0))
    for number, (design, outputs, level) in enumerate(rows, 1):
        journal.append(records.step_record(Trial(number, design, level), None, heard=number - 1))
        journal.append(records.outcome_record(number, Outcome("ok", outputs)))
    journal.sync()
    journal.close()
    if form == "run":
        return "old"
    run = load(folder / "old")
    (folder / "export").write_text({"csv": to_csv, "json": to_json}[form](run.problem, run.evaluations))
    return "export"


def levels_of(start):
    return [(each.outputs["f"], each.fidelity, each.feasible) for each in start.evaluations]


FORMS = pytest.mark.parametrize("form", ["run", "csv", "json"])


@FORMS
def test_levels_are_read_back(tmp_path, form):
    start = started(tmp_path, earlier(tmp_path, form, LEVELS, AT_LEVELS), LEVELS)
    assert (levels_of(start), start.warnings) == ([(1, "coarse", False), (2, "fine", True)], {})


@FORMS
@pytest.mark.parametrize(
    "tables", [{}, {"fidelities": {"rough": {"cost": 0.1, "size": 20}, "fine": {"size": 2}}}]
)
def test_a_coarse_level_that_the_study_lacks_is_left_out(tmp_path, form, tables):
    start = started(tmp_path, earlier(tmp_path, form, LEVELS, AT_LEVELS), tables)
    assert [each.outputs["f"] for each in start.evaluations] == [2]
    assert list(start.warnings) == ["start rows of another level"]


@FORMS
def test_a_coarse_level_never_becomes_the_last(tmp_path, form):
    tables = {"fidelities": {"rough": {"cost": 0.1, "size": 20}, "coarse": {"size": 8}}}
    assert not started(tmp_path, earlier(tmp_path, form, LEVELS, AT_LEVELS[:1]), tables).evaluations


def test_a_runs_levels_are_known_by_their_values(tmp_path):
    old = earlier(tmp_path, "run", LEVELS, AT_LEVELS)
    finer = {"low": {"cost": 0.01, "size": 8}, "mid": {"cost": 0.1, "size": 2}, "fine": {"size": 1}}
    assert levels_of(started(tmp_path, old, {"fidelities": finer})) == [(1, "low", False), (2, "mid", False)]
    del finer["mid"]
    start = started(tmp_path, old, {"fidelities": finer})
    assert (levels_of(start), start.designs) == ([(1, "low", False)], [{"x": 1}])
    assert "level fine had another size" in start.warnings["start run has other levels"]
    longer = {name: values | {"steps": 9} for name, values in LEVELS["fidelities"].items()}
    doubts = started(tmp_path, old, {"fidelities": longer}).evaluations[1].warnings
    assert "fidelities.fine" in doubts["start run has another simulation"]


@FORMS
def test_the_key_gives_the_level_of_a_source_that_names_none(tmp_path, form):
    old = earlier(tmp_path, form, {"simulation": {"command": "rough"}}, [({"x": 1.0}, {"f": 1.0}, None)])
    start = started(tmp_path, old, LEVELS | {"baseline": {"x": 1}}, fidelity="coarse")
    assert (levels_of(start), start.designs, start.warnings) == ([(1, "coarse", False)], [{"x": 1}], {})


def test_designs_are_queued_at_their_levels(tmp_path):
    start = from_table(tmp_path, "x,Fidelity\n1,Coarse\n1, fine\n2,\n", LEVELS)
    assert (start.coarse_designs, start.designs) == ([({"x": 1}, "coarse")], [{"x": 1}, {"x": 2}])


@pytest.mark.parametrize(
    ("text", "tables", "keys", "message"),
    [
        ("x,f\n1,1", LEVELS, {"fidelity": "corse"}, "did you mean 'coarse'"),
        ("x,f\n1,1", {}, {"fidelity": "coarse"}, r"list the levels under \[fidelities\]"),
        ("x,f,fidelity\n1,1,corse", LEVELS, {}, "row 2, fidelity: 'corse' is not a level"),
        ("x,f,fidelity\n1,1,fine\n2,1,", LEVELS, {}, "row 3, fidelity: is empty"),
        ("x,f,fidelity\n1,1,\n2,1,", LEVELS, {}, "row 2, fidelity: is empty"),
        ("x,f,fidelity\n1,1,fine", LEVELS, {"fidelity": "coarse"}, "but start.fidelity is coarse"),
        ("x,f,fidelity\n1,1,coarse", {}, {}, "this study has no levels"),
        ("x,f,fidelity\n1,1,L1\n2,1,L2", {}, {}, "this study has no levels"),
        ("x,f\n1,1", {"noise": {"f": {"output": "e"}}}, {}, "no column for the output 'e'"),
    ],
)
def test_a_level_or_an_error_is_never_guessed(tmp_path, text, tables, keys, message):
    with pytest.raises(StudyError, match=message):
        from_table(tmp_path, text, tables, **keys)


@pytest.mark.parametrize("tables", [{}, LEVELS])
def test_a_row_that_is_only_marked_as_coarse_is_left_out(tmp_path, tables):
    start = from_table(tmp_path, "coarse,x,f\nTRUE,1,1\nFALSE,1,2", tables)
    assert [each.outputs["f"] for each in start.evaluations] == [2]


def test_a_fidelity_that_is_a_quantity_keeps_its_meaning(tmp_path):
    text = "x,f,fidelity\n1,1,0.9\n2,1,0.8"
    assert list(from_table(tmp_path, text, {}).warnings) == ["start columns ignored"]
    limited = from_table(tmp_path, text, {"constraints": {"fidelity": {"min": 0.85}}})
    assert [each.feasible for each in limited.evaluations] == [True, False]


def test_repeats_are_welcome_with_noise_unless_an_exact_output_differs(tmp_path):
    tables = {"noise": {"f": {"output": "e"}}, "constraints": {"g": {"max": 9}}}
    rows = ["x,f,e,g", "1,1,0.1,5", "1,2,0.2,5", "1,,,", "2,1,0.1,5", "2,1,0.1,6"]
    start = from_table(tmp_path, "\n".join(rows), tables)
    assert [(each.outputs["f"], each.outputs["e"]) for each in start.evaluations] == [(1, 0.1), (2, 0.2)]
    assert (start.designs, list(start.warnings)) == ([{"x": 1}, {"x": 2}], ["start rows disagree"])


def test_a_noisy_run_is_pointed_out_to_a_study_without_noise(tmp_path):
    old = earlier(tmp_path, "run", NOISE, [({"x": 1.0}, {"f": 1.0}, None)])
    assert list(started(tmp_path, old, {}).warnings) == ["start run is noisy"]


@pytest.mark.parametrize("index", ["", "0,"])
def test_estimates_are_not_taken_for_results(tmp_path, index):
    problem = Problem({"x": X}, {"f": "minimize"}, **NOISE)
    first = problem.evaluation(Trial(1, {"x": 1.0}), Outcome("ok", {"f": 1.0}))
    header, row = to_csv(problem, [Estimate.of(first, errors={"f": 0.1})]).splitlines()
    start = from_table(tmp_path, f"{index[1:]}{header}\n{index}{row}\n", NOISE)
    assert (start.evaluations, start.designs) == ([], [{"x": 1}])
    assert "start table has estimates" in start.warnings


@FORMS
def test_uncertain_inputs_are_read_back(tmp_path, form):
    start = started(tmp_path, earlier(tmp_path, form, LOAD, COPIES), LOAD)
    assert [(each.design, each.outputs, None) for each in start.evaluations] == COPIES
    assert not (start.designs or start.warnings)


@FORMS
def test_a_copy_is_left_out_if_the_study_lacks_its_input(tmp_path, form):
    start = started(tmp_path, earlier(tmp_path, form, LOAD, COPIES), {})
    assert [each.design for each in start.evaluations] == [{"x": 1}]
    assert "start rows scattered" in start.warnings


@FORMS
def test_a_new_input_has_its_mean(tmp_path, form):
    start = started(tmp_path, earlier(tmp_path, form, {}, [({"x": 1.0}, {"f": 1.0}, None)]), LOAD)
    assert start.evaluations[0].design == {"x": 1, "load": 100}
    assert "load = 100" in start.warnings["start lacks an uncertain input"]


def test_the_front_is_simulated_again_at_a_new_mean(tmp_path):
    heavier = {"uncertain": {"load": {"mean": 110, "scatter": 5}}}
    start = started(tmp_path, earlier(tmp_path, "run", LOAD, COPIES), heavier)
    assert (len(start.evaluations), start.designs) == (2, [{"x": 1, "load": 110}])


def test_only_a_result_within_the_scatters_reach_may_lie_beyond_a_bound(tmp_path):
    start = from_table(tmp_path, "x,f\n9.2,1\n12,1\n9.3,", SCATTER)
    assert ([each.design for each in start.evaluations], start.designs) == ([{"x": 9.2}], [])
    old = earlier(tmp_path, "run", SCATTER, [({"x": 9.2}, {"f": 1.0}, None)])
    assert started(tmp_path, old, SCATTER).evaluations and not started(tmp_path, old, {}).evaluations


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"x": X, "y": X}, [3, 4]),
        ({"y": X, "x": X}, [4, 3]),
        ({"x": X | {"type": "integer"}, "y": X}, [4]),
    ],
)
def test_a_runs_gradients_follow_their_variables_and_their_output(tmp_path, variables, expected):
    tables = {"variables": {"x": X, "y": X}, "gradients": {"f": "d"}}
    old = earlier(tmp_path, "run", tables, [({"x": 1.0, "y": 2.0}, {"f": 1.0, "d": [3.0, 4.0]}, None)])
    (result,) = started(tmp_path, old, {"variables": variables, "gradients": {"f": "df"}}).evaluations
    assert result.outputs == {"f": 1, "df": expected}


def test_an_exports_gradients_follow_its_columns(tmp_path):
    tables = {"variables": {"x": X, "y": X}, "gradients": {"f": "d"}}
    old = earlier(tmp_path, "json", tables, [({"x": 1.0, "y": 2.0}, {"f": 1.0, "d": [3.0, 4.0]}, None)])
    (result,) = started(tmp_path, old, tables | {"variables": {"y": X, "x": X}}).evaluations
    assert result.outputs["d"] == [4, 3]


def test_a_tables_gradient_is_a_list_in_one_cell(tmp_path):
    tables = {"variables": {"x": X, "y": X}, "gradients": {"f": "d"}}
    start = from_table(tmp_path, 'x,y,f,d\n1,2,1,"[3, 4]"\n2,2,1,\n', tables)
    assert ([each.outputs["d"] for each in start.evaluations], start.warnings) == ([[3, 4], None], {})


def test_added_designs_may_set_an_uncertain_input(tmp_path):
    problem = Problem({"x": X}, {"f": "minimize"}, **LOAD)
    assert complete_design(problem, {"load": "93"}, {"x": 1.0, "load": 100.0}) == {"x": 1, "load": 93}
    (tmp_path / "new.csv").write_text("x,load\n1,93\n1,93\n")
    assert read_designs(tmp_path / "new.csv", problem, None) == ([{"x": 1, "load": 93}] * 2, [])


def test_coarse_designs_that_leave_no_fine_simulation_are_refused(tmp_path):
    table = "x\n" + "".join(f"{x / 10}\n" for x in range(20))
    assert len(from_table(tmp_path, table, LEVELS | {"budget": 3}, fidelity="coarse").coarse_designs) == 20
    with pytest.raises(StudyError, match="cost 3, which leaves no simulation at level fine; raise it to 4"):
        from_table(tmp_path, table, LEVELS | {"budget": 3, "baseline": {"x": 5}}, fidelity="coarse")
