import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from mpp_dist.problem import Problem
from mpp_dist.problem.space import Space
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.gaussian_process import GaussianProcess
from mpp_dist.surrogate.hyperparameters import NegativeLogPosterior, tune
from mpp_dist.surrogate.warps import warps_for

BEAM = {
    "width": {"min": 0.01, "max": 0.2},
    "height": {"min": 0.02, "max": 0.5},
    "tilt": {"min": -1, "max": 1},
}
MIXED = BEAM | {
    "damping": {"min": 1e-6, "max": 1e-2, "scale": "log"},
    "ribs": {"min": 0, "max": 6, "type": "integer"},
    "gauge": {"choices": [3, 1, 8, 2]},
    "material": {"choices": ["steel", "oak", "ash"]},
    "profile": {"choices": [f"P{n}" for n in range(40)]},
}


def sample(variables, function, count, seed):
    space = Space(Problem(variables, {"f": "minimize"}))
    points = space.snap(np.random.default_rng(seed).random((count, len(variables))))
    return points, np.array([function(**space.design(key)) for key in space.decode(points)], dtype=float)


def fitted(variables, points, values):
    features = Features(Problem(variables, {"f": "minimize"}))
    return GaussianProcess(
        features, [tune(features, features.encoded(points), values)], points, values[:, None]
    )


def wavy(width, height, tilt, **others):
    return np.sin(3 * tilt) * height + width + 0.1 * len(str(others))


@given(st.lists(st.integers(-1000, 1000), min_size=1, max_size=30), st.sampled_from([1e-200, 1e-3, 1e9]))
def test_every_warp_increases_is_undone_and_knows_its_slope(numbers, unit):
    values = np.sort(numbers) * unit
    for warp in warps_for(values).values():
        warped = warp.forward(values)
        assert (np.sign(np.diff(warped)) == np.sign(np.diff(values))).all()
        assert warp.backward(warped) / unit == pytest.approx(values / unit, abs=1e-6)
        slopes = (warp.forward(values + 1e-5 * unit) - warped) / (1e-5 * unit)
        assert warp.log_slope(values) == pytest.approx(np.log(slopes).sum(), abs=0.02)


def test_a_limit_outside_a_warps_domain_lies_beyond_every_value():
    values = np.geomspace(1, 100, 9)
    for warp in warps_for(values).values():
        low, high = warp.forward(np.array([-1e6, 1e6]))
        assert low < warp.forward(values).min() < warp.forward(values).max() < high


def test_rounding_errors_round_zero_are_not_taken_for_orders_of_magnitude():
    values = np.array([1e-33, 6e-17, 9e-17, 0.2, 0.4, 0.5, 0.7, 1.0, 1.3, 1.4])
    assert all(warp.power == 1 or warp.origin > 0 for warp in warps_for(values).values())
    assert any(warp.power == 0 and warp.origin <= 0 for warp in warps_for(values[3:]).values())


def test_the_posteriors_gradient_matches_differences():
    points, values = sample(MIXED, wavy, 25, seed=0)
    features = Features(Problem(MIXED, {"f": "minimize"}))
    posterior = NegativeLogPosterior(features, features.encoded(points), values)
    vector = posterior.start(0.5) + 0.1 * np.random.default_rng(1).standard_normal(len(posterior.bounds))
    assert posterior(vector)[1] == pytest.approx(
        approx_fprime(vector, lambda v: posterior(v)[0], 1e-6), abs=1e-3
    )


@pytest.mark.parametrize("factor", [3e8, -2e-6])
def test_a_power_law_over_five_orders_of_magnitude_is_learnt_from_twenty_points(factor):
    def deflection(width, height, tilt):
        return factor / (width * height**3)

    model = fitted(BEAM, *sample(BEAM, deflection, 20, seed=0))
    points, values = sample(BEAM, deflection, 200, seed=1)
    assert model.warps[0].backward(model.mean(points)[0]) == pytest.approx(values, rel=0.03)


def test_a_catalogue_size_that_was_never_tried_is_predicted_from_its_number():
    variables = {"x": {"min": 0, "max": 1}, "gauge": {"choices": [7, 1, 9, 3, 5, 2]}}
    points, values = sample(variables, lambda x, gauge: x + 2 * gauge, 40, seed=0)
    unseen = values // 2 == 5
    model = fitted(variables, points[~unseen], values[~unseen])
    assert unseen.any()
    assert model.warps[0].backward(model.mean(points[unseen])[0]) == pytest.approx(values[unseen], abs=0.1)


def test_noise_is_measured_and_smoothed_away():
    points, truth = sample(BEAM, lambda width, height, tilt: tilt**2 + height, 100, seed=0)
    model = fitted(BEAM, points, truth + 0.1 * np.random.default_rng(1).standard_normal(100))
    assert np.std(model.warps[0].backward(model.mean(points)[0]) - truth) < 0.05


def test_pending_points_keep_the_mean_and_leave_the_deviation_of_a_fit_with_them():
    points, values = sample(MIXED, wavy, 30, seed=0)
    features = Features(Problem(MIXED, {"f": "minimize"}))
    params = tune(features, features.encoded(points), values)
    fewer = GaussianProcess(features, [params], points[:20], values[:20, None])
    full = GaussianProcess(features, [params], points, values[:, None])
    elsewhere, _ = sample(MIXED, wavy, 50, seed=1)

    mean, deviation = fewer.with_pending(points[20:]).predict(elsewhere)

    assert mean == pytest.approx(fewer.mean(elsewhere))
    assert (deviation < fewer.predict(elsewhere)[1]).all()
    # Each fit estimates the output's variance anew, so the deviations agree up to one factor.
    ratios = deviation / full.predict(elsewhere)[1]
    assert ratios == pytest.approx(ratios.mean(), rel=1e-3)
