import csv
import io
import json

import pytest

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Problem
from mpp_dist.results.export import to_csv, to_json

PROBLEM = Problem(
    {"height": {"min": 0, "max": 9}, "layup": {"choices": ["+45/-45", "0012", True]}},
    {"mass": "minimize"},
    {"stress": {"max": 250}},
)


def solved(id=1, layup="0012", **others):
    return Evaluation(
        id, {"height": 1.5, "layup": layup}, {"mass": -0.1, "stress": 3.0, **others}, "ok", True
    )


def cells(text):
    return list(csv.reader(io.StringIO(text, newline="")))


def test_columns_are_id_status_feasible_variables_then_outputs():
    assert to_csv(PROBLEM, [solved(cells=400)]) == (
        "id,status,feasible,height,layup,mass,stress,cells\n1,ok,true,1.5,0012,-0.1,3.0,400\n"
    )


def test_no_evaluations_still_give_a_header_and_a_list():
    assert to_csv(PROBLEM, []) == "id,status,feasible,height,layup,mass,stress\n"
    assert json.loads(to_json(PROBLEM, [])) == []


def test_a_failure_has_no_outputs_and_its_reason_last():
    failed = Evaluation(2, {"height": 2.0, "layup": True}, {}, "timeout", False, 'over "10m",\nkilled')
    header, first, second = cells(to_csv(PROBLEM, [solved(), failed]))
    assert (header[-1], first[-1]) == ("reason", "")
    assert second == ["2", "timeout", "false", "2.0", "true", "", "", 'over "10m",\nkilled']


def test_json_has_the_same_columns_with_their_types():
    evaluations = [solved(layup="+45/-45", modes=[1.5, None]), solved(2, True)]
    records = json.loads(to_json(PROBLEM, evaluations))
    assert [list(record) for record in records] == [cells(to_csv(PROBLEM, evaluations))[0]] * 2
    assert [list(record.values()) for record in records] == [
        [1, "ok", True, 1.5, "+45/-45", -0.1, 3.0, [1.5, None]],
        [2, "ok", True, 1.5, True, -0.1, 3.0, None],
    ]


def test_an_output_whose_name_is_taken_gets_a_prefix_and_hides_nothing():
    evaluation = Evaluation(
        7,
        {"height": 1.5, "layup": "0012"},
        {"mass": 1.0, "stress": 2.0, "id": 3, "height": 4, "output_height": 5, "reason": 6},
        "ok",
        True,
    )
    (record,) = json.loads(to_json(PROBLEM, [evaluation]))
    assert (record["id"], record["height"]) == (7, 1.5)
    assert list(record.items())[-4:] == [
        ("output_id", 3),
        ("output_output_height", 4),
        ("output_height", 5),
        ("output_reason", 6),
    ]


def test_the_reason_gives_way_to_a_variable_of_that_name():
    problem = Problem({"reason": {"min": 0, "max": 1}}, {"mass": "minimize"})
    (record,) = json.loads(to_json(problem, [Evaluation(1, {"reason": 0.5}, {}, "failed", False, "no mesh")]))
    assert (record["reason"], record["failure_reason"]) == (0.5, "no mesh")


@pytest.mark.parametrize("text", ["=1+1", "+45", "-x", "@SUM(A1)", "\t=1", "\r=1", "  =1", "＝1"])
def test_text_cannot_act_as_a_formula(text):
    failed = Evaluation(2, {"height": 2.0, "layup": text}, {}, "failed", False, text)
    header, first, second = cells(to_csv(PROBLEM, [solved(**{text: text}), failed]))
    assert header[-2] == first[-2] == second[4] == second[-1] == "'" + text
    assert first[5] == "-0.1"


def test_a_semicolon_cannot_start_a_new_cell():
    assert to_csv(PROBLEM, [solved(note="a;=1")]).endswith(',"a;=1"\n')


def test_bytes_that_were_no_text_can_still_be_written():
    assert to_csv(PROBLEM, [solved(note="caf\udce9")]).encode().endswith(b",caf\\udce9\n")
