"""The designs of `mpp add`, as people type and spreadsheets save them."""

import numpy as np
import pytest

import mpp_dist as mpp
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.results.export import to_csv, to_json
from mpp_dist.warm_start.own_designs import complete_design, parse_settings, read_designs

PROBLEM = mpp.Problem(
    variables={
        "height": {"min": 10, "max": 2000, "step": 0.25, "unit": "mm"},
        "material": {"choices": ["steel", "tôle"]},
        "bump": {"min": -1, "max": 1, "count": 2},
    },
    objectives={"mass": "minimize"},
)
BASE = {"height": 20.0, "material": "steel", "bump": [0.5, -0.5]}
TWO = [BASE | {"height": 42.5, "material": "tôle"}, BASE | {"height": 1250.25}]


def read(tmp_path, data, base=BASE):
    (tmp_path / "ideas.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_designs(tmp_path / "ideas.csv", PROBLEM, base)


@pytest.mark.parametrize(
    "data",
    [
        "height,material\n42.5,tôle\n1250.25,steel",
        "\ufeffHeight (mm);Material;\r\n42,5;Tôle;\r\n;;\r\n1.250,25;steel;\r\n",
        "My ideas\n\nmaterial\theight\ntôle\t42.5\nsteel\t1250.25\n".encode("utf-16"),
        'height,material\n42.5,tôle\n"1,250.25",steel\n'.encode("cp1252"),
        '[{"height": 42.5, "material": "tôle"}, {"height": 1250.25, "material": "steel"}]',
    ],
)
def test_a_table_is_read_as_it_was_saved_and_completed_from_the_base(tmp_path, data):
    assert read(tmp_path, data) == (TWO, [])


@pytest.mark.parametrize("write", [to_csv, to_json])
def test_an_export_gives_its_designs_and_not_its_results(tmp_path, write):
    outcomes = [Outcome("ok", {"mass": 1.0, "other": 2}), Outcome("failed", reason="no mesh")]
    evaluations = [PROBLEM.evaluation(Trial(n + 1, TWO[n]), outcomes[n]) for n in range(2)]
    designs, warnings = read(tmp_path, write(PROBLEM, evaluations), base=None)
    assert (designs, [text.partition(":")[0] for text in warnings]) == (TWO, ["results in the file ignored"])


def test_an_ignored_column_is_shown_beside_the_variables_that_have_none(tmp_path):
    (warning,) = read(tmp_path, "height,alloy\n42.5,tôle\n")[1]
    assert "'alloy'" in warning and "gives material, bump_1, bump_2" in warning


@pytest.mark.parametrize(
    ("data", "base", "message"),
    [
        ("height\n42.5\n5\n", BASE, "row 3, height: 5 is outside"),
        ("height\n42.6\n", BASE, "row 2, height: 42.6"),
        ("hieght,material\n42.5,steel\n", BASE, "if 'hieght' is it, rename"),
        ("height [in]\n42.5\n", BASE, "in 'in' and the study in 'mm'"),
        ("height,material\n42.5,\n", BASE, "row 2, material: is empty"),
        ("height\n42.5\n", None, "no column for material, bump_1, bump_2.*--like"),
        ("height\n", BASE, "no row below its header"),
    ],
)
def test_a_table_that_does_not_fit_is_refused_whole(tmp_path, data, base, message):
    with pytest.raises(mpp.StudyError, match=rf"ideas.csv: .*{message}"):
        read(tmp_path, data, base)


def test_values_may_be_typed_whole_lists_or_numpys():
    typed = parse_settings(["height = 4.25e1", "material=TÔLE", "bump_2=−0.5"])
    given = {"height": np.float64(42.5), "material": "tôle", "bump": np.array([0.5, -0.5])}
    assert [complete_design(PROBLEM, values, base) for values, base in ((typed, BASE), (given, None))] == [
        TWO[0]
    ] * 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["height"], "NAME=VALUE"),
        (["height=20", "height=30"], "twice"),
        (["height=20,5"], "has a comma"),
        (["height=nan"], "not finite"),
        (["height="], "height: '' is not a number"),
        (["heigth=20"], "did you mean 'height'"),
        (["bump=0.1"], "bump_1"),
        (["material=stel"], r"did you mean 'steel'\?$"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(mpp.StudyError, match=message):
        complete_design(PROBLEM, parse_settings(settings), BASE)
