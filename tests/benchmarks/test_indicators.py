import math

import numpy as np
import pytest
from pymoo.indicators.gd import GD
from pymoo.indicators.igd_plus import IGDPlus
from pytest import approx

from mpp_dist.benchmarks import delta, gamma, hypervolume, hypervolume_share, igd_plus
from mpp_dist.errors import StudyError

LINE = [(0, 40), (15, 20), (30, 0)]


def test_gamma_is_the_mean_distance_to_the_nearest_true_point():
    assert gamma([(3, 44), (30, 1)], LINE) == 3


def test_eq_13():
    # Along a 3-4-5 line: d_f = 5, d_l = 10, gaps of 5, 10 and 20 with mean 35/3 and deviations that sum to
    # 50/3.
    points = [(12, 24), (3, 36), (24, 8), (6, 32)]
    assert delta(points, LINE) == approx((15 + 50 / 3) / (15 + 35))
    assert delta(LINE, LINE) == 0
    assert delta([(15, 20)], LINE) == 1


def test_hypervolume_of_a_staircase():
    assert hypervolume([(1, 3), (2, 1), (3, 3), (9, 0)], (4, 4)) == 1 + 6


def test_the_share_is_scaled_to_the_true_front():
    assert hypervolume_share([(15, 20)], LINE) == approx(0.36 / (0.36 + 2 * 0.05))


def test_distances_agree_with_pymoo():
    points, front = np.random.default_rng(1).random((2, 20, 3))
    assert gamma(points, front) == approx(GD(front)(points))
    assert igd_plus(points, front) == approx(IGDPlus(front)(points))


def test_no_points_score_worst():
    assert [score([], LINE) for score in (gamma, delta, igd_plus, hypervolume_share)] == [math.inf] * 3 + [0]


@pytest.mark.parametrize(
    ("points", "front", "message"),
    [
        ([(1, 2, 3)], LINE, "shape"),
        ([1, 2], LINE, "shape"),
        (LINE, [], "expected a front"),
        ([(1, math.nan)], LINE, "not finite"),
        ([(1, 2, 3)], [(1, 2, 3)], "two objectives"),
    ],
)
def test_bad_points_are_refused(points, front, message):
    with pytest.raises(StudyError, match=message):
        delta(points, front)
