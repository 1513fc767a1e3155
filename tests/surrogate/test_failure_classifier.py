"""The classifier of failures, on outcomes whose cause is known."""

import numpy as np
import pytest

from mpp_dist.problem import Problem
from mpp_dist.surrogate import failure_classifier
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.hyperparameters import tune

pytestmark = pytest.mark.filterwarnings("error")

FEATURES = Features(Problem({name: {"min": 0, "max": 1} for name in "xyz"}, {"f": "minimize"}))


def fit(points, failed):
    params = tune(FEATURES, FEATURES.encoded(points), failed.astype(float))
    return failure_classifier.FailureClassifier(FEATURES, params, points, failed)


def chance_of_a_result(model, points):
    return np.exp(model.log_success(points) / model.caution)


def shell(rng, radii):
    directions = rng.standard_normal((len(radii), 3))
    return 0.5 + radii[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)


@pytest.mark.parametrize("seed", range(5))
def test_outcomes_that_crowd_round_an_edge_sharpen_it(seed):
    rng = np.random.default_rng(seed)
    points = np.vstack([rng.random((20, 3)), shell(rng, rng.normal(0.4, 0.02, 100))])
    model = fit(points, np.linalg.norm(points - 0.5, axis=1) < 0.4)
    assert np.median(chance_of_a_result(model, shell(rng, np.full(200, 0.43)))) > 0.9
    assert np.median(chance_of_a_result(model, shell(rng, np.full(200, 0.37)))) < 0.1


@pytest.mark.parametrize("seed", range(5))
def test_failures_that_strike_anywhere_mark_no_region(seed):
    rng = np.random.default_rng(seed)
    model = fit(rng.random((120, 3)), rng.random(120) < 0.2)
    assert np.median(chance_of_a_result(model, rng.random((200, 3)))) > 0.8


def test_the_fit_agrees_with_sampling_the_exact_posterior():
    rng = np.random.default_rng(0)
    places = np.linspace(0, 1, 6)
    covariance = np.exp(-(((places[:, None] - places) / 0.5) ** 2))
    failed = places > 0.5
    root, coefficients, _ = failure_classifier._propagate(covariance, failed, 0.01)

    hidden = rng.multivariate_normal(np.zeros(6), covariance, 200_000)
    kept = hidden[((hidden + rng.normal(0, 0.1, hidden.shape) > 0) == failed).all(axis=1)]
    assert covariance @ coefficients == pytest.approx(kept.mean(axis=0), abs=0.1)
    assert np.sqrt(1 - ((root @ covariance) ** 2).sum(axis=0)) == pytest.approx(kept.std(axis=0), abs=0.1)
