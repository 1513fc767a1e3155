"""Measurements in files, as people save them."""

import pytest

from mpp_dist import StudyError
from mpp_dist.study import load_study

STUDY = """
budget = 5
variables.a = { min = 0, max = 1 }
objectives.m = "minimize"
units = { time = "s", heat = "K" }
simulation.command = "true"
[curves.m]
x = "time"
y = "heat"
measured = { file = "test.csv", x = "t", y = "T", sigma = "sd" }
"""


def measured(folder, content, study=STUDY):
    (folder / "study.toml").write_text(study)
    (folder / "test.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_study(folder).problem.curves["m"].measured


@pytest.mark.parametrize(
    "content",
    [
        "t,T,sd\n0,20.5,0.5\n1.5,21,1\n",
        "Test 7, rig B\r\n\r\nt [s];T [K];sd;Prüfer\r\n0;20,5;0,5;a\r\n1,5;21;1;b\r\n;;;\r\n".encode(
            "cp1252"
        ),
        "T\tt\tsd\nK\ts\tK\n20.5\t0\t0.5\n21\t1.5\t1\n".encode("utf-16"),
        "# t  T  sd\n 0.0  2.05E+01  0.5\n 1.5  2.10E+01  1.0\n",
    ],
)
def test_a_file_is_read_as_it_was_saved(tmp_path, content):
    assert measured(tmp_path, content).as_table() == {"x": [0, 1.5], "y": [20.5, 21], "sigma": [0.5, 1]}


def test_rows_without_a_y_are_gaps_and_one_sigma_serves_all(tmp_path):
    found = measured(tmp_path, "t,T\n0,\n1,5\n2,#N/A\n3,NaN\n4,6\n", STUDY.replace('"sd"', "2"))
    assert found.as_table() == {"x": [1, 4], "y": [5, 6], "sigma": [2, 2], "gaps": 3}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "test.csv: is empty"),
        ("t,T,sd\n", "has 0 points"),
        ("0,1,1\n", "names a column of the curve"),
        ("t,Temp,sd\n0,1,1\n", "has no column 'T'"),
        ("t,sd\n0,1\n", "has no column 'T'"),
        ("t,T,sd\n0,1,1\n1,2,0\n", "row 3, sd: a sigma must be above zero"),
        ("t,T,sd\n0,1,1\n,2,1\n", "row 3, t: is empty"),
        ("t,T,sd\n0,1,1\n1,OVLD,1\n", "row 3, T: 'OVLD' is not a number"),
        ("t,T,sd\n0,1,1\n1,9.91E+37,1\n", 'row 3, T: 9.91e+37 is how instruments say "no reading"'),
        ("t,T,sd\n0,1,1\nmean,1,1\n", "row 3, t: 'mean' is not a number"),
        ("t [ms],T,sd\n0,1,1\n", "the header gives t in 'ms' and the study in 's'"),
        ("t,T,sd\ns,°C,K\n0,1,1\n", "row 2 gives T in '°C' and the study in 'K'"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(tmp_path, content, message):
    with pytest.raises(StudyError, match=r"curves\.m\.measured") as error:
        measured(tmp_path, content)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("test.csv", "gone.csv", "gone.csv: no such file"),
        ('x = "t", ', "", "measured.x: give the heading"),
        ('y = "T"', 'y = "t"', "names one column twice"),
        ("[curves.m]", "outputs.heat = { column = 2 }\n[curves.m]", 'a curve needs a list; set row = "all"'),
        ("[curves.m]", "outputs.m = { column = 2 }\n[curves.m]", "outputs.m: is also a misfit"),
    ],
)
def test_a_mistake_in_the_study_is_named(tmp_path, old, new, message):
    with pytest.raises(StudyError) as error:
        measured(tmp_path, "t,T,sd\n0,1,1\n", STUDY.replace(old, new))
    assert message in str(error.value)
