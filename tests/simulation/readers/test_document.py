import json
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.readers.collect import read_output
from mpp_dist.simulation.readers.document import MAX_WHOLE_BYTES, read_results
from mpp_dist.simulation.readers.reader import Reader
from tests.simulation.readers.support import read

NESTED = '{"modes": [{"hz": 4}, {"hz": 9}], "a.b": {"c": 1}, "a": {"b": 2}, "history": [3, 1, 2], "v": [7]}'


def results(tmp_path, content):
    (tmp_path / "results.json").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_results(tmp_path, ["f"])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding(tmp_path, encoding):
    text = '{\r\n "f": 1.5,\r\n "état": "fini €"\r\n}\r\n\r\n'
    assert results(tmp_path, text.encode(encoding)) == {"f": 1.5, "état": "fini €"}


@pytest.mark.parametrize(
    "token", ["1500", "1.5D+03", "+1500.", ".15e4", "01500", '"1500"', '" 1.5e3 "', "[1500]", "1.5+003"]
)
def test_numbers_as_shell_scripts_and_fortran_write_them(tmp_path, token):
    assert results(tmp_path, f'{{"f": {token}, "note": "a .5 nan"}}') == {"f": 1500, "note": "a .5 nan"}


def test_other_outputs_fail_nothing(tmp_path):
    found = results(tmp_path, '{"f": 1, "f": 1, "a": NaN, "b": [.5, ******], "c": {"d": 1e-105}}')
    assert found == {"f": 1, "a": None, "b": [0.5, None], "c": {"d": 1e-105}}


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ('{\n"f": NaN}', "bad number for output 'f': 'NaN' is not finite (results.json, line 2)"),
        ('{"f": -nan}', "bad number for output 'f': '-nan' is not finite"),
        ('{"f": 1e999}', "bad number for output 'f': '1e999' is not finite"),
        ('{"f": ******}', "bad number for output 'f': '******' overflowed"),
        ('{"g": 1,\n"f": null}', "bad number for output 'f': 'null' is not a number (results.json, line 2)"),
        ('{"f": "1,5"}', "bad number for output 'f': '1,5' has a comma"),
        ('{"f": [1, 2]}', "bad number for output 'f': '[1, 2]' is not a number"),
        ('{"f": 1,5}', "bad JSON: expecting property name"),
        ('{"f": }', """bad JSON: expecting value: '{"f": }' (results.json, line 1)"""),
        ("{'f': 1}", "bad JSON: expecting property name enclosed in double quotes"),
        ('{"f": 1.2', "bad JSON: it ends too early"),
        ('{"f": 1}\n{"f": 2}', """bad JSON: extra data: '{"f": 2}' (results.json, line 2); write one"""),
        ('{"f": "12.5k"}', "bad number for output 'f': '12.5k' is not a number"),
        ('{"f": "Infinity"}', "bad number for output 'f': 'Infinity' is not finite"),
        ('{"f": {"\\u0000": 1}}', "bad number for output 'f'"),
        ('{"f": 1, "f": 2}', "bad JSON: results.json gives 'f' twice"),
        ("[1, 2]", "bad JSON: results.json holds [1, 2]"),
        (" \n", "bad JSON: results.json is empty"),
        ("[" * 100_000, "bad JSON: results.json is nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_refused(tmp_path, text, reason):
    with pytest.raises(SimulationError) as caught:
        results(tmp_path, text)
    assert str(caught.value).startswith(reason)


def test_size_is_limited(tmp_path):
    results(tmp_path, "{}")
    os.truncate(tmp_path / "results.json", MAX_WHOLE_BYTES + 1)
    with pytest.raises(SimulationError, match="file too large"):
        read_results(tmp_path, ["f"])


@pytest.mark.parametrize(
    ("reader", "expected"),
    [
        ({"path": "modes[1].hz"}, 9),
        ({"path": "$.modes.0.hz"}, 4),
        ({"path": "modes[-1].hz", "factor": 2}, 18),
        ({"path": "a.b.c"}, 1),
        ({"path": "v"}, 7),
        ({"path": "history", "row": "min"}, 1),
        ({"path": "history"}, "bad number: history in out is a list of 3; set row to pick one"),
        (
            {"path": "modes[2].hz"},
            "missing key: out has no modes[2].hz; before '[2].hz' it holds [{'hz': 4}, {'hz': 9}]",
        ),
        ({"path": "modes[0].Hz"}, "missing key: out has no modes[0].Hz; the keys there are ['hz']"),
    ],
)
def test_paths(reader, expected):
    assert read(NESTED, **reader) == expected


def test_true_and_false_are_one_and_zero_but_never_stand_among_numbers():
    assert [read(f'{{"f": {flag}}}', path="f") for flag in ("true", "false")] == [1, 0]
    assert "mixes true or false" in read('{"f": [3, false, 2]}', path="f", row="min")


@pytest.mark.parametrize(("path", "causes"), [("a.b", ["ambiguous path"]), ("a.c", [])])
def test_a_path_that_leads_to_two_values_warns(tmp_path, path, causes):
    (tmp_path / "out").write_text('{"a.b": 1, "a.c": 1, "a": {"b": 2}}')
    reading = read_output("f", Reader(file="out", path=path), tmp_path)
    assert (reading.value, [cause for cause, _ in reading.warnings]) == (1, causes)


@pytest.mark.slow
@given(st.floats(allow_nan=False, allow_infinity=False), st.text(), st.booleans())
def test_any_document_that_python_writes_reads_back(value, text, ascii):
    assert read(json.dumps({"note": text, "f": value}, ensure_ascii=ascii), path="f") == value
