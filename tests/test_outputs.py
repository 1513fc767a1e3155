import math
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from mpp_dist.outputs import OutputError, clean_outputs, penalty_values


class Quantity(np.ndarray):
    """An array with a unit, which `item` and `tolist` drop, as those of Pint and unyt do."""

    units = "mm"

    def to(self, units):
        raise NotImplementedError

    def __repr__(self):
        return f"{np.asarray(self)} {self.units}"

    __str__ = __repr__


def test_numpy_values_become_plain_data():
    returned = {"f": np.array([2]), "curve": np.arange(2), "bad": np.float32("nan"), 3: {"p": complex(1)}}
    outputs = clean_outputs(returned, ["f"])
    assert outputs == {"f": 2.0, "curve": [0, 1], "bad": None, "3": {"p": "(1+0j)"}}
    assert type(outputs["f"]) is float


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "expected a dict of outputs by name, got None"),
        ({"Mass": 1}, "'mass' is missing; the simulation gave 'Mass'"),
        ({"f": 1}, r"'mass' is missing \(got: f\)"),
        ({"mass": "1.5"}, "not a number"),
        ({"mass": np.ones(2)}, "not a number"),
        ({"mass": math.nan}, "nan, not a finite"),
        ({"mass": 10**400}, "inf, not a finite"),
        ({"mass": 1, "field": "x" * 1_000_001}, "the limit is 1,000,000"),
    ],
)
def test_unusable_outputs_are_named(returned, message):
    with pytest.raises(OutputError, match=message):
        clean_outputs(returned, ["mass"])


@pytest.mark.parametrize(
    ("value", "message", "as_other_output"),
    [
        (np.ma.masked, "is masked", None),
        (np.ma.masked_invalid([math.nan, math.inf]).max(), "is masked", None),
        (np.ma.array(3.0, mask=True), "is masked", None),
        (np.ma.array([[3]], mask=True), "is masked", [[None]]),
        (np.ma.array([1.0, 2.0], mask=[False, True]), "not a number", [1.0, None]),
        ([1.0, np.ma.masked], "not a number", [1.0, None]),
        (pd.NA, "<NA>, not a number", None),
        (pd.NaT, "NaT, not a number", None),
        (pd.Series([None], dtype="Float64"), "not a number", [None]),
        (np.timedelta64(5, "ns"), "convert it to the unit", "5 nanoseconds"),
        (np.array([5], "timedelta64[ns]"), "convert it to the unit", ["5 nanoseconds"]),
        (np.timedelta64("NaT", "s"), "not a number", None),
        (np.datetime64(0, "ns"), "not a number", "1970-01-01T00:00:00.000000000"),
        (np.array(2.5).view(Quantity), "2.5 mm, not a number; convert it", "2.5 mm"),
        (np.complex128(1 + 2j), "not a number", "(1+2j)"),
        (np.array([1 + 2j]), "not a number", ["(1+2j)"]),
        (Decimal("sNaN"), "nan, not a finite", None),
        (Fraction(-(10**400)), "-inf, not a finite", None),
    ],
)
def test_what_only_looks_like_a_number_is_never_recorded_as_one(value, message, as_other_output):
    with pytest.raises(OutputError, match=message):
        clean_outputs({"f": value}, ["f"])
    assert clean_outputs({"f": 1, "other": value}, ["f"])["other"] == as_other_output


@pytest.mark.parametrize(
    "value",
    [np.ma.array([2.0]), np.ma.array([2], mask=False), pd.Series([2.0]), Decimal(2), np.longdouble(2)],
)
def test_one_number_may_come_in_any_container(value):
    assert clean_outputs({"f": value}, ["f"]) == {"f": 2.0}


def test_penalties_are_found_with_either_sign_and_after_rounding_to_float32():
    values = [
        float(f"{digits}e{power}") for power in range(20, 38) for digits in (*range(1, 10), 9.99, 9.9999)
    ]
    values += [9.999e19, 9.9999999e29, 3.4e38, 3.40282e38, np.finfo("f4").max, 9.96921e36, 1.70141e38]
    values = [*map(float, values), *(float(np.float32(value)) for value in values)]
    values += [1e99, 1e300, 1.234e150, sys.float_info.max, 10**400]
    for value in [sign * value for value in values for sign in (1, -1)]:
        assert penalty_values([value]) == {value}


@pytest.mark.parametrize("usual", [[], [1.5, 2.25, 3.1, 4.7, 5.2, 6.9]], ids=["alone", "among others"])
@pytest.mark.parametrize("sign", [1, -1], ids=["minimised", "maximised"])
def test_a_penalty_is_never_on_an_objectives_good_side(usual, sign):
    assert penalty_values([*usual, 1e30, -1e30], sign) == {sign * 1e30}


def test_honest_values_are_no_penalties_however_large():
    values = [1.989e30, 6.02e23, 3.1e20, 2e11, 1e12, 1e19, 0.0, 1e-30, 1.00001e30, 9.8e25]
    values += (10 ** np.random.default_rng(1).uniform(20, 99, 10_000)).tolist()
    assert not any(penalty_values([value]) for value in values)
