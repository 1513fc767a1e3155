"""Lists on their way to a solver and back."""

import json

import pytest

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Task
from mpp_dist.simulation.check import choose_design
from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.readers.collect import read_output
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.templates import FileTemplate
from tests.lists.support import LISTED
from tests.simulation.conftest import bench  # noqa: F401
from tests.simulation.readers.support import read

# ruff: noqa: F811  (the fixture is imported, then named as an argument)

TOP = {
    "variables": {"x": {"min": 0, "max": 9, "count": 2}},
    "constraints": {"s": {"max": 5, "count": 2}},
}
TRIAL = Task(1, {"x": [0.1, 2.0]})


@pytest.mark.parametrize(
    ("text", "reader"),
    [
        ("bar,mises\n1,1.5\n2,-2\n3,3e0\n", {"column": "mises"}),
        ("case bar s\n1 1 9\n2 1 1.5\n2 2 -2\n2 3 3\n", {"column": "s", "where": {"case": 2}}),
        ("bar 1: s = 1.5\nnoise\nbar 2: s = -2\nbar 3: s = 3\n", {"regex": r"s = (\S+)"}),
        ('{"bars": {"s": [1.5, -2, 3]}}', {"path": "bars.s"}),
    ],
)
def test_all_rows_matches_or_json_items(text, reader):
    assert read(text, row="all", **reader) == [1.5, -2, 3]
    assert read(text, row="all", absolute=True, factor=2, **reader) == [3, 4, 6]
    assert read(text.replace("-2", "NaN"), row="all", **reader).startswith("bad number")


def test_no_item_is_passed_over_and_a_list_has_a_limit():
    assert "bad number" in read("s = 1.5\ns = nan\ns = 3.0\n", regex=r"s = ([\d.]+)", row="all")
    assert "may scale the number" in read("s = 1.5m\ns = 2.0k\n", regex=r"s = ([\d.]+)", row="all")
    assert read("1.5\n" * 20_001, column=1, row="all").startswith("too many values")


def test_a_summary_row_never_becomes_an_item_in_silence(tmp_path):
    (tmp_path / "out").write_text("bar force\nleft 1.5\nright 2.5\nTotal 4.0\n")
    reading = read_output("f", Reader(file="out", column="force", row="all"), tmp_path)
    assert [cause for cause, _ in reading.warnings] == ["summary row"]


def test_a_template_sees_a_list_of_numbers_with_twelve_digits():
    def render(text):
        return FileTemplate("deck", text.encode()).render(Task(1, {"x": [0.1 + 0.2, 2.0]}), 1).decode()

    assert render("{{ x | join(' ') }}; {{ x[1] * 2 }}; {{ design.x | length }}") == "0.3 2.0; 4.0; 2"
    for text in ("{{ x[2] }}", "{{ (x * 1000)[0] }}", "{{ 2 * x }}"):
        with pytest.raises(SimulationError):
            render(text)


def test_a_template_that_names_an_item_is_told_how_to_index(bench):
    with pytest.raises(StudyError, match=r"x is a list here, and its first item is x\[0\]"):
        bench.pack(top=TOP, command="echo {{ x_1 }}")


def test_set_takes_items_and_valid_sees_the_list():
    design = choose_design(LISTED, ["area_2=3"], lambda design: design["area"] == [5, 3, 5])
    assert design == {"area": [5, 3, 5], "ribs": 2}
    for name in ("area", "area_4", "area[0]"):
        with pytest.raises(StudyError, match="area is a list, whose items are area_1 to area_3"):
            choose_design(LISTED, [f"{name}=3"], None)


@pytest.mark.slow
def test_results_json(bench):
    top = TOP | {"outputs": {"s": {"plausible": {"min": 0}}}}
    simulator = bench.simulator(top=top, command='cp "$MPP_STUDY_DIR/given" results.json')
    cases = [
        ("[1, 1.5D+00]", None),
        ("[1]", "output 's' is a list of 1, but its count is 2"),
        ("[]", "output 's' is a list of 0, but its count is 2"),
        ("1", "output 's' is 1, not a list of 2 numbers"),
        ("[1, NaN]", "bad number for output 's'"),
        ("[1, null]", "bad number for output 's'"),
        ("[1, -1]", "implausible output 's' (item 2): -1 is below 0"),
        ("[1e30, 1]", "penalty for output 's' (item 1)"),
    ]
    for id, (text, reason) in enumerate(cases, 1):
        bench.write("given", f'{{"f": 1, "s": {text}, "other": [1, 2, 3]}}')
        outcome = simulator.run(Task(id, TRIAL.design))
        if reason:
            assert outcome.reason.startswith(reason)
        else:
            assert outcome.outputs == {"f": 1, "s": [1, 1.5], "other": [1, 2, 3]}
    assert json.loads((bench.store.workdir(id) / "design.json").read_text()) == TRIAL.design


@pytest.mark.slow
def test_a_list_that_is_no_constraint_may_have_any_length(bench):
    outputs = {
        "f": {"regex": r"f (\S+)"},
        "modes": {"regex": r"mode (\S+)", "row": "all"},
        "spare": {"regex": r"spare (\S+)", "row": "all", "optional": True},
    }
    simulator = bench.simulator(top={"outputs": outputs}, command=r"printf 'f 1\nmode 2\nmode 3\n'")
    assert simulator.run(Task(1, {"x": 1.0})).outputs == {"f": 1, "modes": [2, 3], "spare": None}


@pytest.mark.slow
@pytest.mark.parametrize("results", ["7 1 2", "2 s_2 7 f 1 s_1"])
def test_dakotas_files_have_the_items(bench, results):
    bench.write("driver", f'#!/bin/sh\necho {results} > "$2"\n', 0o755)
    outcome, details = bench.simulator(top=TOP, command="./driver", format="dakota").explain(TRIAL)
    assert outcome.outputs == {"f": 7, "s": [1, 2]}
    words = " ".join((details.workdir / "params.in").read_text().split())
    assert words.startswith("2 variables 1.00000000000e-01 x_1 2.00000000000e+00 x_2 3 functions")
    assert "ASV_1:f 1 ASV_2:s_1 1 ASV_3:s_2" in words
