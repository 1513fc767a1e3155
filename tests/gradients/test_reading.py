import numpy as np
import pytest

from mpp_dist import Optimizer, Problem
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.problem.tables.gradients import read_gradients

PROBLEM = Problem(
    {"ribs": {"min": 1, "max": 5, "type": "integer"}, "bump": {"min": 0, "max": 1, "count": 3}},
    {"drag": "minimize"},
    {"stress": {"max": 1, "count": 2}},
    gradients={"drag": "d_drag", "stress": "d_stress"},
)
GOOD = {"drag": 1.0, "stress": [0.5, 0.6], "d_drag": [1, 2, 3], "d_stress": [[1, 0, 0], [0, 2, 0]]}


def evaluation(status="ok", **changes):
    outputs = {name: value for name, value in (GOOD | changes).items() if value is not ...}
    return PROBLEM.evaluation(Trial(1, {"ribs": 2, "bump": [0.0, 0.5, 1.0]}), Outcome(status, outputs))


@pytest.mark.parametrize("form", [lambda each: each, PROBLEM.flatten])
def test_gradients_have_a_row_for_each_item_and_a_column_for_each_real(form):
    found, faults = read_gradients(PROBLEM, form(evaluation()))
    assert {name: each.tolist() for name, each in found.items()} == {
        "drag": [[1, 2, 3]],
        "stress": GOOD["d_stress"],
    }
    assert not faults


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("drag", ..., "'d_drag' is missing"),
        ("drag", None, "'d_drag' is missing"),
        ("drag", [1, None, 3], "not a finite number"),
        ("drag", [1, 1e300, 3], "not a finite number"),
        ("drag", [0, 1, 2, 3], "has 4 numbers, not a list of 3 numbers, one for each real variable"),
        ("drag", 2.0, "is one number, not a list of 3"),
        ("drag", "diverged", "is 'diverged', not a list of 3"),
        ("drag", {"bump": [1, 2, 3]}, "not a list of 3"),
        ("stress", [[1, 0], [0, 2], [0, 0]], "has 3 × 2 numbers, not 2 lists of 3 numbers"),
        ("stress", [1, 0, 0, 0, 2, 0], "has 6 numbers, not 2 lists of 3"),
        ("stress", [[1, 0, 0], [2]], "not 2 lists of 3"),
    ],
)
def test_an_unusable_gradient_is_left_out_with_a_reason(name, value, reason):
    result = evaluation(**{f"d_{name}": value})
    found, faults = read_gradients(PROBLEM, result)
    assert result.feasible
    assert found.keys() == {"drag", "stress"} - {name}
    assert reason in faults[name]


@pytest.mark.parametrize(
    ("row", "fault"), [(None, "no usable numbers for item 2"), ([0, None, 0], "item 2 that is not a finite")]
)
def test_the_other_items_of_a_list_keep_their_gradients(row, fault):
    found, faults = read_gradients(PROBLEM, evaluation(d_stress=[[1, 0, 0], row]))
    np.testing.assert_array_equal(found["stress"], [[1, 0, 0], [np.nan] * 3])
    assert fault in faults["stress"]


def test_an_output_that_was_not_simulated_lacks_no_gradient():
    assert read_gradients(PROBLEM, evaluation("failed")) == ({}, {})
    found, faults = read_gradients(PROBLEM, evaluation("screened", drag=..., d_drag=...))
    assert (list(found), faults) == (["stress"], {})


def test_an_optimizer_says_once_why_its_gradients_are_unusable():
    optimizer = Optimizer(PROBLEM, budget=8, method="sample")
    with pytest.warns(
        UserWarning, match="gradients missing.*'d_drag' has 4 numbers, not a list of 3"
    ) as said:
        while trial := optimizer.ask():
            optimizer.tell(trial.id, GOOD | {"d_drag": [0, 1, 2, 3]})
    assert [each.filename for each in said] == [__file__]
