import math
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Outcome, Trial, round_real
from mpp_dist.formats import spreadsheets
from mpp_dist.problem import Problem
from mpp_dist.results.export import to_csv, to_json
from mpp_dist.warm_start import read_start
from tests.run.fabricate import fabricate

VARIABLES = {
    "wall_height": {"min": 1, "max": 80, "unit": "mm"},
    "ribs": {"min": 0, "max": 6, "type": "integer"},
    "material": {"choices": ["steel", "béton, armé"]},
}
PROBLEM = Problem(VARIABLES, {"mass": "minimize"}, {"stress": {"max": 250}})
HEADER = "wall_height,ribs,material,mass,stress\n"
BODY = '20.5,2,steel,1234.5,-210\n1.125,0,"béton, armé",0.5,300\n33,3,steel,,\n'
CLEAN = HEADER + BODY
SEMICOLONS = (
    HEADER.replace(",", ";") + "20,5;2;steel;1234,5;-210\n1,125;0;béton, armé;0,5;300\n33;3;steel;;\n"
)


@pytest.fixture
def read(tmp_path):
    def read(content, problem=PROBLEM):
        path = tmp_path / "départ (2).CSV"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_start(path, problem)

    return read


FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "one cp1252 byte": CLEAN.encode().replace("é".encode(), b"\xe9", 1),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "marks that differ by column": SEMICOLONS.replace("1234,5", "1234.5").replace(";0,5", ";0.500"),
    "units row of dashes": HEADER + "-,-,-,-,-\n" + BODY,
    "thousands points": SEMICOLONS.replace("1234,5", "1.234,5"),
    "thousands spaces": SEMICOLONS.replace("1234,5", "1\xa0234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "unicode text": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "separator line": "sep=;\n" + SEMICOLONS,
    "title": 'Tests of the 3" wall, by mass\n\nmass,kg\n' + CLEAN,
    "blank rows": HEADER + "\n  \n" + BODY + ",,,,\n\n",
    "header case": "Wall Height , RIBS,Material,Mass,stress \n" + BODY,
    "header units": 'wall_height [mm],ribs,material,"mass\n(kg)",stress (MPa)\n' + BODY,
    "units row": HEADER + "mm,-,,kg,N/mm2\n" + BODY,
    "commented header": "# " + CLEAN,
    "spaces after commas": CLEAN.replace(',"', ', "').replace(",2,", ", 2 ,").replace("steel", " Steel "),
    "trailing separator": HEADER + BODY.replace("\n", ",\n"),
    "short row": CLEAN.replace("steel,,", "steel"),
    "extra columns": "".join(f"n{n},{line},x\n" for n, line in enumerate(CLEAN.splitlines())),
    "two files joined": CLEAN + CLEAN,
    "two files with marks joined": CLEAN.encode("utf-8-sig") * 2,
    "curly quotes": CLEAN.replace("steel", "“steel”").replace("mass", "„mass“"),
    "invisible spaces": CLEAN.replace("ribs", "ribs\u200b")
    .replace("steel", "steel\xa0")
    .replace("33", "\xa033"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "totals": ","
    + HEADER
    + "".join(f",{line}\n" for line in BODY.splitlines())
    + "Mean:,18,2,,617,45\nMax,33,3,,,\n",
    "other numbers": CLEAN.replace("20.5,2,", "2.05D+01,2.0,").replace("-210", "−２１０"),
    "markdown": f"```csv\n{CLEAN}```\n",
    "dakota table": "%eval_id wall_height ribs material mass stress\n1  20.5 2 steel 1234.5 -210\n"
    '2  1.125 0 "béton, armé" 0.5 300\n3 33 3 steel nan nan\n',
}
WARNED = {
    "dakota table": ["start columns ignored", "start rows lack an output"],
    "units row of dashes": ["start row of units"],
    "units row": ["start row of units"],
    "extra columns": ["start columns ignored"],
    "two files joined": ["start rows repeated"],
    "two files with marks joined": ["start rows repeated"],
    "totals": ["start rows of totals"],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_ordinary_form_gives_the_clean_result(read, form):
    start = read(FORMS[form])
    assert [(e.id, e.design, e.outputs, e.feasible, e.imported) for e in start.evaluations] == [
        (
            1,
            {"wall_height": 20.5, "ribs": 2, "material": "steel"},
            {"mass": 1234.5, "stress": -210},
            True,
            True,
        ),
        (
            2,
            {"wall_height": 1.125, "ribs": 0, "material": "béton, armé"},
            {"mass": 0.5, "stress": 300},
            False,
            True,
        ),
    ]
    assert start.designs == [{"wall_height": 33, "ribs": 3, "material": "steel"}]
    assert [type(value) for value in start.designs[0].values()] == [float, int, str]
    assert list(start.warnings) == WARNED.get(form, [])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\n" + CLEAN.replace("33,", "3 3,"), "row 6, wall_height: '3 3' is not a number"),
        (CLEAN.replace("-210", "(210)"), r"row 2, stress: '\(210\)' is not a number"),
        (CLEAN.replace("-210", "210-"), "row 2, stress: '210-' is not a number"),
        (CLEAN.replace("1234.5", "12%"), "row 2, mass: '12%' is not a number"),
        (CLEAN.replace("1234.5", "#####"), "row 2, mass: '#####' is not a number"),
        (CLEAN.replace("1234.5", '"1,23,456"'), "row 2, mass: '1,23,456' is not a number"),
        (SEMICOLONS.replace("20,5", "20. Mai"), "row 2, wall_height: '20. Mai' is not a number"),
        (CLEAN.replace('"béton, armé"', "“béton, armé”"), "row 3 has 6 cells .* straight quotes"),
        (HEADER.replace(",", " ") + "7\n", "row 2 has 1 cell but"),
        (HEADER + "1,5,2,steel,3,4\n2,5,1,steel,3,4\n", "row 2 has 6 cells .* without commas"),
        (CLEAN.replace(",2,", ",2.5,"), "row 2, ribs: 2.5 is not a whole number"),
        (CLEAN.replace("20.5", ""), "row 2, wall_height: is empty"),
        (CLEAN.replace("20.5", "nan"), "row 2, wall_height: 'nan' is not a number"),
        (CLEAN.replace("2,steel", "2,stele"), "row 2, material: .* did you mean 'steel'"),
        (CLEAN.replace("1234.5", "ca. 12"), "row 2, mass: 'ca. 12' is not a number"),
        (CLEAN.replace("1234.5", "10²"), "row 2, mass: '10²' is not a number"),
        (CLEAN.replace("1234.5", "TRUE"), "row 2, mass: 'TRUE' is not a number"),
        (CLEAN.replace("1234.5", "1e999"), "row 2, mass: '1e999' is too large"),
        (CLEAN.replace("1234.5", '"1,234"'), "row 2, mass: '1,234' could have a decimal mark or a thousands"),
        (SEMICOLONS.replace("1234,5", "1.234"), "row 2, mass: '1.234' could have .* write 1.2340 or 1234"),
        (CLEAN.replace("1234.5", "1,234.5"), "row 2 has 6 cells but the header has 5"),
        (CLEAN.replace("33,3", "33,3,3"), "row 4 has 6 cells"),
        (CLEAN.replace('armé"', "armé"), "row 3 has a stray or unclosed"),
        (CLEAN.replace("stress", "stres"), "no column for the output 'stress'; if 'stres' is it"),
        (CLEAN.replace("ribs", "rib"), "no column for the variable 'ribs'; if 'rib' is it"),
        (HEADER.replace("mass", "Mass,MASS"), "columns 4 .* and 5 .* could both be 'mass'"),
        (CLEAN.replace("wall_height", "wall_height (m)"), "gives wall_height in 'm' and the study in 'mm'"),
        (HEADER + "in,,,kg,MPa\n" + BODY, "row 2 gives wall_height in 'in'"),
        (HEADER + "20 mm,2 ribs,steel,,\n", "row 2, wall_height: '20 mm' is not a number"),
        (CLEAN.replace("steel", "钢材").encode("gbk"), "(?s)row 2, material: .* save it as CSV UTF-8"),
        (CLEAN.encode("utf-16")[:-1], "is damaged utf-16"),
        (BODY, "has no header"),
        ("", "is empty"),
        (b"PK\x03\x04...", "is a workbook .* save the sheet as CSV"),
        (b"\xd0\xcf\x11\xe0...", "is a workbook"),
        ('[{"ribs": 1', "starts like JSON"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_place(read, content, message):
    with pytest.raises(StudyError, match=r"départ \(2\).CSV: .*") as error:
        read(content)
    error.match(message)


def test_a_missing_or_oversized_file_is_refused(read, tmp_path, monkeypatch):
    with pytest.raises(StudyError, match="no such file or run directory"):
        read_start(tmp_path / "gone.csv", PROBLEM)
    monkeypatch.setattr(spreadsheets, "MAX_BYTES", 100)
    with pytest.raises(StudyError, match="over the limit"):
        read(CLEAN * 2)


@pytest.mark.parametrize("cell", ["", "NaN", "#DIV/0!", "#N/A", "n/a", "-inf"])
def test_a_row_that_lacks_one_output_is_simulated_and_named(read, cell):
    start = read(CLEAN.replace("1234.5", cell))
    assert [design["wall_height"] for design in start.designs] == [20.5, 33]
    assert f"row 2 (mass is {cell or 'empty'})" in next(iter(start.warnings.values()))


def test_a_table_without_output_columns_is_simulated_and_unknown_columns_are_named(read):
    start = read("wall_height,ribs,material,weight\n2,1,steel,5\n")
    assert (start.evaluations, len(start.designs)) == ([], 1)
    assert "ignored: 'weight'" in next(iter(start.warnings.values()))


def test_a_result_replaces_a_failure_or_a_bare_design(read):
    rows = ",2,1,steel,,\nfailed,2,1,steel,,\nok,2,1,steel,4,5\nfailed,2,1,steel,,\n"
    start = read("status," + HEADER + rows)
    assert ([e.outputs for e in start.evaluations], start.designs) == ([{"mass": 4, "stress": 5}], [])


def test_choices_and_bounds_survive_a_spreadsheet(read):
    variables = {
        "naca": {"choices": ["0012", "2412"]},
        "gauge": {"choices": [1, 1.5]},
        "slat": {"choices": [True, False]},
        "angle": {"min": 0, "max": math.pi},
    }
    start = read(
        "naca;gauge;slat;angle\n12;1,50;TRUE;3,14159265359\n", Problem(variables, {"drag": "minimize"})
    )
    assert start.designs == [{"naca": "0012", "gauge": 1.5, "slat": True, "angle": 3.14159265358}]


def test_names_that_differ_only_in_case_are_kept_apart(read):
    problem = Problem({"E": {"min": 0, "max": 9}, "e": {"min": 0, "max": 9}}, {"f": "minimize"})
    assert read("e,E\n1,2\n", problem).designs == [{"E": 2, "e": 1}]


def test_a_lone_column_may_have_decimal_commas(read):
    assert read("x\n0,5\n", Problem({"x": {"min": 0, "max": 9}}, {"f": "minimize"})).designs == [{"x": 0.5}]


TEXT = st.text("ab=+-@'\",; \t\r\n01.#é[]", max_size=5)
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
OTHERS = st.none() | st.booleans() | st.integers() | FLOATS | TEXT | st.lists(FLOATS | TEXT, max_size=2)


@pytest.mark.slow
@given(data=st.data(), choices=st.lists(TEXT, min_size=1, max_size=4, unique=True), as_json=st.booleans())
def test_our_own_export_reads_back_exactly(tmp_path_factory, data, choices, as_json):
    problem = Problem({"=x": {"min": -1e9, "max": 1e9}, "c, d": {"choices": choices}}, {"f (kg)": "maximize"})
    designs = st.tuples(st.floats(-1e9, 1e9).map(round_real), st.sampled_from(choices))
    outputs = st.fixed_dictionaries(
        {"f (kg)": st.floats(-1e19, 1e19), "id": OTHERS, "=x": OTHERS, "F (kg)": OTHERS}
    )
    failures = st.builds(Outcome, st.sampled_from(["failed", "timeout"]), reason=TEXT.filter(bool))
    outcomes = st.builds(Outcome, st.just("ok"), outputs) | failures
    evaluations = [
        problem.evaluation(Trial(id, {"=x": x, "c, d": c}), data.draw(outcomes), imported=True)
        for id, (x, c) in enumerate(data.draw(st.lists(designs, min_size=1, max_size=5, unique=True)), 1)
    ]
    path = tmp_path_factory.getbasetemp() / "export"
    path.write_bytes((to_json if as_json else to_csv)(problem, evaluations).encode())
    start = read_start(path, problem)
    assert (start.evaluations, start.designs, start.warnings) == (evaluations, [], {})


@given(
    value=st.floats(1, 1e12),
    places=st.integers(0, 5),
    marks=st.sampled_from([".", ",", ".,", ",.", ", ", ".'"]),
)
def test_a_number_in_any_locale_is_read_right_or_refused(tmp_path_factory, value, places, marks):
    def write(number, places):
        return f"{number:_.{places}f}".replace(".", marks[0]).replace("_", marks[1:])

    path = tmp_path_factory.getbasetemp() / "locale.csv"
    path.write_text(f"x\tf\n{write(0.5, 1)}\t{write(value, places)}\n")
    try:
        (evaluation,) = read_start(path, Problem({"x": {"min": 0, "max": 1}}, {"f": "minimize"})).evaluations
    except StudyError as error:
        assert "could have a decimal mark" in str(error)
        assert places == 0 and len(marks) == 2 and 999 < value < 1e6
    else:
        assert evaluation.outputs["f"] == float(f"{value:.{places}f}")


@pytest.fixture
def earlier(tmp_path):
    def design(height, material="steel"):
        return {"wall_height": height, "ribs": 1, "material": material}

    rows = [
        (design(10.0), {"mass": 1.0, "stress": 300.0, "cost": 5}),
        (design(20.0, "béton, armé"), {"mass": 2.0, "stress": 200.0, "cost": None}),
        (design(30.0), Outcome("timeout", reason="too slow", log="step 9", started=1.0, finished=2.0)),
        (design(70.0), {"mass": 7.0, "stress": 100.0, "cost": None}),
    ]
    return fabricate(tmp_path / "earlier", PROBLEM, rows)


def changed(variables=VARIABLES, objectives=PROBLEM.objectives, constraints=PROBLEM.constraints):
    return Problem(variables, objectives, constraints)


def test_an_earlier_run_keeps_its_failures_and_other_outputs_but_not_its_times(earlier):
    start = read_start(earlier, PROBLEM)
    assert [e.status for e in start.evaluations] == ["ok", "ok", "timeout", "ok"]
    assert start.evaluations[0].outputs["cost"] == 5
    failed = start.evaluations[2]
    assert (failed.reason, failed.log, failed.started) == ("too slow", "step 9", None)
    assert (start.designs, start.warnings) == ([], {})


def test_new_limits_judge_an_earlier_run_again(earlier):
    start = read_start(earlier, changed(constraints={"stress": {"min": 150}}))
    assert [e.feasible for e in start.evaluations] == [True, True, False, False]


def test_designs_outside_new_bounds_or_choices_are_left_out(earlier):
    narrower = VARIABLES | {"wall_height": {"min": 1, "max": 50}, "material": {"choices": ["steel"]}}
    start = read_start(earlier, changed(narrower))
    assert [(e.id, e.design["wall_height"]) for e in start.evaluations] == [(1, 10), (2, 30)]
    assert "evaluation 4 (wall_height: 70 is outside" in start.warnings["start rows out of bounds"]


def test_a_kept_output_may_become_an_objective_and_only_the_front_is_simulated_again(earlier):
    start = read_start(earlier, changed(objectives={"mass": "minimize", "cost": "minimize"}))
    assert [e.outputs.get("cost") for e in start.evaluations] == [5.0, None]
    assert [design["wall_height"] for design in start.designs] == [20]
    assert "missing from 2 of 4 evaluations" in next(iter(start.warnings.values()))


def test_outputs_are_not_trusted_when_a_variable_is_gone(earlier):
    start = read_start(earlier, changed({name: VARIABLES[name] for name in ("wall_height", "ribs")}))
    assert (start.evaluations, start.designs) == ([], [{"wall_height": 20, "ribs": 1}])
    assert "also varied material" in next(iter(start.warnings.values()))


def test_a_variable_that_never_varied_may_go_and_a_fixed_one_may_come(earlier):
    variables = {"mesh": {"choices": ["fine"]}} | {
        name: VARIABLES[name] for name in ("material", "wall_height")
    }
    start = read_start(earlier, changed(variables))
    assert list(start.evaluations[0].design.items()) == [
        ("mesh", "fine"),
        ("material", "steel"),
        ("wall_height", 10),
    ]
    assert (len(start.evaluations), len(start.warnings)) == (4, 2)


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ({"width": {"min": 0, "max": 1}}, "no variable 'width' .* add a column width"),
        ({"wall_height": {"min": 1, "max": 80, "unit": "in"}}, "in mm there and in in here"),
    ],
)
def test_an_earlier_run_that_cannot_be_carried_over_is_refused(earlier, variable, message):
    with pytest.raises(StudyError, match=message):
        read_start(earlier, changed(VARIABLES | variable))
