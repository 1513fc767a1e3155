import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import mpp_dist as mpp
from mpp_dist.evaluation import Outcome, Trial

X = {"x": {"min": 0, "max": 1}}
F = {"f": "minimize"}


def test_typed_and_plain_declarations_are_equal():
    typed = mpp.Problem(
        variables={"a": mpp.Real(1e-6, 1, scale="log"), "n": mpp.Integer(0, 6), "m": mpp.Choice(["x", 2])},
        objectives={"f": "maximize"},
        constraints={"g": mpp.Constraint(min=1, max=2)},
    )
    plain = mpp.Problem(
        variables={
            "a": {"min": 1e-6, "max": np.int64(1), "scale": "log"},
            "n": {"min": 0, "max": 6.0, "type": "integer"},
            "m": {"choices": ["x", 2]},
        },
        objectives={"f": "Maximise"},
        constraints={"g": {"min": 1, "max": 2}},
    )
    assert typed == plain == mpp.Problem(**typed.as_table()) == pickle.loads(pickle.dumps(typed))


def test_whole_bounds_without_a_type_are_real():
    assert isinstance(mpp.Problem({"x": {"min": 0, "max": 6}}, F).variables["x"], mpp.Real)


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ({"min": 2, "max": 1}, r"variables.x: min \(2\) is above max \(1\); swap them"),
        ({"min": 1, "max": 1}, r"choices = \[1\]"),
        ({"mn": 0, "max": 1}, "variables.x.mn: unknown key; did you mean 'min'"),
        ({"max": 1}, "variables.x.min: is missing"),
        ({"min": "0", "max": 1}, "without quotes"),
        ({"min": False, "max": 1}, "expected a number"),
        ({"min": 0, "max": math.inf}, "finite"),
        ({"min": math.nan, "max": 1}, "finite"),
        ({"min": 0, "max": 10**400}, "finite"),
        ({"min": 0, "max": 1, "scale": "log"}, "needs min above zero"),
        ({"min": 1, "max": 1 + 1e-13}, "agree to 12 digits"),
        ({"min": 0, "max": 1.5, "type": "integer"}, "whole number"),
        ({"min": 0, "max": 2**60, "type": "integer"}, r"2\^53"),
        ({"min": 0, "max": 1, "type": "int"}, "did you mean 'integer'"),
        ({"choice": ["a"]}, "did you mean 'choices'"),
        ({"choices": []}, "is empty"),
        ({"choices": "abc"}, "expected a list"),
        ({"choices": {"a", "b"}}, "expected a list"),
        ({"choices": [1, "1"]}, "listed twice"),
        ({"choices": [1, True]}, "listed twice"),
        ({"choices": [[1]]}, "a choice is text"),
        ({"choices": range(10**12)}, "more than 10,000 choices"),
        ([0, 1], "expected { min = 0"),
    ],
)
def test_a_bad_variable_is_named(variable, message):
    with pytest.raises(mpp.StudyError, match=message):
        mpp.Problem({"x": variable}, F)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({}, F), "variables: is missing or empty"),
        ((X, {"f": "minimze"}), "objectives.f: .* did you mean 'minimize'"),
        ((X, {"status": "minimize"}), "reserved"),
        (({"id": X["x"]}, F), "reserved"),
        (({"a\nb": X["x"]}, F), "printable"),
        ((X, {"x": "minimize"}), "both a variable and an output"),
        ((X, F, {"g": {}}), "constraints.g: has no limit"),
        ((X, F, {"g": {"min": 2, "max": 1}}), "swap them"),
        ((X, F, {"g": {"equals": 1, "max": 1}}), "can't stand with"),
        ((X, F, {"g": {"max": 1, "tolerance": 1}}), "belongs to equals"),
        ((X, F, {"g": {"max": 1, "scale": 0}}), "constraints.g.scale: expected greater than 0"),
        ((X, F, {"g": 5}), "constraints.g: expected a table"),
        (({f"x{i}": X["x"] for i in range(1001)}, F), "the limit is 1,000"),
    ],
)
def test_a_bad_problem_is_named(arguments, message):
    with pytest.raises(mpp.StudyError, match=message):
        mpp.Problem(*arguments)


@given(*[st.floats(-1e30, 1e30, allow_subnormal=False)] * 3)
def test_snapped_values_have_twelve_digits_and_stay_inside(low, high, value):
    assume(high - low > 1e-9 * max(abs(low), abs(high)))
    variable = mpp.Real(low, high)
    for snapped in map(variable.snap, (value, low, high)):
        assert low <= snapped <= high
        assert float(f"{snapped:.11e}") == snapped == variable.snap(snapped)


def test_bounds_round_inwards():
    variable = mpp.Real(-math.pi, math.pi)
    assert (variable.snap(-4), variable.snap(math.pi)) == (-3.14159265358, 3.14159265358)


@pytest.mark.parametrize(("value", "violation"), [(9, 0.75), (9.75, 0), (10.25, 0), (12, 1.75)])
def test_an_equality_is_violated_from_both_sides(value, violation):
    assert mpp.Constraint(equals=10, tolerance=0.25).violation(value) == violation


@given(st.integers(1, 4), st.lists(st.lists(st.integers(0, 3), min_size=5, max_size=5), max_size=25))
def test_the_front_is_that_of_the_definition(count, rows):
    names = ["f0", "f1", "f2", "f3"][:count]
    problem = mpp.Problem(X, {n: "maximize" if n == "f1" else "minimize" for n in names}, {"g": {"max": 2}})
    outputs = [dict(zip(["g", *names], row, strict=False)) for row in rows]
    evaluations = [problem.evaluation(Trial(i, {}), Outcome("ok", each)) for i, each in enumerate(outputs)]
    evaluations.append(problem.evaluation(Trial(99, {}), Outcome("failed")))
    costs = {i: [-o[n] if n == "f1" else o[n] for n in names] for i, o in enumerate(outputs) if o["g"] <= 2}

    def dominated(cost):
        return any(other != cost and all(map(int.__le__, other, cost)) for other in costs.values())

    expected = sorted((cost, i) for i, cost in costs.items() if not dominated(cost))
    assert [e.id for e in problem.front(evaluations[::-1])] == [i for _, i in expected]
