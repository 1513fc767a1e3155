import numpy as np
import pytest
from scipy.optimize import approx_fprime

from mpp_dist.problem import Problem
from mpp_dist.problem.space import Space
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.grouped.grouped_process import GroupedProcess, tune_groups
from mpp_dist.surrogate.grouped.sparse_trend import NO_TERM, fit_terms, select_terms
from tests.surrogate.test_gaussian_process import MIXED


def fitted(variables, function, count, groups=2):
    """Return a model of `function`, which maps points of the unit cube to a column for each output."""
    problem = Problem(variables, {"f": "minimize"})
    features = Features(problem, sizes_only=True)
    points = Space(problem).snap(np.random.default_rng(0).random((count, len(variables))))
    data = points, function(points), np.ones(count)
    grouping = tune_groups(features, *data, alone=1, groups=groups, steps=8)
    return GroupedProcess(features, grouping, *data), grouping


def sizes(count):
    return {f"x{n}": {"min": 1, "max": 21} for n in range(count)}


def predicted(model, points):
    return np.array(
        [warp.backward(mean) for warp, mean in zip(model.warps, model.mean(points), strict=True)]
    ).T


def test_forward_selection_finds_the_true_terms_and_none_in_noise():
    rng = np.random.default_rng(0)
    terms, noise = rng.standard_normal((40, 200)), rng.standard_normal((40, 2))
    targets = 0.01 * noise + np.column_stack([3 * terms[:, 7] - terms[:, 150], np.zeros(40)])
    chosen = select_terms(terms, targets, 3)
    assert chosen.tolist() == [[7, 150, NO_TERM], [NO_TERM] * 3]
    assert fit_terms(terms, targets, chosen)[[7, 150, 8], 0] == pytest.approx([3, -1, 0], abs=0.01)


def test_sixty_power_laws_of_sixty_variables_are_learnt_from_thirty_results():
    def stresses(points):
        areas = 1 + 20 * points
        return 1 / (areas * np.roll(areas, 1, axis=1) ** 0.3)

    model, grouping = fitted(sizes(60), stresses, 30)
    points = np.random.default_rng(1).random((20, 60))
    assert len(grouping.kernels) <= 3
    assert np.median(np.abs(predicted(model, points) / stresses(points) - 1)) < 0.02


def test_a_mass_of_more_variables_than_results_is_learnt():
    def mass(points):
        return points @ np.linspace(1, 1.5, 80)[:, None]

    points = np.random.default_rng(1).random((50, 80))
    errors = predicted(fitted(sizes(80), mass, 20)[0], points) - mass(points)
    assert errors.std() < 0.25 * mass(points).std()


def test_the_deviations_cover_the_errors_of_a_kinked_output():
    def worst(points):
        return np.abs(points[:, :8] - points[:, 4:12]).reshape(-1, 4, 2).max(axis=2)

    model, points = fitted(sizes(16), worst, 80)[0], np.random.default_rng(1).random((200, 16))
    mean, deviation = model.predict(points)
    truth = [warp.forward(values) for warp, values in zip(model.warps, worst(points).T, strict=True)]
    assert 0.4 < np.median(np.abs(truth - mean) / np.hypot(deviation, model.noise)) < 1.5


def test_the_gradient_matches_differences_for_every_kind_of_variable():
    mixing = np.random.default_rng(1).standard_normal((len(MIXED), 5))
    model = fitted(MIXED, lambda points: np.exp(np.sin(points @ mixing)), 40)[0]
    point = np.full((1, len(MIXED)), 0.4)
    at, (by_mean, by_deviation) = model.features.encoded(point), mixing[:2]

    def total(numbers):
        mean, deviation, _ = model.differentiate(model.features.with_numbers(numbers[None], at.codes))
        return by_mean @ mean + by_deviation @ deviation

    mean, deviation, gradient = model.differentiate(at)
    assert np.array([mean, deviation]) == pytest.approx(np.array(model.predict(point))[:, :, 0])
    assert gradient(by_mean, by_deviation) == pytest.approx(approx_fprime(at.plain[0], total, 1e-6), abs=1e-3)
