import math

import numpy as np
import pytest

from mpp_dist.outputs import OutputError, clean_outputs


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
