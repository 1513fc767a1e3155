import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.search.guided.acquisition import hypervolume_improvement


def added_volume(front, point):
    return moocore.hypervolume(np.vstack([front, point]), ref=0) - moocore.hypervolume(front, ref=0)


PAIRS = st.lists(st.tuples(st.integers(-8, 2), st.integers(-8, 2)), min_size=1, max_size=12)


@given(PAIRS, PAIRS)
def test_two_objectives_are_exact_with_ties_and_beyond_the_reference(front, points):
    front, points = moocore.filter_dominated(np.array(front) / 8), np.array(points) / 8
    gains = hypervolume_improvement(front, np.random.default_rng(0))(points.T)
    assert gains == pytest.approx([added_volume(front, point) for point in points], abs=1e-12)


def test_one_objective_gains_its_improvement():
    gain = hypervolume_improvement(np.array([[-0.5]]), np.random.default_rng(0))
    assert gain(np.array([[-0.75, -0.5, -0.1, 3]])) == pytest.approx([0.25, 0, 0, 0])


@pytest.mark.parametrize("count", [3, 4, 6])
def test_more_objectives_follow_the_exact_gain(count):
    rng = np.random.default_rng(count)
    sphere = np.abs(rng.standard_normal((80, count)))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    front, points = sphere[:20] - 1.1, sphere[20:] * rng.uniform(0.6, 1.3, (60, 1)) - 1.1
    gain = hypervolume_improvement(front, rng)
    assert np.corrcoef(gain(points.T), [added_volume(front, point) for point in points])[0, 1] > 0.9
    assert not gain(front.T + 0.01).any()
