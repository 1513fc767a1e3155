"""A reader's `formula`, which takes the place of `column`."""

import math

import pytest

import mpp_dist as mpp
from mpp_dist.study.outputs import OutputSource
from tests.simulation.readers.support import read

TABLE = "Time patch ux uy Cl(f)\n0 in 3.0 4.0 1.0\n1 out 5.0 -12.0 2.0\n3 in 0.0 1.0D+00 4.0\n"
SPEED = "sqrt(ux**2 + uy**2)"


@pytest.mark.parametrize(
    ("content", "reader", "expected"),
    [
        (TABLE, {"formula": SPEED}, 1),
        (TABLE, {"formula": SPEED, "row": "max", "factor": 2.0}, 26),
        (TABLE, {"formula": SPEED, "row": "all", "where": {"patch": "in"}}, [5, 1]),
        (TABLE, {"formula": SPEED, "row": "mean", "over": "Time"}, (9 + 14) / 3),
        (TABLE, {"formula": SPEED, "row": "mean", "over": "Time", "where": {"patch": "in"}}, 3),
        (TABLE, {"formula": "ux * uy", "row": "max", "absolute": True}, 60),
        (TABLE, {"formula": 'column("Cl(f)") * column(1) + uy'}, 13),
        (TABLE, {"formula": "uy / ux", "row": 2}, -2.4),
        ("1 2.0 3.0\n2 4.0 5.0\n", {"formula": "column(2) * column(-1)", "row": "all"}, [6, 20]),
        ("# Time U\n1 (3 4 0)\n", {"formula": "hypot(U_x, U_y)"}, 5),
        ("k,a,b\np,1,2\nq,3,\np,5,6\n", {"formula": "a * b", "row": "all", "where": {"k": "p"}}, [2, 30]),
        ("a;b\n1,5;2\n2,5;3\n4,5;2\n", {"formula": "a * b", "row": "all"}, [3, 7.5, 9]),
        ("a b\n" + "".join(f"{i} 2.5\n" for i in range(99)), {"formula": "b * a", "row": "max"}, 245),
    ],
)
def test_a_formula_is_computed_for_each_row(content, reader, expected):
    assert read(content, **reader) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "formula", "reason"),
    [
        (TABLE, "uy / ux", "bad formula: division by zero, in 1 / 0 (out, line 4)"),
        (TABLE, "ux + uz", "missing column: no header in out has 'ux' and 'uz'"),
        (TABLE, "ux + column(9)", "missing column: there is no column 9 among 5"),
        (TABLE.replace("-12.0", "NaN"), "min(ux, uy)", "bad number"),
        ("a b\n1.25 2.25\n1.25 2.25\n1.25 2.2", "a + b", "half-written line"),
    ],
)
def test_a_row_without_a_value_fails_if_it_is_used(content, formula, reason):
    assert read(content, formula=formula, row="max").startswith(reason)


@pytest.mark.parametrize("formula", ["pi * flow", "pi * column(1)"])
def test_a_column_called_pi_is_never_taken_for_the_constant(formula):
    text = "flow pi\n2.0 4.5\n"
    reason = read(text, formula=formula)
    for cure, value in {'column("pi")': 9, "radians(180)": 2 * math.pi}.items():
        assert cure in reason
        assert read(text, formula=formula.replace("pi", cure)) == value
    assert read(text.replace("pi", "ratio"), formula=formula) == 2 * math.pi


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"formula": "2 * pi"}, "uses no column"),
        ({"formula": "column(0)"}, "counted from 1"),
        ({"formula": "ux^2"}, "write a power as"),
        ({"formula": "[ux, uy]"}, "gives a list"),
        ({"formula": "ux[0]"}, "only a list has items"),
        ({"formula": "ux", "column": 2}, "column and formula can't stand together"),
    ],
)
def test_a_bad_entry_is_refused(entry, message):
    with pytest.raises(mpp.StudyError, match=message):
        OutputSource(**entry)
