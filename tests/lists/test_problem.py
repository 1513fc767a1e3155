"""Declaring lists, and searching with them."""

import copy
import pickle

import numpy as np
import pandas
import pytest

import mpp_dist as mpp
from mpp_dist.evaluation import Outcome
from mpp_dist.study import Study
from tests.lists.support import LISTED, SPELT_OUT, simulate
from tests.run.inline import run_inline

UNIT = {"min": 0, "max": 1}


def test_the_flat_problem_is_the_one_spelt_out():
    assert LISTED.flat == SPELT_OUT and SPELT_OUT.flat is SPELT_OUT
    assert mpp.Problem(**LISTED.as_table()) == copy.deepcopy(LISTED) == pickle.loads(pickle.dumps(LISTED))
    assert "count" not in str(SPELT_OUT.as_table())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *(
            ({"variables": {"x": UNIT | {"count": count}}}, f"variables.x.count: {message}")
            for count, message in [
                (0, "a list has 1 to 1,000 items, got 0"),
                (10**12, "a list has 1 to 1,000 items"),
                (2.5, "expected a whole number"),
                (True, "expected a number"),
            ]
        ),
        ({"variables": {name: UNIT | {"count": 600} for name in "xy"}}, "variables: has 1,200 entries, with"),
        (
            {"constraints": {name: {"max": 1, "count": 600} for name in "ab"}},
            "constraints: has 1,200 entries",
        ),
        ({"variables": {"x": UNIT | {"count": 2}, "x_2": UNIT}}, "variables.x.count: its item 'x_2' has"),
        ({"variables": {"x": UNIT | {"count": 2}, "x_1": UNIT | {"count": 2}}}, "its item 'x_1' has"),
        ({"variables": {"s_1": UNIT}}, "constraints.s.count: its item 's_1' has"),
        ({"objectives": {"s_2": "minimize"}}, "constraints.s.count: its item 's_2' has"),
        ({"variables": {"x" * 99: UNIT | {"count": 2}}}, "shorten the name"),
        ({"objectives": {"f": {"count": 2}}}, "objectives.f: an objective is one number"),
        ({"objectives": {"s": "minimize"}}, "constraints.s.count: an objective is one number"),
        ({"outputs": {"s": {"column": 1}}}, 'outputs.s: reads one number, .* set row = "all"'),
        ({"outputs": {"s_1": {"column": 1}}}, "outputs.s_1: s is a list, whose items are s_1 to s_2"),
        ({"outputs": {"f": {"column": 1, "row": "all"}}}, "outputs.f: .* an objective is one number"),
        ({"outputs": {"t": {"column": 1, "row": "all"}}}, "outputs.t: .* add count"),
    ],
)
def test_refusals(tmp_path, changes, message):
    table = {
        "variables": {"x": UNIT},
        "objectives": {"f": "minimize"},
        "constraints": {"s": {"max": 1, "count": 2}, "t": {"max": 1}},
    }
    with pytest.raises(mpp.StudyError, match=message):
        Study(folder=tmp_path, budget=1, **table | changes)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["guided", "paper"])
@pytest.mark.parametrize("schedule", ["async", "generational"])
def test_the_search_proposes_what_it_would_for_the_items_spelt_out(method, schedule):
    options = {"budget": 24, "seed": 1, "method": method, "schedule": schedule}
    listed = mpp.Optimizer(LISTED, valid=lambda design: design["area"][0] < 8, **options)
    spelt_out = mpp.Optimizer(SPELT_OUT, valid=lambda design: design["area_1"] < 8, **options)
    while trial := listed.ask():
        twin, outputs = spelt_out.ask(), simulate(trial.design)
        assert list(twin.design.values()) == [*trial.design["area"], trial.design["ribs"]]
        listed.tell(trial.id, outputs)
        stress = outputs.pop("stress")
        spelt_out.tell(twin.id, outputs | dict(zip(SPELT_OUT.constraints, stress, strict=True)))
    assert 0 < sum(e.feasible for e in listed.evaluations) < 24
    assert list(map(LISTED.flatten, listed.front)) == spelt_out.front
    assert listed.archive and all(elite in listed.evaluations for elite in listed.archive)


def test_integers_and_choices_make_lists_and_a_list_of_one_is_a_list():
    variables = {"n": mpp.Integer(0, 1, count=1), "ply": mpp.Choice(["a", "b"], count=2)}
    optimizer, seen = mpp.Optimizer(mpp.Problem(variables, {"f": "minimize"}), budget=20, method="paper"), []
    while trial := optimizer.ask():
        seen.append((*trial.design["n"], *trial.design["ply"]))
        trial.design["ply"].clear()
        optimizer.tell(trial.id, {"f": len(seen)})
    assert sorted(seen) == [(n, a, b) for n in (0, 1) for a in "ab" for b in "ab"]
    optimizer.front[0].design["ply"].clear()
    assert all(len(evaluation.design["ply"]) == 2 for evaluation in optimizer.evaluations)


def told(stress, **others):
    optimizer = mpp.Optimizer(LISTED, budget=1, method="paper")
    optimizer.tell(optimizer.ask().id, {"mass": 1, "sag": 1, "stress": stress, **others})
    return optimizer.evaluations[0]


@pytest.mark.parametrize("kind", [list, tuple, np.array, np.float32, lambda v: pandas.Series(v, [2, 0, 1])])
def test_lists_and_arrays_are_taken_in_order(kind):
    evaluation = told(kind([1, 6, 3]), modes=[1, "x"])
    assert evaluation.outputs == {"mass": 1, "sag": 1, "stress": [1, 6, 3], "modes": [1, "x"]}
    assert {type(item) for item in evaluation.outputs["stress"]} == {float} and not evaluation.feasible


@pytest.mark.parametrize(
    ("stress", "reason"),
    [
        ([1, 2], "is a list of 2, but its count is 3"),
        (np.ones(4), "is a list of 4, but its count is 3"),
        (1.0, "is 1.0, not a list of 3 numbers"),
        (np.array(1.0), "not a list of 3 numbers"),
        *((other, "not a list of 3") for other in ("123", b"123", {1, 2, 3}, {1: 1, 2: 2, 3: 3}, None)),
        (pandas.DataFrame(np.ones((3, 3))), "has the shape (3, 3)"),
        ([1, np.nan, 3], "(item 2) is nan, not a finite number"),
        ([1, 2, "3"], "(item 3) is '3', not a number"),
        (np.ma.array([1.0, 2, 3], mask=[0, 1, 0]), "(item 2) is masked"),
    ],
)
def test_anything_else_fails_the_evaluation(stress, reason):
    evaluation = told(stress)
    assert evaluation.status == "failed" and reason in evaluation.reason


@pytest.mark.slow
def test_a_run_resumes_and_retries_its_failures_but_not_with_another_count(tmp_path):
    def run(budget, works, table=None, **options):
        def outcome(design):
            return Outcome("ok", simulate(design)) if works(design) else Outcome("failed", reason="no mesh")

        table = LISTED.as_table() | (table or {})
        return run_inline(tmp_path / "run", budget=budget, outcome=outcome, **table, **options)[0].result

    first = run(12, lambda design: design["area"][0] < 7).evaluations
    failed = [evaluation.design for evaluation in first if evaluation.status == "failed"]
    again = run(20, lambda design: True, retry_failed=True).evaluations
    assert again[:12] == first and failed and [e.design for e in again[12:][: len(failed)]] == failed
    with pytest.raises(mpp.StudyError, match=r"constraints\.stress\.count: was 3, now 4"):
        run(30, bool, {"constraints": {"stress": {"max": 5, "count": 4, "unit": "MPa"}}})
