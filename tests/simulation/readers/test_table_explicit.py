"""Real programs' reports, read by guessing and with `table`, which is the cure for every wrong guess."""

import re

import pytest

import mpp_dist as mpp
from mpp_dist.simulation.readers.pick import ReadError
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.table import read_table
from mpp_dist.study.outputs import OutputSource
from tests.simulation.readers import listings
from tests.simulation.readers.support import read as read_value
from tests.simulation.support import trial

NUMBERED = {"rows": r"^ *\d", "columns": ["t", "f"]}


@pytest.fixture
def read(tmp_path):
    def read(text, **entry):
        (tmp_path / "out").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "out", "out", Reader(**OutputSource(**entry).as_table()))

    return read


@pytest.mark.parametrize("writer", listings.WRITERS)
def test_a_report_gives_the_right_number_or_a_cure_that_does(read, writer):
    for seed in range(4):
        for listing, entry, value in listings.questions(writer, seed):
            try:
                assert read(listing.text, **entry).value == value, (seed, entry)
            except ReadError as error:
                assert "table = { rows = 'REGEX', columns = [NAMES] }" in error.detail
            cured = read(listing.text, **entry, table=listing.table | {"columns": listing.names})
            assert (cured.value, cured.warnings) == (value, ()), (seed, entry)


@pytest.mark.parametrize(
    ("writer", "columns"),
    [
        (listings.ansys_pages, ["SY", 4]),
        (listings.swmm, [3, 4]),
        (listings.avl, ["CL", 5]),
        (listings.abaqus, ["S.Mises", 4]),
    ],
)
def test_a_common_report_needs_no_description(read, writer, columns):
    for seed in range(8):
        for listing, entry, value in listings.questions(writer, seed):
            if entry["column"] in columns and "row" in entry:
                reading = read(listing.text, **entry)
                assert (reading.value, reading.warnings) == (value, ()), (seed, entry)


@pytest.mark.parametrize(
    ("text", "entry", "cause", "table", "value"),
    [
        ("t f\n1 2\n\nt g\n1 9\n", {}, "ambiguous table", {"until": "^$"}, 2),
        ("t f\n1 2 3\n", {}, "uneven table", {"columns": ["t", "f", "..."]}, 2),
        ("t g\n1 2\n", {}, "missing column", {}, 2),
        ("t f\n\nt g\n1 9\n", {}, "missing row", {}, 9),
        ("f\n1,5\n", {}, "uneven table", {"columns": ["f"], "separator": ";"}, 1.5),
        ("t f\n1 2\n2 did not converge\n", {}, "uneven table", {"until": "did not"}, 2),
        ("600 cells\n1 2\n", {"column": 2, "row": 1}, "bad number", {"rows": r"\d$"}, 2),
        (" 1 2.50100.25 7.0\n", {"column": 2}, "uneven table", {"widths": [2, 5]}, 2.5),
        ("run\n\nnotes\n\n1 2\n", {"column": 2, "after": "run"}, "missing row", {}, 2),
    ],
)
def test_each_refusal_of_a_guess_names_a_cure_that_works(read, text, entry, cause, table, value):
    entry = {"column": "f"} | entry
    with pytest.raises(ReadError, match=f"^{cause}.*table = "):
        read(text, **entry)
    assert read(text, **entry, table=NUMBERED | table)[::2] == (value, ())


@pytest.mark.parametrize(
    ("text", "entry", "table", "value"),
    [
        ("1 2\n2 \x1b[1m5\x1b[0m\n", {}, {}, 5),
        ("A\n\n1 2\n2 3\n\n3 9\n", {"after": "A"}, {"until": "^$"}, 3),
        ("A\n1 2\nA\n1 3\nA\n1 4\n", {"after": "A", "block": -2}, {}, 3),
        ("1 2\nnote\n2 3\n", {"block": "all"}, {}, 3),
        ("0 0\n1 2\n4 2\n", {"row": "mean", "over": "t"}, {}, 1.75),
        ("1 2.5\n2 3.5", {}, {}, 3.5),
        ("1 (4 5)\n", {}, {"columns": ["t", "", "f"]}, 5),
        ('1,"a, b",7,\n', {}, {"columns": ["t", "note", "f"], "separator": ","}, 7),
        ("1\t\t7\n", {}, {"columns": ["t", "gap", "f"], "separator": "\t"}, 7),
        ("LC 2 (up) 3\nx 4\n", {"where": {"k": "LC 2 (up)"}}, {"rows": "", "columns": ["k...", "f"]}, 3),
        ("1 2\n2 3\n", {"column": None, "formula": "t * column(-1)", "row": "all"}, {}, [2, 6]),
    ],
)
def test_a_described_table_is_read_as_described(read, text, entry, table, value):
    assert read(text, **{"column": "f"} | entry, table=NUMBERED | table)[::2] == (value, ())


