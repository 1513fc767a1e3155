"""Variables with a `step`, and designs that the user gives."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpp_dist as mpp
from mpp_dist.problem.space import Space
from mpp_dist.run.resuming import includes
from mpp_dist.study import Study


@given(st.integers(-999, 999), st.integers(1, 75), st.integers(2, 40), st.integers(-30, 25), st.booleans())
def test_steps_are_exact_decimals_and_each_owns_a_part_of_the_axis(first, step, count, exponent, log):
    first = abs(first) + 1 if log else first
    decimals = [float(Decimal(first + index * step).scaleb(exponent)) for index in range(count)]
    spacing, scale = float(Decimal(step).scaleb(exponent)), "log" if log else "linear"
    variable = mpp.Real(decimals[0], decimals[-1] + 0.4 * spacing * (count % 2), step=spacing, scale=scale)
    space, keys = Space(mpp.Problem({"x": variable})), [(value,) for value in decimals]
    assert [space.nth(index) for index in range(space.size)] == keys
    assert sorted(set(space.decode(np.linspace(-0.1, 1.1, 2000)[:, None]))) == keys
    points = space.encode(keys)
    assert space.decode(points) == keys and (np.diff(points[:, 0]) > 0).all()
    assert space.decode(points + space.least_step(points))[:-1] == keys[1:]
    assert [variable.admit(value * (1 + 2e-16)) for value in decimals] == decimals
    assert [space.fault({"x": value}) for value in decimals] == [None] * count
    assert "not on its steps" in space.fault({"x": decimals[0] + spacing / 2})


def test_an_integer_may_have_a_step():
    space = Space(mpp.Problem({"n": mpp.Integer(2, 11, step=4)}))
    assert repr(sorted(set(space.decode(np.linspace(0, 1, 50)[:, None])))) == "[(2,), (6,), (10,)]"


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"step": 0}, "step must be above zero"),
        ({"step": -1}, "step must be above zero"),
        ({"step": 11}, "is longer than the way from min to max"),
        ({"step": 1 / 3}, "more than 12 digits"),
        ({"step": 1e-200}, "more than 12 digits"),
        ({"step": "0.5"}, "x.step: expected a number"),
        ({"step": 0.5, "type": "integer"}, "x.step: expected a whole number"),
    ],
)
def test_a_bad_step_is_refused(entry, message):
    with pytest.raises(mpp.StudyError, match=message):
        mpp.Problem({"x": {"min": 0, "max": 10} | entry})


def study_with(**baseline):
    variables = {
        "x": mpp.Real(0, 1, step=0.1),
        "v": mpp.Integer(0, 9, count=2),
        "m": mpp.Choice(["steel", "oak"]),
        "held": mpp.Choice([7]),
    }
    values = {"x": 0.3, "v": [1, 2], "m": "oak"} | baseline
    given = {name: value for name, value in values.items() if value is not None}
    return Study(folder=Path(), budget=5, variables=variables, objectives={"f": "minimize"}, baseline=given)


@pytest.mark.parametrize(
    "given", [{}, {"x": 0.1 * 3, "v": np.array([1, 2])}, {"v": None, "v_2": 2.0, "v_1": 1}]
)
def test_a_baseline_becomes_a_design(given):
    study = study_with(**given)
    assert repr(study.baseline) == "{'x': 0.3, 'v': [1, 2], 'm': 'oak', 'held': 7}"
    assert study.replace().baseline == study.baseline


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": None}, "baseline.x: is missing"),
        ({"x": 2}, "baseline.x: 2 is outside its bounds, 0 to 1"),
        ({"x": 0.33}, "baseline.x: 0.33 is not on its steps of 0.1 from 0; the nearest is 0.3"),
        ({"x": "0.3"}, "baseline.x: expected a number"),
        ({"xx": 1}, "baseline.xx: is not a variable; did you mean 'x'"),
        ({"v": [1]}, "baseline.v: expected a list of 2 values"),
        ({"v": [1, 2.5]}, "baseline.v_2: 2.5 is not a whole number"),
        ({"v_1": 1}, "baseline.v_1: is given in the list v too"),
        ({"m": "Steel"}, "baseline.m: 'Steel' is not one of its choices; did you mean 'steel'"),
    ],
)
def test_a_bad_baseline_is_refused(given, message):
    with pytest.raises(mpp.StudyError, match=message):
        study_with(**given)


@pytest.mark.parametrize(
    ("new", "old", "expected"),
    [
        (mpp.Real(-1, 2), mpp.Real(0, 1), True),
        (mpp.Real(0.1, 2), mpp.Real(0, 1), False),
        (mpp.Real(0, 1), mpp.Real(0, 1, step=0.5), True),
        (mpp.Real(-0.5, 1, step=0.1), mpp.Real(0, 1, step=0.5), True),
        (mpp.Real(-0.2, 2, step=0.5), mpp.Real(0, 1, step=0.5), False),
        (mpp.Real(0, 1, step=1), mpp.Real(0, 1, step=0.5), False),
        (mpp.Real(0, 1, step=0.5), mpp.Real(0, 1), False),
        (mpp.Integer(0, 8), mpp.Integer(0, 4, step=2), True),
        (mpp.Integer(0, 8, step=2), mpp.Integer(0, 4), False),
        (mpp.Real(0, 8), mpp.Integer(0, 4), False),
        (mpp.Real(0, 8, unit="m"), mpp.Real(0, 4, unit="mm"), False),
        (mpp.Choice(["c", "b", "a"]), mpp.Choice(["a", "b"]), True),
        (mpp.Choice(["a", "c"]), mpp.Choice(["a", "b"]), False),
        (mpp.Choice([True, 2]), mpp.Choice([1]), False),
    ],
)
def test_a_variable_includes_another_if_it_has_all_its_values(new, old, expected):
    assert includes(new, old) is expected
