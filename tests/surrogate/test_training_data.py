import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.problem import Problem
from mpp_dist.surrogate.fitting import FitEffort, retuning_size
from mpp_dist.surrogate.training_data import TrainingData

SQUARE = {name: {"min": 0, "max": 1} for name in "xy"}
NOTHING = TrainingData.empty(Problem(SQUARE, {"a": "minimize", "b": "maximize"}, {"c": {"min": 1}}))
ROWS = st.lists(st.tuples(*[st.integers(0, 4)] * 3) | st.just((np.nan,) * 3), min_size=2, max_size=30)


@given(ROWS, st.integers(0, 30))
def test_the_front_is_the_same_however_the_rows_came_in(rows, cut):
    values = np.array(rows, dtype=float)
    points = np.zeros((len(values), 2))
    feasible = [(a, -b, row) for row, (a, b, c) in enumerate(rows) if c >= 1]
    expected = [p[2] for p in feasible if not any(q[0] <= p[0] and q[1] <= p[1] and q < p for q in feasible)]
    in_parts = NOTHING.extended(points[:cut], values[:cut]).extended(points[cut:], values[cut:])
    assert in_parts.front.tolist() == NOTHING.extended(points, values).front.tolist() == expected


def test_a_sample_is_bounded_and_has_the_first_the_latest_and_the_front():
    rng = np.random.default_rng(0)
    values = rng.uniform(0, 3, (10_000, 3))
    values[5::7] = np.nan
    data = NOTHING.extended(rng.random((10_000, 2)), values)
    rows = data.sample(192)
    assert len(set(rows)) == len(rows) == 192
    assert {0, 9999, *data.front} <= set(rows)
    assert not data.failed[rows].any()
    assert data.failed[data.sample(192, failures=True)].any()


def test_a_penalty_value_is_a_failure_and_a_large_unit_is_not():
    values = np.random.default_rng(0).uniform(1, 2, (20, 3)) * [1, 1e11, 1e-9]
    values[[3, 8], 0] = 1e10
    assert np.flatnonzero(NOTHING.extended(np.zeros((20, 2)), values).failed).tolist() == [3, 8]


def test_a_failure_is_not_learnt_from_once_its_design_has_been_simulated_again():
    points, values = (
        np.array([[0.1, 0.1], [0.2, 0.2], [0.1, 0.1]]),
        np.array([[np.nan] * 3] * 2 + [[1.0] * 3]),
    )
    assert NOTHING.extended(points, values).sample(10, failures=True).tolist() == [1, 2]


def test_a_long_fatigue_life_is_no_penalty():
    problem = Problem({"x": {"min": 0, "max": 1}}, {"life": "maximize"})
    lives = np.append(10 ** np.random.default_rng(0).uniform(3, 4, 20), [1e12, 1e20, -1e12])
    data = TrainingData.empty(problem).extended(np.zeros((23, 1)), lives[:, None])
    assert np.flatnonzero(data.failed).tolist() == [22]


def test_tuning_is_rare_and_never_far_behind():
    reached = [retuning_size(count, FitEffort().growth) for count in range(1, 10_001)]
    assert len(set(reached)) < 50
    assert all(0.75 * count <= at <= count for count, at in enumerate(reached, 1))