@pytest.mark.parametrize(
    ("text", "entry", "cause"),
    [
        ("1 2\n2 3 4\n", {}, "uneven table"),
        ("1 2\n2\n3 4\n", {"row": "max"}, "uneven table"),
        ("1 2\n2 NaN\n", {}, "bad number"),
        ("1 2.25\n2 3.2", {}, "half-written line"),
        ("1 2\n2", {}, "half-written line"),
        ("A\nnone\nB\n1 2\n", {"after": "A"}, "missing row"),
        ("1 2\n", {"after": "A"}, "missing table"),
    ],
)
def test_a_described_table_still_refuses_bad_rows(read, text, entry, cause):
    with pytest.raises(ReadError, match=f"^{cause}"):
        read(text, column="f", **entry, table=NUMBERED | {"until": "B"})


@pytest.mark.parametrize(
    ("text", "entry", "cause", "cure"),
    [
        ("1 2\nnext\n1 9\n", {"table": NUMBERED}, "interrupted table", {"table": NUMBERED | {"until": "x"}}),
        ("0 0\n1 3\n4 3\n", {"table": NUMBERED, "row": "mean"}, "uneven time steps", {"over": "t"}),
        ("J1   PIPE   1.5 2.5\nJ2   PUMP   3.5 4.5\n", {"column": 3}, "joined label", {"column": -2}),
    ],
)
def test_a_warning_names_a_cure_that_ends_it(read, text, entry, cause, cure):
    entry = {"column": "f"} | entry
    assert [found for found, _ in read(text, **entry).warnings] == [cause]
    assert read(text, **entry | cure).warnings == ()


@pytest.mark.parametrize(
    ("entry", "table", "message"),
    [
        ({"column": "g"}, {}, "table.columns lacks 'g'"),
        ({"column": -3}, {}, "no column -3 among the 2"),
        ({"column": 1, "where": {"ff": 1}}, {}, "did you mean 'f'"),
        ({"formula": "f * g"}, {}, "lacks 'g'"),
        ({"column": "f"}, {"columns": ["f", "f"]}, "more than once"),
        ({"regex": "(a)"}, {}, "add column"),
        ({"column": 1}, {"rows": "("}, "is not a regular expression"),
        ({"column": 1}, {"columns": ["a...", "..."]}, "only one name"),
        ({"column": 1}, {"widths": [8]}, "1 widths for 2 columns"),
        ({"column": 1}, {"widths": [8, 8], "separator": ","}, "remove separator"),
        ({"column": 1}, {"separator": '"'}, "can't be a separator"),
    ],
)
def test_a_bad_description_is_refused_with_the_study(entry, table, message):
    with pytest.raises(mpp.StudyError, match=re.escape(message)):
        OutputSource(**entry, table=NUMBERED | table)


@pytest.mark.parametrize(
    "entry",
    [{"column": "f"}, {"column": 2, "after": "t f", "block": 1}, {"column": 2, "table": NUMBERED}],
)
def test_a_list_that_is_too_long_is_refused_before_the_rest_is_read(entry):
    unreadable = "x" * 2_000_000
    text = "t f\n" + "1 2.5\n" * 20_010 + unreadable
    assert read_value(text, row="all", **entry).startswith("too many values")


@pytest.mark.parametrize("table", [None, NUMBERED])
def test_a_block_that_is_too_long_for_a_list_matters_only_if_it_is_chosen(table):
    text = "step\n" + "1 2.5\n" * 20_010 + "step\n1 3.5\n"
    assert read_value(text, after="step", column=2, row="all", table=table) == [3.5]


def test_a_described_table_reaches_the_slot(bench):
    entry = {"column": "f", "table": {"rows": "^#", "columns": ["mark", "f"]}}
    simulator = bench.simulator(top={"outputs": {"f": entry}}, command="echo '# 2.5'; echo 1 9")
    assert simulator.run(trial()).outputs == {"f": 2.5}


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("", 1),
        ("t f\n---\n", "f"),
        ("Solver Version 6.99\nMach = 0.0  Ncrit = 9.0 9.0\n1 1 Reynolds number is fixed\nt f\n", "f"),
        ("Solver Version 6.99\nthe mesh was not found\n", "f"),
    ],
)
def test_a_file_without_rows_gets_no_advice_on_naming_its_table(read, text, column):
    with pytest.raises(ReadError, match=r"^missing (row|column)") as refusal:
        read(text, column=column)
    assert "table = " not in refusal.value.detail
