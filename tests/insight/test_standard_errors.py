"""A fit's standard errors, against SciPy and closed forms, and each reason to doubt or refuse them."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import curve_fit

from benchmarks.insight.samples import sampled
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.insight.standard_errors import standard_errors
from mpp_dist.problem import Problem

X = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(1).normal(size=len(X))
BOUNDS = {"a": {"min": 0.1, "max": 10}, "b": {"min": 0.1, "max": 10}}


def decay(x, a, b):
    return a * np.exp(-b * x)


def line(x, a, b):
    return a + b * x


def curve(y, output="y", **more):
    return {"x": "x", "y": output, "measured": {"x": X, "y": y, **more}}


def problem_of(y, variables=BOUNDS, **more):
    return Problem(variables, {"misfit": "minimize"}, curves={"misfit": curve(y, **more)})


def results(problem, function, best, *, offsets=None, far=8, others=()):
    """Return a sample of the whole space, `best`, and its neighbours at the relative `offsets`."""

    def simulate(design):
        found = function(X, *design.values())
        lists = found if isinstance(found, dict) else {"y": found}
        return {"x": X.tolist()} | {name: values.tolist() for name, values in lists.items()}

    if offsets is None:
        offsets = np.random.default_rng(2).normal(size=(10, len(best))) * np.geomspace(1e-3, 0.1, 10)[:, None]
    evaluations = sampled(problem, simulate, far, 1) if far else []
    for values in [best, *(np.array(best) * (1 + offsets)).tolist(), *others]:
        design = dict(zip(problem.variables, map(float, values), strict=True))
        evaluations.append(
            problem.evaluation(Trial(len(evaluations) + 1, design), Outcome("ok", simulate(design)))
        )
    return evaluations


def fit(y, function=decay, variables=BOUNDS, **measured):
    problem = problem_of(y, variables, **measured)
    best, covariance = curve_fit(function, X, y, [3, 1])
    return standard_errors(problem, results(problem, function, best)), covariance


def column(found, key="standard_error"):
    return [entry[key] for entry in found["parameters"].values()]


def test_errors_intervals_and_correlations_agree_with_scipy():
    found, covariance = fit(decay(X, 3, 1) + 0.05 * NOISE)
    errors = np.sqrt(covariance.diagonal())
    assert column(found) == pytest.approx(errors, rel=0.01)
    assert column(found, "high") == pytest.approx(
        column(found, "value") + stats.t.ppf(0.975, 38) * errors, rel=1e-3
    )
    assert found["correlations"]["a"]["b"] == pytest.approx(covariance[0, 1] / errors.prod(), abs=0.01)
    assert (found["notes"], found["indistinguishable"]) == ([], [])


def test_a_log_scale_keeps_the_error_and_makes_the_interval_a_factor():
    logs = {name: bounds | {"scale": "log"} for name, bounds in BOUNDS.items()}
    found, covariance = fit(decay(X, 3, 1) + 0.3 * NOISE, variables=logs)
    assert column(found) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.01)
    b = found["parameters"]["b"]
    assert b["high"] / b["value"] == pytest.approx(b["value"] / b["low"])


@pytest.mark.parametrize(
    ("sigma", "used", "note"),
    [(0.06, 0.06, None), (0.5, 0.5, "too large"), (0.005, None, "sigma is too small")],
)
def test_sigma_is_used_unless_the_residuals_are_clearly_larger(sigma, used, note):
    y = line(X, 3, 1) + 0.05 * NOISE
    found, covariance = fit(y, line, sigma=sigma)
    if used:
        covariance = used**2 * np.linalg.inv(np.vander(X, 2, True).T @ np.vander(X, 2, True))
    assert column(found) == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-3)
    assert [note in text for text in found["notes"]] == [True] * bool(note)


def test_each_of_two_curves_has_its_own_noise_whatever_its_weight():
    first, second = 3 + 0.01 * NOISE, 1 + 0.2 * NOISE[::-1]
    problem = Problem(
        BOUNDS,
        {"both": "minimize"},
        formulas={"both": "first**2 + 7 * second**2"},
        curves={"first": curve(first, "p"), "second": curve(second, "q", sigma=0.2)},
    )
    evaluations = results(
        problem, lambda x, a, b: {"p": a + 0 * x, "q": b + 0 * x}, [first.mean(), second.mean()]
    )
    found = standard_errors(problem, evaluations)
    assert column(found) == pytest.approx([stats.sem(first), 0.2 / np.sqrt(40)], rel=1e-3)
    assert found["parameters"]["a"]["low"] == pytest.approx(
        stats.ttest_1samp(first, 0).confidence_interval().low
    )


def test_a_formula_of_residuals_needs_no_curve():
    y = decay(X, 3, 1) + 0.05 * NOISE
    problem = Problem(BOUNDS, {"error": "minimize"}, formulas={"error": "sum(y**2)"})
    best, covariance = curve_fit(decay, X, y, [3, 1])
    found = standard_errors(problem, results(problem, lambda x, a, b: decay(x, a, b) - y, best))
    assert column(found) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.01)


@pytest.mark.parametrize("combine", [np.add, np.multiply])
def test_parameters_that_only_act_together_are_named_and_get_no_error(combine):
    y = decay(X, 3, 2) + 0.05 * NOISE
    (size, rate), covariance = curve_fit(decay, X, y, [3, 2])
    problem = problem_of(y, BOUNDS | {"c": BOUNDS["a"]})
    best = [size, 1, rate - 1 if combine is np.add else rate]
    found = standard_errors(problem, results(problem, lambda x, a, b, c: decay(x, a, combine(b, c)), best))
    assert found["indistinguishable"] == [["b", "c"]]
    assert column(found) == [pytest.approx(np.sqrt(covariance[0, 0]), rel=0.1), None, None]


def test_a_parameter_with_no_effect_gets_no_error():
    y = decay(X, 3, 1) + 0.05 * NOISE
    best, covariance = curve_fit(decay, X, y, [3, 1])
    problem = problem_of(y, BOUNDS | {"idle": BOUNDS["a"]})
    found = standard_errors(problem, results(problem, lambda x, a, b, _: decay(x, a, b), [*best, 5]))
    assert column(found)[:2] == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.05)
    assert column(found)[2] is None
    assert any("don't determine idle" in note for note in found["notes"])


@pytest.mark.parametrize(
    ("shift", "options", "reason"),
    [
        (1.5, {"far": 0, "offsets": np.random.default_rng(3).random((10, 2)) / 100}, "has not converged"),
        (1, {"far": 0, "offsets": np.eye(2) / 100}, "need 5 other results"),
        (1, {"far": 0, "offsets": np.outer(np.arange(1, 9), [0.01, 0.02])}, "separate effect of a and b"),
    ],
)
def test_an_unfinished_fit_or_poor_neighbours_give_no_numbers(shift, options, reason):
    y = decay(X, 3, 1) + 0.05 * NOISE
    problem, best = problem_of(y), curve_fit(decay, X, y, [3, 1])[0] * [shift, 1]
    found = standard_errors(problem, results(problem, decay, best, **options))
    assert column(found) == column(found, "low") == [None, None]
    assert [reason in note for note in found["notes"]] == [True]


def test_a_noisy_solver_does_not_shrink_the_errors():
    y, random = decay(X, 3, 1) + 0.05 * NOISE, np.random.default_rng(4)
    problem, (best, covariance) = problem_of(y), curve_fit(decay, X, y, [3, 1])
    offsets = random.normal(size=(24, 2)) * np.geomspace(1e-7, 0.1, 24)[:, None]
    evaluations = results(
        problem, lambda x, a, b: decay(x, a, b) + random.normal(0, 1e-4, 40), best, offsets=offsets
    )
    assert column(standard_errors(problem, evaluations)) == pytest.approx(
        np.sqrt(covariance.diagonal()), rel=0.03
    )


def test_a_parameter_on_a_bound_is_held_there():
    y = line(X, 3, 1) + 0.05 * NOISE
    problem = problem_of(y, BOUNDS | {"b": {"min": 1.01, "max": 5}})
    offsets = np.outer(np.arange(1, 9), [0.01, 0])
    found = standard_errors(
        problem, results(problem, line, [np.mean(y - 1.01 * X), 1.01], offsets=offsets, far=0)
    )
    assert column(found) == [pytest.approx(stats.sem(y - 1.01 * X), rel=1e-3), None]
    assert "ends on a bound of b" in found["notes"][0]


def test_a_wrong_model_is_found_by_its_residuals_even_if_the_points_are_shuffled():
    y, order = line(X, 3, 1) + 0.2 * (X - 2) ** 2 + 0.05 * NOISE, np.random.default_rng(5).permutation(40)
    problem = problem_of(y[order], x=X[order])
    found = standard_errors(problem, results(problem, line, np.polyfit(X, y, 1)[::-1]))
    assert ["pattern in the residuals of misfit" in note for note in found["notes"]] == [True]


def test_a_second_minimum_that_is_as_good_is_named():
    def folded(x, a, b):
        return decay(x, a, abs(b - 5))

    y = decay(X, 3, 1) + 0.05 * NOISE
    problem, (a, b) = problem_of(y), curve_fit(decay, X, y, [3, 1])[0]
    evaluations = results(problem, folded, [a, 5 + b], others=[[a, 5.001 - b]])
    assert (
        f"Design {len(evaluations)} fits about as well" in standard_errors(problem, evaluations)["notes"][0]
    )


def test_other_problems_get_advice_or_nothing():
    curves = {"first": curve(X), "second": curve(2 * X)}
    problem = Problem(BOUNDS, dict.fromkeys(curves, "minimize"), curves=curves)
    found = standard_errors(problem, results(problem, line, [1, 1]))
    assert not found["parameters"] and "hypot(first, second)" in found["notes"][0]
    for formula in ("max(y)", "y[0]**2 + y[1]**2"):
        problem = Problem(BOUNDS, {"f": "minimize"}, formulas={"f": formula})
        assert standard_errors(problem, results(problem, line, [1, 1])) is None
