import numpy as np
import pytest

from mpp_dist.problem import Problem
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.grouped.active_directions import active_directions

FEATURES = Features(Problem({f"x{n}": {"min": -1, "max": 1 + n} for n in range(16)}, {"f": "minimize"}))
POINTS = np.random.default_rng(0).random((120, 16))
RIDGE = np.repeat([1, -1, 0], [4, 4, 8]) / np.sqrt(8)


def directions(values):
    return active_directions(FEATURES, POINTS, values[:, None], np.zeros(len(POINTS)), outputs=1)


def test_the_combination_that_an_output_follows_is_found():
    assert abs(directions(np.tanh(5 * POINTS @ RIDGE))[:, 0] @ RIDGE) > 0.98


@pytest.mark.parametrize("values", [POINTS @ RIDGE, np.ones(len(POINTS))], ids=["linear", "constant"])
def test_an_output_that_is_already_predicted_gets_no_directions(values):
    assert directions(values).shape == (16, 0)
