import numpy as np
import pytest
from scipy.optimize import approx_fprime

from mpp_dist.problem import Problem
from mpp_dist.surrogate.exact_outputs import ExactOutputs
from mpp_dist.surrogate.fitting import FitEffort, GroupedFitter, SeparateFitter
from mpp_dist.surrogate.training_data import TrainingData

PROBLEM = Problem(
    {name: {"min": 0, "max": 1} for name in "xy"},
    {"sway": "minimize", "mass": "minimize"},
    {"stress": {"max": 9}, "gap": {"max": 9}, "size": {"max": 9}},
    formulas={"size": "x + y"},
)
POINTS = np.random.default_rng(0).random((30, 2))


def truth(points):
    x, y = points.T
    return np.column_stack([2 + x - y, 3 + np.sin(5 * x), 1 + y * y, 2 + np.cos(4 * x) * y, x + y])


def staged_data():
    """The mass is always known, the gap where x < 0.7, and the sway and the stress where x < 0.4."""
    values = truth(POINTS)
    values[POINTS[:, 0] > 0.7, 3] = np.nan
    values[np.ix_(POINTS[:, 0] > 0.4, [0, 2])] = np.nan
    return TrainingData.empty(PROBLEM.flat).extended(POINTS, values)


def fit(data, fitter=SeparateFitter):
    return fitter(ExactOutputs(PROBLEM)).fit(data, FitEffort())


@pytest.mark.parametrize("fitter", [SeparateFitter, GroupedFitter])
def test_each_output_is_learnt_from_the_rows_that_have_it(fitter):
    data = staged_data()
    fitted = fit(data, fitter)
    mean = fitted.model.predict(POINTS)[0]
    predicted = np.array([warp.backward(row) for warp, row in zip(fitted.model.warps, mean, strict=True)]).T
    assert predicted[data.known] == pytest.approx(truth(POINTS)[data.known], abs=0.2)
    assert fitted.with_pending(POINTS[:2] / 2).model.mean(POINTS) == pytest.approx(mean, abs=1e-6)
    assert fitted.failures is None and data.complete[data.front].all()


def test_the_gradient_of_joined_models_matches_differences():
    model = fit(staged_data(), GroupedFitter).model
    at = model.features.encoded(np.array([[0.9, 0.4]]))
    by_mean, by_deviation = np.random.default_rng(0).standard_normal((2, 5))

    def total(numbers):
        mean, deviation, _ = model.differentiate(model.features.with_numbers(numbers[None], at.codes))
        return by_mean @ mean + by_deviation @ deviation

    slopes = model.differentiate(at)[2](by_mean, by_deviation)
    assert slopes == pytest.approx(approx_fprime(at.plain[0], total, 1e-4), abs=0.02)


@pytest.mark.parametrize("complete", [0, 1, 3])
def test_an_output_with_too_few_values_is_left_out(complete):
    values = truth(POINTS[:8])
    values[complete:, [0, 2, 3]] = np.nan
    assert fit(TrainingData.empty(PROBLEM.flat).extended(POINTS[:8], values)).columns.tolist() == [1, 4]


def test_a_partial_row_says_nothing_about_where_the_solver_fails():
    values = truth(POINTS[:4])
    values[1:3], values[3, 0] = np.nan, np.nan
    errors = np.array([False, True, False, False])
    data = TrainingData.empty(PROBLEM.flat).extended(POINTS[:4], values, errors)
    assert data.failed.tolist() == errors.tolist()
    assert data.sample(10, failures=True).tolist() == [0, 1]


def test_a_bounded_sample_has_only_rows_with_the_column():
    data = staged_data()
    rows = data.sample(6, column=0)
    assert len(rows) == 6 and data.known[rows, 0].all()
